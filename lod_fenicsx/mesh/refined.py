"""The geometry of a coarse mesh and its refinement."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from lod_fenicsx.errors import InputError
from lod_fenicsx.kernels.tabulate import CellGeometry
from lod_fenicsx.mesh.curves import move_fine_nodes
from lod_fenicsx.mesh.element import Element, element_on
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
        degree: The degree of curved fine cells. With 1, only their vertices follow the curves.

    Attributes:
        topology: The coarse topology, without periodic sides.
        element: The element of the coordinates.
        x, x_dofs: The points of the fine mesh, and those of each owned fine cell, vertices first.
        curved: The local cells whose fine nodes follow a curve.
        bulge: The farthest that a curve has moved a node on any rank. It is 0 for a straight mesh.
        lower, upper: The corners of the bounding box.
    """

    def __init__(
        self, coarse: dmesh.Mesh, refinement: int, bulges: np.ndarray | None, degree: int = 1
    ) -> None:
        self.coarse = coarse
        comm, cell_type = lasting_comm(coarse.comm), coarse.topology.cell_name()
        count = coarse.topology.index_map(coarse.topology.dim).size_global
        check_size(comm, Job(cell_type, count, refinement))
        self.pattern = subdivide(cell_type, refinement)
        self.element = element_on(self.pattern, 1, 1 if bulges is None else degree)
        self.topology = gather_topology(coarse, self.pattern, comm)
        self.quadrature = ChildQuadrature(self.topology, element_on(self.pattern))
        for centre in self.topology.centres[self.quadrature.degenerate[:1]]:
            raise InputError(f"The coarse cell at {point_text(centre)} is flat or not convex.")
        self.fine = refine(self.topology, self.element, coarse.comm)
        self.x = self.fine.geometry.x
        # DOLFINx copies its geometry dofmap at each access.
        self.x_dofs = self.owned_rows(self.fine.geometry.dofmaps[0])
        self.lower, self.upper = self.topology.points.min(axis=0), self.topology.points.max(axis=0)
        self.curved, self.bulge = np.zeros(0, int), 0.0
        self._moves: np.ndarray | None = None
        self._rules: dict[int, ChildQuadrature] = {}
        if bulges is not None:
            self._bend(bulges)

    def geometry(self, cells: np.ndarray) -> CellGeometry:
        """Return the children of some local cells, as the kernels take them."""
        return CellGeometry(self.x, self.x_dofs, cells)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """The piecewise constants on the coarse mesh. Collective at first use."""
        return fem.functionspace(self.coarse, ("DG", 0))

    def cell_function(self, values: np.ndarray, name: str) -> fem.Function:
        """Return the piecewise constant with these values on the local cells. Collective."""
        function = fem.Function(self.cell_space, name=name)
        function.x.array[self.cell_space.dofmap.list[self.topology.dolfinx_cells, 0]] = values
        function.x.scatter_forward()
        return function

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
        self,
        cells: np.ndarray | slice = slice(None),
        is_relative: bool = False,
        element: Element | None = None,
    ) -> np.ndarray:
        """Return an element's nodes, by default the pattern's points, as (cells, points, dim).

        Relative points start at vertex 0.
        """
        corners, element = self.corners(cells), (element or element_on(self.pattern)).scalar
        x = element.hats.T @ (corners - corners[:, :1] if is_relative else corners)
        curved, moves = self._moves_of(cells)
        if len(curved) and element.degree == self.element.degree:
            x[curved] += moves
        elif len(curved):
            x[curved] += element.interpolate(self.element, moves.swapaxes(1, 2)).swapaxes(1, 2)
        return x

    def point_numbers(self) -> np.ndarray:
        """Return the row of `x` for each node of `element`, (local cells, nodes)."""
        return self.element.by_cell(self.x_dofs)

    def point_at(self, cells: np.ndarray, nodes: np.ndarray, element: Element) -> np.ndarray:
        """Return the coordinates of one node of a scalar element in each of some local cells."""
        children, local = np.divmod(element.first_positions[nodes], len(element.points))
        x = self.x[self.x_dofs[cells * self.pattern.child_count + children], : self.pattern.dim]
        return np.einsum("...a,...ad->...d", self.element.shapes_at(element.points)[local], x)

    def child_centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the centres of local cells' children, (cells, children, dim)."""
        centres = self.pattern.centroid_hats @ self.corners(cells)
        curved, moves = self._moves_of(cells)
        if len(curved):
            middle = basix.geometry(self.pattern.cell_type).mean(axis=0, keepdims=True)
            shares = self.element.shapes_at(middle)[0]
            for nodes, share in zip(self.element.dofmap.T, shares, strict=True):
                centres[curved] += share * moves[:, nodes]
        return centres

    def rule_for(self, element: Element) -> ChildQuadrature:
        """Return the quadrature that is exact for an element. `quadrature` is that of degree 1."""
        if element.degree > 1 and element.degree not in self._rules:
            is_straight = self._moves is None
            rule = ChildQuadrature(self.topology, element) if is_straight else self._bent(element)
            self._rules[element.degree] = rule
        return self._rules.get(element.degree, self.quadrature)

    def owned_rows(self, dofmap: np.ndarray) -> np.ndarray:
        """Return a fine dofmap without its ghost cells."""
        return dofmap[: len(self.topology.owned) * self.pattern.child_count]

    def _bend(self, bulges: np.ndarray) -> None:
        """Move the fine nodes onto the curves, and refuse a fine cell that this inverts."""
        comm, dim = self.topology.comm, self.pattern.dim
        self.curved, self._moves = move_fine_nodes(
            self.fine, self.element, self.coarse, self.topology, bulges
        )
        self.bulge = max(largest(comm, np.linalg.norm(self._moves, axis=2)), 0.0)
        self.quadrature = quadrature = self._bent(element_on(self.pattern))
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

    def _bent(self, element: Element) -> CurvedQuadrature:
        nodes = self.points(self.curved, is_relative=True, element=self.element)
        return CurvedQuadrature(self.topology, element, self.element, self.curved, nodes)

    def _moves_of(self, cells: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the curved cells among `cells`, and the moves of their points."""
        if self._moves is None or not len(self.curved):
            return self.curved, np.zeros(self.pattern.dim)
        chosen = np.arange(len(self.topology.owned))[cells] if isinstance(cells, slice) else cells
        rows = np.searchsorted(self.curved, chosen).clip(max=len(self.curved) - 1)
        positions = np.flatnonzero(self.curved[rows] == chosen)
        return positions, self._moves[rows[positions]]
