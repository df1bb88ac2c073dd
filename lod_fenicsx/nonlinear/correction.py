"""The Newton correction δ at one iterate u, which is also the estimate of that iterate's error.

The linear solver works on J δ = -F(u). Then |δ|₁ / |u + δ|₁ estimates the H¹ error, and the change
that δ makes to the outflows estimates theirs. The iterate is accepted when the estimate and the
*rest*, the linear solver's bound of the error of δ, together meet the goal.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lod_fenicsx.linear.krylov import Vectors
from lod_fenicsx.linear.solver import Iterate
from lod_fenicsx.nonlinear.goal import TINY, Goal, Measured
from lod_fenicsx.nonlinear.outflows import Outflows, Resolution, largest_size, relative_change
from lod_fenicsx.nonlinear.tangent import Tangent
from lod_fenicsx.precision import EPSILON, LEAST_ERROR


class _Sizes(NamedTuple):
    """H¹ seminorms: of δ, of u + δ, and of the error that the goal allows."""

    step: float
    size: float
    allowed: float


@dataclass
class Correction:
    """Tells the linear solver when δ is known well enough. Its methods are collective.

    Attributes:
        residual: F(u) in batched form.
        flat: The seminorm below which a function counts as constant.
        forcing: The share of δ that may be left unsolved if u needs another step anyway.
        is_trusted: Whether the linearization is known to hold near u.
    """

    tangent: Tangent
    outflows: Outflows
    u: np.ndarray
    residual: np.ndarray
    goal: Goal
    flat: float
    forcing: float
    is_trusted: bool

    def __post_init__(self) -> None:
        self._space, self._batched = self.tangent.space, self.tangent.space.batched(self.u)
        self._first = self._last = self.outflows(self.residual)
        self._flows = [self.outflows.comparable(self._first)]
        self._latest: _Sizes | None = None
        self._verdict: tuple[float, bool] | None = None

    def solve(self, vectors: Vectors, most_iterations: int | None) -> Measured:
        """Iterate until u is accepted, or δ is good enough for a step.

        Args:
            vectors: A first δ, -F(u) - Jδ, and M⁻¹ times that. They are updated in place.
        """
        tangent, space = self.tangent, self._space
        state = tangent.linear.solve(tangent.jacobian, vectors, self._is_accurate, most_iterations)
        (error, is_enough), noise = self._verdict or self._judge_exact(state), 0.0
        if self.goal.candidate is not None and not tangent.linear.conditioning.is_extreme:
            # A candidate's δ can be large, and the assembled matrix has rounded its product.
            terms = self.outflows.in_units(tangent.jacobian.diagonal)
            noise = EPSILON * space.dot(np.abs(state.solution), terms)
        first, last = self._flows[0], self._flows[-1]
        rounding, scale = self._resolution(last, noise)
        flux_error = relative_change(first, last, rounding, scale) if error else 0.0
        errors = error, flux_error, rounding, scale
        outflows = self._first, self._last
        return Measured(self.u, self.residual, state.solution, *outflows, *errors, is_enough)

    def _is_accurate(self, state: Iterate) -> bool:
        if state.iterations == 0:
            jacobian, energy = self.tangent.jacobian, state.energy_bound()
            self._resolution = Resolution(self.outflows, jacobian, self.u, self.residual, energy)
            return False
        self._last = -self.outflows(state.residual)
        self._flows.append(self.outflows.comparable(self._last))
        self._verdict = self._judge(state)
        return self._verdict is not None

    def _judge(self, state: Iterate) -> tuple[float, bool] | None:
        """The error of u and whether it meets the goal, or None if the iteration must go on."""
        rest, forcing = state.error_bound(), max(self.forcing, LEAST_ERROR)
        flat, known = self.flat, self._latest
        # The sizes change little in one iteration, so they are renewed only for a decision.
        if known is not None and rest > max(forcing * known.step, known.allowed, flat):
            return None
        step, size, allowed = self._latest = self._sizes(state)
        if max(step + rest, size) <= flat:
            return 0.0, True
        flux_step, flux_rest, flux_allowed = self._flux_sizes(state)
        if step + rest < self.goal.near * size:
            if rest <= allowed and flux_rest <= flux_allowed:
                return step / size, True
            if rest > LEAST_ERROR * step:
                return None
        may_pass = step <= allowed and flux_step <= flux_allowed
        if may_pass and (self.is_trusted or step <= TINY * size):
            # The estimate is reported, so its rest must be small beside it too.
            is_sharp = rest <= step or step + rest <= flat
            if is_sharp and step + rest <= allowed and flux_step + flux_rest <= flux_allowed:
                return step / (size or 1.0), True
            if rest > step / 4:
                return None
        if rest <= forcing * step or (rest <= min(step, allowed) and flux_rest <= flux_allowed):
            return step / (size or step), False
        return None

    def _judge_exact(self, state: Iterate) -> tuple[float, bool]:
        """The same when the linear residual has vanished, so that there is no rest."""
        step, size, allowed = self._sizes(state)
        flux_step, _, flux_allowed = self._flux_sizes(state)
        is_small = step <= allowed and flux_step <= flux_allowed
        return step / (size or step or 1.0), is_small and (self.is_trusted or step <= TINY * size)

    def _sizes(self, state: Iterate) -> _Sizes:
        goal, better = self.goal, self._batched + state.solution
        step, size = self._space.norm(state.solution), self._space.seminorm(better)
        if goal.candidate is None:
            # The fine solution may be smaller than u + δ by as much as the error.
            return _Sizes(step, size, size * goal.tolerance / (1 + goal.tolerance))
        better -= goal.candidate
        distance = min(max(self._space.norm(better), LEAST_ERROR * size), size)
        return _Sizes(step, size, goal.tolerance * distance)

    def _flux_sizes(self, state: Iterate) -> tuple[float, float, float]:
        """The outflows' change by δ, the rest of that, and the error that the goal allows."""
        goal, first, last = self.goal, self._flows[0], self._flows[-1]
        # The changes of later iterations fall off like a geometric series, with a rate that is
        # about 1 - √λ. One change can be small by chance, so the larger of two is taken.
        changes = [largest_size(b - a) for a, b in pairwise(self._flows[-3:])]
        rest = max(changes, default=0.0) / math.sqrt(state.least_eigenvalue)
        scale = largest_size(last)
        if goal.candidate is None:
            allowed = scale * goal.flux_share * goal.tolerance / (1 + goal.tolerance)
        elif goal.candidate_outflows is None:
            allowed = math.inf
        else:
            distance = min(
                largest_size(last - self.outflows.comparable(goal.candidate_outflows)), scale
            )
            allowed = max(goal.tolerance * distance, TINY * scale)
        rounding, _ = self._resolution(last)
        floor = goal.flux_floor * self.outflows.units.min()
        return largest_size(last - first), rest, max(allowed, rounding, floor)
