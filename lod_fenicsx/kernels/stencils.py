"""Any small linear map from the corners of each voxel to entries near it, on a `mesh.slab`."""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import kernel

# So many voxels go through all terms together, so that their values stay in the L1 cache.
_STRETCH = 256


class VoxelStencil(NamedTuple):
    """The map x → constants + weights x. Its entries are given by their offsets from the voxel's.

    Attributes:
        weights: (targets, sources).
    """

    targets: np.ndarray
    constants: np.ndarray
    weights: np.ndarray
    sources: np.ndarray


def constant_stencil(targets: np.ndarray, constants: np.ndarray) -> VoxelStencil:
    """Return a map that reads nothing."""
    return VoxelStencil(targets, constants.copy(), np.zeros((len(targets), 0)), targets[:0])


@kernel
def add_stencil(stencil: VoxelStencil, factors: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Add each voxel's map of x, times its factor, to y. All three arrays have one axis."""
    targets, constants, weights, sources = stencil
    sums = np.empty(_STRETCH)
    for start in range(0, len(factors), _STRETCH):
        own = factors[start : start + _STRETCH]
        for k in range(len(targets)):
            for i in range(len(own)):
                sums[i] = constants[k]
            for j in range(len(sources)):
                weight, read = weights[k, j], x[start + sources[j] :]
                for i in range(len(own) if weight else 0):
                    sums[i] += weight * read[i]
            written = y[start + targets[k] :]
            for i in range(len(own)):
                written[i] += own[i] * sums[i]
