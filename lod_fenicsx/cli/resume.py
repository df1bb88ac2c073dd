"""`--resume`: chooses among the runs that a results folder holds, and takes one over."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.case.checkpoint import STATE, Checkpoint
from lod_fenicsx.case.time_run import TimeRun
from lod_fenicsx.cli.results import GRIDS, grid_name, with_fields
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.writers.growing_file import link_or_copy
from lod_fenicsx.writers.output_folder import OutputFolder, of_all_runs
from lod_fenicsx.writers.vtk import checked_grid_files


def resume(run: TimeRun, folder: OutputFolder) -> Path | None:
    """Go on from the furthest undamaged run of this case, and return its folder. Collective.

    Raises:
        InputError: If there are runs, but none of them can go on.
    """
    comm = run.space.comm
    found, damage = [], []
    for path in of_all_runs(comm, folder.directory, STATE):
        try:
            found.append(Checkpoint.read(path, comm))
        except InputError as error:
            damage.append(str(error))
    for saved in _best_first(run, [one for one in found if run.objection(one) is None]):
        earlier = saved.path.parent
        try:
            with fail_together(comm):
                history = saved.history()
                grids = [grid_name(name, k) for k in with_fields(history) for name in GRIDS]
                share = grids[comm.rank :: comm.size]
                files = [path for name in share for path in checked_grid_files(earlier / name)]
            run.resume(saved, history)
        except OSError as error:
            damage.append(f"Cannot read {error.filename}: {error.strerror}.")
        except InputError as error:
            damage.append(str(error))
        else:
            for text in damage:
                warn(f"--resume passes over a run. {text}")
            with fail_together(comm):
                for path in files:
                    link_or_copy(path, folder.data / path.name)
            return earlier
    if damage:
        raise InputError(f"--resume: {damage[0]} Restore it, or run without --resume.")
    if found:
        # A run of this case that is past the end says more than a run of another case.
        nearest = max(found, key=run.is_of_this_case)
        raise InputError(f"--resume: {run.objection(nearest)}")
    return None


def stored_notes(comm: MPI.Comm, directory: Path) -> list[dict[str, Any]]:
    """Return the notes of all undamaged runs in a folder. Collective."""
    notes = []
    for path in of_all_runs(comm, directory, STATE):
        with suppress(InputError):
            notes.append(Checkpoint.read(path, comm).notes)
    return notes


def _best_first(run: TimeRun, newest_first: list[Checkpoint]) -> list[Checkpoint]:
    """Sort runs, the furthest first. Runs since begun anew with the present settings come last.

    Otherwise a stopped run with a tighter tolerance would give way to the rough run before it.
    """
    current, superseded = list[Checkpoint](), list[Checkpoint]()
    is_begun_anew = False
    for saved in newest_first:
        is_alike = run.has_the_settings_of(saved)
        (superseded if is_begun_anew and not is_alike else current).append(saved)
        is_begun_anew |= is_alike
    return [one for some in (current, superseded) for one in sorted(some, key=lambda s: -s.time)]
