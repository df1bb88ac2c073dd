"""VTK XML files for ParaView. Each rank writes its own piece, so nothing is gathered."""

import math
import os
import re
import zlib
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.slab import Slab, planes_of_ranks
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.writers.tables import naming, write_whole

# VTK's numbers for each cell type in degree 1 and 2, and the Basix nodes in VTK's order. The
# vertices come first, so degree 1 takes the start of each list.
_CELL_TYPES = {
    "interval": (3, 21, [0, 1, 2]),
    "triangle": (5, 22, [0, 1, 2, 5, 3, 4]),
    "quadrilateral": (9, 28, [0, 1, 3, 2, 4, 6, 7, 5, 8]),
    "tetrahedron": (10, 24, [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
    "hexahedron": (12, 29, [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14,
                            22, 23, 21, 24, 20, 25, 26]),
}  # fmt: skip
# In VTK's order: the neighbours of vertex 0, and the permutation that mirrors the cell.
_SOLIDS = {
    "tetrahedron": ([1, 2, 3], [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]),
    "hexahedron": ([1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5, 11, 10, 9, 8, 15, 14, 13, 12, 16, 19, 18, 17,
                               22, 23, 20, 21, 24, 25, 26]),
}  # fmt: skip
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_END = "</VTKFile>\n"
# The last line of each piece and each index, with the checksum of all earlier bytes.
_CHECKSUM_LINE = b"<!-- CRC-32 %08x -->\n"
_CHUNK_BYTES = 2**24

# Arrays by name, under the XML element that holds them.
_Sections = dict[str, dict[str, np.ndarray]]


class _XmlTag(NamedTuple):
    """The name and the attributes of a data set's XML element."""

    kind: str
    attributes: str


def write_grid(
    comm: MPI.Comm,
    path: Path,
    cell_type: str,
    points: np.ndarray,
    cells: np.ndarray,
    point_data: dict[str, np.ndarray],
    cell_data: dict[str, np.ndarray],
) -> None:
    """Write a distributed grid as a .pvtu file, with one .vtu beside it per rank with cells.

    Collective. A failure on one rank is raised on all.

    Args:
        comm: The ranks that hold the grid.
        path: The .pvtu file.
        cell_type: The Basix name of the cells.
        points: This rank's coordinates, (points, dimension).
        cells: This rank's cells as rows of local point numbers, in Basix order. Their length
            tells whether they have degree 1 or 2.
        point_data: Scalars (n,), vectors (n, d) or tensors (n, d, d). ParaView colours by the
            first scalar.
        cell_data: Such arrays with a row for each cell.
    """
    writers = [rank for rank, count in enumerate(comm.allgather(len(cells))) if count] or [0]
    tag = _XmlTag("UnstructuredGrid", "")
    with fail_together(comm):
        if comm.rank in writers:
            sections = {
                "PointData": _fields(point_data, len(points)),
                "CellData": _fields(cell_data, len(cells)),
                "Points": _fields({"Points": np.asarray(points, float)}, len(points)),
            }
            topology = _topology(cell_type, sections["Points"]["Points"], cells)
            size = f'NumberOfPoints="{len(points)}" NumberOfCells="{len(topology["types"])}"'
            _write_piece(_piece(path, comm.rank), tag, size, sections | {"Cells": topology})
    # The index comes last, so that it never points to a missing piece.
    with fail_together(comm):
        if comm.rank == writers[0]:
            _write_index(path, tag, sections, dict.fromkeys(writers, ""))


def write_image(
    path: Path, slab: Slab, point_data: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]
) -> None:
    """Write a box of voxels as a .pvti file, with one .vti beside it per rank with voxels.

    Collective. The data are as for `write_grid`, with x fastest.
    """
    comm = slab.comm
    bounds = planes_of_ranks(slab.cells[-1], comm.size).tolist()

    def extent(start: int, stop: int) -> str:
        ends = [*(end for count in slab.cells[:-1] for end in (0, count)), start, stop, 0, 0]
        return " ".join(map(str, ends[:6]))

    extents = {k: extent(*ends) for k, ends in enumerate(pairwise(bounds)) if ends[0] < ends[1]}
    spacing = " ".join(map(repr, [*slab.widths.tolist(), slab.widths.min().item()][:3]))
    place = f'Origin="0 0 0" Spacing="{spacing}"'
    with fail_together(comm):
        if own := extents.get(comm.rank):
            sections = {
                "PointData": _fields(point_data, math.prod(slab.shape)),
                "CellData": _fields(cell_data, math.prod(slab.voxels)),
            }
            tag = _XmlTag("ImageData", f' WholeExtent="{own}" {place}')
            _write_piece(_piece(path, comm.rank), tag, f'Extent="{own}"', sections)
    with fail_together(comm):
        if comm.rank == min(extents):
            tag = _XmlTag("ImageData", f' WholeExtent="{extent(0, bounds[-1])}" {place}')
            _write_index(path, tag, sections, {k: f'Extent="{e}" ' for k, e in extents.items()})


def sync_grid(comm: MPI.Comm, path: Path) -> None:
    """Wait until a written grid is on the disk, so that it outlasts a power failure. Collective."""
    with fail_together(comm):
        for own in [_piece(path, comm.rank), *[path] * (comm.rank == 0)]:
            if own.exists():
                with naming(own), own.open("r+b") as file:
                    os.fsync(file.fileno())


def checked_grid_files(path: Path) -> list[Path]:
    """Return a .pvtu file and its pieces, and refuse any that is damaged."""
    _check(path)
    try:
        index = ElementTree.parse(path)
    except ElementTree.ParseError:
        raise InputError(f"{path} is damaged.") from None
    pieces = [path.with_name(piece.attrib["Source"]) for piece in index.iter("Piece")]
    for piece in pieces:
        _check(piece)
    return [path, *pieces]


def collection_frame() -> tuple[str, str]:
    """Return the texts before and after the entries of a .pvd series."""
    return f"{_opening('Collection')}\n<Collection>\n", f"</Collection>\n{_END}"


def collection_entry(time: float, file: str) -> str:
    """Return the entry of one step in a .pvd series. The file is relative to the series."""
    return f'<DataSet timestep="{float(time)!r}" part="0" file={_quoted(file)}/>\n'


def write_collection(path: Path, steps: list[tuple[float, str]]) -> None:
    """Write a .pvd series from (time, file relative to it) pairs. Call it on one rank."""
    head, tail = collection_frame()
    write_whole(path, head + "".join(collection_entry(*step) for step in steps) + tail)


def _piece(index: Path, rank: int) -> Path:
    return index.with_name(f"{index.stem}_{rank}.{index.suffix[2:]}")


def _check(path: Path) -> None:
    """Refuse a file whose checksum is wrong, or whose end is missing."""
    with naming(path), path.open("rb") as file:
        length = os.fstat(file.fileno()).st_size - len(_CHECKSUM_LINE % 0)
        checksum = 0
        while chunk := file.read(min(_CHUNK_BYTES, max(length - file.tell(), 0))):
            checksum = zlib.crc32(chunk, checksum)
        last = file.read()
    # A file without a checksum still shows whether it was written to the end.
    if last != _CHECKSUM_LINE % checksum and not last.endswith(_END.encode()):
        raise InputError(f"{path} is damaged.")


def _fields(data: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Return the fields as little-endian arrays of shape (count, 1, 3 or 9)."""
    fields = {}
    for name, values in data.items():
        values = np.asarray(values)
        shape = values.shape[1:]
        if len(values) != count or len(shape) > 2 or max(shape, default=1) > 3:
            raise InputError(
                f"the field '{name}' has shape {values.shape}, which is not {count} scalars, "
                "vectors or tensors"
            )
        if shape and min(shape) < 3:
            values = np.pad(values, [(0, 0), *[(0, 3 - length) for length in shape]])
        dtype = {"f": "<f8", "b": "u1"}.get(values.dtype.kind, "<i8")
        fields[name] = np.ascontiguousarray(values, dtype).reshape(count, 3 ** len(shape))
    return fields


def _topology(cell_type: str, points: np.ndarray, cells: np.ndarray) -> dict[str, np.ndarray]:
    linear, quadratic, order = _CELL_TYPES[cell_type]
    is_quadratic = cells.shape[-1] == len(order)
    number = quadratic if is_quadratic else linear
    order = order if is_quadratic else order[: CELL_TYPES[cell_type].vertex_count]
    dtype = "<i4" if max(cells.size, len(points)) < 2**31 else "<i8"
    connectivity = cells.reshape(-1, len(order))[:, order].astype(dtype, order="C")
    if cell_type in _SOLIDS:
        # DOLFINx allows mirrored cells, whose volume ParaView would integrate as negative.
        neighbours, mirror = _SOLIDS[cell_type]
        corner = points[connectivity[:, 0]]
        a, b, c = (points[connectivity[:, i]] - corner for i in neighbours)
        mirrored = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
        connectivity[mirrored] = connectivity[mirrored][:, mirror[: len(order)]]
    return {
        "connectivity": connectivity.reshape(-1, 1),
        "offsets": np.arange(len(order), cells.size + 1, len(order), dtype=dtype)[:, None],
        "types": np.full((len(cells), 1), number, np.uint8),
    }


def _write_piece(path: Path, tag: _XmlTag, size: str, sections: _Sections) -> None:
    lines = [_opening(tag.kind), f"<{tag.kind}{tag.attributes}>", f"<Piece {size}>"]
    blocks: list[bytes | np.ndarray] = []
    offset = 0
    for section, arrays in sections.items():
        lines.append(f"<{section}{_active(section, arrays)}>")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_layout(name, array)} format="appended" offset="{offset}"/>')
            blocks += [array.nbytes.to_bytes(8, "little"), array]
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    lines += ["</Piece>", f"</{tag.kind}>", '<AppendedData encoding="raw">', "_"]
    _write(path, ["\n".join(lines).encode(), *blocks, f"\n</AppendedData>\n{_END}".encode()])


def _write_index(path: Path, tag: _XmlTag, sections: _Sections, pieces: dict[int, str]) -> None:
    """Write the file that lists the pieces. `pieces` has each rank's further XML attributes."""
    lines = [_opening(f"P{tag.kind}"), f'<P{tag.kind}{tag.attributes} GhostLevel="0">']
    for section, arrays in sections.items():
        lines.append(f"<P{section}{_active(section, arrays)}>")
        lines += [f"<PDataArray {_layout(name, array)}/>" for name, array in arrays.items()]
        lines.append(f"</P{section}>")
    lines += [
        f"<Piece {more}Source={_quoted(_piece(path, k).name)}/>" for k, more in pieces.items()
    ]
    _write(path, ["\n".join([*lines, f"</P{tag.kind}>", _END]).encode()])


def _write(path: Path, blocks: list[bytes | np.ndarray]) -> None:
    """Write the blocks, and then their checksum."""
    checksum = 0
    with naming(path), path.open("wb") as file:
        for block in blocks:
            data = block if isinstance(block, bytes) else block.data
            file.write(data)
            checksum = zlib.crc32(data, checksum)
        file.write(_CHECKSUM_LINE % checksum)


def _opening(kind: str) -> str:
    return (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    )


def _active(section: str, arrays: dict[str, np.ndarray]) -> str:
    """Return the XML attribute that makes ParaView colour by the first scalar on points."""
    scalars = [name for name, array in arrays.items() if array.shape[1] == 1]
    return f" Scalars={_quoted(scalars[0])}" if section == "PointData" and scalars else ""


def _layout(name: str, array: np.ndarray) -> str:
    """Return the XML attributes that describe an array."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
    return (
        f'type="{kind}{8 * array.itemsize}" Name={_quoted(name)} '
        f'NumberOfComponents="{array.shape[1]}"'
    )


def _quoted(text: str) -> str:
    return quoteattr(_NOT_XML.sub("\ufffd", text), {'"': "&quot;"})
