"""The UFL residual and the boundary conditions of a case."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from lod_fenicsx.case.boundaries import dof_points
from lod_fenicsx.case.conditions import Conditions
from lod_fenicsx.case.evaluation import Evaluator, by_node, flux_of, law_key
from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.point_sources import PointSources
from lod_fenicsx.case.points import Probes
from lod_fenicsx.case.soils import rounded_soils
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import fronts
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.nested import NestedMesh, hierarchy_of
from lod_fenicsx.runtime.parallel import fail_together


class Model:
    """d(storage)/dt - div(flux) + reaction = source on given meshes. Its methods are collective.

    Attributes:
        storage: The form of the stored amount, in a case with `[time]`.
        is_lumped: Whether the forms are those of `lump`.
        probes: Gives the present values at `output.probes`.
        law_key: The key of the case file that holds the law.
    """

    def __init__(self, inputs: Inputs, meshes: NestedMesh) -> None:
        self.inputs, self.meshes, self._hierarchy = inputs, meshes, hierarchy_of(meshes)
        self.quantities, case = Quantities(inputs, self._hierarchy), inputs.case
        shape = () if case.equation.components is None else (case.equation.components,)
        element = ("Lagrange", 1, shape) if shape else ("Lagrange", 1)
        self.V = fem.functionspace(meshes.fine, element)
        self.u, v = fem.Function(self.V, name="solution"), ufl.TestFunction(self.V)
        soils = rounded_soils(case, self.quantities, self.u)
        self._evaluator = evaluator = Evaluator(self.quantities, self.u, soils)
        self.probes = Probes(case.output.probes or {}, self.u, self._hierarchy)
        self.law_key = law_key(case.equation)
        self._updates: list[Any] = []
        flux = flux_of(case.equation, evaluator.expression, ufl.grad(self.u))
        self.dx = dx = ufl.dx(meshes.fine, degree=case.equation.quadrature_degree)
        integrands = {
            self.law_key: ufl.inner(flux, ufl.grad(v)),
            "equation.source": -ufl.inner(self._source(), v),
        }
        if (reaction := case.equation.reaction) is not None:
            shaped = evaluator.shaped(reaction, "equation.reaction")
            integrands["equation.reaction"] = ufl.inner(shaped, v)
        self._terms = {key: integrand * dx for key, integrand in integrands.items()}
        self.F = sum(integrands.values()) * dx
        self._in_cells = list(self._terms.values())
        self.storage: ufl.Form | None = None
        if case.equation.storage is not None:
            self.storage = self._terms["equation.storage"] = ufl.inner(self._storage(), v) * dx
        self.conditions = Conditions(inputs, self._hierarchy, self.V, evaluator)
        self._updates += self.conditions.updates
        self._terms |= self.conditions.loads
        for load in self.conditions.loads.values():
            self.F -= load
        self._points: PointSources | None = None
        if case.point_source:
            self._points = PointSources(case.point_source, self.V, self._hierarchy, self.bcs)
            self.F -= self._points.load
        self.is_lumped = False
        if case.equation.lumped is True:
            self.lump()
        self.select(0)
        self.reset_guess()

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The Dirichlet conditions."""
        return self.conditions.bcs

    def lump(self) -> None:
        """Change the forms to the scheme that does not oscillate."""
        # Apart from the other terms, a source without u keeps its own quadrature.
        loads = self.F.integrals_by_type("exterior_facet") + self.F.integrals_by_type("vertex")
        F = ufl.Form([*(one for term in self._in_cells for one in term.integrals()), *loads])
        self.F, self.is_lumped = fronts.lumped(F, self.u), True
        if self.F is not F:
            self.conditions.lump_inflows(self.u)
        if self.storage is not None:
            self.storage = fronts.lumped(self.storage, self.u)

    def select(self, step: int) -> None:
        """Set the data of one solve of the series."""
        self.quantities.select(step)
        if self._points is not None:
            self._points.update(self._evaluator)
        self._update(step)

    def set_time(self, time: float) -> None:
        """Set the data that the forms do not compute from t themselves."""
        self.quantities.set_time(time)
        if self._points is not None and self._evaluator.vary(self._points.formulas):
            self._points.update(self._evaluator)
        if self._evaluator.vary(self.conditions.formulas):
            self._update(0)

    @property
    def has_functions_of_time(self) -> bool:
        """Whether `set_time` changes a Function in the forms."""
        has_wells = self._points is not None and self._evaluator.vary(self._points.formulas)
        return has_wells or bool(self.quantities.varying & self.quantities.fields.keys())

    def formulas_of_time(self) -> list[Any]:
        """What `set_time` evaluates, in UFL."""
        quantities, evaluator = self.quantities, self._evaluator
        formulas = [*self.conditions.formulas, *(self._points.formulas if self._points else ())]
        formulas += quantities.formulas_of(sorted(quantities.varying & quantities.fields.keys()))
        return [evaluator.expression(f.source, f.key) for f in formulas if evaluator.vary([f])]

    def reset_guess(self) -> None:
        """Set u to the case's `initial_guess`, or to its initial values."""
        case = self.inputs.case
        guess = Formula(case.equation.initial_guess, "equation.initial_guess")
        if case.time is not None and not case.starts_steady:
            guess = Formula(case.time.initial, "time.initial")
            if guess.names & self.quantities.fields.keys():
                return self._average_at_nodes(guess)
        dim = self._hierarchy.pattern.dim
        points = dof_points(self.V, self._hierarchy) if guess.names else np.zeros((1, dim))
        with fail_together(self._hierarchy.comm):
            by_node(self.u)[:] = self._evaluator.at(guess, self._hierarchy.within(points))

    def check_terms(self) -> None:
        """Refuse a term that is not finite at u with its boundary values. It compiles each one."""
        start = self.u.copy()
        for bc in self.bcs:
            bc.set(start.x.array)
        points = dof_points(self.V, self._hierarchy)
        for key, form in self._terms.items():
            if not form.arguments():
                continue
            compiled = fem.form(ufl.replace(form, {self.u: start}))
            finite = np.isfinite(fem.assemble_vector(compiled).array)
            with fail_together(self._hierarchy.comm):
                if not finite.all():
                    advice = ""
                    if self.u in form.coefficients():
                        advice = " with the first guess of u. Check it, or equation.initial_guess"
                        advice = advice if self.storage is None else " at the present u"
                    where = point_text(points[np.argmin(finite) // self.V.dofmap.bs])
                    raise InputError(f"{key} is NaN or infinite near {where}{advice}.")

    def _average_at_nodes(self, formula: Formula) -> None:
        """Fields have a value in each fine cell, so a node gets the mean of its cells'."""
        hierarchy, sums, counts = self._hierarchy, self.u, self.u.copy()
        dofs = hierarchy.mesh.owned_rows(self.V.dofmap.list)
        cells = np.arange(len(dofs)).repeat(dofs.shape[1])
        points = hierarchy.within(dof_points(self.V, hierarchy)[dofs.ravel()])
        with fail_together(hierarchy.comm):
            values = self._evaluator.at(formula, points, cells)
        for function, terms in ((sums, values), (counts, 1.0)):
            function.x.array[:] = 0.0
            np.add.at(by_node(function), dofs.ravel(), terms)
            function.x.scatter_reverse(la.InsertMode.add)
            function.x.scatter_forward()
        sums.x.array[:] /= counts.x.array.clip(min=1)

    def _update(self, step: int) -> None:
        with fail_together(self._hierarchy.comm):
            for update in self._updates:
                update(step)

    def _storage(self) -> Any:
        source = self.inputs.case.equation.storage or 0
        if not Formula(source, "equation.storage").names & {"u", "grad_u"}:
            raise InputError('equation.storage must depend on u, as in "rho_c * u".')
        storage = self._evaluator.shaped(source, "equation.storage")
        if isinstance(storage, ufl.classes.Zero):
            raise InputError(
                "equation.storage is zero. For a steady problem, remove it and [time]."
            )
        return storage

    def _source(self) -> Any:
        case, mesh, evaluator = self.inputs.case, self.meshes.fine, self._evaluator
        if case.series.source is None:
            return evaluator.shaped(case.equation.source, "equation.source")
        # The source is stored as values at the quadrature points. So each entry of the series can
        # replace it without compiling a new form.
        formulas = [Formula(s, f"series.source.{i}") for i, s in enumerate(case.series.source)]
        degree, shape = case.equation.quadrature_degree, self.V.value_shape
        element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
        source = fem.Function(fem.functionspace(mesh, element), name="source")
        places = basix.make_quadrature(mesh.basix_cell(), degree)[0]
        shapes = self.V.element.basix_element.tabulate(0, places)[0, :, :, 0]
        corners = mesh.geometry.x[self._hierarchy.mesh.x_dofs, : mesh.geometry.dim]
        points = self._hierarchy.within((shapes @ corners).reshape(-1, mesh.geometry.dim))
        cells = np.arange(len(corners)).repeat(len(shapes))
        dofs = self._hierarchy.mesh.owned_rows(source.function_space.dofmap.list).ravel()
        with fail_together(self._hierarchy.comm):
            for formula in formulas:
                evaluator.at(formula, points[:0], cells[:0])

        def update(step: int) -> None:
            by_node(source)[dofs] = evaluator.at(formulas[step], points, cells)

        self._updates.append(update)
        return source
