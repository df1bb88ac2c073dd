"""Estimates the errors of a solution, and decides what the user must be told about it."""

import math
from dataclasses import dataclass, replace

from lod_fenicsx.errors import LodWarning
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.nonlinear.estimate import SHARPNESS, Estimate, estimate_error, goal_of_estimate
from lod_fenicsx.nonlinear.goal import LARGE_ERROR, Outcome
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.solver.paper import PaperMethod
from lod_fenicsx.solver.solution import Attempt, Solution
from lod_fenicsx.solver.task import Task

# An error that is not large gets a warning above this, if a changed coefficient has doubled it.
_NOTABLE_ERROR = 0.04


class LargeErrorWarning(LodWarning):
    """The estimated error of a solution in the basis is large."""


@dataclass(frozen=True)
class Review:
    """The findings about one solution.

    Attributes:
        check: The solve on the fine mesh that has given the `estimate`.
        accuracy: The tolerance that rounding must allow the outflows of that solve to meet.
        linearization_error: A bound of η_lin and its relative size, for a basis's first solution.
    """

    estimate: Estimate | None = None
    check: Outcome | None = None
    accuracy: float | None = None
    warning: LodWarning | None = None
    linearization_error: tuple[float, float] | tuple[None, None] = (None, None)


class Reviewer:
    """Reviews the solutions of one equation. Its methods are collective."""

    def __init__(self, task: Task, paper: PaperMethod, fine: FineSolver) -> None:
        self._task = task
        self._paper = paper
        self._fine = fine
        self._has_reviewed = False
        self._reviewed_basis: Basis | None = None
        # The basis of the last estimate, and its error while its coefficient was still current.
        self._basis: Basis | None = None
        self._error_when_fresh = 0.0

    def review(
        self, residual: Residual, solution: Solution, attempt: Attempt, may_estimate: bool
    ) -> Review:
        """Review the solution of an attempt."""
        outcome, accuracy = attempt.fine, self._task.method.required_tolerance
        fine, basis, review = self._fine, solution.basis, Review()
        if not self._has_reviewed or basis is not self._reviewed_basis:
            review = Review(linearization_error=self._paper.linearization_error(solution, fine))
        if outcome is not None and outcome.best is not None:
            estimate = Estimate.of(fine.space, outcome.best)
            review = replace(review, estimate=estimate, check=outcome, accuracy=accuracy)
        elif attempt.passed is not None:
            review = Review(*attempt.passed, accuracy, None, review.linearization_error)
        elif basis is not None and may_estimate:
            # The condition that stands in for `mean` has no outflow to speak of.
            outflows = solution.outflows.tolist() if self._task.bcs else None
            goal = goal_of_estimate(fine.space, solution.u, outflows)
            estimate, check = estimate_error(fine, residual, goal, solution.upscaled)
            warning = self._large_error(basis, estimate)
            accuracy = None if warning else SHARPNESS
            review = Review(estimate, check, accuracy, warning, review.linearization_error)
        self._has_reviewed, self._reviewed_basis = True, basis
        instability = fine.instability(solution.upscaled, review.estimate is not None)
        return replace(review, warning=LodWarning(instability)) if instability else review

    def warn_of_rounding(self, review: Review) -> None:
        """Warn if rounding keeps the outflows from the accuracy that a review has assumed."""
        if review.accuracy and review.check and review.check.best:
            self._fine.warn_of_rounding(review.check.best, review.accuracy)

    def _large_error(self, basis: Basis, estimate: Estimate) -> LodWarning | None:
        """Return a warning if the error in a basis is large, or has grown with its coefficient."""
        error, linearization = max(estimate.error, estimate.flux_error), basis.linearization
        is_stale = not linearization.is_current(linearization.point)
        if basis is not self._basis or not is_stale:
            self._basis, self._error_when_fresh = basis, 0.0 if is_stale else error
        is_spoilt = is_stale and error > max(_NOTABLE_ERROR, 2 * self._error_when_fresh)
        # An estimate that has failed has given its own warning.
        if not (is_spoilt or error > LARGE_ERROR) or math.isinf(error):
            return None
        figures = f"{estimate.error:.1%} in H1"
        if estimate.flux_error >= 0.001:
            figures += f" and {estimate.flux_error:.1%} in the outflows"
        cure = "Set tolerance, such as tolerance = 0.01, to correct the solution."
        if is_spoilt and self._error_when_fresh <= LARGE_ERROR and not self._task.method.low_memory:
            cure = "Set update_tolerance, such as update_tolerance = 0.1, to update the basis."
        start = (
            "The coefficient has changed since the basis was built, and the" if is_stale else "The"
        )
        advice = self._fine.advice()
        return LargeErrorWarning(f"{start} solver's estimated error is {figures}. {cure}{advice}")
