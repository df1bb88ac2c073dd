"""The UFL residual and the boundary conditions of a case."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from lod_fenicsx.case.boundaries import dof_points
from lod_fenicsx.case.conditions import Conditions
from lod_fenicsx.case.evaluation import Evaluator, by_node, flux_of, law_key, rounded_soils
from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.points import PointSources, Probes
from lod_fenicsx.case.schema import Case
from lod_fenicsx.errors import InputError, NotFiniteError, TensorError
from lod_fenicsx.forms import fronts
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.nested import NestedMesh, hierarchy_of
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.stepping.clock import Clock


class ModelForms(NamedTuple):
    """The forms of a case in one scheme: plain finite elements, or the lumped scheme.

    Attributes:
        storage: The form of the stored amount, in a case with `[time]`.
        inflows: The forms ∫ inflow, by `on` and component.
    """

    F: ufl.Form
    storage: ufl.Form | None
    inflows: dict[tuple[str, int], ufl.Form]
    is_lumped: bool = False


class Model:
    """d(storage)/dt - div(flux) + reaction = source on given meshes. Its methods are collective.

    Attributes:
        forms: The forms in the scheme that the case starts with. `F` is their residual.
        probes: Gives the present values at `output.probes`.
    """

    def __init__(self, inputs: Inputs, meshes: NestedMesh) -> None:
        self.inputs, self.case = inputs, inputs.case
        self.hierarchy = hierarchy = hierarchy_of(meshes)
        case, equation = inputs.case, inputs.case.equation
        self.quantities = Quantities(inputs, hierarchy)
        shape = () if equation.components is None else (equation.components,)
        self.V = fem.functionspace(meshes.fine, ("Lagrange", 1, shape or None))
        self.u, v = fem.Function(self.V, name="solution"), ufl.TestFunction(self.V)
        soils = rounded_soils(case, self.quantities, self.u)
        self._evaluator = evaluator = Evaluator(self.quantities, self.u, soils)
        self.probes = Probes(case.output.probes or {}, self.u, hierarchy)
        # Each of these holds DOLFINx objects, which its `update` fills from its `formulas`.
        self._data: list[_SourceSeries | Conditions | PointSources] = []
        flux = flux_of(equation, evaluator.expression, ufl.grad(self.u))
        if case.series.source is None:
            source = evaluator.shaped(equation.source, "equation.source")
        else:
            self._data.append(series := _SourceSeries(case, self.V, hierarchy, evaluator))
            source = series.source
        integrands = {
            law_key(equation): ufl.inner(flux, ufl.grad(v)),
            "equation.source": -ufl.inner(source, v),
        }
        if equation.reaction is not None:
            reaction = evaluator.shaped(equation.reaction, "equation.reaction")
            integrands["equation.reaction"] = ufl.inner(reaction, v)
        self.dx = dx = ufl.dx(meshes.fine, degree=equation.quadrature_degree)
        self._terms = {key: integrand * dx for key, integrand in integrands.items()}
        self._cell_integrals = [part for term in self._terms.values() for part in term.integrals()]
        if equation.storage is not None:
            self._terms["equation.storage"] = ufl.inner(self._storage(equation.storage), v) * dx
        self.conditions = conditions = Conditions(inputs, hierarchy, self.V, evaluator)
        self._data.append(conditions)
        self._terms |= conditions.loads
        F = sum(integrands.values()) * dx
        for load in conditions.loads.values():
            F -= load
        self._point_rates: list[Formula] = []
        if case.point_source:
            points = PointSources(case.point_source, self.V, hierarchy, evaluator, conditions.bcs)
            self._data.insert(0, points)
            self._point_rates = points.formulas
            F -= points.load
        plain = ModelForms(F, self._terms.get("equation.storage"), conditions.inflows)
        self.forms = self.lumped(plain) if equation.lumped is True else plain
        self.F = self.forms.F
        self.select(0)
        self.reset_guess()

    def lumped(self, plain: ModelForms) -> ModelForms:
        """Return the forms of the scheme that does not oscillate."""
        # Apart from the other terms, a source without u keeps its own quadrature.
        loads = plain.F.integrals_by_type("exterior_facet") + plain.F.integrals_by_type("vertex")
        by_term = ufl.Form([*self._cell_integrals, *loads])
        F, inflows = fronts.lumped(by_term, self.u), plain.inflows
        if F is not by_term:
            inflows = {key: fronts.at_vertices(form, self.u) for key, form in inflows.items()}
        storage = None if plain.storage is None else fronts.lumped(plain.storage, self.u)
        return ModelForms(F, storage, inflows, is_lumped=True)

    def select(self, step: int) -> None:
        """Set the data of one solve of the series."""
        self.quantities.select(step)
        for data in self._data:
            data.update(step)

    def clock(self) -> Clock:
        """Return a new clock, which sets the data that the forms do not compute from t."""
        quantities = self.quantities

        def set_time(time: float) -> None:
            quantities.set_time(time)
            for data in self._data:
                if quantities.varying_among(data.formulas):
                    data.update(0)

        of_functions = quantities.varying_among(self._point_rates + quantities.field_formulas())
        formulas = quantities.varying_among(self.conditions.formulas) + of_functions
        clock = Clock(quantities.time, set_time, bool(of_functions))
        expressions = [self._evaluator.expression(f.source, f.key) for f in formulas]
        clock.watch(expressions, self.V.mesh.ufl_domain())
        return clock

    def reset_guess(self) -> None:
        """Set u to the case's `initial_guess`, or to its initial values."""
        case = self.case
        guess = Formula(case.equation.initial_guess, "equation.initial_guess")
        if case.time is not None and not case.starts_steady:
            guess = Formula(case.time.initial, "time.initial")
            if guess.names & self.quantities.fields.keys():
                return self._average_at_nodes(guess)
        dim = self.hierarchy.pattern.dim
        points = dof_points(self.V, self.hierarchy) if guess.names else np.zeros((1, dim))
        with fail_together(self.hierarchy.comm):
            by_node(self.u)[:] = self._evaluator.at(guess, self.hierarchy.within(points))

    @contextmanager
    def naming_the_key(self) -> Iterator[None]:
        """Turn a solver's refusal of the data into a message that names the key of the case."""
        try:
            yield
        except TensorError as error:
            raise InputError(f"{law_key(self.case.equation)}: {error}") from None
        except NotFiniteError:
            self.check_terms()
            raise

    def check_terms(self) -> None:
        """Refuse a term that is not finite at u with its boundary values. Compiles every term."""
        start = self.u.copy()
        for bc in self.conditions.bcs:
            bc.set(start.x.array)
        points = dof_points(self.V, self.hierarchy)
        for key, form in self._terms.items():
            if not form.arguments():
                continue
            compiled = fem.form(ufl.replace(form, {self.u: start}))
            finite = np.isfinite(fem.assemble_vector(compiled).array)
            with fail_together(self.hierarchy.comm):
                if not finite.all():
                    advice = ""
                    if self.u in form.coefficients():
                        advice = " with the first guess of u. Check it, or equation.initial_guess"
                        advice = advice if self.case.time is None else " at the present u"
                    where = point_text(points[np.argmin(finite) // self.V.dofmap.bs])
                    raise InputError(f"{key} is NaN or infinite near {where}{advice}.")

    def _average_at_nodes(self, formula: Formula) -> None:
        """Set u to a formula's mean over the fine cells at each node, since fields jump there."""
        hierarchy, counts = self.hierarchy, self.u.copy()
        dofs = hierarchy.mesh.owned_rows(self.V.dofmap.list)
        cells = np.arange(len(dofs)).repeat(dofs.shape[1])
        points = hierarchy.within(dof_points(self.V, hierarchy)[dofs.ravel()])
        with fail_together(hierarchy.comm):
            values = self._evaluator.at(formula, points, cells)
        for function, terms in ((self.u, values), (counts, 1.0)):
            function.x.array[:] = 0.0
            np.add.at(by_node(function), dofs.ravel(), terms)
            function.x.scatter_reverse(la.InsertMode.add)
            function.x.scatter_forward()
        self.u.x.array[:] /= counts.x.array.clip(min=1)

    def _storage(self, source: str | float) -> Any:
        if not Formula(source, "equation.storage").names & {"u", "grad_u"}:
            raise InputError('equation.storage must depend on u, as in "rho_c * u".')
        storage = self._evaluator.shaped(source, "equation.storage")
        if isinstance(storage, ufl.classes.Zero):
            raise InputError(
                "equation.storage is zero. For a steady problem, remove it and [time]."
            )
        return storage


class _SourceSeries:
    """`series.source` at the quadrature points, where each entry needs no new compiled form."""

    def __init__(
        self, case: Case, V: fem.FunctionSpace, hierarchy: Hierarchy, evaluator: Evaluator
    ) -> None:
        self._comm, self._evaluator = hierarchy.comm, evaluator
        entries = enumerate(case.series.source or ())
        self.formulas = [Formula(source, f"series.source.{i}") for i, source in entries]
        cell, degree = V.mesh.basix_cell(), case.equation.quadrature_degree
        element = basix.ufl.quadrature_element(cell, V.value_shape, degree=degree)
        self.source = fem.Function(fem.functionspace(V.mesh, element), name="source")
        places = basix.make_quadrature(cell, degree)[0]
        shapes = V.element.basix_element.tabulate(0, places)[0, :, :, 0]
        corners = hierarchy.mesh.x[hierarchy.mesh.x_dofs, : hierarchy.pattern.dim]
        self._points = hierarchy.within((shapes @ corners).reshape(-1, hierarchy.pattern.dim))
        self._cells = np.arange(len(corners)).repeat(len(shapes))
        self._dofs = hierarchy.mesh.owned_rows(self.source.function_space.dofmap.list).ravel()
        with fail_together(self._comm):
            for formula in self.formulas:
                evaluator.at(formula, self._points[:0], self._cells[:0])

    def update(self, step: int) -> None:
        with fail_together(self._comm):
            values = self._evaluator.at(self.formulas[step], self._points, self._cells)
            by_node(self.source)[self._dofs] = values
