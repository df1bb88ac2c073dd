"""The system and the stopping rule that a reduced solve hands to the coarse Newton loop.

The system is Φᵀ F(Φx) + rate Φᵀ S(Φx) = history. The storage S is there only in a time step.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.convergence.loop import CoarseSystem, NewtonLoop, Reason, StoppingRule
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.spaces.coordinates import Coordinates

#: A new Jacobian costs about as much as this many steps. A solve fails if three do not suffice.
STEPS_PER_FACTORIZATION = 8
#: The Jacobian is renewed when the weight of the storage has changed by this factor.
RATE_DRIFT = 2.0

#: Φᵀ F, and in a time step also Φᵀ S.
Tested = list[np.ndarray]
#: The outflows, each component's imbalance, and the size of the flow.
Flows = tuple[np.ndarray, np.ndarray, float]


class Past(NamedTuple):
    """What the earlier time levels put into a step."""

    rate: float
    history: np.ndarray


class ReducedJacobian:
    """J_F + rate J_S at one x, and how well steps with it have done. Its methods are collective.

    Attributes:
        matrices: J_F, and in a time step J_S.
        scales: The factors that give all entries of a coarse vector the same units.
    """

    def __init__(
        self, coords: Coordinates, terms: Sequence[CoarseSystem], x: np.ndarray, rate: float
    ) -> None:
        # petsc4py does not free the parallel matrices of earlier Jacobians until it is told to.
        PETSc.garbage_cleanup(coords.fine.comm)
        self._coords, self.rate = coords, rate
        self.matrices = [term.jacobian(x).copy() for term in terms]
        diagonal, *storage = (matrix.getDiagonal().array_r for matrix in self.matrices)
        self.scales = np.sqrt(np.abs(diagonal + rate * sum(storage))).clip(min=1e-150)
        # The share of the residual that a step is thought to leave.
        self._contraction = 1.0
        self._further_steps = 0

    def matrix(self) -> PETSc.Mat:
        """Return the sum as a new matrix, with the identity for the fixed functions."""
        matrix = self.matrices[0].copy()
        for storage in self.matrices[1:]:
            matrix.axpy(self.rate, storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        diagonal = matrix.getDiagonal()
        # The functions of neighbouring vertices can be linearly dependent. Raising their diagonal
        # entries keeps the matrix regular, and the iteration removes the effect.
        diagonal.array[~self._coords.is_hat] *= 1 + NOISE
        matrix.setDiagonal(diagonal)
        fixed = matrix.getOwnershipRange()[0] + np.flatnonzero(~self._coords.is_free)
        matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
        return matrix

    def suits(self, rate: float) -> bool:
        """Whether a new Jacobian for a time step with this rate would not yet pay."""
        is_near = self.rate / RATE_DRIFT <= rate <= self.rate * RATE_DRIFT
        return is_near and self._further_steps <= 2 * STEPS_PER_FACTORIZATION

    def record_contraction(self, before: float, after: float) -> None:
        """Take note of the residual's norm before and after a step."""
        self._contraction = max(after / (before or 1.0), 0.01)

    def record_further_step(self) -> None:
        """Take note that a solve needs another step, which a new Jacobian might have saved."""
        self._further_steps += 1

    def trust_one_step(self, norm: float, allowed: float) -> bool:
        """Whether one step should lower the residual's norm to `allowed`.

        Each yes raises the assumed contraction by 10%, so that it is measured again in time.
        """
        if suffices := norm * min(2 * self._contraction, 1) <= allowed:
            self._contraction = min(1.1 * self._contraction, 1.0)
        return suffices

    def energy_norm(self, x: np.ndarray) -> float:
        """Return √|xᵀ J_F x|."""
        return math.sqrt(
            abs(self._coords.dot(x, self._coords.projection.times(self.matrices[0], x)))
        )

    def rounding(self, x: np.ndarray) -> tuple[float, float]:
        """Return by how much rounding x changes the residual's energy norm, and its sum."""
        terms = np.abs(x * self._coords.is_hat) * self.scales
        energy, whole = self._coords.dot(np.array([terms, self.scales]), terms)
        # An entry sums some dozen terms. The energy needs a wider margin to stay above its noise.
        return 1600 * EPSILON * math.sqrt(energy), 16 * EPSILON * whole


