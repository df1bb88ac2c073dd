"""The three methods in the order in which a solve tries them: reduced, LOD, and fine Newton."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.fronts import is_along_edges
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.tensors import is_high
from lod_fenicsx.linear.band import Band
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.lod.bases import BasisKeeper
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.galerkin import LodSolution, LodSolver
from lod_fenicsx.lod.newton import CoarseNewton, NewtonFailure
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.nonlinear.differences import Differences
from lod_fenicsx.nonlinear.estimate import estimate_error
from lod_fenicsx.nonlinear.goal import LARGE_ERROR, Goal, Outcome
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.reduced.learner import Learner
from lod_fenicsx.reduced.model import Terms, steady_terms
from lod_fenicsx.reduced.series import Series
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.choice import Choice
from lod_fenicsx.solver.solution import Solution

# Where Newton's method fails in the basis, the fine problem is solved to this tolerance instead.
_LAST_RESORT = 1e-4


class Methods:
    """The solvers of one equation. All that they do is collective."""

    def __init__(
        self,
        setup: Setup,
        newton: CoarseNewton,
        watch: Stopwatch,
        in_time: bool,
        choice: Choice,
        band: Band | None,
        bounds: Bounds | None,
    ) -> None:
        self._equation, self._method, self._watch = setup.equation, setup.method, watch
        self.newton, self.lod, self._in_time = newton, LodSolver(setup, newton), in_time
        self.bases = BasisKeeper(self.lod, watch)
        definite, method = self.bases.first_operator, setup.method
        is_upwind = is_along_edges(setup.equation.form)
        work = Work(
            method.linear_solver, is_repeated=choice.skips_checks, band=band, is_upwind=is_upwind
        )
        self.fine = FineSolver(
            setup.equation,
            setup.options,
            work,
            definite,
            low_memory=method.low_memory,
            bounds=bounds,
        )
        self.learner: Learner | None = None
        self._differences = None if choice.skips_checks else Differences(self.fine)
        if not in_time:
            self.learn(choice, partial(steady_terms, setup.equation, choice.skips_checks))
        self._series = Series(self.learner, self.fine) if self.learner else None

    def learn(self, choice: Choice, terms: Callable[[], Terms]) -> Learner | None:
        """The learner of a reduced model with these terms, if the choice has one."""
        if choice.learns and (tolerance := self._method.required_tolerance):
            self.learner = Learner(self._equation, terms, tolerance, choice.skips_checks)
        return self.learner

    def find(
        self, residual: Residual, guess: np.ndarray, in_basis: bool, report: dict[str, Any]
    ) -> tuple[Solution, Outcome | None]:
        """A solution, and the outcome of any steps on the fine mesh. `report` gets their work."""
        tolerance, self._report = self._method.required_tolerance, report
        start = found = None
        if self._series is not None and self.learner is not None:
            with self._watch.stage("solve"):
                start = self._series.start(residual, guess)
            report.update(learned_functions=self.learner.functions)
        if start and start.found and not start.needs_check:
            self.newton.record(self._note_newton(start.found.norms, 0), True)
            return Solution(start.u, start.u, None, tuple(start.found.outflows.tolist())), None
        if in_basis and not start:
            try:
                found = self._in_basis(residual, guess)
            except ConvergenceError as error:
                if tolerance is None and not isinstance(error, NewtonFailure):
                    raise
                log.info(f"Going on without the solution in the basis. {error}")
        if found is not None and tolerance is None:
            newton = found.newton
            report.update(solve_in="basis")
            return Solution(newton.u, found.upscaled, found.basis, residual=newton.residual), None
        with self._watch.stage("sweeps"):
            basis = self.bases.basis if in_basis else None
            # A new linear solver measures a linear law's tensor anyway.
            has_changed = self.fine.linear.is_set_up and not self.fine.tangent.is_current
            if basis or has_changed or not self._equation.is_linear:
                self._note_interpolation(basis)
            solution, outcome = self._on_fine_mesh(residual, found, start.u if start else guess)
            if "interpolation" not in report:
                self._note_interpolation(None)
        if self._series is not None and outcome.best is not None and not outcome.failure:
            self._series.learn(start, guess, outcome.best)
        return solution, outcome

    def _note_interpolation(self, basis: Basis | None) -> None:
        """That of the basis, or of one to come. This also refuses a tensor that is not positive."""
        name, fine = self._method.interpolation, self.fine
        # The linear solver's contrast includes the cells' shapes, hence the margin.
        is_mild = not is_high(10 * fine.linear.conditioning.contrast)
        if basis:
            name = basis.linearization.interpolation.name
        elif is_mild and fine.is_a_symmetric_tensor:
            name = "l2" if name == "auto" else name
        else:
            name = self.bases.first_linearization().interpolation.name
        self._report.update(interpolation=name)

    def _in_basis(self, residual: Residual, guess: np.ndarray) -> LodSolution:
        def estimate(found: LodSolution, sharpness: float) -> float:
            with self._watch.stage("estimate"):
                goal = Goal(sharpness, self.fine.space.batched(found.newton.u))
                return estimate_error(self.fine, residual, goal, found.upscaled)[0].error

        report = self._report
        with self._watch.stage("solve"):
            found = self.lod.solve_in_steps(self.bases.current(residual, guess), residual, guess)
            if self._method.cascade:
                found, errors = self.bases.cascade(found, residual, estimate)
                report.update(cascade_errors=tuple(errors))
        report.update(interpolation=found.basis.linearization.interpolation.name, modes=found.modes)
        self._note_newton(found.newton.residual_norms, found.newton.jacobians)
        return found

    def _on_fine_mesh(
        self, residual: Residual, found: LodSolution | None, guess: np.ndarray
    ) -> tuple[Solution, Outcome]:
        tolerance, space = self._method.required_tolerance, self._equation.space
        u = found.upscaled if found else guess
        # Except in a time step, zero stands for no guess at all.
        start = u if self._in_time or anywhere(space.comm, u.any()) else u + space.middle_value()
        outcome = self.fine.reach(residual, u, Goal(tolerance or _LAST_RESORT), start)
        if tolerance and self._differences is not None:
            outcome = self._differences.follow(residual, outcome, tolerance)
        best, history, errors = outcome.best, outcome.history, tuple(outcome.history.errors)
        self._report.update(sweeps=history.steps, sweep_errors=errors, fallback=outcome.fallback)
        # Only with a tolerance of the user's own is there a way to hand over a poor solution.
        may_keep = tolerance and (found or (best and best.error < LARGE_ERROR))
        if best is None or (outcome.failure and not may_keep):
            if self._equation.is_linear and self.fine.advice():
                raise ConvergenceError(f"The iteration has stalled.{self.fine.advice()}")
            raise ConvergenceError(
                f"Newton's method did not converge, not even in load steps. {outcome.failure} "
                "Whether there is a solution is not known. Try a better first guess or a smaller "
                "load."
            )
        if found is None:
            steps = self._note_newton(history.residual_norms, history.jacobians)
            self.newton.record(steps, not outcome.failure)
        basis = None if found is None else found.basis
        return Solution(best.u, best.u, basis, tuple(best.outflows.tolist())), outcome

    def _note_newton(self, norms: Sequence[float], jacobians: int) -> int:
        self._report.update(residual_norms=tuple(norms), jacobians=jacobians)
        self._report["newton_iterations"] = steps = max(len(norms) - 1, 0)
        return steps
