"""What the solver needs to know of a coarse mesh and its refinement."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from lod_fenicsx.errors import InputError
from lod_fenicsx.kernels.tabulate import CellGeometry
from lod_fenicsx.mesh.components import component_pattern, component_topology, copies
from lod_fenicsx.mesh.curves import move_fine_nodes
from lod_fenicsx.mesh.geometry import ChildQuadrature
from lod_fenicsx.mesh.limits import Job, check_size
from lod_fenicsx.mesh.periodic import Seam
from lod_fenicsx.mesh.refine import refine
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.runtime.parallel import fail_together, largest, lasting_comm

# Loops take about this many fine cells at a time: enough to make Python's overhead small, and few
# enough to stay in the cache.
_CHUNK = 32768
# The curves of two periodic sides may differ by this share of the largest bulge.
_SAME_CURVE = 1e-3


class Hierarchy:
    """The reference pattern, the coarse topology and the fine mesh.

    Attributes:
        unknowns: The pattern with a node for each unknown. See `with_components`.
        unknown_topology: The coarse topology with a vertex for each coarse unknown.
        vertices: Those of the local cells.
        mesh_vertices: The local cells' vertices in `topology`.
        periodic: The axes along which `topology` is glued.
        seam: The fine nodes on those sides, if there are any.
        active: Which children of each local cell take part, unless all do. No form sees the others.
        lower, upper: The corners of the domain's bounding box, without any padding.
        curved: The local cells whose fine nodes follow a curve.
        bulge: The farthest that this has moved a node on any rank. It is 0 for a straight mesh.
    """

    def __init__(self, coarse: dmesh.Mesh, refinement: int) -> None:
        self.coarse, self.comm = coarse, lasting_comm(coarse.comm)
        self.cell_type = coarse.topology.cell_name()
        count = coarse.topology.index_map(coarse.topology.dim).size_global
        check_size(self.comm, Job(self.cell_type, count, refinement))
        self.pattern = subdivide(self.cell_type, refinement)
        self.topology = CoarseTopology(coarse, self.pattern, self.comm)
        self.quadrature = ChildQuadrature(self.topology)
        if len(self.quadrature.degenerate):
            centre = self.topology.centres[self.quadrature.degenerate[0]]
            raise InputError(f"The coarse cell at {place(centre)} is flat or not convex.")
        self.fine = refine(self.topology, coarse.comm)
        self.cell_count = len(self.topology.owned)
        # DOLFINx copies its geometry dofmap at each access.
        self.x, self.x_dofs = self.fine.geometry.x, self.owned_rows(self.fine.geometry.dofmaps[0])
        self.chunk_size = max(1, _CHUNK // self.pattern.child_count)
        self.unknowns, self.unknown_topology = self.pattern, self.topology
        self.vertices = self.mesh_vertices = self.topology.cells[self.topology.owned]
        self.periodic: tuple[int, ...] = ()
        self.seam: Seam | None = None
        self.active: np.ndarray | None = None
        self.lower, self.upper = self.topology.points.min(axis=0), self.topology.points.max(axis=0)
        self.is_padded = False
        self.curved, self.bulge = np.zeros(0, int), 0.0
        self._moves = np.zeros((0, self.pattern.node_count, self.pattern.dim))

    def bend(self, bulges: np.ndarray) -> None:
        """Move the fine nodes of new meshes onto the curves of `mesh.curves`. Collective."""
        nodes, dim = self.by_cell(self.x_dofs), self.pattern.dim
        self.curved, self._moves = move_fine_nodes(
            self.fine, nodes, self.coarse, self.topology.plain, bulges
        )
        self.bulge = max(largest(self.comm, np.linalg.norm(self._moves, axis=2)), 0.0)
        is_inverted = self.quadrature.bend(self.curved, self.places(self.curved, is_relative=True))
        with fail_together(self.comm):
            for row, child in np.argwhere(is_inverted)[:1]:
                raise InputError(
                    "The curve of a coarse cell turns it inside out at "
                    f"{place(self.child_centres(self.curved[row : row + 1])[0, child])}. Refine "
                    "the coarse mesh there, let Gmsh mend it (Mesh.HighOrderOptimize = 2), or "
                    "straighten all cells with curved = false."
                )
        if self.bulge:
            self.lower = np.array([-largest(self.comm, -x) for x in self.x.T[:dim]])
            self.upper = np.array([largest(self.comm, x) for x in self.x.T[:dim]])
            self._check_seam()

    def _check_seam(self) -> None:
        if self.seam is None or not self.bulge:
            return
        x = self.x[self.by_cell(self.x_dofs)[self.seam.places], : self.pattern.dim]
        x -= self.seam.upper_sides * self.topology.extent
        misses = np.abs(self.seam.largest(x) - x).max(axis=1)
        with fail_together(self.comm):
            for point in x[misses > _SAME_CURVE * self.bulge][:1]:
                raise InputError(
                    f"The mesh cannot be periodic: its sides curve differently at {place(point)}."
                )

    def with_periodic(self, axes: Sequence[int]) -> "Hierarchy":
        """The same meshes for a scalar, periodic along just these axes."""
        if tuple(axes) == self.periodic:
            return self
        other, plain = copy.copy(self), self.topology.plain
        other.periodic, other.seam = tuple(axes), Seam(plain, axes) if len(axes) else None
        other.topology = other.unknown_topology = other.seam.topology if other.seam else plain
        other.vertices = other.mesh_vertices = other.topology.cells[plain.owned]
        for name in ("facets", "on_boundary"):
            vars(other).pop(name, None)
        other._check_seam()
        return other

    def with_active(self, active: np.ndarray | None) -> "Hierarchy":
        """The same meshes, of which only these children take part."""
        other = copy.copy(self)
        other.active = active
        return other

    def cut_at(self, upper: np.ndarray) -> "Hierarchy":
        """The same box, in which the children beyond this corner are only padding."""
        inside = [(self.child_centres(cells) < upper).all(axis=2) for cells in self.chunks()]
        other = self.with_active(
            np.vstack([np.zeros((0, self.pattern.child_count), bool), *inside])
        )
        other.upper, other.is_padded = upper, True
        return other

    def with_components(self, count: int) -> "Hierarchy":
        """The same meshes for an unknown with so many components.

        Only `unknowns`, `unknown_topology`, `vertices` and `prolong` know of those.
        """
        if count == self.unknowns.components:
            return self
        other = copy.copy(self)
        other.unknowns = component_pattern(self.pattern, count)
        other.unknown_topology = component_topology(self.topology, count)
        other.vertices = copies(self.mesh_vertices, count)
        other.chunk_size = max(1, _CHUNK // count**2 // self.pattern.child_count)
        return other

    def chunks(self, cells: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The given cells, by default all local ones, a few at a time."""
        cells = np.arange(self.cell_count) if cells is None else cells
        return (cells[i : i + self.chunk_size] for i in range(0, len(cells), self.chunk_size))

    def geometry(self, cells: np.ndarray) -> CellGeometry:
        """The children of some local cells, as the kernels take them."""
        return CellGeometry(self.x, self.x_dofs, cells)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """Piecewise constants on the coarse mesh. Collective at first use."""
        return fem.functionspace(self.coarse, ("DG", 0))

    @cached_property
    def facets(self) -> np.ndarray:
        """The entities of the local cells' facets, (cells, facets)."""
        return self.topology.entities[self.topology.owned][:, self.pattern.facet_slots]

    @cached_property
    def on_boundary(self) -> np.ndarray:
        """Which of `facets` lie on the boundary."""
        return self.topology.valence[self.facets] == 1

    def fine_facets(self, chosen: np.ndarray) -> np.ndarray:
        """The fine (cell, local facet) pairs on the chosen ones of `facets`."""
        cells, facets = np.nonzero(chosen)
        pairs = self.pattern.facet_children[facets]
        pairs[:, :, 0] += cells[:, None] * self.pattern.child_count
        return pairs.reshape(-1, 2).astype(np.int32)

    def outer_facets(self) -> np.ndarray:
        """The fine (cell, local facet) pairs on the domain's boundary. Padding lies beyond."""
        pairs = self.fine_facets(self.on_boundary)
        if not self.is_padded:
            return pairs
        assert self.active is not None
        dim, facets = self.pattern.dim, np.array(self.pattern.topology[-2])
        width = np.ptp(self.topology.corners(slice(1))[0], axis=0) / self.pattern.refinement
        is_padded = self.lower + self.topology.extent > self.upper + width / 2
        on_face = (np.abs(self.x[:, :dim] - self.upper) < width / 4) & is_padded
        sides = (on_face @ (1 << np.arange(dim))).astype(np.uint8)[self.x_dofs]
        cells = np.flatnonzero(sides.any(axis=1))
        rows, local = np.nonzero(np.bitwise_and.reduce(sides[cells][:, facets], axis=2))
        pairs = np.vstack([pairs, np.column_stack([cells[rows], local])]).astype(np.int32)
        return pairs[self.active.ravel()[pairs[:, 0]]]

    def within(self, points: np.ndarray) -> np.ndarray:
        """The points, with those in the padding moved inside. A formula may have no value there."""
        if not self.is_padded:
            return points
        is_beyond = (points > self.upper + 1e-9 * self.topology.extent).any(axis=1, keepdims=True)
        return np.where(is_beyond, (self.lower + self.upper) / 2, points)

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The vertex coordinates of local cells, (cells, vertices, dim)."""
        return self.topology.corners(self.topology.owned[cells])

    def places(
        self, cells: np.ndarray | slice = slice(None), is_relative: bool = False
    ) -> np.ndarray:
        """The nodes' coordinates, (cells, nodes, dim). If relative, from each cell's first one."""
        corners = self.corners(cells)
        x = self.pattern.hats.T @ (corners - corners[:, :1] if is_relative else corners)
        is_curved, moves = self._moves_of(cells)
        x[is_curved] += moves
        return x

    def place_of(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The coordinates of one node in each of these local cells."""
        children, corners = np.divmod(
            self.pattern.node_in_children[nodes], self.pattern.vertex_count
        )
        return self.x[
            self.x_dofs[cells * self.pattern.child_count + children, corners], : self.pattern.dim
        ]

    def child_centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The centres of local cells' children, (cells, children, dim)."""
        centres = self.pattern.centroid_hats @ self.corners(cells)
        is_curved, moves = self._moves_of(cells)
        for corner in self.pattern.children.T if len(moves) else ():
            centres[is_curved] += moves[:, corner] / self.pattern.vertex_count
        return centres

    def _moves_of(self, cells: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The places of the curved ones among some cells, and how far their nodes have moved."""
        if not len(self.curved):
            return self.curved, self._moves
        chosen = np.arange(self.cell_count)[cells] if isinstance(cells, slice) else cells
        rows = np.searchsorted(self.curved, chosen).clip(max=len(self.curved) - 1)
        is_curved = np.flatnonzero(self.curved[rows] == chosen)
        return is_curved, self._moves[rows[is_curved]]

    def owned_rows(self, dofmap: np.ndarray) -> np.ndarray:
        """A fine dofmap without its ghost cells."""
        return dofmap[: self.cell_count * self.pattern.child_count]

    def by_cell(self, dofmap: np.ndarray) -> np.ndarray:
        """Turn (fine cells, vertices) into (local coarse cells, nodes)."""
        children = self.owned_rows(dofmap).reshape(self.cell_count, self.pattern.children.size)
        return np.take(children, self.pattern.node_in_children, axis=1)

    def prolong(self, vertex_values: np.ndarray) -> np.ndarray:
        """A coarse function at the local cells' nodes."""
        return vertex_values[self.vertices] @ self.unknowns.hats


def place(point: np.ndarray) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
