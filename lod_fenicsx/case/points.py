"""Probes and point sources, at single points of the fine mesh."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from lod_fenicsx.case.evaluation import Evaluator, by_node
from lod_fenicsx.case.schema import PointSourceTable
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.points import Locator
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, fail_together, total


class Probes:
    """The values of u at named points. Its methods are collective.

    Attributes:
        places: Each probe's place, with one fine cell on one rank and none on the others.
    """

    def __init__(
        self, points: dict[str, list[float]], u: fem.Function, hierarchy: Hierarchy
    ) -> None:
        self._u, self._comm = u, hierarchy.comm
        locate = Locator(hierarchy)
        self.places = {
            name: locate(point, f"output.probes.{name}").in_one_cell(self._comm)
            for name, point in points.items()
        }
        self._shares = {name: at.shares(u.function_space) for name, at in self.places.items()}

    def __call__(self, space: FineSpace) -> dict[str, Any]:
        """Return the present values. A probe in inactive cells gives NaN."""
        u = by_node(self._u)
        if space.inactive_nodes is not None:
            u = u.copy()
            u.ravel()[space.dofs[space.inactive_nodes]] = np.nan
        values = [
            shares[abs(shares) > 1e-9] @ u[dofs[abs(shares) > 1e-9]]
            if np.isnan(u[dofs]).any()
            else shares @ u[dofs]
            for dofs, shares in self._shares.values()
        ]
        return dict(zip(self._shares, total(self._comm, np.array(values)).tolist(), strict=True))


class PointSources:
    """The `[[point_source]]` entries as a term of the form. Its methods are collective.

    A source of rate q at x₀ adds q v(x₀) to the load. At degree 1 that is Σ_i q φ_i(x₀) v(x_i) over
    the vertices x_i of the fine cell that holds x₀, so it is an integral over a few vertices. At
    degree 2 it is ∫ q g v over that cell, where g is the Riesz representer of the value at x₀.

    Attributes:
        load: The linear form Σ q v(x₀).
    """

    def __init__(
        self,
        entries: list[PointSourceTable],
        V: fem.FunctionSpace,
        hierarchy: Hierarchy,
        evaluator: Evaluator,
        bcs: list[fem.DirichletBC],
    ) -> None:
        self._comm, self._evaluator, self._V = hierarchy.comm, evaluator, V
        self.formulas = [Formula(e.rate, f"point_source.{k}.rate") for k, e in enumerate(entries)]
        self._points = [np.array(entry.at, float) for entry in entries]
        locate = Locator(hierarchy)
        self._places = [locate(e.at, f"point_source.{k}.at") for k, e in enumerate(entries)]
        self._shares = [place.in_one_cell(self._comm).shares(V) for place in self._places]
        is_free = fem.Function(V)
        is_free.x.array[:] = 1.0
        for bc in bcs:
            is_free.x.array[bc.dof_indices()[0]] = 0.0
        free_shares = [shares @ by_node(is_free)[dofs] for dofs, shares in self._shares]
        self._is_lost = total(self._comm, np.array(free_shares)) < NOISE
        self._values = [np.ones(V.value_shape)] * len(entries)
        self._active: np.ndarray | None = None
        if V.ufl_element().degree == 1:
            self._rates = fem.Function(V, name="point_source")
            self._spread(self._values)
            cells, corners = np.nonzero(self._rates.x.array[V.dofmap.list * V.dofmap.bs])
            topology = V.mesh.topology
            vertices = topology.connectivity(topology.dim, 0).array.reshape(V.dofmap.list.shape)
            tags = mesh.meshtags(V.mesh, 0, np.unique(vertices[cells, corners]), 1)
            dP = ufl.Measure("dP", V.mesh, subdomain_data=tags)
            self.load = ufl.inner(self._rates, ufl.TestFunction(V)) * dP(1)
            return
        broken = fem.functionspace(V.mesh, ("DG", 2, V.value_shape or None))
        self._rates = fem.Function(broken, name="point_source")
        cells = np.unique(np.concatenate([place.cells for place in self._places]))
        tags = mesh.meshtags(V.mesh, hierarchy.pattern.dim, cells, 1)
        # Without the Jacobian, the integral is exact on a curved cell too.
        density = self._rates / abs(ufl.JacobianDeterminant(V.mesh))
        dx = ufl.Measure("dx", V.mesh, subdomain_data=tags)
        self.load = ufl.inner(density, ufl.TestFunction(V)) * dx(1, degree=4)
        self._represent()

    def follow(self, active: np.ndarray | None) -> None:
        """Move each source into an active cell that holds it. The solver does that for vertices."""
        if self._V.ufl_element().degree > 1 and active is not self._active:
            self._active = active
            self._represent()
            self._spread(self._values)

    def update(self, _step: int) -> None:
        """Take the rates for the present parameters."""
        with fail_together(self._comm):
            pairs = zip(self.formulas, self._points, strict=True)
            rates = [self._evaluator.at(formula, point[None])[0] for formula, point in pairs]
        for k, (rate, is_lost) in enumerate(zip(rates, self._is_lost, strict=True)):
            if rate.any() and not (rate * ~is_lost).any():
                raise InputError(
                    f"point_source.{k} at {point_text(self._points[k])} lies where a boundary "
                    "value fixes u, so it would have no effect. Move it, or give that place an "
                    "inflow instead. A case without [[boundary]] entries has u = 0 on the whole "
                    "boundary."
                )
        self._spread(rates)

    def _represent(self) -> None:
        """Take as the shares the values of each representer g at the nodes of its cell."""
        broken, active = self._rates.function_space, self._active
        element = broken.element.basix_element
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        shapes = element.tabulate(0, points)[0, :, :, 0]
        mass = shapes.T * weights @ shapes
        self._shares = []
        for place in (place.in_one_cell(self._comm, active) for place in self._places):
            dofs, shares = place.shares(broken)
            self._shares.append((dofs, np.linalg.solve(mass, shares) if len(dofs) else shares))
            if active is not None and anywhere(self._comm, not active.ravel()[place.cells].all()):
                warn("A point source lies in cells that take no part, and is left out there.")

    def _spread(self, rates: list[np.ndarray]) -> None:
        self._values = rates
        vector = self._rates.x
        vector.array[:] = 0.0
        for rate, (dofs, shares) in zip(rates, self._shares, strict=True):
            by_node(self._rates)[dofs] += np.multiply.outer(shares, rate)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
