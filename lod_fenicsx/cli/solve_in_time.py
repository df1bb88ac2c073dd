"""The part of `lod-fenicsx solve` that steps a case in time, and keeps its outputs safe.

After each output, the run's data folder is a whole result of its own: a ParaView series, the
history, and the state from which `--resume` goes on. The state is written last, so it never names
an output that is not there.
"""

from pathlib import Path
from typing import Any

from lod_fenicsx.case.time_run import TimeRun
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.results import GRIDS, grid_name, numbers, write_series
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.writers.output_folder import OutputFolder
from lod_fenicsx.writers.tables import csv_text, write_whole

_STATE = "state.lod"


def step_through(
    run: TimeRun, folder: OutputFolder, resume: bool, watch: Stopwatch, console: Console
) -> None:
    """Write all outputs that are still to come."""
    if resume:
        with watch.stage("input"):
            _resume(run, folder, console)
    for time in run.times_to_come:
        try:
            run.advance(time, watch)
        except (InputError, ConvergenceError) as error:
            if not run.history:
                raise
            raise type(error)(
                f"{str(error).rstrip('.')}. The outputs up to t = {run.history[-1]['time']:g} are "
                f"in {folder.data}, and --resume goes on from there."
            ) from None
        folder.keep()
        step = len(run.history) - 1
        fine, coarse = (folder.data / grid_name(name, step) for name in GRIDS)
        run.write_grids(fine, coarse, watch)
        with watch.stage("output"):
            _secure(run, folder)
        console.note(f"t = {time:g} is written, after {run.state.steps} steps")


def history_rows(history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The history as a flat table."""
    return [{"time": entry["time"]} | numbers(entry) for entry in history]


def _resume(run: TimeRun, folder: OutputFolder, console: Console) -> None:
    earlier = folder.latest(_STATE)
    if earlier is None:
        console.note(f"There is nothing to resume in {folder.directory}, so the run starts anew.")
        return
    run.resume(earlier / _STATE)
    folder.take_over(
        earlier, [Path(grid_name(name, k)).stem for k in range(len(run.history)) for name in GRIDS]
    )
    folder.keep()
    _secure(run, folder)
    console.note(f"Going on from t = {run.state.time:g} in {earlier}")


def _secure(run: TimeRun, folder: OutputFolder) -> None:
    with fail_together(run.space.comm):
        if run.space.comm.rank == 0:
            write_series(folder.data.joinpath, "", [entry["time"] for entry in run.history])
            write_whole(folder.data / "history.csv", csv_text(history_rows(run.history)))
    run.save(folder.data / _STATE)
