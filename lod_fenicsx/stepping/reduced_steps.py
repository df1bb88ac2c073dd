"""Time steps in the learned space, and their checks on the fine mesh."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.solvers.reduced.learner import Learner
from lod_fenicsx.solvers.reduced.model import Past, Reduced, ReducedModel
from lod_fenicsx.stepping.fine_steps import FineSteps
from lod_fenicsx.stepping.levels import Coarse, Formula, Level, extrapolate

# The first model waits for so many lessons, so that its quadrature has something to be trained on.
_FIRST_LESSONS = 3


class Verdict(NamedTuple):
    """What has become of a reduced step.

    Attributes:
        error: That of the steps since the last check, if this one was checked.
    """

    level: Level
    error: float = 0.0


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

    def judge(
        self, level: Level, formula: Formula, levels: Sequence[Level], context: "Context"
    ) -> Verdict:
        """Check a step if that is due. A step that is handed over gets an exact balance."""
        assert level.coarse is not None
        schedule, model, found = self.learner.schedule, level.coarse.model, level.coarse.found
        marks = self.learner.marks(model, found)
        if not schedule.is_due(marks, context.undelivered if context.is_last else 0):
            if context.is_last and not model.has_exact_balance:
                level = self._integrated_exactly(level, formula, levels, context.accuracy)
            schedule.unchecked += 1
            return Verdict(level)
        self._fine.prepare(formula, levels)
        comparison = self._fine.compare(level.u, found.outflows, context.duration)
        fine, drift = comparison.level, model.drift(found.x, comparison.residual, context.duration)
        flux_error = np.abs(fine.outflows - found.outflows).max(initial=0.0) / (fine.flow or 1.0)
        error = max(float(np.hypot(comparison.error, drift)), flux_error)
        if error <= self._tolerance:
            self.learner.earn(schedule.unchecked)
        schedule.record(marks, 2 * error / self._tolerance)
        if 2 * error > self._tolerance:
            self.learn(fine)
            self.give_up()
            return Verdict(replace(fine, errors=(error, flux_error)), error)
        model.storage.anchor(found.x, comparison.stored)
        # The next steps extrapolate the coarse form, which a jump to the fine one would disturb.
        kept = {"gauge": level.gauge, "coarse": level.coarse, "errors": (error, flux_error)}
        return Verdict(replace(fine, **kept), error)  # type: ignore[arg-type]

    def _integrated_exactly(
        self, level: Level, formula: Formula, levels: Sequence[Level], accuracy: float
    ) -> Level:
        assert level.coarse is not None
        model = level.coarse.model
        past = self._past(model, formula, levels)
        found = model.solve(
            level.coarse.found.x, accuracy, past, is_sampled=False, functions_may_change=False
        )
        exact = self._level(formula, model, found)
        model.storage.anchor(found.x, exact.fine.stored)
        return exact

    def _past(self, model: ReducedModel, formula: Formula, levels: Sequence[Level]) -> Past:
        stored = [level.stored_in(model) for level in levels[-formula.depth :]]
        return Past(formula.rate, formula.history(stored))

    def _level(self, formula: Formula, model: ReducedModel, found: Reduced) -> Level:
        amount = float(model.frame.dot(model.ones, found.stored))
        return Level(
            formula.time,
            model.frame.gauge(found.x),
            amount,
            found.outflows,
            -found.sink - found.outflows.sum(),
            found.flow,
            coarse=Coarse(model, found, self.learner.constants()),
            is_checked=False,
        )


class Context(NamedTuple):
    """Where a step stands in its run.

    Attributes:
        accuracy: The relative error that its solve may leave.
        duration: The time since the start.
        is_last: Whether it ends an `advance`.
        undelivered: The unchecked steps before it that could still be taken back.
    """

    accuracy: float
    duration: float
    is_last: bool
    undelivered: int
