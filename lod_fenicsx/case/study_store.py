"""What lets an interrupted study go on where it stopped."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.writers.output_folder import check_writable
from lod_fenicsx.writers.tables import write_whole


class StudyStore:
    """Finished rows and the fine solution, in a folder named after the fine problem."""

    def __init__(self, comm: MPI.Comm, folder: Path) -> None:
        self._comm, self._folder = comm, folder
        # The folder appears with its first file, so that bad input leaves nothing.
        check_writable(comm, folder)

    def row(self, key: Any) -> dict[str, Any] | None:
        return self._read_json(self._row_path(key))

    def save_row(self, key: Any, row: dict[str, Any]) -> dict[str, Any]:
        self._write_json(self._row_path(key), row)
        return row

    def function(self, names: np.ndarray) -> np.ndarray | None:
        """The fine solution at the named nodes, read one rank's piece at a time."""
        pieces = self._read_json(self._folder / "fine.json")
        if pieces is None:
            return None
        values = np.full(names.shape, np.nan)
        for name, digest in pieces.items():
            path = self._folder / name
            content = path.read_bytes() if path.is_file() else b""
            if hashlib.sha256(content).hexdigest() == digest:
                with np.load(io.BytesIO(content)) as piece:
                    known, found = piece["names"], np.isin(names, piece["names"])
                    values[found] = piece["values"][np.searchsorted(known, names[found])]
        return None if self._comm.allreduce(int(np.isnan(values).any())) else values

    def save_function(self, names: np.ndarray, values: np.ndarray) -> None:
        known, first = np.unique(names, return_index=True)
        content, name = io.BytesIO(), f"fine-{self._comm.rank}.npz"
        np.savez(content, names=known, values=values.ravel()[first])
        with fail_together(self._comm):
            self._write(self._folder / name, content.getvalue())
        pieces = self._comm.allgather((name, hashlib.sha256(content.getvalue()).hexdigest()))
        self._write_json(self._folder / "fine.json", dict(pieces))

    def _row_path(self, key: Any) -> Path:
        digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()
        return self._folder / f"row-{digest[:16]}.json"

    def _read_json(self, path: Path) -> Any:
        try:
            data = json.loads(path.read_text()) if self._comm.rank == 0 else None
        except (OSError, ValueError):
            data = None
        return self._comm.bcast(data)

    def _write_json(self, path: Path, data: Any) -> None:
        with fail_together(self._comm):
            if self._comm.rank == 0:
                self._write(path, json.dumps(data))

    def _write(self, path: Path, content: str | bytes) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        write_whole(path, content)
