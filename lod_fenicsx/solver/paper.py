"""The paper's method as a problem uses it: the solve in the basis, and all that users may ask."""

import math
from dataclasses import replace

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.tensors import is_high
from lod_fenicsx.lod.bases import BasisKeeper
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.galerkin import LodSolution, LodSolver
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.lod.linearization_error import linearization_error
from lod_fenicsx.lod.newton import CoarseNewton
from lod_fenicsx.lod.rounds import Rounds
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.nonlinear.estimate import SHARPNESS, Estimate, estimate_error, goal_of_estimate
from lod_fenicsx.nonlinear.goal import Outcome
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.solution import Attempt, Solution


class PaperMethod:
    """Joins the parts of `lod` for one equation. Its methods are collective.

    Args:
        newton: The coarse Newton loop of an earlier equation, whose SNES users may have configured.
    """

    def __init__(self, setup: Setup, newton: CoarseNewton | None, watch: Stopwatch) -> None:
        self.setup = setup
        self.newton = newton or CoarseNewton(setup)
        self.lod = LodSolver(setup, self.newton)
        self.bases = BasisKeeper(self.lod, watch)
        self._watch = watch

    def solve(
        self, residual: Residual, guess: np.ndarray, fine: FineSolver, earlier: LodSolution | None
    ) -> Attempt:
        """Solve in the basis, with any further rounds. `fine` estimates their errors.

        After `earlier` rounds, the next start from the guess, and so keep what those have gained.
        """
        method, reviews = self.setup.method, list[tuple[LodSolution, Estimate, Outcome]]()

        def check(found: LodSolution) -> float:
            outflows = Solution.in_basis(found).outflows if method.iterates else None
            with self._watch.stage("estimate"):
                goal = goal_of_estimate(fine.space, found.upscaled, outflows)
                estimate, outcome = estimate_error(fine, residual, goal, found.upscaled)
            reviews[:] = [(found, estimate, outcome)]
            return max(estimate.error, estimate.flux_error)

        with self._watch.stage("solve"):
            if earlier is not None and method.has_rounds:
                shifted = replace(earlier, upscaled=earlier.upscaled + guess - earlier.newton.u)
                found = self.lod.improve(earlier.basis, residual, shifted)
            else:
                basis = self.bases.current(residual, guess)
                found = self.lod.solve_in_steps(basis, residual, guess)
            rounds = Rounds(self.lod, self.bases, residual, found)
            aim = method.tolerance if method.tolerance and method.iterates else 0.0
            # The check's own error adds to an estimate, and takes from the size of the solution.
            aim /= 1 + SHARPNESS * (1 + aim)
            if method.has_rounds:
                rounds.run(method.cascade or math.inf, aim, check)
        found, errors = rounds.solution, rounds.errors
        name = found.basis.linearization.interpolation.name
        attempt = Attempt(lod=found, cascade_errors=errors, interpolation=name)
        if not method.iterates:
            if rounds.failure and method.tolerance is None:
                warn(f"{rounds.failure}, so the cascade ends there. A tolerance would go on.")
            return attempt
        if rounds.failure or errors[-1] > aim:
            cause = rounds.failure or f"The rounds in the basis end at cascade = {method.cascade}"
            return replace(attempt, handover=f"{cause}, so the fine solve finishes.")
        return replace(attempt, passed=reviews[0][1:])

    def interpolation_name(self, basis: Basis | None, fine: FineSolver) -> str:
        """Name the I_H of a basis, or of a future one. Refuse a tensor that is not positive."""
        name = self.setup.method.interpolation
        # The linear solver's contrast includes the cells' shapes, hence the margin.
        is_mild = not is_high(10 * fine.linear.conditioning.contrast)
        if basis is None and is_mild and fine.is_a_symmetric_tensor:
            return "l2" if name == "auto" else name
        return self._linearization(basis).interpolation.name

    def indicator(self, basis: Basis, at: np.ndarray | None = None) -> np.ndarray:
        """Return E_{Q,T} of all cells, for the present coefficient and by default the same u*."""
        return self.bases.indicator(basis, self.bases.point(basis) if at is None else at)

    def coarse_part(self, solution: Solution) -> np.ndarray:
        """Return I_H of a solution, at the coarse vertices."""
        return self._linearization(solution.basis).interpolation(solution.u)

    def coefficient(self, solution: Solution) -> np.ndarray:
        """Return the mean eigenvalue of the present tensor at a solution's u*, by fine cell."""
        return self.bases.linearize(self._linearization(solution.basis).point).traces

    def linearization_error(self, solution: Solution, fine: FineSolver) -> tuple[float, float]:
        """Return a bound of η_lin, and that bound relative to the flux."""
        equation = self.setup.equation
        is_newton = self.setup.stiffness is equation.newton_stiffness
        if solution.basis is None and is_newton and fine.is_a_symmetric_tensor:
            return 0.0, 0.0
        return linearization_error(equation, self._linearization(solution.basis), solution.upscaled)

    def _linearization(self, basis: Basis | None) -> Linearization:
        """Return the linearization of a basis, or the initial one if there is no basis."""
        return basis.linearization if basis else self.bases.first_linearization()
