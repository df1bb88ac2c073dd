"""The error of a function, from a solution on the fine mesh that is much better than it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lod_fenicsx.errors import warn
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.nonlinear.goal import TINY, Goal, Measured, Outcome
from lod_fenicsx.nonlinear.outflows import relative_change
from lod_fenicsx.nonlinear.solver import FineSolver

#: The better solution's own error is at most this share of the one that it estimates.
SHARPNESS = 0.2
# A correction below this share of u is taken for the error without a second Newton step. Only a law
# that changes its slope several times over within that range could hide a large error there.
_ONE_STEP_RANGE = 0.02


@dataclass(frozen=True)
class Estimate:
    """The estimated errors of a solution.

    Attributes:
        error: The H¹ seminorm of the error, relative to that of the fine solution.
        flux_error: The largest error of an outflow, relative to the largest outflow.
        cell_errors: The part of `error` on each local cell. Their squares sum to its square.
    """

    error: float
    flux_error: float
    cell_errors: np.ndarray

    @classmethod
    def of(cls, space: BatchedSpace, measured: Measured) -> "Estimate":
        """Return the errors that a solve has found for its own result. Collective."""
        squares = space.squared_seminorms(measured.correction)
        return _with_cells(space, measured.error, measured.flux_error, squares)


def goal_of_estimate(space: BatchedSpace, u: np.ndarray, outflows: ArrayLike | None) -> Goal:
    """Return the goal of a solution so accurate that its distance to u is the error of u."""
    given = None if outflows is None else np.array(outflows)
    return Goal(SHARPNESS, space.batched(u), given, _ONE_STEP_RANGE)


def estimate_error(
    solver: FineSolver, residual: Residual, goal: Goal, start: np.ndarray
) -> tuple[Estimate, Outcome]:
    """Estimate the errors of the goal's candidate, by a fine solve from `start`."""
    space, outcome = solver.space, solver.reach(residual, start, goal)
    if (best := outcome.best) is None or (outcome.failure and not best.error < TINY):
        warn(f"The error could not be estimated, and may be large. {outcome.failure}")
        return Estimate(math.inf, math.inf, np.full(len(start), math.inf)), outcome
    better = space.batched(best.u) + best.correction
    squares, size = space.squared_seminorms(better - goal.candidate), space.seminorm(better)
    if max(error := space.seminorm(better - goal.candidate), size) <= space.rounding(best.u):
        return Estimate(0.0, 0.0, np.zeros(len(start))), outcome
    flux = 0.0
    if (given := goal.candidate_outflows) is not None:
        given, better = map(solver.outflows.comparable, (given, best.better_outflows))
        flux = relative_change(given, better, best.flux_rounding, best.flux_scale)
    return _with_cells(space, error / (size or error), flux, squares), outcome


def _with_cells(space: BatchedSpace, error: float, flux: float, squares: np.ndarray) -> Estimate:
    """Return an estimate whose squared cell errors are in proportion to `squares`."""
    whole = space.comm.allreduce(float(squares.sum())) or 1.0
    return Estimate(error, flux, error * np.sqrt(squares / whole))
