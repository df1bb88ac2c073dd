"""The elements of a mesh file, in the form that all readers of meshes return."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.errors import InputError


class Shape(NamedTuple):
    """A cell type. `order` takes vertices from the order of Gmsh, VTK and XDMF to that of Basix."""

    dim: int
    order: tuple[int, ...]


SHAPES = {
    "point": Shape(0, (0,)),
    "interval": Shape(1, (0, 1)),
    "triangle": Shape(2, (0, 1, 2)),
    "quadrilateral": Shape(2, (0, 1, 3, 2)),
    "tetrahedron": Shape(3, (0, 1, 2, 3)),
    "hexahedron": Shape(3, (0, 1, 3, 2, 4, 5, 7, 6)),
}
_TAG_WORDS = ("physical", "tag", "marker", "material", "region", "domain", "entityid", "to_read")


class Block(NamedTuple):
    """Elements of one shape: rows of point indices, vertices first, and a tag each or 0.

    Attributes:
        is_bezier: Whether the further nodes are control points, and do not lie on the curves.
        weights: The weights of all points, if the Bézier curves are rational.
        arrays: The file's data on these elements, by name.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | int = 0
    is_bezier: bool = False
    weights: np.ndarray | None = None
    arrays: Mapping[str, np.ndarray] = {}

    @classmethod
    def of(cls, shape: str, nodes: np.ndarray, tags: Any, arrays: Any, cells: Any) -> "Block":
        """Make a block with the rows `cells` of a file's tags, if any, and of its cell arrays."""
        own = {name: array[cells] for name, array in arrays.items()}
        return cls(shape, nodes, 0 if tags is None else tags[cells], arrays=own)


@dataclass(frozen=True)
class Elements:
    """The points, elements and named groups of a mesh file.

    Attributes:
        blocks: Elements of any dimension, once for each group that they are in.
        names: Group numbers by (dimension, name).
        node_sets: The points of each named set, which may stand for a part of the boundary.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((SHAPES[b.shape].dim for b in self.blocks if len(b.nodes)), default=0)

    def of_dimension(self, dim: int) -> list[Block]:
        """Return the blocks of a dimension that are not empty."""
        return [b for b in self.blocks if SHAPES[b.shape].dim == dim and len(b.nodes)]

    def with_groups(self, groups: dict[str, np.ndarray], numbers: dict[str, int]) -> "Elements":
        """Return the elements with further blocks that tag named sets. Equal sets share a tag.

        Args:
            groups: The elements of each set, counted through all blocks.
            numbers: The tags of the sets that have a number in the file.
        """
        blocks = list(self.blocks)
        names = dict(self.names)
        known: dict[bytes, int] = {}
        ends = np.cumsum([len(block.nodes) for block in blocks])
        free = count(1 + max([0, *numbers.values(), *(np.max(b.tags, initial=0) for b in blocks)]))
        for name, listed in groups.items():
            members = np.unique(listed)
            if (key := members.tobytes()) not in known:
                known[key] = numbers.get(name) or int(next(free))
            for k in np.unique(owners := np.searchsorted(ends, members, side="right")):
                shape, nodes, *_ = blocks[k]
                names[SHAPES[shape].dim, name] = known[key]
                # Counted from the end of their block, the members have negative indices.
                blocks.append(Block(shape, nodes[members[owners == k] - ends[k]], known[key]))
        return replace(self, blocks=blocks, names=names)


class Numbering:
    """The numbers that a file gives its nodes or elements. They may have gaps and any order.

    Attributes:
        order: The position in the file of each item, by ascending number.
    """

    def __init__(self, numbers: np.ndarray, item: str) -> None:
        self._numbers, self.order = np.unique(numbers.astype(np.int64), return_index=True)
        self._fault = f"a {item} is missing or defined twice"
        if len(self._numbers) < len(numbers):
            raise ValueError(self._fault)

    def known(self, numbers: np.ndarray) -> np.ndarray:
        """Return the given numbers that occur in the file. A range in a set may span gaps."""
        return numbers[np.isin(numbers, self._numbers)]

    def find(self, numbers: np.ndarray) -> np.ndarray:
        """Return the index into `order` of each number, by binary search."""
        numbers = numbers.astype(np.int64)
        found = np.searchsorted(self._numbers, numbers)
        if (found == len(self._numbers)).any() or (self._numbers[found] != numbers).any():
            raise ValueError(self._fault)
        return found


def unsupported(path: Path, what: str) -> InputError:
    """Return the error for a cell type that the solver does not have."""
    return InputError(
        f"{path} has cells of type {what}; mesh it with only intervals, triangles, "
        "quadrilaterals, tetrahedra or hexahedra"
    )


def tag_array(path: Path, arrays: dict[str, np.ndarray]) -> np.ndarray | None:
    """Return the cell array of the tags: an array named like tags, or the only integer array."""
    scalars = {
        name: array.ravel()
        for name, array in arrays.items()
        if array.size == len(array)
        and array.dtype.kind in "iuf"
        and not name.startswith("vtk")
        and name != "gmsh:geometrical"
    }
    names = [
        name
        for name, array in scalars.items()
        if any(word in name.lower() for word in _TAG_WORDS) and (array == np.round(array)).all()
    ] or [name for name, array in scalars.items() if array.dtype.kind in "iu"]
    if len(names) > 1:
        raise InputError(
            f'{path}: each of the cell arrays {names} may hold the tags; name only one "tags"'
        )
    return scalars[names[0]] if names else None
