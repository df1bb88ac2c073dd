"""The one pattern by which every coarse cell is refined."""

import itertools
from functools import cached_property, lru_cache

import basix
import numpy as np
from scipy import sparse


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
    """

    def __init__(self, cell_type: str, refinement: int) -> None:
        self.cell_type = basix.CellType[cell_type]
        self.refinement = refinement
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
        """Return each cell's skeleton nodes, in an order on which the cells of an entity agree.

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

    def nodes_in(self, finer: "Subdivision", points: np.ndarray) -> np.ndarray:
        """Return the nodes of a finer pattern that lie at some reference points of each child."""
        linear = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        shapes = linear.tabulate(0, points)[0, :, :, 0] * finer.refinement / self.refinement
        wanted = np.rint(shapes @ self._lattice_points()[self.children]).astype(np.int64)
        node_at, strides = finer._node_table()
        return node_at[wanted @ strides].astype(np.int32)

    def interpolation_from(self, coarser: "Subdivision") -> sparse.csr_array:
        """Return the nodal functions of a coarser pattern at the nodes of this pattern."""
        factor, points = self.refinement // coarser.refinement, self._lattice_points()
        near = points[:, None] // factor + _lattice(self.dim, 2)
        apart = points[:, None] - factor * near
        if self.is_simplex:
            width = apart.max(axis=2, initial=0) - apart.min(axis=2, initial=0)
            values = 1 - width / factor
        else:
            values = (1 - np.abs(apart) / factor).prod(axis=2)
        node_at, strides = coarser._node_table()
        rows, corners = np.nonzero(values > 0)
        entries = values[rows, corners], (rows, node_at[near[rows, corners] @ strides])
        return sparse.csr_array(entries, shape=(self.node_count, coarser.node_count))

    def _node_table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a flat table of the node at each lattice point, and the table's strides."""
        strides = (self.refinement + 1) ** np.arange(self.dim + 1)
        table = np.zeros(strides[-1], np.int64)
        table[self._lattice_points() @ strides[:-1]] = np.arange(self.node_count)
        return table, strides[:-1]

    def _lattice_points(self) -> np.ndarray:
        """Return the nodes in the integer coordinates of `_cut_simplex` or `_cut_cube`."""
        corners = np.tri(self.dim + 1, self.dim, -1) if self.is_simplex else _lattice(self.dim, 2)
        return np.rint(self.refinement * self.hats.T @ corners).astype(np.int64)


@lru_cache(maxsize=8)
def subdivide(cell_type: str, refinement: int) -> Subdivision:
    """Return the shared pattern for a cell type and a refinement."""
    return Subdivision(cell_type, refinement)


def _lattice(dim: int, count: int) -> np.ndarray:
    """Return all integer points of [0, count)^dim, the first axis fastest."""
    return np.indices((count,) * dim).reshape(dim, -1).T[:, ::-1]


def _cut_cube(dim: int, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the cube. Return the nodes' integer vertex weights, and the children's nodes."""
    points, corners = _lattice(dim, refinement + 1), _lattice(dim, 2)
    weights = np.where(corners, points[:, None], refinement - points[:, None]).prod(axis=2)
    children = (_lattice(dim, refinement)[:, None] + corners) @ (refinement + 1) ** np.arange(dim)
    return weights, children


def _cut_simplex(dim: int, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the simplex r ≥ y₁ ≥ … ≥ y_d ≥ 0 into lattice paths, with results as in `_cut_cube`."""
    points = _lattice(dim, refinement + 1)
    weights = -np.diff(points, axis=1, prepend=refinement, append=0)
    inside = (weights >= 0).all(axis=1)
    strides = (refinement + 1) ** np.arange(dim)
    paths = np.array([[0, *steps] for steps in itertools.permutations(strides)]).cumsum(axis=1)
    children = ((_lattice(dim, refinement) @ strides)[:, None, None] + paths).reshape(-1, dim + 1)
    children = children[inside[children].all(axis=1)]
    return weights[inside], (np.cumsum(inside) - 1)[children]
