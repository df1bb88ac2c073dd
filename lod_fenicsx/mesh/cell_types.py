"""The five cell types that the package supports."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class CellType:
    """A simplex or a box of one to three dimensions."""

    dim: int
    is_simplex: bool

    @property
    def vertex_count(self) -> int:
        return self.dim + 1 if self.is_simplex else 2**self.dim

    @property
    def cells_per_box(self) -> int:
        """The number of cells into which a structured mesh cuts each of its boxes."""
        return math.factorial(self.dim) if self.is_simplex else 1

    def node_count(self, refinement: int) -> int:
        """Count the fine nodes of one refined cell."""
        if self.is_simplex:
            return math.comb(refinement + self.dim, self.dim)
        return (refinement + 1) ** self.dim


CELL_TYPES = {
    "interval": CellType(1, is_simplex=True),
    "triangle": CellType(2, is_simplex=True),
    "quadrilateral": CellType(2, is_simplex=False),
    "tetrahedron": CellType(3, is_simplex=True),
    "hexahedron": CellType(3, is_simplex=False),
}
#: The name of the simplex of each dimension.
SIMPLICES = {kind.dim: name for name, kind in CELL_TYPES.items() if kind.is_simplex}
