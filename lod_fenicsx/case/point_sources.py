"""The `[[point_source]]` entries as a term of the form.

A source of rate q at x₀ adds q v(x₀) to the load. That is Σ_i q φ_i(x₀) v(x_i) over the vertices
x_i of the fine cell that holds x₀, so it is an integral over a few vertices wherever x₀ lies.
"""

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from lod_fenicsx.case.evaluation import Evaluator, by_node
from lod_fenicsx.case.points import shares_at
from lod_fenicsx.case.schema import PointSourceTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import fail_together, total


class PointSources:
    """Spreads each rate over the nodes round its point. Its methods are collective.

    Attributes:
        load: The linear form Σ q v(x₀).
    """

    def __init__(
        self,
        entries: list[PointSourceTable],
        V: fem.FunctionSpace,
        hierarchy: Hierarchy,
        bcs: list[fem.DirichletBC],
    ) -> None:
        self._comm, self._rates = hierarchy.comm, fem.Function(V, name="point_source")
        self.formulas = [Formula(e.rate, f"point_source.{k}.rate") for k, e in enumerate(entries)]
        self._points = [np.array(entry.at, float) for entry in entries]
        self._shares = [
            shares_at(point, f"point_source.{k}.at", V, hierarchy)
            for k, point in enumerate(self._points)
        ]
        is_free = self._rates.copy()
        is_free.x.array[:] = 1.0
        for bc in bcs:
            is_free.x.array[bc.dof_indices()[0]] = 0.0
        free_shares = [shares @ by_node(is_free)[dofs] for dofs, shares in self._shares]
        self._is_lost = total(self._comm, np.array(free_shares)) < NOISE
        self._spread([np.ones(V.value_shape)] * len(entries))
        cells, corners = np.nonzero(self._rates.x.array[V.dofmap.list * V.dofmap.bs])
        topology = V.mesh.topology
        vertices = topology.connectivity(topology.dim, 0).array.reshape(V.dofmap.list.shape)
        tags = mesh.meshtags(V.mesh, 0, np.unique(vertices[cells, corners]), 1)
        dP = ufl.Measure("dP", V.mesh, subdomain_data=tags)
        self.load = ufl.inner(self._rates, ufl.TestFunction(V)) * dP(1)

    def update(self, evaluator: Evaluator) -> None:
        """Take the rates for the present parameters."""
        with fail_together(self._comm):
            pairs = zip(self.formulas, self._points, strict=True)
            rates = [evaluator.at(formula, point[None])[0] for formula, point in pairs]
        for k, (rate, is_lost) in enumerate(zip(rates, self._is_lost, strict=True)):
            if rate.any() and not (rate * ~is_lost).any():
                raise InputError(
                    f"point_source.{k} at {point_text(self._points[k])} lies where a boundary "
                    "value fixes u, so it would have no effect. Move it, or give that place an "
                    "inflow "
                    "instead. A case without [[boundary]] entries has u = 0 on the whole boundary."
                )
        self._spread(rates)

    def _spread(self, rates: list[np.ndarray]) -> None:
        vector = self._rates.x
        vector.array[:] = 0.0
        for rate, (dofs, shares) in zip(rates, self._shares, strict=True):
            by_node(self._rates)[dofs] += np.multiply.outer(shares, rate)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
