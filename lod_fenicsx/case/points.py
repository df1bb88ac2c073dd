"""Probes and point sources, at single points of the fine mesh."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, la, mesh

from lod_fenicsx.case.evaluation import Evaluator, by_node
from lod_fenicsx.case.schema import PointSourceTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import fail_together, total


def _shares_at(
    at: list[float], key: str, V: fem.FunctionSpace, hierarchy: Hierarchy
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs i round a point and the values φ_i(point), on one rank only. Collective."""
    comm, pattern = hierarchy.comm, hierarchy.pattern
    fine, point = hierarchy.mesh.fine, np.array(at, float)
    if len(point) != pattern.dim:
        raise InputError(f"{key} needs {pattern.dim} coordinates, not {len(point)}.")
    corners = hierarchy.mesh.corners()
    margin = 1e-9 * np.ptp(corners, axis=1)
    margin[hierarchy.mesh.curved] += 2 * hierarchy.mesh.bulge
    near = (corners.min(axis=1) - margin <= point) & (point <= corners.max(axis=1) + margin)
    cells = np.flatnonzero(near.all(axis=1))[:, None] * pattern.child_count
    cells = (cells + np.arange(pattern.child_count)).ravel().astype(np.int32)
    cells = cells if hierarchy.active is None else cells[hierarchy.active.ravel()[cells]]
    points = np.tile(np.pad(point, (0, 3 - pattern.dim)), (len(cells), 1))
    distances = np.sqrt(geometry.squared_distance(fine, pattern.dim, cells, points))
    distance, rank = comm.allreduce((distances.min(initial=np.inf), comm.rank), op=MPI.MINLOC)
    # A point on the true curve may lie just outside the straight sides of the fine cells.
    reach = 1e-9 * hierarchy.topology.extent.min() + hierarchy.mesh.bulge / pattern.refinement
    if not distance <= reach:
        raise InputError(f"{key}: the point {point_text(point)} lies outside the mesh.")
    if rank != comm.rank:
        return cells[:0], np.zeros(0)
    cell = cells[np.argmin(distances)]
    nodes = hierarchy.mesh.x[hierarchy.mesh.x_dofs[cell], : pattern.dim]
    reference = fine.geometry.cmaps[0].pull_back(point[None], np.ascontiguousarray(nodes))
    shares = V.element.basix_element.tabulate(0, reference)[0, 0, :, 0].clip(min=0)
    return V.dofmap.list[cell], shares / shares.sum()


class Probes:
    """The values of u at named points. Its methods are collective."""

    def __init__(
        self, points: dict[str, list[float]], u: fem.Function, hierarchy: Hierarchy
    ) -> None:
        self._u, self._comm = u, hierarchy.comm
        self._shares = {
            name: _shares_at(point, f"output.probes.{name}", u.function_space, hierarchy)
            for name, point in points.items()
        }

    def __call__(self, space: FineSpace) -> dict[str, Any]:
        """Return the present values. A probe in inactive cells gives NaN."""
        u = by_node(self._u)
        if space.inactive_nodes is not None:
            u = u.copy()
            u.ravel()[space.dofs[space.inactive_nodes]] = np.nan
        values = [
            shares[shares > 1e-9] @ u[dofs[shares > 1e-9]]
            if np.isnan(u[dofs]).any()
            else shares @ u[dofs]
            for dofs, shares in self._shares.values()
        ]
        return dict(zip(self._shares, total(self._comm, np.array(values)).tolist(), strict=True))


class PointSources:
    """The `[[point_source]]` entries as a term of the form. Its methods are collective.

    A source of rate q at x₀ adds q v(x₀) to the load. That is Σ_i q φ_i(x₀) v(x_i) over the
    vertices x_i of the fine cell that holds x₀, so it is an integral over a few vertices.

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
        self._comm, self._evaluator = hierarchy.comm, evaluator
        self._rates = fem.Function(V, name="point_source")
        self.formulas = [Formula(e.rate, f"point_source.{k}.rate") for k, e in enumerate(entries)]
        self._points = [np.array(entry.at, float) for entry in entries]
        self._shares = [
            _shares_at(e.at, f"point_source.{k}.at", V, hierarchy) for k, e in enumerate(entries)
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

    def _spread(self, rates: list[np.ndarray]) -> None:
        vector = self._rates.x
        vector.array[:] = 0.0
        for rate, (dofs, shares) in zip(rates, self._shares, strict=True):
            by_node(self._rates)[dofs] += np.multiply.outer(shares, rate)
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
