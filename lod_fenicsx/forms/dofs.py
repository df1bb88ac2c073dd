"""The dofs of the fine space, arranged by coarse cells.

Inside the package a fine function is an array (local coarse cells, nodes), in which a node on
the skeleton appears once for each of its cells. For a vector, *node* and *vertex* mean one
component there: see `mesh.element`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike

from lod_fenicsx.errors import InputError, NotFiniteError
from lod_fenicsx.mesh.element import copies, element_on
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import anywhere, total


class FineDofs:
    """Passes fine functions to and from DOLFINx, and between the cells that share a node.

    Attributes:
        components: The number of components of u. A scalar has one.
        topology: The coarse topology, with a copy of each entity for each component.
        dofs: DOLFINx's local dof at each node of each local cell.
        dof_counts: The number of fine unknowns that this rank owns, and their total number.
    """

    def __init__(self, V: fem.FunctionSpace, hierarchy: Hierarchy) -> None:
        self.V = V
        self.components = count = V.dofmap.bs
        self.comm = hierarchy.comm
        self.pattern = hierarchy.pattern
        self.element = element_on(self.pattern, count, V.ufl_element().degree)
        self.hierarchy = hierarchy.with_element(self.element)
        self.topology = scalar = self.hierarchy.topology
        if count > 1:
            points = scalar.points.repeat(count, axis=0)
            self.topology = scalar.with_entities(copies(scalar.entities, count), points)
        self.dofs = self.element.by_cell(hierarchy.mesh.owned_rows(V.dofmap.list))
        index_map = V.dofmap.index_map
        self.dof_counts = count * index_map.size_local, count * index_map.size_global
        self._vector = la.vector(index_map, count)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.dofs.shape)

    def constant(self, values: np.ndarray) -> np.ndarray:
        """Repeat a value for each component at each node of one cell."""
        return np.asarray(values)[None].repeat(self.element.scalar.node_count, axis=0).ravel()

    def prolong(self, vertex_values: np.ndarray) -> np.ndarray:
        """Return the coarse finite element function with these values at the vertices."""
        return vertex_values[self.topology.cell_vertices] @ self.element.hats

    def vertex_values(self, function: np.ndarray) -> np.ndarray:
        """Return a fine function's values at all coarse vertices. Collective."""
        sums = self.topology.vertex_sums(function[:, : self.element.vertex_count])
        return sums / self.topology.valence[: len(sums)]

    def by_node(self, function: np.ndarray) -> np.ndarray:
        """Return a view of a function as (cells, nodes of a scalar, components)."""
        return function.reshape(len(function), self.element.scalar.node_count, self.components)

    def read(self, function: fem.Function, name: str = "u") -> np.ndarray:
        """Return the values of a DOLFINx function, which is interpolated if it is not in V."""
        if not isinstance(function, fem.Function) or function.ufl_shape != self.V.value_shape:
            kind = "scalar Function"
            kind = f"Function of {self.components} components" if self.V.value_shape else kind
            raise InputError(f"{name} must be a {kind}, not {function!r}.")
        if function.function_space.mesh._cpp_object is not self.V.mesh._cpp_object:
            raise InputError(f"{name} must live on meshes.fine.")
        if function.function_space is not self.V:
            given, function = function, fem.Function(self.V)
            function.interpolate(given)
        if anywhere(self.comm, not np.isfinite(function.x.array).all()):
            raise NotFiniteError(f"{name} has values that are NaN or infinite.")
        self._vector.array[:] = function.x.array
        values = self._read_owned()
        if self.hierarchy.seam is None:
            return values
        # If the values are not periodic, the values on the lower sides count.
        return self.glued(np.where(self.repeated_nodes(), -np.inf, values))

    def write(self, values: np.ndarray, function: fem.Function | None = None) -> fem.Function:
        """Write values into a DOLFINx function, by default a new one, and return that function."""
        function = fem.Function(self.V) if function is None else function
        function.x.array[self.dofs] = values
        function.x.scatter_forward()
        return function

    def marks(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """Count the conditions that fix each node."""
        self._vector.array[:] = 0
        for bc in bcs:
            self._vector.array[bc.dof_indices()[0]] += 1
        return self.glued(self._read_owned())

    def repeated_nodes(self) -> np.ndarray:
        """Mark the nodes on the upper side of a periodic axis."""
        nodes, seam = np.zeros(self.dofs.shape, bool), self.hierarchy.seam
        if seam is not None:
            self.by_node(nodes)[seam.indices] = seam.upper_sides.any(axis=1, keepdims=True)
        return nodes

    def glued(self, function: np.ndarray) -> np.ndarray:
        """Give the copies of a node on periodic sides their largest value, in place."""
        if (seam := self.hierarchy.seam) is not None:
            values = self.by_node(function)
            values[seam.indices] = seam.largest(values[seam.indices])
        return function

    def in_all_cells(self, marks: np.ndarray) -> np.ndarray:
        """Mark a node in all of its cells if it is marked in any of them."""
        return self.glued(self.summed(marks)) > 0

    def summed(self, vectors: np.ndarray) -> np.ndarray:
        """Sum the terms of each node's cells. Periodic sides are not joined."""
        size = len(self._vector.array)
        self._vector.array[:] = np.bincount(self.dofs.ravel(), vectors.ravel(), size)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._read_owned()

    def shared_evenly(self, vectors: np.ndarray) -> np.ndarray:
        """Give each cell of a node an equal part of the sum of their terms."""
        shares = self.summed(vectors) / self.summed(np.ones(vectors.shape))
        if (seam := self.hierarchy.seam) is not None:
            self.by_node(shares)[seam.indices] = seam.means(self.by_node(vectors)[seam.indices])
        return shares

    def sums(self, vectors: np.ndarray) -> np.ndarray:
        """Sum each component over all cells and nodes. The array may be batched."""
        if self.components == 1:
            return total(self.comm, vectors.sum()[None])
        # BLAS sums short rows several times faster than NumPy does.
        rows = vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))
        at_nodes = (np.ones(len(rows)) @ rows).reshape(-1, self.components, *vectors.shape[2:])
        return total(self.comm, at_nodes.swapaxes(0, 1).reshape(self.components, -1).sum(axis=1))

    def for_users(self, values: ArrayLike) -> Any:
        """Turn values whose last axis has the components into lists. A scalar loses that axis."""
        return np.reshape(values, np.shape(values)[:-1] + self.V.value_shape).tolist()

    def _read_owned(self) -> np.ndarray:
        self._vector.scatter_forward()
        return self._vector.array[self.dofs]
