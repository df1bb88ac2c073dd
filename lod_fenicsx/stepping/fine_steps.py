"""Time steps that see the whole fine mesh: to a tolerance, or in the paper's basis."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lod_fenicsx.convergence.load_steps import NEWTON_STEPS_PER_STEP
from lod_fenicsx.errors import ConvergenceError, NotFiniteError, NotFiniteResidual
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.linear.solver import KrylovFailure
from lod_fenicsx.nonlinear.estimate import SHARPNESS, goal_of_estimate
from lod_fenicsx.nonlinear.goal import TINY, Goal, History, Measured
from lod_fenicsx.nonlinear.outflows import SMALL_FLOW
from lod_fenicsx.precision import LEAST_ERROR, NOISE
from lod_fenicsx.reduced.checks import MARGIN
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.stepping.equation import Storage
from lod_fenicsx.stepping.levels import Bdf, Fine, Level

#: The entries of a report that add up over the steps.
COUNTS = ("newton_iterations", "jacobians", "computed_cells", "sweeps", "krylov_iterations")
# A shorter time step is cheaper than more Krylov iterations than this for a rough Newton step.
_MOST_ROUGH_ITERATIONS = 30


class Step(NamedTuple):
    """The problem of one step, and the size of the flow before it."""

    formula: Bdf
    residual: Residual
    flow: float


class FineSteps:
    """Turns steps into levels. Its methods are collective.

    Attributes:
        counts: The work so far, under the names of `Report`.
    """

    def __init__(self, solver: Solver, storage: Storage) -> None:
        self._solver, self._fine, self._space = solver, solver.methods.fine, solver.space
        self._storage, self._tolerance = storage, solver.task.method.required_tolerance or 0.0
        self.counts, self._may_warn, self._has_failed = Counter[str](), True, False

    def first_level(self, u: np.ndarray, time: float) -> Level:
        """The initial values, for the present data."""
        space, stored = self._space, self._storage(u)
        if not np.isfinite(amount := space.sums(stored)).all():
            raise NotFiniteError("storage is NaN or infinite at the initial values of u.")
        gauge, outflows = u[:, space.element.gauge_nodes], np.zeros(self._fine.outflows.count)
        return Level(time, gauge, amount, outflows, 0 * amount, own=Fine(u, stored))

    def after(self, levels: Sequence[Level], formula: Bdf) -> Step:
        """The step that follows these levels."""
        stored = [level.fine.stored for level in levels[-formula.depth :]]
        return Step(formula, self._storage.residual(formula, stored), levels[-1].flow)

    def in_basis(self, step: Step, guess: np.ndarray, is_output: bool) -> Level:
        """By the paper's method."""
        solver = self._solver
        self._space.write(guess, solver.equation.u)
        solver.solve(step.residual, is_output)
        self.counts.update({key: getattr(solver.report, key) for key in COUNTS})
        u, estimate = solver.solution.u, solver.review.estimate
        errors = (estimate.error, estimate.flux_error) if estimate else None
        return self._level(step, u, step.residual(u), np.array(solver.outflows()), errors)

    def solve(self, step: Step, guess: np.ndarray, accuracy: float, scale: float) -> Level:
        """To a relative accuracy in H¹. A u that is tiny beside its `scale` so far is constant."""
        goal = Goal(accuracy)
        if not self._space.composition.has_several:
            goal = Goal(accuracy, negligible=NOISE * scale, is_all_or_nothing=True)
        return self._finished(step, self._reach(step, guess, goal, None))

    def check(self, step: Step, level: Level, vectors: np.ndarray) -> Level:
        """The fine solution, sharp enough to estimate the error of a level with this residual."""
        goal = goal_of_estimate(self._fine.space, level.u, level.outflows.tolist())
        # The margin of a check allows for a rougher estimate.
        goal = replace(goal, tolerance=MARGIN * SHARPNESS)
        return self._finished(step, self._reach(step, level.u, goal, vectors))

    def euler_error(self, levels: Sequence[Level], formula: Bdf, new: Level) -> float:
        """The root mean square of the error of the Euler step that has just been solved.

        It is half the step times the change of du/dt, which the equation gives at both ends. The
        step's own matrix damps the fast parts of that, as the step does.
        """
        if not self._fine.linear.is_set_up:
            return math.inf
        space, old = self._fine.space, levels[-1].fine
        start = old.u.copy()
        start[self._space.fixed.indices] = new.u[self._space.fixed.indices]
        change = self.after(levels, formula).residual(start)
        change += formula.rate * (new.stored - old.stored)
        error = space.unbatched(self._fine.tangent.precondition(space.batched(change / 2)))
        squares, count = total(space.comm, np.array([np.vdot(error, error), error.size]))
        return math.sqrt(squares / count) if math.isfinite(squares) else math.inf

    def _reach(self, step: Step, u: np.ndarray, goal: Goal, vectors: np.ndarray | None) -> Measured:
        history = History(NEWTON_STEPS_PER_STEP, _MOST_ROUGH_ITERATIONS)
        # A line search would measure a cell that gets wet by the film's Jacobian, and reject every
        # length. Full steps converge for such a convex storage.
        may_dry = self._solver.equation.film is not None
        goal = replace(goal, flux_floor=self._tolerance * step.flow / 4, takes_full_steps=may_dry)
        failed_before, self._has_failed = self._has_failed, False
        try:
            return self._fine.attempt(step.residual, u, goal, history, vectors)
        except ConvergenceError as error:
            if (
                isinstance(error, KrylovFailure)
                and self._space.composition.has_several
                and not self._fine.active
            ):
                # A shorter step would not help: it couples fields more strongly, as in a soil that
                # has no time to drain.
                outcome = self._fine.plainly(step.residual, [u], goal, history)
                if outcome.best is not None and not outcome.failure:
                    return outcome.best
            # Rounding may stop the iteration short of the step's goal, but within the tolerance.
            if history.best is not None and self._is_rounding(history.best):
                return history.best
            message = f"{error}.{self._fine.advice()}"
            # One shorter step has not helped, and where the storage is level no other would.
            self._has_failed = True
            may_creep = failed_before and self._storage.is_level_somewhere(u)
            if may_creep and (found := self._fine.after_creeping(step.residual, u, goal)):
                return found
            raise ConvergenceError(message) from None
        except NotFiniteResidual:
            raise ConvergenceError("the residual is NaN or infinite") from None
        finally:
            self.counts.update(sweeps=history.steps, newton_iterations=history.steps)
            self.counts.update(krylov_iterations=history.iterations, jacobians=history.jacobians)

    def _is_rounding(self, best: Measured) -> bool:
        """Whether its correction is tiny beside the gradient of u, or beside a level u itself."""
        change, height = (largest(self._space.comm, np.abs(f)) for f in (best.correction, best.u))
        is_level = not self._space.composition.has_several and change <= LEAST_ERROR * height
        return is_level or best.error <= min(TINY, self._tolerance)

    def _finished(self, step: Step, measured: Measured) -> Level:
        """The level of u with its last correction, whose balance is exact."""
        fine = self._fine
        balanced = fine.balanced(step.residual, fine.corrected(measured), step.flow)
        level = self._level(step, *balanced, (measured.error, measured.flux_error))
        if self._may_warn and fine.advice(self._tolerance):
            flow = level.flow * fine.outflows.units.min()
            measured = replace(measured, flux_scale=max(measured.flux_scale, flow))
            self._may_warn = not fine.warn_of_rounding(measured, self._tolerance)
        return level

    def _level(
        self,
        step: Step,
        u: np.ndarray,
        vectors: np.ndarray,
        outflows: np.ndarray,
        errors: tuple[float, float] | None,
    ) -> Level:
        stored, (history,) = self._storage(u), step.residual.loads
        rates = step.formula.rate * stored - history
        amount, sink, storing = map(self._space.sums, (stored, vectors - rates, np.abs(rates)))
        if not np.isfinite(amount + sink).all():
            raise ConvergenceError("the residual is NaN or infinite")
        flow = max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * storing.sum())
        inflow = -sink - outflows.reshape(-1, len(sink)).sum(axis=0)
        time, gauge, own = step.formula.time, u[:, self._space.element.gauge_nodes], Fine(u, stored)
        is_checked = errors is not None
        return Level(time, gauge, amount, outflows, inflow, flow, own, None, is_checked, errors)
