"""The `[[boundary]]` entries as Dirichlet conditions and as terms of the form."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.boundaries import boundary_facets, by_side, condition_dofs, facet_dofs
from lod_fenicsx.case.boundary_bounds import BoundaryBounds
from lod_fenicsx.case.evaluation import Evaluator
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.schema import BoundaryTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.domains import IntegrationEntities, as_dolfinx_sees_it
from lod_fenicsx.forms.fronts import at_vertices
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import anywhere, combined

# Each formula in a list of inflows becomes a term of the compiled form.
_MAX_INFLOW_FORMULAS = 50


class Conditions:
    """A vector gets a condition or a term for each component of an entry. It is collective.

    Attributes:
        bcs: The Dirichlet conditions.
        bounds: Those of `at_most` and `at_least`, if any entry has one.
        loads: The linear forms ∫ inflow·v, by the key of the case file.
        formulas: Those of the Dirichlet values.
        updates: Each sets some data for an entry of the series. They do not communicate.
    """

    def __init__(
        self, inputs: Inputs, hierarchy: Hierarchy, V: fem.FunctionSpace, evaluator: Evaluator
    ) -> None:
        self._case, self._hierarchy, self._V, self._evaluator = inputs.case, hierarchy, V, evaluator
        self._inputs = inputs
        self._scalars = fem.functionspace(V.mesh, ("Lagrange", 1)) if V.value_shape else V
        self.bcs: list[fem.DirichletBC] = []
        self._names: list[str] = []
        self.loads: dict[str, ufl.Form] = {}
        self._inflows: dict[tuple[str, int], ufl.Form] = {}
        self.formulas: list[Formula] = []
        self.updates: list[Callable[[int], None]] = []
        entries, count = inputs.case.boundary, V.dofmap.bs
        facets = boundary_facets(inputs, hierarchy, evaluator.quantities)
        # Facets inside the domain are listed from both sides, and each side takes half the inflow.
        inner = len(entries) * count
        sides = [
            (k * count + c + inner * is_inner, part.ravel())
            for k, own in enumerate(facets)
            for c, pairs in own.items()
            if pairs is not None and entries[k].value is None
            for is_inner, part in enumerate(by_side(pairs, inputs, hierarchy))
        ]
        marked = [
            (tag, p) for tag, p in sides if tag < inner or anywhere(hierarchy.comm, p.size > 0)
        ]
        metadata = {"quadrature_degree": inputs.case.equation.quadrature_degree}
        ds = ufl.Measure(
            "ds", V.mesh, metadata=metadata, subdomain_data=IntegrationEntities(marked)
        )
        v = ufl.TestFunction(V)
        for k, (entry, own) in enumerate(zip(entries, facets, strict=True)):
            if entry.value is not None:
                for component, pairs in own.items():
                    self._add_dirichlet(entry, component, pairs)
                continue
            if entry.inflow is None and str(entry.on) not in inputs.case.series.boundary:
                continue
            inflow, key = self._inflow(entry), f"boundary.inflow (on = {entry.on!r})"
            for c in own:
                part, test = inflow[c] if inflow.ufl_shape else inflow, v[c] if V.value_shape else v
                parts = [(part, ds(tag := k * count + c))]
                parts += [(part / 2, ds(tag + inner))] * (tag + inner in dict(marked))
                self._inflows[str(entry.on), c] = sum(one * measure for one, measure in parts)
                load = sum(one * test * measure for one, measure in parts)
                self.loads[key] = self.loads.get(key, 0) + load
        self._compiled: tuple[Hierarchy | None, dict[tuple[str, int], fem.Form]] = None, {}
        self._change: Callable[[ufl.Form], ufl.Form] = lambda form: form
        self.bounds: Bounds | None = None
        if bounded := [pair for pair in zip(entries, facets, strict=True) if pair[0].has_bounds]:
            own_bounds = BoundaryBounds(bounded, hierarchy, (V, self._scalars), evaluator, self.bcs)
            self.bounds = own_bounds.bounds
            self.formulas += own_bounds.formulas
            self.updates.append(own_bounds.update)
            self._names += [str(entry.on) for entry, _ in bounded]

    def lump_inflows(self, u: fem.Function) -> None:
        """Measure the inflows that depend on u at the vertices, as the lumped scheme takes them."""
        self._inflows = {key: at_vertices(form, u) for key, form in self._inflows.items()}
        self._compiled = None, {}

    def prepare_inflows(self, change: Callable[[ufl.Form], ufl.Form]) -> None:
        """Compile equivalent forms in the place of the forms ∫ inflow."""
        self._change, self._compiled = change, (None, {})

    def inflows_read(self, u: fem.Function) -> bool:
        return any(u in form.coefficients() for form in self._inflows.values())

    def outflows(self, of_bcs: Sequence[float], hierarchy: Hierarchy) -> dict[str, np.ndarray]:
        """Those of all entries by `on`, each with all components, from those of the solver."""
        count = self._V.dofmap.bs
        sums = {str(entry.on): np.zeros(count) for entry in self._case.boundary}
        for on, outflow in zip(self._names, np.reshape(of_bcs, (-1, count)), strict=True):
            sums[on] += outflow
        if self._compiled[0] is not hierarchy:
            forms = {key: self._change(f) for key, f in self._inflows.items() if not f.empty()}
            seen = {key: as_dolfinx_sees_it(form, hierarchy) for key, form in forms.items()}
            self._compiled = hierarchy, {k: fem.form(f) for k, f in seen.items() if not f.empty()}
        for (on, component), form in self._compiled[1].items():
            sums[on][component] -= combined(hierarchy.comm, fem.assemble_scalar(form))
        return sums

    def _entries(self, entry: BoundaryTable, kind: str) -> list[tuple[str | float, str]]:
        """The formula and its key: one, or one for each solve of the series."""
        series = self._case.series.boundary.get(str(entry.on))
        if series is None:
            return [(getattr(entry, kind), f"boundary.{kind} (on = {entry.on!r})")]
        return [(source, f"series.boundary.{entry.on}.{i}") for i, source in enumerate(series)]

    def _shape(self, entry: BoundaryTable) -> tuple[int, ...]:
        return self._V.value_shape if entry.component is None else ()

    def _add_dirichlet(
        self, entry: BoundaryTable, component: int, pairs: np.ndarray | None
    ) -> None:
        V, scalars, evaluator, shape = self._V, self._scalars, self._evaluator, self._shape(entry)
        formulas = [Formula(*item) for item in self._entries(entry, "value")]
        if pairs is None:
            dofs, points = condition_dofs(
                scalars, str(entry.on), self._inputs, self._hierarchy, evaluator.quantities
            )
        else:
            dofs, points = facet_dofs(scalars, pairs, self._hierarchy)
        values = fem.Function(scalars)
        for formula in formulas:
            evaluator.at(formula, points[:0], shape=shape)

        def update(step: int) -> None:
            found = evaluator.at(formulas[step % len(formulas)], points, shape=shape)
            values.x.array[dofs] = found[:, component] if shape else found

        self.formulas += formulas
        self.updates.append(update)
        self._names.append(str(entry.on))
        if not V.value_shape:
            self.bcs.append(fem.dirichletbc(values, dofs))
            return
        in_V = np.empty(len(values.x.array), np.int32)
        in_V[scalars.dofmap.list] = V.dofmap.list * V.dofmap.bs + component
        order = np.argsort(in_V[dofs])
        self.bcs.append(fem.dirichletbc(values, [in_V[dofs[order]], dofs[order]], V.sub(component)))

    def _inflow(self, entry: BoundaryTable) -> Any:
        items = self._entries(entry, "inflow")
        shape = self._shape(entry)
        shaped = self._evaluator.shaped
        if len(items) == 1:
            return shaped(*items[0], shape)
        if sum(isinstance(source, str) for source, _ in items) > _MAX_INFLOW_FORMULAS:
            raise InputError(
                f"series.boundary.{entry.on} has more than {_MAX_INFLOW_FORMULAS} formulas. List "
                "plain numbers, or give the inflow a parameter and list that."
            )
        number, step = (fem.Constant(self._V.mesh, 0.0) for _ in range(2))
        terms = [
            ufl.conditional(ufl.eq(step, i), shaped(source, key, shape), ufl.zero(*shape))
            for i, (source, key) in enumerate(items)
            if isinstance(source, str) or shape
        ]

        def update(i: int) -> None:
            number.value, step.value = 0.0 if isinstance(items[i][0], str) else items[i][0], i

        self.updates.append(update)
        return sum(terms, ufl.zero(*shape) if shape else number)
