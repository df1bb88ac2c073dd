"""A box of equal voxels, cut along its last axis into a slab for each rank. It needs no mesh.

An array on a slab has an entry for each node, indexed [z, y, x], and a voxel takes the entry of its
lowest corner. A 2D box is indexed [y, 0, x]. The nodes on an upper side are *copies* where the box
goes on, be it on another rank or by periodicity. A function has its value in the copies too, and a
residual is zero there.
"""

import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.kernels.voxels import RUN
from lod_fenicsx.mesh.pieces import glued_pieces
from lod_fenicsx.runtime.parallel import lasting_comm

# The MPI tag of the planes that neighbouring slabs exchange.
_SEAM_TAG = 7303


class Slab:
    """This rank's part of the box. Building it and its methods are collective.

    Args:
        cells, size: The voxels of the whole box along x, y and z, and its sides.

    Attributes:
        axes: The array's axis for x, y and z.
        planes: This rank's layers of the whole box. There may be none.
        voxels, shape: The numbers of this rank's voxels and nodes along the array's axes.
        corners: The offsets of a voxel's corners from its lowest one in a flat array, x fastest.
        steps: The offset of the next node along x, y and z.
    """

    def __init__(
        self, comm: MPI.Comm, cells: Sequence[int], size: np.ndarray, is_periodic: bool
    ) -> None:
        self.comm, self.is_periodic = lasting_comm(comm), is_periodic
        self.cells, self.size = tuple(cells), size
        self.dim, self.widths = len(cells), size / cells
        self.axes = (2, 1, 0) if self.dim == 3 else (2, 0)
        bounds = planes_of_ranks(cells[-1], comm.size)
        self.planes = range(*bounds[comm.rank : comm.rank + 2])
        rows = cells[1] if self.dim == 3 else 1
        self.voxels = len(self.planes), rows, cells[0]
        self.shape = len(self.planes) + 1, rows + (self.dim == 3), cells[0] + 1
        strides = np.array([self.shape[1] * self.shape[2], self.shape[2] * (self.dim == 3), 1])
        self.corners = np.indices((2, 2, 2)).reshape(3, 8).T @ strides
        self.steps = strides[list(self.axes)]
        self._below = self._above = MPI.PROC_NULL
        if self.planes:
            ranks = np.flatnonzero(np.diff(bounds)).tolist()
            ends = (ranks[-1], ranks[0]) if is_periodic else (MPI.PROC_NULL,) * 2
            ring, at = [ends[0], *ranks, ends[1]], ranks.index(comm.rank)
            self._below, self._above = ring[at], ring[at + 2]

    def with_periodicity(self, is_periodic: bool) -> "Slab":
        """Return a slab of the same box, which can share arrays with this slab."""
        return Slab(self.comm, self.cells, self.size, is_periodic)

    def zeros(self, *leading: int, dtype: type = float) -> np.ndarray:
        """Return flat arrays with an entry for each node, and room for a kernel to overrun."""
        length = -(-(math.prod(self.shape) + 2 * RUN) // LANES) * LANES
        return np.zeros((*leading, length), dtype)

    def nodes(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of flat arrays that is indexed [z, y, x]."""
        return flat[..., : math.prod(self.shape)].reshape(*flat.shape[:-1], *self.shape)

    def inside(self, flat: np.ndarray) -> np.ndarray:
        """Return a view [z, y, x] of the entries that stand for voxels."""
        return self._first(flat, self.voxels)

    def to_last_voxel(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of a flat array's entries that have all the corners of a voxel."""
        return flat[: max(math.prod(self.shape) - self.corners[7], 0)]

    def sides(self, flat: np.ndarray, axis: int, of_voxels: bool = False) -> list[np.ndarray]:
        """Return views of the nodes or voxels on the box's lower and upper side along an axis."""
        entries = self.inside(flat) if of_voxels else self.nodes(flat)
        layers = np.moveaxis(entries, self.axes[axis] - 3, 0)
        has_ends = [bool(self.planes)] * 2
        if axis == self.dim - 1:
            has_ends = [end in self.planes for end in (0, self.cells[-1] - 1)]
        ends = layers[:1], layers[-1:]
        return [end if has else end[:0] for end, has in zip(ends, has_ends, strict=True)]

    def owned(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of the nodes that are not copies."""
        ends = [self.voxels[0] + (self.cells[-1] - 1 in self.planes), *self.shape[1:]]
        return self._first(flat, self.voxels if self.is_periodic else ends)

    def spread(self, flat: np.ndarray) -> np.ndarray:
        """Give the copies the values of their nodes."""
        for _, copies, values in self._seams(flat):
            copies[:] = values
        return flat

    def spread_along(self, axis: int, values: np.ndarray) -> None:
        """Fill in the copy among values that depend only on the index along one array axis."""
        if axis == 0:
            received = self._exchange(values[:1], self._below, self._above)
            values[-1:] = values[-1:] if self._above == MPI.PROC_NULL else received
        elif self.is_periodic:
            values[-1] = values[0]

    def fold(self, flat: np.ndarray) -> np.ndarray:
        """Move the terms at the copies to their nodes."""
        nodes = self.nodes(flat)
        for layers in self._periodic_layers(nodes):
            layers[0] += layers[-1]
            layers[-1] = 0
        terms = self._exchange(nodes[..., -1, :, :], self._above, self._below)
        if self._above != MPI.PROC_NULL:
            nodes[..., -1, :, :] = 0
        if self._below != MPI.PROC_NULL:
            nodes[..., 0, :, :] += terms
        return flat

    def pieces(self, chosen: np.ndarray, by_faces: bool) -> tuple[np.ndarray, np.ndarray]:
        """Find the connected pieces of the chosen voxels, joined by faces alone or by any node.

        Returns:
            The piece of each voxel or -1, and whether each piece winds round each axis.
        """
        from scipy import ndimage

        # The copies stand for the voxels beyond a seam, so their labels link pieces across it.
        marks, labels = self.nodes(self.spread(chosen.copy())), self.zeros(dtype=np.int32)
        neighbours = ndimage.generate_binary_structure(3, 1 if by_faces else 3)
        counts = self.comm.allgather(ndimage.label(marks, neighbours, self.nodes(labels)))
        labels += (labels > 0) * np.int32(sum(counts[: self.comm.rank])) - 1
        links = [np.zeros((0, 2 + self.dim), int)]
        for axis, copies, values in self._seams(labels):
            pairs = np.unique(copies[copies >= 0].astype(np.int64) << 32 | values[copies >= 0])
            goes_round = axis < self.dim - 1 or self.planes.stop == self.cells[-1]
            steps = np.tile(goes_round * (np.arange(self.dim) == axis), (len(pairs), 1))
            links.append(np.column_stack([pairs >> 32, pairs & 0xFFFFFFFF, steps]))
        joined = np.concatenate(self.comm.allgather(np.concatenate(links)))
        glued, winds = glued_pieces(joined[:, 0], joined[:, 1], joined[:, 2:], sum(counts))
        return np.where(chosen, glued[labels], np.int32(-1)), winds

    def _first(self, flat: np.ndarray, counts: Sequence[int]) -> np.ndarray:
        return self.nodes(flat)[..., : counts[0], : counts[1], : counts[2]]

    def _seams(self, flat: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each axis that has copies, a view of the copies, and the values of their nodes."""
        nodes = self.nodes(flat)
        for axis, layers in enumerate(self._periodic_layers(nodes)):
            yield axis, layers[-1], layers[0]
        values = self._exchange(nodes[..., 0, :, :], self._below, self._above)
        if self._above != MPI.PROC_NULL:
            yield self.dim - 1, nodes[..., -1, :, :], values

    def _periodic_layers(self, nodes: np.ndarray) -> list[np.ndarray]:
        return [np.moveaxis(nodes, axis - 3, 0) for axis in self.axes[:-1] * self.is_periodic]

    def _exchange(self, plane: np.ndarray, target: int, source: int) -> np.ndarray:
        received = np.empty(plane.shape, plane.dtype)
        self.comm.Sendrecv(plane.copy(), target, _SEAM_TAG, received, source, _SEAM_TAG)
        return received


def planes_of_ranks(count: int, ranks: int) -> np.ndarray:
    """Share `count` layers among the ranks. Return each rank's first layer, and last `count`."""
    return np.arange(ranks + 1) * count // ranks
