"""The distance to the fine solution: estimating it, removing it, and a safety net for both."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lod_fenicsx.correctors.linearization import Linearization, TensorError
from lod_fenicsx.errors import ConvergenceError, LodWarning, ToleranceError
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solvers.correction import TINY, Goal, Measured, relative_change
from lod_fenicsx.solvers.fine import solve_fine
from lod_fenicsx.solvers.fine_newton import FineNewton, History
from lod_fenicsx.solvers.rounding import EPSILON
from lod_fenicsx.solvers.setup import Setup
from lod_fenicsx.solvers.stability import Stability
from lod_fenicsx.solvers.tangent import Tangent

# An error is estimated from a better solution, whose own error is at most this share of it.
_SHARPNESS = 0.2
# A correction below this share of u is taken for the error without a second Newton step. Only a law
# that changes its slope several times over within that range could hide a large error there.
_NEAR = 0.02
# Outflows count as zero only if rounding hides less than this share of the flow inside the domain.
_DROWNED = 1e-3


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


class Accuracy:
    """Compares solutions with that of the fine problem. All methods are collective."""

    def __init__(
        self, setup: Setup, definite: Callable[[], Linearization], stability: Stability
    ) -> None:
        self._stability = stability
        self._setup, self.newton = setup, FineNewton(setup, Tangent(setup, definite))
        self._space = self.newton.space

    def reach(self, u: np.ndarray, goal: Goal) -> Outcome:
        """Meet the goal, starting from u. Where all else fails, load steps find a better start."""
        # A body's path decides where it ends up, so there load steps come before the safety net.
        follows_a_path = self._stability.has_finite_strains
        outcome = self._reach_from(u, goal, with_net=not follows_a_path)
        is_far = outcome.best is None or not outcome.best.error < TINY
        if outcome.failure and is_far and not self._setup.equation.is_linear:
            with suppress(ConvergenceError, TensorError):
                if (near := self.newton.approach(u)) is not None:
                    return self._reach_from(near, goal)
            if follows_a_path and self.newton.reached is not None:
                return Outcome(
                    None, outcome.history, failure=self._stability.cause(*self.newton.reached[::-1])
                )
        return self._reach_from(u, goal) if outcome.failure and follows_a_path else outcome

    def forget(self) -> None:
        """Free the Jacobian and the factors."""
        self.newton.forget()

    def _reach_from(self, u: np.ndarray, goal: Goal, with_net: bool = True) -> Outcome:
        """Where the method fails, plain DOLFINx takes over."""
        history = History()
        try:
            return Outcome(self.newton.reach(u, goal, history), history)
        except ConvergenceError as error:
            if not with_net:
                return Outcome(history.best, history, failure=str(error))
            progress.note(f"The plain fine solve takes over: {str(error).rstrip('.')}.")
        except TensorError:
            if not history.errors:
                raise
        finally:
            if self._setup.method.low_memory:
                self.newton.forget()
        best, failure = history.best, ""
        # An iterate far from the solution may be a worse start than the first guess.
        for start in [best.u, u] if best is not None and best.error < 0.5 else [u]:
            try:
                plain = self._solve_plainly(start, goal)
            except ConvergenceError as error:
                failure = f"The plain fine solve failed too: {str(error).partition(': ')[2]}"
                continue
            history.errors.append(plain.error)
            if plain.is_enough:
                return Outcome(plain, history, fallback=True)
            best = plain if best is None or plain.error <= best.error else best
            failure = "Rounding stops the plain fine solve there too."
            break
        # A linear problem has few other reasons to fail.
        missed = 0.0 if self._setup.equation.is_linear else goal.tolerance * goal.flux_share
        return Outcome(best, history, True, failure + self.advice(missed))

    def advice(self, tolerance: float = 1.0) -> str:
        """The end of a message about a poor result, if the contrast can be its cause."""
        return self.newton.tangent.conditioning.advice(tolerance)

    def check(self, outcome: Outcome, tolerance: float) -> None:
        """Raise an error if the tolerance was missed."""
        best = outcome.best
        assert best is not None
        if outcome.failure is not None:
            errors = f"{best.error:.2e} in H1"
            errors += f" and {best.flux_error:.2e} in the outflows" if len(best.outflows) else ""
            is_above = max(best.error, best.flux_error) > tolerance
            verdict = "above" if is_above else "too uncertain to be sure of"
            raise ToleranceError(
                f"The best solution has an estimated error of {errors}, which is {verdict} "
                f"tolerance = {tolerance:g}. {outcome.failure} Try a larger tolerance, a better "
                "first guess or a smaller load."
            )

    def warn_of_rounding(self, best: Measured, tolerance: float = _SHARPNESS) -> bool:
        """Warn if that keeps the outflows from meeting the tolerance, or else from being estimated.

        Returns whether it has warned.
        """
        limit, scale = self.newton.outflows.conductor_rounding, best.flux_scale
        if np.abs(best.better_outflows).max(initial=0.0) <= best.flux_rounding:
            # Either they are zero, or rounding has drowned them and all else that flows.
            tolerance = _DROWNED
        fine = self._space.fine
        is_limited = tolerance * scale < limit
        if is_limited := is_limited and fine.seminorms(best.u)[0] > fine.rounding_seminorm(best.u):
            warnings.warn(
                f"Rounding may limit the outflows to a relative accuracy of {limit / scale:.0e}. "
                "Subtracting a constant from the boundary values would help, or lowering the "
                f"coefficient's contrast of {self.newton.tangent.conditioning.contrast:.0e}.",
                LodWarning,
                stacklevel=4,
            )
        return bool(is_limited)

    def own_estimate(self, measured: Measured) -> Estimate:
        """The errors of a result of `reach`."""
        squares = self._space.squared_seminorms(measured.correction)
        return Estimate(measured.error, measured.flux_error, self._spread(measured.error, squares))

    def goal_of_estimate(self, u: np.ndarray, outflows: Sequence[float] | None) -> Goal:
        """A solution that is so much better than u that it tells the error of u."""
        given = None if outflows is None else np.array(outflows)
        return Goal(_SHARPNESS, self._space.batched(u), given, _NEAR)

    def estimate(
        self, u: np.ndarray, outflows: list[float] | None, start: np.ndarray, sharpness: float = 0
    ) -> tuple[Estimate, Outcome]:
        """The errors of u and of its outflows, from a much better solution.

        Args:
            start: Where the search for that solution begins.
            sharpness: How well the errors must be known, if better than usual.
        """
        goal = self.goal_of_estimate(u, outflows)
        goal = replace(goal, tolerance=sharpness, near=0.0) if sharpness else goal
        space, rival, given = self._space, goal.rival, goal.rival_outflows
        outcome = self.reach(start, goal)
        if outcome.best is None or (outcome.failure and not outcome.best.error < 1e-6):
            message = f"The error could not be estimated, and may be large. {outcome.failure}"
            warnings.warn(message, LodWarning, stacklevel=4)
            return Estimate(math.inf, math.inf, np.full(len(u), math.inf)), outcome
        best = outcome.best
        better = space.batched(best.u) + best.correction
        squares, size = space.squared_seminorms(better - rival), space.seminorm(better)
        error = math.sqrt(space.comm.allreduce(float(squares.sum())))
        if max(error, size) <= space.fine.rounding_seminorm(best.u):
            return Estimate(0.0, 0.0, np.zeros(len(u))), outcome
        error /= size or error
        flux = (
            0.0
            if given is None
            else relative_change(given, best.better_outflows, best.flux_rounding, best.flux_scale)
        )
        return Estimate(error, flux, self._spread(error, squares)), outcome

    def _spread(self, error: float, squares: np.ndarray) -> np.ndarray:
        """Cell values whose squares are in proportion to `squares`, and sum to error²."""
        return error * np.sqrt(squares / (self._space.comm.allreduce(float(squares.sum())) or 1.0))

    def _solve_plainly(self, start: np.ndarray, goal: Goal) -> Measured:
        """Solve with DOLFINx alone. What a second such solve still changes is the error."""
        equation, fine, space = self._setup.equation, self._setup.space, self._space
        options = PetscOptions(self._setup.options.prefix + "fallback_")
        before = equation.u.x.array.copy()
        solutions = []
        try:
            fine.write(start, equation.u)
            for _ in range(2):
                form = equation.whole_form()
                solve_fine(form, equation.u, fine.bcs, options, equation.compiler, fine)
                solutions.append(fine.read(equation.u))
        finally:
            equation.u.x.array[:] = before
        u, correction = solutions[0], space.batched(solutions[1] - solutions[0])
        residuals = [self.newton.residual(solution) for solution in solutions]
        resolution = self.newton.weigh_outflows(u, residuals[0])
        outflows, better = map(self.newton.outflows, residuals)
        rounding, scale = resolution(better)
        step, size = space.seminorm(correction), space.seminorm(space.batched(u))
        if (tangent := self.newton.tangent).conditioning.is_extreme and not equation.is_linear:
            # A nonlinear law may have had that contrast only at an iterate that went astray.
            with suppress(ConvergenceError, TensorError):
                tangent.renew(u)
        # Rounding can make the plain solve's matrix so much too stiff, and its steps too short.
        stiffer = 1 + EPSILON * tangent.conditioning.number
        # No function is known better than its own rounding, even if the second solve leaves it.
        error = stiffer * max(step / (size or step or 1.0), EPSILON)
        flux_error = stiffer * relative_change(outflows, better, rounding, scale)
        if max(step, size) <= fine.rounding_seminorm(u):
            error = flux_error = 0.0
        measured = Measured(
            u, correction, outflows, better, error, flux_error, rounding, scale, False
        )
        is_enough = 2 * max(error, flux_error) <= goal.tolerance
        if goal.rival is not None:
            is_enough = error <= TINY or not tangent.conditioning.is_extreme
        return replace(measured, is_enough=is_enough)
