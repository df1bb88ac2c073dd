"""Runs the patch problems across the ranks, and sums their solutions on each cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.condense import CellSystems, Solutions
from lod_fenicsx.kernels.products import find_rows
from lod_fenicsx.lod.correctors.condensed import CondensedSolver
from lod_fenicsx.lod.correctors.equality import equal_cells, equal_sums
from lod_fenicsx.lod.correctors.patches import PatchBatch, PatchSolver, patch_groups
from lod_fenicsx.lod.correctors.petsc import PREFIX, PetscSolver
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.mesh.cell_data import in_step, share_cell_data
from lod_fenicsx.mesh.topology import incidence_matrix
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere, exchange, fail_together, largest, request, total
from lod_fenicsx.runtime.petsc_options import PetscOptions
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
# The condensed solver holds a patch's cells as dense matrices. For a patch of more bytes than
# this, the sparse matrices of the petsc solver are the safer choice.
_LARGEST_DENSE_PATCH = 4 * 2**30


@dataclass(frozen=True)
class PatchLoads:
    """The right-hand sides on each cell T. Solutions with the same label are summed.

    Attributes:
        hats: Solve for -Q_T λ_z, labelled by the vertex z.
        separate: Label -Q_T λ_z by T × (vertices per cell) + z's place in T instead.
        extra: One more load on each local cell, whose label is the number of vertices.
        active: The cells whose patches are solved, the same on all ranks. By default all.
        numbers: What is added to the label of `extra` on each cell of the mesh.
    """

    hats: bool = False
    separate: bool = False
    extra: np.ndarray | None = None
    active: np.ndarray | None = None
    numbers: np.ndarray | None = None


class CorrectorProblems:
    """The m-layer patch problems of a space. Its methods are collective.

    Args:
        choice: The option `corrector_solver`.

    Attributes:
        patches: N^m(T) of the local cells. K is in T's patch exactly when T is in K's.
        bytes_sent: What this rank has sent to its neighbours so far.
    """

    def __init__(self, space: FineSpace, layers: int, choice: str, options: PetscOptions) -> None:
        self.space, self.layers = space, layers
        self._topology, self._comm = space.topology, space.comm
        self.patches = space.topology.patches(space.topology.owned, layers)
        self.solver: PatchSolver = CondensedSolver(space)
        if self._needs_petsc(choice, options):
            self.solver = PetscSolver(space, options)
        self.bytes_sent = 0

    def solve(self, linearization: Linearization, loads: PatchLoads) -> CellBlocks:
        """Return the summed solutions on the local cells that an active patch reaches.

        Each rank solves its cells' patches, and shares them.
        """
        topology, owned = self._topology, self._topology.owned
        active = np.ones(len(topology.cells), bool) if loads.active is None else loads.active
        local, cells = np.flatnonzero(active[owned]), np.flatnonzero(self.patches @ active)
        reached = np.flatnonzero(np.bincount(self.patches[local].indices))
        foreign = reached[topology.owner[reached] != self._comm.rank]
        halo = topology.patches(foreign, self.layers)
        patches = sparse.vstack([self.patches[cells], halo], "csr")
        twins = equal_cells(linearization, loads.extra, cells)
        run = _Run(self, linearization, loads, twins, np.append(owned[cells], foreign), patches)
        room = max(TILE_BYTES, run.sums.values.nbytes // 4)
        size = room // (8 * self.solver.width(run.load_count))
        done, leaders = 0, run.leaders[owned[local]]
        for tile in in_step(self._comm, topology.tiles(np.unique(leaders), max(size, 8))):
            some = local[np.isin(leaders, tile)]
            with progress.event("Patches"):
                for count in run.solve_patches(owned[some], self.patches[some]):
                    done += count
                    progress.advance("Patches", done, len(local))
        run.send_to_owners(foreign)
        self.bytes_sent += run.bytes_sent
        return run.finish(cells)

    def solve_by_tiles(
        self, linearization: Linearization, loads: PatchLoads
    ) -> Iterator[CellBlocks]:
        """Yield the summed solutions by tiles of local cells, solving all patches of each tile."""
        topology, element = self._topology, self.space.element
        rows = self.patches.nnz * element.vertex_count if loads.separate else self.layout.reach.nnz
        size = LOW_MEMORY_BYTES * len(topology.owned) // max(8 * rows * element.node_count, 1)
        # A tile much smaller than a patch would repeat nearly all its work.
        size = max(size, 4 * np.diff(self.patches.indptr).max(initial=0))
        twins = equal_cells(linearization, loads.extra, np.arange(len(topology.owned)))
        for tile in in_step(self._comm, topology.tiles(topology.owned, size)):
            patches = self.patches[topology.local(tile)]
            run = _Run(self, linearization, loads, twins, tile, patches)
            centres = np.unique(patches.indices).astype(np.int64)
            for _ in run.solve_patches(centres, topology.patches(centres, self.layers)):
                pass
            self.bytes_sent += run.bytes_sent
            yield run.finish(topology.local(tile))

    def correct(self, linearization: Linearization, load: np.ndarray) -> np.ndarray:
        """Return Σ_T q_T for one load on each local cell. Cells without a load are skipped."""
        cells, values = np.flatnonzero(load.any(axis=1)), self.space.zeros()
        values[cells] = np.where(self.space.fixed.nodes[cells], 0.0, load[cells])
        loaded = np.zeros(len(self._topology.cells), np.int8)
        loaded[self._topology.owned[cells]] = values[cells].any(axis=1)
        if (active := total(self._comm, loaded) > 0).any():
            blocks = self.solve(linearization, PatchLoads(extra=values, active=active))
            values[blocks.cells] = blocks.values
        return values

    @cached_property
    def layout(self) -> Layout:
        """The layout of the basis: a vertex's function reaches the patches of its cells."""
        reach = self.patches @ self._topology.incidence
        reach.sort_indices()
        return Layout(self.space, np.arange(len(self.space.fixed.vertices)), reach)

    @cached_property
    def element_correctors_are_small(self) -> bool:
        """Whether all Q_T λ_z together take little memory, and so little time."""
        pairs = self._comm.allreduce(self.patches.nnz)
        return 8 * pairs * self.space.element.hats.size <= _SMALL_BYTES

    @cached_property
    def patches_can_grow(self) -> bool:
        """Whether another layer would add a cell to any patch."""
        wider = self._topology.patches(self._topology.owned, self.layers + 1)
        return anywhere(self._comm, wider.nnz > self.patches.nnz)

    def _needs_petsc(self, choice: str, options: PetscOptions) -> bool:
        sizes, part = np.diff(self.patches.indptr), self.space.motions.floating_parts
        part_sizes = np.bincount(part + 1)[part + 1] * (part >= 0)
        if anywhere(self._comm, (sizes == part_sizes[self._topology.owned]).any()):
            # A patch that covers a whole part without Dirichlet data has a singular stiffness
            # block. Only the petsc solver pivots, and so can factor it.
            return True
        if choice != "auto":
            return choice == "petsc"
        doubles = largest(self._comm, sizes) * self.solver.width(self.space.element.vertex_count)
        return 8 * doubles > _LARGEST_DENSE_PATCH or options.any_under(PREFIX)


