"""The public solver."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from lod_fenicsx.conservative.flux import conservative_flux
from lod_fenicsx.errors import ConvergenceError, InputError, warn
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.gradients.steady import Derivatives
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.mesh_error.estimate import MeshError
from lod_fenicsx.method import check_threshold
from lod_fenicsx.report import Report
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.approximations import estimate_steadily
from lod_fenicsx.solver.public_basis import MultiscaleBasis
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import checked_task, listed_conditions


class MultiscaleProblem:
    """Solves F(u; v) = 0: on the fine mesh to a `tolerance`, or on request in the LOD basis.

    The tolerance is 1e-3 by default. Without one, `solve_in="basis"`, any key of the paper's method
    or `load_basis` asks for that method. Everything but `solver` and `report` is collective.

    Args:
        F: A residual of either sign, over cells, exterior facets and vertices of `meshes.fine`.
        u: The unknown, a Lagrange scalar or vector of degree 1 or 2. It holds the first guess.
        meshes: The coarse and the fine mesh.
        bcs: Dirichlet conditions, on any fine nodes, also for one component.
        bounds: (lower, upper). Each is None, a number, or a Function in u's space that is infinite
            where u is free. They are met on the fine mesh, by default to a tolerance of 1e-4.
        J: The Jacobian for Newton's method in the basis. By default UFL derives it.
        petsc_options: Options of the SNES. Keys that start with `corrector_` go to the KSP of
            the `petsc` corrector solver.
        petsc_options_prefix: The prefix of the SNES and of that KSP in PETSc's options database.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        **method: The keys of a case file's `[method]`, such as `tolerance` and `layers`. Here
            `linearization` may also be a UFL tensor, in which u stands for the linearization
            point, and `linearize_at` a Function.

    Example:
        The solution of -((1 + u) u')' = 0 from u = 0 to u = 2 is √(1 + 8x) - 1.

        >>> meshes = lod.NestedMesh(mesh.create_unit_interval(MPI.COMM_SELF, 4), 16)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> ends = [fem.locate_dofs_geometrical(V, lambda x: x[0] == end) for end in (0, 1)]
        >>> bcs = [fem.dirichletbc(0.0, ends[0], V), fem.dirichletbc(2.0, ends[1], V)]
        >>> F = (1 + u) * u.dx(0) * v.dx(0) * ufl.dx
        >>> problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs, tolerance=1e-6)
        >>> u = problem.solve()
        >>> np.round(problem.boundary_fluxes(), 4)
        array([ 4., -4.])
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        meshes: NestedMesh,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        bounds: tuple[Any, Any] | None = None,
        J: ufl.Form | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str = "lod_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        **method: Any,
    ) -> None:
        method["bounds"] = bounds
        options = PetscOptions(petsc_options_prefix, dict(petsc_options or {}))
        compiler = CompilerOptions(form_compiler_options, jit_options)
        self._solver = Solver(checked_task(Forms(F, u, J), meshes, bcs, method, options, compiler))
        #: The Dirichlet conditions. Each solve reads this list, and starts anew if it has changed.
        self.bcs = [] if bcs is None else bcs
        self._public: MultiscaleBasis | None = None
        self._derivatives = Derivatives()

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self._solver.equation.u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES of the coarse Newton loop."""
        return self._solver.methods.paper.newton.snes

    @property
    def report(self) -> Report | None:
        """What the last solve did, or None before the first."""
        return self._solver.report

    @property
    def basis(self) -> MultiscaleBasis:
        """The multiscale basis, built at first use."""
        basis = self._solver.basis()
        if self._public is None or self._public._basis is not basis:
            self._public = MultiscaleBasis(basis)
        return self._public

    def solve(self) -> fem.Function:
        """Solve with the current sources, constants and boundary values, and update u.

        The paper's method builds its basis once. A changed coefficient takes effect in the
        equation, but reaches the basis only through `update_tolerance` or `update_basis`. Only a
        basis that holds reaction or Robin terms is built again unasked, when those have changed
        greatly. A warning says so if the estimated error is large.

        Raises:
            InputError: The data cannot be used. u is unchanged.
            ConvergenceError: Newton's method failed, and so did all remedies. u is unchanged.
            ToleranceError: Not even the plain fine solve reached the tolerance. u is the best
                solution found.
        """
        self._solver = self._solver.with_conditions(self.bcs)
        solver = self._solver
        try:
            solver.solve()
        except ConvergenceError:
            solver.discretization.peclet.warn(solver.space.read(self.u))
            raise
        solver.discretization.peclet.warn(solver.solution.u)
        if self._solver.review.warning is not None:
            warn(str(self._solver.review.warning))
        return self.u

    def upscaled(self) -> fem.Function:
        """Return the last solution with its fine scales: (id - Q_m)u for Petrov-Galerkin, or u."""
        space = self._solver.space
        values = space.filled(self._solver.solution.upscaled)
        return space.write(values, fem.Function(space.V, name="upscaled"))

    def boundary_fluxes(self) -> list[Any]:
        """Return the outflow -∫ flux·n of the last solution through each of `bcs`.

        This is the residual tested with a function that is 1 on that part of the boundary and 0 on
        the others. These functions sum to 1, so the outflows balance the sources exactly. For a
        vector, each is a list with 0 in the components that the condition leaves free. In
        elasticity that is the force of the body on its support. With `bounds`, a last entry has
        the outflow at the nodes that lie on a bound.
        """
        space = self._solver.space
        return space.for_users(np.reshape(self._solver.outflows(), (-1, space.components)))

    def values(self, quantities: Sequence[Any]) -> np.ndarray:
        """Return the values of some quantities for the last solve.

        Args:
            quantities: Each is a `Probe`, an `Outflow`, or a scalar form such as `u**2 * ufl.dx`.
        """
        return self._derivatives.values(self._solver, quantities)

    def gradient(
        self, quantities: Sequence[Any], controls: Sequence[Any], weights: ArrayLike | None = None
    ) -> list[np.ndarray]:
        """Return the derivative of Σ weights × quantities by each control, from one adjoint solve.

        A derivative has the shape of a Constant's `value` or of a Function's `x.array`, or an entry
        for each zone. A ghost entry repeats its owner's, so sum only the owned entries over ranks.

        Args:
            controls: `Zones`, or Constants and Functions of F, a quantity, `bcs` or `bounds`.
            weights: One for each quantity. By default all are 1.

        Raises:
            InputError: A control has no effect, or the data has changed since the last solve.
        """
        return self._derivatives.gradient(self._solved(), quantities, controls, weights)

    def sensitivities(
        self, quantities: Sequence[Any], control: Any, tolerance: float = 1e-2
    ) -> np.ndarray:
        """Return the derivative of each quantity, a row, by each parameter of a control, a column.

        It takes the cheapest of an adjoint solve for each row, a linear solve for each column, and
        the paper's basis at the solution. All ranks get the whole array.

        Args:
            control: A Constant or `Zones`.
            tolerance: The error of each row, relative to that row's norm.
        """
        return self._derivatives.sensitivities(self._solved(), quantities, control, tolerance)

    def conservative_flux(self) -> fem.Function:
        """Return a flux that balances every fine cell, for transport and particle tracking.

        It lies in the lowest Raviart-Thomas space on `meshes.fine`, and has the sign of the
        equation's flux, so Darcy's velocity is its negative. It matches `boundary_fluxes`. u must
        be a scalar, and the data is that of the last solve.
        """
        return conservative_flux(self._solver)

    def linearization_error(self) -> float:
        """Return a bound of the paper's η_lin at the last solution."""
        methods = self._solver.methods
        return methods.paper.linearization_error(self._solver.solution, methods.fine)[0]

    def error_field(self) -> fem.Function:
        """The solver's error on each coarse cell. Its root sum of squares is `estimated_error`."""
        if self._solver.review.estimate is None:
            raise InputError(
                "The last solve made no estimate: it had estimate=False, or was left unchecked by "
                'check="adaptive". Set estimate=True.'
            )
        errors = self._solver.review.estimate.cell_errors
        return self._solver.space.hierarchy.mesh.cell_function(errors, "estimated_error")

    def mesh_error(self, full: bool = False) -> MeshError:
        """Estimate how far the fine solution is from that of the differential equation.

        Args:
            full: Whether to solve with the next higher degree, which also gives the change of the
                outflows. That takes several times as long as the solve did.
        """
        found = estimate_steadily(self._solver, "full" if full else "quick")
        return found.for_users(self._solver.reported_conditions)

    def indicator(self, at: fem.Function | None = None) -> fem.Function:
        """Return E_{Q,T}: how far each coarse cell's correctors are from the current tensor's.

        Args:
            at: The new linearization point. By default the basis's own.
        """
        basis, space = self._solver.basis(), self._solver.space
        point = None if at is None else space.read(at, "at")
        values = self._solver.methods.paper.indicator(basis, point)
        return space.hierarchy.mesh.cell_function(values[space.topology.owned], "indicator")

    def update_basis(self, tolerance: float = 0.0, *, at: fem.Function | None = None) -> int:
        """Recompute the correctors whose `indicator(at)` exceeds `tolerance`, and count them."""
        check_threshold("tolerance", tolerance)
        solver = self._solver
        is_fresh = solver.follow_the_coefficient()
        basis, bases = solver.basis(), solver.methods.paper.bases
        before = 0 if is_fresh else bases.solved_patches
        bases.rebuild(bases.point(basis) if at is None else solver.space.read(at, "at"), tolerance)
        return bases.solved_patches - before

    def save_basis(self, path: str | os.PathLike[str]) -> None:
        """Write the basis and any learned functions to one file, for any number of ranks."""
        self._solver.save_basis(Path(path))

    def load_basis(self, path: str | os.PathLike[str]) -> None:
        """Use a saved basis. A file that is damaged, or made for another problem, is refused.

        Unless a `tolerance` was given, later solves use the paper's method.
        """
        self._solver.load_basis(Path(path))

    def _solved(self) -> Solver:
        """Return the solver, unless `bcs` has changed since it has solved."""
        if listed_conditions(self.bcs) != self._solver.task.bcs:
            raise InputError("bcs has changed since the last solve. Call solve() again.")
        return self._solver
