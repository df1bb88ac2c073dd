"""A loop of steady solves: each starts in the learned space, and may end there."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.nonlinear.goal import Measured
from lod_fenicsx.nonlinear.outflows import relative_change
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.reduced.inspection import Inspector
from lod_fenicsx.reduced.learner import GOOD_START, GOOD_START_SAVING, Learner
from lod_fenicsx.reduced.model import Reduced
from lod_fenicsx.runtime.parallel import anywhere


class Start(NamedTuple):
    """A solution in the learned space.

    Attributes:
        found: The coarse form of u, if u may stand in for the fine solution.
        needs_check: Whether the fine problem must be solved from u.
    """

    u: np.ndarray
    found: Reduced | None = None
    needs_check: bool = True


class Series:
    """Offers a start before each solve, and learns from it afterwards. It is collective."""

    def __init__(self, learner: Learner, solver: FineSolver) -> None:
        self._learner, self._solver = learner, solver
        self._inspector = Inspector(solver)
        self._last: np.ndarray | None = None

    def start(self, residual: Residual, guess: np.ndarray) -> Start | None:
        """Return the learned space's solution for the present data, if it has one."""
        with suppress(ConvergenceError):
            return self._reduced(residual) if self._learner.is_adaptive else self._improved(guess)
        self._learner.drop_model()
        self._last = None
        return None

    def learn(self, start: Start | None, guess: np.ndarray, best: Measured) -> None:
        """Take note of a solve on the fine mesh. Its solution is kept unless the start was good."""
        learner, space = self._learner, self._solver.space
        better = space.batched(best.u) + best.correction
        size, was_good = space.seminorm(better), False
        if start is not None and size:
            error = space.seminorm(better - space.batched(start.u)) / size
            was_good = error <= GOOD_START
            if start.found is not None:
                flux_error = relative_change(
                    start.found.outflows, best.better_outflows, best.flux_rounding, best.flux_scale
                )
                was_good = learner.checks.record(max(error, flux_error))
            elif 2 * error * size < space.seminorm(better - space.batched(guess)):
                learner.earn(GOOD_START_SAVING * was_good)
            elif not was_good:
                learner.drop_model()
        if not was_good:
            learner.add_snapshot(self._solver.corrected(best), size)

    def _improved(self, guess: np.ndarray) -> Start | None:
        if (model := self._learner.renew()) is None:
            return None
        # Zero stands for no guess at all.
        if not anywhere(self._solver.space.comm, guess.any()):
            guess = model.coords.function(model.reference)
        return Start(model.improve(guess, GOOD_START / 3))

    def _reduced(self, residual: Residual) -> Start | None:
        learner, before = self._learner, self._learner.model
        model = learner.renew() if learner.suits_the_data() else None
        if model is None:
            return None
        start = self._last if model is before and self._last is not None else model.reference
        found = model.solve(start, learner.tolerance / 10)
        u, self._last = model.function(found), found.x

        def inspect() -> float:
            return self._inspector.inspect(residual, u, found.outflows)[0]

        features = model.features(found, model.coords.gauge(found.x))
        if not (needs_check := learner.checks.are_due(features, inspect)):
            learner.earn(1.0)
        return Start(u, found, needs_check)
