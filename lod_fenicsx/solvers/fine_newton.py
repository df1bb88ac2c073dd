"""Inexact Newton-Krylov steps on the fine problem, until an iterate is known to meet a goal.

A step's correction estimates the error only where the linearization holds. For a nonlinear law, the
evidence is Kantorovich's condition: the step before, followed by the same Jacobian, must have
shrunk the correction to a quarter.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.equation import NOT_FINITE
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.solvers import krylov
from lod_fenicsx.solvers.correction import MOST_ITERATIONS, TINY, Correction, Goal, Measured
from lod_fenicsx.solvers.line_search import step_length
from lod_fenicsx.solvers.load_steps import STEPS_PER_LOAD, in_load_steps
from lod_fenicsx.solvers.outflows import Outflows
from lod_fenicsx.solvers.setup import Setup
from lod_fenicsx.solvers.tangent import FAR, Tangent

_LOAD_TOLERANCE = 1e-3
_KANTOROVICH = 0.25
# These two are explained in `_tightened`.
_DESCENT, _MARGIN = 0.29, 0.6
# Far from the solution, a Krylov solve may leave this share of the correction.
_LOOSEST = 0.3
# Tiny corrections have reached the level of rounding if so many steps do not halve them.
_PATIENCE = 3


@dataclass
class History:
    """What a run of `FineNewton.reach` has done so far. It stays useful if the run fails.

    Attributes:
        most_steps: After so many, the run has failed.
        most_iterations: Likewise for one Krylov solve that is only asked for a rough step.
        errors: The estimated error of each iterate.
        residual_norms: The norm √(rᵀM⁻¹r) of each iterate's residual.
        best: The iterate with the least estimated error.
        iterations: Those of all Krylov solves.
        jacobians: How many were evaluated.
    """

    most_steps: int = 50
    most_iterations: int | None = None
    errors: list[float] = field(default_factory=list)
    residual_norms: list[float] = field(default_factory=list)
    best: Measured | None = None
    iterations: int = 0
    jacobians: int = 0

    def add(self, measured: Measured) -> None:
        """Record an iterate.

        Raises:
            ConvergenceError: The errors have stopped falling.
        """
        errors = self.errors
        errors.append(measured.error)
        if self.best is None or measured.error <= self.best.error:
            self.best = measured
        if measured.is_enough:
            return
        if len(errors) > (most := self.most_steps):
            raise ConvergenceError(f"Newton's method had not converged after {most} steps")
        earlier, recent = min(errors[:-_PATIENCE], default=math.inf), min(errors[-_PATIENCE:])
        if measured.error <= TINY and recent >= earlier / 2:
            raise ConvergenceError("the corrections stopped shrinking")


class FineNewton:
    """Solves the fine problem, and keeps its factors for the next time. It is collective."""

    def __init__(self, setup: Setup, tangent: Tangent) -> None:
        self._equation, self._fine, self.tangent = setup.equation, setup.space, tangent
        self._withheld: np.ndarray | None = None
        self._partial_values: np.ndarray | None = None
        #: The share of the load that the last load steps have applied, and the solution for it.
        self.reached: tuple[float, np.ndarray] | None = None
        self.space = self.tangent.space
        self.outflows = Outflows(self.space)
        self._last: np.ndarray | None = None

    def forget(self) -> None:
        """Free the Jacobian and the factors."""
        self.tangent.forget()
        self._last = None

    def residual(self, u: np.ndarray) -> np.ndarray:
        """F(u) in batched form, less what a load step withholds."""
        with progress.event("FineResidual"):
            residual = self.space.batched(self._equation.residual_vectors(u))
        return residual if self._withheld is None else residual - self._withheld

    def weigh_outflows(self, u: np.ndarray) -> None:
        """Prepare `outflows` for a solution that was found in another way."""
        self.outflows.weigh(self.tangent.jacobian_at(u), u, self._equation.has_lower_order)

    def reach(
        self, u: np.ndarray, goal: Goal, history: History, residual: np.ndarray | None = None
    ) -> Measured:
        """An iterate that meets the goal, starting from u.

        Args:
            residual: F(u) on each local cell, if that is known and u has the boundary values.

        Raises:
            ConvergenceError: The method has failed. The message says how.
        """
        before = self.tangent.jacobians
        try:
            given, u = u, self._start(u)
            first = self.residual(u) if residual is None else self.space.batched(residual)
            if anywhere(self.space.comm, not np.isfinite(first.sum())):
                # New boundary values can invert a body, and load steps may avoid that.
                if self._fine.components > 1 and self._is_finite_at(given):
                    raise ConvergenceError(
                        "the residual is not finite with the new boundary values"
                    )
                raise InputError(NOT_FINITE)
            return self._iterate(u, first, goal, history)
        finally:
            history.jacobians = self.tangent.jacobians - before

    def approach(self, u: np.ndarray) -> np.ndarray | None:
        """A function near the solution, found by load steps from u. None if they fail.

        A vector's Dirichlet values are applied in steps too.
        """

        def solve(share: float, start: np.ndarray) -> np.ndarray | None:
            self._withheld, self._partial_values = (
                (1 - share) * first,
                new + (1 - share) * (old - new),
            )
            try:
                found = self.reach(start, Goal(_LOAD_TOLERANCE), History(STEPS_PER_LOAD)).u
            except (ConvergenceError, InputError):
                self.forget()
                return None
            finally:
                self._withheld = self._partial_values = None
            self.reached = share, found
            return found

        self.forget()
        u = self._start(u) if self._fine.components == 1 else u
        first, old, new = self.residual(u), u[self._fine.fixed_places], self._fine.fixed_values()
        self.reached = 0.0, u
        return in_load_steps(solve, u)

    def _is_finite_at(self, u: np.ndarray) -> bool:
        return not anywhere(self.space.comm, not np.isfinite(self.residual(u).sum()))

    def _iterate(
        self, u: np.ndarray, residual: np.ndarray, goal: Goal, history: History
    ) -> Measured:
        space, tangent, is_linear = self.space, self.tangent, self._equation.is_linear
        first_flat = self._fine.rounding_seminorm(u)
        previous, length, error = 0.0, 0.0, 1.0
        while True:
            z = tangent.precondition(residual, space.zeros())
            size = 0.0 if is_linear else space.norm(z)
            contraction = size / previous if previous and length == 1 else math.inf
            # There is no use in solving more exactly than the linearization holds.
            forcing = 0.0 if is_linear else min(_LOOSEST, contraction, tangent.moved + error)
            if not is_linear and history.errors and self._is_stale(contraction, error, goal):
                if tangent.renew(u):
                    size = space.norm(tangent.precondition(residual, z))
                forcing = min(_LOOSEST, error * min(contraction, 1.0))
            history.residual_norms.append(math.sqrt(max(space.dot(z, residual), 0.0)))
            # The first iterate's level counts too, or a solution of zero would never be reached.
            flat = max(first_flat, self._fine.rounding_seminorm(u))
            self.outflows.weigh(tangent.jacobian, u, self._equation.has_lower_order)
            correction = Correction(tangent, self.outflows, u, residual, flat)
            if history.most_iterations and forcing > 0.01:
                correction.most_iterations = history.most_iterations
            try:
                is_trusted = is_linear or contraction <= _KANTOROVICH
                measured = correction.solve(
                    z, goal if is_linear else _tightened(goal, contraction), forcing, is_trusted
                )
            finally:
                history.iterations += correction.iterations
            if goal.rival is None:
                progress.note(f"Sweep {len(history.errors)}: estimated error {measured.error:.2e}")
            history.add(measured)
            if measured.is_enough:
                self._last = u
                return measured
            length, u, residual = self._step(measured, residual)
            previous, error = size, measured.error
            tangent.moved += length * error

    def _start(self, u: np.ndarray) -> np.ndarray:
        """u with the present boundary values. The Jacobian is renewed unless it suits that u."""
        fine, comm, tangent = self._fine, self.space.comm, self.tangent
        is_linear, values = self._equation.is_linear, self._partial_values
        if values is None:
            values = fine.fixed_values()
        if self._equation.load is None and self._withheld is None and not anywhere(comm, u.any()):
            # Except in a time step, zero stands for no guess at all. The middle of the boundary
            # values is a better one.
            u = u + fine.middle_value()
        last, self._last = self._last, None
        is_new = not is_linear and anywhere(comm, last is None or not np.array_equal(u, last))
        if not tangent.is_current or is_new or (tangent.moved > FAR and not is_linear):
            tangent.renew(u)
        if not anywhere(comm, (values != u[fine.fixed_nodes]).any()):
            return u
        given = u.copy()
        given[fine.fixed_nodes] = values
        return given if is_linear else self._lift(given, self.space.batched(given - u))

    def _lift(self, u: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """Spread a jump of the boundary values into the domain, as the linearized law would.

        A jump across one fine cell has a gradient at which a nonlinear law is of no use.
        """
        space, tangent = self.space, self.tangent
        r = -tangent.jacobian.multiply(jump)
        state = krylov.Iterate(space.zeros(), r, tangent.precondition(r, space.zeros()), 1.0)
        first = space.seminorm(state.correction)
        for _ in islice(
            krylov.iterate(tangent.jacobian, tangent.precondition, state), MOST_ITERATIONS
        ):
            if not space.seminorm(state.correction) > 1e-4 * first:
                break
        lifted = space.plus(u, 1.0, state.solution)
        if anywhere(space.comm, not np.isfinite(lifted.sum())):
            raise ConvergenceError("the Jacobian is not finite")
        size = space.seminorm(space.batched(lifted))
        tangent.moved += space.seminorm(state.solution + jump) / size if size else math.inf
        if tangent.moved > FAR:
            tangent.renew(lifted)
        return lifted

    def _is_stale(self, contraction: float, error: float, goal: Goal) -> bool:
        """Whether a new Jacobian is needed, or saves more steps than it costs."""
        if self.tangent.moved <= TINY:
            return False
        if contraction > _KANTOROVICH or self.tangent.moved > FAR:
            return True
        return contraction > 0.1 and error * contraction**3 > goal.tolerance

    def _step(
        self, measured: Measured, residual: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The length of the step along the correction, the new u, and its residual."""
        trial = measured.u, residual

        def residual_at(length: float) -> np.ndarray:
            nonlocal trial
            u = self.space.plus(measured.u, length, measured.correction)
            trial = u, self.residual(u)
            return trial[1]

        if self._equation.is_linear or measured.error <= TINY:
            residual_at(1.0)
            return 1.0, *trial
        length = step_length(self.tangent, measured.correction, residual, residual_at)
        return length, *trial


def _tightened(goal: Goal, contraction: float) -> Goal:
    """The goal for one correction, given that the steps after it would add to it.

    When Newton's method descends on a steep law, such as s^p, each correction is only 1/p of the
    error, and the contraction is about 0.3 for any p. So the goal must shrink to nothing as the
    contraction nears that value. A margin stays even when it is small, because the contraction is
    measured over the whole domain and may be worse in one place.
    """
    share = _MARGIN * (1 - contraction / _DESCENT) if contraction <= _KANTOROVICH else _MARGIN
    return replace(goal, tolerance=share * goal.tolerance)
