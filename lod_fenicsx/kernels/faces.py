"""The product with the matrix of two-point finite volumes on voxels, which is never stored.

The arrays are those of `mesh.slab`, with a voxel's value in its entry.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import kernel
from lod_fenicsx.kernels.simd import pointer

#: Added to a sum of two conductivities, so that the face between two pores gets 0 and not 0 / 0.
TINY = 1e-300


class Faces(NamedTuple):
    """A network in which the face between conductivities a and b conducts weight × ab / (a + b).

    Attributes:
        conductivities: (1 or dim, entries), with their copies.
        weights: The weight of the faces along each axis.
        steps: How many entries further the next voxel stands along each axis.
        rows, length: The first entry of each row of voxels, and the number of voxels in a row.
    """

    conductivities: np.ndarray
    weights: np.ndarray
    steps: np.ndarray
    rows: np.ndarray
    length: int


@kernel
def multiply(faces: Faces, x: np.ndarray, y: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Set y = A (x + a linear function), before any copies are folded.

    Args:
        rises: By how much the linear function grows from one voxel to the next, along each axis.

    Returns:
        For each axis, the sum of the flows through its faces, and the sum of their energies.
    """
    conductivities, weights, steps, rows, length = faces
    sums, flows = np.zeros((2, len(steps))), np.empty(length)
    cleared = 0
    for start in rows:
        # Clearing y just ahead of its use saves a pass over the memory.
        ahead = start + length + steps[-1]
        y[cleared:ahead] = 0.0
        cleared = ahead
        for axis in range(len(steps)):
            step, weight, rise = steps[axis], weights[axis], rises[axis]
            k = pointer(conductivities, axis % len(conductivities) * len(x) + start)
            u, own, beyond = pointer(x, start), pointer(y, start), pointer(y, start + step)
            flow = energy = 0.0
            for i in range(length):
                difference = u[i + step] - u[i] + rise
                flows[i] = weight * k[i] * k[i + step] / (k[i] + k[i + step] + TINY) * difference
                flow += flows[i]
                energy += flows[i] * difference
            for i in range(length):
                own[i] -= flows[i]
            for i in range(length):
                beyond[i] += flows[i]
            sums[0, axis] += flow
            sums[1, axis] += energy
    y[cleared:] = 0.0
    return sums
