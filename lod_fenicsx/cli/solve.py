"""`lod-fenicsx solve`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.case.degree import NeedsLumping, choose_degree, with_degree
from lod_fenicsx.case.digests import run_identity, with_curves_as_stored
from lod_fenicsx.case.inputs import Inputs, read_inputs
from lod_fenicsx.case.measures import solution_errors
from lod_fenicsx.case.memory import expected_memory, within_memory
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.parsing import prefixed
from lod_fenicsx.case.run import Run
from lod_fenicsx.case.time_run import TimeRun
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.mesh_error import state_errors
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.cli.results import GRIDS, grid_name, memory_entry, numbers, with_fields
from lod_fenicsx.cli.resume import stored_notes
from lod_fenicsx.cli.solve_in_time import history_rows, step_through
from lod_fenicsx.errors import InputError, LodError, ToleranceError, warn
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.diagnostics import versions
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.basis_file import is_of_a_straight_mesh
from lod_fenicsx.writers.graphs import history_picture
from lod_fenicsx.writers.output_folder import OutputFolder
from lod_fenicsx.writers.plot import field_names, plot_fields
from lod_fenicsx.writers.tables import csv_text, json_text, write_whole
from lod_fenicsx.writers.vtk import write_collection

SUMMARY_FORMAT = 1
# The printed tables say whose error these columns of the CSV files hold.
_TITLES = {
    "estimated_error": "solver's error",
    "estimated error h1": "solver's estimated error h1",
    "estimated error of outflows": "solver's estimated error of outflows",
}


def solve(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Solve a case, and put its results in place only when all are written."""
    watch, directory = Stopwatch(), args.output or Path("results") / args.case.stem
    with watch.stage("input"):
        inputs = _read_as_stored(comm, args, directory)
    case = inputs.case
    if args.resume and case.time is None:
        raise InputError("--resume goes on with a run in time, but the case has no [time] table.")
    if args.reference and case.time is not None:
        raise InputError(
            "--reference cannot be combined with [time]. For the fine solution, run the case once "
            'more with --set method.tolerance=1e-8 --set method.check="always".'
        )
    if args.reference and case.has_bounds:
        raise InputError(
            "--reference cannot be combined with at_most or at_least. For the fine solution, run "
            "the case once more with --set method.tolerance=1e-8."
        )
    if case.effective is not None:
        warn("[effective] has no effect here. It is for lod-fenicsx effective.")
    try:
        return _solve(comm, args, console, inputs, directory, watch)
    except NeedsLumping as cause:
        inputs = with_degree(inputs, 1, str(cause))
    _solve(comm, args, console, inputs, directory, watch)


def _solve(
    comm: MPI.Comm,
    args: Namespace,
    console: Console,
    inputs: Inputs,
    directory: Path,
    watch: Stopwatch,
) -> None:
    case = inputs.case
    reason = f"The elements have degree {inputs.degree}, since {inputs.degree_cause}."
    with (
        within_memory(comm, inputs, partial(expected_memory, comm)) as expected,
        OutputFolder(comm, directory) as folder,
    ):
        with watch.stage("mesh"):
            meshes = create_meshes(comm, inputs, inputs.table)
        with watch.stage("input"):
            model = Model(inputs, meshes)
        log.setLevel("DEBUG")
        run = (Run if case.time is None else TimeRun)(model, Method(**case.method), model.forms)
        _announce(run, args.case, console)
        console.note(reason)
        with _basis_file(run, args.basis) as basis_file:
            if case.solve_count > 1 or case.time is not None:
                log.setLevel("INFO")
            if isinstance(run, TimeRun):
                step_through(run, folder, args.resume, watch, console)
                solves, shortfall = [run.summary(watch)], None
                rows = history_rows(run.history)
            else:
                solves, shortfall = _solve_series(run, args.reference, folder, watch, console)
                rows = [_series_row(run, step, entry) for step, entry in enumerate(solves)]
        warn_of_unused(comm, args.petsc_options)
        summary = {
            "format": SUMMARY_FORMAT,
            **solves[-1],
            "converged": shortfall is None,
            "ranks": comm.size,
            "element": {"degree": inputs.degree, "reason": reason},
            "mesh_error": run.mesh_error,
            "basis_file": basis_file,
            "seconds": dict(watch.seconds),
            "memory": memory_entry(comm, expected),
            "case": case.resolved(),
            "warnings": console.warnings,
            "versions": versions(),
        }
        # Another machine may have other memory, and "auto" would then choose otherwise.
        summary["case"]["mesh"]["degree"] = inputs.degree
        if summary["dofs"] == run.solver.discretization.dofs and case.time is None:
            # More unknowns mean spectral modes, which a stated `layers` would turn off.
            summary["case"]["method"]["layers"] = summary["layers"]
        if case.series.columns:
            summary["series"] = solves
        with fail_together(comm):
            if comm.rank == 0:
                _write_top_level(folder, summary, rows, args.plot)
        folder.commit()
    if case.series.columns or case.time:
        # The sums would make the table too wide for a terminal.
        keys = [key for key in rows[0] if not key.startswith("cumulative outflow ")]
        titles = [_TITLES.get(key, key) for key in keys]
        console.table([titles, *([row.get(key) for key in keys] for row in rows)])
    else:
        console.table(_result_rows(summary))
    state_errors(console, summary)
    console.say("Seconds: " + ", ".join(f"{k} {v:.2f}" for k, v in watch.seconds.items()))
    console.say(f"Results are in {folder.directory}")
    if shortfall is not None:
        raise ToleranceError(f"{shortfall} The best solution is saved, marked as not converged.")


