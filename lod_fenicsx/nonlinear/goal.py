"""What a solve on the fine mesh is asked for, and what it finds."""

import math
from dataclasses import dataclass, field

import numpy as np

from lod_fenicsx.errors import ConvergenceError

#: A relative error this small lies within the range of any sensible linearization.
TINY = 1e-6
#: A function with a relative error above this is not handed over without a warning.
LARGE_ERROR = 0.1
# Tiny corrections have reached the level of rounding if 3 steps in a row do not halve them.
_STALLED_STEPS = 3


@dataclass(frozen=True)
class Goal:
    """How small the relative errors in H¹ and in the outflows must become.

    Attributes:
        candidate: Another function, in batched form, whose errors are to be estimated. The errors
            of the solve must then be the share `tolerance` of the candidate's.
        candidate_outflows: The candidate's outflows, if their errors are to be estimated too.
        near: A correction below this share of u needs no further step: u plus it is good enough.
        flux_floor: An absolute error of the outflows that is allowed in any case.
        flux_share: The share of `tolerance` that holds for the outflows, without a candidate.
        negligible: A function that varies by less than this counts as constant.
        is_all_or_nothing: Whether an iterate that misses the goal is of no use to the caller.
        takes_full_steps: Whether to do without a line search.
    """

    tolerance: float
    candidate: np.ndarray | None = None
    candidate_outflows: np.ndarray | None = None
    near: float = 0.0
    flux_floor: float = 0.0
    flux_share: float = 1.0
    negligible: float = 0.0
    is_all_or_nothing: bool = False
    takes_full_steps: bool = False


@dataclass(frozen=True)
class Measured:
    """A fine function with its estimated errors.

    Attributes:
        residual: F(u), in batched form.
        correction: About the fine solution minus u, in batched form.
        outflows, better_outflows: The outflows of u, and of u + correction.
        error: The estimated relative H¹ error of u.
        flux_error: The largest estimated error of an outflow, relative to the largest outflow.
        flux_rounding: The absolute error that rounding leaves in an outflow. Less counts as none.
        flux_scale: The largest outflow, or the flow inside the domain if all are zero.
        is_enough: Whether u is known to meet the goal.
        bound_load: J times the part of the correction that takes held nodes to their bounds.
    """

    u: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    outflows: np.ndarray
    better_outflows: np.ndarray
    error: float
    flux_error: float
    flux_rounding: float
    flux_scale: float
    is_enough: bool = False
    bound_load: np.ndarray | None = None


@dataclass
class History:
    """What a run of Newton's method has done so far. It stays useful if the run fails.

    Attributes:
        most_steps: The run fails after this number of steps.
        most_iterations: The limit of a Krylov solve that is only asked for a rough step.
        errors: The estimated error of each iterate.
        residual_norms: The norm √(rᵀM⁻¹r) of each iterate's residual.
        best: The iterate with the least estimated error.
        iterations, jacobians: The numbers of Krylov iterations and of evaluated Jacobians.
    """

    most_steps: int = 50
    most_iterations: int | None = None
    errors: list[float] = field(default_factory=list)
    residual_norms: list[float] = field(default_factory=list)
    best: Measured | None = None
    iterations: int = 0
    jacobians: int = 0

    @property
    def steps(self) -> int:
        """The number of Newton steps so far."""
        return max(len(self.errors) - 1, 0)

    def count(self, iterations: int, jacobians: int) -> None:
        """Add the Krylov iterations and Jacobians of some work."""
        self.iterations += iterations
        self.jacobians += jacobians

    def add(self, measured: Measured) -> None:
        """Record an iterate. Raise a ConvergenceError if the errors have stopped falling."""
        errors = self.errors
        errors.append(measured.error)
        if self.best is None or measured.error <= self.best.error:
            self.best = measured
        if measured.is_enough:
            return
        if len(errors) > (most := self.most_steps):
            raise ConvergenceError(f"Newton's method had not converged after {most} steps")
        earlier = min(errors[:-_STALLED_STEPS], default=math.inf)
        recent = min(errors[-_STALLED_STEPS:])
        if measured.error <= TINY and recent >= earlier / 2:
            raise ConvergenceError("the corrections stopped shrinking")


@dataclass(frozen=True)
class Outcome:
    """The best solution that was found for a goal.

    Attributes:
        best: None if not even one iterate could be measured.
        fallback: Whether the plain fine solve was called.
        failure: Why the goal was not met, or None if it was.
    """

    best: Measured | None
    history: History
    fallback: bool = False
    failure: str | None = None

    def shortfall(self, tolerance: float) -> str:
        """Return the message for a best solution that has missed the tolerance."""
        best = self.best
        assert best is not None
        errors = f"{best.error:.2e} in H1"
        errors += f" and {best.flux_error:.2e} in the outflows" if len(best.outflows) else ""
        is_above = max(best.error, best.flux_error) > tolerance
        verdict = "above" if is_above else "too uncertain to be sure of"
        return (
            f"The best solution has an estimated error of {errors}, which is {verdict} "
            f"tolerance = {tolerance:g}. {self.failure} Try a larger tolerance, a better "
            "first guess or a smaller load."
        )
