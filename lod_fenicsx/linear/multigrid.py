"""Geometric multigrid on ever coarser patterns, down to the coarse mesh.

A higher degree first goes down to degree 1 on the same cells. Then each level divides the
refinement by its least prime factor. The coarser matrices are Galerkin's PᵀAP, cell by cell. P is
cut off at fixed and inactive nodes, so wells, contacts and pores need no care on the coarser
levels. M⁻¹ is one symmetric V-cycle, with PETSc on the coarse mesh. Algebraic multigrid is the same
cycle, in which PETSc already takes over at degree 1 on the fine mesh.
"""

from functools import lru_cache
from itertools import count, pairwise

import numpy as np
from scipy import sparse

from lod_fenicsx.kernels import multigrid as kernels
from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.multigrid import Smoother
from lod_fenicsx.kernels.products import SparseMatrix
from lod_fenicsx.linear.assembled import assembled_inverse, shift_for
from lod_fenicsx.linear.assembly import slots_of, stencil_of
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.mesh.element import Element, element_on
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import PetscOptions, coarse_factorization
from lod_fenicsx.runtime.progress import event

# Jacobi's step on the skeleton is damped until Gershgorin's bound of its eigenvalues is at most
# this value. Any bound below 2 keeps M definite, but a bound near 2 would not smooth.
_MOST_OVERSHOOT = 1.6


class Multigrid:
    """One V-cycle as a `Preconditioner`. A high contrast can make its least eigenvalue tiny."""

    def __init__(self, options: PetscOptions, is_algebraic: bool = False) -> None:
        self._options = options.under("fine_" if is_algebraic else "fine_coarse_")
        self._is_algebraic, self._grids = is_algebraic, list[Grid]()

    shift = staticmethod(shift_for)

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        space, fine = matrix.space, matrix.space.fine
        if not self._grids or self._grids[0].space is not space:
            elements = elements_below(fine.element)
            if self._is_algebraic:
                elements = elements[: 1 + (fine.element.degree > 1)]
            self._grids = [Grid(space, element) for element in elements]
        values, shift = matrix.values.symmetric, shift_for(fine)
        is_free: np.ndarray | bool = space.free
        levels = []
        with event("Coarsen"):
            for grid, coarser in pairwise(self._grids):
                levels.append(level := MultigridLevel(grid, coarser, values, is_free))
                values, is_free = level.coarse_matrix(0.0 if levels[1:] else shift), True
        with event("Coarse"):
            is_direct = coarse_factorization(len(fine.fixed.vertices), fine.pattern.dim)
            is_direct &= not self._is_algebraic
            may_replicate = conditioning.may_replicate
            coarse = assembled_inverse(
                self._grids[-1], values, is_free, self._options, is_direct, may_replicate
            )
        cycle = coarse.apply
        for level in reversed(levels):
            cycle = level.cycle_over(cycle)
        return Inverse(cycle, None) if levels else coarse


class MultigridLevel:
    """The smoother of one matrix, and the transfers to the next coarser grid. Collective.

    Args:
        is_free: Which nodes may have an unknown. A node without a diagonal entry has none.
    """

    def __init__(
        self, grid: Grid, coarser: Grid, matrix: np.ndarray, is_free: np.ndarray | bool
    ) -> None:
        self._grid, self._coarser, nodes = grid, coarser, grid.element.node_count
        self._up, self._down, self._slots = _transfers(grid.element, coarser.element)
        edges = stencil_of(grid.element).edges
        first = np.searchsorted(edges[:, 0], np.arange(nodes + 1)).astype(np.int32)
        self._smoother = Smoother(first, edges[:, 1].copy(), matrix, grid.zeros(), grid.positions)
        diagonal, bounds = grid.summed(matrix[:, :nodes]), grid.zeros()
        if anywhere(grid.space.comm, not (diagonal >= 0).all(where=is_free)):
            raise NotDefinite("The matrix has a negative diagonal entry.")
        kernels.skeleton_couplings(self._smoother, bounds)
        damped = np.maximum(diagonal, (diagonal + grid.summed(bounds)) / _MOST_OVERSHOOT)
        np.divide(1.0, damped, out=self._smoother.scales, where=is_free & (diagonal > 0))

    def coarse_matrix(self, shift: float) -> np.ndarray:
        """Return Pᵀ(A + shift D)P."""
        nodes = self._coarser.element.node_count
        out = self._grid.space.zeros((nodes + len(self._slots.data)) // 2)
        work = aligned(nodes * BATCH)
        kernels.coarsen(self._smoother, shift, (self._up, self._slots), out, work)
        return out

    def cycle_over(self, coarse_cycle: Apply) -> Apply:
        """Return the cycle: a smoothing step, `coarse_cycle`, and the smoothing step in reverse."""
        grid, smoother = self._grid, self._smoother
        load, correction = self._coarser.zeros(), self._coarser.zeros()
        work = aligned(grid.element.node_count * BATCH)

        def cycle(residual: np.ndarray, out: np.ndarray) -> np.ndarray:
            sums = grid.on_skeleton(residual)
            kernels.smooth_and_restrict(smoother, sums, (residual, out, load), self._down, work)
            coarse_cycle(load, correction)
            kernels.prolong_and_smooth(smoother, sums, (residual, out, correction), self._up, work)
            kernels.smooth_skeleton(smoother, grid.sum_over_ranks(), out)
            return out

        return cycle


def elements_below(element: Element) -> list[Element]:
    """Return the elements of all levels, from the given element down to refinement 1."""
    if (refinement := element.lattice.refinement) == 1:
        return [element]
    factor = next(k for k in count(max(2, element.degree)) if refinement % k == 0)
    coarser = subdivide(element.lattice.cell_type.name, refinement // factor)
    return [element, *elements_below(element_on(coarser, element.components))]


@lru_cache(maxsize=8)
def _transfers(
    element: Element, coarser: Element
) -> tuple[SparseMatrix, SparseMatrix, SparseMatrix]:
    """Return P, Pᵀ, and where each entry of PᵀAP is stored."""
    up = element.interpolation_from(coarser)
    return _rows(up), _rows(up.T.tocsr()), _rows(slots_of(coarser))


def _rows(matrix: sparse.csr_array) -> SparseMatrix:
    indptr, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return SparseMatrix(indptr, indices, matrix.data)
