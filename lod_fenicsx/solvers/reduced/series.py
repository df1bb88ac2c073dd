"""A loop of steady solves: each starts in the learned space, and may end there."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.schwarz.matrix import BatchedSpace
from lod_fenicsx.solvers.correction import Measured, relative_change
from lod_fenicsx.solvers.fine_newton import FineNewton
from lod_fenicsx.solvers.reduced.inspection import steady_error
from lod_fenicsx.solvers.reduced.learner import GOOD_START, Learner
from lod_fenicsx.solvers.reduced.model import Problem, Reduced, split_problem
from lod_fenicsx.solvers.reduced.schedule import Marks
from lod_fenicsx.solvers.reduced.term import Term

# A start within this share of the solution leaves nothing worth learning.
_CLOSE = 0.01


class Start(NamedTuple):
    """A solution in the learned space.

    Attributes:
        found: Its coarse form, if it may stand in for the fine solution.
        needs_check: Whether the fine problem must be solved from it.
    """

    u: np.ndarray
    found: Reduced | None = None
    marks: Marks = ()
    needs_check: bool = True


class Series:
    """All methods are collective."""

    def __init__(self, equation: Equation, method: Method) -> None:
        assert method.tolerance is not None
        self._equation, self._tolerance = equation, method.tolerance
        self._is_adaptive = is_adaptive = method.skips_checks()

        def problem() -> Problem:
            if is_adaptive:
                return split_problem(equation, equation.form)
            return Problem(Term(equation.u, equation.residual, equation.jacobian))

        self.learner = Learner(equation, problem, method.tolerance, is_adaptive)
        self._last: np.ndarray | None = None

    def start(self, guess: np.ndarray, newton: FineNewton) -> Start | None:
        """The learned space's solution for the present data, if it has one."""
        with suppress(ConvergenceError):
            return self._reduced(newton) if self._is_adaptive else self._improved(guess)
        self.learner.model = self._last = None
        return None

    def learn(
        self, start: Start | None, guess: np.ndarray, best: Measured, space: BatchedSpace
    ) -> None:
        """Take note of a solve on the fine mesh."""
        learner, better = self.learner, space.batched(best.u) + best.correction
        size, share = space.seminorm(better), np.inf
        if start is not None and size:
            error = space.seminorm(better - space.batched(start.u)) / size
            if start.found is not None:
                flux_error = relative_change(
                    start.found.outflows, best.better_outflows, best.flux_rounding, best.flux_scale
                )
                share = 2 * max(error, flux_error) / self._tolerance
                learner.schedule.record(start.marks, share)
            elif 2 * error * size < space.seminorm(better - space.batched(guess)):
                share = error / _CLOSE
                learner.earn(GOOD_START * (share <= 1))
            elif error > _CLOSE:
                learner.model = None
            else:
                share = 0.0
        if share > 1:
            learner.teach(space.plus(best.u, 1.0, best.correction), size)

    def _improved(self, guess: np.ndarray) -> Start | None:
        model, comm = self.learner.renew(), self._equation.space.comm
        if model is None:
            return None
        # Zero stands for no guess at all.
        guess = guess if anywhere(comm, guess.any()) else model.frame.function(model.reference)
        return Start(model.improve(guess, _CLOSE / 3))

    def _reduced(self, newton: FineNewton) -> Start | None:
        learner, before = self.learner, self.learner.model
        model = learner.renew() if learner.suits_the_data() else None
        if model is None:
            return None
        start = self._last if model is before and self._last is not None else model.reference
        found = model.solve(start, self._tolerance / 10)
        marks, self._last = learner.marks(found, model.frame.gauge(found.x)), found.x
        needs_check = learner.schedule.is_overdue or learner.schedule.is_far(marks)
        u = model.function(found)
        if not needs_check and model.may_hide_events:
            needs_check = not 2 * steady_error(newton, u, found.outflows) <= self._tolerance
        if not needs_check:
            learner.schedule.unchecked += 1
            learner.earn(1.0)
        return Start(u, found, marks, needs_check)
