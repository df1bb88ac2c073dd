"""`lod-fenicsx fit`."""

import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lod_fenicsx.calibration.response import Response
from lod_fenicsx.calibration.search import Search
from lod_fenicsx.calibration.uncertainty import Uncertainty
from lod_fenicsx.calibration.unknowns import Field
from lod_fenicsx.case.degree import NeedsLumping, choose_degree
from lod_fenicsx.case.grids import write_fine_grid
from lod_fenicsx.case.inputs import Inputs, read_inputs
from lod_fenicsx.case.memory import expected_memory, within_memory
from lod_fenicsx.case.meshes import create_meshes
from lod_fenicsx.case.parsing import prefixed
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.fit_files import FITTED, FitFiles, residual_rows
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.errors import ConvergenceError, InputError, LodWarning, warn
from lod_fenicsx.gradients.steady import check_tolerance
from lod_fenicsx.method import Method
from lod_fenicsx.readers.observations import Observations, read_observations
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch, progress_log
from lod_fenicsx.writers.graphs import fit_picture
from lod_fenicsx.writers.output_folder import check_writable
from lod_fenicsx.writers.plot import plot_fields
from lod_fenicsx.writers.tables import write_whole

_GRID = "fitted.pvtu"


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
    if path.resolve() == (directory / FITTED).resolve():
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
        files = FitFiles(args, directory, watch)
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


def _finish(search: Search, files: FitFiles, console: Console, plot: bool) -> None:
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
        write_whole(directory / "fit.png", fit_picture(residual_rows(search)))
        if names := [field.name for field in search.response.fields]:
            panels = [key for name in names for key in (name, f"standard_error:{name}")]
            plot_fields(directory / _GRID, panels, directory / "fitted.png")
    console.say(f"Results are in {directory}")
    if not record["converged"]:
        cause = f" The last failed trial point: {search.failures[-1]}" if search.failures else ""
        raise ConvergenceError(
            f"The fit has not converged, and {directory / FITTED} has only its best point. Try "
            f"another start, or limits.{cause}"
        )
