"""Inexact Newton-Krylov steps on the fine problem, until an iterate is known to meet a goal.

A step's correction estimates the error only where the linearization holds. For a nonlinear law, the
evidence is Kantorovich's condition: the step before, followed by the same Jacobian, must have
shrunk the correction to a quarter.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lod_fenicsx.errors import ConvergenceError, NotFiniteResidual
from lod_fenicsx.forms.residual import NOT_FINITE, Residual
from lod_fenicsx.nonlinear.correction import BOUNDED_FORCING, Correction
from lod_fenicsx.nonlinear.goal import TINY, Goal, History, Measured
from lod_fenicsx.nonlinear.line_search import path_bend, step_length
from lod_fenicsx.nonlinear.outflows import Outflows
from lod_fenicsx.nonlinear.scales import ScaleFinder
from lod_fenicsx.nonlinear.tangent import FAR, Tangent
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.runtime.progress import log

# Kantorovich's theorem guarantees convergence from a contraction of at most this.
_KANTOROVICH = 0.25
# On a steep law, such as s^p, each correction is only 1/p of the error, and the contraction is just
# above this value for any p. So a correction's tolerance falls to 0 as the contraction nears it.
_STEEP_CONTRACTION = 0.29
# The contraction is measured over the whole domain, and may be worse in one place. So a correction
# may be at most this share of the tolerance.
_CORRECTION_SHARE = 0.6


class FineNewton:
    """The one Newton loop on the fine mesh. Its methods are collective."""

    def __init__(self, tangent: Tangent, outflows: Outflows) -> None:
        self.tangent, self.space = tangent, tangent.space
        self._outflows, self._active = outflows, outflows.active
        self._last: np.ndarray | None = None

    def reach(
        self,
        residual: Residual,
        u: np.ndarray,
        goal: Goal,
        history: History,
        vectors: np.ndarray | None = None,
    ) -> Measured:
        """Return an iterate that meets the goal, starting from u, or raise a ConvergenceError.

        Args:
            vectors: The residual at u, if that is known and u has the boundary values.
        """
        tangent = self.tangent
        jacobians, iterations = tangent.jacobians, tangent.linear.iterations
        try:
            given, u = u, self.start(residual, u)
            r = self._evaluate(residual, u) if vectors is None else self.space.batched(vectors)
            if not self._is_finite(r):
                # New boundary values can invert a body, and load steps may avoid that.
                if self.space.fine.components > 1 and self._is_finite(residual(given)):
                    raise ConvergenceError("the residual is not finite at the new boundary values")
                raise NotFiniteResidual(NOT_FINITE)
            return self._iterate(residual, u, r, goal, history)
        finally:
            history.count(tangent.linear.iterations - iterations, tangent.jacobians - jacobians)

    def start(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        """Return u with the boundary values, and renew the Jacobian unless it suits u."""
        fixed, comm, tangent = self.space.fine.fixed.indices, self.space.comm, self.tangent
        is_linear, values = residual.equation.is_linear, residual.fixed_values()
        last, self._last = self._last, None
        if self._active is not None:
            u = self._active.begin(residual, u)
            tangent.hold(self._active.sides != 0)
        is_new = not is_linear and anywhere(comm, last is None or not np.array_equal(u, last))
        if not tangent.is_current or is_new or (tangent.moved > FAR and not is_linear):
            tangent.renew(u)
        if not anywhere(comm, (values != u[fixed]).any()):
            return u
        new = u.copy()
        new[fixed] = values
        return new if is_linear else self.clipped(self._lift(new, self.space.batched(new - u)))

    def altered_correction(
        self, residual: Residual, u: np.ndarray, is_lagged: bool, inertia: float | np.ndarray = 0.0
    ) -> Measured:
        """Return the correction of u by another matrix than J: see `Tangent.altered`."""
        with self.tangent.altered(is_lagged, inertia):
            u = self.start(residual, u)
            if not self._is_finite(r := self._evaluate(residual, u)):
                raise ConvergenceError("the residual is NaN or infinite")
            goal, flat = Goal(TINY), self.space.rounding(u)
            correction = Correction(self.tangent, self._outflows, u, r, goal, flat, BOUNDED_FORCING)
            return correction.solve(self.tangent.precondition(r), 0.0, has_lower_order=True)[0]

    def step(
        self, residual: Residual, measured: Measured, is_safe: bool = False
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the length of a step along the correction, the new u, and its batched residual.

        Args:
            is_safe: Whether the whole step is known to make progress.
        """
        trial = measured.u, measured.residual

        def residual_at(length: float, bend: np.ndarray | None = None) -> np.ndarray:
            nonlocal trial
            chord = measured.correction if bend is None else measured.correction + length * bend
            u = self.clipped(self.space.plus(measured.u, length, chord))
            trial = u, self._evaluate(residual, u)
            return trial[1]

        if is_safe or residual.equation.is_linear or measured.error <= TINY:
            residual_at(1.0)
            return 1.0, *trial
        length = step_length(self.tangent, measured, residual_at)
        straight, fine = (length, *trial), self.space.fine
        if length < 1 and fine.components > 1 and fine.element.degree > 1 and self._active is None:
            with suppress(ConvergenceError):
                bend = path_bend(self.tangent, measured, residual_at, length)
                bent = step_length(self.tangent, measured, partial(residual_at, bend=bend), bend)
                if bent > length:
                    # Only a whole straight step shows Kantorovich's contraction.
                    return min(bent, 1 - EPSILON), *trial
        return straight

    def clipped(self, u: np.ndarray) -> np.ndarray:
        """Return u, cut off at the bounds of the present solve."""
        return u if self._active is None else u.clip(*self._active.ends)

    def continue_from(self, u: np.ndarray) -> None:
        """Take u, a slight revision of the last solution, for it, so that exact factors stay."""
        if self.tangent.linear.is_exact and self._last is not None:
            self._last = u

    def _iterate(
        self, residual: Residual, u: np.ndarray, r: np.ndarray, goal: Goal, history: History
    ) -> Measured:
        space, tangent, is_linear = self.space, self.tangent, residual.equation.is_linear
        finder = ScaleFinder(tangent, goal) if space.fine.composition.has_several else None
        first_flat = 0.0 if finder else space.rounding(u, goal.negligible)
        last_size, last_z = 0.0, None
        length, error = 0.0, 1.0
        while True:
            if finder:
                space.rescale(finder(u, r))
                last_size = 0.0 if last_z is None else space.norm(last_z)
            z = tangent.precondition(r)
            if not (finder or history.errors or anywhere(space.comm, u.any())):
                first_flat = max(first_flat, space.rounding(u, self._rounding_of_zero(r, z)))
            size = 0.0 if is_linear else space.norm(z)
            contraction = size / last_size if last_size and length == 1 else math.inf
            # There is no use in solving more exactly than the linearization holds.
            forcing = 0.0 if is_linear else min(FAR, contraction, tangent.moved + error)
            if not is_linear and history.errors and self._is_stale(contraction, error, goal):
                if tangent.renew(u):
                    size = space.norm(tangent.precondition(r, z))
                forcing = min(FAR, error * min(contraction, 1.0))
            history.residual_norms.append(math.sqrt(max(space.dot(z, r), 0.0)))
            # The first iterate counts too, or a solution of zero would never be reached.
            flat = max(first_flat, space.rounding(u))
            last_z = z.copy() if finder and not is_linear else None
            own_goal = goal if is_linear else _tightened(goal, contraction)
            trusted = is_linear or contraction <= _KANTOROVICH
            most = history.most_iterations if forcing > 0.01 else None
            was_exact = tangent.linear.is_exact
            correction = Correction(tangent, self._outflows, u, r, own_goal, flat, forcing, trusted)
            measured, last_size = correction.solve(z, size, residual.equation.has_lower_order, most)
            del correction  # It would keep this Jacobian in memory beside the next one.
            if tangent.linear.is_exact and not was_exact:
                # Factors have taken over, and the next contraction will be measured with them.
                last_size = space.norm(measured.correction)
            if goal.candidate is None:
                log.debug(f"Sweep {len(history.errors)}: solver's error {measured.error:.2e}")
            history.add(measured)
            if measured.is_enough:
                self._last = u
                return measured
            is_safe = goal.takes_full_steps or (trusted and tangent.linear.is_exact)
            length, u, r = self.step(residual, measured, is_safe)
            error = measured.error
            tangent.move(length * error)

    def _rounding_of_zero(self, r: np.ndarray, z: np.ndarray) -> float:
        """Return the height that is mere rounding if the cells' loads at u = 0 cancel, or else 0.

        They do in a clamped body that is heated evenly. Its solution has no size of its own.
        """
        comm, diagonal = self.space.comm, self.tangent.jacobian.diagonal
        moves = np.divide(np.abs(r), diagonal, np.zeros(r.shape), where=diagonal > 0)
        height = NOISE * largest(comm, moves)
        return height if largest(comm, np.abs(z)) <= height else 0.0

    def _lift(self, u: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """Spread a jump of the boundary values into the domain, as the linearized law would.

        A jump across one fine cell has a gradient at which a nonlinear law is of no use.
        """
        space, tangent = self.space, self.tangent
        change = tangent.linear.guess(tangent.jacobian, -tangent.jacobian.multiply(jump), 1e-4)
        if not self._is_finite(lifted := space.plus(u, 1.0, change)):
            raise ConvergenceError("the Jacobian is not finite")
        size = space.seminorm(space.batched(lifted))
        tangent.move(space.seminorm(change + jump) / size if size else math.inf)
        if tangent.moved > FAR:
            tangent.renew(lifted)
        return lifted

    def _is_stale(self, contraction: float, error: float, goal: Goal) -> bool:
        """Whether a new Jacobian is needed, or saves more steps than it costs."""
        if self.tangent.moved <= TINY:
            return False
        if contraction > _KANTOROVICH or self.tangent.moved > FAR:
            return True
        if self.tangent.linear.is_exact:
            # New factors cost less than one more step.
            return error * contraction > _CORRECTION_SHARE * goal.tolerance
        return contraction > 0.1 and error * contraction**3 > goal.tolerance

    def _evaluate(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        with progress.event("FineResidual"):
            return self.space.batched(residual(u))

    def _is_finite(self, values: np.ndarray) -> bool:
        return not anywhere(self.space.comm, not np.isfinite(values.sum()))


def _tightened(goal: Goal, contraction: float) -> Goal:
    """Return the goal for one correction, allowing for what later steps would add to it."""
    margin = 1 - contraction / _STEEP_CONTRACTION if contraction <= _KANTOROVICH else 1.0
    return replace(goal, tolerance=_CORRECTION_SHARE * margin * goal.tolerance)
