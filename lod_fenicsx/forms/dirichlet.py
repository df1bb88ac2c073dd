"""The nodes that Dirichlet conditions fix, and their values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from lod_fenicsx.errors import InputError, NotFiniteError
from lod_fenicsx.forms.dofs import FineDofs
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.periodic import Seam
from lod_fenicsx.runtime.parallel import anywhere, fail_together, largest, total


class Dirichlet:
    """The Dirichlet conditions of a fine space. All that reads their values is collective.

    Attributes:
        nodes: Which nodes of each local cell are fixed.
        indices: The fixed nodes, as the indices of cells and of nodes.
        entities: Which coarse vertices, edges and faces are fixed whole, on all ranks. A vertex
            without any active cell counts as fixed.
        vertices: The first part of `entities`.
        pinned: The other fixed nodes, such as those of a well or a small contact. The local
            problems keep their unknowns, but cut them off from the others.
        has_pinned: Whether any rank has a pinned node.
    """

    def __init__(self, space: FineDofs, bcs: Sequence[fem.DirichletBC], work: la.Vector) -> None:
        self._space = space
        self.bcs = list(bcs)
        self._vector = work
        self.nodes = space.marks(self.bcs) > 0
        self.indices = np.nonzero(self.nodes)
        self.entities = self._find_entities()
        topology = space.topology
        self.vertices = self.entities[: len(topology.points)]
        whole = self.entities[topology.entities[topology.owned]]
        self.pinned = self.nodes & ~np.pad(whole, ((0, 0), (0, 1)))[:, space.element.node_slot]
        self.has_pinned = anywhere(space.comm, self.pinned.any())

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The test function ψ of each outflow at `indices`. Collective at first use.

        There is one outflow for each condition and component. Its ψ is 1 there, and 0 at the other
        fixed nodes. Conditions share their common nodes equally.
        """
        space = self._space
        components = self.indices[1] % space.components == np.arange(space.components)[:, None]
        marks = [sparse.csr_array(space.marks([bc])[self.indices] * components) for bc in self.bcs]
        rows = sparse.vstack([sparse.csr_array((0, components.shape[1])), *marks], format="csr")
        return rows @ sparse.diags_array(1 / rows.sum(axis=0))

    @cached_property
    def has_outflow(self) -> np.ndarray:
        """Which components each condition fixes, as a matrix. Collective at first use."""
        space = self._space
        return total(space.comm, self.indicators.sum(axis=1)).reshape(-1, space.components) > 0

    def values(self) -> np.ndarray:
        """Return the current Dirichlet values at `indices`. Later conditions win."""
        space, array = self._space, self._vector.array
        dofs = space.dofs[self.indices]
        if (seam := space.hierarchy.seam) is not None:
            array[:] = -np.inf
        for bc in self.bcs:
            bc.set(array)
        self._vector.scatter_forward()
        if seam is not None:
            self._glue(seam, array, array[dofs])
        if anywhere(space.comm, not np.isfinite(array[dofs]).all()):
            raise NotFiniteError("The Dirichlet data has values that are NaN or infinite.")
        return array[dofs]

    def middle_value(self) -> np.ndarray:
        """Return at each node the midpoint of its component's Dirichlet values, or else 0."""
        space, values = self._space, self.values()
        middle = np.zeros(space.components)
        for c in range(space.components):
            own = values[self.indices[1] % space.components == c]
            top, bottom = largest(space.comm, own), -largest(space.comm, -own)
            middle[c] = (top + bottom) / 2 if top >= bottom else 0.0
        return space.constant(middle)

    def hats(self, cells: np.ndarray) -> np.ndarray:
        """Return the hat functions of local cells, 0 at pinned nodes, (cells or 1, hats, nodes)."""
        hats, pinned = self._space.element.hats[None], self.pinned[cells]
        return hats * ~pinned[:, None] if pinned.any() else hats

    def prolong(self, vertex_values: np.ndarray) -> np.ndarray:
        """Return the combination of `hats` with these factors."""
        return np.where(self.pinned, 0.0, self._space.prolong(vertex_values))

    def at_vertices(self, function: np.ndarray) -> np.ndarray:
        """Return a function's values at the fixed coarse vertices, and zero at the others."""
        return np.where(self.vertices, self._space.vertex_values(function), 0.0)

    def condition(self, nodes: np.ndarray, values: fem.Function) -> fem.DirichletBC:
        """Return a further condition for any nodes, which must be marked in all of their cells."""
        V = self._space.V
        dofs = np.unique(self._space.dofs[nodes]).astype(np.int32)
        # Only the second form of a condition takes single components of a vector.
        if not V.value_shape:
            return fem.dirichletbc(values, dofs)
        return fem.dirichletbc(values, [dofs, dofs], V)

    def _glue(self, seam: Seam, array: np.ndarray, given: np.ndarray) -> None:
        """Copy the values in a DOLFINx array across periodic sides. Refuse values that differ."""
        space = self._space
        dofs = space.by_node(space.dofs)[seam.indices]
        own, highest = array[dofs], seam.largest(array[dofs])
        slack = 1e-9 * max(largest(space.comm, np.abs(given[np.isfinite(given)])), 0.0)
        with fail_together(space.comm):
            for k, c in np.argwhere(np.isfinite(own) & (own < highest - slack))[:1]:
                point = space.hierarchy.node_at(seam.indices[0][k], seam.indices[1][k])
                raise InputError(
                    f"The Dirichlet values are not periodic: {own[k, c]:.9g} at "
                    f"{point_text(point)}, but {highest[k, c]:.9g} on the opposite side."
                )
        array[dofs] = highest

    def _find_entities(self) -> np.ndarray:
        """Mark the coarse entities that have nodes, and are fixed together with their boundary."""
        space = self._space
        element, topology = space.element, space.topology
        entities = topology.entities[topology.owned]
        fixed = np.zeros(entities.shape, bool)
        for slot in np.flatnonzero(np.diff(element.slot_start[:-1])):
            fixed[:, slot] = self.nodes[:, element.closure(element.slots[slot])].all(axis=1)
        counts = np.bincount(entities[fixed], minlength=len(topology.valence))
        is_fixed = total(space.comm, counts) > 0
        if (active := space.hierarchy.active) is not None:
            stars = topology.cell_vertices[active.any(axis=1)].ravel()
            uses = total(space.comm, np.bincount(stars, minlength=len(topology.points)))
            is_fixed[: len(uses)] |= uses == 0
        return is_fixed
