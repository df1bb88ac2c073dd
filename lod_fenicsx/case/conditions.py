"""The `[[boundary]]` entries as Dirichlet conditions, terms of the form, and bounds on u."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import has_type

from lod_fenicsx.case.boundaries import BoundaryFacets, facet_dofs, facet_nodes
from lod_fenicsx.case.evaluation import Evaluator
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.schema import BoundaryTable
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.domains import IntegrationEntities
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, fail_together

# Each formula in a list of inflows becomes a term of the compiled form.
_MAX_INFLOW_FORMULAS = 50


class Conditions:
    """The boundary conditions of a case, component by component. Its methods are collective.

    Args:
        radial: The component that is zero on the axis, for an axisymmetric body.

    Attributes:
        bcs: The Dirichlet conditions.
        values: The Functions from which they take their values.
        bounds: The bounds from `at_most` and `at_least`, if any entry has these keys.
        places: The `on` of each Dirichlet condition, and then of each entry with bounds. A solver
            reports its outflows in this order. The condition on the axis has None.
        loads: The linear forms ∫ inflow·v, by the key of the case file.
        inflows: The forms ∫ inflow, by `on` and component.
        formulas: The formulas of the Dirichlet values and of the bounds.
    """

    def __init__(
        self,
        inputs: Inputs,
        hierarchy: Hierarchy,
        V: fem.FunctionSpace,
        evaluator: Evaluator,
        radial: int | None = None,
    ) -> None:
        self._inputs, self._hierarchy = inputs, hierarchy
        self._V, self._evaluator = V, evaluator
        self.bcs: list[fem.DirichletBC] = []
        self.values: list[fem.Function] = []
        self.bounds: Bounds | None = None
        self.places: list[str | None] = []
        self.loads: dict[str, ufl.Form] = {}
        self.inflows: dict[tuple[str, int], ufl.Form] = {}
        self.formulas: list[Formula] = []
        self._updates: list[Callable[[int], None]] = []
        facets = BoundaryFacets(inputs, hierarchy, evaluator.quantities)
        masks = facets.of_entries()
        ds, tags = self._facet_measure(facets, masks)
        bounded = []
        for k, (entry, own) in enumerate(zip(inputs.case.boundary, masks, strict=True)):
            pairs = {c: None if mask is None else facets.pairs[mask] for c, mask in own.items()}
            if inputs.table.axisymmetric:
                self._check_the_axis(entry, facets.on_axis, own, radial)
            if entry.value is not None:
                self._add_dirichlet(entry, facets, pairs)
            elif entry.inflow is not None or str(entry.on) in inputs.case.series.boundary:
                self._add_inflow(entry, {c: [ds(tag) for tag in tags[k, c]] for c in own})
            if entry.has_bounds:
                bounded.append((entry, pairs))
        if radial is not None and anywhere(hierarchy.comm, facets.on_axis.any()):
            nodes = facet_dofs(V, facets.pairs[facets.on_axis], hierarchy)[0]
            zero = fem.Function(V).sub(radial)
            self.bcs.append(fem.dirichletbc(zero, nodes * V.dofmap.bs + radial))
            self.places.append(None)
        if bounded:
            limits = _BoundaryBounds(bounded, hierarchy, V, evaluator, self.bcs)
            self.bounds = limits.bounds
            self.formulas += limits.formulas
            self._updates.append(limits.update)
            self.places += [str(entry.on) for entry, _ in bounded]

    def update(self, step: int) -> None:
        """Evaluate the data for one solve of the series, with the present parameters."""
        with fail_together(self._hierarchy.comm):
            for update in self._updates:
                update(step)

    def _check_the_axis(
        self, entry: BoundaryTable, on_axis: np.ndarray, masks: dict[int, Any], radial: int | None
    ) -> None:
        """Refuse an inflow through the axis, and warn of a value on it. The axis has no area."""
        held = [c for c, mask in masks.items() if mask is not None and on_axis[mask].any()]
        name = f"boundary on = {entry.on!r} lies on the axis, which has no area"
        cure = "For a well or a wire, give a source, or let the mesh begin at its radius."
        is_listed = str(entry.on) in self._inputs.case.series.boundary
        is_loaded = is_listed or entry.inflow not in (None, 0)
        if entry.value is None and is_loaded and anywhere(self._hierarchy.comm, bool(held)):
            raise InputError(f"{name}, so nothing can flow in. {cure}")
        if entry.value is not None and anywhere(self._hierarchy.comm, bool({*held} - {radial})):
            warn(f"{name}, so what flows through it depends on the fine mesh. {cure}")

    def _facet_measure(
        self, facets: BoundaryFacets, masks: list[dict[int, Any]]
    ) -> tuple[ufl.Measure, dict[tuple[int, int], list[int]]]:
        """Return ds, and by entry and component the tags of the outer and any inner facets."""
        case, count = self._inputs.case, self._V.dofmap.bs
        marked, tags = list[tuple[int, np.ndarray]](), {}
        for k, own in enumerate(masks):
            for c, mask in own.items() if case.boundary[k].value is None else ():
                parts = {k * count + c: facets.pairs[mask & facets.is_outer].ravel()}
                inner = facets.pairs[mask & ~facets.is_outer].ravel()
                if anywhere(self._hierarchy.comm, inner.size > 0):
                    parts[(len(masks) + k) * count + c] = inner
                marked += parts.items()
                tags[k, c] = list(parts)
        degree, entities = self._inputs.quadrature_degree, IntegrationEntities(marked)
        return ufl.ds(self._V.mesh, degree=degree, subdomain_data=entities), tags

    def _add_inflow(self, entry: BoundaryTable, measures: dict[int, list[ufl.Measure]]) -> None:
        inflow, v = self._inflow(entry), ufl.TestFunction(self._V)
        key = f"boundary.inflow (on = {entry.on!r})"
        for c, own in measures.items():
            if len(own) > 1 and has_type(inflow, ufl.FacetNormal):
                raise InputError(f"{key} lies inside the domain, where no normal points outward.")
            part, test = inflow[c] if inflow.ufl_shape else inflow, v[c] if v.ufl_shape else v
            # Facets inside the domain are listed from both sides, and each side takes half.
            terms = list(zip((part, part / 2), own, strict=False))
            self.inflows[str(entry.on), c] = sum(term * ds for term, ds in terms)
            self.loads[key] = self.loads.get(key, 0) + sum(term * test * ds for term, ds in terms)

    def _sources(self, entry: BoundaryTable, kind: str) -> list[tuple[str | float, str]]:
        """Return an entry's formula with its key, or such a pair for each solve of the series."""
        series = self._inputs.case.series.boundary.get(str(entry.on))
        if series is None:
            return [(getattr(entry, kind), f"boundary.{kind} (on = {entry.on!r})")]
        return [(source, f"series.boundary.{entry.on}.{i}") for i, source in enumerate(series)]

    def _shape(self, entry: BoundaryTable) -> tuple[int, ...]:
        return self._V.value_shape if entry.component is None else ()

    def _add_dirichlet(
        self, entry: BoundaryTable, facets: BoundaryFacets, pairs: dict[int, np.ndarray | None]
    ) -> None:
        V, on = self._V, str(entry.on)
        formulas = [Formula(*item) for item in self._sources(entry, "value")]
        values, shape = fem.Function(V), self._shape(entry)
        self.values.append(values)
        nodes = {
            c: facets.node_dofs(V, on) if own is None else facet_dofs(V, own, self._hierarchy)
            for c, own in pairs.items()
        }
        for formula in formulas:
            self._evaluator.at(formula, np.zeros((0, V.mesh.geometry.dim)), shape=shape)
        for c, (own, _) in nodes.items():
            component = values.sub(c) if V.value_shape else values
            self.bcs.append(fem.dirichletbc(component, own * V.dofmap.bs + c))
            self.places.append(on)

        def update(step: int) -> None:
            for c, (own, points) in nodes.items():
                found = self._evaluator.at(formulas[step % len(formulas)], points, shape=shape)
                values.x.array[own * V.dofmap.bs + c] = found[:, c] if shape else found

        self.formulas += formulas
        self._updates.append(update)

    def _inflow(self, entry: BoundaryTable) -> Any:
        items = self._sources(entry, "inflow")
        shape, normal = self._shape(entry), ufl.FacetNormal(self._V.mesh)
        shaped = partial(self._evaluator.shaped, shape=shape, more={"normal": normal})
        if len(items) == 1:
            return shaped(*items[0])
        if sum(isinstance(source, str) for source, _ in items) > _MAX_INFLOW_FORMULAS:
            raise InputError(
                f"series.boundary.{entry.on} has more than {_MAX_INFLOW_FORMULAS} formulas. List "
                "plain numbers, or give the inflow a parameter and list that."
            )
        # Constants pick the entry of the series, so that one compiled form serves all entries.
        number, step = (fem.Constant(self._V.mesh, 0.0) for _ in range(2))
        terms = [
            ufl.conditional(ufl.eq(step, i), shaped(source, key), ufl.zero(*shape))
            for i, (source, key) in enumerate(items)
            if isinstance(source, str) or shape
        ]

        def update(i: int) -> None:
            number.value = 0.0 if isinstance(items[i][0], str) else items[i][0]
            step.value = i

        self._updates.append(update)
        return sum(terms, ufl.zero(*shape) if shape else number)


