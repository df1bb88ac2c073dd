"""Solves on the fine mesh: Newton's method, and the remedies that follow if it fails."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from dolfinx import fem

from lod_fenicsx.convergence.load_steps import NEWTON_STEPS_PER_STEP, DeadEnd, in_load_steps
from lod_fenicsx.errors import ConvergenceError, InputError, TensorError, warn
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.dry_cells import FILM_SHARE
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.linear.matrix import ElementMatrices
from lod_fenicsx.linear.solver import LinearSolver
from lod_fenicsx.nonlinear import remedies
from lod_fenicsx.nonlinear.active_set import ActiveSet
from lod_fenicsx.nonlinear.goal import TINY, Goal, History, Measured, Outcome
from lod_fenicsx.nonlinear.newton import FineNewton
from lod_fenicsx.nonlinear.outflows import Outflows, Resolution, largest_size, relative_change
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.nonlinear.scales import ScaleFinder
from lod_fenicsx.nonlinear.stability import Stability
from lod_fenicsx.nonlinear.tangent import Tangent
from lod_fenicsx.precision import EPSILON
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import log

# A load step only gives the next one its first guess, so this tolerance is enough.
_LOAD_TOLERANCE = 1e-3
# Outflows count as zero only if rounding hides less than this share of the flow inside the domain.
_HIDDEN_FLOW = 1e-3


class FineSolver:
    """Solves residuals of one equation to a goal. Its methods are collective.

    It keeps the Jacobian and the preconditioner from one solve to the next.

    Args:
        definite: Gives a positive definite form, for where the law's own is not.
        low_memory: Free the Jacobian and the preconditioner after each solve.
        outflows: For a problem without bounds, what a goal controls in place of the outflows.
        mean_gradient: A Constant that the law adds to the gradient of the unknown.
    """

    def __init__(
        self,
        equation: Equation,
        options: PetscOptions,
        work: Work,
        definite: Callable[[], ElementMatrices],
        *,
        low_memory: bool = False,
        outflows: Outflows | None = None,
        mean_gradient: fem.Constant | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self._equation, self._options, self._low_memory = equation, options, low_memory
        self.linear = LinearSolver(options, work)
        self._stability = Stability(equation, mean_gradient)
        self.tangent = Tangent(equation, self.linear, definite)
        self.space = self.tangent.space
        active = None if bounds is None else ActiveSet(self.space, bounds)
        self.outflows = outflows or Outflows(self.space, active)
        self.newton = FineNewton(self.tangent, self.outflows)

    @property
    def has_finite_strains(self) -> bool:
        """Whether the law is that of a body under large rotations."""
        return self._stability.has_finite_strains

    @property
    def is_a_symmetric_tensor(self) -> bool:
        """Whether the law is known to be linear, symmetric, definite and of second order only."""
        equation = self._equation
        if not equation.is_linear or equation.has_lower_order or not self.tangent.is_current:
            return False
        jacobian = self.tangent.jacobian
        return jacobian.is_symmetric and jacobian.means is not None and jacobian.means.is_definite()

    @property
    def jacobian_error(self) -> float:
        """The approximate relative error of the last correction's Jacobian."""
        return self.tangent.moved

    def reach(
        self, residual: Residual, u: np.ndarray, goal: Goal, start: np.ndarray | None = None
    ) -> Outcome:
        """Meet the goal from u: by Newton's method, a remedy, the plain solve, or load steps.

        Args:
            start: A better first guess for Newton's method. A body's path still begins at u.
        """
        # A body's path decides where it ends up, so there load steps come before the plain solve.
        has_path = self.has_finite_strains
        start = u if start is None else start
        outcome = self._reach_from(residual, start, goal, None if has_path else u)
        is_far = outcome.best is None or not outcome.best.error < TINY
        if outcome.failure and is_far and not self._equation.is_linear:
            try:
                near = self._in_load_steps(residual, u, start, goal)
                return self._reach_from(residual, near, goal, near)
            except (ConvergenceError, TensorError) as end:
                if has_path and isinstance(end, DeadEnd):
                    cause = self._stability.cause(end.solution, end.share)
                    return Outcome(None, outcome.history, failure=cause)
        if outcome.failure and has_path:
            return self._reach_from(residual, start, goal, u)
        return outcome

    def corrected(self, measured: Measured) -> np.ndarray:
        """Return an iterate plus its last correction."""
        return self.newton.clipped(self.space.plus(measured.u, 1.0, measured.correction))

    def check_anchored(self) -> None:
        """Refuse a u whose level nothing fixes, not even the bounds."""
        if self.outflows.active is None:
            self._equation.check_anchored(self.space.fine)
        else:
            self.outflows.active.check_anchored(self._equation)

    def held_sides(self) -> np.ndarray | None:
        """Return `ActiveSet.sides` on each local cell, or None if there are no bounds."""
        if (active := self.outflows.active) is None:
            return None
        return self.space.unbatched(active.sides.astype(float)).astype(np.int8)

    def hold_sides(self, sides: np.ndarray | None) -> None:
        """Begin the next solve with the nodes that `held_sides` has given."""
        if (active := self.outflows.active) is not None and sides is not None:
            active.hold(self.space.batched(sides))

    def seminorm(self, u: np.ndarray) -> float:
        """Return |u|₁."""
        return self.space.seminorm(self.space.batched(u))

    def instability(self, u: np.ndarray, may_buckle: bool) -> str | None:
        """Explain why a body would not stay at u, if so. The test for buckling takes a solve."""
        return self._stability.warning(u, self.tangent if may_buckle else None)

    def spare_memory(self) -> None:
        """Free the Jacobian and the preconditioner if `low_memory` asks for that."""
        if self._low_memory:
            self.tangent.forget()

    def advice(self, tolerance: float = 1.0) -> str:
        """Return the end of a message about a poor result, if the contrast can be its cause."""
        return self.linear.conditioning.advice(tolerance)

    def warn_of_rounding(self, best: Measured, tolerance: float) -> bool:
        """Warn if rounding keeps the outflows from the tolerance. Return whether it does."""
        limit, scale = self.outflows.conductor_rounding, best.flux_scale
        if largest_size(self.outflows.comparable(best.better_outflows)) <= best.flux_rounding:
            # Either the outflows are zero, or their rounding error exceeds all that flows.
            tolerance = _HIDDEN_FLOW
        is_limited = tolerance * scale < limit
        if is_limited := is_limited and self.seminorm(best.u) > self.space.rounding(best.u):
            warn(
                f"Rounding may limit the outflows to a relative accuracy of {limit / scale:.0e}. "
                "Subtracting a constant from the boundary values would help, or lowering the "
                f"coefficient's contrast of {self.linear.conditioning.contrast:.0e}."
            )
        return bool(is_limited)

    def _reach_from(
        self, residual: Residual, u: np.ndarray, goal: Goal, plain_start: np.ndarray | None
    ) -> Outcome:
        """Try Newton's method, then a remedy, and then the plain solve if it has a start."""
        history = History()
        try:
            return Outcome(self.newton.reach(residual, u, goal, history), history)
        except ConvergenceError as error:
            if outcome := self._after_a_remedy(residual, u, goal, history):
                return outcome
            # The plain solve knows no bounds.
            if plain_start is None or self.outflows.active is not None:
                return Outcome(history.best, history, failure=str(error))
            log.info(f"The plain fine solve takes over: {str(error).rstrip('.')}.")
        except TensorError:
            if not history.errors:
                raise
        finally:
            self.spare_memory()
        best, starts = history.best, [u if plain_start is None else plain_start]
        # An iterate far from the solution may be a worse start than the first guess.
        starts = [best.u, *starts] if best is not None and best.error < 0.5 else starts
        return self.plainly(residual, starts, goal, history)

    def _after_a_remedy(
        self, residual: Residual, u: np.ndarray, goal: Goal, failed: History
    ) -> Outcome | None:
        """Try Newton's method from a remedy's guesses, if the flux depends on a scalar u."""
        equation, is_near = self._equation, failed.best is not None and failed.best.error < TINY
        if is_near or equation.space.components > 1 or not equation.has_u_in_flux:
            return None
        if equation.film is None:
            log.info("Newton's method has failed, so Picard's steps lead the way.")
            guesses = remedies.picard(self.newton, residual, u)
        else:
            log.info("Newton's method has failed, so steps with move limits lead the way.")
            first_limit = float(equation.film.value) / FILM_SHARE
            guesses = remedies.with_move_limits(self.newton, residual, u, first_limit)
        return remedies.newton_from(guesses, self.newton, residual, goal)

    def plainly(
        self, residual: Residual, starts: list[np.ndarray], goal: Goal, history: History
    ) -> Outcome:
        """Solve with DOLFINx alone, from the first of the starts from which it converges."""
        best, failure = history.best, ""
        for start in starts:
            try:
                plain = self._solve_plainly(residual, start, goal)
            except ConvergenceError as error:
                failure = f"The plain fine solve failed too. {error}"
                continue
            history.errors.append(plain.error)
            if plain.is_enough:
                return Outcome(plain, history, fallback=True)
            best = plain if best is None or plain.error <= best.error else best
            failure = "Rounding stops the plain fine solve there too."
            break
        # A linear problem has few other reasons to fail than the contrast.
        missed = 0.0 if self._equation.is_linear else goal.tolerance * goal.flux_share
        return Outcome(best, history, True, failure + self.advice(missed))

    def _in_load_steps(
        self, residual: Residual, u: np.ndarray, start: np.ndarray, goal: Goal
    ) -> np.ndarray:
        """Return a function near the solution. A vector's Dirichlet values go in steps too."""

        def solve(share: float, guess: np.ndarray) -> np.ndarray:
            history = History(NEWTON_STEPS_PER_STEP)
            try:
                return self.newton.reach(residual.partly(share, u, first), guess, rough, history).u
            except (ConvergenceError, InputError):
                self.tangent.forget()
                raise

        self.tangent.forget()
        u = self.newton.start(residual, start) if self.space.fine.components == 1 else u
        first, rough = residual(u), Goal(_LOAD_TOLERANCE, negligible=goal.negligible)
        return in_load_steps(solve, u)

    def _solve_plainly(self, residual: Residual, start: np.ndarray, goal: Goal) -> Measured:
        """Solve with DOLFINx alone, and take the change by a second such solve for the error."""
        equation, fine, space = self._equation, self.space.fine, self.space
        options, bcs = self._options.under("fallback_"), fine.fixed.bcs
        before, solutions = equation.u.x.array.copy(), []
        try:
            fine.write(start, equation.u)
            for _ in range(2):
                solve_fine(residual.form(), equation.u, bcs, options, equation.compiler, fine)
                solutions.append(fine.read(equation.u))
        finally:
            equation.u.x.array[:] = before
        u, correction = solutions[0], space.batched(solutions[1] - solutions[0])
        r, after = (space.batched(residual(solution)) for solution in solutions)
        if fine.composition.has_several:
            with suppress(ConvergenceError):
                self.tangent.renew(u)
                space.rescale(ScaleFinder(self.tangent, goal)(u, 0 * r))
        self.outflows.weigh(jacobian := self.tangent.jacobian_at(u), u, equation.has_lower_order)
        outflows, better = self.outflows(r), self.outflows(after)
        compared = [self.outflows.comparable(one) for one in (outflows, better)]
        rounding, scale = Resolution(self.outflows, jacobian, u, r, 0.0)(compared[1])
        step, size = space.seminorm(correction), self.seminorm(u)
        if self.linear.conditioning.is_extreme and not equation.is_linear:
            # A nonlinear law may have had that contrast only at an iterate that went astray.
            with suppress(ConvergenceError, TensorError):
                self.tangent.renew(u)
        # Rounding can make the plain matrix too stiff by this factor, and its steps too short.
        stiffer = 1 + EPSILON * self.linear.conditioning.number
        # No function is known better than its own rounding, even if the second solve leaves it.
        error = stiffer * max(step / (size or step or 1.0), EPSILON)
        flux_error = stiffer * relative_change(compared[0], compared[1], rounding, scale)
        if max(step, size) <= space.rounding(u, goal.negligible):
            error = flux_error = 0.0
        is_enough = 2 * max(error, flux_error) <= goal.tolerance
        if goal.candidate is not None:
            is_enough = error <= TINY or not self.linear.conditioning.is_extreme
        return Measured(
            u, r, correction, outflows, better, error, flux_error, rounding, scale, is_enough
        )
