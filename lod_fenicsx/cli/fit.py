"""`lod-fenicsx fit`."""

import io
import os
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import tomli_w

from lod_fenicsx.calibration.response import Response
from lod_fenicsx.calibration.search import Search
from lod_fenicsx.calibration.uncertainty import Uncertainty
from lod_fenicsx.calibration.unknowns import Field
from lod_fenicsx.case.degree import NeedsLumping, choose_degree
from lod_fenicsx.case.grids import write_fine_grid
from lod_fenicsx.case.inputs import Inputs, read_inputs
from lod_fenicsx.case.memory import expected_memory, within_memory
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.parsing import prefixed, read_tables
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.errors import ConvergenceError, InputError, LodWarning, warn
from lod_fenicsx.gradients.steady import check_tolerance
from lod_fenicsx.method import Method
from lod_fenicsx.readers.observations import Observations, read_observations
from lod_fenicsx.runtime.diagnostics import versions
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch, progress_log
from lod_fenicsx.writers.graphs import fit_picture
from lod_fenicsx.writers.output_folder import check_writable, remove_stale_files
from lod_fenicsx.writers.plot import plot_fields
from lod_fenicsx.writers.tables import csv_text, json_text, write_whole

_FITTED, _RECORD, _GRID = "fitted.toml", "fit.json", "fitted.pvtu"
_STALE = r"fit\.(json|png)|fitted\.(png|pvtu)|fitted_\d+\.vtu"


def fit(comm: MPI.Comm, args: Namespace, console: Console) -> None:
    """Fit a case to its observations. The best point so far is written after each iteration."""
    directory, watch = args.output or Path("results") / f"{args.case.stem}-fit", Stopwatch()
    progress_log.setLevel("INFO")
    with watch.stage("input"):
        inputs = read_inputs(comm, args.case, args.set)
        with fail_together(comm):
            observations = _checked_observations(inputs, args.case, directory)
        check_writable(comm, directory)
        inputs = choose_degree(comm, inputs)
    try:
        return _fit(comm, args, console, inputs, observations, directory, watch)
    except NeedsLumping as cause:
        raise InputError(f"Degree 2 is not possible, since {cause}. Set mesh.degree = 1.") from None


def _checked_observations(inputs: Inputs, path: Path, directory: Path) -> Observations:
    case, table = inputs.case, inputs.case.fit
    if table is None or not (table.parameters or table.fields):
        raise InputError(
            "The case needs a [fit] table with observations, and parameters or fields."
        )
    if case.series.columns:
        raise InputError("[fit] and [series] cannot be combined. --set series= removes the latter.")
    check_tolerance(Method(**case.method), "A fit")
    if path.resolve() == (directory / _FITTED).resolve():
        raise InputError(f"The fit would overwrite its own case {path}. Give another folder by -o.")
    with prefixed("fit.observations: "):
        calendar = case.time.calendar if case.time else None
        found = read_observations(table.observations, path.parent, len(inputs.upper), calendar)
    if (found.times is None) != (case.time is None):
        has, lacks = ("the case has [time]", "no") if case.time else ("the case is steady", "a")
        raise InputError(f"fit.observations: {has}, but the table has {lacks} column time or date.")
    if case.time and found.times is not None:
        for row in np.flatnonzero((found.times < 0) | (found.times > case.time.end))[:1]:
            raise InputError(
                f"{found.places[row]}: the time {found.times[row]:g} lies outside the run, which "
                f"goes from 0 to {case.time.end:g}."
            )
    if table.fields and found.sigmas is None:
        raise InputError(
            "A field's prior must be weighed against the errors of the observations. Give the "
            "table a column sigma, or set fit.observations.sigma."
        )
    return found


def _fit(
    comm: MPI.Comm,
    args: Namespace,
    console: Console,
    inputs: Inputs,
    observations: Observations,
    directory: Path,
    watch: Stopwatch,
) -> None:
    assert inputs.case.fit is not None
    fields = [Field(name, spec, inputs) for name, spec in inputs.case.fit.fields.items()]
    with within_memory(comm, inputs, partial(expected_memory, comm)):
        for field in fields:
            inputs = field.in_inputs(inputs)
        with watch.stage("setup"):
            meshes = create_meshes(comm, inputs, inputs.table)
            response = Response(inputs, meshes, fields, observations)
        console.say(
            f"{args.case.name}: {len(observations.values):,} observations, ranks {comm.size}"
        )
        files = _FitFiles(args, directory, watch)
        search = Search(response, observations, files.write)
        # Each trial point would repeat the warnings of the case.
        with watch.stage("fit"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LodWarning)
            search.run()
    for text in dict.fromkeys(str(one.message) for one in caught[:20]):
        warn(text)
    warn_of_unused(comm, args.petsc_options)
    if fields:
        _write_fields(search, directory / _GRID)
    with fail_together(comm):
        if comm.rank == 0:
            _finish(search, files, console, args.plot)


def _write_fields(search: Search, path: Path) -> None:
    """Write each fitted field and its standard error for ParaView. Collective."""
    response, point = search.response, search.best
    own = None if point is None else (point.unknowns, Uncertainty(search, point).errors)
    unknowns, errors = response.model.hierarchy.comm.bcast(own)
    write_fine_grid(path, response.run.space, {}, response.fields_on_cells(unknowns, errors))


