"""The matrix of a grid, assembled for PETSc's factorization or its algebraic multigrid."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.batched import BATCH, compressed_rows
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.linear.grid import Grid, VectorNumbering
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.sparse import SparseSolver, SparseSystem, multigrid_cycle
from lod_fenicsx.precision import ROW_ERROR, loose_share
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event


def shift_for(fine: FineSpace) -> float:
    """Return the share of its diagonal that keeps a matrix definite in spite of rounding."""
    return ROW_ERROR if fine.hierarchy.active is None else loose_share(fine.components)


class Assembled:
    """A sparse factorization as a `Preconditioner`."""

    def __init__(self, options: PetscOptions) -> None:
        self._options = options.under("fine_")
        self._grid_of = lru_cache(maxsize=1)(Grid)

    shift = staticmethod(shift_for)

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        space, values = matrix.space, matrix.values.symmetric
        grid = self._grid_of(space, space.fine.element)
        with event("Factor"):
            return assembled_inverse(
                grid, values, space.free, self._options, True, conditioning.may_replicate
            )


def assembled_inverse(
    grid: Grid,
    values: np.ndarray,
    is_free: np.ndarray | bool,
    options: PetscOptions,
    is_direct: bool,
    may_replicate: bool,
) -> Inverse:
    """Return a `SparseSolver`'s inverse of the sum of the cells' symmetric matrices. Collective.

    Args:
        is_free: Which nodes may have an unknown. A node without a diagonal entry has none.
    """
    element, count = grid.element, grid.element.components
    # petsc4py does not free the parallel factors of earlier matrices until it is told to.
    PETSc.garbage_cleanup(grid.space.comm)
    is_free = is_free & (grid.summed(values[:, : element.node_count]) != 0)
    # Multigrid needs all components of a node, so a fixed component stays as a row of its own.
    by_node = is_free.reshape(len(values), element.scalar.node_count, count, BATCH)
    unknowns = grid.number(by_node.any(axis=2).repeat(count, axis=1), is_free)
    if not unknowns.first[-1]:
        return Inverse(lambda _, out: np.multiply(is_free, 0.0, out=out), 1.0)
    rows = compressed_rows(stencil_of(element), values, unknowns.rows, unknowns.names, count > 1)
    matrix = unknowns.matrix(rows, count, shift_for(grid.space.fine))
    del rows
    cycle = partial(multigrid_cycle, element.pattern.dim, lambda: _motions(grid, unknowns, matrix))
    solver = SparseSolver(matrix, options, is_direct, may_replicate, cycle)
    if solver.is_indefinite:
        raise NotDefinite("The matrix is not positive definite.")
    apply = partial(unknowns.solve, matrix.createVecs(), solver.solve)
    return Inverse(apply, 1.0 if solver.is_exact else None, summed=SparseSystem(matrix, solver))


def _motions(grid: Grid, unknowns: VectorNumbering, matrix: PETSc.Mat) -> Iterator[PETSc.Vec]:
    """Yield the constants and the rigid motions as vectors of the matrix."""
    fine = grid.space.fine
    points = grid.element.scalar.hats.T @ fine.hierarchy.mesh.corners()
    if grid.element.pattern.refinement == fine.pattern.refinement:
        points = fine.hierarchy.mesh.points(element=grid.element)
    unknowns.sum_into(copies := matrix.createVecLeft(), grid.zeros() + 1)
    for motion in fine.motions.at(points):
        values = grid.space.batched(motion.reshape(len(points), grid.element.node_count))
        unknowns.sum_into(vector := matrix.createVecLeft(), values)
        vector.array[:] /= copies.array_r.clip(min=1)
        yield vector
