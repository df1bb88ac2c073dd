"""What a run in time saves at each output. docs/file-formats.md describes the files.

The state is replaced at each output. The history is only appended to, and the state says how much
of it counts. So a run that is killed between the two writes goes on from the output before.
"""

import json
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.stepping.state import State
from lod_fenicsx.stepping.storage import read_notes, save_state
from lod_fenicsx.writers.tables import naming

STATE, _HISTORY = "state.lod", "history.jsonl"


class CheckpointWriter:
    """Saves one run in a folder that has no checkpoint yet."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._outputs = self._bytes = self._checksum = 0

    def save(
        self, space: FineSpace, state: State, history: list[dict[str, Any]], notes: dict[str, Any]
    ) -> None:
        """Append the new entries of the history, and replace the state. Collective."""
        path = self._folder / _HISTORY
        lines = "".join(json.dumps(entry) + "\n" for entry in history[self._outputs :]).encode()
        with fail_together(space.comm):
            if space.comm.rank == 0:
                with naming(path), path.open("ab") as file:
                    file.write(lines)
                    file.flush()
                    os.fsync(file.fileno())
        self._outputs, self._bytes = len(history), self._bytes + len(lines)
        self._checksum = zlib.crc32(lines, self._checksum)
        saved = {"time": history[-1]["time"], "bytes": self._bytes, "crc32": self._checksum}
        save_state(self._folder / STATE, space, state, notes | {"history_file": saved})


@dataclass(frozen=True)
class Checkpoint:
    """A saved run, of which only the notes have been read. In format 1 they hold the history."""

    path: Path
    notes: dict[str, Any]

    @classmethod
    def read(cls, path: Path, comm: MPI.Comm) -> "Checkpoint":
        """Read the notes of a state file. Collective."""
        return cls(path, read_notes(path, comm))

    @property
    def time(self) -> float:
        """The time of the last output."""
        return (self.notes.get("history_file") or self.notes["history"][-1])["time"]

    def history(self) -> list[dict[str, Any]]:
        """Return an entry for each output. Call it inside `fail_together`."""
        if "history" in self.notes:
            return self.notes["history"]
        path, saved = self.path.with_name(_HISTORY), self.notes["history_file"]
        lines = path.read_bytes()[: saved["bytes"]]
        if zlib.crc32(lines) != saved["crc32"]:
            raise InputError(f"{path} is damaged.")
        return [json.loads(line) for line in lines.splitlines()]
