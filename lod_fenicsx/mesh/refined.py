"""The geometry of a coarse mesh and its refinement."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from lod_fenicsx.errors import InputError
from lod_fenicsx.kernels.tabulate import CellGeometry
from lod_fenicsx.mesh.curves import move_fine_nodes
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.mesh.geometry import ChildQuadrature, CurvedQuadrature, point_text
from lod_fenicsx.mesh.limits import Job, check_size
from lod_fenicsx.mesh.refine import refine
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.mesh.topology import gather_topology
from lod_fenicsx.runtime.parallel import fail_together, largest, lasting_comm


class RefinedMesh:
    """Both DOLFINx meshes, and the coordinates of the fine cells. Building it is collective.

    Args:
        bulges: The curves of the owned coarse cells, as `mesh.curves` defines them.

    Attributes:
        topology: The coarse topology, without periodic sides.
        x, x_dofs: The points of the fine mesh, and the points of each owned fine cell.
        curved: The local cells whose fine nodes follow a curve.
        bulge: The farthest that a curve has moved a node on any rank. It is 0 for a straight mesh.
        lower, upper: The corners of the bounding box.
    """

    def __init__(self, coarse: dmesh.Mesh, refinement: int, bulges: np.ndarray | None) -> None:
        self.coarse = coarse
        comm, cell_type = lasting_comm(coarse.comm), coarse.topology.cell_name()
        count = coarse.topology.index_map(coarse.topology.dim).size_global
        check_size(comm, Job(cell_type, count, refinement))
        self.pattern = subdivide(cell_type, refinement)
        self._linear = element_on(self.pattern)
        self.topology = gather_topology(coarse, self.pattern, comm)
        self.quadrature = ChildQuadrature(self.topology)
        for centre in self.topology.centres[self.quadrature.degenerate[:1]]:
            raise InputError(f"The coarse cell at {point_text(centre)} is flat or not convex.")
        self.fine = refine(self.topology, coarse.comm)
        self.x = self.fine.geometry.x
        # DOLFINx copies its geometry dofmap at each access.
        self.x_dofs = self.owned_rows(self.fine.geometry.dofmaps[0])
        self.lower, self.upper = self.topology.points.min(axis=0), self.topology.points.max(axis=0)
        self.curved, self.bulge = np.zeros(0, int), 0.0
        if bulges is not None:
            self._bend(bulges)

    def geometry(self, cells: np.ndarray) -> CellGeometry:
        """Return the children of some local cells, as the kernels take them."""
        return CellGeometry(self.x, self.x_dofs, cells)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """The piecewise constants on the coarse mesh. Collective at first use."""
        return fem.functionspace(self.coarse, ("DG", 0))

    def fine_facets(self, chosen: np.ndarray) -> np.ndarray:
        """Return the fine (cell, local facet) pairs on the coarse ones that a mask has chosen."""
        cells, facets = np.nonzero(chosen)
        pairs = self.pattern.facet_children[facets]
        pairs[:, :, 0] += cells[:, None] * self.pattern.child_count
        return pairs.reshape(-1, 2).astype(np.int32)

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the vertex coordinates of local cells, (cells, vertices, dim)."""
        return self.topology.corners(self.topology.owned[cells])

    def points(
        self, cells: np.ndarray | slice = slice(None), is_relative: bool = False
    ) -> np.ndarray:
        """Return the pattern's points, (cells, points, dim). Relative ones start at vertex 0."""
        corners = self.corners(cells)
        x = self.pattern.hats.T @ (corners - corners[:, :1] if is_relative else corners)
        curved, moves = self._moves_of(cells)
        x[curved] += moves
        return x

    def point_numbers(self) -> np.ndarray:
        """Return the row of `x` for each point of the pattern, (local cells, points)."""
        return self._linear.by_cell(self.x_dofs)

    def point_at(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of one point of the pattern in each of some local cells."""
        pattern = self.pattern
        children, corners = np.divmod(self._linear.first_positions[points], pattern.vertex_count)
        return self.x[self.x_dofs[cells * pattern.child_count + children, corners], : pattern.dim]

    def child_centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the centres of local cells' children, (cells, children, dim)."""
        centres = self.pattern.centroid_hats @ self.corners(cells)
        curved, moves = self._moves_of(cells)
        for corner in self.pattern.children.T if len(curved) else ():
            centres[curved] += moves[:, corner] / self.pattern.vertex_count
        return centres

    def owned_rows(self, dofmap: np.ndarray) -> np.ndarray:
        """Return a fine dofmap without its ghost cells."""
        return dofmap[: len(self.topology.owned) * self.pattern.child_count]

    def _bend(self, bulges: np.ndarray) -> None:
        """Move the fine nodes onto the curves, and refuse a fine cell that this inverts."""
        comm, dim = self.topology.comm, self.pattern.dim
        self.curved, self._moves = move_fine_nodes(
            self.fine, self.point_numbers(), self.coarse, self.topology, bulges
        )
        self.bulge = max(largest(comm, np.linalg.norm(self._moves, axis=2)), 0.0)
        points = self.points(self.curved, is_relative=True)
        self.quadrature = quadrature = CurvedQuadrature(self.topology, self.curved, points)
        with fail_together(comm):
            for row, child in np.argwhere(quadrature.is_inverted)[:1]:
                centre = self.child_centres(self.curved[row : row + 1])[0, child]
                raise InputError(
                    f"The curve of a coarse cell turns it inside out at {point_text(centre)}. "
                    "Refine the coarse mesh there, let Gmsh mend it (Mesh.HighOrderOptimize = 2), "
                    "or straighten all cells with curved = false."
                )
        if self.bulge:
            self.lower = np.array([-largest(comm, -x) for x in self.x.T[:dim]])
            self.upper = np.array([largest(comm, x) for x in self.x.T[:dim]])

    def _moves_of(self, cells: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the curved cells among `cells`, and the moves of their points."""
        if not len(self.curved):
            return self.curved, np.zeros(self.pattern.dim)
        chosen = np.arange(len(self.topology.owned))[cells] if isinstance(cells, slice) else cells
        rows = np.searchsorted(self.curved, chosen).clip(max=len(self.curved) - 1)
        positions = np.flatnonzero(self.curved[rows] == chosen)
        return positions, self._moves[rows[positions]]
