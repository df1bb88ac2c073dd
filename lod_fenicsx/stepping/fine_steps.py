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
from lod_fenicsx.nonlinear.outflows import CLOSED, SMALL_FLOW
from lod_fenicsx.nonlinear.remedies import newton_from, pseudo_transient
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
    """Solves the problems of steps on the fine mesh. Its methods are collective.

    Attributes:
        counts: The work so far, under the names of `Report`.
    """

    def __init__(self, solver: Solver, storage: Storage) -> None:
        self._solver, self._space = solver, solver.space
        self.fine_solver, self.storage = solver.methods.fine, storage
        self._tolerance = solver.task.method.required_tolerance or 0.0
        self.counts = Counter[str]()
        self._may_warn, self._has_failed = True, False

    def first_level(self, u: np.ndarray, time: float) -> Level:
        """Return the level of the initial values, for the present data."""
        space, stored = self._space, self.storage(u)
        if not np.isfinite(amount := space.sums(stored)).all():
            raise NotFiniteError("storage is NaN or infinite at the initial values of u.")
        gauge = u[:, space.element.gauge_nodes]
        outflows = np.zeros(self.fine_solver.outflows.count)
        return Level(time, gauge, amount, outflows, 0 * amount, own=Fine(u, stored))

    def after(self, levels: Sequence[Level], formula: Bdf) -> Step:
        """Return the step that follows these levels."""
        stored = [level.fine.stored for level in levels[-formula.depth :]]
        return Step(formula, self.storage.residual(formula, stored), levels[-1].flow)

    def in_basis(self, step: Step, guess: np.ndarray, is_output: bool) -> Level:
        """Solve a step by the paper's method."""
        solver = self._solver
        self._space.write(guess, solver.equation.u)
        solver.solve(step.residual, is_output)
        self.counts.update({key: getattr(solver.report, key) for key in COUNTS})
        u, estimate = solver.solution.u, solver.review.estimate
        errors = (estimate.error, estimate.flux_error) if estimate else None
        return self._level(step, u, step.residual(u), np.array(solver.outflows()), errors)

    def solve(self, step: Step, guess: np.ndarray, accuracy: float, scale: float) -> Level:
        """Solve a step to a relative accuracy in H¹. Variations tiny beside `scale` count as 0."""
        goal = Goal(accuracy)
        if not self._space.composition.has_several:
            goal = Goal(accuracy, negligible=NOISE * scale, is_all_or_nothing=True)
        return self._finished(step, self._reach(step, guess, goal, None))

    def check(self, step: Step, level: Level, vectors: np.ndarray) -> Level:
        """Solve a step sharply enough to estimate the error of a level with this residual."""
        goal = goal_of_estimate(self.fine_solver.space, level.u, level.outflows.tolist())
        # The margin of a check allows for a rougher estimate.
        goal = replace(goal, tolerance=MARGIN * SHARPNESS)
        return self._finished(step, self._reach(step, level.u, goal, vectors))

    def euler_error(self, levels: Sequence[Level], formula: Bdf, new: Level) -> float:
        """Return the root mean square of the error of the Euler step that has just been solved.

        It is half the step times the change of du/dt, which the equation gives at both ends. The
        step's own matrix damps the fast parts of that, as the step does.
        """
        if not self.fine_solver.linear.is_set_up:
            return math.inf
        space, old = self.fine_solver.space, levels[-1].fine
        start = old.u.copy()
        start[self._space.fixed.indices] = new.u[self._space.fixed.indices]
        change = self.after(levels, formula).residual(start)
        change += formula.rate * (new.stored - old.stored)
        error = space.unbatched(self.fine_solver.tangent.precondition(space.batched(change / 2)))
        squares, count = total(space.comm, np.array([np.vdot(error, error), error.size]))
        return math.sqrt(squares / count) if math.isfinite(squares) else math.inf

    def _reach(self, step: Step, u: np.ndarray, goal: Goal, vectors: np.ndarray | None) -> Measured:
        fine, has_several = self.fine_solver, self._space.composition.has_several
        history = History(NEWTON_STEPS_PER_STEP, _MOST_ROUGH_ITERATIONS)
        # A line search would measure a cell that gets wet by the film's Jacobian, and reject every
        # length. Full steps converge for such a convex storage.
        may_dry = self._solver.equation.film is not None
        goal = replace(goal, flux_floor=self._tolerance * step.flow / 4, takes_full_steps=may_dry)
        failed_before, self._has_failed = self._has_failed, False
        try:
            return fine.newton.reach(step.residual, u, goal, history, vectors)
        except ConvergenceError as error:
            if isinstance(error, KrylovFailure) and has_several and not fine.outflows.active:
                # A shorter step would not help: it couples fields more strongly, as in a soil that
                # has no time to drain.
                outcome = fine.plainly(step.residual, [u], goal, history)
                if outcome.best is not None and not outcome.failure:
                    return outcome.best
            # Rounding may stop the iteration short of the step's goal, but within the tolerance.
            if history.best is not None and self._is_rounding(history.best):
                return history.best
            message = f"{error}.{fine.advice()}"
            self._has_failed = True
            # One shorter step has not helped, and where the storage is constant no other would.
            if failed_before and self.storage.is_constant_somewhere(u):
                guesses = pseudo_transient(fine.newton, step.residual, u)
                if (found := newton_from(guesses, fine.newton, step.residual, goal)) and found.best:
                    return found.best
            raise ConvergenceError(message) from None
        except NotFiniteResidual:
            raise ConvergenceError("the residual is NaN or infinite") from None
        finally:
            self.counts.update(sweeps=history.steps, newton_iterations=history.steps)
            self.counts.update(krylov_iterations=history.iterations, jacobians=history.jacobians)

    def _is_rounding(self, best: Measured) -> bool:
        """Whether the correction is tiny beside the gradient of u, or beside u itself."""
        change, height = (largest(self._space.comm, np.abs(f)) for f in (best.correction, best.u))
        is_tiny = not self._space.composition.has_several and change <= LEAST_ERROR * height
        return is_tiny or best.error <= min(TINY, self._tolerance)

    def _finished(self, step: Step, measured: Measured) -> Level:
        """Return the level of an iterate plus its last correction, with an exact balance."""
        fine = self.fine_solver
        u, vectors = self._balanced(step, fine.corrected(measured))
        fine.newton.continue_from(u)
        outflows = fine.outflows(fine.space.batched(vectors))
        level = self._level(step, u, vectors, outflows, (measured.error, measured.flux_error))
        if self._may_warn and fine.advice(self._tolerance):
            flow = level.flow * fine.outflows.units.min()
            measured = replace(measured, flux_scale=max(measured.flux_scale, flow))
            self._may_warn = not fine.warn_of_rounding(measured, self._tolerance)
        return level

    def _balanced(self, step: Step, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u plus constants that balance the components without an outflow, and F of that."""
        fine, space = self.fine_solver, self._space
        units = np.eye(space.components)[fine.outflows.closed_components()]
        vectors = step.residual(u)
        if not len(units):
            return u, vectors
        rest, slopes = units @ space.sums(vectors), None
        size = space.sums(np.abs(vectors) + np.abs(sum(step.residual.loads))).sum()
        for _ in range(NEWTON_STEPS_PER_STEP):
            if np.abs(rest).max() <= max(CLOSED * step.flow / 10, 1e-15 * size):
                break
            if slopes is None:
                # The batched form pads the cells with zeros, which add nothing to a sum.
                products = map(fine.tangent.jacobian.multiply, map(fine.space.constant, units))
                slopes = units @ np.transpose([space.sums(product) for product in products])
            shift = -np.linalg.lstsq(slopes, rest)[0]
            trial = step.residual(shifted := fine.newton.clipped(u + space.constant(shift @ units)))
            after = units @ space.sums(trial)
            if not np.abs(after).max() < np.abs(rest).max():
                break
            # Broyden's update, which for one component is the secant method.
            length = math.hypot(*shift)
            slopes = slopes + np.outer(after / length, shift / length)
            u, vectors, rest = shifted, trial, after
        return u, vectors

    def _level(
        self,
        step: Step,
        u: np.ndarray,
        vectors: np.ndarray,
        outflows: np.ndarray,
        errors: tuple[float, float] | None,
    ) -> Level:
        stored, (history,) = self.storage(u), step.residual.loads
        rates = step.formula.rate * stored - history
        amount, sink, storing = map(self._space.sums, (stored, vectors - rates, np.abs(rates)))
        if not np.isfinite(amount + sink).all():
            raise ConvergenceError("the residual is NaN or infinite")
        flow = max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * storing.sum())
        inflow = -sink - outflows.reshape(-1, len(sink)).sum(axis=0)
        time, gauge = step.formula.time, u[:, self._space.element.gauge_nodes]
        own, is_checked = Fine(u, stored), errors is not None
        return Level(time, gauge, amount, outflows, inflow, flow, own, None, is_checked, errors)
