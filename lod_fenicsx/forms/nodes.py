"""The nodes of the fine space, seen by coarse cells, and what the conditions do to them.

Inside the package a fine function is an array (local coarse cells, nodes), in which a node on
the skeleton appears once for each of its cells. For a vector, *node* and *vertex* mean one
component there: see `mesh.components`.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike
from scipy import sparse

from lod_fenicsx.errors import InputError, NotFiniteError
from lod_fenicsx.forms.checks import check_space
from lod_fenicsx.forms.composition import Composition
from lod_fenicsx.forms.motions import Motions
from lod_fenicsx.kernels.patch import Entities
from lod_fenicsx.mesh.components import copies
from lod_fenicsx.mesh.hierarchy import Hierarchy, place
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.precision import loose_share
from lod_fenicsx.runtime.parallel import anywhere, fail_together, largest, total


class FineNodes:
    """V_h with its Dirichlet conditions.

    Attributes:
        components: How many u has. A scalar has one.
        composition: Its fields. A solver sets them from its form, before anything else reads them.
        dofs: DOLFINx's local dof at each node of each local cell.
        fixed_nodes: Which of those a Dirichlet condition fixes.
        fixed_places: The same, as the indices of cells and of nodes.
        fixed_entities: Which coarse vertices, edges and faces it fixes whole, on all ranks.
        pinned_nodes: The other fixed nodes, such as those of a well or a small contact. The local
            problems keep their unknowns, but cut them off from the others.
        has_pinned: Whether any rank has such nodes.
        idle_nodes: The nodes that no active cell has, unless all cells are active. Their values
            mean nothing. A vertex without any active cell counts among `fixed_entities`.
    """

    def __init__(
        self, V: fem.FunctionSpace, hierarchy: Hierarchy, bcs: Sequence[fem.DirichletBC]
    ) -> None:
        check_space(V, hierarchy, bcs)
        self.V, self.bcs, self.components = V, list(bcs), V.dofmap.bs
        self.hierarchy = hierarchy = hierarchy.with_components(self.components)
        self.comm, self.pattern = hierarchy.comm, hierarchy.unknowns
        self.topology = hierarchy.unknown_topology
        self.composition = Composition.single(self.components, self.pattern.dim)
        self.dofs = copies(hierarchy.by_cell(V.dofmap.list), self.components)
        self._vector = la.vector(V.dofmap.index_map, self.components)
        self.idle_nodes = None if hierarchy.active is None else self._find_idle_nodes()
        self.fixed_nodes = self.marks(self.bcs) > 0
        self.fixed_places = np.nonzero(self.fixed_nodes)
        self.fixed_entities = self._find_fixed_entities()
        self.fixed_vertices = self.fixed_entities[: len(self.topology.points)]
        whole = self.fixed_entities[self.topology.entities[self.topology.owned]]
        whole = np.pad(whole, ((0, 0), (0, 1)))[:, self.pattern.node_slot]
        self.pinned_nodes = self.fixed_nodes & ~whole
        self.has_pinned = anywhere(self.comm, self.pinned_nodes.any())

    @property
    def dof_counts(self) -> tuple[int, int]:
        """The fine unknowns that this rank owns, and all of them."""
        index_map = self.V.dofmap.index_map
        return self.components * index_map.size_local, self.components * index_map.size_global

    @cached_property
    def free_dof_count(self) -> int:
        """The fine unknowns that no condition fixes."""
        others = self.fixed_nodes | self.repeated_nodes()
        others |= False if self.idle_nodes is None else self.idle_nodes
        (owned, count), fixed = self.dof_counts, np.unique(self.dofs[others])
        return count - self.comm.allreduce(int((fixed < owned).sum()))

    @cached_property
    def motions(self) -> Motions:
        """The constants and rigid motions. Collective at first use."""
        return Motions(self.hierarchy, self._holding, self.composition)

    @cached_property
    def linear_motions(self) -> Motions:
        """All linear functions in place of those. Collective at first use."""
        count, dim = self.components, self.pattern.dim
        slopes = np.eye(count * dim).reshape(-1, count, dim)
        return Motions(self.hierarchy, self._holding, self.composition, slopes)

    @property
    def _holding(self) -> tuple[np.ndarray, ...]:
        idle = self.idle_nodes
        return self.fixed_places if idle is None else np.nonzero(self.fixed_nodes & ~idle)

    def by_field(self, function: np.ndarray) -> list[np.ndarray]:
        """The part of a function in each field. It may be in batched form."""
        if not self.composition.has_several:
            return [function]
        shape = (-1,) + (1,) * (function.ndim - 2)
        return [function * self.constant(mask).reshape(shape) for mask in self.composition.masks]

    @cached_property
    def may_float(self) -> bool:
        """Whether some part of u may have a level that no condition fixes. Collective."""
        if self.floating_parts.max() >= 0 or (active := self.hierarchy.active) is None:
            return self.floating_parts.max() >= 0
        pieces = Pieces(self.hierarchy, active)
        return not pieces.touching(self.by_node(self.fixed_nodes).all(axis=2)).all()

    @property
    def loose_share(self) -> float:
        """By what share local problems raise their diagonal, if some cells take no part."""
        return loose_share(self.components)

    @cached_property
    def floating_parts(self) -> np.ndarray:
        """Each coarse cell's connected part of the mesh, or -1 if the conditions hold that part."""
        part = self.motions.part
        return np.where(np.isin(part, list(self.motions.free)), part, -1)

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The function ψ of each outflow at `fixed_places`. Collective at first use.

        There is one outflow for each condition and component. Its ψ is 1 there, and 0 at the other
        fixed nodes. Conditions share their common nodes equally.
        """
        components = self.fixed_places[1] % self.components == np.arange(self.components)[:, None]
        marks = [
            sparse.csr_array(self.marks([bc])[self.fixed_places] * components) for bc in self.bcs
        ]
        rows = sparse.vstack([sparse.csr_array((0, components.shape[1])), *marks], format="csr")
        return rows @ sparse.diags_array(1 / rows.sum(axis=0))

    @cached_property
    def has_outflow(self) -> np.ndarray:
        """Which components each condition fixes, as a matrix. Collective at first use."""
        return total(self.comm, self.indicators.sum(axis=1)).reshape(-1, self.components) > 0

    @cached_property
    def entities(self) -> Entities:
        """The coarse vertices, edges and faces, as the kernels take them."""
        topology, pattern = self.topology, self.pattern
        sizes = np.diff(pattern.slot_start)
        return Entities(
            topology.entities, topology.valence, self.fixed_entities, sizes, pattern.vertex_count
        )

    def by_node(self, function: np.ndarray) -> np.ndarray:
        """A view of a function as (cells, nodes of the mesh, components)."""
        return function.reshape(len(function), self.pattern.scalar.node_count, self.components)

    def repeated_nodes(self) -> np.ndarray:
        """Those on the upper side of a periodic axis."""
        nodes, seam = np.zeros(self.dofs.shape, bool), self.hierarchy.seam
        if seam is not None:
            self.by_node(nodes)[seam.places] = seam.upper_sides.any(axis=1, keepdims=True)
        return nodes

    def glued(self, function: np.ndarray) -> np.ndarray:
        """Give the copies of a node on periodic sides their largest value, in place."""
        if (seam := self.hierarchy.seam) is not None:
            values = self.by_node(function)
            values[seam.places] = seam.largest(values[seam.places])
        return function

    def in_all_cells(self, marks: np.ndarray) -> np.ndarray:
        """Which nodes have a mark in any of their cells."""
        self._vector.array[:] = 0
        self._vector.array[self.dofs[marks]] = 1
        self._vector.scatter_reverse(la.InsertMode.add)
        return self.glued(self._read_owned()) > 0

    def summed(self, vectors: np.ndarray) -> np.ndarray:
        """At each node, the sum of its cells' terms. Periodic sides are not joined."""
        self._vector.array[:] = np.bincount(
            self.dofs.ravel(), vectors.ravel(), len(self._vector.array)
        )
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._read_owned()

    def value_range(self, function: np.ndarray) -> tuple[list[float], list[float]]:
        """The least and the largest value of each component, where it means something."""
        values = self.by_node(function)
        if self.idle_nodes is not None:
            values = values[~self.by_node(self.idle_nodes)[:, :, 0]]
        each = [values[..., c] for c in range(self.components)]
        return [0.0 - largest(self.comm, -v) for v in each], [largest(self.comm, v) for v in each]

    def filled(self, function: np.ndarray) -> np.ndarray:
        """For users, with the mean of nearby values at the idle nodes."""
        if self.idle_nodes is None:
            return function
        means = self.hierarchy.prolong(self._star_means(function))
        return np.where(self.idle_nodes & ~self.fixed_nodes, means, function)

    def zeros(self) -> np.ndarray:
        """The zero function."""
        return np.zeros(self.dofs.shape)

    def hats(self, cells: np.ndarray) -> np.ndarray:
        """The hat functions on local cells, but 0 at pinned nodes, (cells or 1, hats, nodes)."""
        hats, pinned = self.pattern.hats[None], self.pinned_nodes[cells]
        return hats * ~pinned[:, None] if pinned.any() else hats

    def prolong(self, vertex_values: np.ndarray) -> np.ndarray:
        """The combination of those hat functions."""
        return np.where(self.pinned_nodes, 0.0, self.hierarchy.prolong(vertex_values))

    def read(self, function: fem.Function, name: str = "u") -> np.ndarray:
        """A DOLFINx function on the fine mesh, interpolated if it has another space."""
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
        # Of values that are not periodic, those on the lower sides count.
        return self.glued(np.where(self.repeated_nodes(), -np.inf, values))

    def write(self, values: np.ndarray, function: fem.Function | None = None) -> fem.Function:
        """Into a DOLFINx function, by default a new one."""
        function = fem.Function(self.V) if function is None else function
        function.x.array[self.dofs] = values
        function.x.scatter_forward()
        return function

    def marks(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """How many of the conditions fix each node."""
        self._vector.array[:] = 0
        for bc in bcs:
            self._vector.array[bc.dof_indices()[0]] += 1
        return self.glued(self._read_owned())

    def condition(self, nodes: np.ndarray, values: fem.Function) -> fem.DirichletBC:
        """A Dirichlet condition for any nodes, whose copies must all be marked."""
        dofs = np.unique(self.dofs[nodes]).astype(np.int32)
        if not self.V.value_shape:
            return fem.dirichletbc(values, dofs)
        # Only this form of a condition takes single components of a vector.
        return fem.dirichletbc(values, [dofs, dofs], self.V)

    def fixed_values(self) -> np.ndarray:
        """The current Dirichlet values at `fixed_places`. Later conditions win."""
        dofs, seam = self.dofs[self.fixed_places], self.hierarchy.seam
        if seam is not None:
            self._vector.array[:] = -np.inf
        for bc in self.bcs:
            bc.set(self._vector.array)
        self._vector.scatter_forward()
        if seam is not None:
            self._glue_fixed_values()
        values = self._vector.array[dofs]
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise NotFiniteError("The Dirichlet data has values that are NaN or infinite.")
        return values

    def middle_value(self) -> np.ndarray:
        """At each node, halfway between the extreme Dirichlet values of its component, or 0."""
        values, middle = self.fixed_values(), np.zeros(self.components)
        for c in range(self.components):
            own = values[self.fixed_places[1] % self.components == c]
            top, bottom = largest(self.comm, own), -largest(self.comm, -own)
            middle[c] = (top + bottom) / 2 if top >= bottom else 0.0
        return self.constant(middle)

    def constant(self, values: np.ndarray) -> np.ndarray:
        """A value for each component, at each node of a cell."""
        return np.asarray(values)[None].repeat(self.pattern.scalar.node_count, axis=0).ravel()

    def sums(self, vectors: np.ndarray) -> np.ndarray:
        """The sum of each component over all cells and nodes, also for a batched array."""
        if self.components == 1:
            return total(self.comm, vectors.sum()[None])
        # BLAS sums short rows several times faster than NumPy does.
        rows = vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))
        at_nodes = (np.ones(len(rows)) @ rows).reshape(-1, self.components, *vectors.shape[2:])
        return total(self.comm, at_nodes.swapaxes(0, 1).reshape(self.components, -1).sum(axis=1))

    def for_users(self, values: ArrayLike) -> Any:
        """Values whose last axis has the components, as lists. A scalar has no such axis."""
        return np.reshape(values, np.shape(values)[:-1] + self.V.value_shape).tolist()

    def listed_outflows(self, outflows: ArrayLike) -> list[Any]:
        """The outflow of each condition, for users."""
        return self.for_users(np.reshape(outflows, (-1, self.components)))

    def vertex_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (local cells, vertices) at every coarse vertex, on all ranks."""
        vertices = self.hierarchy.vertices.ravel()
        sums = np.bincount(vertices, values.ravel(), len(self.fixed_vertices))
        return total(self.comm, sums.astype(float))

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """A function's values at all coarse vertices."""
        sums = self.vertex_sums(values[:, : self.pattern.vertex_count])
        values_at = sums / self.topology.valence[: len(sums)]
        if self.idle_nodes is None:
            return values_at
        is_idle = (self.idle_nodes & ~self.fixed_nodes)[:, : self.pattern.vertex_count]
        is_idle = (self.vertex_sums(is_idle) > 0) & ~self.fixed_vertices
        return np.where(is_idle, self._star_means(values), values_at)

    def at_fixed_vertices(self, values: np.ndarray) -> np.ndarray:
        """A function's values at the fixed coarse vertices, and zero at the others."""
        sums = self.vertex_sums(values[:, : self.pattern.vertex_count])
        return np.where(self.fixed_vertices, sums / self.topology.valence[: len(sums)], 0.0)

    def _read_owned(self) -> np.ndarray:
        self._vector.scatter_forward()
        return self._vector.array[self.dofs]

    def _glue_fixed_values(self) -> None:
        """A value on one periodic side holds on the other too."""
        seam = self.hierarchy.seam
        assert seam is not None
        dofs = self.by_node(self.dofs)[seam.places]
        own, given = self._vector.array[dofs], self._vector.array[self.dofs[self.fixed_places]]
        highest = seam.largest(own)
        slack = 1e-9 * max(largest(self.comm, np.abs(given[np.isfinite(given)])), 0.0)
        with fail_together(self.comm):
            for k, c in np.argwhere(np.isfinite(own) & (own < highest - slack))[:1]:
                cell, node = seam.places[0][k], seam.places[1][k]
                point = self.hierarchy.place_of(cell, node)
                raise InputError(
                    f"The Dirichlet values are not periodic: {own[k, c]:.9g} at {place(point)}, "
                    f"but {highest[k, c]:.9g} on the opposite side."
                )
        self._vector.array[dofs] = highest

    def _star_means(self, function: np.ndarray) -> np.ndarray:
        """At each vertex a weighted mean over the nodes round it that are not idle, if any."""
        assert self.idle_nodes is not None
        hats, weights = self.pattern.hats.T, ~self.idle_nodes
        sums = self.vertex_sums((function * weights) @ hats)
        sizes = self.vertex_sums(weights @ hats)
        whole = [a.reshape(-1, self.components).sum(axis=0) for a in (sums, sizes)]
        means = np.resize(whole[0] / whole[1].clip(min=1e-300), len(sums))
        return np.divide(sums, sizes, out=means, where=sizes > 0)

    def _find_idle_nodes(self) -> np.ndarray:
        active, pattern = self.hierarchy.active, self.pattern.scalar
        assert active is not None
        is_used = np.zeros((len(active), pattern.node_count), bool)
        cells, children = np.nonzero(active)
        for corner in pattern.children.T:
            is_used[cells, corner[children]] = True
        return ~self.in_all_cells(is_used.repeat(self.components, axis=1))

    def _find_fixed_entities(self) -> np.ndarray:
        """The coarse entities that have nodes, and are fixed together with their own boundary."""
        pattern, topology = self.pattern, self.topology
        entities = topology.entities[topology.owned]
        fixed = np.zeros(entities.shape, bool)
        for slot in np.flatnonzero(np.diff(pattern.slot_start[:-1])):
            closure = ~np.delete(pattern.hats, pattern.slots[slot], axis=0).any(axis=0)
            fixed[:, slot] = self.fixed_nodes[:, closure].all(axis=1)
        counts = np.bincount(entities[fixed], minlength=len(topology.valence))
        is_fixed = total(self.comm, counts) > 0
        if (active := self.hierarchy.active) is not None:
            stars = self.hierarchy.vertices[active.any(axis=1)].ravel()
            uses = total(self.comm, np.bincount(stars, minlength=len(topology.points)))
            is_fixed[: len(uses)] |= uses == 0
        return is_fixed
