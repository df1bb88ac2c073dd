"""Products with the stiffness matrix of a box of voxels, which is never stored.

The values at a voxel's eight corners are turned into its *modes*: their sums and differences along
the three axes. Mode 1 is the slope along x, mode 3 the twist in x and y, and so on by the bits of
the number. In modes an element matrix has few entries, and a constant gives exactly no force.
Consecutive voxels fill the SIMD lanes. The arrays are those of `mesh.slab`.
"""

from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import inlined, kernel
from lod_fenicsx.kernels.simd import (
    LANES,
    load,
    minus_product,
    pointer,
    prefetch,
    scaled,
    shifted,
    store,
    zeros,
)

#: The voxels in a *run*, which go through each stage together. Their modes fit in the L1 cache.
RUN = 8 * LANES
# Entries are prefetched this far ahead, since the processor cannot follow all streams by itself.
_AHEAD = 2 * RUN


class Voxels(NamedTuple):
    """The element matrices in modes, as compressed rows, and their factors in each voxel.

    Attributes:
        first: Where the terms of each mode and each coefficient begin, the coefficient fastest.
        modes, weights: The mode that a term reads, and its factor. Mode m of component c is 8c + m.
        coefficients: The factor of each element matrix in each voxel, (matrices, entries).
        corners: See `Slab.corners`.
        stop: The entry after that of the last voxel.
    """

    first: np.ndarray
    modes: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray
    corners: np.ndarray
    stop: int


