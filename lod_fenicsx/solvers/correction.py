"""The Newton correction δ at one iterate u, which is also the estimate of that iterate's error.

A Krylov method solves J δ = -F(u). Then |δ|₁ / |u + δ|₁ estimates the H¹ error, and the change that
δ makes to the outflows estimates theirs. What the method has left of δ is about |M⁻¹r|₁ / λ at
most, with r its residual and λ the least eigenvalue of M⁻¹J. The iterate is accepted when the
estimate and that rest together meet the goal.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.solvers import krylov
from lod_fenicsx.solvers.outflows import Outflows, Resolution
from lod_fenicsx.solvers.rounding import EPSILON
from lod_fenicsx.solvers.tangent import Tangent

MOST_ITERATIONS = 300
#: A correction this small beside u lies within the range of any sensible linearization.
TINY = 1e-6
# Rounding keeps a Krylov method from solving for a correction more exactly than this.
_TIGHTEST = 1e-10
# An estimate need not resolve errors below these, in H¹ and in the outflows.
_NEGLIGIBLE, _NEGLIGIBLE_FLUX = 1e-10, 1e-6


@dataclass(frozen=True)
class Goal:
    """How small the relative errors in H¹ and in the outflows must become.

    Attributes:
        rival: Another function, in batched form. If it is given, the errors must be the share
            `tolerance` of the rival's errors, so that those are known to that share.
        rival_outflows: The rival's outflows. Without them, outflows do not matter.
        near: A correction below this share of u needs no further step: u plus it is good enough.
        flux_floor: An absolute error of the outflows that is allowed in any case.
        flux_share: The share of `tolerance` that holds for the outflows, without a rival.
    """

    tolerance: float
    rival: np.ndarray | None = None
    rival_outflows: np.ndarray | None = None
    near: float = 0.0
    flux_floor: float = 0.0
    flux_share: float = 1.0


@dataclass(frozen=True)
class Measured:
    """A fine function with its estimated errors.

    Attributes:
        correction: About the fine solution minus u, in batched form.
        outflows: Those of u.
        better_outflows: Those of u + correction.
        error: The estimated relative H¹ error of u.
        flux_error: The largest estimated error of an outflow, relative to the largest outflow.
        flux_rounding: The absolute error that rounding leaves in an outflow. Less counts as none.
        flux_scale: The largest outflow, or the flow inside the domain if all are zero.
        is_enough: Whether u is known to meet the goal.
    """

    u: np.ndarray
    correction: np.ndarray
    outflows: np.ndarray
    better_outflows: np.ndarray
    error: float
    flux_error: float
    flux_rounding: float
    flux_scale: float
    is_enough: bool


class _Sizes(NamedTuple):
    """H¹ seminorms: of δ, of u + δ, and of the error that the goal allows."""

    step: float
    size: float
    allowed: float


class Correction:
    """The Krylov solve at one iterate, with the decision when to stop it. It is collective.

    Args:
        residual: F(u) in batched form.
        flat: The seminorm below which a function counts as constant.

    Attributes:
        iterations: How many the solve has taken.
        most_iterations: After so many, it has failed.
    """

    def __init__(
        self, tangent: Tangent, test: Outflows, u: np.ndarray, residual: np.ndarray, flat: float
    ) -> None:
        self._space, self._tangent, self._test = tangent.space, tangent, test
        self._u, self._batched, self._residual = u, tangent.space.batched(u), residual
        self._flat, self.iterations = flat, 0
        self.most_iterations = int(MOST_ITERATIONS * tangent.conditioning.slowdown)
        self._flows = [test(residual)]

    def solve(self, z: np.ndarray, goal: Goal, forcing: float, is_trusted: bool) -> Measured:
        """Iterate until u is accepted, or until the correction is good enough for a step.

        Args:
            z: M⁻¹F(u), which is overwritten.
            forcing: The share of the correction that a step may leave unsolved.
            is_trusted: Whether the linearization is known to hold near u.
        """
        tangent, forcing = self._tangent, max(forcing, _TIGHTEST)
        energy = abs(self._space.dot(z, self._residual)) / tangent.lowest
        self._resolution = Resolution(self._test, tangent.jacobian, self._u, self._residual, energy)
        self._is_estimate = goal.rival is not None
        state = krylov.Iterate(self._space.zeros(), -self._residual, np.negative(z, out=z), 1.0)
        sizes = None
        for state in krylov.iterate(tangent.jacobian, tangent.precondition, state):  # noqa: B020
            rest = self._note(state)
            # The sizes change little in one iteration, so they are renewed only for a decision.
            if sizes is not None and rest > max(forcing * sizes.step, sizes.allowed, self._flat):
                continue
            step, size, allowed = sizes = self._sizes(state, goal)
            if max(step + rest, size) <= self._flat:
                return self._measured(state, 0.0, is_enough=True)
            flux_step, flux_rest, flux_allowed = self._flux_sizes(goal)
            if step + rest < goal.near * size:
                if rest <= allowed and flux_rest <= flux_allowed:
                    return self._measured(state, step / size, is_enough=True)
                if rest > _TIGHTEST * step:
                    continue
            may_pass = step <= allowed and flux_step <= flux_allowed
            if may_pass and (is_trusted or step <= TINY * size):
                # The estimate is reported, so its rest must be small beside it too.
                is_sharp = rest <= step or step + rest <= self._flat
                if is_sharp and step + rest <= allowed and flux_step + flux_rest <= flux_allowed:
                    return self._measured(state, step / (size or 1.0), is_enough=True)
                if rest > step / 4:
                    continue
            if rest <= forcing * step or (rest <= min(step, allowed) and flux_rest <= flux_allowed):
                return self._measured(state, step / (size or step), is_enough=False)
        # The iteration ends by itself only if its residual has vanished, or is not finite.
        if not math.isfinite(self._space.dot(state.correction, state.residual)):
            raise ConvergenceError("the Jacobian is not finite")
        step, size, allowed = self._sizes(state, goal)
        flux_step, _, flux_allowed = self._flux_sizes(goal)
        is_small = step <= allowed and flux_step <= flux_allowed
        is_enough = is_small and (is_trusted or step <= TINY * size)
        return self._measured(state, step / (size or step or 1.0), is_enough)

    def _note(self, state: krylov.Iterate) -> float:
        """Record an iteration, and return the bound of what is left of δ."""
        tangent = self._tangent
        self.iterations += 1
        tangent.lowest = min(tangent.lowest, state.lowest)
        size = self._space.norm(state.correction)
        if (
            not (tangent.lowest > 0 and math.isfinite(size))
            or self.iterations > self.most_iterations
        ):
            raise ConvergenceError(f"the Krylov method failed after {self.iterations} iterations")
        self._flows.append(-self._test(state.residual))
        return size / tangent.lowest

    def _sizes(self, state: krylov.Iterate, goal: Goal) -> _Sizes:
        better = self._batched + state.solution
        step, size = self._space.norm(state.solution), self._space.seminorm(better)
        if goal.rival is None:
            # The fine solution may be smaller than u + δ by as much as the error.
            return _Sizes(step, size, size * goal.tolerance / (1 + goal.tolerance))
        better -= goal.rival
        distance = min(max(self._space.norm(better), _NEGLIGIBLE * size), size)
        return _Sizes(step, size, goal.tolerance * distance)

    def _flux_sizes(self, goal: Goal) -> tuple[float, float, float]:
        """The outflows' change by δ, what is left of that, and the error that the goal allows."""
        first, last = self._flows[0], self._flows[-1]
        # The changes of later iterations fall off like a geometric series, with a rate that is
        # about 1 - √λ. One change can be small by chance, so the larger of two is taken.
        rest = _largest(np.diff(self._flows[-3:], axis=0)) / math.sqrt(self._tangent.lowest)
        scale = _largest(last)
        if goal.rival is None:
            allowed = scale * goal.flux_share * goal.tolerance / (1 + goal.tolerance)
        elif goal.rival_outflows is None:
            allowed = math.inf
        else:
            distance = min(_largest(last - goal.rival_outflows), scale)
            allowed = max(goal.tolerance * distance, _NEGLIGIBLE_FLUX * scale)
        rounding, _ = self._resolution(last)
        return _largest(last - first), rest, max(allowed, rounding, goal.flux_floor)

    def _measured(self, state: krylov.Iterate, error: float, is_enough: bool) -> Measured:
        first, last = self._flows[0], self._flows[-1]
        tangent, noise = self._tangent, 0.0
        if self._is_estimate and not tangent.conditioning.is_extreme:
            # A rival's δ can be large, and the assembled matrix has rounded its product.
            noise = EPSILON * self._space.dot(np.abs(state.solution), tangent.jacobian.diagonal)
        rounding, scale = self._resolution(last, noise)
        flux_error = relative_change(first, last, rounding, scale) if error else 0.0
        return Measured(
            self._u, state.solution, first, last, error, flux_error, rounding, scale, is_enough
        )


def relative_change(
    outflows: np.ndarray, better: np.ndarray, rounding: float, scale: float | None = None
) -> float:
    """The largest error of the outflows, or 0 if it is rounding.

    It is relative to `scale`, by default the largest better outflow.
    """
    change, scale = _largest(outflows - better), _largest(better) if scale is None else scale
    return 0.0 if change <= rounding else change / (scale or change)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
