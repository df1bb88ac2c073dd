"""The nodes of a pattern on all coarse cells: the fine mesh, or a coarser level of multigrid."""

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.kernels.multigrid import spread_skeleton, sum_skeleton
from lod_fenicsx.linear.matrix import BatchedSpace
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import consecutive


class Grid:
    """Joins the copies that the cells have of a node. Its methods are collective.

    A *skeleton vector* has an entry for each skeleton node of this rank's cells. Those that other
    ranks have too come first, and only they are exchanged. The last entry stands for all nodes of
    the cells that fill up the last batch.

    Attributes:
        positions: The entry for each skeleton node of each cell, batched.
        sums: A skeleton vector to work in.
    """

    def __init__(self, space: BatchedSpace, pattern: Subdivision) -> None:
        self.space, self.pattern, comm = space, pattern, space.comm
        # The components of a node stay side by side.
        topology, count = space.fine.hierarchy.topology, pattern.components
        entities, owner = topology.entities[topology.owned], topology.entity_owner
        sizes = np.zeros(len(topology.valence), np.int64)
        sizes[topology.entities] = count * np.diff(pattern.scalar.slot_start[:-1])
        uses = np.bincount(entities.ravel(), minlength=len(sizes))
        is_shared = total(comm, (uses > 0).astype(np.int32)) > 1
        shared, private = (np.flatnonzero((uses > 0) & kind) for kind in (is_shared, ~is_shared))
        held = np.append(shared, private)
        self._is_owned = np.append((owner[held] == comm.rank).repeat(sizes[held]), False)
        self.sums = np.zeros(len(self._is_owned))

        first = pattern.scalar.skeleton_entries(
            topology.cells[topology.owned], entities, starts_in(held, sizes // count)
        )
        nodes = np.full(
            (space.batches * BATCH, first.shape[1], count), len(self.sums) - 1, np.int32
        )
        nodes[: len(first)] = count * first[:, :, None] + np.arange(count)
        self.positions = nodes.reshape(-1, BATCH, pattern.skeleton_count).swapaxes(1, 2).copy()

        self._exchange: tuple[SharedVector, PETSc.Vec] | None = None
        self._shared_count, sizes = sizes[shared].sum(), sizes * is_shared
        if is_shared.any():
            starts = starts_in(np.argsort(owner, kind="stable"), sizes)
            owned = int(sizes[owner == comm.rank].sum())
            vector = SharedVector(comm, owned, consecutive(starts[shared], sizes[shared]))
            self._exchange = vector, PETSc.Vec().createMPI((owned, PETSc.DETERMINE), comm=comm)

    def zeros(self) -> np.ndarray:
        """A batched array with an entry for each node."""
        return self.space.zeros(self.pattern.node_count)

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
        sum_skeleton(self.positions, residual, self.sums)
        return self.sum_over_ranks()

    def summed(self, residual: np.ndarray) -> np.ndarray:
        """A residual with its true entry in each copy of a node."""
        out = self.zeros()
        out[:] = residual
        spread_skeleton(self.positions, self.on_skeleton(out), out)
        return out

    def numbers(self, is_used: np.ndarray) -> tuple[np.ndarray, int]:
        """Consecutive numbers for some nodes, -1 at the others, and how many this rank owns."""
        comm, skeleton = self.space.comm, self.pattern.skeleton_count
        is_own = self._is_owned & (self.on_skeleton(is_used.astype(float)) > 0)
        inside = is_used[:, skeleton:].swapaxes(1, 2)
        on_skeleton, owned = int(is_own.sum()), int(is_own.sum() + inside.sum())
        start = sum(comm.allgather(owned)[: comm.rank])
        self.sums[:] = (start + is_own.cumsum()) * is_own
        out = self.zeros()
        spread_skeleton(self.positions, self.sum_over_ranks(), out)
        out[:, skeleton:].swapaxes(1, 2)[inside] = 1 + start + np.arange(on_skeleton, owned)
        return out.astype(PETSc.IntType) - 1, owned


def starts_in(order: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where each of some blocks starts, if they are laid out in this order."""
    starts = np.zeros_like(sizes)
    starts[order] = sizes[order].cumsum() - sizes[order]
    return starts
