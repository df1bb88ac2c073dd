"""The elements of a mesh file, in the form that all readers hand on."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import InputError


class Shape(NamedTuple):
    """A cell type. `order` takes vertices from the order of Gmsh, VTK and XDMF to that of Basix."""

    dim: int
    order: tuple[int, ...]
    facets: tuple[tuple[int, ...], ...] = ()


SHAPES = {
    "point": Shape(0, (0,)),
    "interval": Shape(1, (0, 1), ((0,), (1,))),
    "triangle": Shape(2, (0, 1, 2), ((1, 2), (0, 2), (0, 1))),
    "quadrilateral": Shape(2, (0, 1, 3, 2), ((0, 1), (0, 2), (1, 3), (2, 3))),
    "tetrahedron": Shape(3, (0, 1, 2, 3), ((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2))),
    "hexahedron": Shape(
        3,
        (0, 1, 3, 2, 4, 5, 7, 6),
        ((0, 1, 2, 3), (0, 1, 4, 5), (0, 2, 4, 6), (1, 3, 5, 7), (2, 3, 6, 7), (4, 5, 6, 7)),
    ),
}
_TAG_WORDS = ("physical", "tag", "marker", "material", "region", "domain", "entityid", "to_read")


class Block(NamedTuple):
    """Elements of one shape: rows of point indices, vertices first, and a tag each or 0."""

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | int = 0


@dataclass
class Elements:
    """Points, elements of any dimension, and group numbers by (dimension, name)."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)


def unsupported(path: Path, what: str) -> InputError:
    """The error for a cell type that the solver does not have."""
    return InputError(
        f"{path} has cells of type {what}; mesh it with only intervals, triangles, "
        "quadrilaterals, tetrahedra or hexahedra"
    )


def tag_array(path: Path, arrays: dict[str, np.ndarray]) -> np.ndarray | None:
    """The cell array that holds the tags: the one named like tags, or the only integer one."""
    scalars = {
        name: array.ravel()
        for name, array in arrays.items()
        if array.size == len(array) and not name.startswith("vtk") and name != "gmsh:geometrical"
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
