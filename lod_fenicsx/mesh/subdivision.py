"""The one pattern by which every coarse cell is refined."""

import itertools
from functools import cached_property, lru_cache

import basix
import numpy as np
from scipy import sparse

from lod_fenicsx.kernels.plan import ELIMINATED, KEPT, LAST, Plan, Structure, make_plan

# A front of `cell_plan` with fewer pivots than this is merged into its parent.
_FEWEST_IN_CELL = 6


class Subdivision:
    """A reference cell cut into `refinement ** dim` children.

    Simplices are cut by Freudenthal's rule, whose children fall into at most three classes of
    congruent shapes however fine it gets. It cuts each face symmetrically, so neighbours conform.

    Nodes are numbered by the sub-entity in whose interior they lie: vertices, edges, faces, and
    last the cell. All but those of the cell form the *skeleton*. A *slot* is a sub-entity's
    position in that order.

    Attributes:
        hats: Values of the cell's vertex functions at the nodes, (vertices, nodes).
        children: Nodes of each child in Basix order, (children, vertices).
        slots: Vertices of each sub-entity of the skeleton.
        slot_start: First node of each slot, then of the interior, then the node count.
        components: How many unknowns a node has. See `ComponentPattern` for more than one.
    """

    def __init__(self, cell_type: str, refinement: int) -> None:
        self.cell_type = basix.CellType[cell_type]
        self.refinement, self.components = refinement, 1
        self.scalar: Subdivision = self
        self.topology = basix.topology(self.cell_type)
        self.dim = len(self.topology) - 1
        self.vertex_count = len(self.topology[0])
        self.is_simplex = self.vertex_count == self.dim + 1
        self.slots = [tuple(entity) for level in self.topology[:-1] for entity in level]
        self.facet_slots = np.arange(len(self.slots) - len(self.topology[-2]), len(self.slots))

        cut = _cut_simplex if self.is_simplex else _cut_cube
        weights, children = cut(self.dim, refinement)
        bits = 1 << np.arange(self.vertex_count)
        slot_of_support = np.full(1 << self.vertex_count, len(self.slots))
        for slot, vertices in enumerate(self.slots):
            slot_of_support[bits[list(vertices)].sum()] = slot
        node_slot = slot_of_support[(weights > 0) @ bits]
        order = np.argsort(node_slot, kind="stable")
        self.node_slot = node_slot[order]
        self.slot_start = np.searchsorted(self.node_slot, np.arange(len(self.slots) + 2))
        self.children = np.ascontiguousarray(np.argsort(order)[children], np.int32)
        self._weights = weights[order]
        self.hats = np.ascontiguousarray(self._weights.T / self._weights.sum(axis=1))
        self.node_count = len(order)
        self.child_count = len(children)
        self.skeleton_count = int(self.slot_start[-2])

    @cached_property
    def node_in_children(self) -> np.ndarray:
        """For each node, one position at which it stands in `children.ravel()`."""
        return np.unique(self.children, return_index=True)[1]

    @cached_property
    def shared_slots(self) -> np.ndarray:
        """The slot of each position of `shared_order`."""
        return np.sort(self.node_slot)[: self.skeleton_count]

    @cached_property
    def gauge_nodes(self) -> np.ndarray:
        """The vertices and a few other nodes, at which functions are compared at coarse cost."""
        others = np.arange(self.vertex_count, self.node_count)
        some = np.random.default_rng(0).permutation(others)[: 2 * self.vertex_count]
        return np.append(np.arange(self.vertex_count), np.sort(some))

    @cached_property
    def centroid_hats(self) -> np.ndarray:
        """The vertex functions at the children's centres, (children, vertices)."""
        return self.hats.T[self.children].mean(axis=1)

    @cached_property
    def facet_children(self) -> np.ndarray:
        """The (child, local facet) pairs on each facet, (facets, pairs, 2)."""
        corners = self.children[:, np.array(self.topology[-2])]
        pairs = []
        for facet in self.topology[-2]:
            off_facet = np.delete(self._weights, facet, axis=1).any(axis=1)
            pairs.append(np.argwhere(~off_facet[corners].any(axis=2)))
        return np.array(pairs)

    def shared_order(self, cells: np.ndarray) -> np.ndarray:
        """Each cell's skeleton nodes, in an order on which the cells of an entity agree.

        Args:
            cells: Global vertex numbers, (cells, vertices).
        """
        order = np.tile(np.arange(self.skeleton_count, dtype=np.int32), (len(cells), 1))
        for slot, vertices in enumerate(self.slots):
            start, stop = self.slot_start[slot : slot + 2]
            if stop - start < 2:
                continue
            ranking = np.argsort(cells[:, vertices], axis=1)
            codes = ranking @ len(vertices) ** np.arange(len(vertices))
            _, first, which = np.unique(codes, return_index=True, return_inverse=True)
            weights = self._weights[start:stop, vertices].T
            orders = np.array([np.lexsort(weights[ranking[i]]) for i in first], dtype=np.int32)
            order[:, start:stop] = start + orders.reshape(-1, stop - start)[which]
        return order

    def skeleton_entries(
        self, cells: np.ndarray, entities: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        """The place of each cell's skeleton nodes in a vector whose entities begin at `starts`."""
        slot, places = self.shared_slots, np.empty((len(cells), self.skeleton_count), np.int32)
        in_order = starts[entities[:, slot]] + np.arange(len(slot)) - self.slot_start[slot]
        np.put_along_axis(places, self.shared_order(cells), in_order, 1)
        return places

    def interpolation_from(self, coarser: "Subdivision") -> sparse.csr_array:
        """The nodal functions of a pattern that this one refines, at the nodes of this one."""
        factor, side = self.refinement // coarser.refinement, coarser.refinement + 2
        strides, points = side ** np.arange(self.dim), self._lattice_points()
        near = points[:, None] // factor + _lattice(self.dim, 2)
        apart = points[:, None] - factor * near
        if self.is_simplex:
            width = apart.max(axis=2, initial=0) - apart.min(axis=2, initial=0)
            values = 1 - width / factor
        else:
            values = (1 - np.abs(apart) / factor).prod(axis=2)
        node_at = np.zeros(side**self.dim, np.int64)
        node_at[coarser._lattice_points() @ strides] = np.arange(coarser.node_count)
        rows, corners = np.nonzero(values > 0)
        entries = values[rows, corners], (rows, node_at[near[rows, corners] @ strides])
        return sparse.csr_array(entries, shape=(self.node_count, coarser.node_count))

    def _lattice_points(self) -> np.ndarray:
        """The nodes in the integer coordinates of `_cut_simplex` or `_cut_cube`."""
        corners = np.tri(self.dim + 1, self.dim, -1) if self.is_simplex else _lattice(self.dim, 2)
        return np.rint(self.refinement * self.hats.T @ corners).astype(np.int64)


@lru_cache(maxsize=8)
def subdivide(cell_type: str, refinement: int) -> Subdivision:
    """The shared pattern for a cell type and a refinement."""
    return Subdivision(cell_type, refinement)


@lru_cache(maxsize=16)
def cell_plan(pattern: Subdivision, border_rows: int) -> Plan:
    """How to eliminate a cell's interior. Each node is a group, and all children share a border."""
    nodes, corners = pattern.node_count, pattern.vertex_count
    groups = np.column_stack([pattern.children, np.full(pattern.child_count, nodes)])
    role = np.where(np.arange(nodes) < pattern.skeleton_count, KEPT, ELIMINATED)
    structure = Structure(
        groups.astype(np.int32),
        slot_offset=np.append(np.arange(corners), -1),
        stride=corners,
        size=np.append(np.ones(nodes, dtype=np.int64), border_rows),
        role=np.append(role, LAST),
    )
    centres = pattern.centroid_hats @ basix.geometry(pattern.cell_type)
    return make_plan(structure, centres, _FEWEST_IN_CELL)


def _lattice(dim: int, count: int) -> np.ndarray:
    """All integer points of [0, count)^dim, the first axis fastest."""
    return np.indices((count,) * dim).reshape(dim, -1).T[:, ::-1]


def _cut_cube(dim: int, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Integer vertex weights of the nodes, and the children's nodes."""
    points, corners = _lattice(dim, refinement + 1), _lattice(dim, 2)
    weights = np.where(corners, points[:, None], refinement - points[:, None]).prod(axis=2)
    children = (_lattice(dim, refinement)[:, None] + corners) @ (refinement + 1) ** np.arange(dim)
    return weights, children


def _cut_simplex(dim: int, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """As `_cut_cube`, for the simplex r ≥ y₁ ≥ … ≥ y_d ≥ 0, whose children are lattice paths."""
    points = _lattice(dim, refinement + 1)
    weights = -np.diff(points, axis=1, prepend=refinement, append=0)
    inside = (weights >= 0).all(axis=1)
    strides = (refinement + 1) ** np.arange(dim)
    paths = np.array([[0, *steps] for steps in itertools.permutations(strides)]).cumsum(axis=1)
    children = ((_lattice(dim, refinement) @ strides)[:, None, None] + paths).reshape(-1, dim + 1)
    children = children[inside[children].all(axis=1)]
    return weights[inside], (np.cumsum(inside) - 1)[children]
