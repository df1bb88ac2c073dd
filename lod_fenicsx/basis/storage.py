"""The basis file. docs/basis-files.md describes the format."""

import hashlib
import json
import os
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.correctors.linearization import Linearization, is_high, suits
from lod_fenicsx.correctors.problems import CorrectorProblems
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.method import Method
from lod_fenicsx.runtime import unfinished
from lod_fenicsx.runtime.parallel import anywhere, fail_together, total
from lod_fenicsx.spaces.blocks import CellBlocks

# A basis whose patches hold no lower-order terms is written in the first format.
FORMATS = (1, 2)
_MAGIC = b"LODBASIS"
# Magic, format, length of the JSON header, its CRC-32.
_PREAMBLE = struct.Struct("<8sIII")
_CHECKSUM = struct.Struct("<I")


def save_basis(path: Path, basis: Basis, method: Method) -> None:
    """Write under another name, then rename: `path` is never half a file. Collective."""
    linearization, comm = basis.linearization, basis.space.comm
    has_point = anywhere(comm, linearization.point.any())
    header = _describe(basis.problems, method)
    header |= {"interpolation": linearization.interpolation.name, "has_point": has_point}
    header["bare"] = basis.is_bare
    if linearization.held:
        header["lower_order"] = linearization.held
    text, version = json.dumps(header).encode(), FORMATS[bool(linearization.held)]
    head = _PREAMBLE.pack(_MAGIC, version, len(text), zlib.crc32(text)) + text
    partial = path.with_name(f".{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")

    def remove_partial() -> None:
        with suppress(OSError):
            partial.unlink()

    with unfinished.on_signal(remove_partial):
        try:
            _write_file(partial, head, basis, has_point)
            with fail_together(comm):
                if comm.rank == 0:
                    partial.replace(path)
        except OSError as error:
            raise InputError(f"Cannot write the basis file {path}: {error.strerror}.") from None
        finally:
            remove_partial()


def _write_file(path: Path, head: bytes, basis: Basis, has_point: bool) -> None:
    comm, offsets = (
        basis.space.comm,
        len(head) + _record_offsets(basis.problems, has_point, bool(basis.linearization.held)),
    )
    with fail_together(comm), unfinished.creating:
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(head)
    failure = None
    for blocks in basis.span.blocks():
        # A basis that is computed on the fly needs every rank until the last tile, so a rank
        # whose write has failed must stay in the loop.
        try:
            _write_records(path, offsets, blocks, basis.linearization, has_point)
        except OSError as error:
            failure = error
    with fail_together(comm):
        if failure is not None:
            raise failure
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def load_basis(
    path: Path,
    choices: Sequence[CorrectorProblems],
    method: Method,
    linearize: Callable[[np.ndarray, list[str], str], Linearization],
) -> Basis | None:
    """Read a basis, and check that it belongs to this problem. Collective.

    Args:
        choices: The patch problems that the options allow.
        linearize: Gives the problem's form at a point, with some kinds of terms and an I_H.

    Returns:
        None if the basis holds lower-order terms that are far from those of this problem.
    """
    space = choices[0].space
    with fail_together(space.comm), _open(path) as file:
        header = _read_header(file, path)
        start = file.tell()
    layers = header.get("options", {}).get("layers")
    problems = next((choice for choice in choices if choice.layers == layers), choices[0])
    for part, expected in _describe(problems, method).items():
        if header.get(part) != expected:
            raise _mismatch(path, _difference(part, header.get(part), expected))
    held, layout = header.get("lower_order", []), problems.layout.reach
    offsets = start + _record_offsets(problems, header["has_point"], bool(held))
    first, nodes = layout.indptr.astype(np.int64), space.pattern.node_count
    values, point = np.empty((layout.nnz, nodes)), space.zeros()
    signatures = np.empty((len(point), _signature_size(space, bool(held))))
    with fail_together(space.comm), _open(path) as file:
        if os.fstat(file.fileno()).st_size != offsets[-1]:
            raise _damaged(path, "its length is wrong")
        for i, numbers in enumerate(_read_records(file, path, offsets, space.topology.owned)):
            signatures[i], rows = np.split(numbers, [signatures.shape[1]])
            rows = rows.reshape(-1, nodes)
            if header["has_point"]:
                point[i], rows = rows[0], rows[1:]
            values[first[i] : first[i + 1]] = rows
    linearization = linearize(point, held, method.interpolation)
    names = method.interpolation, linearization.interpolation.name, header["interpolation"]
    if names == ("auto", "weighted", "l2") and not is_high(linearization.cell_contrast):
        # For such a file, "auto" had looked only inside the coarse cells.
        linearization = linearize(point, held, "l2")
    with fail_together(space.comm):
        for cells in space.hierarchy.chunks():
            if not np.allclose(
                _signatures(linearization, cells),
                signatures[cells, : _signature_size(space, False)],
                1e-12,
                1e-9,
            ):
                raise _mismatch(path, "another tensor (coefficient, law or linearization point)")
    if linearization.interpolation.name != header["interpolation"]:
        raise _mismatch(path, f"interpolation = {header['interpolation']}")
    if held and not suits(linearization, signatures[:, -1]):
        return None
    blocks = CellBlocks(np.arange(len(point)), first, layout.indices.astype(np.int64), values)
    return Basis(problems, linearization, blocks, header.get("bare", True))


