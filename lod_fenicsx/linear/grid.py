"""The nodes of a pattern on all coarse cells: the fine mesh, or a coarser level of multigrid."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.kernels.multigrid import spread_copies, sum_copies
from lod_fenicsx.linear.matrix import BatchedSpace
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import consecutive


class VectorNumbering(NamedTuple):
    """Some nodes as the entries of a distributed vector.

    Attributes:
        rows: Each node's place among the entries that this rank's cells have, batched. The nodes
            that are left out get the place after the last.
        names: The global number of each place. Those that this rank owns ascend.
        first: The first global number of each rank, and then their count.
    """

    rows: np.ndarray
    names: np.ndarray
    first: np.ndarray


class Grid:
    """Joins the copies that the cells have of a node. Its methods are collective.

    A *skeleton vector* has an entry for each skeleton node of this rank's cells. Those that other
    ranks have too come first, and only they are exchanged. The last entry stands for all nodes of
    the cells that fill up the last batch.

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
        held = np.append(shared, private)
        self._is_owned = np.append((owner[held] == comm.rank).repeat(sizes[held]), False)
        self.sums = np.zeros(len(self._is_owned))

        cells, starts = topology.cells[topology.owned], starts_in(held, sizes // count)
        first = element.scalar.skeleton_entries(cells, entities, starts)
        shape = space.batches * BATCH, first.shape[1], count
        nodes = np.full(shape, len(self.sums) - 1, np.int32)
        nodes[: len(first)] = count * first[:, :, None] + np.arange(count)
        self.positions = nodes.reshape(-1, BATCH, element.skeleton_count).swapaxes(1, 2).copy()

        self._exchange: tuple[SharedVector, PETSc.Vec] | None = None
        self._shared_count, sizes = sizes[shared].sum(), sizes * is_shared
        if is_shared.any():
            starts = starts_in(np.argsort(owner, kind="stable"), sizes)
            owned = int(sizes[owner == comm.rank].sum())
            vector = SharedVector(comm, owned, consecutive(starts[shared], sizes[shared]))
            self._exchange = vector, PETSc.Vec().createMPI((owned, PETSc.DETERMINE), comm=comm)

    def zeros(self) -> np.ndarray:
        """A batched array with an entry for each node."""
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
        """A residual's true entries there, in `sums`."""
        sum_copies(self.positions, residual, self.sums)
        return self.sum_over_ranks()

    def summed(self, residual: np.ndarray) -> np.ndarray:
        """A residual with its true entry in each copy of a node."""
        out = self.zeros()
        out[:] = residual
        spread_copies(self.positions, self.on_skeleton(out), out)
        return out

    def number(self, is_used: np.ndarray) -> VectorNumbering:
        """Make the marked nodes the entries of a distributed vector."""
        comm, skeleton = self.space.comm, self.element.skeleton_count
        is_held = self.on_skeleton(is_used.astype(float)) > 0
        is_own, inside = self._is_owned & is_held, is_used[:, skeleton:].swapaxes(1, 2)
        counts = comm.allgather(int(is_own.sum() + inside.sum()))
        first = np.append(0, np.cumsum(counts))
        self.sums[:] = (first[comm.rank] + is_own.cumsum() - 1) * is_own
        own_inside = np.arange(first[comm.rank] + is_own.sum(), first[comm.rank + 1])
        names = np.append(self.sum_over_ranks()[is_held], own_inside).astype(PETSc.IntType)
        rows = np.full(is_used.shape, len(names), np.int32)
        rows[:, :skeleton] = np.where(is_held, is_held.cumsum() - 1, len(names))[self.positions]
        rows[:, skeleton:].swapaxes(1, 2)[inside] = np.arange(is_held.sum(), len(names))
        return VectorNumbering(rows, names, first)


def starts_in(order: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where each of some blocks starts, if they are laid out in this order."""
    starts = np.zeros_like(sizes)
    starts[order] = sizes[order].cumsum() - sizes[order]
    return starts
