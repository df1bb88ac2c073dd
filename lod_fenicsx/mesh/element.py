"""The Lagrange element on all children of a coarse cell: its nodes, and their numbering.

For a vector, each node, vertex, edge and face has one copy for each component. Copy c of number k
is k n + c, as in DOLFINx. The solvers treat these copies like the nodes of a scalar, so a condition
can fix one component, and I_H acts on each component.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import basix.ufl
import numpy as np
from scipy import sparse

from lod_fenicsx.kernels.plan import ELIMINATED, KEPT, LAST, Plan, Structure, make_plan
from lod_fenicsx.mesh.subdivision import Subdivision, subdivide

# A front of `cell_plan` with fewer pivots than this is merged into its parent.
_FEWEST_IN_CELL = 6


class Element:
    """The nodes of a fine function on one coarse cell. Get it from `element_on`.

    Attributes:
        pattern: The fine cells.
        lattice: The pattern whose points are the nodes. It is `degree` times finer than `pattern`.
        scalar: The element for one component.
        points: The nodes of a scalar on one fine cell, in its reference coordinates.
        dofmap: The nodes of each fine cell in DOLFINx's order, (children, nodes of a child).
        vertex_count, node_count, skeleton_count, hats, slots, node_slot, slot_start: As in
            `Subdivision`, with a copy for each component. The nodes of a vector's slot follow each
            other only in `shared_order`.
    """

    def __init__(self, pattern: Subdivision, count: int, degree: int) -> None:
        self.pattern = pattern
        self.components = count
        self.degree = degree
        self.scalar: Element = self if count == 1 else element_on(pattern, 1, degree)
        self.lattice = lattice = subdivide(pattern.cell_type.name, degree * pattern.refinement)
        # Up to degree 2 the default variant is equispaced too, and is the one that users have.
        variant = basix.LagrangeVariant["equispaced" if degree > 2 else "unset"]
        self.ufl_element = basix.ufl.element("Lagrange", pattern.cell_type, degree, variant)
        self.points = self.ufl_element.basix_element.points
        self.dofmap = copies(pattern.nodes_in(lattice, self.points), count)
        self.vertex_count = count * lattice.vertex_count
        self.node_count = count * lattice.node_count
        self.skeleton_count = count * lattice.skeleton_count
        self.hats = np.kron(lattice.hats, np.eye(count))
        self.slots = [tuple(v * count + c for v in s) for s in lattice.slots for c in range(count)]
        self.node_slot = np.minimum(copies(lattice.node_slot, count), len(self.slots))
        self._by_slot = np.argsort(self.node_slot, kind="stable")[: self.skeleton_count]
        self.slot_start = np.searchsorted(np.sort(self.node_slot), np.arange(len(self.slots) + 2))

    @cached_property
    def shared_slots(self) -> np.ndarray:
        """The slot of each position of `shared_order`."""
        return self.node_slot[self._by_slot]

    @cached_property
    def gauge_nodes(self) -> np.ndarray:
        """The vertices and a few other nodes, at which functions are compared at coarse cost."""
        vertices, others = np.split(np.arange(self.lattice.node_count), [self.lattice.vertex_count])
        some = np.random.default_rng(0).permutation(others)[: 2 * len(vertices)]
        return copies(np.append(vertices, np.sort(some)), self.components)

    @cached_property
    def first_positions(self) -> np.ndarray:
        """For each node of a scalar, its first position in the flattened dofmap."""
        return np.unique(self.scalar.dofmap, return_index=True)[1]

    def closure(self, vertices: Sequence[int]) -> np.ndarray:
        """Mark the nodes of the coarse entity with these vertices, its boundary included."""
        return ~np.delete(self.hats, vertices, axis=0).any(axis=0)

    def by_cell(self, dofmap: np.ndarray) -> np.ndarray:
        """Turn DOLFINx's dofmap of the owned fine cells into an array (coarse cells, nodes)."""
        rows = dofmap.reshape(-1, self.scalar.dofmap.size)
        return copies(np.take(rows, self.first_positions, axis=1), self.components)

    def shared_order(self, cells: np.ndarray) -> np.ndarray:
        """Return `Subdivision.shared_order` for cells with the element's copies of the vertices."""
        order = self.lattice.shared_order(cells[:, :: self.components])
        return np.ascontiguousarray(copies(order, self.components)[:, self._by_slot])

    def skeleton_entries(
        self, cells: np.ndarray, entities: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        """Return where each cell's skeleton nodes stand in a vector with entities from `starts`."""
        slot = self.shared_slots
        entries = np.empty((len(cells), self.skeleton_count), np.int32)
        in_order = starts[entities[:, slot]] + np.arange(len(slot)) - self.slot_start[slot]
        np.put_along_axis(entries, self.shared_order(cells), in_order, 1)
        return entries

    def shapes_at(self, points: np.ndarray) -> np.ndarray:
        """Tabulate a fine cell's scalar functions at reference points, (points, functions).

        Values such as 0 and ½ are exact, so that a flat side stays exactly flat.
        """
        values = self.ufl_element.basix_element.tabulate(0, points)[0, :, :, 0]
        nearest = np.rint(64 * values) / 64
        return np.where(np.abs(values - nearest) < 1e-12, nearest, values)

    def interpolation_from(self, other: "Element") -> sparse.csr_array:
        """Return another element's nodal functions at this element's nodes.

        The other element has either the same pattern, or a coarser pattern and degree 1.
        """
        if other.pattern.refinement != self.pattern.refinement:
            scalar = self.lattice.interpolation_from(other.lattice)
        else:
            children, local = np.divmod(self.first_positions, len(self.points))
            values, columns = other.shapes_at(self.points)[local], other.scalar.dofmap[children]
            kept = np.nonzero(values)
            shape = self.scalar.node_count, other.scalar.node_count
            scalar = sparse.csr_array((values[kept], (kept[0], columns[kept])), shape=shape)
        return sparse.csr_array(sparse.kron(scalar, sparse.eye_array(self.components), "csr"))

    def interpolate(self, other: "Element", values: np.ndarray) -> np.ndarray:
        """Take values at another element's nodes, along the last axis, to this element's nodes."""
        rows = values.reshape(-1, other.node_count)
        found = np.ascontiguousarray(rows @ _interpolation(self, other).T)
        return found.reshape(*values.shape[:-1], self.node_count)

    def restrict(self, other: "Element", vectors: np.ndarray) -> np.ndarray:
        """Apply the transpose of `interpolate` to (cells, nodes) vectors of this element."""
        return np.ascontiguousarray(vectors @ _interpolation(self, other))

    def inherit(self, other: "Element", labels: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        """Reduce at each node the labels of the other element's nodes that `interpolate` mixes."""
        mixed = _interpolation(self, other)
        return reduce.reduceat(labels[:, mixed.indices], mixed.indptr[:-1], axis=1)

    @cached_property
    def facet_dofs(self) -> np.ndarray:
        """The positions in a row of a scalar's dofmap that lie on each facet of the fine cell."""
        return np.array(self.ufl_element.basix_element.entity_closure_dofs[-2])


def element_on(pattern: Subdivision, components: int = 1, degree: int = 1) -> Element:
    """Return the shared element on a pattern, so that all tables derived from it are cached."""
    return _cached_element(pattern, components, degree)


_cached_element = lru_cache(maxsize=32)(Element)
_interpolation = lru_cache(maxsize=8)(Element.interpolation_from)


@lru_cache(maxsize=16)
def cell_plan(element: Element, border_rows: int) -> Plan:
    """Plan the elimination of a cell's interior. Each node is a group. Children share a border."""
    pattern, nodes = element.pattern, element.node_count
    width = element.dofmap.shape[1]
    groups = np.column_stack([element.dofmap, np.full(pattern.child_count, nodes)])
    role = np.where(np.arange(nodes) < element.skeleton_count, KEPT, ELIMINATED)
    structure = Structure(
        groups.astype(np.int32),
        slot_offset=np.append(np.arange(width), -1),
        stride=width,
        size=np.append(np.ones(nodes, dtype=np.int64), border_rows),
        role=np.append(role, LAST),
    )
    centres = pattern.centroid_hats @ basix.geometry(pattern.cell_type)
    return make_plan(structure, centres, _FEWEST_IN_CELL)


def copies(numbers: np.ndarray, count: int) -> np.ndarray:
    """Replace each number along the last axis by the numbers of its `count` copies."""
    if count == 1:
        return numbers
    expanded = numbers[..., None] * count + np.arange(count, dtype=numbers.dtype)
    return expanded.reshape(*numbers.shape[:-1], numbers.shape[-1] * count)
