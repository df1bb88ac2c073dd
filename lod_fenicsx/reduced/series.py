"""A loop of steady solves: each starts in the learned space, and may end there."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.nonlinear.goal import Measured
from lod_fenicsx.nonlinear.outflows import relative_change
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.reduced.checks import MARGIN
from lod_fenicsx.reduced.inspection import Inspector
from lod_fenicsx.reduced.learner import GOOD_START, GOOD_START_SAVING, Learner
from lod_fenicsx.reduced.model import Reduced, ReducedModel
from lod_fenicsx.reduced.novelty import Novelty
from lod_fenicsx.runtime.parallel import anywhere


class Start(NamedTuple):
    """A solution in the learned space.

    Attributes:
        found: The coarse form of u, if u may stand in for the fine solution.
        needs_check: Whether the fine problem must be solved from u.
        basis: The paper's basis, if the space holds that.
        local: The correctors of concentrated loads, which are part of u but not of the space.
        is_lacking: Whether the inspection has found too large an error.
    """

    u: np.ndarray
    found: Reduced | None = None
    needs_check: bool = True
    basis: Basis | None = None
    local: np.ndarray | float = 0.0
    is_lacking: bool = False


class Series:
    """Offers a start before each solve, and learns from it afterwards. It is collective.

    Attributes:
        novelty: Tells whether the loads so far have been unrelated.
    """

    def __init__(self, learner: Learner, solver: FineSolver) -> None:
        self._learner, self._solver = learner, solver
        self._inspector = Inspector(solver)
        self._last: np.ndarray | None = None
        self._has_missed = False
        self.novelty = Novelty(solver.space.fine)

    def start(self, residual: Residual, guess: np.ndarray) -> Start | None:
        """Return the learned space's solution for the present data, if it has one."""
        learner = self._learner
        with suppress(ConvergenceError):
            if not learner.is_adaptive:
                return self._improved(guess)
            if learner.basis is not None or not self.novelty.is_hopeless:
                return self._reduced(residual)
        learner.drop_model()
        self._last = None
        return None

    def learn(self, start: Start | None, guess: np.ndarray, best: Measured) -> bool:
        """Take note of a solve on the fine mesh. Its solution is kept unless the start was good.

        Return whether the start had met the tolerance already.
        """
        learner, space = self._learner, self._solver.space
        better = space.batched(best.u) + best.correction
        size, was_good, error = space.seminorm(better), False, math.inf
        if start is not None and size:
            error = space.seminorm(better - space.batched(start.u)) / size
            was_good = error <= GOOD_START
            if start.found is not None:
                flux_error = relative_change(
                    start.found.outflows, best.better_outflows, best.flux_rounding, best.flux_scale
                )
                error = max(error, flux_error)
                was_good = learner.checks.record(error) and not start.is_lacking
            elif 2 * error * size < space.seminorm(better - space.batched(guess)):
                learner.earn(GOOD_START_SAVING * was_good)
            elif not was_good:
                learner.drop_model()
        if not was_good:
            learner.add_snapshot(self._solver.corrected(best) - (start.local if start else 0), size)
        self.novelty.record(best.u, was_good)
        return error <= learner.tolerance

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
        if model.basis is None:
            found = model.solve(start, learner.tolerance / 10)
            result = Start(model.function(found), found)
        else:
            result, error = self._in_basis(model, start, residual)
        solved = result.found
        assert solved is not None
        self._last = solved.x

        def inspect() -> float:
            if model.basis is not None:
                return error
            return self._inspector.inspect(residual, result.u, solved.outflows)[0]

        features = model.features(solved, model.coords.gauge(solved.x))
        if not (needs_check := learner.checks.are_due(features, inspect)):
            learner.earn(1.0)
            self.novelty.discount(0.5)
        return result._replace(needs_check=needs_check)

    def _in_basis(
        self, model: ReducedModel, start: np.ndarray, residual: Residual
    ) -> tuple[Start, float]:
        """Return the corrected solution in the paper's basis, and the error that may be left."""
        tolerance = self._learner.tolerance
        # The correction takes up a part of what the coarse loop leaves.
        accuracy = tolerance / 4
        found, local = model.with_local_loads(model.solve(start, accuracy), accuracy)
        u = model.function(found) + local if np.ndim(local) else model.function(found)
        u, outflows, error = self._inspector.correct(residual, u, found.outflows)
        # A narrow miss is cheaper to correct than to check. Misses in a row call for learning.
        is_narrow = error <= tolerance < MARGIN * error
        if is_narrow and not self._has_missed:
            u, outflows, error = self._inspector.correct(residual, u, outflows)
        self._has_missed, is_lacking = is_narrow, not MARGIN * error <= tolerance
        found = replace(found, outflows=outflows)
        return Start(u, found, basis=model.basis, local=local, is_lacking=is_lacking), error