def _read_as_stored(comm: MPI.Comm, args: Namespace, directory: Path) -> Inputs:
    """Read the case, with the mesh, degree and curves of the run or basis that it goes on with."""
    runs = stored_notes(comm, directory) if args.resume else []
    read = partial(read_inputs, comm, args.case, asks_for_the_basis=args.basis is not None)
    inputs, straight = read(args.set), None
    if inputs.mesh is not None and inputs.mesh.bulges is not None and not inputs.case.mesh.curved:
        has_basis = args.basis and comm.bcast(os.path.exists(args.basis))
        if runs and not any(notes.get("is_curved") for notes in runs):
            straight = f"The run in {directory}"
        elif has_basis and is_of_a_straight_mesh(args.basis, comm):
            straight = f"The basis in {args.basis}"
    if straight:
        warn(
            f"{straight} is of the straightened mesh, so the curved cells are straightened again. "
            "mesh.curved = false confirms that. To follow the curves, start anew."
        )
        inputs = read([*args.set, "mesh.curved=false"])
    degrees = {notes["case"]["mesh"].get("degree", 1) for notes in runs}
    inputs = choose_degree(comm, inputs, args.basis and "--basis", degrees)
    if not runs or inputs.case.time is None:
        return inputs
    digests = [notes["digest"] for notes in runs]
    return with_curves_as_stored(inputs, lambda case: run_identity(case)["digest"] in digests)


@contextmanager
def _basis_file(run: Run, path: Path | None) -> Iterator[dict[str, Any] | None]:
    """Load the basis if its file exists, or else save it. Yield the summary's `basis_file`.

    After the solves, a new file also gets the learned functions.
    """
    if path is None:
        yield None
    elif run.space.comm.bcast(os.path.exists(path)):
        with run.model.naming_the_key():
            if is_loaded := run.solver.load_basis(path):
                log.info(f"Loaded the basis: {path}")
        yield {"path": str(path), "loaded": is_loaded}
    else:
        solver = run.solver
        with run.model.naming_the_key():
            solver.save_basis(path)
        log.info(f"Saved the basis: {path}")
        # A series may change the coefficient, but the file is loaded at its first entry.
        first = solver.basis() if solver.choice.learns and run.model.case.solve_count > 1 else None
        yield {"path": str(path), "loaded": False}
        learner = solver.methods.learner
        still_fits = run.solver is solver and (first is None or first.space is run.space)
        if still_fits and learner and learner.snapshots:
            solver.save_basis(path, first)


def _announce(run: Run, path: Path, console: Console) -> None:
    space, solver = run.space, run.solver
    more = " or more" * solver.task.method.leaves_the_basis_open
    plan = solver.planned_report()
    patches = f"layers {plan.layers}{more}, {plan.corrector_solver} correctors"
    patches = patches if solver.choice.start == "basis" else "no patches needed"
    console.say(
        f"{path.name}: {len(space.topology.cells):,} coarse {space.pattern.cell_type.name} cells, "
        f"refinement {space.pattern.refinement}, {patches}, ranks {space.comm.size}"
    )


