"""The UFL residual and the boundary conditions of a case."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la

from lod_fenicsx.case.axisymmetry import check_axisymmetry, gradient_with_hoop, revolved
from lod_fenicsx.case.bodies import displacement_of
from lod_fenicsx.case.boundaries import dof_points
from lod_fenicsx.case.conditions import Conditions
from lod_fenicsx.case.evaluation import Evaluator, by_node, flux_of, law_key, rounded_soils
from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.parsing import prefixed
from lod_fenicsx.case.points import PointSources, Probes
from lod_fenicsx.case.schema import Case
from lod_fenicsx.case.source_series import SourceSeries
from lod_fenicsx.errors import InputError, NotFiniteError, TensorError
from lod_fenicsx.forms import fronts
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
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

    Args:
        adjustable: The parameters and fields to which `assign` will give other values. The forms
            hold such parameters as Constants, so that no value needs a new compilation.

    Attributes:
        forms: The forms in the scheme that the case starts with. `F` is their residual.
        plain: The forms of plain finite elements, whatever the scheme.
        displacement: The first component of a body's displacement, if u has one.
        flux: The flux in UFL. That of an axisymmetric body is 3×3, as its `grad_u` is.
        probes: Gives the present values at `output.probes`.
    """

    def __init__(
        self, inputs: Inputs, meshes: NestedMesh, adjustable: Collection[str] = ()
    ) -> None:
        self.inputs, self.case = inputs, inputs.case
        self.hierarchy = hierarchy = hierarchy_of(meshes)
        case, equation = inputs.case, inputs.case.equation
        self.quantities = Quantities(inputs, hierarchy, adjustable)
        if adjustable:
            self._check_adjustable(adjustable)
        self.is_axisymmetric = bool(case.mesh.axisymmetric)
        self.displacement = displacement_of(inputs)
        radial = self.displacement if self.is_axisymmetric else None
        if self.is_axisymmetric:
            check_axisymmetry(inputs, radial)
        shape = () if equation.components is None else (equation.components,)
        self.V = fem.functionspace(meshes.fine, ("Lagrange", inputs.degree, shape or None))
        self.u, v = fem.Function(self.V, name="solution"), ufl.TestFunction(self.V)
        soils = rounded_soils(case, self.quantities, self.u)
        gradient = gradient_with_hoop(self.u) if radial is not None and shape == (2,) else None
        self.evaluator = evaluator = Evaluator(self.quantities, self.u, soils, gradient)
        self.probes = Probes(case.output.probes or {}, self.u, hierarchy)
        # Each of these holds DOLFINx objects, which its `update` fills from its `formulas`.
        self._data: list[SourceSeries | Conditions | PointSources] = []
        self.flux, flux_term = self._flux(v, radial)
        self._sampled_sources: list[fem.Function] = []
        if case.series.source is None:
            source = evaluator.shaped(equation.source, "equation.source")
        else:
            self._data.append(series := SourceSeries(inputs, self.V, hierarchy, evaluator))
            self._sampled_sources.append(source := series.source)
        integrands = {
            law_key(equation): flux_term,
            "equation.source": -ufl.inner(source, v),
        }
        if equation.reaction is not None:
            reaction = evaluator.shaped(equation.reaction, "equation.reaction")
            integrands["equation.reaction"] = ufl.inner(reaction, v)
        dx = ufl.dx(meshes.fine, degree=inputs.quadrature_degree)
        self._terms = {key: integrand * dx for key, integrand in integrands.items()}
        cell_integrals = [part for term in self._terms.values() for part in term.integrals()]
        if equation.storage is not None:
            self._terms["equation.storage"] = ufl.inner(self._storage(equation.storage), v) * dx
        self.conditions = conditions = Conditions(inputs, hierarchy, self.V, evaluator, radial)
        self._data.append(conditions)
        self._terms |= conditions.loads
        F = sum(integrands.values()) * dx
        for load in conditions.loads.values():
            F -= load
        self._section = ModelForms(F, self._terms.get("equation.storage"), conditions.inflows)
        self._by_term = ufl.Form([*cell_integrals, *F.integrals_by_type("exterior_facet")])
        self.point_sources: PointSources | None = None
        if case.point_source:
            points = PointSources(case.point_source, self.V, hierarchy, evaluator, conditions.bcs)
            self._data.insert(0, points)
            self.point_sources = points
        self.plain = self._whole(self._section)
        self.forms = self.lumped if equation.lumped is True else self.plain
        self.F = self.forms.F
        self.select(0)
        self.reset_guess()

    @cached_property
    def lumped(self) -> ModelForms:
        """The forms of the scheme that does not oscillate."""
        # Apart from the other terms, a source without u keeps its own quadrature.
        F = fronts.lumped(self._by_term, self.u)
        _, storage, inflows, _ = self._section
        if F is not self._by_term:
            inflows = {key: fronts.at_vertices(form, self.u) for key, form in inflows.items()}
        storage = None if storage is None else fronts.lumped(storage, self.u)
        return self._whole(ModelForms(F, storage, inflows, is_lumped=True))

    def integral(self, integrand: Any) -> ufl.Form:
        """Return the integral over the domain or its whole turn, by a rule that is exact for u²."""
        degree = max(self.inputs.quadrature_degree, 2 * self.inputs.degree + self.is_axisymmetric)
        form = integrand * ufl.dx(self.V.mesh, degree=degree)
        return revolved(form) if self.is_axisymmetric else form

    def exact_data(self) -> dict[Any, Any]:
        """Return the formula for each Function that holds its samples, in the last solve."""
        sources = self.case.series.source or []
        key = f"series.source.{len(sources) - 1}"
        last = {f: self.evaluator.shaped(sources[-1], key) for f in self._sampled_sources}
        return self.quantities.exact_fields() | last

    def select(self, step: int) -> None:
        """Set the data of one solve of the series."""
        self.quantities.select(step)
        for data in self._data:
            data.update(step)

    def assign(self, values: Mapping[str, Any]) -> None:
        """Become the model of a case file with these values, but keep the mesh and the forms.

        Nothing remains of earlier values or solves. `Quantities.assign` describes the values.
        """
        self.set_data(values)
        self.evaluator.check_parameters()
        if self.point_sources is not None:
            self.point_sources.follow(None)
        self.reset_guess()

    def set_data(self, values: Mapping[str, Any], time: float = 0.0) -> None:
        """Give the forms and the conditions their data for these values and this time."""
        self.quantities.assign(values, time)
        for data in self._data:
            data.update(0)

    @property
    def adjusts_data_in_time(self) -> bool:
        """Whether a formula that fills a Function reads both the time and an adjustable entry."""
        quantities = self.quantities
        formulas = [*quantities.field_formulas(), *(f for one in self._data for f in one.formulas)]
        return any(f.names & quantities.adjustable for f in quantities.varying_among(formulas))

    def clock(self) -> Clock:
        """Return a new clock, which sets the data that the forms do not compute from t."""
        quantities = self.quantities

        def set_time(time: float) -> None:
            quantities.set_time(time)
            for data in self._data:
                if quantities.varying_among(data.formulas):
                    data.update(0)

        rates = [] if self.point_sources is None else self.point_sources.formulas
        of_functions = quantities.varying_among(rates + quantities.field_formulas())
        formulas = quantities.varying_among(self.conditions.formulas) + of_functions
        clock = Clock(quantities.time, set_time, bool(of_functions))
        expressions = [self.evaluator.expression(f.source, f.key) for f in formulas]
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
            by_node(self.u)[:] = self.evaluator.at(guess, self.hierarchy.within(points))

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

    def _check_adjustable(self, names: Collection[str]) -> None:
        """Refuse an adjustable entry on which no formula depends."""
        used = self.quantities.needed_by(n for f in _formulas_of(self.case) for n in f.names)
        for name in names:
            if name not in used:
                table = "fields" if name in self.case.fields else "parameters"
                raise InputError(
                    f"No formula uses {table}.{name}, so its value has no effect. Use or remove it."
                )

    def _flux(self, v: Any, radial: int | None) -> tuple[Any, Any]:
        """Return the flux and its integrand, which includes the hoop stress of a body."""
        equation, evaluator = self.case.equation, self.evaluator
        if radial is None:
            flux = flux_of(equation, evaluator.expression, evaluator.gradient)
            return flux, ufl.inner(flux, ufl.grad(v))
        hint = "With mesh.axisymmetric, the grad_u of a body is 3×3, with the hoop strain last. "
        with prefixed(hint * (len(v) == 2)):
            flux = flux_of(equation, evaluator.expression, evaluator.gradient)
        if len(v) == 2:
            section = ufl.as_matrix([[flux[i, j] for j in (0, 1)] for i in (0, 1)])
            hoop = flux[2, 2]
        else:
            section = flux
            hoop = evaluator.shaped(equation.stress_zz or 0, "equation.stress_zz", ())
        radius = ufl.SpatialCoordinate(self.V.mesh)[0]
        return flux, ufl.inner(section, ufl.grad(v)) + hoop * v[radial] / radius

    def _whole(self, forms: ModelForms) -> ModelForms:
        """Take forms on the section to the whole turn, if there is one, and add point sources."""
        F, storage, inflows, is_lumped = forms
        if self.is_axisymmetric:
            F, storage = revolved(F), None if storage is None else revolved(storage)
            inflows = {key: revolved(form) for key, form in inflows.items()}
        F = F if self.point_sources is None else F - self.point_sources.load
        return ModelForms(F, storage, inflows, is_lumped)

    def _average_at_nodes(self, formula: Formula) -> None:
        """Set u to a formula's mean over the fine cells at each node, since fields jump there."""
        hierarchy, counts = self.hierarchy, self.u.copy()
        dofs = hierarchy.mesh.owned_rows(self.V.dofmap.list)
        cells = np.arange(len(dofs)).repeat(dofs.shape[1])
        points = hierarchy.within(dof_points(self.V, hierarchy)[dofs.ravel()])
        with fail_together(hierarchy.comm):
            values = self.evaluator.at(formula, points, cells)
        for function, terms in ((self.u, values), (counts, 1.0)):
            function.x.array[:] = 0.0
            np.add.at(by_node(function), dofs.ravel(), terms)
            function.x.scatter_reverse(la.InsertMode.add)
            function.x.scatter_forward()
        self.u.x.array[:] /= counts.x.array.clip(min=1)

    def _storage(self, source: str | float) -> Any:
        if not Formula(source, "equation.storage").names & {"u", "grad_u"}:
            raise InputError('equation.storage must depend on u, as in "rho_c * u".')
        storage = self.evaluator.shaped(source, "equation.storage")
        if isinstance(storage, ufl.classes.Zero):
            raise InputError(
                "equation.storage is zero. For a steady problem, remove it and [time]."
            )
        return storage


def _formulas_of(case: Case) -> list[Formula]:
    """Return the formulas of the equation, of its data and of the outputs."""
    tables: list[tuple[str, Any]] = [("equation", case.equation)]
    tables += [("boundary", entry.model_dump(exclude={"on"}).items()) for entry in case.boundary]
    tables += [("point_source", entry) for entry in case.point_source or ()]
    tables += [(f"series.{key}", enumerate(own)) for key, own in case.series.columns.items()]
    tables += [(f"output.{key}", own.items()) for key, own in case.output if isinstance(own, dict)]
    sources = [(v, f"{table}.{k}") for table, own in tables for k, v in own]
    sources += [(case.time.initial, "time.initial")] if case.time else []
    return [Formula(source, key) for source, key in sources if isinstance(source, str)]
