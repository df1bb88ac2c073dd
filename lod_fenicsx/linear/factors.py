"""The LU factors of a whole matrix, symmetric or not, which solve with it and with its transpose.

A small matrix is factored in LAPACK's band storage, which costs less than the Python calls of a few
Krylov iterations. A large one is factored by PETSc only where advection outweighs diffusion. The
preconditioners are made from the symmetric part, which then says little about the matrix.
"""

from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event


class Band:
    """Factors small matrices, with all unknowns on each rank. Its methods are collective.

    Attributes:
        size: The number of unknowns.
        width: How far from the diagonal an entry may lie, in the order of reverse Cuthill-McKee.
    """

    def __init__(self, space: BatchedSpace) -> None:
        self._comm = space.comm
        unknowns = Grid(space, space.fine.element).number(space.free)
        self.size = size = int(unknowns.first[-1])
        rows = np.append(unknowns.names, size)[unknowns.rows]
        pairs = rows[:, space.stencil.edges].transpose(2, 0, 1, 3).reshape(2, -1)
        pairs = np.hstack(self._comm.allgather(pairs[:, (pairs < size).all(axis=0)]))
        graph = sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape=(size, size))
        order = np.argsort(reverse_cuthill_mckee(graph)) if size else np.zeros(0, int)
        self.width = width = int(np.abs(np.diff(order[pairs], axis=0)).max(initial=0))
        self._rows = np.append(order, size)[rows]
        # Column j starts with `width` rows for pivoting to fill. Unused terms go past the end.
        (i, j), height = _entry_indices(space, self._rows), 3 * width + 1
        is_used = (i < size) & (j < size)
        self._entry_rows = i
        self._places = np.where(is_used, j * height + 2 * width + i - j, size * height)

    def factor(self, matrix: FineMatrix) -> Inverse | None:
        """Return A⁻¹ and A⁻ᵀ, or None if the matrix is singular."""
        widths, entries = (self.width, self.width), matrix.entries()
        scales = np.ones(self.size + 1)
        if matrix.space.fine.composition.has_several:
            # Without equilibrated rows, pivoting would prefer the equation in the larger unit.
            sums = self._summed(self._entry_rows, np.abs(entries), self.size)
            entries *= np.divide(1.0, sums, out=scales, where=sums > 0)[self._entry_rows]
        factors, pivots, failure = dgbtrf(self._stored(entries), *widths, overwrite_ab=True)

        def solve(residual: np.ndarray, out: np.ndarray, trans: int = 0) -> np.ndarray:
            values = self._summed(self._rows.ravel(), residual.ravel(), self.size)
            if not trans:
                values *= scales
            dgbtrs(factors, *widths, values[:-1], pivots, trans, overwrite_b=True)
            if trans:
                values *= scales
            return values.take(self._rows, out=out, mode="clip")

        return None if failure else Inverse(solve, 1.0, transposed=partial(solve, trans=1))

    def is_definite(self, matrix: FineMatrix) -> bool:
        """Whether a symmetric matrix is positive definite."""
        return not dpbtrf(self._stored(matrix.entries())[2 * self.width :], lower=1)[1]

    def _stored(self, entries: np.ndarray) -> np.ndarray:
        sums = self._summed(self._places, entries, self.size * (3 * self.width + 1))
        return sums[:-1].reshape(self.size, -1).T

    def _summed(self, places: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
        """Return the sums of all ranks' terms at `count` places, followed by a zero."""
        sums = np.bincount(places, terms, count + 1).astype(float, copy=False)
        sums[-1] = 0.0
        return total(self._comm, sums)


class SparseLu:
    """Factors large matrices of one space with PETSc. Its methods are collective."""

    def __init__(self, space: BatchedSpace, options: PetscOptions) -> None:
        self._options = options.under("fine_lu_")
        self._unknowns = Grid(space, space.fine.element).number(space.free)

    def factor(self, matrix: FineMatrix) -> Inverse | None:
        """Return A⁻¹ and A⁻ᵀ, or None if the matrix is singular."""
        unknowns, comm = self._unknowns, matrix.space.comm
        names, (i, j) = unknowns.names, _entry_indices(matrix.space, unknowns.rows)
        is_used = (i < len(names)) & (j < len(names))
        assembled = unknowns.matrix((matrix.entries()[is_used], (i[is_used], names[j[is_used]])))
        assembled.setOption(PETSc.Mat.Option.SPD, False)
        assembled.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        PETSc.garbage_cleanup(comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(assembled)
        self._options.choose_solver(ksp, "lu")
        with event("Factor"):
            self._options.run(ksp, ksp.setUp)
        if comm.allreduce(abs(ksp.getPC().getFailedReason())):
            return None
        apply = partial(unknowns.solve, assembled.createVecs())
        return Inverse(partial(apply, ksp.solve), 1.0, partial(apply, ksp.solveTranspose))


def _entry_indices(space: BatchedSpace, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each of `FineMatrix.entries`, given each node's row."""
    i, j = rows[:, space.stencil.edges[:, 0]], rows[:, space.stencil.edges[:, 1]]
    return np.concatenate([rows, i, j], axis=None), np.concatenate([rows, j, i], axis=None)
