"""The three methods in the order in which a solve tries them: reduced, LOD, and fine Newton."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.fronts import is_along_edges
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.lod.galerkin import LodSolution
from lod_fenicsx.lod.newton import CoarseNewton, NewtonFailure
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.nonlinear.differences import Differences
from lod_fenicsx.nonlinear.goal import LARGE_ERROR, Goal, Outcome
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.reduced.learner import Learner
from lod_fenicsx.reduced.series import Series
from lod_fenicsx.reduced.term import Terms, steady_terms
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.choice import Choice
from lod_fenicsx.solver.discretization import Discretization
from lod_fenicsx.solver.move import Move
from lod_fenicsx.solver.paper import PaperMethod
from lod_fenicsx.solver.solution import Attempt
from lod_fenicsx.solver.task import Task

# Where Newton's method fails in the basis, the fine problem is solved to this tolerance instead.
_LAST_RESORT = 1e-4


class Methods:
    """The solvers of one equation. All that they do is collective.

    Attributes:
        learner: Holds the learned space of reduced solves, if the choice has those.
    """

    def __init__(
        self,
        task: Task,
        discretization: Discretization,
        choice: Choice,
        newton: CoarseNewton | None,
        watch: Stopwatch,
    ) -> None:
        self._task = task
        self._watch = watch
        self._equation = equation = discretization.equation
        method = task.method
        setup = Setup.create(equation, method, task.options, choice.start == "basis")
        self.paper = PaperMethod(setup, newton, watch)
        work = Work(
            method.linear_solver,
            is_repeated=choice.skips_checks,
            band=discretization.band,
            is_upwind=is_along_edges(equation.form),
        )
        definite = self.paper.bases.first_operator
        self.fine = FineSolver(
            equation, task.options, work, definite, low_memory=method.low_memory, bounds=task.bounds
        )
        self._differences = None if choice.skips_checks else Differences(self.fine)
        self.learner: Learner | None = None
        if not task.in_time:
            self.learn(choice, partial(steady_terms, equation, choice.skips_checks))
        self._move = Move(self.paper, watch)
        self._series = Series(self.learner, self.fine) if self.learner else None

    def learn(self, choice: Choice, terms: Callable[[], Terms]) -> Learner | None:
        """Create and return the learner of a reduced model, if the choice has one."""
        if choice.learns and (tolerance := self._task.method.required_tolerance):
            self.learner = Learner(self._equation, terms, tolerance, choice.skips_checks)
        return self.learner

    def attempt(
        self, residual: Residual, guess: np.ndarray, in_basis: bool, earlier: LodSolution | None
    ) -> Attempt:
        """Try the methods in turn until one has a result that may be handed over.

        Args:
            earlier: The result in the basis, if the guess is that but for a shift of its mean.
        """
        tolerance = self._task.method.required_tolerance
        attempt, start = Attempt(), None
        if self._series is not None and self.learner is not None:
            if self.learner.is_adaptive:
                self.learner.use(self._move.basis_for(self._series.novelty, self.learner))
            with self._watch.stage("solve"):
                start = self._series.start(residual, guess)
            attempt = Attempt(start, self.learner.functions)
        if start and not start.needs_check:
            self.paper.newton.record(attempt.newton_iterations, True)
            return attempt
        if in_basis and not start:
            try:
                found = self.paper.solve(residual, guess, self.fine, earlier)
                attempt = replace(found, learned_functions=attempt.learned_functions)
            except ConvergenceError as error:
                if tolerance is None and not isinstance(error, NewtonFailure):
                    raise
                handover = f"Going on without the solution in the basis. {error}"
                attempt = replace(attempt, handover=handover)
        if attempt.lod is not None and tolerance is None:
            return attempt
        if attempt.handover:
            log.info(attempt.handover)
        if not attempt.passed:
            with self._watch.stage("sweeps"):
                u = start.u if start else guess
                attempt = self._on_fine_mesh(residual, attempt, u, in_basis)
        outcome = attempt.passed[1] if attempt.passed else attempt.fine
        if self._series is not None and outcome and outcome.best and not outcome.failure:
            return replace(attempt, is_confirmed=self._series.learn(start, guess, outcome.best))
        return attempt

    def _on_fine_mesh(
        self, residual: Residual, attempt: Attempt, guess: np.ndarray, in_basis: bool
    ) -> Attempt:
        """Go on with Newton's method on the fine mesh, from the best function so far."""
        fine, space = self.fine, self._equation.space
        tolerance = self._task.method.required_tolerance
        basis = self.paper.bases.basis if in_basis else None
        # Naming I_H also checks the tensor. A new linear solver checks a linear law's by itself.
        has_changed = fine.linear.is_set_up and not fine.tangent.is_current
        is_unchecked = basis or has_changed or not self._equation.is_linear
        name = self.paper.interpolation_name(basis, fine) if is_unchecked else None
        u = start = attempt.lod.upscaled if attempt.lod else guess
        # Except in a time step, zero stands for no guess at all.
        if not (self._task.in_time or anywhere(space.comm, u.any())):
            start = u + space.fixed.middle_value()
        outcome = fine.reach(residual, u, Goal(tolerance or _LAST_RESORT), start)
        if tolerance and self._differences is not None:
            outcome = self._differences.follow(residual, outcome, tolerance)
        attempt = replace(attempt, fine=outcome, interpolation=name)
        if failure := self._failure(outcome, attempt.lod is not None):
            return replace(attempt, failure=failure)
        if attempt.lod is None:
            self.paper.newton.record(attempt.newton_iterations, not outcome.failure)
        if not self._task.names_interpolation and fine.is_a_symmetric_tensor:
            return attempt
        return replace(attempt, interpolation=name or self.paper.interpolation_name(None, fine))

    def _failure(self, outcome: Outcome, began_in_basis: bool) -> str | None:
        """Explain why an outcome has no solution that may be handed over, if it has none."""
        best = outcome.best
        # Only with a tolerance is there an error that hands over a poor solution.
        may_keep = began_in_basis or (best and best.error < LARGE_ERROR)
        if best and (not outcome.failure or (self._task.method.required_tolerance and may_keep)):
            return None
        if self._equation.is_linear and self.fine.advice():
            return f"The iteration has stalled.{self.fine.advice()}"
        return (
            f"Newton's method did not converge, not even in load steps. {outcome.failure} Whether "
            "there is a solution is not known. Try a better first guess or a smaller load."
        )
