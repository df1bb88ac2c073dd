"""Runs the patch problems across the ranks, and sums their solutions on each cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.condense import CellSystems, Solutions
from lod_fenicsx.kernels.products import find_rows
from lod_fenicsx.lod.correctors.patches import PatchBatch, PatchSolver
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.mesh.cell_data import in_step, share_cell_data
from lod_fenicsx.mesh.topology import incidence_matrix
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import exchange, fail_together, request, total
from lod_fenicsx.spaces.blocks import CellBlocks, consecutive
from lod_fenicsx.spaces.layout import Layout

# The cells' data is made for one tile of patches at a time, and then dropped. A tile may take this
# many bytes, or a quarter of the output if that is more. Larger tiles are faster, since the cells
# at a tile's rim are packed again for the next tile.
TILE_BYTES = 64 * 2**20
# In low-memory mode, the solutions on one tile take this many bytes. The patches at the tile's rim
# are solved again for the next tile.
LOW_MEMORY_BYTES = 32 * 2**20
# Element correctors that take less than this together are computed in one pass, and are cheap.
_SMALL_BYTES = 256 * 2**20


@dataclass(frozen=True)
class PatchLoads:
    """The right-hand sides on each cell T. Solutions with the same label are summed.

    Attributes:
        hats: Solve for -Q_T λ_z, labelled by the vertex z.
        separate: Label those by T × (vertices per cell) + z's place in T instead.
        extra: More loads, (local cells, count, nodes), labelled from the number of vertices on.
        active: The cells whose patches are solved, the same on all ranks. By default all.
    """

    hats: bool = False
    separate: bool = False
    extra: np.ndarray | None = None
    active: np.ndarray | None = None


class CorrectorProblems:
    """The m-layer patch problems of a space. Its methods are collective.

    Attributes:
        bytes_sent: What this rank has sent to its neighbours so far.
    """

    def __init__(self, space: FineSpace, layers: int, solver: PatchSolver) -> None:
        self.space, self.layers, self.solver = space, layers, solver
        self._topology, self._comm = space.topology, space.comm
        self.bytes_sent = 0

    @cached_property
    def patches(self) -> sparse.csr_array:
        """N^m(T) of the local cells. K is in T's patch exactly when T is in K's."""
        return self._topology.patches(self._topology.owned, self.layers)

    def solve(self, linearization: Linearization, loads: PatchLoads) -> CellBlocks:
        """Each rank solves its own cells' patches, and sends its neighbours their share."""
        topology, owned = self._topology, self._topology.owned
        local = np.flatnonzero(owned >= 0 if loads.active is None else loads.active[owned])
        reached = np.flatnonzero(np.bincount(self.patches[local].indices))
        halo = topology.by_owner(reached)
        foreign = np.concatenate([owned[:0], *halo.values()])
        patches = sparse.vstack([self.patches, topology.patches(foreign, self.layers)], "csr")
        run = _Run(self, linearization, loads, np.append(owned, foreign), patches)
        room = max(TILE_BYTES, run.sums.values.nbytes // 4)
        size = room // (8 * self.solver.width(run.load_count))
        done = 0
        for tile in in_step(self._comm, topology.tiles(owned[local], max(size, 8))):
            with progress.event("Patches"):
                for count in run.solve_patches(tile, self.patches[topology.local(tile)]):
                    done += count
                    progress.advance("Patches", done, len(local))
        run.send_to_owners(halo)
        return run.finish(np.arange(len(owned)))

    def solve_by_tiles(
        self, linearization: Linearization, loads: PatchLoads
    ) -> Iterator[CellBlocks]:
        """The same, one tile of local cells at a time, by solving every patch that reaches it."""
        topology, element = self._topology, self.space.element
        rows = self.patches.nnz * element.vertex_count if loads.separate else self.layout.reach.nnz
        size = LOW_MEMORY_BYTES * len(topology.owned) // max(8 * rows * element.node_count, 1)
        # A tile much smaller than a patch would repeat nearly all its work.
        size = max(size, 4 * np.diff(self.patches.indptr).max(initial=0))
        for tile in in_step(self._comm, topology.tiles(topology.owned, size)):
            patches = self.patches[topology.local(tile)]
            run = _Run(self, linearization, loads, tile, patches)
            centres = np.unique(patches.indices).astype(np.int64)
            for _ in run.solve_patches(centres, topology.patches(centres, self.layers)):
                pass
            yield run.finish(topology.local(tile))

    def correct(self, linearization: Linearization, load: np.ndarray) -> np.ndarray:
        """Σ_T q_T for one load on each local cell. Cells without a load are skipped."""
        load = np.where(self.space.fixed.nodes, 0.0, load)
        loaded = np.zeros(len(self._topology.cells), np.int8)
        loaded[self._topology.owned] = load.any(axis=1)
        active = total(self._comm, loaded) > 0
        if not active.any():
            return self.space.zeros()
        blocks = self.solve(linearization, PatchLoads(extra=load[:, None], active=active))
        return blocks.combine(np.ones(len(self._topology.points) + 1))

    @cached_property
    def layout(self) -> Layout:
        """The layout of the basis: a vertex's function reaches the patches of its cells."""
        reach = self.patches @ self._topology.incidence
        reach.sort_indices()
        return Layout.one_per_vertex(self.space, reach)

    @cached_property
    def element_correctors_are_small(self) -> bool:
        """Whether all Q_T λ_z together take little memory, and so little time."""
        pairs = self._comm.allreduce(self.patches.nnz)
        return 8 * pairs * self.space.element.hats.size <= _SMALL_BYTES


def cell_systems(linearization: Linearization, loads: PatchLoads, cells: np.ndarray) -> CellSystems:
    """The element matrices and the borders of local cells."""
    space, elements = linearization.space, linearization.operator(cells)
    parts = [linearization.interpolation.rows(cells)]
    if loads.hats:
        parts.append(space.apply(elements, -space.fixed.hats(cells)))
    if loads.extra is not None:
        parts.append(loads.extra[cells])
    borders = np.ascontiguousarray(np.concatenate(parts, axis=1))
    if linearization.shift:
        diagonals = np.einsum("ckaa->cka", elements)
        diagonals *= 1 + linearization.shift
        if space.hierarchy.active is not None:
            diagonals += linearization.shift * linearization.least_diagonal
    # A pinned node keeps only its diagonal entry, so that every solution is zero there.
    for k in np.flatnonzero(space.fixed.pinned[cells].any(axis=1)):
        is_free = ~space.fixed.pinned[cells[k]]
        corners = is_free[space.element.dofmap]
        elements[k] *= corners[:, :, None] & corners[:, None] | np.eye(corners.shape[1], dtype=bool)
        borders[k] *= is_free
    return CellSystems(elements, borders)


class _Run:
    """The summed solutions on some target cells, while they are being accumulated."""

    def __init__(
        self,
        problems: CorrectorProblems,
        linearization: Linearization,
        loads: PatchLoads,
        targets: np.ndarray,
        target_patches: sparse.csr_array,
    ) -> None:
        self._problems, self._linearization, self._loads = problems, linearization, loads
        self._space, self._solver = problems.space, problems.solver
        self._topology, self._comm = problems.space.topology, problems.space.comm
        self._labels = self._label_table()
        self.load_count = self._labels.shape[1]
        sources = incidence_matrix(self._labels, self._labels.max() + 1)
        if loads.active is not None:
            sources = sparse.diags_array(loads.active, dtype=bool) @ sources
        layout = target_patches @ sources
        layout.sort_indices()
        self._first = layout.indptr.astype(np.int64)
        self._row_labels = layout.indices.astype(np.int64)
        self._position = np.full(len(self._topology.cells), -1)
        self._position[targets] = np.arange(len(targets))
        element = self._space.element
        widths = element.node_count, element.vertex_count + self.load_count
        self.sums = Solutions(*(np.zeros((layout.nnz, width)) for width in widths))

    def solve_patches(self, centres: np.ndarray, patches: sparse.csr_array) -> Iterator[int]:
        """Add the solutions of some patches."""
        members = patches.indices.astype(np.int64)
        needed, width = np.flatnonzero(np.bincount(members)), self._solver.width(self.load_count)
        cells, data, slot, sent = share_cell_data(self._topology, needed, width, self._pack)
        self._problems.bytes_sent += sent
        labels = np.repeat(self._labels[centres], np.diff(patches.indptr), axis=0)
        rows = find_rows(self._first, self._row_labels, self._position[members], labels)
        first = patches.indptr.astype(np.int64)
        batch = PatchBatch(centres, first, cells, data, slot[members], rows)
        with fail_together(self._comm):
            yield from self._solver.solve(batch, self.sums)

    def send_to_owners(self, halo: dict[int, np.ndarray]) -> None:
        """Add the rows of other ranks' cells to their own."""
        element = self._space.element
        nodes = element.skeleton_count if self._solver.condenses else element.node_count
        own_rows = {rank: self._rows(cells) for rank, cells in request(self._comm, halo).items()}
        for array, width in zip(self.sums, (nodes, self.sums.border_values.shape[1]), strict=True):
            outgoing = {rank: array[self._rows(cells), :width] for rank, cells in halo.items()}
            incoming = {rank: np.empty((len(rows), width)) for rank, rows in own_rows.items()}
            self._problems.bytes_sent += sum(part.nbytes for part in outgoing.values())
            with progress.event("Exchange"):
                exchange(self._comm, outgoing, incoming)
            for rank, rows in own_rows.items():
                array[rows, :width] += incoming[rank]

    def finish(self, cells: np.ndarray) -> CellBlocks:
        """The complete sums on the leading targets, which are these local cells."""
        first = self._first[: len(cells) + 1]
        values = self.sums.values
        values.resize((first[-1], values.shape[1]), refcheck=False)
        reached = np.flatnonzero(np.diff(first)) if self._solver.condenses else cells[:0]
        with progress.event("Recover"), fail_together(self._comm):
            for chunk in self._space.hierarchy.chunks(reached):
                ranges = np.column_stack([first[chunk], first[chunk + 1]])
                self._solver.recover(self._system(cells[chunk]), ranges, self.sums)
        return CellBlocks(cells, first, self._row_labels[: first[-1]], values)

    def _label_table(self) -> np.ndarray:
        """The label of each load of each cell."""
        cells, loads = self._topology.cells, self._loads
        hats = np.arange(cells.size).reshape(cells.shape) if loads.separate else cells
        count = 0 if loads.extra is None else loads.extra.shape[1]
        extra = len(self._topology.points) + np.arange(count)
        return np.hstack([hats if loads.hats else cells[:, :0], np.tile(extra, (len(cells), 1))])

    def _system(self, cells: np.ndarray) -> CellSystems:
        return cell_systems(self._linearization, self._loads, cells)

    def _pack(self, cells: np.ndarray, out: np.ndarray) -> None:
        with progress.event("Condense"):
            for rows in self._space.hierarchy.chunks(np.arange(len(cells))):
                systems = self._system(self._topology.local(cells[rows]))
                self._solver.pack(cells[rows], systems, out[rows[0] : rows[-1] + 1])

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        positions = self._position[cells]
        return consecutive(self._first[positions], np.diff(self._first)[positions])
