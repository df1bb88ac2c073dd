"""VTK's unstructured grids and legacy files, through VTK itself.

meshio has neither voxel cells nor LZ4, which PyVista and ParaView write.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.elements import SHAPES, Block, Elements, tag_array, unsupported
from lod_fenicsx.readers.meshes.other_formats import read_with_meshio, recoded
from lod_fenicsx.readers.text import decode, file_suffix, read_bytes, temporary_copy
from lod_fenicsx.readers.vtk_library import HIDDEN, numeric_arrays, output_of, read_with, reader_for

# VTK's numbers for the linear, the quadratic, the Lagrange and the Bézier cells of each shape.
_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quadrilateral": (8, 9, 23, 28, 30, 70, 77),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
}
_SHAPE_OF_TYPE = {code: shape for shape, codes in _TYPES.items() for code in codes}
_OTHER_TYPES = {7: "polygon", 13: "prism", 14: "pyramid", 42: "polyhedron"}
_POLYGON, _PIXEL, _VOXEL, _FIRST_BEZIER = 7, 8, 11, 75


def read_vtk(path: Path) -> Elements:
    """Read the elements, tagged by a cell array if the file has a suitable one."""
    data = read_bytes(path)
    is_xml = file_suffix(path) == ".vtu"
    if is_xml and b"<AppendedData" not in data:
        data = re.sub(r"^\s*(<\?xml.*?\?>)?\s*", "", decode(data, path)).encode()
    if is_xml and data.count(b"<Piece") > 1:
        raise InputError(f"{path} holds several pieces; merge them into one and save it again")
    with temporary_copy(path, recoded(path, data)) as copy:
        try:
            grid = _grid(copy, is_xml)
        except ValueError as refusal:
            if not is_xml:
                raise
            # meshio takes some files that break the format, such as those with 2D points.
            try:
                return read_with_meshio(path, copy, "vtu")
            except Exception:
                raise refusal from None
    return _elements(path, grid)


def _grid(file: Path, is_xml: bool) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    grid = read_with(reader_for(is_xml), file)
    if grid is None:
        raise ValueError("it holds no data set")
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    # This filter gives images, structured grids and surfaces explicit cells.
    unstructured = vtkAppendFilter()
    unstructured.AddInputData(grid)
    return output_of(unstructured, file)


def _elements(path: Path, grid: Any) -> Elements:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        return Elements(np.empty((0, 3)), [])
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types, sizes = np.array([*map(grid.GetCellType, range(len(offsets) - 1))]), np.diff(offsets)
    arrays = numeric_arrays(grid.GetCellData())
    tags = tag_array(path, arrays)
    shown = (types != 0) & (arrays.get("vtkGhostType", 0) & HIDDEN["cell"] == 0)
    blocks = []
    weights = grid.GetPointData().GetRationalWeights()
    weights = None if weights is None else vtk_to_numpy(weights).astype(float)
    for code, size in np.unique(np.column_stack([types, sizes])[shown], axis=0).tolist():
        polygons = {3: "triangle", 4: "quadrilateral"} if code == _POLYGON else {}
        if (shape := _SHAPE_OF_TYPE.get(code, polygons.get(size))) is None:
            raise unsupported(path, _OTHER_TYPES.get(code, f"{code} (in VTK's numbering)"))
        cells = np.flatnonzero((types == code) & (sizes == size) & shown)
        nodes = connectivity[offsets[cells, None] + np.arange(size)]
        if code in (_PIXEL, _VOXEL):
            # These have the order of Basix, and the permutation to it is its own inverse.
            nodes = nodes[:, SHAPES[shape].order]
        curves: Any = {"is_bezier": True, "weights": weights} if code >= _FIRST_BEZIER else {}
        blocks.append(Block.of(shape, nodes, tags, arrays, cells)._replace(**curves))
    return Elements(vtk_to_numpy(grid.GetPoints().GetData()).astype(float), blocks)
