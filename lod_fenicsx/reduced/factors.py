"""The factored Jacobian of a reduced model."""

import math

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.reduced.coordinates import Coordinates
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event

#: New factors cost about as much as this many steps. A solve fails if three sets do not suffice.
STEPS_PER_FACTORIZATION = 8
#: The factors are renewed when the weight of the storage has changed by this factor.
RATE_DRIFT = 2.0


class Factors:
    """Those of J_F + rate J_S on the free functions. Its methods are collective.

    Args:
        matrices: J_F, and in a time step J_S.

    Attributes:
        contraction: What a step with them is thought to leave of the residual.
        further_steps: How many steps beyond the first the solves with them have needed.
        scales: What gives all entries of a coarse vector the same units.
    """

    def __init__(self, coords: Coordinates, matrices: list[PETSc.Mat], rate: float) -> None:
        # petsc4py does not free the parallel objects of earlier factors until it is told to.
        PETSc.garbage_cleanup(coords.comm)
        self._coords, self.matrices, self.rate = coords, matrices, rate
        self.contraction, self.further_steps = 1.0, 0
        matrix = matrices[0].copy()
        for storage in matrices[1:]:
            matrix.axpy(rate, storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        diagonal = matrix.getDiagonal()
        self.scales = np.sqrt(np.abs(diagonal.array_r)).clip(min=1e-150)
        # The functions of neighbouring vertices can be linearly dependent. Raising their diagonal
        # entries keeps the matrix regular, and the iteration removes the effect.
        diagonal.array[~coords.is_hat] *= 1 + NOISE
        matrix.setDiagonal(diagonal)
        fixed = matrix.getOwnershipRange()[0] + np.flatnonzero(~coords.is_free)
        matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
        self._ksp = PETSc.KSP().create(coords.comm)
        self._ksp.setOptionsPrefix("lod_learned_")
        self._ksp.setOperators(matrix)
        # On one rank, PETSc's own triangular solves are faster than those of MUMPS. In 3D the
        # factorization counts for more, and there MUMPS is several times faster.
        is_petsc = coords.comm.size == 1 and coords.fine.pattern.dim < 3
        options = PetscOptions(self._ksp.getOptionsPrefix())
        options.choose_solver(self._ksp, "lu", package="petsc" if is_petsc else None)
        self._pc = self._ksp.getPC()
        with event("Factor"):
            options.run(self._ksp, self._pc.setUp)
        if coords.comm.allreduce(abs(self._pc.getFailedReason())):
            raise ConvergenceError("the matrix of the learned space is singular")

    def suits(self, rate: float) -> bool:
        """Whether new factors for a step with this rate would not yet pay."""
        is_near = self.rate / RATE_DRIFT <= rate <= self.rate * RATE_DRIFT
        return is_near and self.further_steps <= 2 * STEPS_PER_FACTORIZATION

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The Newton step, which is zero at the fixed functions."""
        return self._coords.times(self._pc, residual * self._coords.is_free)

    def size(self, x: np.ndarray) -> float:
        """The energy norm of J_F."""
        return math.sqrt(abs(self._coords.dot(x, self._coords.times(self.matrices[0], x))))

    def rounding(self, x: np.ndarray) -> tuple[float, float]:
        """What rounding x changes: the energy norm of the residual, and its sum."""
        terms = np.abs(x * self._coords.is_hat) * self.scales
        energy, whole = self._coords.dot(np.array([terms, self.scales]), terms)
        # An entry sums some dozen terms. The energy needs a wider margin to stay above its noise.
        return 1600 * EPSILON * math.sqrt(energy), 16 * EPSILON * whole