class _Limit(NamedTuple):
    """One formula of `at_most` or `at_least`, in one component.

    Attributes:
        side: 1 for an upper bound, and -1 for a lower one.
        column: Which entry of the formula's value is meant, if that is a vector.
        facets: For each facet that has a Dirichlet node, the positions of its dofs in `dofs`.
    """

    formula: Formula
    side: int
    column: int | None
    dofs: np.ndarray
    points: np.ndarray
    facets: np.ndarray


class _BoundaryBounds:
    """The bounds on u, from entries with their facets by component. Building it is collective."""

    def __init__(
        self,
        entries: list[tuple[BoundaryTable, dict]],
        hierarchy: Hierarchy,
        V: fem.FunctionSpace,
        evaluator: Evaluator,
        bcs: list[fem.DirichletBC],
    ) -> None:
        self._evaluator, self._bcs = evaluator, bcs
        self._ends = {-1: fem.Function(V), 1: fem.Function(V)}
        self._limits: list[_Limit] = []
        self._values = np.zeros_like(self._ends[1].x.array)
        self._is_fixed, parts = np.zeros(len(self._values), bool), np.zeros(len(self._values), int)
        for bc in bcs:
            self._is_fixed[bc.dof_indices()[0]] = True
        for k, (entry, facets) in enumerate(entries):
            for c, pairs in facets.items():
                nodes, points = facet_dofs(V, pairs, hierarchy)
                dofs, column = nodes * V.dofmap.bs + c, c if len(facets) > 1 else None
                parts[dofs] = k
                rows = np.searchsorted(nodes, facet_nodes(V, pairs))
                rows = rows[self._is_fixed[dofs[rows]].any(axis=1)]
                for key, side in (("at_least", -1), ("at_most", 1)):
                    if (source := getattr(entry, key)) is not None:
                        formula = Formula(source, f"boundary.{key} (on = {entry.on!r})")
                        self._limits.append(_Limit(formula, side, column, dofs, points, rows))
        self.bounds = Bounds(self._ends[-1], self._ends[1], parts, len(entries))
        self.formulas = [limit.formula for limit in self._limits]

    def update(self, _: int) -> None:
        """Evaluate the formulas. The Dirichlet values must be up to date."""
        for side, end in self._ends.items():
            end.x.array[:] = side * np.inf
        for bc in self._bcs:
            bc.set(self._values)
        for formula, side, column, dofs, points, facets in self._limits:
            values = self._evaluator.at(formula, points, shape=() if column is None else None)
            values = side * (values if column is None else values[:, column])
            # Where a seepage face meets the water below it, the mesh has no node at the very level.
            # So a Dirichlet value need only meet the bound somewhere on the facet.
            given = np.where(self._is_fixed[dofs], side * self._values[dofs], -np.inf)[facets]
            allowed = values[facets].max(axis=1, keepdims=True, initial=-np.inf)
            for row, corner in np.argwhere(given > allowed + NOISE * np.abs(allowed))[:1]:
                raise InputError(
                    f"{formula.key} is {side * values[facets[row, corner]]:g} at "
                    f"{point_text(points[facets[row, corner]])}, but another entry has the value "
                    f"{side * given[row, corner]:g} there, which lies outside that bound."
                )
            end = self._ends[side].x.array
            tightest = np.minimum(side * end[dofs], values)
            end[dofs] = side * np.where(self._is_fixed[dofs], np.inf, tightest)
