"""The public solver."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.basis import storage
from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.lifting import BoundaryData, corrected_lifting
from lod_fenicsx.basis.linearization_error import linearization_error
from lod_fenicsx.basis.public import MultiscaleBasis
from lod_fenicsx.errors import InputError, ToleranceError
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.symbolic import release_traversers
from lod_fenicsx.mesh.nested import NestedMesh, hierarchy_of
from lod_fenicsx.method import Method, check_threshold
from lod_fenicsx.report import Report
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solvers.bases import BasisKeeper
from lod_fenicsx.solvers.estimate import Estimate, estimate_solution, galerkin_solution
from lod_fenicsx.solvers.lod import LodSolver, Solution
from lod_fenicsx.solvers.sweeps import sweep


class MultiscaleProblem:
    """Solves F(u; v) = 0 in the LOD space. Everything but `solver` and `report` is collective.

    Args:
        F: A residual over cell and exterior facet integrals of `meshes.fine`.
        u: The unknown, a scalar `("Lagrange", 1)` Function. Its values are the first guess.
        meshes: The coarse and the fine mesh.
        bcs: Dirichlet conditions. Each must cover whole coarse facets, edges or vertices.
        petsc_options: Options of the SNES. Those that start with `corrector_` go to the KSP of
            the `petsc` corrector solver.
        petsc_options_prefix: The prefix of both in PETSc's options database.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        **method: The keys of a case file's `[method]`: `layers`, `formulation`, `linearization`
            (also a UFL tensor), `linearize_at` (also a Function), `interpolation`,
            `corrector_solver`, `cascade`, `update_tolerance`, `source_correction`, `estimate`,
            `tolerance`, `absolute_tolerance`, `low_memory` and `reuse_jacobian`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        meshes: NestedMesh,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str = "lod_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        **method: Any,
    ) -> None:
        self._method, hierarchy = Method.from_keywords(method), hierarchy_of(meshes)
        if not isinstance(u, fem.Function):
            raise InputError(f"u must be a DOLFINx Function, not {type(u).__name__}.")
        if isinstance(bcs, fem.DirichletBC):
            raise InputError("bcs must be a list of DirichletBCs, not a single one.")
        # petsc4py defers freeing the parallel objects of earlier problems until it is told to.
        PETSc.garbage_cleanup(hierarchy.comm)
        self._u, self._watch = u, Stopwatch()
        with self._watch.stage("setup"):
            self._space = FineSpace(u.function_space, hierarchy, list(bcs or ()))
            compiler = CompilerOptions(form_compiler_options, jit_options)
            self._equation = Equation(F, u, self._space, compiler)
            options = PetscOptions(petsc_options_prefix, dict(petsc_options or {}))
            self._lod = LodSolver(self._equation, self._method, options)
        release_traversers()
        self._keeper = BasisKeeper(self._lod, self._watch)
        self._keeper.own_point()
        self._public: MultiscaleBasis | None = None
        self._report: Report | None = None
        self._solution: Solution | None = None
        self._estimate: Estimate | None = None

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES of the coarse Newton loop."""
        return self._lod.newton.snes

    @property
    def report(self) -> Report | None:
        """What the last solve did, or None before the first."""
        return self._report

    @property
    def basis(self) -> MultiscaleBasis:
        """The multiscale basis, built at first use."""
        basis = self._basis()
        if self._public is None or self._public._basis is not basis:
            self._public = MultiscaleBasis(basis)
        return self._public

    def solve(self) -> fem.Function:
        """Solve with the current sources, constants and boundary values, and update u.

        The basis is built once. A changed coefficient takes effect in the equation, but reaches
        the basis only through `update_tolerance` or `update_basis`.

        Raises:
            InputError: The data cannot be used. u is unchanged.
            ConvergenceError: Newton's method failed. u is unchanged.
            ToleranceError: The sweeps stagnated. u is the best solution found.
        """
        problems, computed = self._lod.problems, self._keeper.solved_patches
        dofs = {
            "coarse": int((~self._space.fixed_vertices).sum()),
            "fine": self._space.free_dof_count,
        }
        report = Report(
            converged=False,
            dofs=dofs,
            layers=problems.layers,
            corrector_solver=problems.solver.name,
        )
        try:
            report = self._solve(report)
        finally:
            computed = self._keeper.solved_patches - computed
            seconds = {"basis": 0.0, "solve": 0.0, **self._watch.seconds}
            self._report = replace(report, computed_cells=computed, seconds=seconds)
            self._watch.seconds.clear()
        if not report.converged:
            remedy = "more layers"
            if report.interpolation == "l2":
                remedy += ' or interpolation = "weighted"'
            raise ToleranceError(
                f"The sweeps stagnated at an estimated error of {report.estimated_error:.2e} after "
                f"{report.sweeps} sweeps, short of tolerance = {self._method.tolerance:g}. "
                f"Try {remedy}, or a larger tolerance."
            )
        return self._u

    def upscaled(self) -> fem.Function:
        """The last solution with its fine scales: (id - Q_m)u for Petrov-Galerkin, otherwise u."""
        return self._space.write(
            self._solved().upscaled, fem.Function(self._space.V, name="upscaled")
        )

    def boundary_fluxes(self) -> list[float]:
        """The outflow -∫ flux·n of the last solution through each of `bcs`.

        It is the residual tested with the corrected lifting of that boundary part. Parts share
        their common nodes equally, so the outflows balance the sources exactly.
        """
        solution, space = self._solved(), self._space
        residual = self._equation.residual_vectors(solution.newton.u)
        basis = solution.swept_basis or solution.basis
        sharing = np.maximum(space.marks(space.bcs), 1)
        tests = (corrected_lifting(basis, space.marks([bc]) / sharing) for bc in space.bcs)
        return total(space.comm, np.array([-np.vdot(residual, test) for test in tests])).tolist()

    def linearization_error(self) -> float:
        """A bound of the paper's η_lin at the last solution."""
        solution = self._solved()
        return linearization_error(self._equation, solution.basis.linearization, solution.upscaled)[
            0
        ]

    def error_field(self) -> fem.Function:
        """The estimated error of each coarse cell. Its root sum of squares is `estimated_error`."""
        if self._estimate is None:
            raise InputError("There is no estimate yet. Solve with estimate=True or a tolerance.")
        return self._cell_function(self._estimate.cell_errors, "estimated_error")

    def indicator(self, at: fem.Function | None = None) -> fem.Function:
        """E_{Q,T} on the coarse cells: how far each one's correctors are from the current tensor's.

        Args:
            at: The new linearization point. By default the basis's own.
        """
        basis = self._basis()
        values = self._keeper.indicator(basis, self._point(basis, at))
        return self._cell_function(values[self._space.topology.owned], "indicator")

    def update_basis(self, tolerance: float = 0.0, *, at: fem.Function | None = None) -> int:
        """Recompute the correctors whose `indicator(at)` exceeds `tolerance`, and count them."""
        check_threshold("tolerance", tolerance)
        basis = self._basis()
        before = self._keeper.solved_patches
        self._keeper.rebuild(self._point(basis, at), tolerance)
        return self._keeper.solved_patches - before

    def save_basis(self, path: str | os.PathLike[str]) -> None:
        """Write the basis to one file, which any number of ranks can read."""
        storage.save_basis(Path(path), self._basis(), self._stored_options())

    def load_basis(self, path: str | os.PathLike[str]) -> None:
        """Use a saved basis. A file that is damaged, or made for another problem, is refused."""
        own = None if self._method.cascade else self._keeper.own_point()
        with self._watch.stage("basis"):
            basis = storage.load_basis(
                Path(path),
                self._lod.problems,
                self._stored_options(),
                lambda point: self._lod.linearize(point if own is None else own),
            )
        self._keeper.adopt(basis)

    def _solve(self, report: Report) -> Report:
        lod, keeper, method = self._lod, self._keeper, self._method
        with self._watch.stage("solve"):
            guess = self._space.read(self._u)
            self._equation.check_finite()
            self._equation.check_anchored()
            data = lod.boundary_data()
            if (basis := keeper.basis) is not None:
                if method.update_tolerance is not None:
                    keeper.rebuild(self._point(basis, None), method.update_tolerance)
                elif not basis.linearization.is_current(basis.linearization.point):
                    # The basis stays, but a changed coefficient must still be positive.
                    lod.linearize(basis.linearization.point)
            solution = lod.solve(keeper.current(guess), data, guess)
            if method.cascade:
                solution, errors = keeper.cascade(solution, data)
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
        if self._solution is None or self._solution.basis is not solution.basis:
            with self._watch.stage("estimate"):
                bound, relative = linearization_error(
                    self._equation, linearization, solution.upscaled
                )
            report = replace(
                report, linearization_error=bound, relative_linearization_error=relative
            )
        solution, report = self._improve(solution, data, report)
        self._solution = solution
        self._space.write(solution.newton.u, self._u)
        return report

    def _improve(
        self, solution: Solution, data: BoundaryData, report: Report
    ) -> tuple[Solution, Report]:
        """Apply `tolerance` or `estimate`."""
        lod, tolerance = self._lod, self._method.tolerance
        if tolerance is not None:
            with self._watch.stage("sweeps"):
                result = sweep(
                    lod, galerkin_solution(lod, solution, data), solution.basis, tolerance
                )
            self._estimate = replace(result.estimate, basis=result.basis)
            newton = replace(solution.newton, u=result.u)
            solution = Solution(solution.basis, newton, result.u, result.basis)
            sweeps = len(result.history) - 1
            report = replace(
                report, converged=result.reached, sweeps=sweeps, sweep_errors=result.history
            )
        elif self._method.estimate:
            with self._watch.stage("estimate"):
                self._estimate = estimate_solution(lod, solution, data)
        if self._estimate is not None:
            report = replace(report, estimated_error=self._estimate.error)
        return solution, report

    def _basis(self) -> Basis:
        return self._keeper.basis or self._keeper.current(self._space.read(self._u))

    def _solved(self) -> Solution:
        if self._solution is None:
            raise InputError("There is no solution yet. Call solve() first.")
        return self._solution

    def _point(self, basis: Basis, at: fem.Function | None) -> np.ndarray:
        point = self._keeper.own_point() if at is None else self._space.read(at, "at")
        return basis.linearization.point if point is None else point

    def _stored_options(self) -> dict[str, Any]:
        method = self._method
        return {
            "linearization": method.linearization
            if isinstance(method.linearization, str)
            else "own",
            "linearize_at": method.linearize_at if isinstance(method.linearize_at, str) else "own",
        }

    def _cell_function(self, values: np.ndarray, name: str) -> fem.Function:
        hierarchy = self._space.hierarchy
        function = fem.Function(hierarchy.cell_space, name=name)
        dofs = hierarchy.cell_space.dofmap.list[hierarchy.topology.dolfinx_cells, 0]
        function.x.array[dofs] = values
        function.x.scatter_forward()
        return function


def solver_of(problem: MultiscaleProblem) -> LodSolver:
    """The inside of a problem, for the rest of the package."""
    return problem._lod


def solution_of(problem: MultiscaleProblem) -> Solution:
    """A problem's last solution, for the rest of the package."""
    return problem._solved()
