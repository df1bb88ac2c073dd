"""Flows through the facets of the fine cells, and the Raviart-Thomas function that has them.

Arrays are (local fine cells, facets in Basix's order), and a flow counts out of its cell.
"""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem

from lod_fenicsx.conservative.network import Copies, first_number
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.periodic import Seam
from lod_fenicsx.mesh.refined import RefinedMesh

# All fluxes on a mesh share one space, since each space holds communicators.
_spaces = WeakKeyDictionary[RefinedMesh, fem.FunctionSpace]()


class Facets:
    """The facets of the local fine cells. Building it is collective.

    Attributes:
        V: The lowest Raviart-Thomas space. On intervals it has continuous, linear 1-vectors.
        middles: The centres of the reference cell's facets.
        normals: Their outer normals, times their areas.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        mesh, pattern = hierarchy.mesh, hierarchy.pattern
        if mesh not in _spaces:
            element = ("RT", 1) if pattern.dim > 1 else ("Lagrange", 1, (1,))
            _spaces[mesh] = fem.functionspace(mesh.fine, element)
        self.V = _spaces[mesh]
        self._dofs = mesh.owned_rows(self.V.dofmap.list)
        reference = basix.geometry(pattern.cell_type)
        self._corners = reference[np.array(pattern.topology[-2])]
        self.middles = self._corners.mean(axis=1)
        self._arms = self.middles - reference.mean(axis=0)
        spanned = self._spanned(mesh.element.points[None])[0]
        self._outward = np.sign((spanned * self._arms).sum(axis=1, keepdims=True))
        self.normals = spanned * self._outward
        children = (pattern.hats.T @ reference)[pattern.children]
        parts = (np.linalg.det(mesh.quadrature.slopes @ x) for x in (mesh.corners(), children))
        self._handedness = np.sign(np.outer(*parts)).reshape(-1, 1)

    def areas(self, rows: slice) -> np.ndarray:
        """Return ∫ n over the facets of some fine cells, (cells, facets, dim)."""
        return self._spanned(self._nodes(rows)) * self._outward * self._handedness[rows, None]

    def function(self, flows: np.ndarray) -> fem.Function:
        """Return the function with these flows, on which both cells of a facet must agree."""
        function = fem.Function(self.V, name="conservative_flux")
        function.x.array[self._dofs] = flows / self._flows_of_dofs
        function.x.scatter_forward()
        return function

    def flows(self, function: fem.Function) -> np.ndarray:
        """Return ∫ function·n over each facet."""
        return function.x.array[self._dofs] * self._flows_of_dofs

    def at_centres(self, flows: np.ndarray) -> np.ndarray:
        """Return the function with these flows at the cells' centres, by Piola's map."""
        mesh = self._hierarchy.mesh
        jacobians = mesh.rule_for(mesh.element).slopes @ self._nodes(slice(None))
        sizes = np.abs(np.linalg.det(jacobians)) * basix.cell.volume(mesh.pattern.cell_type)
        return np.einsum("ci,cid->cd", flows @ self._arms, jacobians) / sizes[:, None]

    def pairs(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Pair the two sides of each facet, also across ranks and periodic sides. Collective.

        Returns:
            1 on one side of each pair, -1 on the other and 0 on the boundary. And a function that
            exchanges the values of the two sides.
        """
        hierarchy, index_map = self._hierarchy, self.V.dofmap.index_map
        comm, pattern, shape = hierarchy.comm, hierarchy.pattern, self._dofs.shape
        names = index_map.local_to_global(self._dofs.ravel()).reshape(shape)
        if hierarchy.periodic:
            # The element of this degree has one node inside each facet.
            element = element_on(pattern, 1, pattern.dim if pattern.is_simplex else 2)
            seam = Seam(hierarchy.mesh, hierarchy.periodic, element)
            nodes = element.dofmap[:, np.ravel(element.ufl_element.entity_dofs[-2])].ravel()
            at_nodes = np.zeros((hierarchy.cell_count, element.node_count), np.int64)
            at_nodes[:, nodes] = names.reshape(-1, len(nodes))
            at_nodes[seam.indices] = seam.largest(at_nodes[seam.indices])
            names = at_nodes[:, nodes].reshape(shape)
        own = 1 + first_number(comm, names.size) + np.arange(names.size).reshape(shape)
        other = Copies(comm, index_map.size_local, names).summed(own).astype(np.int64) - own
        other = np.where(other > 0, other, own)
        return np.sign(other - own).astype(np.int8), Copies(comm, own.size, other - 1).of

    @cached_property
    def _flows_of_dofs(self) -> np.ndarray:
        """The flow of each dof's basis function through its facet. Collective at first use."""
        values = self.V.element.basix_element.tabulate(0, self.middles)[0]
        flows = self._handedness * np.einsum("ffd,fd->f", values, self.normals)
        if self.V.element.needs_dof_transformations:
            (topology := self.V.mesh.topology).create_entity_permutations()
            if flows.size:
                self.V.element.Tt_apply(flows.reshape(-1), topology.get_cell_permutation_info(), 1)
        return flows

    def _nodes(self, rows: slice) -> np.ndarray:
        mesh = self._hierarchy.mesh
        x = np.take(mesh.x, mesh.x_dofs[rows], axis=0)[:, :, : mesh.pattern.dim]
        return x - x[:, :1]

    def _spanned(self, x: np.ndarray) -> np.ndarray:
        """Return `areas` up to their signs, for cells with the nodes x."""
        element, corners = self._hierarchy.mesh.element, self._corners
        count, dim = len(corners), x.shape[2]
        if dim == 1:
            return np.ones((len(x), count, 1))
        points, is_triangle = self.middles[:, None], corners.shape[1] == 3
        if element.degree > 1:
            # Gauss's points are exact on a curved facet, as the centre is on any other.
            points = points + (corners - points) / (2 if is_triangle else np.sqrt(3))
        slopes = element.ufl_element.basix_element.tabulate(1, points.reshape(-1, dim))[1:]
        slopes = slopes.reshape(dim, count, -1, x.shape[1])
        along = np.einsum("fti,ifqa->tfqa", corners[:, 1:dim] - corners[:, :1], slopes)
        tangents = np.tensordot(along, x, (3, 1))
        normals = np.cross(*tangents) if dim == 3 else tangents[0, ..., ::-1] * [1, -1]
        return normals.mean(axis=1).swapaxes(0, 1) / (2 if is_triangle else 1)
