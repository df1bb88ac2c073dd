"""The coarse mesh as every rank knows it."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from scipy import sparse

from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class CoarseTopology:
    """Cells, vertices and shared entities of the whole coarse mesh.

    Vertices and cells are numbered by position, so the numbers do not depend on the partition,
    and equal patches of a structured mesh look equal.

    Attributes:
        points: Vertex coordinates, (vertices, dim).
        cells: Vertices of each cell, (cells, vertices per cell).
        owner: The rank of each cell.
        owned: This rank's cells, ascending. A *local* cell index is a position in this array.
        dolfinx_cells: DOLFINx's index of each local cell.
        entities: The entity in each slot of each cell. A vertex is the entity of its own number.
        names: The input index of each vertex in the DOLFINx geometry.
        original: The topology without components and periodic sides, if this one has either.
    """

    comm: MPI.Comm
    pattern: Subdivision
    points: np.ndarray
    cells: np.ndarray
    owner: np.ndarray
    owned: np.ndarray
    dolfinx_cells: np.ndarray
    entities: np.ndarray
    names: np.ndarray
    original: "CoarseTopology | None" = None

    def with_entities(self, entities: np.ndarray, points: np.ndarray) -> "CoarseTopology":
        """Return the same cells with other vertices and entities, or with copies of them."""
        count = self.cells.shape[1] * entities.shape[1] // self.entities.shape[1]
        cells = np.ascontiguousarray(entities[:, :count])
        return replace(self, points=points, cells=cells, entities=entities, original=self.plain)

    @property
    def plain(self) -> "CoarseTopology":
        """The topology as the DOLFINx mesh has it: without components, and with all its sides."""
        return self.original or self

    @cached_property
    def valence(self) -> np.ndarray:
        """The number of cells at each entity."""
        return np.bincount(self.entities.ravel())

    @cached_property
    def cell_vertices(self) -> np.ndarray:
        """The vertices of the local cells."""
        return self.cells[self.owned]

    @cached_property
    def facets(self) -> np.ndarray:
        """The entities of the local cells' facets, (cells, facets), in a scalar's topology."""
        return self.entities[self.owned][:, self.pattern.facet_slots]

    @property
    def on_boundary(self) -> np.ndarray:
        """Which of `facets` lie on the boundary."""
        return self.valence[self.facets] == 1

    def vertex_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum an array (local cells, vertices) at every vertex. Collective."""
        sums = np.bincount(self.cell_vertices.ravel(), values.ravel(), len(self.points))
        return total(self.comm, sums.astype(float))

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Return a number for every cell of the mesh, given those of the local ones. Collective."""
        return total(self.comm, np.bincount(self.owned, values, len(self.cells)).astype(float))

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the vertex coordinates of some cells, (cells, vertices, dim)."""
        return self.plain.points[self.plain.cells[cells]]

    @cached_property
    def extent(self) -> np.ndarray:
        """The sides of the bounding box."""
        return np.ptp(self.plain.points, axis=0)

    def vertices_named(self, names: np.ndarray) -> np.ndarray:
        """Return the vertices with the given input indices of the DOLFINx geometry."""
        order = np.argsort(self.names)
        return order[np.searchsorted(self.names, names, sorter=order)]

    def local(self, cells: np.ndarray) -> np.ndarray:
        """Return the local indices of cells that this rank owns."""
        return np.searchsorted(self.owned, cells)

    def by_owner(self, cells: np.ndarray) -> dict[int, np.ndarray]:
        """Group the cells of other ranks among `cells` by their rank."""
        owners = self.owner[cells]
        return {int(r): cells[owners == r] for r in np.unique(owners) if r != self.comm.rank}

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each cell's vertices."""
        return self.corners().mean(axis=1)

    @cached_property
    def entity_owner(self) -> np.ndarray:
        """The rank of each entity, which is the rank of its lowest cell."""
        owners = np.zeros(len(self.valence), int)
        # Of several values for one entry, the last one stays.
        owners[self.entities[::-1].ravel()] = self.owner[::-1].repeat(self.entities.shape[1])
        return owners

    @property
    def vertex_owner(self) -> np.ndarray:
        """The rank of each vertex."""
        return self.entity_owner[: len(self.points)]

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Which vertices each cell has."""
        return incidence_matrix(self.cells, len(self.points))

    @cached_property
    def vertex_cells(self) -> sparse.csr_array:
        """Which cells each vertex has."""
        return self.incidence.T.tocsr()

    def star_ratios(self, most: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Return for each star its largest `most` over its smallest `least`. Collective.

        Both arrays have a value for each local cell.
        """
        extremes, stars = np.zeros((2, len(self.cells))), self.vertex_cells
        extremes[:, self.owned] = most, least
        (most, least), first = total(self.comm, extremes)[:, stars.indices], stars.indptr[:-1]
        return np.maximum.reduceat(most, first) / np.minimum.reduceat(least, first)

    def patches(self, cells: np.ndarray, layers: int) -> sparse.csr_array:
        """Return N^m(T) for each given cell T, as rows with ascending cell numbers."""
        patches = incidence_matrix(cells[:, None], len(self.cells))
        for _ in range(layers):
            size = patches.nnz
            patches = (patches @ self.incidence) @ self.vertex_cells
            if patches.nnz == size:
                break
        patches.sort_indices()
        return patches

    def find_facets(self, facets: np.ndarray) -> np.ndarray:
        """Return the entity of each facet given by its vertices, or -1 for an unknown facet."""
        slots = self.pattern.facet_slots
        known = self.cells[:, [self.pattern.slots[s] for s in slots]]
        known = known.reshape(-1, known.shape[2])
        number = _number_rows(np.sort(np.concatenate([known, facets]), axis=1))
        entity = np.full(number.max() + 1, -1)
        entity[number[: len(known)]] = self.entities[:, slots].ravel()
        return entity[number[len(known) :]]

    def tiles(
        self, items: np.ndarray, size: int, points: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Split cells, or items at `points`, into compact ascending groups of at most `size`."""
        if len(items) <= max(size, 1):
            return [items] if len(items) else []
        x = (self.centres if points is None else points)[items]
        cell_extent = np.ptp(self.corners(slice(1))[0], axis=0)
        order = np.argsort(x[:, np.argmax(np.ptp(x, axis=0) / cell_extent)])
        halves = np.array_split(items[order], 2)
        return [tile for half in halves for tile in self.tiles(np.sort(half), size, points)]


def gather_topology(mesh: dmesh.Mesh, pattern: Subdivision, comm: MPI.Comm) -> CoarseTopology:
    """Gather the cells of a distributed mesh on all ranks, and number them. Collective."""
    count = mesh.topology.index_map(pattern.dim).size_local
    corners = mesh.geometry.dofmaps[0][:count, : pattern.vertex_count]
    names, nodes = mesh.geometry.input_global_indices, np.unique(corners)
    parts = comm.allgather((names[corners], names[nodes], mesh.geometry.x[nodes, : pattern.dim]))
    all_cells, all_names, all_points = (np.concatenate(p) for p in zip(*parts, strict=True))
    names, first = np.unique(all_names, return_index=True)
    by_position = np.lexsort(all_points[first].T)
    points = all_points[first][by_position]

    cells = np.argsort(by_position)[np.searchsorted(names, all_cells)]
    ascending = np.sort(cells, axis=1)
    order = np.lexsort(ascending.T[::-1])
    cells = ascending[order] if pattern.is_simplex else cells[order]
    if pattern.is_simplex and pattern.dim == 3:
        cells = _shortest_diagonal_first(cells, points)
    counts = [len(part[0]) for part in parts]
    owner = np.repeat(np.arange(comm.size), counts)[order]
    owned = np.flatnonzero(owner == comm.rank)
    in_dolfinx = order[owned] - sum(counts[: comm.rank])
    entities = _number_entities(cells, pattern)
    return CoarseTopology(
        comm, pattern, points, cells, owner, owned, in_dolfinx, entities, names[by_position]
    )


def incidence_matrix(columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return the boolean matrix whose row i is set at `columns[i]`."""
    pointer = np.arange(len(columns) + 1) * columns.shape[1]
    entries = np.ones(columns.size, dtype=bool), columns.flatten(), pointer
    return sparse.csr_array(entries, shape=(len(columns), width))


def _number_rows(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows."""
    order = np.lexsort(rows.T)
    number = np.empty(len(rows), dtype=np.int64)
    number[order] = np.concatenate([[0], np.diff(rows[order], axis=0).any(axis=1).cumsum()])
    return number


def _number_entities(cells: np.ndarray, pattern: Subdivision) -> np.ndarray:
    levels = [cells]
    for level in pattern.topology[1:-1]:
        rows = np.sort(cells[:, np.array(level)], axis=2).reshape(-1, len(level[0]))
        levels.append(levels[-1].max() + 1 + _number_rows(rows).reshape(len(cells), -1))
    return np.hstack(levels)


def _shortest_diagonal_first(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder tetrahedra so that Freudenthal's rule cuts along their shortest inner diagonal."""
    orders = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])
    x = points[cells[:, orders]]
    lengths = np.linalg.norm(x[:, :, 0] + x[:, :, 2] - x[:, :, 1] - x[:, :, 3], axis=2)
    # Ties keep the sorted order, which gives a box its usual structured fine mesh.
    choice = np.argmax(lengths <= lengths.min(axis=1, keepdims=True) * (1 + 1e-9), axis=1)
    return np.take_along_axis(cells, orders[choice], axis=1)
