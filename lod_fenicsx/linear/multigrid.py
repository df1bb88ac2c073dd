"""Geometric multigrid on ever coarser patterns, down to the coarse mesh.

A higher degree first goes down to degree 1 on the same cells. Then each level divides the
refinement by its least prime factor. The coarser matrices are Galerkin's PᵀAP, cell by cell. P is
cut off at fixed and inactive nodes, so wells, contacts and pores need no care on the coarser
levels. M⁻¹ is one symmetric V-cycle, with PETSc on the coarse mesh.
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
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.mesh.element import Element, element_on
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import PetscOptions, coarse_factorization
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.spaces.blocks import consecutive

# Jacobi's step on the skeleton is damped until Gershgorin's bound of its eigenvalues is at most
# this value. Any bound below 2 keeps M definite, but a bound near 2 would not smooth.
_MOST_OVERSHOOT = 1.6


class Multigrid:
    """One V-cycle as a `Preconditioner`. A high contrast can make its least eigenvalue tiny."""

    def __init__(self, options: PetscOptions) -> None:
        self._options, self._grids = options.under("fine_coarse_"), list[Grid]()

    shift = staticmethod(shift_for)

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        space, fine = matrix.space, matrix.space.fine
        if not self._grids or self._grids[0].space is not space:
            self._grids = [Grid(space, element) for element in elements_below(fine.element)]
        values, shift = matrix.values.symmetric, shift_for(fine)
        is_free: np.ndarray | bool = space.free
        levels = []
        with event("Coarsen"):
            for grid, coarser in pairwise(self._grids):
                levels.append(level := MultigridLevel(grid, coarser, values, is_free))
                values, is_free = level.coarse_matrix(0.0 if levels[1:] else shift), True
        with event("Coarse"):
            is_direct = coarse_factorization(len(fine.fixed.vertices), fine.pattern.dim)
            may_replicate = conditioning.may_replicate
            cycle = assembled_inverse(
                self._grids[-1], values, is_free, self._options, is_direct, may_replicate
            ).apply
        for level in reversed(levels):
            cycle = level.cycle_over(cycle)
        return Inverse(cycle, None)


class MultigridLevel:
    """The smoother of one matrix, and the transfers to the next coarser grid. Collective.

    Args:
        is_free: Which nodes may have an unknown. A node without a diagonal entry has none.
    """

    def __init__(
        self, grid: Grid, coarser: Grid, matrix: np.ndarray, is_free: np.ndarray | bool
    ) -> None:
        self._grid, self._coarser, nodes = grid, coarser, grid.element.node_count
        self._up, self._down, self._galerkin = _transfers(grid.element, coarser.element)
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
        out = self._grid.space.zeros(len(self._galerkin.indptr) - 1)
        work = aligned(self._smoother.matrix.shape[1] * BATCH)
        kernels.coarsen(self._smoother, shift, self._galerkin, out, work)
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
    """Return P, Pᵀ, and the map from the entries of a cell's A to the entries of PᵀAP."""
    up = element.interpolation_from(coarser)
    nodes, size, lengths = element.node_count, coarser.node_count, np.diff(up.indptr)
    i, j = np.vstack([np.arange(nodes)[:, None].repeat(2, 1), stencil_of(element).edges]).T
    # One term for each entry (i, j) of A, each entry (i, k) of P, and each entry (j, m) of P.
    left, entry = consecutive(up.indptr[i], lengths[i]), np.arange(len(i)).repeat(lengths[i])
    repeats = lengths[j[entry]]
    right = consecutive(up.indptr[j[entry]], repeats)
    left, entry = left.repeat(repeats), entry.repeat(repeats)
    k, m = up.indices[left].astype(np.int64), up.indices[right].astype(np.int64)
    # An edge stands for two entries of the symmetric matrix, both in A and in PᵀAP.
    weights = up.data[left] * up.data[right] * (1 + (entry >= nodes)) / (1 + (k != m))
    edges = stencil_of(coarser).edges @ np.array([size, 1])
    slots = size + np.searchsorted(edges, np.minimum(k, m) * size + np.maximum(k, m))
    terms = weights, (np.where(k == m, k, slots), entry)
    galerkin = sparse.csr_array(terms, shape=(size + len(edges), len(i)))
    return _rows(up), _rows(up.T.tocsr()), _rows(galerkin)


def _rows(matrix: sparse.csr_array) -> SparseMatrix:
    indptr, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return SparseMatrix(indptr, indices, matrix.data)
