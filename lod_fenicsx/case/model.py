"""The UFL residual and the boundary conditions of a case."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.boundaries import boundary_facets, condition_dofs, dof_points, facet_dofs
from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.point_sources import PointSources
from lod_fenicsx.case.points import Probes
from lod_fenicsx.case.schema import BoundaryTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.hierarchy import place
from lod_fenicsx.mesh.nested import NestedMesh, hierarchy_of
from lod_fenicsx.runtime.parallel import fail_together

# Each formula in a list of inflows becomes a term of the compiled form.
_MAX_INFLOW_FORMULAS = 50


class Model:
    """d(storage)/dt - div(flux) + reaction = source on given meshes. All methods are collective.

    Attributes:
        dirichlet: The conditions, by their `on` text.
        inflows: The scalar forms ∫ flux·n of the other entries, by their `on` text.
        storage: The form of the stored amount, in a case with `[time]`.
        probes: Gives the present values at `output.probes`.
        law_key: The key of the case file that holds the law.
    """

    def __init__(self, inputs: Inputs, meshes: NestedMesh) -> None:
        self.inputs, self.meshes, self._hierarchy = inputs, meshes, hierarchy_of(meshes)
        self.quantities = Quantities(inputs, self._hierarchy)
        self.V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        self.u = fem.Function(self.V, name="solution")
        self._updates: list[Callable[[int], None]] = []
        self._nodal_formulas: list[Formula] = []
        self.probes = Probes(inputs.case.output.probes or {}, self.u, self._hierarchy)
        case, v = inputs.case, ufl.TestFunction(self.V)
        self._metadata = {"quadrature_degree": case.equation.quadrature_degree}
        self.law_key = (
            "equation.flux" if case.equation.conductivity is None else "equation.conductivity"
        )
        integrands = {
            self.law_key: ufl.dot(self._flux(), ufl.grad(v)),
            "equation.source": -self._source() * v,
        }
        if (reaction := case.equation.reaction) is not None:
            integrands["equation.reaction"] = self._scalar(reaction, "equation.reaction") * v
        dx = ufl.dx(domain=meshes.fine, metadata=self._metadata)
        self.F = sum(integrands.values()) * dx
        self._terms = {key: integrand * dx for key, integrand in integrands.items()}
        self.storage: ufl.Form | None = None
        if case.equation.storage is not None:
            self.storage = self._terms["equation.storage"] = self._storage() * v * dx
        self.dirichlet: dict[str, fem.DirichletBC] = {}
        self.inflows: dict[str, ufl.Form] = {}
        facets = boundary_facets(inputs, self._hierarchy, self.quantities)
        marked = [
            (k, pairs.ravel())
            for k, pairs in enumerate(facets)
            if pairs is not None and case.boundary[k].value is None
        ]
        ds = ufl.Measure("ds", meshes.fine, metadata=self._metadata, subdomain_data=_Facets(marked))
        for k, (entry, pairs) in enumerate(zip(case.boundary, facets, strict=True)):
            if entry.value is not None:
                self.dirichlet[str(entry.on)] = self._dirichlet(entry, pairs)
            else:
                inflow = self._inflow(entry)
                self.inflows[str(entry.on)] = inflow * ds(k)
                self._terms[f"boundary.inflow (on = {entry.on!r})"] = inflow * v * ds(k)
                self.F -= inflow * v * ds(k)
        self._points: PointSources | None = None
        if case.point_source:
            self._points = PointSources(case.point_source, self.V, self._hierarchy)
            self.F -= self._points.load
        self.select(0)
        self.reset_guess()

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The Dirichlet conditions."""
        return list(self.dirichlet.values())

    def select(self, step: int) -> None:
        """Set the data of one solve of the series."""
        self.quantities.select(step)
        if self._points is not None:
            self._points.update(self.quantities)
        with fail_together(self._hierarchy.comm):
            for update in self._updates:
                update(step)

    def set_time(self, time: float) -> None:
        """Set the data that the forms do not compute from t themselves."""
        quantities = self.quantities
        quantities.set_time(time)
        if self._points is not None and self._vary(self._points.formulas):
            self._points.update(quantities)
        if self._vary(self._nodal_formulas):
            with fail_together(self._hierarchy.comm):
                for update in self._updates:
                    update(0)

    @property
    def has_functions_of_time(self) -> bool:
        """Whether `set_time` changes a Function in the forms."""
        quantities = self.quantities
        has_wells = self._points is not None and self._vary(self._points.formulas)
        return has_wells or bool(quantities.varying & quantities.fields.keys())

    def formulas_of_time(self) -> list[Any]:
        """What `set_time` evaluates, in UFL."""
        quantities = self.quantities
        formulas = [*self._nodal_formulas, *(self._points.formulas if self._points else ())]
        formulas += quantities.formulas_of(sorted(quantities.varying & quantities.fields.keys()))
        return [self._expression(f.source, f.key) for f in formulas if self._vary([f])]

    def reset_guess(self) -> None:
        """Set u to the case's `initial_guess`, or to its initial values."""
        case = self.inputs.case
        guess = Formula(case.equation.initial_guess, "equation.initial_guess")
        if case.time is not None:
            guess = Formula(case.time.initial, "time.initial")
        dim = self._hierarchy.pattern.dim
        points = dof_points(self.V, self._hierarchy) if guess.names else np.zeros((1, dim))
        with fail_together(self._hierarchy.comm):
            self.u.x.array[:] = self._scalars_at(guess, points)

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
                    where = place(points[np.argmin(finite)])
                    raise InputError(f"{key} is NaN or infinite near {where}{advice}.")

    def _vary(self, formulas: list[Formula]) -> bool:
        return any(formula.names & self.quantities.varying for formula in formulas)

    def _storage(self) -> Any:
        source = self.inputs.case.equation.storage or 0
        if not Formula(source, "equation.storage").names & {"u", "grad_u"}:
            raise InputError('equation.storage must depend on u, as in "rho_c * u".')
        storage = self._scalar(source, "equation.storage")
        if isinstance(storage, ufl.classes.Zero):
            raise InputError(
                "equation.storage is zero. For a steady problem, remove it and [time]."
            )
        return storage

    def _expression(self, source: str | float, key: str) -> Any:
        formula, x = Formula(source, key), ufl.SpatialCoordinate(self.meshes.fine)
        symbols = self.quantities.symbols(formula.names) | dict(zip("xyz", x, strict=False))
        return formula.to_ufl(symbols | {"u": self.u, "grad_u": ufl.grad(self.u)})

    def _scalar(self, source: str | float, key: str) -> Any:
        expression = self._expression(source, key)
        if expression.ufl_shape != ():
            raise InputError(f"{key} must be a scalar, but has shape {expression.ufl_shape}.")
        return expression

    def _scalars_at(self, formula: Formula, points: np.ndarray, cells: Any = None) -> np.ndarray:
        values = self.quantities.at_points(formula, points, cells)
        if values.ndim != 1:
            raise InputError(f"{formula.key} must be a scalar, but has shape {values.shape[1:]}.")
        return values

    def _flux(self) -> Any:
        equation, gradient = self.inputs.case.equation, ufl.grad(self.u)
        vector = gradient.ufl_shape
        if equation.conductivity is None:
            flux = self._expression(equation.flux or 0, self.law_key)
            if flux.ufl_shape != vector:
                raise InputError(
                    f"equation.flux must be a vector of {vector[0]} components, such as "
                    f"k * grad_u, but has shape {flux.ufl_shape}."
                )
            if "grad_u" not in Formula(equation.flux or 0, self.law_key).names:
                raise InputError("equation.flux must depend on grad_u.")
        else:
            conductivity = self._expression(equation.conductivity, self.law_key)
            if conductivity.ufl_shape not in ((), vector * 2):
                raise InputError(
                    f"equation.conductivity must be a scalar or a {vector[0]}×{vector[0]} matrix, "
                    f"but has shape {conductivity.ufl_shape}."
                )
            flux = conductivity * gradient
        if isinstance(flux, ufl.classes.Zero):
            raise InputError(f"{self.law_key} is zero. The coefficient must be positive.")
        return flux

    def _source(self) -> Any:
        case, mesh = self.inputs.case, self.meshes.fine
        if case.series.source is None:
            return self._scalar(case.equation.source, "equation.source")
        # The source is stored as values at the quadrature points. So each entry of the series can
        # replace it without compiling a new form.
        formulas = [Formula(s, f"series.source.{i}") for i, s in enumerate(case.series.source)]
        degree = case.equation.quadrature_degree
        element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
        source = fem.Function(fem.functionspace(mesh, element), name="source")
        shapes = self.V.element.basix_element.tabulate(0, element.custom_quadrature()[0])[
            0, :, :, 0
        ]
        corners = mesh.geometry.x[self._hierarchy.x_dofs, : mesh.geometry.dim]
        points = (shapes @ corners).reshape(-1, mesh.geometry.dim)
        cells = np.arange(len(corners)).repeat(len(shapes))
        dofs = self._hierarchy.owned_rows(source.function_space.dofmap.list).ravel()
        with fail_together(self._hierarchy.comm):
            for formula in formulas:
                self._scalars_at(formula, points[:0], cells[:0])

        def update(step: int) -> None:
            source.x.array[dofs] = self._scalars_at(formulas[step], points, cells)

        self._updates.append(update)
        return source

    def _entries(self, entry: BoundaryTable, kind: str) -> list[tuple[str | float, str]]:
        """The formula and its key: one, or one for each solve of the series."""
        series = self.inputs.case.series.boundary.get(str(entry.on))
        if series is None:
            return [(getattr(entry, kind), f"boundary.{kind} (on = {entry.on!r})")]
        return [(source, f"series.boundary.{entry.on}.{i}") for i, source in enumerate(series)]

    def _dirichlet(self, entry: BoundaryTable, pairs: np.ndarray | None) -> fem.DirichletBC:
        formulas = [Formula(*item) for item in self._entries(entry, "value")]
        if pairs is None:
            dofs, points = condition_dofs(self.V, str(entry.on), self._hierarchy, self.quantities)
        else:
            dofs, points = facet_dofs(self.V, pairs, self._hierarchy)
        values = fem.Function(self.V)
        self._nodal_formulas += formulas
        for formula in formulas:
            self._scalars_at(formula, points[:0])

        def update(step: int) -> None:
            values.x.array[dofs] = self._scalars_at(formulas[step % len(formulas)], points)

        self._updates.append(update)
        return fem.dirichletbc(values, dofs)

    def _inflow(self, entry: BoundaryTable) -> Any:
        items = self._entries(entry, "inflow")
        if len(items) == 1:
            return self._scalar(*items[0])
        if sum(isinstance(source, str) for source, _ in items) > _MAX_INFLOW_FORMULAS:
            raise InputError(
                f"series.boundary.{entry.on} has more than {_MAX_INFLOW_FORMULAS} formulas. List "
                "plain numbers, or give the inflow a parameter and list that."
            )
        number, step = (fem.Constant(self.meshes.fine, 0.0) for _ in range(2))
        terms = [
            ufl.conditional(ufl.eq(step, i), self._scalar(source, key), 0)
            for i, (source, key) in enumerate(items)
            if isinstance(source, str)
        ]

        def update(i: int) -> None:
            number.value, step.value = 0.0 if isinstance(items[i][0], str) else items[i][0], i

        self._updates.append(update)
        return sum(terms, number)


class _Facets(list):
    """Integration entities as DOLFINx takes them. UFL wants subdomain data to have an id."""

    def ufl_id(self) -> int:
        return id(self)
