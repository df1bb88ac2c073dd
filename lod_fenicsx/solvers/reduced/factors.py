"""The factored Jacobian of a reduced model."""

import math

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.solvers.reduced.frame import Frame

# The functions of neighbouring vertices can be linearly dependent. Raising their diagonal entries
# by this share keeps the matrix regular, and the iteration removes the effect.
_SHIFT = 1e-11
_ROUNDING = 16 * np.finfo(float).eps


class Factors:
    """Those of J_F + rate J_S on the free functions. All methods are collective.

    Args:
        matrices: J_F, and in a time step J_S.

    Attributes:
        contraction: What a step with them is thought to leave of the residual.
        further_steps: How many steps beyond the first the solves with them have needed.
        scales: What gives all entries of a coarse vector the same units.
    """

    def __init__(self, frame: Frame, matrices: list[PETSc.Mat], rate: float) -> None:
        # petsc4py does not free the parallel objects of earlier factors until it is told to.
        PETSc.garbage_cleanup(frame.comm)
        self._frame, self.matrices, self.rate = frame, matrices, rate
        self.contraction, self.further_steps = 1.0, 0
        matrix = matrices[0].copy()
        for storage in matrices[1:]:
            matrix.axpy(rate, storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        diagonal = matrix.getDiagonal()
        self.scales = np.sqrt(np.abs(diagonal.array_r)).clip(min=1e-150)
        diagonal.array[~frame.is_hat] *= 1 + _SHIFT
        matrix.setDiagonal(diagonal)
        fixed = matrix.getOwnershipRange()[0] + np.flatnonzero(~frame.is_free)
        matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
        self._ksp = PETSc.KSP().create(frame.comm)
        self._ksp.setOptionsPrefix("lod_learned_")
        self._ksp.setOperators(matrix)
        # On one rank, PETSc's own triangular solves are faster than those of MUMPS. In 3D the
        # factorization counts for more, and there MUMPS is several times faster.
        is_petsc = frame.comm.size == 1 and frame.fine.pattern.dim < 3
        options = PetscOptions(self._ksp.getOptionsPrefix())
        options.choose_solver(self._ksp, "lu", package="petsc" if is_petsc else None)
        self._pc = self._ksp.getPC()
        with event("Factor"):
            options.run(self._ksp, self._pc.setUp)
        if frame.comm.allreduce(abs(self._pc.getFailedReason())):
            raise ConvergenceError("the matrix of the learned space is singular")

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The Newton step, which is zero at the fixed functions."""
        return self._frame.times(self._pc, residual * self._frame.is_free)

    def size(self, x: np.ndarray) -> float:
        """The energy norm of J_F."""
        return math.sqrt(abs(self._frame.dot(x, self._frame.times(self.matrices[0], x))))

    def rounding(self, x: np.ndarray) -> tuple[float, float]:
        """What rounding x changes: the energy norm of the residual, and its sum."""
        terms = np.abs(x * self._frame.is_hat) * self.scales
        energy, whole = self._frame.dot(np.array([terms, self.scales]), terms)
        return 100 * _ROUNDING * math.sqrt(energy), _ROUNDING * whole
