"""Single points of the fine mesh, for probes and point sources."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry

from lod_fenicsx.case.evaluation import by_node
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import total


def shares_at(
    point: np.ndarray, key: str, V: fem.FunctionSpace, hierarchy: Hierarchy
) -> tuple[np.ndarray, np.ndarray]:
    """The dofs i and the values φ_i(point). Only one rank gets any."""
    comm, pattern, fine = hierarchy.comm, hierarchy.pattern, hierarchy.mesh.fine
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
    if (
        not distance
        <= 1e-9 * hierarchy.topology.extent.min() + hierarchy.mesh.bulge / pattern.refinement
    ):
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
            name: shares_at(
                np.array(point, float), f"output.probes.{name}", u.function_space, hierarchy
            )
            for name, point in points.items()
        }

    def __call__(self, space: FineSpace) -> dict[str, Any]:
        """The present values. One in cells that take no part is NaN."""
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
