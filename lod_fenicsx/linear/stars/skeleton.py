"""Vectors on the skeleton of the coarse mesh, and the stars that cover it."""

import hashlib
from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.kernels.interiors import InteriorFactors, ShiftedMatrix, eliminate_interiors
from lod_fenicsx.kernels.stars import Condensed, number_nodes
from lod_fenicsx.linear.grid import batched_positions, starts_in
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.stars.interiors import elimination_of
from lod_fenicsx.mesh.cell_data import in_step, share_cell_data
from lod_fenicsx.precision import loose_share
from lod_fenicsx.runtime.parallel import combined
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import consecutive

# The cells' Schur complements are made for one tile of stars at a time, and then dropped. A tile
# may take this many bytes. The cells at its rim are condensed again for the next tile.
STAR_TILE_BYTES = 32 * 2**20


class Skeleton:
    """The free fine nodes on coarse vertices, edges and faces. Building it is collective.

    A distributed vector has an entry for each node. A *local* vector has the entries that this
    rank's cells and stars touch, and a last entry that stands for all fixed nodes.

    Attributes:
        vertices: The mesh's vertices of this rank's stars. A star holds all components.
        stars: The nodes of those stars.
        has_hat: Whether the coarse space has the hat function of each of those vertices, for each
            component.
        indices: The entry of a distributed vector for each entry of a local one.
        positions: The entry of a local vector for each skeleton node of each cell, batched.
        pinned: The index of the pinned nodes in a batched vector.
    """

    def __init__(self, space: BatchedSpace) -> None:
        fine = space.fine
        self.space, topology, element = space, fine.topology, fine.element
        self.elimination = elimination_of(element)
        mesh = fine.hierarchy.topology
        self.vertices = np.flatnonzero(mesh.vertex_owner == fine.comm.rank)
        members = mesh.vertex_cells[self.vertices]
        self._member_cells = members.indices.astype(np.int64)
        cells = np.union1d(topology.owned, self._member_cells)

        sizes = np.zeros(len(topology.valence), np.int64)
        sizes[topology.entities] = np.diff(element.slot_start[:-1])
        sizes[fine.fixed.entities] = 0
        starts = starts_in(np.argsort(topology.entity_owner, kind="stable"), sizes)
        present = np.unique(topology.entities[cells])
        present = present[np.argsort(starts[present], kind="stable")]
        self.indices = consecutive(starts[present], sizes[present])
        self.owned = int(sizes[topology.entity_owner == fine.comm.rank].sum())
        self.shared = SharedVector(fine.comm, self.owned, self.indices)

        entities = topology.entities[cells]
        positions = element.skeleton_entries(
            topology.cells[cells], entities, starts_in(present, sizes)
        )
        node_entities = entities[:, element.node_slot[: element.skeleton_count]]
        positions[fine.fixed.entities[node_entities]] = -1
        owned = np.searchsorted(cells, topology.owned)
        if (idle := fine.inactive_nodes) is not None:
            # Inactive nodes count as fixed, which makes the stars of a porous sample much smaller.
            is_used = np.zeros(len(self.indices) + 1)
            is_used[positions[owned][~idle[:, : element.skeleton_count]]] = 1.0
            self.shared.sum_into(whole := self.vector(), is_used[:-1])
            positions[np.append(self.shared.spread(whole), 0)[positions] == 0] = -1
        self.positions = batched_positions(positions[owned], len(self.indices))
        pinned_cells, pinned_nodes = np.nonzero(fine.fixed.pinned)
        self.pinned = pinned_cells // BATCH, pinned_nodes, pinned_cells % BATCH

        centres = self.vertices.repeat(np.diff(members.indptr))
        self.stars = number_nodes(
            members.indptr.astype(np.int64),
            positions[np.searchsorted(cells, self._member_cells)],
            np.argmax(mesh.cells[self._member_cells] == centres[:, None], axis=1),
            np.ascontiguousarray(element.scalar.hats[:, : element.scalar.skeleton_count]),
        )
        # A vertex that is fixed by itself holds u only very near it, so its hat is still needed.
        on_fixed_part = np.zeros(len(topology.points), bool)
        for slot in range(element.vertex_count, len(element.slots)):
            is_fixed = fine.fixed.entities[topology.entities[:, slot]]
            on_fixed_part[topology.cells[is_fixed][:, element.slots[slot]]] = True
        stars, has_nodes = self.stars, np.zeros((len(self.vertices), fine.components), bool)
        inner = consecutive(stars.first_node[:-1], stars.inner)
        has_nodes[np.arange(len(self.vertices)).repeat(stars.inner), stars.components[inner]] = True
        self.has_hat = ~on_fixed_part.reshape(-1, fine.components)[self.vertices] & has_nodes

    @cached_property
    def digests(self) -> list[bytes | None]:
        """A hash of each star's free nodes and hat functions. Collective at first use.

        A star with the same digest under other conditions has the same local problem. A star with
        pinned nodes has no digest.
        """
        fine, first = self.space.fine, self.stars.first_member
        has_pins = np.zeros(len(fine.topology.cells), bool)
        has_pins[fine.topology.owned] = fine.fixed.pinned.any(axis=1)
        fine.comm.Allreduce(MPI.IN_PLACE, has_pins, op=MPI.LOR)
        has_pins = has_pins[self._member_cells]
        return [
            None
            if has_pins[start:end].any()
            else hashlib.sha256(self.stars.places[start:end].tobytes() + hats.tobytes()).digest()
            for start, end, hats in zip(first[:-1], first[1:], self.has_hat, strict=True)
        ]

    def vector(self) -> PETSc.Vec:
        """Return a new distributed vector."""
        return PETSc.Vec().createMPI((self.owned, PETSc.DETERMINE), comm=self.space.comm)

    def condense(
        self, matrix: FineMatrix, stars: np.ndarray, factors: InteriorFactors | None = None
    ) -> Iterator[tuple[np.ndarray, Condensed]]:
        """Yield some of the stars at a time, with their cells' Schur complements. Collective.

        Each result overwrites the last.

        Args:
            factors: Gets the interior factors of the cells that some rank's stars need.
        """
        topology, size = self.space.fine.hierarchy.topology, self.space.fine.element.skeleton_count
        width, first = size * (size + 1) // 2, self.stars.first_member
        out = factors or InteriorFactors(np.zeros((0, 0, 0), np.float32), np.zeros((0, 0, 0)))
        values = _local_matrix(matrix)

        def pack(cells: np.ndarray, rows: np.ndarray) -> None:
            local = topology.local(cells)
            with event("Interiors"):
                if not eliminate_interiors(self.elimination, values, local, out, rows):
                    raise NotDefinite("The matrix of a coarse cell is not positive definite.")

        # A tile of few stars would be nearly all rim.
        count = STAR_TILE_BYTES * len(topology.points) // (8 * width * len(topology.cells))
        tiles = topology.tiles(
            self.vertices[stars], max(count, 4**topology.pattern.dim), topology.points
        )
        data = None
        for tile in in_step(self.space.comm, tiles):
            which = np.searchsorted(self.vertices, tile)
            members = consecutive(first[which], first[which + 1] - first[which])
            needed = np.unique(self._member_cells[members])
            data = share_cell_data(topology, needed, width, pack, data)
            yield which, Condensed(data.values, data.rows[self._member_cells])

    def rows(self, counts: np.ndarray, lengths: np.ndarray, values: np.ndarray) -> PETSc.Mat:
        """Return a matrix with `counts[i]` rows for star i, on its first `lengths[i]` nodes."""
        lengths = lengths.repeat(counts)
        nodes = self.stars.nodes[consecutive(self.stars.first_node[:-1].repeat(counts), lengths)]
        indptr = np.append(0, lengths.cumsum())
        # SciPy sorts in place, and the caller keeps its values.
        shape = len(lengths), len(self.indices)
        rows = sparse.csr_array((values.copy(), nodes, indptr), shape=shape)
        if self.space.fine.components > 1:
            # A hat function is zero in all components but one.
            rows.eliminate_zeros()
        rows.sort_indices()
        columns = self.indices.astype(PETSc.IntType)[rows.indices]
        sizes = (len(lengths), PETSc.DETERMINE), (self.owned, PETSc.DETERMINE)
        csr = rows.indptr.astype(PETSc.IntType), columns, rows.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.space.comm)


def _local_matrix(matrix: FineMatrix) -> ShiftedMatrix:
    """Return the symmetric part, in which pinned nodes keep only their diagonal. Collective."""
    fine, values = matrix.space.fine, matrix.values.symmetric
    cells = np.flatnonzero(fine.fixed.pinned.any(axis=1))
    if len(cells):
        values = values.copy()
        rows, cut = fine.fixed.pinned[cells][:, matrix.space.stencil.edges].any(2).nonzero()
        values[cells[rows] // BATCH, fine.element.node_count + cut, cells[rows] % BATCH] = 0.0
    if fine.hierarchy.active is None:
        return ShiftedMatrix(values, matrix.shift, 0.0)
    least = matrix.diagonal.min(where=matrix.diagonal > 0, initial=np.inf)
    return ShiftedMatrix(values, loose_share(fine.components), combined(fine.comm, least, MPI.MIN))
