"""One solve from the present data to its report. The public class and the case files share it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.linearization_error import linearization_error
from lod_fenicsx.basis.storage import save_basis
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.correctors.problems import CorrectorProblems
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.activity import Activity
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.checks import check_residual
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import release_traversers
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.method import Method
from lod_fenicsx.report import Report
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solvers.accuracy import Accuracy, Estimate, Outcome
from lod_fenicsx.solvers.bases import BasisKeeper
from lod_fenicsx.solvers.correction import Goal
from lod_fenicsx.solvers.level import Level
from lod_fenicsx.solvers.lod import LodSolution, LodSolver
from lod_fenicsx.solvers.newton import CoarseNewton, NewtonFailure
from lod_fenicsx.solvers.reduced.model import Reduced
from lod_fenicsx.solvers.reduced.series import Series
from lod_fenicsx.solvers.setup import Setup
from lod_fenicsx.solvers.solution import Solution
from lod_fenicsx.solvers.stability import Stability
from lod_fenicsx.solvers.watch import ErrorWatch

# PETSc options that start so are meant for the solve in the basis, and so ask for it.
_COARSE_OPTIONS = ("snes_", "ksp_", "pc_", "corrector_")
# An iterate with an estimated error of this size is no solution at all, and is not kept.
_USELESS = 0.1
# Where Newton's method fails in the basis, the fine problem is solved to this tolerance instead.
_LAST_RESORT = 1e-4


class Solver:
    """Solves F(u; v) = 0 again and again. All methods are collective.

    Attributes:
        setup: What never changes.
        bases: What is built once, and rebuilt only on request.
        lod: What each solve changes.
        learner: What accurate solves have left behind, if there is a tolerance.
        report: What the last solve did, even if it failed.
        estimate: The estimated error of the last solution, if the solve has made one.
        warning: What the user must be told of that error.
        has_modes: Whether spectral modes joined the basis in the last solve.
    """

    def __init__(
        self,
        forms: Forms,
        hierarchy: Hierarchy,
        bcs: Sequence[fem.DirichletBC],
        method: Method,
        options: PetscOptions | None = None,
        compiler: CompilerOptions | None = None,
    ) -> None:
        # petsc4py does not free the parallel objects of earlier problems until it is told to.
        PETSc.garbage_cleanup(hierarchy.comm)
        self._watch, self._conditions = Stopwatch(), len(bcs)
        self._forms = forms
        self._given = list(bcs), method, options or PetscOptions("lod_"), compiler
        self.report: Report | None = None
        self._build(hierarchy, None)
        self.activity = Activity(self.equation, self._conditions)

    def follow_the_coefficient(self) -> bool:
        """Start afresh if other cells take part than before. Returns whether that was so."""
        with self._watch.stage("setup"):
            if not self.activity.update():
                return False
        self._forms = replace(self._forms, sign=self.equation.sign)
        self._build(self.space.hierarchy.with_active(self.activity.active), self.lod.newton)
        return True

    def _build(self, hierarchy: Hierarchy, newton: CoarseNewton | None) -> None:
        forms, (bcs, method, options, compiler) = self._forms, self._given
        with self._watch.stage("setup"):
            self._level, self.space = None, FineSpace(forms.u.function_space, hierarchy, bcs)
            vertices = int((~self.space.fixed_vertices).sum())
            self.dofs = {"coarse": vertices, "fine": self.space.free_dof_count}
            check_residual(forms.F, forms.u)
            if method.mean is not None:
                self._level = Level(self.space, method.mean)
                forms = replace(forms, F=forms.F + self._level.term)
                self.space = FineSpace(self.space.V, hierarchy, [*bcs, self._level.bc])
            self.equation = Equation(forms, self.space, compiler or CompilerOptions())
            self.setup = Setup.create(self.equation, method, options)
            self.lod = LodSolver(self.setup, newton)
        release_traversers()
        self.bases = BasisKeeper(self.lod, self._watch)
        self.estimate: Estimate | None = None
        self.warning: str | None = None
        self.has_modes = False
        self._series = Series(self.equation, method) if method.learns else None
        self.learner = self._series.learner if self._series else None
        self.stability = Stability(self.equation)
        is_kacanov = isinstance(method.linearization, str) and method.linearization == "kacanov"
        if is_kacanov and self.stability.has_finite_strains:
            raise InputError(
                'linearization = "kacanov" does not suit a law of finite strains. Use "newton".'
            )
        self._errors = ErrorWatch(self.setup)
        self._solution: Solution | None = None
        vars(self).pop("accuracy", None)

    @property
    def solution(self) -> Solution:
        """The last solution."""
        if self._solution is None:
            raise InputError("There is no solution yet. Call solve() first.")
        return self._solution

    @solution.setter
    def solution(self, solution: Solution) -> None:
        self._solution = solution

    def basis(self) -> Basis:
        """The basis, which is built at first use."""
        if self.bases.basis is None:
            self._follow_steady_data()
        if self.bases.basis is None and not self.setup.method.starts_in_a_basis:
            self.setup.check_basis_size()
        return self.bases.basis or self.bases.current(self.space.read(self.equation.u))

    def save_basis(self, path: Path) -> None:
        """Write the basis, and what has been learned."""
        learned = self.learner.learned() if self.learner else None
        save_basis(path, self.basis(), self.setup.method, learned)

    def load_basis(self, path: Path) -> None:
        """Use a saved basis, and what had been learned if there is a tolerance."""
        self._follow_steady_data()
        learned = self.bases.load(path)
        if learned is not None and self.learner is not None:
            self.learner.adopt(learned)

    @property
    def starts_in_a_basis(self) -> bool:
        """Whether the next solve begins with the paper's method, or at once on the fine mesh."""
        setup = self.setup
        has_options = any(map(setup.options.any_under, _COARSE_OPTIONS))
        return setup.method.starts_in_a_basis or has_options or self.bases.is_loaded

    @property
    def layers(self) -> int:
        """The layers of the patches that a solve uses."""
        return self.problems.layers if self.starts_in_a_basis else 0

    @property
    def problems(self) -> CorrectorProblems:
        """The patch problems of the basis, or the usual ones if there is no basis yet."""
        return (self.bases.basis or self.setup).problems

    def linearization(self) -> Linearization:
        """The corrector tensor of the last solution's basis, or that which a basis would have."""
        basis = self._solution and self._solution.basis
        return basis.linearization if basis else self.bases.first_linearization()

    def solve(self, is_output: bool | None = None) -> None:
        """Solve with the present data, starting from u, and write the solution to u.

        Args:
            is_output: For a time step, whether the user gets its result, and so an estimate.
        """
        self._follow_steady_data()
        computed = self.bases.solved_patches
        self._draft = Report(
            converged=False,
            dofs=dict(self.dofs),
            layers=0,
            corrector_solver="",
        )
        try:
            self._solve(is_output)
        finally:
            computed = self.bases.solved_patches - computed
            seconds = {"basis": 0.0, "solve": 0.0, **self._watch.seconds}
            self._note(layers=self.layers, corrector_solver=self.problems.solver.name)
            self.report = replace(self._draft, computed_cells=computed, seconds=seconds)
            self._watch.seconds.clear()

    def outflows(self) -> list[float]:
        """-∫ flux·n of the last solution, for each Dirichlet condition and component."""
        return list(self.solution.all_outflows()[: self._conditions * self.space.components])

    def at_the_mean(
        self, guess: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`solve(guess)`. If `mean` is given, that is repeated and shifted until the mean holds."""
        if self._level is None:
            return solve(guess)
        accuracy = (self.setup.method.tolerance or 1e-8) / 10
        return self._level.settle(self.equation, guess, solve, accuracy)

    def linearization_error(self) -> tuple[float, float]:
        """A bound of η_lin at the last solution, and that bound relative to the flux."""
        return linearization_error(self.equation, self.linearization(), self.solution.upscaled)

    @cached_property
    def accuracy(self) -> Accuracy:
        """The steps on the fine mesh."""
        return Accuracy(self.setup, self.bases.first_linearization, self.stability)

    def _follow_steady_data(self) -> None:
        """In a time step, the earlier levels rule out a fresh start."""
        if self.equation.load is None:
            self.follow_the_coefficient()

    def _note(self, **entries: Any) -> None:
        self._draft = replace(self._draft, **entries)

    def _solve(self, is_output: bool | None) -> None:
        with self._watch.stage("solve"):
            guess = self.space.read(self.equation.u)
            self.equation.check_finite()
            self.equation.check_anchored()
            if self._level is not None:
                self._level.check(self.equation)
            if self.starts_in_a_basis:
                self.bases.follow_the_data()
        found: list[tuple[Solution, Outcome | None]] = []

        def solve(guess: np.ndarray) -> np.ndarray:
            found[:] = [self._find(guess)]
            return found[0][0].u

        u = self.at_the_mean(guess, solve)
        solution, outcome = found[0]
        if u is not solution.u:
            solution = replace(solution, u=u, upscaled=solution.upscaled - solution.u + u)
        if self._solution is None or self._solution.basis is not solution.basis:
            self._note_linearization_error(solution)
        self.estimate = self.warning = None
        if outcome is not None:
            assert outcome.best is not None
            self._note_accuracy(self.accuracy.own_estimate(outcome.best), outcome)
        elif solution.basis is not None and self._errors.is_due(solution.basis, is_output):
            solution = self._estimated(solution, solution.basis)
        tangent = self.accuracy.newton.tangent if self._draft.checked else None
        with self._watch.stage("estimate"):
            self.warning = self.stability.warning(solution.upscaled, tangent) or self.warning
        self._solution = solution
        self._note(converged=outcome is None or not outcome.failure)
        self.space.write(self.space.filled(solution.u), self.equation.u)
        if outcome is not None and (tolerance := self.setup.method.tolerance) is not None:
            self.accuracy.check(outcome, tolerance)
            # The outflows of a blocked sample are nothing but rounding errors.
            if outcome.best is not None and not self.activity.is_blocked:
                self.accuracy.warn_of_rounding(outcome.best, tolerance)

    def _find(self, guess: np.ndarray) -> tuple[Solution, Outcome | None]:
        """A solution for the present data, with the outcome of any steps on the fine mesh."""
        tolerance, found = self.setup.method.tolerance, None
        with self._watch.stage("solve"):
            start = self._series.start(guess, self.accuracy.newton) if self._series else None
        if self._series is not None:
            self._note(learned_functions=self._series.learner.functions)
        if start and start.found and not start.needs_check:
            return self._unchecked(start.u, start.found), None
        if self.starts_in_a_basis and not start:
            try:
                found = self._solve_in_basis(guess)
            except ConvergenceError as error:
                if tolerance is None and not isinstance(error, NewtonFailure):
                    raise
                progress.note(f"Going on without the solution in the basis. {error}")
        if found is None or tolerance is not None:
            solution, outcome = self._reach(
                found, start.u if start else guess, tolerance or _LAST_RESORT
            )
            if self._series is not None and outcome.best is not None and not outcome.failure:
                self._series.learn(start, guess, outcome.best, self.accuracy.newton.space)
            return solution, outcome
        newton = found.newton
        return Solution(newton.u, found.upscaled, found.basis, residual=newton.residual), None

    def _unchecked(self, u: np.ndarray, found: Reduced) -> Solution:
        self._note_newton(found.norms, 0)
        self.lod.newton.record(len(found.norms) - 1, True)
        return Solution(u, u, None, tuple(found.outflows.tolist()))

    def _estimated(self, solution: Solution, basis: Basis) -> Solution:
        """Estimate the error of a solution in the basis. The outflows are computed for that."""
        is_first = "accuracy" not in vars(self)
        with self._watch.stage("estimate"):
            outflows = list(solution.all_outflows())
            estimate, outcome = self.accuracy.estimate(solution.u, outflows, solution.upscaled)
            self.warning = self._errors.judge(basis, estimate)
            if (
                is_first
                and self.equation.load is None
                and self.setup.method.estimate == "auto"
                and not self.stability.has_finite_strains
            ):
                # Unless the coefficient changes, no later solve needs these factors.
                self.accuracy.forget()
        self._note_accuracy(estimate, outcome)
        return replace(solution, outflows=tuple(outflows), residual=None)

    def _solve_in_basis(self, guess: np.ndarray) -> LodSolution:
        """The paper's method."""
        with self._watch.stage("solve"):
            data = self.lod.boundary_data()
            found = self.lod.solve_in_steps(self.bases.current(guess), data, guess)
            if self.setup.method.cascade:
                found, errors = self.bases.cascade(found, data, self._judge)
                self._note(cascade_errors=tuple(errors))
        linearization, newton = found.basis.linearization, found.newton
        self._note(interpolation=linearization.interpolation.name)
        self._note_newton(newton.residual_norms, newton.jacobians)
        self.has_modes = found.modes > 0
        self._note(dofs={**self.dofs, "coarse": self.dofs["coarse"] + found.modes})
        return found

    def _judge(self, found: LodSolution) -> float:
        """The error of a step of the cascade, which must tell changes of a few percent."""
        with self._watch.stage("estimate"):
            return self.accuracy.estimate(found.newton.u, None, found.upscaled, 0.01)[0].error

    def _reach(
        self, found: LodSolution | None, guess: np.ndarray, tolerance: float
    ) -> tuple[Solution, Outcome]:
        """Solve to the tolerance, from the solution in the basis if there is one."""
        with self._watch.stage("sweeps"):
            if found is None:
                self._note(interpolation=self.linearization().interpolation.name)
            outcome = self.accuracy.reach(found.upscaled if found else guess, Goal(tolerance))
        best, history = outcome.best, outcome.history
        self._note(sweeps=max(len(history.errors) - 1, 0), sweep_errors=tuple(history.errors))
        # Only with a tolerance of the user's own is there a way to hand over a poor solution.
        may_keep = self.setup.method.tolerance and (found or (best and best.error < _USELESS))
        if best is None or (outcome.failure and not may_keep):
            self._note(fallback=outcome.fallback)
            raise ConvergenceError(
                f"Newton's method did not converge, not even in load steps. {outcome.failure} The "
                "problem may have no solution. Try a better first guess or a smaller load."
            )
        if found is None:
            self._note_newton(history.residual_norms, history.jacobians)
            self.lod.newton.record(len(history.residual_norms) - 1, outcome.failure is None)
        basis = None if found is None else found.basis
        return Solution(best.u, best.u, basis, tuple(best.outflows.tolist())), outcome

    def _note_newton(self, norms: Sequence[float], jacobians: int) -> None:
        steps = max(len(norms) - 1, 0)
        self._note(newton_iterations=steps, residual_norms=tuple(norms), jacobians=jacobians)

    def _note_linearization_error(self, solution: Solution) -> None:
        with self._watch.stage("estimate"):
            basis = solution.basis
            linearization = basis.linearization if basis else self.bases.first_linearization()
            bound, share = linearization_error(self.equation, linearization, solution.upscaled)
        self._note(linearization_error=bound, relative_linearization_error=share)

    def _note_accuracy(self, estimate: Estimate, outcome: Outcome) -> None:
        self.estimate = estimate
        self._note(
            checked=True,
            estimated_error=estimate.error,
            estimated_flux_error=estimate.flux_error,
            krylov_iterations=outcome.history.iterations,
            fallback=outcome.fallback,
        )
