"""One solve from the present data to its report. The public class and the case files share it."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData, corrected_lifting
from lod_fenicsx.basis.linearization_error import linearization_error
from lod_fenicsx.errors import InputError, ToleranceError
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import release_traversers
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.method import Method
from lod_fenicsx.report import Report
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solvers.bases import BasisKeeper
from lod_fenicsx.solvers.estimate import Estimate, estimate_solution, galerkin_solution
from lod_fenicsx.solvers.lod import LodSolver, Solution
from lod_fenicsx.solvers.setup import Setup
from lod_fenicsx.solvers.sweeps import sweep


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
        return self.bases.basis or self.bases.current(self.space.read(self.equation.u))

    def solve(self) -> None:
        """Solve with the present data, starting from u, and write the solution to u."""
        problems, computed = self.setup.problems, self.bases.solved_patches
        report = Report(
            converged=False,
            dofs={
                "coarse": int((~self.space.fixed_vertices).sum()),
                "fine": self.space.free_dof_count,
            },
            layers=problems.layers,
            corrector_solver=problems.solver.name,
        )
        try:
            report = self._solve(report)
        finally:
            computed = self.bases.solved_patches - computed
            seconds = {"basis": 0.0, "solve": 0.0, **self._watch.seconds}
            self.report = replace(report, computed_cells=computed, seconds=seconds)
            self._watch.seconds.clear()
        if not report.converged:
            remedy = "more layers"
            if report.interpolation == "l2":
                remedy += ' or interpolation = "weighted"'
            raise ToleranceError(
                f"The sweeps stagnated at an estimated error of {report.estimated_error:.2e} after "
                f"{report.sweeps} sweeps, short of tolerance = {self.setup.method.tolerance:g}. "
                f"Try {remedy}, or a larger tolerance."
            )

    def outflows(self) -> list[float]:
        """-∫ flux·n of the last solution through each Dirichlet condition.

        It is -F(u; ψ), where ψ is the corrected lifting of the value 1 on that condition.
        """
        solution, space = self.solution, self.space
        residual = self.equation.residual_vectors(solution.newton.u)
        basis = solution.swept_basis or solution.basis
        sharing = np.maximum(space.marks(space.bcs), 1)
        tests = (corrected_lifting(basis, space.marks([bc]) / sharing) for bc in space.bcs)
        return total(space.comm, np.array([-np.vdot(residual, test) for test in tests])).tolist()

    def linearization_error(self) -> tuple[float, float]:
        """A bound of η_lin at the last solution, and that bound relative to the flux."""
        solution = self.solution
        return linearization_error(self.equation, solution.basis.linearization, solution.upscaled)

    def _solve(self, report: Report) -> Report:
        lod, bases, previous = self.lod, self.bases, self._solution
        with self._watch.stage("solve"):
            guess = self.space.read(self.equation.u)
            self.equation.check_finite()
            self.equation.check_anchored()
            data = lod.boundary_data()
            bases.follow_the_data()
            solution = lod.solve(bases.current(guess), data, guess)
            if self.setup.method.cascade:
                solution, errors = bases.cascade(solution, data)
                report = replace(report, cascade_errors=tuple(errors))
        linearization, newton = solution.basis.linearization, solution.newton
        report = replace(
            report,
            converged=True,
            interpolation=linearization.interpolation.name,
            newton_iterations=len(newton.residual_norms) - 1,
            residual_norms=newton.residual_norms,
            jacobians=newton.jacobians,
        )
        if previous is None or previous.basis is not solution.basis:
            with self._watch.stage("estimate"):
                bound, share = linearization_error(self.equation, linearization, solution.upscaled)
            report = replace(report, linearization_error=bound, relative_linearization_error=share)
        self._solution, report = self._improve(solution, data, report)
        self.space.write(self._solution.newton.u, self.equation.u)
        return report

    def _improve(
        self, solution: Solution, data: BoundaryData, report: Report
    ) -> tuple[Solution, Report]:
        """Apply `tolerance` or `estimate`."""
        lod, method = self.lod, self.setup.method
        if method.tolerance is not None:
            with self._watch.stage("sweeps"):
                start = galerkin_solution(lod, solution, data)
                result = sweep(lod, start, solution.basis, method.tolerance)
            self.estimate = replace(result.estimate, basis=result.basis)
            newton = replace(solution.newton, u=result.u)
            solution = Solution(solution.basis, newton, result.u, result.basis)
            sweeps = len(result.history) - 1
            report = replace(
                report, converged=result.reached, sweeps=sweeps, sweep_errors=result.history
            )
        elif method.estimate:
            with self._watch.stage("estimate"):
                self.estimate = estimate_solution(lod, solution, data)
        if self.estimate is not None:
            report = replace(report, estimated_error=self.estimate.error)
        return solution, report
