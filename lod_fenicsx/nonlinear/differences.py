"""Keeps the difference of two solves accurate when the data has changed only a little.

Two solutions that each meet the tolerance may differ by nothing, or by mere solver error. So after
a small change, u solves F(u) = r, where r is the residual that an earlier solve has left. All those
solutions have nearly the same error, which cancels in a difference quotient or a sample's spread.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lod_fenicsx.errors import ConvergenceError, TensorError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.nonlinear.goal import TINY, Goal, History, Measured, Outcome
from lod_fenicsx.nonlinear.outflows import relative_change
from lod_fenicsx.nonlinear.solver import FineSolver

# A difference quotient is wrong by about the size of its step. The solver adds this share of that.
_SHARE = 0.1


class Differences:
    """Revises each steady solution that lies close to the one before. It is collective."""

    def __init__(self, solver: FineSolver) -> None:
        self._solver, self._space = solver, solver.space
        # The last solution, and the batched residual that later solutions keep.
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def follow(self, residual: Residual, outcome: Outcome, tolerance: float) -> Outcome:
        """Return the outcome of a solve, with its solution revised if the change was small.

        A change above the root of the tolerance is known to that root without any revision.
        """
        last, self._last = self._last, None
        best = outcome.best
        if best is None or outcome.failure or outcome.fallback:
            return outcome
        if last is not None and (size := self._solver.seminorm(best.u)):
            change = self._space.norm(self._space.batched(best.u - last[0])) / size
            if change < tolerance**0.5:
                with suppress(ConvergenceError, TensorError):
                    best = self._revised(residual, best, last, change, tolerance, outcome.history)
                self._solver.spare_memory()
        if self._last is None:
            active = self._solver.outflows.active
            kept = best.residual if active is None else best.residual * (active.sides == 0)
            self._last = best.u, kept
        return replace(outcome, best=best)

    def _revised(
        self,
        residual: Residual,
        best: Measured,
        last: tuple[np.ndarray, np.ndarray],
        change: float,
        tolerance: float,
        history: History,
    ) -> Measured:
        """Return the solution with the kept residual, or a sharper one if that misses the goal."""
        solver, space = self._solver, self._space
        last_u, kept = last

        def solve(problem: Residual, start: np.ndarray, goal: Goal) -> Measured:
            found = solver.newton.reach(problem, start, goal, own := History())
            history.count(own.iterations, own.jacobians)
            return found

        load = space.unbatched(kept)
        load[space.fine.fixed.indices] = 0.0
        goal = Goal(max(tolerance, _SHARE * change, TINY), space.batched(last_u), near=TINY)
        start = last_u if change < 2 * tolerance else best.u
        if solver.jacobian_error > goal.tolerance and not residual.equation.is_linear:
            solver.tangent.renew(start)
        u = solver.corrected(solve(replace(residual, loads=(*residual.loads, load)), start, goal))
        r = space.batched(residual(u))
        if not (revised := self._compared(u, r, best, tolerance)).is_enough:
            best = solve(residual, best.u, Goal(_SHARE**2 * tolerance))
            if not (revised := self._compared(u, r, best, tolerance)).is_enough:
                return best
        self._last = u, kept
        return revised

    def _compared(self, u: np.ndarray, r: np.ndarray, best: Measured, tolerance: float) -> Measured:
        """Measure u, whose residual is r, by its distance from the corrected `best`."""
        space, outflows = self._space, self._solver.outflows
        correction, own = space.batched(best.u - u) + best.correction, outflows(r)
        error = space.norm(correction) / self._solver.seminorm(best.u)
        flows = outflows.comparable(own), outflows.comparable(best.better_outflows)
        flux_error = relative_change(*flows, best.flux_rounding, best.flux_scale)
        is_enough = max(error + best.error, flux_error + best.flux_error) <= tolerance
        errors = error, flux_error, best.flux_rounding, best.flux_scale
        return Measured(u, r, correction, own, best.better_outflows, *errors, is_enough)
