"""The Newton correction δ at one iterate u, which is also the estimate of that iterate's error.

The linear solver works on J δ = -F(u). Then |δ|₁ / |u + δ|₁ estimates the H¹ error, and the change
that δ makes to the outflows estimates theirs. The iterate is accepted when the estimate and the
*rest*, the linear solver's bound of the error of δ, together meet the goal.
"""

import math
import zlib
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lod_fenicsx.linear.krylov import Vectors
from lod_fenicsx.linear.solver import Iterate
from lod_fenicsx.nonlinear.active_set import ActiveSet
from lod_fenicsx.nonlinear.goal import TINY, Goal, Measured
from lod_fenicsx.nonlinear.outflows import Outflows, Resolution, largest_size, relative_change
from lod_fenicsx.nonlinear.tangent import Tangent
from lod_fenicsx.precision import EPSILON, LEAST_ERROR

#: A rougher linear solve than to this share would hold and release nodes at random.
BOUNDED_FORCING = 1e-3
# A new active set moves its edge by a node or more. Give up after it could cross the mesh 4 times.
_MOST_SETS = 4
# After this many iterations, the bound of an error that meets the goal stands for its estimate.
# A sharper one could take as long as the solve itself.
_MOST_SHARPENING = 50


@dataclass
class Correction:
    """Solves for δ until it is known well enough. Its methods are collective.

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
    is_trusted: bool = False

    def __post_init__(self) -> None:
        self._space, self._batched = self.tangent.space, self.tangent.space.batched(self.u)

    def solve(
        self, z: np.ndarray, size: float, has_lower_order: bool, most_iterations: int | None = None
    ) -> tuple[Measured, float]:
        """Return u with δ and its errors, and the norm by which the next contraction is measured.

        Args:
            z, size: M⁻¹F(u), which is overwritten, and its norm. Only bounds change that norm.
        """
        np.negative(z, out=z)
        if self.goal.is_all_or_nothing and (rejected := self._rejected_at_once(z, size)):
            return rejected, size
        self.outflows.weigh(self.tangent.jacobian, self.u, has_lower_order)
        if self.outflows.active is not None:
            return self._within_bounds(self.outflows.active)
        return self._iterate((self._space.zeros(), -self.residual, z), most_iterations), size

    def _rejected_at_once(self, delta: np.ndarray, step: float) -> Measured | None:
        """Return u without its costly outflows if δ is exact, and too large for the goal."""
        if not self.tangent.linear.is_exact or step <= self.flat:
            return None
        better, active = self._batched + delta, self.outflows.active
        if active is not None and not active.has_no_effect_on(better):
            return None
        size = self._space.seminorm(better)
        if not step > max(self.goal.tolerance, TINY) * size:
            return None
        unknown, error = np.zeros(0), step / (size or step)
        return Measured(self.u, self.residual, delta, unknown, unknown, error, math.inf, 0, 0)

    def _within_bounds(self, active: ActiveSet) -> tuple[Measured, float]:
        """Solve for δ with one active set after another, until the set no longer changes."""
        tangent, space = self.tangent, self._space
        self.forcing = min(self.forcing, BOUNDED_FORCING)
        # A node that is wrongly held can hide its neighbours, and so on across the whole mesh.
        across = space.fine.dof_counts[1] ** (1 / space.fine.pattern.dim)
        share, seen = min(self.goal.tolerance, BOUNDED_FORCING) / across**2, set[tuple]()
        while True:
            (delta := space.zeros())[:] = active.gaps(self._batched)
            load = tangent.jacobian.multiply(delta)
            z = tangent.precondition(r := -self.residual - load)
            size = space.norm(z + delta)
            measured = replace(self._iterate((delta, r, z), None), bound_load=load)
            state = tuple(space.comm.allgather(zlib.crc32(active.sides.astype(np.int8).tobytes())))
            if state in seen or len(seen) > _MOST_SETS * across:
                # The linearization has no solution within the bounds, but a step may lead to one.
                is_enough = measured.is_enough and measured.error <= TINY
                return replace(measured, is_enough=is_enough), size
            if not active.revise(self._batched + delta, -r, tangent.jacobian.diagonal, share):
                return measured, size
            seen.add(state)
            del self._resolution  # It would keep the old Jacobian beside the new one.
            tangent.hold(active.sides != 0, self.u)

    def _iterate(self, vectors: Vectors, most_iterations: int | None) -> Measured:
        """Improve (δ, -F(u) - Jδ, M⁻¹ times that) in place, until `_judge` has a verdict."""
        tangent, noise = self.tangent, 0.0
        outflows = self._better_outflows = self.outflows(self.residual)
        self._flows = [self.outflows.comparable(outflows)]
        self._latest_sizes: tuple[float, float, float] | None = None
        self._verdict: tuple[float, bool] | None = None
        state = tangent.linear.solve(tangent.jacobian, vectors, self._is_accurate, most_iterations)
        error, is_enough = self._verdict or self._judge_exact(state)
        if self.goal.candidate is not None and not tangent.linear.conditioning.is_extreme:
            # A candidate's δ can be large, and the assembled matrix has rounded its product.
            terms = self.outflows.in_units(tangent.jacobian.diagonal)
            noise = EPSILON * self._space.dot(np.abs(state.solution), terms)
        first, last = self._flows[0], self._flows[-1]
        rounding, scale = self._resolution(last, noise)
        flux_error = relative_change(first, last, rounding, scale) if error else 0.0
        functions = self.u, self.residual, state.solution
        errors = error, flux_error, rounding, scale
        return Measured(*functions, outflows, self._better_outflows, *errors, is_enough)

    def _is_accurate(self, state: Iterate) -> bool:
        if state.iterations == 0:
            jacobian, energy = self.tangent.jacobian, state.energy_bound()
            self._resolution = Resolution(self.outflows, jacobian, self.u, self.residual, energy)
            return False
        self._better_outflows = -self.outflows(state.residual)
        self._flows.append(self.outflows.comparable(self._better_outflows))
        self._verdict = self._judge(state)
        return self._verdict is not None

    def _judge(self, state: Iterate) -> tuple[float, bool] | None:
        """Return the error of u and whether it meets the goal, or None to go on iterating."""
        rest, forcing = state.error_bound(), max(self.forcing, LEAST_ERROR)
        flat = self.flat
        # The sizes change little in one iteration, so they are renewed only for a decision.
        if self._latest_sizes is not None:
            step, _, allowed = self._latest_sizes
            if rest > max(forcing * step, allowed, flat):
                return None
        step, size, allowed = self._latest_sizes = self._sizes(state)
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
            is_met = step + rest <= allowed and flux_step + flux_rest <= flux_allowed
            if is_met and (is_sharp or state.iterations >= _MOST_SHARPENING):
                return (step if is_sharp else step + rest) / (size or 1.0), True
            if rest > step / 4:
                return None
        if rest <= forcing * step or (rest <= min(step, allowed) and flux_rest <= flux_allowed):
            return step / (size or step), False
        return None

    def _judge_exact(self, state: Iterate) -> tuple[float, bool]:
        """Judge u when the linear residual has vanished, so that δ has no rest."""
        step, size, allowed = self._sizes(state)
        flux_step, _, flux_allowed = self._flux_sizes(state)
        is_small = step <= allowed and flux_step <= flux_allowed
        return step / (size or step or 1.0), is_small and (self.is_trusted or step <= TINY * size)

    def _sizes(self, state: Iterate) -> tuple[float, float, float]:
        """Return the H¹ norms of δ, of u + δ, and of the error that the goal allows."""
        goal, better = self.goal, self._batched + state.solution
        step, size = self._space.norm(state.solution), self._space.seminorm(better)
        if goal.candidate is None:
            # The fine solution may be smaller than u + δ by as much as the error.
            return step, size, size * goal.tolerance / (1 + goal.tolerance)
        better -= goal.candidate
        distance = min(max(self._space.norm(better), LEAST_ERROR * size), size)
        return step, size, goal.tolerance * distance

    def _flux_sizes(self, state: Iterate) -> tuple[float, float, float]:
        """Return the outflows' change by δ, its rest, and the error that the goal allows."""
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
            distance = largest_size(last - self.outflows.comparable(goal.candidate_outflows))
            allowed = max(goal.tolerance * min(distance, scale), TINY * scale)
        rounding, _ = self._resolution(last)
        floor = goal.flux_floor * self.outflows.units.min()
        return largest_size(last - first), rest, max(allowed, rounding, floor)
