"""PETSc's solvers on the assembled matrix: a sparse factorization, or algebraic multigrid."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.batched import BATCH, compressed_rows
from lod_fenicsx.kernels.multigrid import spread_copies, sum_copies
from lod_fenicsx.linear.grid import Grid, Numbering
from lod_fenicsx.linear.matrix import FineMatrix, stencil_of
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.replicated import LARGEST_REPLICATED, ReplicatedCholesky
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.precision import NOISE, ROW_ERROR
from lod_fenicsx.runtime.parallel import largest
from lod_fenicsx.runtime.petsc_options import (
    PetscOptions,
    explained,
    factorization_package,
    negative_pivots,
)
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.runtime.shared_vector import SharedVector

# The sweeps down and up are each other's transposes, which keeps the cycle symmetric. The rest is
# the sparse coarsening and interpolation of De Sterck, Falgout, Nolting and Yang (2008).
_BOOMERAMG = {
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
}


def shift_for(fine: FineSpace) -> float:
    """By what share the diagonal is raised, so that rounding leaves the matrix definite."""
    return ROW_ERROR if fine.hierarchy.active is None else fine.loose_share


class Assembled:
    """A factorization or a cycle of algebraic multigrid, as a `Preconditioner`."""

    def __init__(self, options: PetscOptions, is_direct: bool) -> None:
        self._options, self._is_direct = options.under("fine_"), is_direct
        self._grid: Grid | None = None

    shift = staticmethod(shift_for)

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        space, values = matrix.space, matrix.values.symmetric
        if self._grid is None or self._grid.space is not space:
            self._grid = Grid(space, space.fine.pattern)
        with event("Factor"):
            solver = AssembledSolver(self._grid, values, space.free, self._options, self._is_direct)
        return Inverse(solver.apply, 1.0 if solver.is_exact else None)


class AssembledSolver:
    """Solves with the sum of the cells' symmetric matrices on a grid. Its methods are collective.

    Args:
        is_free: Which nodes may have an unknown. Those without a diagonal entry have none.

    Attributes:
        is_exact: Whether the matrix is factored.
    """

    def __init__(
        self,
        grid: Grid,
        values: np.ndarray,
        is_free: np.ndarray | bool,
        options: PetscOptions,
        is_direct: bool,
    ) -> None:
        self._grid, comm, pattern = grid, grid.space.comm, grid.pattern
        is_free = is_free & (grid.summed(values[:, : pattern.node_count]) != 0)
        # Multigrid needs all components of a node, so a fixed one stays as a row of its own.
        by_node = is_free.reshape(len(values), pattern.scalar.node_count, pattern.components, BATCH)
        rows, names, first = grid.number(by_node.any(axis=2).repeat(pattern.components, axis=1))
        self._rows, self._work = np.where(is_free, rows, len(names)), np.zeros(len(names) + 1)
        self._ksp: PETSc.KSP | ReplicatedCholesky | None = None
        self.is_exact, size = True, first[-1]
        if not size:
            return
        self._shared = SharedVector(comm, first[comm.rank + 1] - first[comm.rank], names)
        matrix = _summed(grid, values, Numbering(self._rows, names, first))
        self._solution, self._load = matrix.createVecs()
        is_small = size <= LARGEST_REPLICATED and not options.any_under("")
        if is_direct and is_small:
            self._ksp = ReplicatedCholesky(matrix, options)
            ksp = self._ksp.ksp
        else:
            self._ksp = ksp = PETSc.KSP().create(comm)
            ksp.setOptionsPrefix(options.prefix)
            ksp.setOperators(matrix)
            if is_direct and factorization_package(comm.size):
                options.choose_solver(ksp, "cholesky")
            else:
                options = self._choose_cycle(ksp, options)
            options.configure(ksp)
            with explained(lambda why: ConvergenceError(f"PETSc's set-up failed: {why}")):
                options.run(ksp, ksp.setUp)
        if negative_pivots(ksp):
            raise NotDefinite("The matrix is not positive definite.")
        self.is_exact = ksp.getPC().getType() in ("lu", "cholesky")

    def apply(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = the solution for this load. Both are batched."""
        if self._ksp is not None:
            self._gather(residual, self._load)
            self._ksp.solve(self._load, self._solution)
            self._work[:-1], self._work[-1] = self._shared.spread(self._solution), 0.0
        spread_copies(self._rows, self._work, out)
        return out

    def _gather(self, terms: np.ndarray, out: PETSc.Vec) -> None:
        sum_copies(self._rows, terms, self._work)
        self._shared.sum_into(out, self._work[:-1])

    def _choose_cycle(self, ksp: PETSc.KSP, options: PetscOptions) -> PetscOptions:
        """BoomerAMG for a scalar if PETSc has it, and otherwise GAMG."""
        pattern, defaults = self._grid.pattern, dict[str, object]()
        ksp.setType("preonly")
        if pattern.components == 1 and PETSc.Sys.hasExternalPackage("hypre"):
            ksp.getPC().setType("hypre")
            settings = _BOOMERAMG | {"strong_threshold": 0.5 if pattern.dim == 3 else 0.25}
            defaults |= {f"pc_hypre_boomeramg_{key}": value for key, value in settings.items()}
        else:
            ksp.getPC().setType("gamg")
            ksp.getOperators()[0].setNearNullSpace(self._motions())
        return PetscOptions(options.prefix, defaults | options.given())

    def _motions(self) -> PETSc.NullSpace:
        """The constants and rigid motions, made orthonormal."""
        grid, fine, vectors = self._grid, self._grid.space.fine, list[PETSc.Vec]()
        points = grid.pattern.scalar.hats.T @ fine.hierarchy.corners(np.arange(len(fine.dofs)))
        self._gather(grid.zeros() + 1, copies := self._load.duplicate())
        for motion in fine.motions.at(points):
            values = grid.space.batched(motion.reshape(len(points), grid.pattern.node_count))
            self._gather(values, vector := self._load.duplicate())
            vector.array[:] /= copies.array_r.clip(min=1)
            size = vector.norm()
            for other in 2 * vectors:
                vector.axpy(-vector.dot(other), other)
            if vector.normalize() > NOISE * size:
                vectors.append(vector)
        return PETSc.NullSpace().create(vectors=vectors, comm=fine.comm)


