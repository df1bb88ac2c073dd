"""Finds the fine cells that hold a point."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import fail_together, largest

# Only a cell within this share of its size is tried, since its map may have no inverse farther off.
_NEAR = 0.01


class Place(NamedTuple):
    """A point in the local fine cells that hold it. At a node or on a facet these are several.

    Attributes:
        references: The point's reference coordinates in each of the `cells`.
    """

    point: np.ndarray
    cells: np.ndarray
    references: np.ndarray

    def in_one_cell(self, comm: MPI.Comm, active: np.ndarray | None = None) -> "Place":
        """Keep one cell on all ranks together, and an active one if there is any. Collective."""
        is_active = np.ones(len(self.cells), bool) if active is None else active.ravel()[self.cells]
        merit = int(is_active.max(initial=False)) if len(self.cells) else -1
        rank = comm.allreduce((merit, comm.rank), MPI.MAXLOC)[1]
        kept = np.argsort(~is_active, kind="stable")[: int(rank == comm.rank)]
        return Place(self.point, self.cells[kept], self.references[kept])

    def shares(self, V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
        """Return the dofs i of the first cell and the values φ_i(point), or none without a cell."""
        if not len(self.cells):
            return self.cells, np.zeros(0)
        element = V.element.basix_element
        shares = element.tabulate(0, self.references[:1])[0, 0, :, 0]
        # The point may lie just outside a straight cell, which must not give a negative share.
        shares = shares.clip(min=0) if element.degree == 1 else shares
        return V.dofmap.list[self.cells[0]], shares / shares.sum()


class Locator:
    """Finds points in the active fine cells. A call is collective."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, corners = hierarchy, hierarchy.mesh.corners()
        margin = 1e-9 * np.ptp(corners, axis=1)
        margin[hierarchy.mesh.curved] += 2 * hierarchy.mesh.bulge
        self._lower = np.ascontiguousarray((corners.min(axis=1) - margin).T)
        self._upper = np.ascontiguousarray((corners.max(axis=1) + margin).T)

    def __call__(self, at: Sequence[float], key: str) -> Place:
        """Find the cells that hold a point, or that are nearest to it. `key` names the point."""
        hierarchy, point = self._hierarchy, np.array(at, float)
        comm, pattern, fine = hierarchy.comm, hierarchy.pattern, hierarchy.mesh.fine
        if len(point) != pattern.dim:
            raise InputError(f"{key} needs {pattern.dim} coordinates, not {len(point)}.")
        near = (self._lower <= point[:, None]) & (point[:, None] <= self._upper)
        cells = np.flatnonzero(near.all(axis=0))[:, None] * pattern.child_count
        cells = (cells + np.arange(pattern.child_count)).ravel().astype(np.int32)
        cells = cells if hierarchy.active is None else cells[hierarchy.active.ravel()[cells]]
        # A point on the true curve may lie just outside the sides of the fine cells.
        noise = 1e-9 * hierarchy.topology.extent.min()
        reach = noise + hierarchy.mesh.bulge / pattern.refinement
        nodes = hierarchy.mesh.x[hierarchy.mesh.x_dofs[cells].T, : pattern.dim]
        lower, upper = nodes.min(axis=0), nodes.max(axis=0)
        gaps, sizes = np.maximum(lower - point, point - upper).max(1), (upper - lower).max(1)
        is_near = gaps <= reach + _NEAR * sizes
        cells, nodes, sizes = cells[is_near], nodes[:, is_near].swapaxes(0, 1), sizes[is_near]
        points = np.tile(np.append(point, [0.0] * (3 - pattern.dim)), (len(cells), 1))
        distances = np.sqrt(geometry.squared_distance(fine, pattern.dim, cells, points))
        nearest = -largest(comm, -distances)
        if not nearest <= reach:
            has_holes = hierarchy.active is not None and hierarchy.padding_from is None
            holes = ", or in cells that take no part" * has_holes
            raise InputError(f"{key}: the point {point_text(point)} lies outside the mesh{holes}.")
        is_near = distances <= nearest + _NEAR * sizes
        cells, distances, nodes, sizes = (one[is_near] for one in (cells, distances, nodes, sizes))
        references, mapping = np.zeros((len(cells), pattern.dim)), fine.geometry.cmaps[0]
        with fail_together(comm):
            for k, own in enumerate(nodes):
                references[k] = mapping.pull_back(
                    point[None] - own[0], np.array(own - own[0], order="C")
                )
        if hierarchy.mesh.element.degree > 1:
            # DOLFINx measures the distance to the convex hull, and those of curved cells overlap.
            ends = references.sum(axis=1, keepdims=True) if pattern.is_simplex else references
            outside = np.hstack([-references, ends - 1]).max(axis=1, initial=0)
            distances = outside * sizes
        is_nearest = distances <= noise - largest(comm, -distances)
        order = np.flatnonzero(is_nearest)[np.argsort(distances[is_nearest], kind="stable")]
        return Place(point, cells[order], references[order])