def _describe(problems: CorrectorProblems, method: Method) -> dict[str, Any]:
    space, topology = problems.space, problems.space.topology
    mesh = {
        "cell_type": space.hierarchy.cell_type,
        "cells": len(topology.cells),
        "refinement": space.pattern.refinement,
        "sha256": _digest((topology.points + 0.0).astype("<f8"), topology.cells.astype("<i8")),
    }
    fixed = [space.fixed_entities[topology.entities]]
    if space.has_pinned:
        checksums = np.zeros(len(topology.cells), "<i8")
        checksums[topology.owned] = [zlib.crc32(row.tobytes()) for row in space.pinned_nodes]
        fixed.append(total(space.comm, checksums))
    boundary = {"sha256": _digest(*fixed)}
    options: dict[str, Any] = {"layers": problems.layers}
    for key in ("linearization", "linearize_at"):
        options[key] = value if isinstance(value := getattr(method, key), str) else "own"
    return {"mesh": mesh, "boundary": boundary, "options": options}


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _difference(part: str, stored: Any, expected: dict[str, Any]) -> str:
    for key, value in expected.items():
        if key != "sha256" and isinstance(stored, dict) and stored.get(key) != value:
            return f"other {part} settings: {key} = {stored.get(key)}, not {value}"
    return "another mesh" if part == "mesh" else "another Dirichlet boundary"


def _signature_size(space: FineSpace, has_strength: bool) -> int:
    return has_strength + 1 + space.pattern.dim * (space.pattern.dim + 1) // 2


def _signatures(linearization: Linearization, cells: np.ndarray) -> np.ndarray:
    """Weighted sums of each cell's tensors. Unlike a hash, they survive another compiler."""
    traces = linearization.traces[cells, :, None]
    features = np.concatenate([np.log(traces), linearization.tensors(cells) / traces], axis=2)
    return (2 + np.sin(np.arange(traces.shape[1]) ** 2.0)) @ features


def _record_offsets(problems: CorrectorProblems, has_point: bool, has_strength: bool) -> np.ndarray:
    space = problems.space
    rows = np.zeros(len(space.topology.cells), np.int64)
    rows[space.topology.owned] = np.diff(problems.layout.reach.indptr) + has_point
    numbers = total(space.comm, rows) * space.pattern.node_count + _signature_size(
        space, has_strength
    )
    return np.append(0, np.cumsum(8 * numbers + _CHECKSUM.size))


def _checksum(cell: int, data: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(data, cell))


def _write_records(
    path: Path, offsets: np.ndarray, blocks: CellBlocks, linearization: Linearization, point: bool
) -> None:
    signatures = _signatures(linearization, blocks.cells)
    if linearization.held:
        signatures = np.column_stack([signatures, linearization.strengths[blocks.cells]])
    with path.open("r+b") as file:
        for i, local in enumerate(blocks.cells):
            cell = int(linearization.space.topology.owned[local])
            rows = blocks.values[blocks.first[i] : blocks.first[i + 1]].ravel()
            parts = [signatures[i], *([linearization.point[local]] if point else []), rows]
            data = np.concatenate(parts).astype("<f8", copy=False).tobytes()
            file.seek(offsets[cell])
            file.write(data + _checksum(cell, data))


def _read_records(
    file: BinaryIO, path: Path, offsets: np.ndarray, cells: np.ndarray
) -> Iterator[np.ndarray]:
    for cell in cells.tolist():
        file.seek(offsets[cell])
        data = file.read(offsets[cell + 1] - offsets[cell] - _CHECKSUM.size)
        if file.read(_CHECKSUM.size) != _checksum(cell, data):
            raise _damaged(path, f"the checksum of cell {cell} is wrong")
        yield np.frombuffer(data, "<f8")


def _open(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read the basis file {path}: {error.strerror}.") from None


def _read_header(file: BinaryIO, path: Path) -> dict[str, Any]:
    preamble = file.read(_PREAMBLE.size)
    if len(preamble) < _PREAMBLE.size or not preamble.startswith(_MAGIC):
        raise InputError(f"{path} is not a basis file, or is damaged at its start.")
    _, version, length, checksum = _PREAMBLE.unpack(preamble)
    if version not in FORMATS:
        raise InputError(
            f"The basis file {path} has format {version}, and this version reads up to format "
            f"{FORMATS[-1]}. It is damaged, or needs a newer lod-fenicsx."
        )
    text = file.read(min(length, 2**20))
    if len(text) != length or zlib.crc32(text) != checksum or not length:
        raise _damaged(path, "the checksum of its header is wrong")
    return json.loads(text)


def _damaged(path: Path, why: str) -> InputError:
    return InputError(f"The basis file {path} is damaged: {why}. Remove it to build a new one.")


def _mismatch(path: Path, what: str) -> InputError:
    return InputError(f"The basis file {path} was built for {what}. Name another file.")
