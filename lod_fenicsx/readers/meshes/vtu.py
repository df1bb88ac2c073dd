"""VTK's unstructured grid files, through meshio."""

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.elements import Block, Elements, tag_array, unsupported
from lod_fenicsx.readers.text import decode, read_bytes

_SHAPE_OF_TYPE = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
}


def read_vtu(path: Path) -> Elements:
    """The elements, tagged by a cell array if there is one."""
    import meshio

    data = read_bytes(path)
    if b"<AppendedData" not in data:
        data = re.sub(r"^\s*<\?xml.*?\?>", "", decode(data, path)).encode()
    # meshio refuses versions from 2 on, which only reorder the inner nodes of curved hexahedra.
    data = re.sub(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""", rb"\g<1>1.0", data, count=1)
    if data.count(b"<Piece") > 1:
        raise InputError(f"{path} holds several pieces; merge them into one and save it again")
    # meshio reads only from a file, and it reports the cells that it leaves out only by printing.
    # Its VTU reader is called directly, because `meshio.read` exits on an error.
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as printed:
        copy = Path(folder) / "mesh.vtu"
        copy.write_bytes(data)
        mesh = meshio.vtu.read(copy)
    if complaint := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed.getvalue()):
        raise unsupported(path, f"{complaint[1]} (in VTK's numbering)")

    tags = tag_array(path, {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()})
    blocks, start = [], 0
    for cells in mesh.cells:
        shape = _SHAPE_OF_TYPE.get(re.sub(r"vtk_lagrange_|\d+$", "", cells.type.lower()))
        if shape is None:
            raise unsupported(path, cells.type.replace("wedge", "prism"))
        end = start + len(cells.data)
        blocks.append(Block(shape, cells.data, 0 if tags is None else tags[start:end]))
        start = end
    return Elements(mesh.points, blocks)
