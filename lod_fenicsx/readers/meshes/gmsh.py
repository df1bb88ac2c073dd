"""Gmsh files of versions 2.2 and 4.1, text and binary.

meshio keeps only the first group of an entity, and fails on files saved with all elements.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.elements import Block, Elements, Numbering, unsupported
from lod_fenicsx.readers.text import decode, read_bytes

# For each shape, the number of nodes of each of Gmsh's element types.
_NODES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
}
_TYPES = {code: (shape, n) for shape, types in _NODES.items() for code, n in types.items()}
_OTHER_TYPES = dict.fromkeys((6, 13, 18), "prism") | dict.fromkeys((7, 14, 19), "pyramid")


class _Section:
    """The numbers of a section, read in turn. `layout` is (byte order, size_t) if binary."""

    def __init__(self, data: bytes, layout: tuple[str, int] | None) -> None:
        self.layout, self._data, self._position = layout, data, 0
        self._text = np.array([] if layout else data.split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Read the next `count` numbers of the kind "int", "size" or "double"."""
        if self.layout:
            order, size = self.layout
            code = {"int": "i4", "size": f"u{size}", "double": "f8"}[kind]
            return self.records(order + code, count)
        values = self._text[self._position : self._position + count]
        if len(values) != count:
            raise ValueError("a section ends early")
        self._position += count
        return values if kind == "double" else values.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, dtype: str, count: int) -> np.ndarray:
        values = np.frombuffer(self._data, dtype, count, self._position)
        self._position += values.nbytes
        return values

    def text_count(self) -> int:
        """Read the count that starts a section of version 2, which is text even in binary files."""
        if not self.layout:
            return self.one("int")
        self._position = self._data.index(b"\n") + 1
        return int(self._data[: self._position])

    def finish(self) -> None:
        rest = self._data[self._position :].strip() if self.layout else self._text[self._position :]
        if len(rest):
            raise ValueError("a section holds more than it announces")


def read_gmsh(path: Path) -> Elements:
    """Read the elements, each once for every physical group that it is in."""
    data = read_bytes(path)
    binary = re.search(rb"\$MeshFormat\s+\S+ 1 (\d+)\r?\n(.{4})", data[:4096], re.DOTALL)
    layout = ("<" if binary[2][0] else ">", int(binary[1])) if binary else None
    if not binary:
        data = decode(data, path).encode()

    def body(name: str) -> bytes:
        start = re.search(rb"\$" + name.encode() + rb"[ \t\r]*\n", data)
        end = data.find(b"$End" + name.encode(), start.end()) if start else -1
        if start and end >= 0:
            return data[start.end() : end]
        if start or name in ("MeshFormat", "Nodes", "Elements"):
            raise ValueError(f"it has no complete ${name} section")
        return b""

    version = body("MeshFormat").split()[0].decode()
    if float(version) not in (2, 2.1, 2.2, 4.1):
        raise InputError(f"{path} has Gmsh format {version}; save it in version 4.1 or 2.2")
    if body("PartitionedEntities"):
        raise InputError(f"{path} is partitioned; save it from Gmsh in one part")
    nodes, elements = _Section(body("Nodes"), layout), _Section(body("Elements"), layout)
    if float(version) == 4.1:
        numbers, points = _nodes_4(nodes)
        entities = body("Entities")
        groups = _groups_4(_Section(entities, layout)) if entities else {}
        blocks = _elements_4(path, elements, groups)
    else:
        numbers, points = _nodes_2(nodes)
        blocks = _elements_2(path, elements)
    nodes.finish()
    elements.finish()

    numbering = Numbering(numbers, "node")
    blocks = [block._replace(nodes=numbering.find(block.nodes)) for block in blocks]
    entries = re.findall(r'(\d)\s+-?(\d+)\s+"(.*)"', decode(body("PhysicalNames"), path))
    names = {(int(dim), name): int(tag) for dim, tag, name in entries}
    return Elements(points[numbering.order], blocks, names)


def _element_type(path: Path, code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise unsupported(path, _OTHER_TYPES.get(code, f"{code} (in Gmsh's numbering)"))
    return _TYPES[code]


def _nodes_2(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    count = section.text_count()
    if section.layout:
        records = section.records("{0}i4,(3,){0}f8".format(section.layout[0]), count)
        return records["f0"], records["f1"]
    rows = section.take("double", 4 * count).reshape(count, 4)
    return rows[:, 0], rows[:, 1:]


def _elements_2(path: Path, section: _Section) -> list[Block]:
    rows: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    remaining = section.text_count()
    while remaining > 0:
        # In a text file, each element starts with its number, type and tag count. In a binary file,
        # a run of elements starts with their type, their count and their tag count.
        first, second, tags = section.take("int", 3).tolist()
        code, count, lead = (first, second, 1) if section.layout else (second, 1, 0)
        if count < 1 or tags < 0:
            raise ValueError("an element has a negative count")
        width = lead + tags + _element_type(path, code)[1]
        rows[code, tags].append(section.take("int", count * width).reshape(count, -1)[:, lead:])
        remaining -= count
    tables = {key: np.concatenate(parts) for key, parts in rows.items()}
    return [
        Block(_TYPES[code][0], table[:, tags:], abs(table[:, 0]) if tags else 0)
        for (code, tags), table in tables.items()
    ]


def _groups_4(section: _Section) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dim, count in enumerate(section.take("size", 4).tolist()):
        for _ in range(count):
            entity = section.one("int")
            section.take("double", 6 if dim else 3)
            # The sign of a group's number is only an orientation.
            groups[dim, entity] = abs(section.take("int", section.one("size"))).tolist()
            if dim:
                section.take("int", section.one("size"))
    return groups


def _nodes_4(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(section.take("size", 4)[0]):
        dim, _entity, parametric = section.take("int", 3).tolist()
        count, width = section.one("size"), 3 + (dim if parametric else 0)
        numbers.append(section.take("size", count).astype(np.int64))
        points.append(section.take("double", count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(
    path: Path, section: _Section, groups: dict[tuple[int, int], list[int]]
) -> list[Block]:
    blocks = []
    for _ in range(section.take("size", 4)[0]):
        dim, entity, code = section.take("int", 3).tolist()
        count = section.one("size")
        shape, size = _element_type(path, code)
        nodes = section.take("size", count * (1 + size)).reshape(count, 1 + size)[:, 1:]
        blocks += [Block(shape, nodes, tag) for tag in groups.get((dim, entity)) or [0]]
    return blocks
