"""What petsc4py has gained or renamed since 3.20, the oldest version that is supported."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


def not_finite_reason() -> int:
    """Return the SNES's reason for a residual that is NaN or infinite. 3.25 renamed it."""
    reasons = PETSc.SNES.ConvergedReason
    return getattr(reasons, "DIVERGED_FUNCTION_NANORINF", None) or reasons.DIVERGED_FNORM_NAN


def allow_any_growth(snes: PETSc.SNES) -> None:
    """Keep a SNES with its own convergence test from giving up when the residual grows.

    petsc4py has the setting from 3.22 on. Before, only PETSc's default test watches the growth.
    """
    if hasattr(PETSc, "UNLIMITED"):
        snes.setDivergenceTolerance(PETSc.UNLIMITED)


def may_be_used(option: str) -> bool:
    """Whether PETSc may have read this option. petsc4py can tell from 3.23 on."""
    database = PETSc.Options()
    return not hasattr(database, "used") or database.used(option)


class SummedMatrix:
    """A distributed matrix that is the sum of one sparse matrix from each rank. Collective.

    From 3.24 on, petsc4py can plan the exchange once and reuse the plan.

    Args:
        sizes: The local and the global number of rows, and so of columns.
        unknowns: The global number of each row and column of this rank's term.
        indptr, indices: The pattern of this rank's term, by compressed rows.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        sizes: tuple[int, int],
        unknowns: np.ndarray,
        indptr: np.ndarray,
        indices: np.ndarray,
    ) -> None:
        self.matrix = matrix = PETSc.Mat().create(comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        self._pattern: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        if hasattr(matrix, "setPreallocationCOO"):
            matrix.setPreallocationCOO(unknowns.repeat(np.diff(indptr)), unknowns[indices])
        else:
            self._pattern = indptr.astype(PETSc.IntType), unknowns[indices], unknowns
            matrix.setUp()
            self._add(np.zeros(len(indices)))

    def assemble(self, values: np.ndarray) -> None:
        """Set the matrix to the sum of the terms that have these entries."""
        if self._pattern is None:
            self.matrix.setValuesCOO(values)
        else:
            self.matrix.zeroEntries()
            self._add(values)

    def _add(self, values: np.ndarray) -> None:
        assert self._pattern is not None
        indptr, columns, rows = self._pattern
        self.matrix.setValuesIJV(indptr, columns, values, addv=True, rowmap=rows)
        self.matrix.assemble()
