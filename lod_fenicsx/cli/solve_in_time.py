"""The part of `lod-fenicsx solve` that steps a case in time, and saves each output.

After each output, the run's data folder is a whole result of its own: a ParaView series, the
history, and the state from which `--resume` goes on. The state is written last, so it never names
an output that is not there.
"""

from pathlib import Path
from typing import Any

from lod_fenicsx.case.checkpoint import CheckpointWriter
from lod_fenicsx.case.time_run import TimeRun
from lod_fenicsx.cli.console import Console
from lod_fenicsx.cli.results import GRIDS, grid_name, numbers, with_fields
from lod_fenicsx.cli.resume import resume
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.writers.growing_file import GrowingFile
from lod_fenicsx.writers.output_folder import OutputFolder
from lod_fenicsx.writers.tables import csv_lines
from lod_fenicsx.writers.vtk import collection_entry, collection_frame, sync_grid


def step_through(
    run: TimeRun, folder: OutputFolder, resumes: bool, watch: Stopwatch, console: Console
) -> None:
    """Write all outputs that are still to come."""
    outputs = _Outputs(run, folder.data)
    if resumes:
        with watch.stage("input"):
            if (earlier := resume(run, folder)) is None:
                console.note(
                    f"There is nothing to resume in {folder.directory}, so the run starts anew."
                )
            else:
                folder.keep()
                outputs.save()
                console.note(f"Going on from t = {run.state.time:g} in {earlier}")
    reached = run.state.time * (1 + 1e-12) if run.history else -1.0
    for time in (time for time in run.table.times if time > reached):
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
        if time == run.table.end:
            run.estimate_mesh_error(watch)
        grids = []
        if with_fields(run.history[-1:]):
            grids = [folder.data / grid_name(name, len(run.history) - 1) for name in GRIDS]
            run.write_grids(grids, watch)
        with watch.stage("output"):
            for path in grids:
                sync_grid(run.space.comm, path)
            outputs.save()
        console.note(f"t = {time:g} is written, after {run.state.steps} steps")
    outputs.close()
    if reached >= run.table.end:
        run.estimate_mesh_error(watch)


def history_rows(history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the history as a flat table."""
    return [{"time": entry["time"]} | numbers(entry) for entry in history]


class _Outputs:
    """The files that list a run's outputs, and its checkpoint. Its methods are collective."""

    def __init__(self, run: TimeRun, folder: Path) -> None:
        self._run, self._folder = run, folder
        self._checkpoint = CheckpointWriter(folder)
        self._files: dict[str, GrowingFile] = {}
        self._columns: list[str] = []
        self._listed = 0

    def save(self) -> None:
        """List the outputs that are new in the run's history, and then save the state."""
        with fail_together(self._run.space.comm):
            if self._run.space.comm.rank == 0:
                self._list_new_outputs()
        self._run.save(self._checkpoint)

    def close(self) -> None:
        with fail_together(self._run.space.comm):
            for file in self._files.values():
                file.close()

    def _list_new_outputs(self) -> None:
        new = self._run.history[self._listed :]
        rows, files = history_rows(new), self._files
        if not files:
            self._columns = list(dict.fromkeys(key for row in rows for key in row))
            files["table"] = GrowingFile(self._folder / "history.csv", csv_lines([self._columns]))
            for name in GRIDS:
                files[name] = GrowingFile(self._folder / f"{name}.pvd", *collection_frame())
        files["table"].extend(csv_lines(map(row.get, self._columns) for row in rows))
        steps = [(k + self._listed, rows[k]) for k in with_fields(new)]
        for name in GRIDS:
            files[name].extend(
                "".join(collection_entry(row["time"], grid_name(name, k)) for k, row in steps)
            )
        self._listed += len(rows)