def _solve_series(
    run: Run, with_reference: bool, folder: OutputFolder, watch: Stopwatch, console: Console
) -> tuple[list[dict[str, Any]], ToleranceError | None]:
    """Solve and write each entry. Return their summaries, and the first missed tolerance."""
    count = run.model.case.solve_count
    solves, shortfall = [], None
    for step in range(count):
        with prefixed(f"Step {step} of the series: " if count > 1 else ""):
            if step > 0:
                with watch.stage("input"):
                    run.select(step)
            missed = run.solve()
        shortfall = shortfall or missed
        summary, reference = run.summary(watch), None
        if step == count - 1:
            run.estimate_mesh_error(watch)
        if with_reference:
            with watch.stage("reference"):
                guess = run.solver.solution.upscaled
                reference, summary["reference"] = run.measures.solve_reference(run.solver, guess)
                summary["errors"] = solution_errors(run.solver, reference)
        solves.append(summary)
        run.write_grids([folder.data / grid_name(name, step) for name in GRIDS], watch, reference)
        if count > 1:
            console.advance("Solves", step + 1, count)
    return solves, shortfall


def _write_top_level(
    folder: OutputFolder, summary: dict[str, Any], rows: list[dict[str, Any]], plot: bool
) -> None:
    in_time = "history" in summary
    times = [row["time"] if in_time else row["step"] for row in rows]
    written = with_fields(summary.get("history", rows))
    for name in GRIDS:
        steps = [(times[k], f"{folder.data.name}/{grid_name(name, k)}") for k in written]
        write_collection(folder.staged(f"{name}.pvd"), steps)
    for table in {"series", "history"} & summary.keys():
        write_whole(folder.staged(f"{table}.csv"), csv_text(rows))
    if plot and in_time:
        write_whole(folder.staged("history.png"), history_picture(rows))
    elif plot and "series" in summary:
        write_whole(folder.staged("series.png"), history_picture(rows, _abscissa(rows)))
    if plot and written:
        grid = folder.data / grid_name("solution", written[-1])
        known = field_names(grid)
        names = ["coefficient", "solution" if "solution" in known else "solution_0"]
        if "von_mises" in known:
            names.append("von_mises")
        elif in_time:
            names.append("storage" if "storage" in known else "storage_0")
        else:
            names += [name for name in ("error", "mesh_error", "estimated_error") if name in known][
                :1
            ]
        try:
            plot_fields(grid, names, folder.staged("solution.png"))
        except LodError as error:
            # A failed picture is only a warning, so that the results of a long run are still saved.
            warn(f"--plot: {error}")
    write_whole(folder.staged("summary.json"), json_text(summary))


def _abscissa(rows: list[dict[str, Any]]) -> str:
    """Return the series' first key if it lists numbers, as in a load curve, or else the step."""
    key = list(rows[0])[1]
    return key if all(isinstance(row[key], int | float) for row in rows) else "step"


def _errors(summary: dict[str, Any]) -> dict[str, Any]:
    errors = {f"error {key}": value for key, value in summary.get("errors", {}).items()}
    if summary["estimated_error"] is not None:
        errors |= {"estimated error h1": summary["estimated_error"], "sweeps": summary["sweeps"]}
        errors["estimated error of outflows"] = summary["estimated_flux_error"]
        errors["plain fine solve needed"] = summary["fallback"]
    return errors


def _series_row(run: Run, step: int, summary: dict[str, Any]) -> dict[str, Any]:
    given = {key: values[step] for key, values in run.model.case.series.columns.items()}
    status = {key: summary[key] for key in ("converged", "newton_iterations")}
    return {"step": step} | given | status | numbers(summary["solution"]) | _errors(summary)


def _result_rows(summary: dict[str, Any]) -> list[list[Any]]:
    fine = numbers(summary["reference"]) if "reference" in summary else {}
    dofs, entries = summary["dofs"], numbers(summary["solution"]) | _errors(summary)
    rows = [["", "LOD", "fine"], ["unknowns", dofs["coarse"], dofs["fine"]]]
    if summary["solve_in"] == "fine":
        rows = [["", "solution", "reference" if fine else None], ["unknowns", dofs["fine"], None]]
    entries["linearization error / flux"] = summary["relative_linearization_error"]
    entries |= {
        "layers": summary["layers"],
        "interpolation": summary["interpolation"],
        "Newton steps": summary["newton_iterations"],
    }
    return rows + [[_TITLES.get(key, key), value, fine.get(key)] for key, value in entries.items()]