class ReducedSystem:
    """The `CoarseSystem` of one reduced solve. The rows of fixed functions are zero.

    Args:
        evaluate: Gives the tested terms at some x.
        quadratures: Give the terms' Jacobians.

    Attributes:
        terms: What `evaluate` gave for the last residual.
        linearized: The last Jacobian. At first it is that of an earlier solve, or None.
    """

    def __init__(
        self,
        coords: Coordinates,
        evaluate: Callable[[np.ndarray], Tested],
        quadratures: Sequence[CoarseSystem],
        past: Past | None,
        earlier: ReducedJacobian | None,
    ) -> None:
        self.coords, self._past = coords, past
        self._evaluate, self._quadratures = evaluate, quadratures
        self._rate = past.rate if past else 0.0
        self.linearized = earlier if earlier and earlier.suits(self._rate) else None

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.terms = self._evaluate(x)
        return (self.terms[0] + storage_rates(self.terms, self._past)) * self.coords.is_free

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        self.linearized = ReducedJacobian(self.coords, self._quadratures, x, self._rate)
        return self.linearized.matrix()


def storage_rates(terms: Tested, past: Past | None) -> np.ndarray:
    """Return the time derivative of Φᵀ S, which is zero in a steady solve."""
    return past.rate * terms[1] - past.history if past else np.zeros_like(terms[0])


class EnergyRule(StoppingRule):
    """Stops at a relative accuracy in the energy norm, which is √(step·residual).

    Args:
        ones: The coefficients of the function 1 in each component.
        balance: Gives the flows of some terms if they balance to within some noise, and else None.
            Without it, a start is sought: the balance is ignored, and there are only a few steps.
        may_predict: Whether the terms after a last step may be predicted by the Jacobian.
        counts_steps: Whether further steps count towards a new Jacobian for later solves.

    Attributes:
        norms: The residual's energy norm at each iterate.
        solution: The accepted x with its terms and its flows, if there is one.
    """

    def __init__(
        self,
        system: ReducedSystem,
        accuracy: float,
        ones: np.ndarray,
        balance: Callable[[Tested, float], Flows | None] | None = None,
        may_predict: bool = False,
        counts_steps: bool = False,
    ) -> None:
        self._system, self._coords = system, system.coords
        self._accuracy = accuracy
        self._ones = ones
        self._balance = balance or (lambda *_: (np.zeros(0), np.zeros(0), 0.0))
        self._most = 3 * STEPS_PER_FACTORIZATION + 1 if balance else STEPS_PER_FACTORIZATION - 1
        self._may_predict, self._counts_steps = may_predict, counts_steps
        self.norms: list[float] = []
        self.solution: tuple[np.ndarray, Tested, Flows] | None = None

    def wants_jacobian(self) -> bool:
        is_due = (len(self.norms) + 1) % STEPS_PER_FACTORIZATION == 0
        return is_due or self._system.linearized is None

    def scales(self) -> np.ndarray:
        assert self._system.linearized is not None
        return self._system.linearized.scales

    def before_step(self, loop: NewtonLoop, x: np.ndarray, step: np.ndarray) -> int:
        coords, jacobian, terms = self._coords, self._system.linearized, self._system.terms
        assert jacobian is not None
        self.norms.append(norm := math.sqrt(abs(coords.dot(step, loop.f.array_r))))
        if not math.isfinite(norm) or norm > 10 * self.norms[0]:
            return Reason.DIVERGED_DTOL
        if len(self.norms) == 2:
            jacobian.record_contraction(*self.norms)
        noise, noise_of_sum = jacobian.rounding(x)
        means = coords.dot(coords.hats_of, x) / len(coords.fine.hierarchy.topology.points)
        allowed = max(self._accuracy * jacobian.energy_norm(x - means @ self._ones), noise)
        if self._may_predict and jacobian.trust_one_step(norm, allowed):
            changes = (coords.projection.times(matrix, step) for matrix in jacobian.matrices)
            after = [term - change for term, change in zip(terms, changes, strict=True)]
            if flows := self._balance(after, noise_of_sum):
                self.solution = x - step, after, flows
                return Reason.CONVERGED_SNORM_RELATIVE
        if norm <= allowed and (flows := self._balance(terms, noise_of_sum)):
            self.solution = x.copy(), terms, flows
            return Reason.CONVERGED_FNORM_RELATIVE
        if self._counts_steps:
            jacobian.record_further_step()
        is_over = len(self.norms) >= self._most
        return Reason.DIVERGED_MAX_IT if is_over else Reason.CONVERGED_ITERATING