@kernel
def multiply(
    voxels: Voxels, x: np.ndarray, y: np.ndarray, means: np.ndarray, work: np.ndarray
) -> float:
    """Set y = A u for u = x + a linear function, with no copies folded. Return the energy of u.

    Args:
        means: The first row has the modes of the linear function, and the second gets the sum of
            the forces on each mode. Without rows there is no such function, and no energy either.
        work: Zeros, with room for a run's modes, their forces, and its terms for the next run.
    """
    components, length = x.shape
    rows, count = 8 * components, len(voxels.coefficients)
    like, steps = zeros(LANES), (voxels.corners[2], voxels.corners[4])
    modes, forces = pointer(work, 0), pointer(work, rows * RUN)
    passed = pointer(work, 2 * rows * RUN)
    terms = pointer(voxels.first, 0), pointer(voxels.modes, 0), pointer(voxels.weights, 0)
    offsets, energy = means.size // 2, 0.0
    y[:, : steps[0] + steps[1]] = 0.0
    # The node after the last voxel gets its terms from one more run.
    for start in range(0, voxels.stop + 1, RUN):
        for c in range(components):
            for k in range(0, RUN, LANES):
                own = _to_modes(pointer(x, c * length + start + k), steps)
                _store_four(pointer(modes, 8 * c * RUN + k), RUN, own[:4])
                _store_four(pointer(modes, (8 * c + 4) * RUN + k), RUN, own[4:])
        for row in range(offsets):
            for k in range(RUN):
                modes[row * RUN + k] += means[0, row]
        material = pointer(voxels.coefficients, start), count, length
        for k in range(count * RUN // LANES):
            prefetch(material[0], k // 8 * length + k % 8 * LANES + _AHEAD)
        for row in range(rows):
            store(forces, row * RUN, _force(terms, row * count, material, modes))
        for row in range(offsets):
            force = work_done = 0.0
            for k in range(row * RUN, (row + 1) * RUN):
                force += forces[k]
                work_done += forces[k] * modes[k]
            means[1, row] += force
            energy += work_done
        for c in range(components):
            upper = _load_four(pointer(passed, 4 * c * LANES), LANES, like)
            for k in range(0, RUN, LANES):
                at = pointer(forces, 8 * c * RUN + k)
                own = _load_four(at, RUN, like) + _load_four(pointer(at, 4 * RUN), RUN, like)
                upper = _to_nodes(own, upper, pointer(y, c * length + start + k), steps)
            _store_four(pointer(passed, 4 * c * LANES), LANES, upper)
    return energy


@kernel
def multiply_plainly(voxels: Voxels, x: np.ndarray, y: np.ndarray) -> None:
    """Set y = A x for a scalar with one diagonal tensor, where each mode drives only itself.

    All stages then fit in the registers, which is twice as fast.
    """
    like, steps = zeros(LANES), (voxels.corners[2], voxels.corners[4])
    w = np.zeros(8)
    for term, mode in enumerate(voxels.modes):
        w[mode] = voxels.weights[term]
    _, w1, w2, w3, w4, w5, w6, w7 = w
    upper = like, like, like, like
    y[:, : steps[0] + steps[1]] = 0.0
    for at in range(0, voxels.stop + 1, LANES):
        m, k = _to_modes(pointer(x, at), steps), load(pointer(voxels.coefficients, 0), at, like)
        prefetch(pointer(voxels.coefficients, at), _AHEAD)
        low = like, _times(w1, k, m[1]), _times(w2, k, m[2]), _times(w3, k, m[3])
        high = _times(w4, k, m[4]), _times(w5, k, m[5]), _times(w6, k, m[6]), _times(w7, k, m[7])
        upper = _to_nodes(low + high, upper, pointer(y, at), steps)


@kernel
def relax(x: np.ndarray, step: float, scales: np.ndarray, b: np.ndarray, y: np.ndarray) -> None:
    """Take Jacobi's step x += step × scales × (b - y). An empty y means a start from x = 0."""
    for c in range(len(x)):
        own, given = x[c], b[c]
        if len(y):
            product = y[c]
            for i in range(len(scales)):
                own[i] += step * scales[i] * (given[i] - product[i])
        else:
            for i in range(len(scales)):
                own[i] = step * scales[i] * given[i]


@inlined
def _to_modes(x: Any, steps: tuple[int, int]) -> Any:
    """Return the eight modes of the voxels whose lowest corners begin at x."""
    like, (row, plane) = zeros(LANES), steps
    prefetch(x, row + _AHEAD)
    prefetch(x, plane + row + _AHEAD)
    a0, a1 = _butterfly(load(x, 0, like), load(x, 1, like))
    a2, a3 = _butterfly(load(x, row, like), load(x, row + 1, like))
    a4, a5 = _butterfly(load(x, plane, like), load(x, plane + 1, like))
    a6, a7 = _butterfly(load(x, plane + row, like), load(x, plane + row + 1, like))
    (a0, a2), (a1, a3) = _butterfly(a0, a2), _butterfly(a1, a3)
    (a4, a6), (a5, a7) = _butterfly(a4, a6), _butterfly(a5, a7)
    (a0, a4), (a1, a5) = _butterfly(a0, a4), _butterfly(a1, a5)
    (a2, a6), (a3, a7) = _butterfly(a2, a6), _butterfly(a3, a7)
    return a0, a1, a2, a3, a4, a5, a6, a7


@inlined
def _force(terms: Any, row: int, material: Any, modes: Any) -> Any:
    """The force on one deformation mode of consecutive voxels. Its terms begin at `row`."""
    first, read, weights = terms
    coefficients, count, length = material
    like = zeros(RUN)
    total = like
    for b in range(count):
        if first[row + b] < first[row + b + 1]:
            negative = like
            for term in range(first[row + b], first[row + b + 1]):
                mode = load(modes, read[term] * RUN, like)
                negative = minus_product(negative, weights[term], mode)
            total = minus_product(total, load(coefficients, b * length, like), negative)
    return total


@inlined
def _to_nodes(f: Any, before: Any, y: Any, steps: tuple[int, int]) -> Any:
    """Apply the transpose of `_to_modes`: write y's last row of corners, and add to the others.

    The terms of the upper corners in x belong one lane further. So they are returned, for the next
    call to take them as `before`.
    """
    (u0, a0), (u2, a2) = _butterfly(f[1], f[0]), _butterfly(f[3], f[2])
    (u4, a4), (u6, a6) = _butterfly(f[5], f[4]), _butterfly(f[7], f[6])
    a0, a2 = _sum(a0, shifted(before[0], u0)), _sum(a2, shifted(before[1], u2))
    a4, a6 = _sum(a4, shifted(before[2], u4)), _sum(a6, shifted(before[3], u6))
    (a2, a0), (a6, a4) = _butterfly(a2, a0), _butterfly(a6, a4)
    (a4, a0), (a6, a2) = _butterfly(a4, a0), _butterfly(a6, a2)
    row, plane = steps
    prefetch(y, row + _AHEAD)
    prefetch(y, plane + row + _AHEAD)
    store(y, plane + row, a6)
    store(y, plane, _sum(load(y, plane, a4), a4))
    store(y, row, _sum(load(y, row, a2), a2))
    store(y, 0, _sum(load(y, 0, a0), a0))
    return u0, u2, u4, u6


@inlined
def _load_four(at: Any, step: int, like: Any) -> Any:
    return (
        load(at, 0, like),
        load(at, step, like),
        load(at, 2 * step, like),
        load(at, 3 * step, like),
    )


@inlined
def _store_four(at: Any, step: int, four: Any) -> None:
    store(at, 0, four[0])
    store(at, step, four[1])
    store(at, 2 * step, four[2])
    store(at, 3 * step, four[3])


@inlined
def _times(weight: float, coefficient: Any, mode: Any) -> Any:
    return scaled(scaled(weight, coefficient), mode)


@inlined
def _sum(a: Any, b: Any) -> Any:
    return minus_product(a, -1.0, b)


@inlined
def _butterfly(low: Any, high: Any) -> tuple[Any, Any]:
    return _sum(high, low), minus_product(high, 1.0, low)
