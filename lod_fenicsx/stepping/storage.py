"""The state of a run as a file. docs/file-formats.md describes the format."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.reduced.inspection import AccumulatedError
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.spaces.records import FileKind, RecordFile
from lod_fenicsx.stepping.control import Pace
from lod_fenicsx.stepping.levels import Fine, Level
from lod_fenicsx.stepping.state import State

_KIND = FileKind("state file", b"LODSTATE", 2)
_OF_STATE = ("start", "reduced_time", "speed", "extrapolates", "steps", "checked_steps")
_OF_LEVEL = ("time", "flow", "is_checked", "errors")
_ARRAYS_OF_STATE = ("initial_amount", "entered", "last_entered")
_METERED = ("passed", "last_passed")
_ARRAYS_OF_LEVEL = ("amount", "inflow", "outflows")


def save_state(path: Path, space: FineSpace, state: State, notes: dict[str, Any]) -> None:
    """Write the state in fine form, with the caller's notes. Collective."""
    header = {key: getattr(state, key) for key in _OF_STATE}
    header |= {"pace": asdict(state.pace), "notes": notes}
    header |= {key: getattr(state, key).tolist() for key in _ARRAYS_OF_STATE}
    if state.passed is not None and np.isfinite(state.passed).all():
        header |= {key: getattr(state, key).tolist() for key in _METERED}
    header["levels"] = [
        {key: getattr(level, key) for key in _OF_LEVEL}
        | {key: getattr(level, key).tolist() for key in _ARRAYS_OF_LEVEL}
        for level in state.levels
    ]
    fine = [level.fine for level in state.levels]
    header["checked_at"], error = state.accumulated.time, state.accumulated.error
    functions = [*(one.u for one in fine), *(one.stored for one in fine)]
    numbers = np.hstack([state.initial, *functions, space.zeros() if error is None else error])
    sizes = np.full(len(numbers), numbers.shape[1])
    RecordFile(_KIND, path, space.topology).write(_KIND.latest, header, sizes, enumerate(numbers))


def read_notes(path: Path, comm: MPI.Comm) -> dict[str, Any]:
    """Read the notes alone, which tell the caller if the state is of its run. Collective."""
    return _KIND.header(path, comm)[0]["notes"]


def load_state(path: Path, space: FineSpace) -> State:
    """Read a state that `save_state` has written. Collective."""
    file, gauge = RecordFile(_KIND, path, space.topology), space.element.gauge_nodes
    header, start = _KIND.header(path, space.comm)
    count, (cells, nodes) = len(header["levels"]), space.dofs.shape
    numbers = np.empty((cells, len(gauge) + (2 * count + 1) * nodes))
    offsets = file.offsets(start, np.full(cells, numbers.shape[1]))
    with fail_together(space.comm):
        for cell, record in enumerate(file.read(offsets)):
            numbers[cell] = record
    parts = np.split(numbers[:, len(gauge) :], 2 * count + 1, axis=1)
    *functions, error = (part.copy() for part in parts)
    levels = []
    for entry, u, stored in zip(header["levels"], functions, functions[count:], strict=False):
        entry |= {key: np.array(entry[key], float) for key in _ARRAYS_OF_LEVEL}
        levels.append(Level(gauge=u[:, gauge], own=Fine(u, stored), **entry))
    given = {key: header[key] for key in _OF_STATE}
    given |= {key: np.array(header[key], float) for key in _ARRAYS_OF_STATE}
    given |= {key: np.array(header[key], float) for key in _METERED if key in header}
    given["accumulated"] = AccumulatedError(header["checked_at"], error)
    initial, pace = numbers[:, : len(gauge)].copy(), Pace(**header["pace"])
    return State(tuple(levels), initial=initial, pace=pace, **given)
