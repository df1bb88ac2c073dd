"""The sparse LU factors of a whole unsymmetric matrix, for where advection outweighs diffusion.

The preconditioners are made from the symmetric part, which then says little about the matrix.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.kernels.multigrid import spread_copies, sum_copies
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import Apply, BatchedSpace, FineMatrix
from lod_fenicsx.linear.sparse import summed_matrix
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.runtime.shared_vector import SharedVector


class SparseLu:
    """Factors matrices of one space, as `Band` does for a small one. It is collective."""

    def __init__(self, space: BatchedSpace, options: PetscOptions) -> None:
        self._comm, self._options = space.comm, options.under("fine_")
        self._rows, names, first = Grid(space, space.fine.element).number(space.free)
        self._numbers, self._edges = (names, first), space.stencil.edges
        self._shared = SharedVector(space.comm, np.diff(first)[space.comm.rank], names)

    def factor(self, matrix: FineMatrix) -> Apply | None:
        """A⁻¹, as `Inverse.apply`. It is None if the matrix is singular."""
        (names, first), rows = self._numbers, self._rows
        i, j = rows[:, self._edges[:, 0]], rows[:, self._edges[:, 1]]
        i, j = np.concatenate([rows, i, j], axis=None), np.concatenate([rows, j, i], axis=None)
        is_kept = (i < len(names)) & (j < len(names))
        entries = matrix.entries()[is_kept], (i[is_kept], names[j[is_kept]])
        held = sparse.csr_array(entries, shape=(len(names), first[-1]))
        assembled = summed_matrix(self._comm, held, self._numbers, 1, 0.0)
        assembled.setOption(PETSc.Mat.Option.SPD, False)
        assembled.setOption(PETSc.Mat.Option.SYMMETRIC, False)
        PETSc.garbage_cleanup(self._comm)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._options.prefix + "lu_")
        ksp.setOperators(assembled)
        self._options.choose_solver(ksp, "lu", "lu_")
        with event("Factor"):
            self._options.run(ksp, ksp.setUp, "lu_")
        (solution, load), work, shared = (
            assembled.createVecs(),
            np.zeros(len(names) + 1),
            self._shared,
        )

        def solve(residual: np.ndarray, out: np.ndarray) -> np.ndarray:
            sum_copies(rows, residual, work)
            shared.sum_into(load, work[:-1])
            ksp.solve(load, solution)
            work[:-1], work[-1] = shared.spread(solution), 0.0
            spread_copies(rows, work, out)
            return out

        return None if self._comm.allreduce(abs(ksp.getPC().getFailedReason())) else solve
