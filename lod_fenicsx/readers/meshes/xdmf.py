"""XDMF files with inline, HDF5 or raw data.

meshio reads a single grid only, but DOLFINx writes each set of tags as a further one.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.elements import SHAPES, Block, Elements, tag_array, unsupported
from lod_fenicsx.readers.text import check_unpacked_size, read_bytes, read_text, reading

_SHAPE_OF_PREFIX = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}
# For each shape, the number of nodes of each code in a mixed topology. Where that number is 0,
# the file gives it after the code.
_NODES = {
    "point": {1: 0},
    "interval": {2: 0, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quadrilateral": {5: 4, 35: 9, 37: 8},
    "tetrahedron": {6: 4, 38: 10},
    "hexahedron": {9: 8, 48: 20, 50: 27},
}
_MIXED = {code: (shape, n) for shape, codes in _NODES.items() for code, n in codes.items()}


def read_xdmf(path: Path) -> Elements:
    """Read the elements of all grids, which must share their points. A tag file may have none."""
    root = ElementTree.fromstring(read_text(path).lstrip())
    geometries = [_points(path, geometry) for geometry in root.iter("Geometry")]
    if not all(np.array_equal(geometries[0], g) for g in geometries):
        raise InputError(f"{path} must hold the points of exactly one mesh; save the mesh alone")
    blocks = []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is None:
            continue
        arrays = {
            attribute.get("Name", ""): _data(path, attribute)
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        for name, array in arrays.items():
            # DOLFINx names a grid of tags like its array, and states no type for inline tags.
            if name == grid.get("Name") and array.dtype.kind == "f" and (array % 1 == 0).all():
                arrays[name] = array.astype(np.int64)
        blocks += _blocks(path, topology, tag_array(path, arrays), arrays)
    return Elements(geometries[0] if geometries else np.empty((0, 3)), blocks)


def _points(path: Path, geometry: Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"{path} has geometry of type {kind}; save an unstructured mesh with XYZ")
    return _data(path, geometry).reshape(-1, len(kind))


def _blocks(path: Path, topology: Element, tags: Any, arrays: Any) -> list[Block]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((s for prefix, s in _SHAPE_OF_PREFIX.items() if kind.startswith(prefix)), None)
    if shape is None and kind != "mixed":
        raise unsupported(path, kind)
    nodes = _data(path, topology).astype(np.int64)
    if shape is None:
        return _mixed_blocks(path, nodes.ravel(), tags, arrays)
    if nodes.ndim == 1:
        size = topology.get("NodesPerElement") or kind.partition("_")[2]
        nodes = nodes.reshape(-1, int(size or len(SHAPES[shape].order)))
    return [Block.of(shape, nodes - int(topology.get("BaseOffset", 0)), tags, arrays, slice(None))]


def _mixed_blocks(path: Path, stream: np.ndarray, tags: Any, arrays: Any) -> list[Block]:
    members = defaultdict(list)
    position = cell = 0
    while position < len(stream):
        code = int(stream[position])
        if code not in _MIXED:
            raise unsupported(path, {7: "pyramid", 8: "prism"}.get(code, f"{code} (in XDMF)"))
        shape, size = _MIXED[code]
        if not size:
            position += 1
            size = max(int(stream[position]), 1)
        members[shape, size].append((cell, position + 1))
        position, cell = position + 1 + size, cell + 1
    blocks = []
    for (shape, size), pairs in members.items():
        cells, starts = np.transpose(pairs)
        nodes = stream[starts[:, None] + np.arange(size)]
        blocks.append(Block.of(shape, nodes, tags, arrays, cells))
    return blocks


def _data(path: Path, parent: Element) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or item.get("Reference") or len(item):
        raise ValueError(f"{parent.tag} has no plain DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        source = path.parent / name
        with reading(source, f"the HDF5 data of {path.name}"), h5py.File(source, "r") as file:
            check_unpacked_size(source, file[dataset].nbytes)
            return np.asarray(file[dataset])
    number = item.get("NumberType", item.get("DataType", "Float"))
    kind = {"Float": "f", "Int": "i", "Char": "i", "UInt": "u", "UChar": "u"}[number]
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    if storage == "XML":
        return np.array(text.split(), float if kind == "f" else np.int64).reshape(shape)
    order = ">" if item.get("Endian") == "Big" else "<"
    dtype = order + kind + ("1" if "Char" in number else item.get("Precision", "4"))
    data = read_bytes(path.parent / text)
    return np.frombuffer(data, dtype, np.prod(shape), int(item.get("Seek", 0))).reshape(shape)
