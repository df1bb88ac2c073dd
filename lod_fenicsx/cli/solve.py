"""`lod-fenicsx solve`."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.case.inputs import read_inputs
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.run import Run
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.errors import ConvergenceError, InputError, LodError, LodWarning, ToleranceError
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.runtime.stack import versions
from lod_fenicsx.writers.output_folder import OutputFolder
from lod_fenicsx.writers.plot import plot_fields
from lod_fenicsx.writers.tables import csv_text, json_text, write_whole
from lod_fenicsx.writers.vtk import write_collection

SUMMARY_FORMAT = 1


def solve(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Solve a case, and put its results in place only when all are written."""
    watch = Stopwatch()
    with watch.stage("input"):
        inputs = read_inputs(comm, args.case, args.set)
    case = inputs.case
    with OutputFolder(comm, args.output or Path("results") / args.case.stem) as folder:
        with watch.stage("mesh"):
            meshes = create_meshes(comm, inputs, case.mesh)
        with watch.stage("input"):
            model = Model(inputs, meshes)
        run = Run(model, case.method)
        _announce(run, args.case, console)
        basis_file = None
        if args.basis is not None:
            loaded = run.use_basis_file(args.basis)
            basis_file = {"path": str(args.basis), "loaded": loaded}
            if run.solver.bases.basis is not None:
                console.note(f"{'Loaded' if loaded else 'Saved'} the basis: {args.basis}")
        console.steps = case.solve_count == 1
        solves, shortfall = _solve_series(run, args.reference, folder, watch, console)
        warn_of_unused(comm, args.petsc_options)
        summary = {
            "format": SUMMARY_FORMAT,
            **solves[-1],
            "converged": shortfall is None,
            "ranks": comm.size,
            "basis_file": basis_file,
            "seconds": dict(watch.seconds),
            "case": case.resolved(),
            "warnings": console.warnings,
            "versions": versions(),
        }
        if not run.solver.has_modes:
            # With its layers given, the case would be solved without the modes another time.
            summary["case"]["method"]["layers"] = summary["layers"]
        rows = [_series_row(run, step, entry) for step, entry in enumerate(solves)]
        if case.series.columns:
            summary["series"] = solves
        with fail_together(comm):
            if comm.rank == 0:
                _write_top_level(folder, summary, rows, args.plot)
        folder.commit()
    if case.series.columns:
        console.table([list(rows[0]), *(list(row.values()) for row in rows)])
    else:
        console.table(_result_rows(summary))
    console.say("Seconds: " + ", ".join(f"{k} {v:.2f}" for k, v in watch.seconds.items()))
    console.say(f"Results are in {folder.directory}")
    if shortfall is not None:
        raise ToleranceError(f"{shortfall} The best solution is saved, marked as not converged.")


def _announce(run: Run, path: Path, console: Console) -> None:
    space, problems = run.space, run.solver.setup.problems
    more = " or more" * run.solver.setup.method.leaves_the_basis_open
    patches = f"layers {problems.layers}{more}, {problems.solver.name} correctors"
    patches = patches if run.solver.starts_in_a_basis else "no patches needed"
    console.say(
        f"{path.name}: {len(space.topology.cells):,} coarse {space.hierarchy.cell_type} cells, "
        f"refinement {space.pattern.refinement}, {patches}, ranks {space.comm.size}"
    )


def _solve_series(
    run: Run, with_reference: bool, folder: OutputFolder, watch: Stopwatch, console: Console
) -> tuple[list[dict[str, Any]], ToleranceError | None]:
    case = run.model.inputs.case
    solves, shortfall = [], None
    for step in range(case.solve_count):
        try:
            if step > 0:
                with watch.stage("input"):
                    run.select(step)
            run.solve()
        except (InputError, ConvergenceError) as error:
            if case.solve_count == 1:
                raise
            raise type(error)(f"Step {step} of the series: {error}") from None
        shortfall = shortfall or run.shortfall
        solves.append(run.summarize(with_reference, watch))
        fine, coarse = (folder.data / _grid(name, step) for name in ("solution", "coarse"))
        run.write_grids(fine, coarse, watch)
        if case.solve_count > 1:
            console.advance("Solves", step + 1, case.solve_count)
    return solves, shortfall


def _grid(name: str, step: int) -> str:
    return f"{name}-{step}.pvtu"


def _write_top_level(
    folder: OutputFolder, summary: dict[str, Any], rows: list[dict[str, Any]], plot: bool
) -> None:
    for name in ("solution", "coarse"):
        steps = [(float(i), f"{folder.data.name}/{_grid(name, i)}") for i in range(len(rows))]
        write_collection(folder.staged(f"{name}.pvd"), steps)
    if "series" in summary:
        write_whole(folder.staged("series.csv"), csv_text(rows))
    if plot:
        names = ["coefficient", "solution"]
        if "errors" in summary or summary["estimated_error"] is not None:
            names.append("error" if "errors" in summary else "estimated_error")
        grid = folder.data / _grid("solution", len(rows) - 1)
        try:
            plot_fields(grid, names, folder.staged("solution.png"))
        except LodError as error:
            # A failed picture is only a warning, so that the results of a long run are still saved.
            warnings.warn(f"--plot: {error}", LodWarning, stacklevel=2)
    write_whole(folder.staged("summary.json"), json_text(summary))


def _numbers(description: dict[str, Any]) -> dict[str, float]:
    outflows = {f"outflow {on}": value for on, value in description["boundary_flux"].items()}
    return {key: value for key, value in description.items() if key != "boundary_flux"} | outflows


def _errors(summary: dict[str, Any]) -> dict[str, Any]:
    errors = {f"error {key}": value for key, value in summary.get("errors", {}).items()}
    if summary["estimated_error"] is not None:
        errors |= {"estimated error h1": summary["estimated_error"], "sweeps": summary["sweeps"]}
        errors["estimated error of outflows"] = summary["estimated_flux_error"]
        errors["plain fine solve needed"] = summary["fallback"]
    return errors


def _series_row(run: Run, step: int, summary: dict[str, Any]) -> dict[str, Any]:
    given = {key: values[step] for key, values in run.model.inputs.case.series.columns.items()}
    status = {key: summary[key] for key in ("converged", "newton_iterations")}
    return {"step": step} | given | status | _numbers(summary["solution"]) | _errors(summary)


def _result_rows(summary: dict[str, Any]) -> list[list[Any]]:
    fine = _numbers(summary["reference"]) if "reference" in summary else {}
    rows = [["", "LOD", "fine"], ["unknowns", summary["dofs"]["coarse"], summary["dofs"]["fine"]]]
    entries = _numbers(summary["solution"]) | _errors(summary)
    entries["linearization error / flux"] = summary["relative_linearization_error"]
    entries |= {
        "layers": summary["layers"],
        "interpolation": summary["interpolation"],
        "Newton steps": summary["newton_iterations"],
    }
    return rows + [[key, value, fine.get(key)] for key, value in entries.items()]
