"""One solve from the present data to its report, by the methods that `choice` has picked."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.errors import InputError, LodWarning, ToleranceError
from lod_fenicsx.forms.activity import Activity
from lod_fenicsx.forms.anatomy import composition_of
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.checks import check_residual
from lod_fenicsx.forms.dry_cells import film_for, with_a_film
from lod_fenicsx.forms.dry_zones import check_dry_sinks
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.extrapolation import Extrapolation
from lod_fenicsx.forms.peclet import PecletNumber
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.rims import check_rims
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.supports import check_point_loads
from lod_fenicsx.forms.symbolic import release_traversers
from lod_fenicsx.linear.choice import band_for
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.lod.linearization_error import linearization_error
from lod_fenicsx.lod.newton import CoarseNewton
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.nonlinear.estimate import SHARPNESS, Estimate, estimate_error, goal_of_estimate
from lod_fenicsx.nonlinear.goal import Outcome
from lod_fenicsx.reduced.learner import Learner
from lod_fenicsx.reduced.model import Terms
from lod_fenicsx.report import Report
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver import basis_file
from lod_fenicsx.solver.choice import Choice, choose, for_several_fields
from lod_fenicsx.solver.estimates import ErrorWarnings
from lod_fenicsx.solver.mean import MeanCondition
from lod_fenicsx.solver.methods import Methods
from lod_fenicsx.solver.solution import Solution
from lod_fenicsx.solver.task import Task, listed_conditions


class Solver:
    """Solves F(u; v) = 0 again and again. Its methods are collective.

    Args:
        in_time: Whether F is the equation of a time step.

    Attributes:
        fine: The solver on the fine mesh. Like `space` and `equation`, it is replaced when other
            cells take part.
        peclet: Tells whether the equation may oscillate at some u.
        report: What the last solve did, even if it failed.
        estimate: The estimated error of the last solution, if the solve has made one.
        warning: What the user must be told of that solution.
    """

    def __init__(self, task: Task, in_time: bool = False) -> None:
        # petsc4py does not free the parallel objects of earlier problems until it is told to.
        PETSc.garbage_cleanup(task.hierarchy.comm)
        self._task, self.method, self._in_time = task, task.method, in_time
        self._watch, self._announced = Stopwatch(), ""
        self.report: Report | None = None
        self._tensor_data: FrozenData | None = None
        self._build(task.forms, task.hierarchy, None)
        check_rims(self.space)
        self.activity = Activity(self.equation, len(task.bcs))

    def with_conditions(self, bcs: Any) -> "Solver":
        """This solver if it has these Dirichlet conditions, and otherwise a new one for them."""
        if (bcs := listed_conditions(bcs)) == self._task.bcs:
            return self
        return Solver(replace(self._task, bcs=bcs, method=self.method), self._in_time)

    def follow_the_coefficient(self) -> bool:
        """Start afresh if other cells or fields take part. Returns whether that was so."""
        with self._watch.stage("setup"):
            if not (self.activity.update() | self._has_other_fields()):
                return False
        forms = replace(self._task.forms, sign=self.equation.sign)
        # Users may have configured the SNES, so it stays.
        self._build(
            forms, self.space.hierarchy.with_active(self.activity.active), self._methods.newton
        )
        return True

    def _has_other_fields(self) -> bool:
        """Whether a component has got or lost its flux, as when a Constant is set only now."""
        if self._tensor_data is None or self._tensor_data.is_current():
            return False
        self._tensor_data = FrozenData(self.equation.newton_stiffness, self.equation.u)
        old, new = self.space.composition, composition_of(self.equation)
        return old.without_flux != new.without_flux or not np.array_equal(old.field, new.field)

    def _build(self, forms: Forms, hierarchy: Hierarchy, newton: CoarseNewton | None) -> None:
        task, method, self._has_loaded_basis = self._task, self.method, False
        with self._watch.stage("setup"):
            self._mean, self.space = None, FineSpace(forms.u.function_space, hierarchy, task.bcs)
            vertices = int((~self.space.fixed_vertices).sum())
            self.dofs = {"coarse": vertices, "fine": self.space.free_dof_count}
            check_residual(forms.F, forms.u)
            check_point_loads(forms.F, self.space)
            if not self._in_time and method.required_tolerance:
                forms = replace(forms, F=with_a_film(forms.F, forms.u))
            if method.mean is not None:
                self._mean = MeanCondition(self.space, method.mean)
                forms = replace(forms, F=forms.F + self._mean.term)
                self.space = FineSpace(self.space.V, hierarchy, [*task.bcs, self._mean.bc])
            self.equation = Equation(forms, self.space, task.compiler)
            self.space.composition = composition_of(self.equation)
            self._tables = None if self._in_time else Extrapolation(self.equation, forms.F)
            self.peclet = PecletNumber(self.equation, self._in_time)
            if self.space.components > 1:
                self._tensor_data = FrozenData(self.equation.newton_stiffness, self.equation.u)
            # Inspections of reduced solves need the stars, and options for PETSc need its solvers.
            is_special = method.check == "adaptive" or task.options.any_under("fine_")
            self._band = None if is_special else band_for(method.linear_solver, self.space)
        self._choose_methods(newton)
        is_kacanov = isinstance(method.linearization, str) and method.linearization == "kacanov"
        if is_kacanov and self.fine.has_finite_strains:
            raise InputError(
                'linearization = "kacanov" does not suit a law of finite strains. Use "newton".'
            )
        self._solution: Solution | None = None
        self.estimate: Estimate | None = None
        self.warning: LodWarning | None = None

    def _choose_methods(self, newton: CoarseNewton | None) -> None:
        task, choice = self._task, self.choice
        with self._watch.stage("setup"):
            in_basis = choice.start == "basis"
            self._setup = Setup.create(self.equation, self.method, task.options, in_basis)
            newton = newton or CoarseNewton(self._setup)
            self._methods = Methods(
                self._setup, newton, self._watch, self._in_time, choice, self._band, task.bounds
            )
        release_traversers()
        self._bases, self.fine = self._methods.bases, self._methods.fine
        self._error_warnings = ErrorWarnings(self.method)

    @property
    def choice(self) -> Choice:
        """How the next solve is done."""
        if self._task.bounds is not None:
            return Choice("guess", "Solving on the fine mesh, since only that can hold the bounds.")
        options, is_small = self._task.options, self._band is not None
        choice = choose(self.method, self._in_time, options, self._has_loaded_basis, is_small)
        return for_several_fields(choice) if self.space.composition.has_several else choice

    @property
    def reason(self) -> str:
        """Why that is so, and why the linear solver was chosen."""
        return f"{self.choice.reason} {self.fine.linear.reason}".strip()

    def announce(self) -> Choice:
        """The choice, which is logged if it is new."""
        if (choice := self.choice).reason != self._announced:
            log.info(choice.reason)
            self._announced = choice.reason
        return choice

    def learn(self, terms: Callable[[], Terms]) -> Learner | None:
        """The learner of a time step's reduced model with these terms, if the choice has one."""
        return self._methods.learn(self.choice, terms)

    @property
    def has_learned(self) -> bool:
        """Whether a basis file would now get learned functions."""
        return bool(self._methods.learner and self._methods.learner.snapshots)

    @property
    def snes(self) -> PETSc.SNES:
        """That of the solves in the basis."""
        return self._methods.newton.snes

    @property
    def layers(self) -> int:
        """The layers of the patches that a solve uses."""
        return self._bases.problems.layers if self.choice.start == "basis" else 0

    @property
    def corrector_solver(self) -> str:
        """The name of what solves the patch problems."""
        if self._bases.basis is None and self.choice.start != "basis":
            # The patches would take longer to find than the solve takes.
            return "petsc" if self.method.corrector_solver == "petsc" else "condensed"
        return self._bases.problems.solver.name

    @property
    def indicator_is_cheap(self) -> bool:
        """Whether `indicator` takes little time and memory."""
        return self._bases.problems.element_correctors_are_small

    def basis(self) -> Basis:
        """The basis, which is built at first use."""
        if self._bases.basis is None:
            self._follow_steady_data()
            self._setup.check_basis_size()
        guess = self.space.read(self.equation.u)
        return self._bases.current(Residual(self.equation), guess)

    def save_basis(self, path: Path, basis: Basis | None = None) -> None:
        """Write a basis, by default the present one, and what has been learned."""
        learned = self._methods.learner.learned() if self._methods.learner else None
        basis_file.save_basis(path, basis or self.basis(), self.method, learned)

    def load_basis(self, path: Path) -> bool:
        """Use a saved basis, and what had been learned. Returns whether the basis still serves."""
        self._follow_steady_data()
        method = self.method.asking_for_the_basis()
        point = None if self.method.cascade else self._bases.own_point()
        with self._watch.stage("basis"):
            basis, learned = basis_file.load_basis(path, self._setup, point)
        if method != self.method:
            self.method = method
            self._choose_methods(self._methods.newton)
        self._bases.adopt(basis)
        self._has_loaded_basis = basis is not None
        if learned is not None and self._methods.learner is not None:
            self._methods.learner.adopt(learned)
        return self._has_loaded_basis

    def indicator(self, at: np.ndarray | None = None) -> np.ndarray:
        """E_{Q,T} of all coarse cells, for the present coefficient and by default the same u*."""
        basis = self.basis()
        return self._bases.indicator(basis, self._bases.point(basis) if at is None else at)

    def update_basis(self, tolerance: float, at: fem.Function | None) -> int:
        """Recompute the correctors whose indicator exceeds `tolerance`, and count them."""
        is_fresh, basis, bases = self.follow_the_coefficient(), self.basis(), self._bases
        before = 0 if is_fresh else bases.solved_patches
        bases.rebuild(bases.point(basis) if at is None else self.space.read(at, "at"), tolerance)
        return bases.solved_patches - before

    @property
    def solution(self) -> Solution:
        """The last solution."""
        if self._solution is None:
            raise InputError("There is no solution yet. Call solve() first.")
        return self._solution

    def adopt(self, u: np.ndarray, outflows: np.ndarray) -> None:
        """Take a function that time steps have found as the last solution."""
        self._solution = Solution(u, u, None, tuple(outflows.tolist()))

    def outflows(self) -> list[float]:
        """-∫ flux·n of the last solution, for each condition and bound, and each component."""
        count = None if self._mean is None else len(self._task.bcs)
        return list(self.solution.all_outflows()[:count])

    def coarse_part(self) -> np.ndarray:
        """I_H of the last solution, at the coarse vertices."""
        return self._linearization(self.solution).interpolation(self.solution.u)

    def coefficient(self) -> np.ndarray:
        """The mean eigenvalue of the present tensor at the last solution's u*, by fine cell."""
        return self._bases.linearize(self._linearization(self.solution).point).traces

    def linearization_error(self, solution: Solution) -> tuple[float, float]:
        """A bound of η_lin, and that bound relative to the flux."""
        is_newton = self._setup.stiffness is self.equation.newton_stiffness
        if solution.basis is None and is_newton and self.fine.is_a_symmetric_tensor:
            return 0.0, 0.0
        return linearization_error(self.equation, self._linearization(solution), solution.upscaled)

    def at_the_mean(
        self, guess: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`solve(guess)`. If `mean` is given, that is repeated and shifted until the mean holds."""
        if self._mean is None:
            return solve(guess)
        accuracy = (self.method.required_tolerance or 1e-8) / 10
        return self._mean.settle(self.equation, guess, solve, accuracy)

    def solve_coarse_fem(self, guess: np.ndarray) -> np.ndarray:
        """The plain finite element solution on the coarse mesh, for comparison."""
        residual = Residual(self.equation)
        return self.at_the_mean(guess, partial(self._methods.lod.solve_coarse_fem, residual))

    def solve(self, step: Residual | None = None, is_output: bool = True) -> None:
        """Solve with the present data, starting from u, and write the solution to u.

        Args:
            step: The problem of a time step, if this is one.
            is_output: Whether the user gets the result of that step, and so an estimate.
        """
        self._follow_steady_data()
        computed, choice = self._bases.solved_patches, self.announce()
        self._entries = dict[str, Any](converged=False, start=choice.start)
        try:
            self._solve(step or Residual(self.equation), choice.start == "basis", is_output)
        finally:
            coarse = self.dofs["coarse"] + self._entries.pop("modes", 0)
            self.report = Report(
                dofs=self.dofs | {"coarse": coarse},
                linear_solver=self.fine.linear.name,
                reason=self.reason,
                layers=self.layers,
                corrector_solver=self.corrector_solver,
                computed_cells=self._bases.solved_patches - computed,
                seconds={"basis": 0.0, "solve": 0.0, **self._watch.seconds},
                **self._entries,
            )
            self._watch.seconds.clear()

    def _solve(self, residual: Residual, in_basis: bool, is_output: bool) -> None:
        with self._watch.stage("solve"):
            guess = self.space.read(self.equation.u)
            self.equation.check_finite()
            self.fine.check_anchored()
            if self._mean is not None:
                self._mean.check(self.equation)
            if in_basis:
                self._bases.follow_the_data()
        found: list[tuple[Solution, Outcome | None]] = []

        def solve(guess: np.ndarray) -> np.ndarray:
            found[:] = [self._methods.find(residual, guess, in_basis, self._entries)]
            return found[0][0].u

        u = self.at_the_mean(guess, solve)
        check_dry_sinks(self.equation, u)
        if self._tables is not None:
            self._tables.check(found[0][0].upscaled - found[0][0].u + u)
        solution, outcome = found[0]
        self._entries.update(start="guess" if solution.basis is None else "basis")
        if u is not solution.u:
            solution = replace(solution, u=u, upscaled=solution.upscaled - solution.u + u)
        with self._watch.stage("estimate"):
            if self._solution is None or self._solution.basis is not solution.basis:
                bound, share = self.linearization_error(solution)
                self._entries.update(linearization_error=bound, relative_linearization_error=share)
            self.estimate = self.warning = None
            if outcome is not None:
                assert outcome.best is not None
                self._note_estimate(Estimate.of(self.fine.space, outcome.best), outcome)
            elif solution.basis is not None and is_output and self.method.estimate:
                solution = self._estimated(residual, solution, solution.basis)
            if instability := self.fine.instability(solution.upscaled, self.estimate is not None):
                self.warning = LodWarning(instability)
        self._solution = solution
        self._entries.update(converged=outcome is None or not outcome.failure)
        self.space.write(self.space.filled(solution.u), self.equation.u)
        if outcome is not None and (tolerance := self.method.required_tolerance):
            if outcome.failure:
                raise ToleranceError(outcome.shortfall(tolerance))
            self._warn_of_rounding(outcome, tolerance)

    def _estimated(self, residual: Residual, solution: Solution, basis: Basis) -> Solution:
        """Estimate the error of a solution in the basis. The outflows are computed for that."""
        fine, outflows = self.fine, list(solution.all_outflows())
        # The condition that stands in for `mean` has no outflow to speak of.
        goal = goal_of_estimate(fine.space, solution.u, outflows if self._task.bcs else None)
        estimate, outcome = estimate_error(fine, residual, goal, solution.upscaled)
        self.warning = self._error_warnings.judge(basis, estimate, fine.advice())
        if self.warning is None:
            self._warn_of_rounding(outcome, SHARPNESS)
        self._note_estimate(estimate, outcome)
        return replace(solution, outflows=tuple(outflows), residual=None)

    def _warn_of_rounding(self, outcome: Outcome, tolerance: float) -> None:
        # The outflows of a blocked sample are nothing but rounding errors.
        if outcome.best is not None and not self.activity.is_blocked:
            self.fine.warn_of_rounding(outcome.best, tolerance)

    def _linearization(self, solution: Solution) -> Linearization:
        """That of a solution's basis, or that which a basis would have."""
        basis = solution.basis
        return basis.linearization if basis else self._bases.first_linearization()

    def _follow_steady_data(self) -> None:
        # In time, the earlier levels rule out a fresh start.
        if not self._in_time:
            self.follow_the_coefficient()
            if self.equation.film is not None:
                self.equation.film.value = film_for(self.space)

    def _note_estimate(self, estimate: Estimate, outcome: Outcome) -> None:
        self.estimate = estimate
        entries, iterations = self._entries, outcome.history.iterations
        entries.update(estimated_error=estimate.error, estimated_flux_error=estimate.flux_error)
        entries.update(checked=True, krylov_iterations=iterations, fallback=outcome.fallback)