def _finish(search: Search, files: "_FitFiles", console: Console, plot: bool) -> None:
    assert search.best is not None
    for text in Uncertainty(search, search.best).warnings():
        warn(text)
    record, directory = files.write(search, console.warnings), files.directory
    rows = [["parameter", "value", "standard error", "95% interval"]]
    for name, entry in record["parameters"].items():
        interval = " to ".join(f"{end:.5g}" for end in entry["interval"] or ())
        error = f"{entry['standard_error']:.2g}" if interval else "unknown"
        rows.append([name, f"{entry['value']:.6g}", error, interval])
    if record["converged"] and len(rows) > 1:
        console.table(rows)
    counts = f"{record['iterations']} iterations and {record['solves']} solves"
    console.say(f"The misfit is {record['misfit']:.4g}, after {counts}.")
    if plot:
        write_whole(directory / "fit.png", fit_picture(_residual_rows(search)))
        if names := [field.name for field in search.response.fields]:
            panels = [key for name in names for key in (name, f"standard_error:{name}")]
            plot_fields(directory / _GRID, panels, directory / "fitted.png")
    console.say(f"Results are in {directory}")
    if not record["converged"]:
        cause = f" The last failed trial point: {search.failures[-1]}" if search.failures else ""
        raise ConvergenceError(
            f"The fit has not converged, and {directory / _FITTED} has only its best point. Try "
            f"another start, or limits.{cause}"
        )


class _FitFiles:
    """Writes the results of a search, on rank 0. fit.json always comes last."""

    def __init__(self, args: Namespace, directory: Path, watch: Stopwatch) -> None:
        self._args, self.directory, self._watch = args, directory, watch
        self._tables = read_tables(args.case, args.set)

    def write(self, search: Search, told: list[str] | None = None) -> dict[str, Any]:
        """Write the best point, and return fit.json. Only the last call has the warnings."""
        point, response, directory = search.best, search.response, self.directory
        assert point is not None
        directory.mkdir(parents=True, exist_ok=True)
        if not search.iterations and told is None:
            remove_stale_files(directory, _STALE)
        is_converged = told is not None and search.has_converged(point)
        found = Uncertainty(search, point).record()
        for entry in () if is_converged else found["parameters"].values():
            entry |= {"standard_error": None, "interval": None}
        record: dict[str, Any] = {"format": 1, "converged": is_converged, "solves": response.solves}
        record |= {"iterations": search.iterations, "misfit": point.misfit, **found}
        record |= {"failed_solves": len(search.failures), "seconds": dict(self._watch.seconds)}
        record |= {"warnings": told or [], "versions": versions()}
        heading = "fitted" if is_converged else "at the best point of a fit that has NOT converged"
        case = tomli_w.dumps(self._fitted_case(search, found["parameters"]))
        write_whole(directory / _FITTED, f"# The case, {heading}. See {_RECORD}.\n\n{case}")
        write_whole(directory / "residuals.csv", csv_text(_residual_rows(search)))
        write_whole(directory / _RECORD, json_text(record))
        return record

    def _fitted_case(self, search: Search, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return the case's tables with the fitted values, and write the rasters that they name."""
        assert search.best is not None
        response, tables = search.response, self._moved(self._tables)
        for name, entry in parameters.items():
            tables["parameters"][name] = entry["value"]
        rasters = response.rasters(search.best.unknowns)
        for field, raster in zip(response.fields, rasters, strict=True):
            np.save(content := io.BytesIO(), raster.reshape(field.shape))
            write_whole(self.directory / f"{field.change}.npy", content.getvalue())
            change = {"file": f"{field.change}.npy", "missing": False}
            tables["fields"] = field.split(tables["fields"], change)
            # Another fit would take the fitted field for the mean of its prior.
            tables.pop("fit", None)
        if response.run.forms.is_lumped:
            tables["equation"]["lumped"] = True
        return tables

    def _moved(self, value: Any, key: str = "", depth: int = 0) -> Any:
        """Return a copy of the tables in which the files are named as seen from the results."""
        if isinstance(value, dict):
            # A parameter or a field may itself be called "file".
            deeper = 2 if key == "mesh" and depth == 1 else 1
            return {k: self._moved(v, k, depth + deeper) for k, v in value.items()}
        if key in ("file", "facet_file") and depth == 3 and isinstance(value, str):
            path = self._args.case.parent.resolve() / value
            return (
                value
                if Path(value).is_absolute()
                else os.path.relpath(path, self.directory.resolve())
            )
        return value


def _residual_rows(search: Search) -> list[dict[str, Any]]:
    given, point, rows = search.observations, search.best, []
    assert point is not None
    columns = dict(zip("xyz", given.points.T, strict=False)) | {"component": given.components}
    columns |= {"time": given.times, "measured": given.values, "computed": point.computed}
    columns |= {"residual": point.computed - given.values, "sigma": given.sigmas}
    used = {k: own for k, own in columns.items() if own is not None and not np.isnan(own).all()}
    for k, name in enumerate(given.names):
        numbers = {key: None if np.isnan(own[k]) else float(own[k]) for key, own in used.items()}
        rows.append(({"name": name} if any(given.names) else {}) | numbers)
    return rows
