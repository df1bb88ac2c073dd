"""The matrix of two-point finite volumes, which has an unknown in each voxel.

The flows through the faces form a field without divergence. By the principle of least
complementary energy, its effective conductivity is a lower bound of the voxels' true one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lod_fenicsx.kernels import faces as kernels
from lod_fenicsx.kernels.aggregates import Aggregates, Couplings
from lod_fenicsx.linear.voxels.matrix import Links, VoxelMatrix
from lod_fenicsx.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class FaceMatrix(VoxelMatrix):
    """The finite volumes of a scalar with diagonal tensors. Its methods are collective.

    Along the `fixed_axes`, u is given on the sides of the box, half a voxel from the unknowns.

    Attributes:
        chosen: The voxels that take part, unless all do.
    """

    chosen: np.ndarray | None = None
    joins_by_faces = True

    def restricted_to(self, chosen: np.ndarray) -> "FaceMatrix":
        return replace(self, chosen=chosen)

    def multiply(self, function: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._flows(np.zeros(self.space.slab.dim), function, out)
        return out

    def respond(
        self, gradient: np.ndarray, function: np.ndarray, out: np.ndarray
    ) -> tuple[float, np.ndarray]:
        slab = self.space.slab
        flows, energies = total(slab.comm, self._flows(gradient[0] * slab.widths, function, out))
        return float(energies.sum()), (flows * slab.widths)[None]

    def links(self) -> Links:
        slab, steps = self.space.slab, self.space.slab.steps
        sizes, diagonal = slab.zeros(slab.dim), slab.zeros()
        for axis, (own, step) in enumerate(zip(sizes, steps, strict=True)):
            # The largest eigenvalue of a face's matrix is twice its conductance.
            np.multiply(self._conductances(axis), 2, own)
            diagonal += own
            diagonal[step:] += own[:-step]
        for _, _, conductances, (side,) in self._walls(diagonal):
            side += conductances
        corners = np.column_stack([0 * steps, steps])
        return Links(sizes, corners, self.folded(diagonal))

    def couplings(self, aggregates: Aggregates, motions: np.ndarray, count: int) -> Couplings:
        labels, size = aggregates.labels, count + 1
        between, diagonal = sparse.csr_array((size, size)), np.zeros(size)
        for axis, step in enumerate(self._faces.steps):
            conductances = self._conductances(axis)[:-step]
            is_cut = (conductances > 0) & (labels[:-step] != labels[step:])
            ends = labels[:-step][is_cut], labels[step:][is_cut]
            between += sparse.csr_array((conductances[is_cut], ends), shape=between.shape)
        for _, _, conductances, (side,) in self._walls(labels):
            diagonal += np.bincount(side.ravel(), conductances.ravel(), size)
        between += between.T
        diagonal += between.sum(axis=1)
        upper, own = sparse.triu(between[:count, :count], 1, "coo"), np.arange(count)
        pairs = np.column_stack([np.append(own, upper.row), np.append(own, upper.col)])
        return Couplings(pairs, np.append(diagonal[:count], -upper.data)[:, None, None])

    @cached_property
    def _faces(self) -> kernels.Faces:
        slab, diagonals = self.space.slab, self.tensors[:, 0, :, 0].diagonal(0, 1, 2)
        # Where all tensors are multiples of one, a single array serves all axes.
        shape = np.abs(diagonals[0]) / np.abs(diagonals[0]).max()
        is_alike = shape.all() and np.array_equal(diagonals, diagonals[:, :1] / shape[0] * shape)
        factors = diagonals[:, :1] / shape[0] if is_alike else diagonals
        conductivities = factors.T @ self.coefficients
        if self.chosen is not None:
            conductivities *= self.chosen
        weights = 2 * slab.widths.prod() / slab.widths**2 * (shape if is_alike else 1)
        planes, rows, length = slab.voxels
        starts = np.add.outer(slab.shape[1] * np.arange(planes), np.arange(rows)) * slab.shape[2]
        slab.spread(conductivities)
        return kernels.Faces(conductivities, weights, slab.steps, starts.ravel(), length)

    def _conductances(self, axis: int) -> np.ndarray:
        """Return the conductance of each voxel's upper face along an axis."""
        slab, (conductivities, weights, steps, *_) = self.space.slab, self._faces
        k, out = conductivities[axis % len(conductivities)], slab.zeros()
        own, beyond = slab.inside(k), slab.inside(np.roll(k, -steps[axis]))
        for plane, a, b in zip(slab.inside(out), own, beyond, strict=True):
            plane[:] = weights[axis] * a * b / (a + b + kernels.TINY)
        return out

    def _walls(self, *flats: np.ndarray) -> Iterator[tuple[int, int, np.ndarray, list[np.ndarray]]]:
        """Yield each fixed side's axis, outward sign, conductances, and part of the `flats`."""
        slab, (conductivities, weights, *_) = self.space.slab, self._faces
        for axis in self.fixed_axes:
            arrays = conductivities[axis % len(conductivities)], *flats
            sides = [slab.sides(flat, axis, of_voxels=True) for flat in arrays]
            for sign, k, *views in zip((-1, 1), *sides, strict=True):
                yield axis, sign, weights[axis] * k, views

    def _flows(self, rises: np.ndarray, function: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Do as `kernels.multiply`, but include the fixed sides, and fold the residual."""
        slab = self.space.slab
        sums = kernels.multiply(self._faces, slab.spread(function)[0], out[0], rises)
        for axis, sign, conductances, (u, residual) in self._walls(function[0], out[0]):
            differences = sign * rises[axis] / 2 - u
            flows = conductances * differences
            residual -= flows
            sums[:, axis] += sign * flows.sum() / 2, np.vdot(flows, differences)
        self.folded(out)
        return sums
