"""The nodes of a pattern on all coarse cells: the fine mesh, or a coarser level of multigrid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.kernels.batched import BATCH, spread_copies, sum_copies
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.sparse import summed_matrix
from lod_fenicsx.mesh.element import Element, copies
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import consecutive


@dataclass(frozen=True, eq=False)
class VectorNumbering:
    """Some nodes as the unknowns of PETSc's vectors and matrices. The methods are collective.

    Attributes:
        rows: Each node's place among the unknowns that this rank's cells have, batched. The nodes
            that are left out get the place after the last.
        names: The global number of each place. The numbers that this rank owns ascend.
        first: The first global number of each rank, and then the number of unknowns.
    """

    comm: MPI.Comm
    rows: np.ndarray
    names: np.ndarray
    first: np.ndarray

    def matrix(self, terms: tuple, block: int = 1, shift: float = 0.0) -> PETSc.Mat:
        """Return the `summed_matrix` of COO or CSR terms, by local place and global column."""
        local = sparse.csr_array(terms, shape=(len(self.names), self.first[-1]))
        return summed_matrix(self.comm, local, (self.names, self.first), block, shift)

    def sum_into(self, vector: PETSc.Vec, terms: np.ndarray) -> None:
        """Set each entry of a vector to the sum of the cells' batched terms."""
        shared, work = self._transfer
        sum_copies(self.rows, terms, work)
        shared.sum_into(vector, work[:-1])

    def solve(
        self, vectors: tuple, solver: Callable[..., None], residual: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Call `solver(load, solution)` on two PETSc vectors, for a batched residual and result."""
        (shared, work), (solution, load) = self._transfer, vectors
        self.sum_into(load, residual)
        solver(load, solution)
        work[:-1], work[-1] = shared.spread(solution), 0.0
        spread_copies(self.rows, work, out)
        return out

    @cached_property
    def _transfer(self) -> tuple[SharedVector, np.ndarray]:
        owned = np.diff(self.first)[self.comm.rank]
        return SharedVector(self.comm, owned, self.names), np.zeros(len(self.names) + 1)


class Grid:
    """Joins the copies that the cells have of a node. Its methods are collective.

    A *skeleton vector* has an entry for each skeleton node of this rank's cells. The nodes that
    other ranks have too come first, and only they are exchanged. The last entry stands for all
    nodes of the cells that fill up the last batch.

    Attributes:
        positions: The entry for each skeleton node of each cell, batched.
        sums: A skeleton vector to work in.
    """

    def __init__(self, space: BatchedSpace, element: Element) -> None:
        self.space, self.element, comm = space, element, space.comm
        # The components of a node stay side by side.
        topology, count = space.fine.hierarchy.topology, element.components
        # At a low refinement the faces, or even the edges, have no nodes. Their slots come last.
        slot_sizes = np.trim_zeros(np.diff(element.scalar.slot_start[:-1]), "b")
        entities = topology.entities[:, : len(slot_sizes)]
        sizes = np.zeros(entities.max() + 1, np.int64)
        sizes[entities] = count * slot_sizes
        entities, owner = entities[topology.owned], topology.entity_owner[: len(sizes)]
        uses = np.bincount(entities.ravel(), minlength=len(sizes))
        is_shared = total(comm, (uses > 0).astype(np.int32)) > 1
        shared, private = (np.flatnonzero((uses > 0) & kind) for kind in (is_shared, ~is_shared))
        present = np.append(shared, private)
        self._is_owned = np.append((owner[present] == comm.rank).repeat(sizes[present]), False)
        self.sums = np.zeros(len(self._is_owned))

        cells, starts = topology.cells[topology.owned], starts_in(present, sizes // count)
        first = element.scalar.skeleton_entries(cells, entities, starts)
        self.positions = batched_positions(copies(first, count), len(self.sums) - 1)

        self._exchange: tuple[SharedVector, PETSc.Vec] | None = None
        self._shared_count, sizes = sizes[shared].sum(), sizes * is_shared
        if is_shared.any():
            starts = starts_in(np.argsort(owner, kind="stable"), sizes)
            owned = int(sizes[owner == comm.rank].sum())
            vector = SharedVector(comm, owned, consecutive(starts[shared], sizes[shared]))
            self._exchange = vector, PETSc.Vec().createMPI((owned, PETSc.DETERMINE), comm=comm)

    def zeros(self) -> np.ndarray:
        """Return a batched array with an entry for each node."""
        return self.space.zeros(self.element.node_count)

    def sum_over_ranks(self) -> np.ndarray:
        """Complete `sums` with the other ranks' terms, and return it."""
        self.sums[-1] = 0.0
        if self._exchange is not None:
            (shared, whole), own = self._exchange, self.sums[: self._shared_count]
            shared.sum_into(whole, own)
            own[:] = shared.spread(whole)
        return self.sums

    def on_skeleton(self, residual: np.ndarray) -> np.ndarray:
        """Return a residual's true entries on the skeleton, in `sums`."""
        sum_copies(self.positions, residual, self.sums)
        return self.sum_over_ranks()

    def summed(self, residual: np.ndarray) -> np.ndarray:
        """Return a residual with its true entry in each copy of a node."""
        out = self.zeros()
        out[:] = residual
        spread_copies(self.positions, self.on_skeleton(out), out)
        return out

    def number(self, is_used: np.ndarray, is_free: np.ndarray | bool = True) -> VectorNumbering:
        """Make the used nodes unknowns. An unknown that is not free is tied to no node."""
        comm, skeleton = self.space.comm, self.element.skeleton_count
        is_present = self.on_skeleton(is_used.astype(float)) > 0
        is_own, inside = self._is_owned & is_present, is_used[:, skeleton:].swapaxes(1, 2)
        counts = comm.allgather(int(is_own.sum() + inside.sum()))
        first = np.append(0, np.cumsum(counts))
        self.sums[:] = (first[comm.rank] + is_own.cumsum() - 1) * is_own
        own_inside = np.arange(first[comm.rank] + is_own.sum(), first[comm.rank + 1])
        names = np.append(self.sum_over_ranks()[is_present], own_inside).astype(PETSc.IntType)
        rows = np.full(is_used.shape, len(names), np.int32)
        places = np.where(is_present, is_present.cumsum() - 1, len(names))
        rows[:, :skeleton] = places[self.positions]
        rows[:, skeleton:].swapaxes(1, 2)[inside] = np.arange(is_present.sum(), len(names))
        return VectorNumbering(comm, np.where(is_free, rows, len(names)), names, first)


def batched_positions(positions: np.ndarray, spare: int) -> np.ndarray:
    """Return (cells, nodes) positions in batched form, with `spare` for -1 and for unused lanes."""
    padded = np.pad(positions, ((0, -len(positions) % BATCH), (0, 0)), constant_values=-1)
    padded[padded < 0] = spare
    return padded.reshape(-1, BATCH, padded.shape[1]).swapaxes(1, 2).astype(np.int32, order="C")


def starts_in(order: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return where each block starts, if the blocks are laid out in this order."""
    starts = np.zeros_like(sizes)
    starts[order] = sizes[order].cumsum() - sizes[order]
    return starts