def cell_systems(linearization: Linearization, loads: PatchLoads, cells: np.ndarray) -> CellSystems:
    """Return the element matrices and the borders of local cells."""
    space, elements = linearization.space, linearization.operator(cells)
    parts = [linearization.interpolation.rows(cells)]
    if loads.hats:
        parts.append(space.apply(elements, -space.fixed.hats(cells)))
    if loads.extra is not None:
        parts.append(loads.extra[cells, None])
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
    """The summed solutions on some target cells, while they are being accumulated. Collective.

    Of the local targets with equal sums, which precede any others, only one *model* is computed.

    Attributes:
        leaders: For each cell of the mesh, the first cell that is known to have an equal patch.
    """

    def __init__(
        self,
        problems: CorrectorProblems,
        linearization: Linearization,
        loads: PatchLoads,
        twins: np.ndarray,
        targets: np.ndarray,
        target_patches: sparse.csr_array,
    ) -> None:
        self._system = partial(cell_systems, linearization, loads)
        self._space, self._solver = problems.space, problems.solver
        self._topology, self._comm = problems.space.topology, problems.space.comm
        self.bytes_sent = 0
        # The label of each load of each cell.
        cells = self._topology.cells
        hats = np.arange(cells.size).reshape(cells.shape) if loads.separate else cells
        extra = np.full((len(cells), int(loads.extra is not None)), len(self._topology.points))
        extra += 0 if loads.numbers is None else loads.numbers[:, None]
        self._labels = np.hstack([hats, extra]) if loads.hats else extra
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
        own = targets[self._topology.owner[targets] == self._comm.rank]
        self._twins, self.leaders, self._models = twins, np.arange(len(cells)), np.arange(len(own))
        if (twins != self.leaders).any():
            centres = np.flatnonzero(np.bincount(target_patches[: len(own)].indices))
            centres = centres if loads.active is None else centres[loads.active[centres]]
            patches = self._topology.patches(centres, problems.layers)
            equal = equal_sums(self._space, twins, centres, patches, own, self._rows_of)
            self.leaders[centres], self._models = equal
            is_copy = np.isin(self._topology.owned, own[own != own[self._models]])
            self._position[self._topology.gathered(is_copy) > 0] = -1
        element = self._space.element
        widths = element.node_count, element.vertex_count + self.load_count
        self.sums = Solutions(*(np.zeros((layout.nnz, width)) for width in widths))

    def solve_patches(self, centres: np.ndarray, patches: sparse.csr_array) -> Iterator[int]:
        """Add the solutions of some patches, yielding how many each step has dealt with."""
        kept = np.flatnonzero(patches @ (self._position >= 0))
        kept = kept[np.argsort(self.leaders[centres[kept]], kind="stable")]
        yield len(centres) - len(kept)
        centres, patches = centres[kept], patches[kept]
        members, width = patches.indices.astype(np.int64), self._solver.width(self.load_count)
        needed = np.flatnonzero(np.bincount(twins := self._twins[members]))
        cells, data, slot, sent = share_cell_data(self._topology, needed, width, self._pack)
        self.bytes_sent += sent
        rows = self._rows_of(centres.repeat(np.diff(patches.indptr)), members)
        first, groups = patches.indptr.astype(np.int64), patch_groups(self._space, centres, patches)
        batch = PatchBatch(first, members, groups, cells, data, slot[twins], rows)
        with fail_together(self._comm):
            yield from self._solver.solve(batch, self.sums)

    def send_to_owners(self, foreign: np.ndarray) -> None:
        """Send the rows of other ranks' cells to those ranks, which add them to their own."""
        element = self._space.element
        halo = self._topology.by_owner(foreign[self._position[foreign] >= 0])
        nodes = element.skeleton_count if self._solver.condenses else element.node_count
        own_rows = {rank: self._rows(cells) for rank, cells in request(self._comm, halo).items()}
        for array, width in zip(self.sums, (nodes, self.sums.border_values.shape[1]), strict=True):
            outgoing = {rank: array[self._rows(cells), :width] for rank, cells in halo.items()}
            incoming = {rank: np.empty((len(rows), width)) for rank, rows in own_rows.items()}
            self.bytes_sent += sum(part.nbytes for part in outgoing.values())
            with progress.event("Exchange"):
                exchange(self._comm, outgoing, incoming)
            for rank, rows in own_rows.items():
                array[rows, :width] += incoming[rank]

    def finish(self, cells: np.ndarray) -> CellBlocks:
        """Return the complete sums on the leading targets, which are these local cells."""
        first = self._first[: len(cells) + 1]
        values = self.sums.values
        values.resize((first[-1], values.shape[1]), refcheck=False)
        is_model = self._models == np.arange(len(cells))
        reached = np.flatnonzero(np.diff(first) * is_model * self._solver.condenses)
        with progress.event("Recover"), fail_together(self._comm):
            for chunk in self._space.hierarchy.chunks(reached):
                ranges = np.column_stack([first[chunk], first[chunk + 1]])
                self._solver.recover(self._system(cells[chunk]), ranges, self.sums)
        for copy, model in zip(np.flatnonzero(~is_model), self._models[~is_model], strict=True):
            values[first[copy] : first[copy + 1]] = values[first[model] : first[model + 1]]
        return CellBlocks(cells, first, self._row_labels[: first[-1]], values)

    def _pack(self, cells: np.ndarray, out: np.ndarray) -> None:
        with progress.event("Condense"):
            for rows in self._space.hierarchy.chunks(np.arange(len(cells))):
                systems = self._system(self._topology.local(cells[rows]))
                self._solver.pack(cells[rows], systems, out[rows[0] : rows[-1] + 1])

    def _rows_of(self, centres: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the rows of each centre's solutions on a cell, or -1 if that is no target."""
        labels = self._labels[centres]
        return find_rows(self._first, self._row_labels, self._position[cells], labels)

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        positions = self._position[cells]
        return consecutive(self._first[positions], np.diff(self._first)[positions])
