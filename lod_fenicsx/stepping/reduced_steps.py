"""Time steps in the learned space, and their checks on the fine mesh."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError, LodWarning
from lod_fenicsx.solvers.reduced.learner import Learner
from lod_fenicsx.solvers.reduced.model import Past, Reduced, ReducedModel
from lod_fenicsx.stepping.build_up import BuildUp
from lod_fenicsx.stepping.fine_steps import FineSteps
from lod_fenicsx.stepping.levels import Coarse, Formula, Level, extrapolate
from lod_fenicsx.stepping.state import State

# The first model waits for so many lessons, so that its quadrature has something to be trained on.
_FIRST_LESSONS = 3


class Context(NamedTuple):
    """Where a step stands in its run.

    Attributes:
        accuracy: The relative error that its solve may leave.
        is_last: Whether it ends an `advance`.
        needs_check: Whether it is checked in any case.
        delivered: The time of an unchecked result that was handed over since the last check.
    """

    formula: Formula
    accuracy: float
    is_last: bool
    needs_check: bool
    delivered: float | None


class Verdict(NamedTuple):
    """What has become of a step.

    Attributes:
        error: That of the reduced steps, if this one was checked or inspected.
        build_up: What that has found left in the level.
    """

    level: Level
    error: float = 0.0
    build_up: BuildUp | None = None


class ReducedSteps:
    """All methods are collective.

    Args:
        functions_may_change: Whether a step must look for changes in the forms' Functions.
    """

    def __init__(
        self, learner: Learner, fine: FineSteps, tolerance: float, functions_may_change: bool
    ) -> None:
        self.learner, self._fine, self._tolerance = learner, fine, tolerance
        self._may_always_change = self._may_have_changed = functions_may_change
        self._errors_linger = True

    def expect_changes(self) -> None:
        """The caller has had the chance to change any Function."""
        self._may_have_changed = True

    def learn(self, level: Level) -> None:
        """From a step on the fine mesh, while the data is still its own."""
        self.learner.teach(level.u, self._fine.seminorm(level.u))

    def take(
        self, formula: Formula, levels: Sequence[Level], smooth: int, accuracy: float
    ) -> Level | None:
        """The next level, or None if the step must be taken on the fine mesh.

        Args:
            smooth: How many of the levels may be extrapolated.
        """
        learner, may_change = self.learner, self._may_have_changed
        if may_change and not learner.suits_the_data():
            return None
        with suppress(ConvergenceError):
            if (model := learner.renew(_FIRST_LESSONS)) is None:
                return None
            known = [
                one for one in levels[-max(smooth, 1) :] if one.coarse and one.coarse.model is model
            ]
            start = model.reference
            if known:
                vectors = [one.coarse.found.x for one in known if one.coarse]
                start = extrapolate([one.time for one in known], vectors, formula.time)
            elif self._errors_linger:
                # What the space cannot hold of the last level is lost, and only a check sees that.
                learner.schedule.distrust()
            past = self._past(model, formula, levels)
            found = model.solve(start, accuracy, past, functions_may_change=may_change)
            self._may_have_changed = self._may_always_change
            self._fine.counts["newton_iterations"] += len(found.norms) - 1
            return self._level(formula, model, found)
        self.give_up()
        return None

    def give_up(self) -> None:
        """Take fine steps until a new model is due."""
        self.learner.model = None

    def judge(self, level: Level, state: State, context: Context) -> Verdict:
        """Check or inspect a step if that is due. One that is handed over gets an exact balance."""
        assert level.coarse is not None
        schedule, model, found = self.learner.schedule, level.coarse.model, level.coarse.found
        marks, is_inspected = self.learner.marks(found, level.gauge), model.may_hide_events
        is_far = schedule.is_far(marks)
        if not (is_far or schedule.is_overdue or context.needs_check):
            if context.is_last and not model.has_exact_balance:
                level = self._integrated_exactly(level, state, context)
            error, build_up = 0.0, None
            if is_inspected:
                error, build_up = self._fine.inspect(level, context.formula, state)
            if 2 * error <= self._tolerance:
                schedule.unchecked += 1
                return Verdict(level, error, build_up)
        try:
            fine, error, build_up = self._check(level, state, context.formula)
        except ConvergenceError:
            self.give_up()
            return Verdict(level, math.inf)
        if error <= self._tolerance:
            self.learner.earn(schedule.unchecked)
        may_be_old = not (is_far or is_inspected) and context.delivered is not None
        if error > 2 * self._tolerance and may_be_old:
            # This step is no further from the checked ones than those that were handed over.
            warnings.warn(
                f"A check found an error of {error:.2g}, so the unchecked results up to t = "
                f"{context.delivered:g} may have missed the tolerance too. "
                'check = "always" rules that out.',
                LodWarning,
                stacklevel=6,
            )
        schedule.record(marks, 2 * error / self._tolerance)
        if 2 * error > self._tolerance:
            self.learn(fine)
            self.give_up()
            return Verdict(fine, error, build_up)
        if not model.storage.is_exact:
            model.storage.anchor(found.x, model.storage.vectors(level.u))
        # The next steps extrapolate the coarse form, which a jump to the fine one would disturb.
        return Verdict(replace(fine, gauge=level.gauge, coarse=level.coarse), error, build_up)

    def _check(self, level: Level, state: State, formula: Formula) -> Verdict:
        assert level.coarse is not None
        self._fine.prepare(formula, state.levels)
        residual = self._fine.residual(level.u)
        fine = self._fine.improve(level.u, level.outflows, residual)
        smooth = level.coarse.model.drift(level.coarse.found.x, residual, level.time - state.start)
        source = -state.reduced_share(level.time) * residual
        error, own, left = self._fine.build_up(
            state.build_up, fine, fine.u - level.u, source, smooth
        )
        self._errors_linger = error > 1.2 * own or not state.reduced_time
        flux_error = np.abs(fine.outflows - level.outflows).max(initial=0.0) / (fine.flow or 1.0)
        errors = error, float(flux_error)
        return Verdict(replace(fine, errors=errors), max(errors), left)

    def _integrated_exactly(self, level: Level, state: State, context: Context) -> Level:
        assert level.coarse is not None
        model, start = level.coarse.model, level.coarse.found.x
        past = self._past(model, context.formula, state.levels)
        found = model.solve(
            start, context.accuracy, past, is_sampled=False, functions_may_change=False
        )
        exact = self._level(context.formula, model, found)
        model.storage.anchor(found.x, exact.fine.stored)
        return exact

    def _past(self, model: ReducedModel, formula: Formula, levels: Sequence[Level]) -> Past:
        stored = [level.stored_in(model) for level in levels[-formula.depth :]]
        return Past(formula.rate, formula.history(stored))

    def _level(self, formula: Formula, model: ReducedModel, found: Reduced) -> Level:
        amount = model.frame.dot(model.ones, found.stored)
        return Level(
            formula.time,
            model.frame.gauge(found.x),
            amount,
            found.outflows,
            -found.sink - found.outflows.reshape(-1, len(amount)).sum(axis=0),
            found.flow,
            coarse=Coarse(model, found, self.learner.constants()),
            is_checked=False,
        )
