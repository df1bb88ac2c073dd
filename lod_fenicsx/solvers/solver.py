"""One solve from the present data to its report. The public class and the case files share it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import basis_outflows
from lod_fenicsx.basis.linearization_error import linearization_error
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Equation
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
from lod_fenicsx.solvers.lod import LodSolution, LodSolver
from lod_fenicsx.solvers.setup import Setup

# PETSc options that start so are meant for the solve in the basis, and so ask for it.
_COARSE_OPTIONS = ("snes_", "ksp_", "pc_", "corrector_")
# An iterate with an estimated error of this size is no solution at all, and is not kept.
_USELESS = 0.1


@dataclass(frozen=True)
class Solution:
    """The result of a solve.

    Attributes:
        upscaled: The solution with its fine scales. It is u except for Petrov-Galerkin.
        basis: The basis in which the solve began, if any.
        outflows: Those through the Dirichlet conditions, if the solve has computed them.
    """

    u: np.ndarray
    upscaled: np.ndarray
    basis: Basis | None
    outflows: tuple[float, ...] | None = None


class Solver:
    """Solves F(u; v) = 0 again and again. All methods are collective.

    Attributes:
        setup: What never changes.
        bases: What is built once, and rebuilt only on request.
        lod: What each solve changes.
        report: What the last solve did, even if it failed.
        estimate: The last estimate of the error.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        hierarchy: Hierarchy,
        bcs: Sequence[fem.DirichletBC],
        method: Method,
        options: PetscOptions | None = None,
        compiler: CompilerOptions | None = None,
    ) -> None:
        # petsc4py does not free the parallel objects of earlier problems until it is told to.
        PETSc.garbage_cleanup(hierarchy.comm)
        self._watch = Stopwatch()
        with self._watch.stage("setup"):
            self.space = FineSpace(u.function_space, hierarchy, bcs)
            self.equation = Equation(F, u, self.space, compiler or CompilerOptions())
            self.setup = Setup.create(self.equation, method, options or PetscOptions("lod_"))
            self.lod = LodSolver(self.setup)
        release_traversers()
        self.bases = BasisKeeper(self.lod, self._watch)
        self.report: Report | None = None
        self.estimate: Estimate | None = None
        self._solution: Solution | None = None

    @property
    def solution(self) -> Solution:
        """The last solution."""
        if self._solution is None:
            raise InputError("There is no solution yet. Call solve() first.")
        return self._solution

    def basis(self) -> Basis:
        """The basis, which is built at first use."""
        if self.bases.basis is None and not self.setup.method.starts_in_a_basis:
            self.setup.check_basis_size()
        return self.bases.basis or self.bases.current(self.space.read(self.equation.u))

    @property
    def starts_in_a_basis(self) -> bool:
        """Whether the next solve begins with the paper's method, or at once on the fine mesh."""
        setup = self.setup
        has_options = any(map(setup.options.any_under, _COARSE_OPTIONS))
        return setup.method.starts_in_a_basis or has_options or self.bases.is_loaded

    @property
    def layers(self) -> int:
        """The layers of the patches that a solve uses."""
        return self.setup.problems.layers if self.starts_in_a_basis else 0

    def linearization(self) -> Linearization:
        """The corrector tensor of the last solution's basis, or that which a basis would have."""
        basis = self._solution and self._solution.basis
        return basis.linearization if basis else self.bases.linearize(self.setup.first_point())

    def solve(self) -> None:
        """Solve with the present data, starting from u, and write the solution to u."""
        computed = self.bases.solved_patches
        self._draft = Report(
            converged=False,
            dofs={
                "coarse": int((~self.space.fixed_vertices).sum()),
                "fine": self.space.free_dof_count,
            },
            layers=self.layers,
            corrector_solver=self.setup.problems.solver.name,
        )
        try:
            self._solve()
        finally:
            computed = self.bases.solved_patches - computed
            seconds = {"basis": 0.0, "solve": 0.0, **self._watch.seconds}
            self.report = replace(self._draft, computed_cells=computed, seconds=seconds)
            self._watch.seconds.clear()

    def outflows(self) -> list[float]:
        """-∫ flux·n of the last solution through each Dirichlet condition."""
        solution = self.solution
        if solution.outflows is not None:
            return list(solution.outflows)
        assert solution.basis is not None
        return basis_outflows(solution.basis, self.equation.residual_vectors(solution.u))

    def linearization_error(self) -> tuple[float, float]:
        """A bound of η_lin at the last solution, and that bound relative to the flux."""
        return linearization_error(self.equation, self.linearization(), self.solution.upscaled)

    @cached_property
    def _accuracy(self) -> Accuracy:
        return Accuracy(self.setup)

    def _note(self, **entries: Any) -> None:
        self._draft = replace(self._draft, **entries)

    def _solve(self) -> None:
        method = self.setup.method
        with self._watch.stage("solve"):
            guess = self.space.read(self.equation.u)
            self.equation.check_finite()
            self.equation.check_anchored()
            if self.starts_in_a_basis:
                self.bases.follow_the_data()
        if method.tolerance is not None:
            self._reach(guess, method.tolerance)
            return
        found = self._solve_in_basis(guess)
        solution = Solution(found.newton.u, found.upscaled, found.basis)
        if method.estimate:
            with self._watch.stage("estimate"):
                outflows = basis_outflows(found.basis, self.equation.residual_vectors(solution.u))
                estimate, outcome = self._accuracy.estimate(solution.u, outflows, found.upscaled)
            solution = replace(solution, outflows=tuple(outflows))
            self._note_accuracy(estimate, outcome)
        self._keep(solution, converged=True)

    def _solve_in_basis(self, guess: np.ndarray) -> LodSolution:
        """The paper's method."""
        with self._watch.stage("solve"):
            data = self.lod.boundary_data()
            found = self.lod.solve(self.bases.current(guess), data, guess)
            if self.setup.method.cascade:
                found, errors = self.bases.cascade(found, data, self._judge)
                self._note(cascade_errors=tuple(errors))
        linearization, newton = found.basis.linearization, found.newton
        self._note(interpolation=linearization.interpolation.name)
        self._note_newton(newton.residual_norms, newton.jacobians)
        if self._solution is None or self._solution.basis is not found.basis:
            self._note_linearization_error(linearization, found.upscaled)
        return found

    def _judge(self, found: LodSolution) -> float:
        """The error of a step of the cascade, which must tell changes of a few percent."""
        with self._watch.stage("estimate"):
            return self._accuracy.estimate(found.newton.u, None, found.upscaled, 0.01)[0].error

    def _reach(self, guess: np.ndarray, tolerance: float) -> None:
        """Solve to the tolerance, from the solution in the basis if there is one."""
        found = None
        if self.starts_in_a_basis:
            try:
                found = self._solve_in_basis(guess)
            except ConvergenceError as error:
                progress.note(f"Going on without the solution in the basis. {error}")
        with self._watch.stage("sweeps"):
            if found is None:
                self._note(interpolation=self.linearization().interpolation.name)
            outcome = self._accuracy.reach(found.upscaled if found else guess, Goal(tolerance))
        best, history = outcome.best, outcome.history
        self._note(sweeps=max(len(history.errors) - 1, 0), sweep_errors=tuple(history.errors))
        if best is None or (outcome.failure and found is None and not best.error < _USELESS):
            self._note(fallback=True)
            raise ConvergenceError(f"Newton's method did not converge. {outcome.failure}")
        self._note_accuracy(self._accuracy.own_estimate(best), outcome)
        if found is None:
            self._note_newton(history.residual_norms, history.jacobians)
            self.lod.newton.record(len(history.residual_norms) - 1, outcome.failure is None)
            if self._solution is None:
                self._note_linearization_error(self.linearization(), best.u)
        outflows = tuple(best.outflows.tolist())
        basis = None if found is None else found.basis
        self._keep(Solution(best.u, best.u, basis, outflows), not outcome.failure)
        self._accuracy.check(outcome, tolerance)

    def _keep(self, solution: Solution, converged: bool) -> None:
        self._solution = solution
        self._note(converged=converged)
        self.space.write(solution.u, self.equation.u)

    def _note_newton(self, norms: Sequence[float], jacobians: int) -> None:
        steps = max(len(norms) - 1, 0)
        self._note(newton_iterations=steps, residual_norms=tuple(norms), jacobians=jacobians)

    def _note_linearization_error(self, linearization: Linearization, u: np.ndarray) -> None:
        with self._watch.stage("estimate"):
            bound, share = linearization_error(self.equation, linearization, u)
        self._note(linearization_error=bound, relative_linearization_error=share)

    def _note_accuracy(self, estimate: Estimate, outcome: Outcome) -> None:
        self.estimate = estimate
        self._note(
            estimated_error=estimate.error,
            estimated_flux_error=estimate.flux_error,
            krylov_iterations=outcome.history.iterations,
            fallback=outcome.fallback,
        )
