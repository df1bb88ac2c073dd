"""`at_most` and `at_least` of the `[[boundary]]` entries, as bounds on u."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from lod_fenicsx.case.boundaries import facet_dofs, facet_nodes
from lod_fenicsx.case.evaluation import Evaluator
from lod_fenicsx.case.schema import BoundaryTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import NOISE


class _Limit(NamedTuple):
    """One formula in one component.

    Attributes:
        side: 1 for an upper bound, and -1 for a lower one.
        column: Which entry of the formula's value is meant, if that is a vector.
        facets: The places among `dofs` of each facet that has a Dirichlet node.
    """

    formula: Formula
    side: int
    column: int | None
    dofs: np.ndarray
    points: np.ndarray
    facets: np.ndarray


class BoundaryBounds:
    """Building it is collective.

    Args:
        entries: Each with its facets by component.
        spaces: That of u, and that of one component.
    """

    def __init__(
        self,
        entries: list[tuple[BoundaryTable, dict]],
        hierarchy: Hierarchy,
        spaces: tuple[fem.FunctionSpace, fem.FunctionSpace],
        evaluator: Evaluator,
        bcs: list[fem.DirichletBC],
    ) -> None:
        (V, scalars), self._evaluator, self._bcs = spaces, evaluator, bcs
        self._ends, self._limits = {-1: fem.Function(V), 1: fem.Function(V)}, list[_Limit]()
        self._values, count = np.zeros_like(self._ends[1].x.array), V.dofmap.bs
        self._is_fixed, parts = np.zeros(len(self._values), bool), np.zeros(len(self._values), int)
        for bc in bcs:
            self._is_fixed[bc.dof_indices()[0]] = True
        nodes = np.empty(len(parts) // count, int)
        nodes[scalars.dofmap.list] = V.dofmap.list
        for k, (entry, facets) in enumerate(entries):
            for c, pairs in facets.items():
                own, points = facet_dofs(scalars, pairs, hierarchy)
                dofs, column = nodes[own] * count + c, c if len(facets) > 1 else None
                rows = np.searchsorted(own, facet_nodes(scalars.dofmap.list, pairs, hierarchy))
                parts[dofs], rows = k, rows[self._is_fixed[dofs[rows]].any(axis=1)]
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
            end[dofs] = side * np.where(
                self._is_fixed[dofs], np.inf, np.minimum(side * end[dofs], values)
            )
