"""The stars as a `Preconditioner` of the linear solver."""

from dataclasses import replace
from functools import lru_cache

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.stars.interiors import elimination_of
from lod_fenicsx.linear.stars.local_factors import LocalFactors, factor_locally
from lod_fenicsx.linear.stars.modes import Examined, find_modes
from lod_fenicsx.linear.stars.skeleton import Skeleton
from lod_fenicsx.linear.stars.two_level import COARSE_SHIFT, TwoLevel
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.precision import ROW_ERROR, loose_share
from lod_fenicsx.runtime.petsc_options import PetscOptions

# With the GenEO modes, the least eigenvalue stays near their threshold at any contrast.
_LEAST_EIGENVALUE = 0.25


class Stars:
    """Exact solves on the cells and the stars, and a coarse solve.

    Args:
        is_one_matrix: Whether all builds get the same matrix, under different conditions. A star
            that the change of conditions does not touch is then factored only once.
    """

    def __init__(self, options: PetscOptions, is_one_matrix: bool) -> None:
        self._options = options.under("fine_coarse_")
        self._skeleton_of = lru_cache(maxsize=1)(Skeleton)
        self._examined: Examined | None = {} if is_one_matrix else None
        self._earlier: LocalFactors | None = None

    def shift(self, fine: FineSpace) -> float:
        return COARSE_SHIFT if fine.hierarchy.active is None else loose_share(fine.components)

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        if ROW_ERROR * conditioning.number > 1:
            # Rounding could otherwise make a pivot negative.
            matrix = replace(matrix, shift=ROW_ERROR)
        skeleton = self._skeleton_of(matrix.space)
        modes = find_modes(skeleton, matrix, self._examined)
        local = factor_locally(skeleton, matrix, modes, self._earlier)
        self._earlier = None if self._examined is None else local
        two_level = TwoLevel(local, self._options, conditioning.may_replicate)
        return Inverse(two_level.apply, _LEAST_EIGENVALUE)


def star_bytes(element: Element, cells: int, active: float) -> int:
    """Estimate the memory of the fine matrix and of its cell, star and coarse factors."""
    dim, r, count = element.pattern.dim, element.lattice.refinement, element.components
    per_vertex = CELL_TYPES[element.pattern.cell_type.name].cells_per_box
    vertices, star_cells = cells / per_vertex, per_vertex * element.scalar.vertex_count
    in_a_star = (
        r ** (dim + 1) - (r - 1) ** (dim + 1) if element.pattern.is_simplex else (2 * r - 1) ** dim
    )
    inner = count * in_a_star - star_cells * (element.node_count - element.skeleton_count)
    matrix = 8 * cells * (element.node_count + len(stencil_of(element).edges))
    fill = count**2 * len(elimination_of(element.scalar).rows)
    singles = cells * fill + vertices * inner**2 / 2 * active**0.5
    coarse = 1200 * count**2 * vertices ** (1 + (dim - 1) / 6)
    return int(matrix + 4.5 * singles + coarse)
