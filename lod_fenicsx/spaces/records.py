"""Files with one record of numbers for each coarse cell, which any number of ranks can read.

Saved bases and the state of a run in time are such files. docs/file-formats.md describes them.
"""

import glob
import hashlib
import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.runtime.atomic import atomic_write, remove_abandoned
from lod_fenicsx.runtime.parallel import fail_together, total

# Magic, format, length of the JSON header, its CRC-32.
_PREAMBLE = struct.Struct("<8sIII")
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class FileKind:
    """A kind of record file: its name, magic bytes and formats.

    Attributes:
        name: What messages call such a file.
        latest: The highest format that this version reads.
        remedy: What to do with a damaged file.
    """

    name: str
    magic: bytes
    latest: int
    remedy: str = ""

    def header(self, path: Path, comm: MPI.Comm) -> tuple[dict[str, Any], int]:
        """Return a file's header, and the offset at which its records start. Collective."""
        with fail_together(comm), self.open(path) as file:
            preamble = file.read(_PREAMBLE.size)
            if len(preamble) < _PREAMBLE.size or not preamble.startswith(self.magic):
                raise InputError(f"{path} is not a {self.name}, or is damaged at its start.")
            _, version, length, checksum = _PREAMBLE.unpack(preamble)
            if not 1 <= version <= self.latest:
                raise InputError(
                    f"The {self.name} {path} has format {version}, and this version reads up to "
                    f"format {self.latest}. It is damaged, or needs a newer lod-fenicsx."
                )
            text = file.read(min(length, os.fstat(file.fileno()).st_size))
            if len(text) != length or zlib.crc32(text) != checksum or not length:
                raise self.damaged(path, "the checksum of its header is wrong")
            return json.loads(text), file.tell()

    def damaged(self, path: Path, why: str) -> InputError:
        """Return the error for a damaged file."""
        text = f"The {self.name} {path} is damaged: {why}. {self.remedy}"
        return InputError(text.rstrip())

    def open(self, path: Path) -> BinaryIO:
        """Open a file for reading, or raise an InputError."""
        try:
            return path.open("rb")
        except OSError as error:
            raise InputError(f"Cannot read the {self.name} {path}: {error.strerror}.") from None


@dataclass(frozen=True)
class RecordFile:
    """A file with one record for each coarse cell. Its methods are collective, except `read`."""

    kind: FileKind
    path: Path
    topology: CoarseTopology

    def write(
        self,
        version: int,
        header: Any,
        sizes: np.ndarray,
        records: Iterable[tuple[int, np.ndarray]],
    ) -> None:
        """Write the header and the records atomically.

        Args:
            sizes: How many numbers each local cell has.
            records: Each local cell with its numbers. Making them may be collective.
        """
        comm, path = self.topology.comm, self.path
        text = json.dumps(header).encode()
        preamble = _PREAMBLE.pack(self.kind.magic, version, len(text), zlib.crc32(text))
        head = comm.bcast(preamble + text)
        try:
            with atomic_write(path, comm, create=lambda draft: draft.write_bytes(head)) as draft:
                self._write_records(draft, self.offsets(len(head), sizes), iter(records))
        except OSError as error:
            message = f"Cannot write the {self.kind.name} {path}: {error.strerror}."
            raise InputError(message) from None

    def remove_abandoned(self) -> None:
        """Remove the drafts of this file that killed processes have left."""
        if self.topology.comm.rank == 0:
            remove_abandoned(self.path.parent, f".{glob.escape(self.path.name)}.*.partial")

    def offsets(self, start: int, sizes: np.ndarray) -> np.ndarray:
        """Return the offset of each cell's record, and then the length of the file."""
        numbers = np.zeros(len(self.topology.cells), np.int64)
        numbers[self.topology.owned] = sizes
        lengths = 8 * total(self.topology.comm, numbers) + _CHECKSUM.size
        return start + np.append(0, lengths.cumsum())

    def read(self, offsets: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the numbers of each local cell. Iterate inside `fail_together`."""
        with self.kind.open(self.path) as file:
            if os.fstat(file.fileno()).st_size != offsets[-1]:
                raise self.kind.damaged(self.path, "its length is wrong")
            for cell in self.topology.owned.tolist():
                file.seek(offsets[cell])
                data = file.read(offsets[cell + 1] - offsets[cell] - _CHECKSUM.size)
                if file.read(_CHECKSUM.size) != _checksum(cell, data):
                    raise self.kind.damaged(self.path, f"the checksum of cell {cell} is wrong")
                yield np.frombuffer(data, "<f8")

    def _write_records(
        self, path: Path, offsets: np.ndarray, records: Iterator[tuple[int, np.ndarray]]
    ) -> None:
        failure = None
        try:
            with path.open("r+b") as file:
                for local, numbers in records:
                    cell = int(self.topology.owned[local])
                    data = numbers.astype("<f8", copy=False).tobytes()
                    file.seek(offsets[cell])
                    file.write(data + _checksum(cell, data))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            failure = error
        # Records that are computed on the fly need every rank until the last one, also a rank whose
        # write has failed.
        for _ in records:
            pass
        with fail_together(self.topology.comm):
            if failure is not None:
                raise failure


def digest(*arrays: np.ndarray) -> str:
    """Return a hash of the arrays' bytes."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _checksum(cell: int, data: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(data, cell))
