"""Time steps in the learned space, and their checks on the fine mesh."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.reduced.inspection import AccumulatedError, Inspector
from lod_fenicsx.reduced.learner import Learner
from lod_fenicsx.reduced.model import Reduced, ReducedModel
from lod_fenicsx.reduced.newton import Past
from lod_fenicsx.stepping.fine_steps import FineSteps
from lod_fenicsx.stepping.levels import Bdf, Coarse, Level, extrapolate
from lod_fenicsx.stepping.state import State

# The first model waits for 3 snapshots, so that its quadrature can be trained on some.
_FIRST_SNAPSHOTS = 3


class Verdict(NamedTuple):
    """A level after any check or inspection.

    Attributes:
        error: The error of the reduced steps so far, if this step was checked or inspected.
        accumulated: The accumulated error as a function.
    """

    level: Level
    error: float = 0.0
    accumulated: AccumulatedError | None = None


class ReducedSteps:
    """Takes steps with a learner's model, and has them checked. Its methods are collective.

    Args:
        functions_may_change: Whether a step must look for changes in the forms' Functions.
    """

    def __init__(self, learner: Learner, steps: FineSteps, functions_may_change: bool) -> None:
        self.learner, self._steps = learner, steps
        storage = steps.storage
        self._inspector = Inspector(steps.fine_solver, (storage.forms.rate, storage.mass))
        self._may_always_change = self._may_have_changed = functions_may_change
        self._errors_linger = True

    def expect_changes(self) -> None:
        """Record that the caller has had the chance to change any Function."""
        self._may_have_changed = True

    def take(
        self, formula: Bdf, levels: Sequence[Level], smooth: int, accuracy: float
    ) -> Level | None:
        """Return the next level, or None if the step must be taken on the fine mesh.

        Args:
            smooth: The number of last levels that may be extrapolated.
        """
        learner, may_change = self.learner, self._may_have_changed
        if may_change and not learner.suits_the_data():
            return None
        with suppress(ConvergenceError):
            if (model := learner.renew(_FIRST_SNAPSHOTS)) is None:
                return None
            recent = levels[-max(smooth, 1) :]
            known = [one for one in recent if one.coarse and one.coarse.model is model]
            start = model.reference
            if known:
                vectors = [one.coarse.found.x for one in known if one.coarse]
                start = extrapolate([one.time for one in known], vectors, formula.time)
            elif self._errors_linger:
                # What the space cannot hold of the last level is lost, and only a check sees that.
                learner.checks.distrust()
            past = self._past(model, formula, levels)
            found = model.solve(start, accuracy, past, functions_may_change=may_change)
            self._may_have_changed = self._may_always_change
            self._steps.counts["newton_iterations"] += len(found.norms) - 1
            return self._level(formula, model, found)
        learner.drop_model()
        return None

    def judge(
        self,
        level: Level,
        state: State,
        formula: Bdf,
        accuracy: float,
        is_last: bool,
        needs_check: bool,
    ) -> Verdict:
        """Learn from a fine step, or check or inspect a reduced step if that is due.

        Args:
            is_last: Whether the step ends an `advance`. It then gets an exact balance.
        """
        verdict = Verdict(level)
        if level.coarse is None:
            self._learn(level)
            return verdict
        learner, model, found = self.learner, level.coarse.model, level.coarse.found

        def inspect() -> float:
            nonlocal level, verdict
            if is_last and not model.has_exact_balance:
                past = self._past(model, formula, state.levels)
                exact = model.solve(
                    found.x, accuracy, past, is_sampled=False, functions_may_change=False
                )
                level = self._level(formula, model, exact)
                model.storage.anchor(exact.x, level.fine.stored)
            is_inspected = is_last or model.may_hide_events
            verdict = self._inspect(level, state, formula) if is_inspected else Verdict(level)
            return verdict.error

        if not learner.checks.are_due(model.features(found, level.gauge), inspect, needs_check):
            return verdict
        try:
            fine, error, accumulated = self._check(level, state, formula)
        except ConvergenceError:
            learner.drop_model()
            return Verdict(level, math.inf)
        if error <= learner.tolerance:
            learner.earn(learner.checks.unchecked)
        if not learner.checks.record(error):
            self._learn(fine)
            learner.drop_model()
            return Verdict(fine, error, accumulated)
        if not model.storage.is_exact:
            model.storage.anchor(found.x, model.storage.vectors(level.u))
        # The next steps extrapolate the coarse form, which a jump to the fine form would disturb.
        return Verdict(replace(fine, gauge=level.gauge, coarse=level.coarse), error, accumulated)

    def _learn(self, level: Level) -> None:
        """Add a fine level to the snapshots. The data must still be that of its time."""
        self.learner.add_snapshot(level.u, self._steps.fine_solver.seminorm(level.u))

    def _inspect(self, level: Level, state: State, formula: Bdf) -> Verdict:
        stored = [one.stored for one in state.levels[-formula.depth :]]
        residual = self._steps.storage.residual(formula, stored)
        interval = state.interval(level.time)
        found = self._inspector.inspect(residual, level.u, level.outflows, level.flow, interval)
        return Verdict(level, *found)

    def _check(self, level: Level, state: State, formula: Bdf) -> Verdict:
        assert level.coarse is not None
        step = self._steps.after(state.levels, formula)
        vectors = step.residual(level.u)
        fine = self._steps.check(step, level, vectors)
        smooth = level.coarse.model.drift(level.coarse.found.x, vectors, level.time - state.start)
        shapes = [fine.u - level.u] + ([] if smooth is None else [smooth])
        interval = state.interval(level.time)
        error, own, left = self._inspector.accumulate(fine.u, vectors, shapes, interval)
        self._errors_linger = error > 1.2 * own or not state.reduced_time
        flux_error = np.abs(fine.outflows - level.outflows).max(initial=0.0) / (fine.flow or 1.0)
        errors = error, float(flux_error)
        return Verdict(replace(fine, errors=errors), max(errors), left)

    def _past(self, model: ReducedModel, formula: Bdf, levels: Sequence[Level]) -> Past:
        stored = [level.stored_in(model) for level in levels[-formula.depth :]]
        return Past(formula.rate, formula.history(stored))

    def _level(self, formula: Bdf, model: ReducedModel, found: Reduced) -> Level:
        amount = model.coords.dot(model.ones, found.stored)
        inflow = -found.sink - found.outflows.reshape(-1, len(amount)).sum(axis=0)
        time, gauge = formula.time, model.coords.gauge(found.x)
        coarse = Coarse(model, found, self.learner.constants())
        return Level(time, gauge, amount, found.outflows, inflow, found.flow, None, coarse, False)