def _summed(grid: Grid, values: np.ndarray, numbering: Numbering) -> PETSc.Mat:
    """The sum of all cells' matrices, with a raised diagonal."""
    (rows, names, first), comm = numbering, grid.space.comm
    starts, columns, entries = compressed_rows(stencil_of(grid.pattern), values, rows, names)
    if comm.size > 1:
        held = sparse.csr_array((entries, columns, starts), shape=(len(names), first[-1]))
        own = _sent_to_owners(comm, held, names, first)
        starts, columns, entries = own.indptr, own.indices, own.data
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), entries
    sizes = ((len(starts) - 1, first[-1]),) * 2
    matrix = PETSc.Mat().createAIJ(sizes, grid.pattern.components, csr=csr, comm=comm)
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array_r == 0] = largest(comm, diagonal.array_r)
    diagonal.scale(1 + shift_for(grid.space.fine))
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _sent_to_owners(
    comm: MPI.Comm, held: sparse.csr_array, names: np.ndarray, first: np.ndarray
) -> sparse.csr_array:
    """This rank's rows of the sum of all ranks' rows, which have these global numbers."""
    owners, start = np.searchsorted(first, names, "right") - 1, first[comm.rank]
    outgoing: list[Any] = [None] * comm.size
    for rank in set(np.unique(owners).tolist()) - {comm.rank}:
        terms = held[owners == rank].tocoo()
        outgoing[rank] = names[owners == rank][terms.row], terms.col, terms.data
    own = held[owners == comm.rank].tocoo()
    parts = [(own.row + start, own.col, own.data), *filter(None, comm.alltoall(outgoing))]
    rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    # Unlike a sum of matrices, this keeps the entries that are zero, and so a symmetric pattern.
    return sparse.csr_array((entries, (rows - start, columns)), shape=own.shape)
