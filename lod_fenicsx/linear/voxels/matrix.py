"""The stiffness matrix of multilinear elements on voxels, from their materials alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from lod_fenicsx.kernels import voxels as kernels
from lod_fenicsx.kernels.aggregates import Aggregates, Couplings, couple
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.runtime.parallel import combined, total

# Row m turns the values at a voxel's corners into mode m of `kernels.voxels`.
_TO_MODES = hadamard(8)[:, ::-1]


@dataclass(frozen=True, eq=False)
class VoxelSpace:
    """The functions on a slab, as flat arrays (components, entries)."""

    slab: Slab
    components: int

    def zeros(self) -> np.ndarray:
        return self.slab.zeros(self.components)

    def dot(self, function: np.ndarray, residual: np.ndarray) -> float:
        """Test a residual with a function. Collective."""
        return combined(self.slab.comm, np.vdot(function, residual))


class Links(NamedTuple):
    """The element or face matrices that sum to the whole matrix. An entry has one of each kind.

    Attributes:
        sizes: A bound of each link's largest eigenvalue, (kinds, entries).
        corners: The offsets of a link's unknowns from its entry, (kinds, unknowns).
        diagonal: The sum of the sizes at each unknown, which bounds the whole matrix.
    """

    sizes: np.ndarray
    corners: np.ndarray
    diagonal: np.ndarray


@dataclass(frozen=True, eq=False)
class VoxelMatrix:
    """∫ ∇v : C : ∇w, where a voxel's C is a sum of a few tensors. Its methods are collective.

    Attributes:
        tensors: The few symmetric tensors, (tensors, components, dim, components, dim).
        coefficients: The tensors' factors in each voxel, (tensors, entries).
        fixed_axes: The axes along which the nodes on both sides of the box are fixed.
        pins: The entries of further fixed nodes.
    """

    space: VoxelSpace
    tensors: np.ndarray
    coefficients: np.ndarray
    fixed_axes: tuple[int, ...] = ()
    pins: np.ndarray | None = None
    #: Whether voxels that share only an edge or a corner are apart.
    joins_by_faces = False

    @property
    def is_diagonal(self) -> bool:
        """Whether u is a scalar, and all tensors are diagonal."""
        _, components, dim = self.tensors.shape[:3]
        return components == 1 and not (self.tensors[:, 0, :, 0] * (1 - np.eye(dim))).any()

    @cached_property
    def is_plain(self) -> bool:
        """Whether u is a scalar, and there is a single diagonal tensor."""
        return len(self.tensors) == 1 and self.is_diagonal

    def restricted_to(self, chosen: np.ndarray) -> "VoxelMatrix":
        """Return the matrix of only the chosen voxels."""
        return replace(self, coefficients=self.coefficients * chosen)

    def multiply(self, function: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Return the residual A f, which is zero at the fixed nodes. Renew the copies of f."""
        if self.is_plain:
            kernels.multiply_plainly(self._voxels, self.space.slab.spread(function), out)
        else:
            self._multiply(function, out, np.zeros((0, 0)))
        return self.folded(out)

    def respond(
        self, gradient: np.ndarray, function: np.ndarray, out: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Set out to the residual of u = Gx + f. Return u's energy and its flux integral."""
        slab, means = self.space.slab, np.zeros((2, self.space.components, 8))
        means[0][:, self._slopes] = 4 * slab.widths * gradient
        energy = self._multiply(function, out, means.reshape(2, -1))
        self.folded(out)
        flux = total(slab.comm, 4 * slab.widths * means[1][:, self._slopes])
        return combined(slab.comm, energy), flux

    def fluxes(self, gradient: np.ndarray, function: np.ndarray) -> np.ndarray:
        """Return each voxel's mean flux of Gx + f, (z, y, x, components, dim). f has its copies."""
        slab, size = self.space.slab, gradient.size
        out, nodes = np.zeros((*slab.voxels, size)), np.moveaxis(slab.nodes(function), 0, -1)
        for plane, factors in enumerate(np.moveaxis(slab.inside(self.coefficients), 0, -1)):
            slopes = np.empty((*slab.voxels[1:], *gradient.shape))
            for axis, along in enumerate(slab.axes):
                means = np.diff(nodes[plane : plane + 2], axis=along) / slab.widths[axis]
                for other in set(slab.axes) - {along}:
                    means = (np.delete(means, 0, other) + np.delete(means, -1, other)) / 2
                slopes[..., axis] = means[0] + gradient[:, axis]
            for t, tensor in enumerate(self.tensors.reshape(-1, size, size)):
                out[plane] += factors[..., t, None] * (slopes.reshape(out[plane].shape) @ tensor)
        return out.reshape(*slab.voxels, *gradient.shape)

    def folded(self, flat: np.ndarray) -> np.ndarray:
        """Make a residual of terms at nodes, in place: fold the copies, and clear fixed nodes."""
        slab = self.space.slab
        slab.fold(flat)
        # Finite volumes have no unknowns on the sides of the box.
        for axis in () if self.joins_by_faces else self.fixed_axes:
            for side in slab.sides(flat, axis):
                side[:] = 0
        if self.pins is not None:
            flat[..., self.pins] = 0
        return flat

    @cached_property
    def elements(self) -> np.ndarray:
        """The element matrix of each tensor, with the corners slowest."""
        count, size = self._in_modes.shape[:2]
        modes = self._in_modes.reshape(count, size // 8, 8, size // 8, 8)
        by_corner = np.einsum("ma,tcmdn,nb->tacbd", _TO_MODES, modes, _TO_MODES, optimize=True)
        return np.ascontiguousarray(by_corner.reshape(count, size, size))

    def links(self) -> Links:
        """Return a link for each voxel, which stands for its element matrix."""
        slab, radii = self.space.slab, np.abs(np.linalg.eigvalsh(self.elements)).max(axis=1)
        sizes = slab.zeros()
        for radius, own in zip(radii, self.coefficients, strict=True):
            sizes += radius * np.abs(own)
        sums = sizes.copy()
        for step in slab.corners[[1, 2, 4]]:
            sums[step:] += sums[: len(sums) - step]
        return Links(sizes[None], slab.corners[None], self.folded(sums))

    def couplings(self, aggregates: Aggregates, motions: np.ndarray, count: int) -> Couplings:
        """Return this rank's terms of PᵀAP, where P has the motions of `count` aggregates."""
        material = self.elements, self.coefficients, self.space.slab.corners
        size = len(motions)
        room, used = 8 * count, -1
        while used < 0:
            room *= 2
            out = Couplings(np.zeros((room, 3), np.int32), np.zeros((room, size, size)))
            out.pairs[:count, :2] = np.arange(count)[:, None]
            used = couple(aggregates, material, motions, out, count)
        return Couplings(out.pairs[:used], out.blocks[:used])

    @property
    def _slopes(self) -> list[int]:
        """The modes that are the slopes along x, y and z."""
        return [4 >> axis for axis in self.space.slab.axes]

    @cached_property
    def _in_modes(self) -> np.ndarray:
        """The element matrices in modes.

        The derivative along an axis is a sum of orthogonal monomials in the other axes, and the
        factor of each is one mode. So two modes meet only if they have a monomial in common.
        """
        widths, (count, components, dim) = self.space.slab.widths, self.tensors.shape[:3]
        out, slopes = np.zeros((count, components, 8, components, 8)), self._slopes
        for monomial, i, j in product(range(8), range(dim), range(dim)):
            if not monomial & (slopes[i] | slopes[j] | ~sum(slopes)):
                weight = widths.prod() / 3 ** monomial.bit_count() / (16 * widths[i] * widths[j])
                term = weight * self.tensors[:, :, i, :, j]
                out[:, :, monomial | slopes[i], :, monomial | slopes[j]] += term
        return out.reshape(count, 8 * components, 8 * components)

    @cached_property
    def _voxels(self) -> kernels.Voxels:
        slab, by_mode = self.space.slab, self._in_modes.swapaxes(0, 1)
        first = np.append(0, np.count_nonzero(by_mode, axis=2).cumsum())
        terms = first, by_mode.nonzero()[2].copy(), by_mode[by_mode != 0]
        stop = math.prod(slab.shape) - int(slab.corners[7])
        return kernels.Voxels(*terms, self.coefficients, slab.corners, stop if slab.planes else -1)

    def _multiply(self, function: np.ndarray, out: np.ndarray, means: np.ndarray) -> float:
        work = aligned(24 * self.space.components * kernels.RUN)
        return kernels.multiply(self._voxels, self.space.slab.spread(function), out, means, work)
