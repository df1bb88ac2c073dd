"""The matrix of a grid, assembled for PETSc's factorization or its algebraic multigrid."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.batched import BATCH, compressed_rows
from lod_fenicsx.kernels.multigrid import spread_copies, sum_copies
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import FineMatrix, stencil_of
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.sparse import SparseSolver, SparseSystem, multigrid_cycle, summed_matrix
from lod_fenicsx.precision import ROW_ERROR, loose_share
from lod_fenicsx.runtime.petsc_options import (
    PetscOptions,
)
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.runtime.shared_vector import SharedVector


def shift_for(fine: FineSpace) -> float:
    """By what share the diagonal is raised, so that rounding leaves the matrix definite."""
    return ROW_ERROR if fine.hierarchy.active is None else loose_share(fine.components)


class Assembled:
    """A factorization or a cycle of algebraic multigrid, as a `Preconditioner`."""

    def __init__(self, options: PetscOptions, is_direct: bool) -> None:
        self._options, self._is_direct = options.under("fine_"), is_direct
        self._grid: Grid | None = None

    shift = staticmethod(shift_for)

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        space, values = matrix.space, matrix.values.symmetric
        if self._grid is None or self._grid.space is not space:
            self._grid = Grid(space, space.fine.element)
        with event("Factor"):
            kind = self._is_direct, conditioning.may_replicate
            solver = AssembledSolver(self._grid, values, space.free, self._options, kind)
        return Inverse(solver.apply, 1.0 if solver.is_exact else None, solver.system)


class AssembledSolver:
    """Solves with the sum of the cells' symmetric matrices on a grid. Its methods are collective.

    Args:
        is_free: Which nodes may have an unknown. Those without a diagonal entry have none.
        kind: `is_direct` and `may_replicate` of `SparseSolver`.

    Attributes:
        is_exact: Whether the matrix is factored.
        system: The same problem on its unknowns alone, unless there are none.
    """

    def __init__(
        self,
        grid: Grid,
        values: np.ndarray,
        is_free: np.ndarray | bool,
        options: PetscOptions,
        kind: tuple[bool, bool],
    ) -> None:
        self._grid, comm, element = grid, grid.space.comm, grid.element
        is_free = is_free & (grid.summed(values[:, : element.node_count]) != 0)
        # Multigrid needs all components of a node, so a fixed one stays as a row of its own.
        by_node = is_free.reshape(len(values), element.scalar.node_count, element.components, BATCH)
        rows, names, first = grid.number(by_node.any(axis=2).repeat(element.components, axis=1))
        self._rows, self._work = np.where(is_free, rows, len(names)), np.zeros(len(names) + 1)
        self.system: SparseSystem | None = None
        self._solver: SparseSolver | None = None
        self.is_exact, fine = True, grid.space.fine
        if not first[-1]:
            return
        self._shared = SharedVector(comm, first[comm.rank + 1] - first[comm.rank], names)
        starts, columns, entries = compressed_rows(
            stencil_of(element), values, self._rows, names, element.components > 1
        )
        held = sparse.csr_array((entries, columns, starts), shape=(len(names), first[-1]))
        matrix = summed_matrix(comm, held, (names, first), element.components, shift_for(fine))
        del held, columns, entries
        self._solution, self._load = matrix.createVecs()
        cycle = partial(multigrid_cycle, element.pattern.dim, self._motions)
        self._solver = SparseSolver(matrix, options, *kind, cycle)
        if self._solver.is_indefinite:
            raise NotDefinite("The matrix is not positive definite.")
        self.is_exact, self.system = self._solver.is_exact, SparseSystem(matrix, self._solver)

    def apply(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = the solution for this load. Both are batched."""
        if self._solver is not None:
            self._gather(residual, self._load)
            self._solver.solve(self._load, self._solution)
            self._work[:-1], self._work[-1] = self._shared.spread(self._solution), 0.0
        spread_copies(self._rows, self._work, out)
        return out

    def _gather(self, terms: np.ndarray, out: PETSc.Vec) -> None:
        sum_copies(self._rows, terms, self._work)
        self._shared.sum_into(out, self._work[:-1])

    def _motions(self) -> Iterator[PETSc.Vec]:
        """The constants and rigid motions."""
        grid, fine = self._grid, self._grid.space.fine
        points = grid.element.scalar.hats.T @ fine.hierarchy.mesh.corners()
        if grid.element.pattern.refinement == fine.pattern.refinement:
            points = fine.hierarchy.mesh.points()
        self._gather(grid.zeros() + 1, copies := self._load.duplicate())
        for motion in fine.motions.at(points):
            values = grid.space.batched(motion.reshape(len(points), grid.element.node_count))
            self._gather(values, vector := self._load.duplicate())
            vector.array[:] /= copies.array_r.clip(min=1)
            yield vector
