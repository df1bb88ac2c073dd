"""The public solver for scripts that begin with DOLFINx's `LinearProblem`."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.problem import MultiscaleProblem


class LinearProblem(MultiscaleProblem):
    """Solves a(u, v) = L(v). It has all methods and options of `MultiscaleProblem`.

    Args:
        a: A form in a TrialFunction and a TestFunction of one space on `meshes.fine`.
        L: A form in that TestFunction.
        u: Gets the solution, and holds the first guess. By default it is a new Function. If `a` or
            `L` contains u, they see the values that u has when `solve` is called.

    Example:
        >>> meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), 4)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = (ufl.dot(ufl.grad(w), ufl.grad(v)) + 2 * w * v) * ufl.dx
        >>> lod.LinearProblem(a, v * ufl.dx, meshes).solve().x.array[:3].round(3)
        array([0.5, 0.5, 0.5])
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        meshes: NestedMesh,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        **options: Any,
    ) -> None:
        has_load = not (isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty()))
        V = _space_of(a, "a", 2)
        if has_load and _space_of(L, "L", 1) != V:
            raise InputError("a and L must have the same TestFunction.")
        u = fem.Function(V) if u is None else u
        if not isinstance(u, fem.Function) or u.function_space != V:
            raise InputError("u must be a Function in the space of the TrialFunction.")
        # DOLFINx compiles a and L apart, so each gets its own estimate of the degree.
        forms = [with_fixed_quadrature(form) for form in ([a, L] if has_load else [a])]
        self._before = None
        if any(u in form.coefficients() for form in forms):
            self._before = u.copy()
            forms = [ufl.replace(form, {u: self._before}) for form in forms]
        F = ufl.action(forms[0], u)
        super().__init__(F - forms[1] if has_load else F, u, meshes, bcs=bcs, **options)

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP of the solve in the basis. It also says that any other solve has converged."""
        return super().solver.getKSP()

    def solve(self) -> fem.Function:
        """Solve with the current data, as `MultiscaleProblem.solve` does."""
        if self._before is not None:
            self._before.x.array[:] = self.u.x.array
            self._before.x.scatter_forward()
        super().solve()
        if self.solver.getConvergedReason() <= 0:
            self.solver.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return self.u


def _space_of(form: Any, name: str, rank: int) -> fem.FunctionSpace:
    if isinstance(form, list | tuple):
        raise InputError(
            f"{name} is a list of blocks, which is not supported. Put all fields into one vector "
            'in ("Lagrange", 1, (n,)), and sum the blocks.'
        )
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{name} must be a UFL form as it is before fem.form, not {type(form).__name__}."
        )
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if len(spaces) != rank or spaces[0] != spaces[-1]:
        kinds = {1: "a TestFunction alone", 2: "a TrialFunction and a TestFunction of one space"}
        raise InputError(f"{name} must be a form in {kinds[rank]}.")
    return spaces[0]
