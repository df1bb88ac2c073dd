"""The meshes as one problem sees them: with its element, periodic sides and active cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.periodic import Seam, checked_axes
from lod_fenicsx.mesh.refined import RefinedMesh
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.mesh.topology import CoarseTopology

# Loops take about this many fine cells of a scalar of degree 1 at a time: enough to make Python's
# overhead small, and few enough to stay in the cache.
_CHUNK = 32768


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A view of a `RefinedMesh`. It never changes, and `dataclasses.replace` gives another view.

    Attributes:
        seam: The element's nodes on the periodic sides, if there are any.
        active: Which children of each local cell take part, unless all do. No form sees the others.
        padding_from: The upper corner of the domain, if a box has been padded beyond that corner.
    """

    mesh: RefinedMesh
    element: Element
    seam: Seam | None = None
    active: np.ndarray | None = None
    padding_from: np.ndarray | None = None

    @classmethod
    def refining(
        cls,
        coarse: dmesh.Mesh,
        refinement: int,
        periodic: Sequence[str],
        bulges: np.ndarray | None,
        degree: int = 1,
    ) -> "Hierarchy":
        """Refine a coarse mesh, for a scalar that is periodic along the named axes. Collective.

        `bulges` and `degree` are those of `RefinedMesh`.
        """
        axes = checked_axes(periodic, coarse.topology.dim)
        mesh = RefinedMesh(coarse, refinement, bulges, degree)
        return cls(mesh, mesh.element).with_periodic(axes)

    @cached_property
    def comm(self) -> MPI.Comm:
        """The communicator for PETSc objects and messages."""
        return self.mesh.topology.comm

    @cached_property
    def pattern(self) -> Subdivision:
        """The subdivision of each coarse cell."""
        return self.mesh.pattern

    @cached_property
    def cell_count(self) -> int:
        """The number of coarse cells that this rank owns."""
        return len(self.mesh.topology.owned)

    @cached_property
    def topology(self) -> CoarseTopology:
        """The coarse topology, with the periodic sides glued together."""
        return self.seam.topology if self.seam else self.mesh.topology

    @property
    def periodic(self) -> tuple[int, ...]:
        """The periodic axes."""
        return self.seam.axes if self.seam else ()

    @property
    def upper(self) -> np.ndarray:
        """The upper corner of the domain's bounding box, without any padding."""
        return self.mesh.upper if self.padding_from is None else self.padding_from

    @cached_property
    def chunk_size(self) -> int:
        """The number of coarse cells that a loop takes at a time."""
        weight = (self.element.dofmap.shape[1] / self.pattern.vertex_count) ** 2
        return max(1, int(_CHUNK / weight) // self.pattern.child_count)

    def chunks(self, cells: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield the given cells, by default all local cells, `chunk_size` at a time."""
        cells = np.arange(self.cell_count) if cells is None else cells
        return (cells[i : i + self.chunk_size] for i in range(0, len(cells), self.chunk_size))

    def with_periodic(self, axes: Sequence[int]) -> "Hierarchy":
        """Return the view that is periodic along just these axes. Collective."""
        if tuple(axes) == self.periodic:
            return self
        return replace(self, seam=Seam(self.mesh, axes, self.element) if len(axes) else None)

    def with_element(self, element: Element) -> "Hierarchy":
        """Return the view for another element. Collective."""
        if self.seam is None or element.degree == self.element.degree:
            return replace(self, element=element)
        return replace(self, element=element, seam=Seam(self.mesh, self.periodic, element))

    def nodes(
        self, cells: np.ndarray | slice = slice(None), is_relative: bool = False
    ) -> np.ndarray:
        """Return `RefinedMesh.points` for the nodes of the element."""
        return self.mesh.points(cells, is_relative, self.element)

    def node_at(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the coordinates of one node of a scalar in each of some local cells."""
        return self.mesh.point_at(cells, nodes, self.element)

    def cut_at(self, upper: np.ndarray) -> "Hierarchy":
        """Return the view of a box in which the fine cells beyond this corner are only padding."""
        active = np.empty((self.cell_count, self.pattern.child_count), bool)
        for cells in self.chunks():
            active[cells] = (self.mesh.child_centres(cells) < upper).all(axis=2)
        return replace(self, active=active, padding_from=upper)

    def outer_facets(self) -> np.ndarray:
        """Return the fine (cell, local facet) pairs on the boundary of the unpadded domain."""
        mesh = self.mesh
        pairs = mesh.fine_facets(self.topology.on_boundary)
        if self.padding_from is None:
            return pairs
        assert self.active is not None
        dim, facets = self.pattern.dim, np.array(self.pattern.topology[-2])
        width = np.ptp(self.topology.corners(slice(1))[0], axis=0) / self.pattern.refinement
        is_padded = mesh.lower + self.topology.extent > self.upper + width / 2
        on_face = (np.abs(mesh.x[:, :dim] - self.upper) < width / 4) & is_padded
        sides = (on_face @ (1 << np.arange(dim))).astype(np.uint8)[mesh.x_dofs]
        cells = np.flatnonzero(sides.any(axis=1))
        rows, local = np.nonzero(np.bitwise_and.reduce(sides[cells][:, facets], axis=2))
        pairs = np.vstack([pairs, np.column_stack([cells[rows], local])]).astype(np.int32)
        return pairs[self.active.ravel()[pairs[:, 0]]]

    def within(self, points: np.ndarray) -> np.ndarray:
        """Move points from the padding into the domain, since a formula may be undefined there."""
        if self.padding_from is None:
            return points
        is_beyond = (points > self.upper + 1e-9 * self.topology.extent).any(axis=1, keepdims=True)
        return np.where(is_beyond, (self.mesh.lower + self.upper) / 2, points)
