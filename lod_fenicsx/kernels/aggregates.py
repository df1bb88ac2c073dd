"""The coarse space of a box of voxels: a few motions on each *aggregate* of nodes.

A node's entry of `labels` is its aggregate. Nodes without an unknown have the label after the last.
The arrays are those of `mesh.slab`.
"""

from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import inlined, kernel
from lod_fenicsx.kernels.parts import number_parts, unite
from lod_fenicsx.kernels.simd import pointer


class Aggregates(NamedTuple):
    """The aggregate of each node, and the node's place in its block.

    Attributes:
        z, y, x: For each index along that axis, the distance from the centre of its block.
    """

    labels: np.ndarray
    z: np.ndarray
    y: np.ndarray
    x: np.ndarray


class Couplings(NamedTuple):
    """A symmetric matrix of small blocks. Block k is the diagonal one of aggregate k.

    Attributes:
        pairs: The row and the column of each block, row ≤ column, and the next block of its row.
    """

    pairs: np.ndarray
    blocks: np.ndarray


@kernel
def join(sizes: np.ndarray, least: np.ndarray, corners: np.ndarray, labels: np.ndarray) -> int:
    """Number the aggregates, and return their count.

    A link is *strong* at a corner if its size is at least the `least` of that node. The corners in
    one block at which a link is strong belong to one aggregate.

    Args:
        sizes, corners: See `Links`.
        labels: The block of each node, or -1. Each block is overwritten with the node's aggregate.
    """
    parents = np.arange(len(labels), dtype=np.int32)
    for kind in range(len(sizes)):
        size, corner = sizes[kind], corners[kind]
        for link in range(len(size) - corner[-1]):
            strong = 0
            for a in range(len(corner) if size[link] > 0 else 0):
                node = link + corner[a]
                if labels[node] >= 0 and size[link] >= least[node]:
                    for b in range(a):
                        if strong >> b & 1 and labels[link + corner[b]] == labels[node]:
                            unite(parents, node, link + corner[b])
                            break
                    else:
                        strong |= 1 << a
    return number_parts(parents, labels)


@kernel
def restrict(aggregates: Aggregates, b: np.ndarray, y: np.ndarray, moments: np.ndarray) -> None:
    """Add b - y to the moments (aggregates, components, 1 or 4), times 1, x, y and z."""
    labels, zs, ys, xs = aggregates
    _, components, count = moments.shape
    for row in range(len(zs) * len(ys)):
        start, height, depth = row * len(xs), ys[row % len(ys)], zs[row // len(ys)]
        for c in range(components):
            given, product = pointer(b, c * b.shape[1] + start), pointer(y, c * y.shape[1] + start)
            for i in range(len(xs)):
                own = pointer(moments, (labels[start + i] * components + c) * count)
                rest = given[i] - product[i]
                own[0] += rest
                if count > 1:
                    own[1] += rest * xs[i]
                    own[2] += rest * height
                    own[3] += rest * depth


@kernel
def prolong(aggregates: Aggregates, moments: np.ndarray, x: np.ndarray) -> None:
    """Add the transpose of `restrict` to x."""
    labels, zs, ys, xs = aggregates
    _, components, count = moments.shape
    for row in range(len(zs) * len(ys)):
        start, height, depth = row * len(xs), ys[row % len(ys)], zs[row // len(ys)]
        for c in range(components):
            target = pointer(x, c * x.shape[1] + start)
            for i in range(len(xs)):
                own = pointer(moments, (labels[start + i] * components + c) * count)
                target[i] += own[0]
                if count > 1:
                    target[i] += own[1] * xs[i] + own[2] * height + own[3] * depth


@kernel
def couple(
    aggregates: Aggregates,
    material: tuple[np.ndarray, np.ndarray, np.ndarray],
    motions: np.ndarray,
    out: Couplings,
    count: int,
) -> int:
    """Assemble PᵀAP, and return the number of its blocks, or -1 if `out` has no room for them.

    Args:
        material: The element matrices, corners slowest, with their coefficients, and `corners`.
        motions: The values of each motion and any slopes, (motions, components, 1 or 4).
        out: Begins with a zero diagonal block for each of the `count` aggregates.
    """
    # The loops are so short that they run several times faster if their lengths are constants.
    if motions.size == 1:
        return _couple(aggregates, material, motions, out, count, (1, 1))
    return _couple(aggregates, material, motions, out, count, motions.shape[:2])


@inlined
def _couple(
    aggregates: Aggregates,
    material: tuple[np.ndarray, np.ndarray, np.ndarray],
    motions: np.ndarray,
    out: Couplings,
    count: int,
    sizes: Any,
) -> int:
    labels, zs, ys, xs = aggregates
    elements, coefficients, corners = material
    modes, components = sizes
    pairs, blocks = out
    size, used = 8 * components, count
    values, products = np.empty((size, modes)), np.empty((modes, size))
    for voxel in range(len(zs) * len(ys) * len(xs) - corners[7]):
        is_whole, is_solid = True, False
        for a in range(1, 8):
            is_whole &= labels[voxel + corners[a]] == labels[voxel]
        for b in range(len(coefficients)):
            is_solid |= coefficients[b, voxel] != 0
        # A motion strains no voxel that lies in one aggregate.
        if not is_solid or is_whole:
            continue
        if motions.shape[2] == 1:
            for i in range(size):
                for m in range(modes):
                    values[i, m] = motions[m, i % components, 0]
        else:
            row, i = divmod(voxel, len(xs))
            for a in range(8):
                x, z = xs[i + (a & 1)], zs[row // len(ys) + (a >> 2)]
                y = ys[min(row % len(ys) + (a >> 1 & 1), len(ys) - 1)]
                for c in range(components):
                    for m in range(modes):
                        own = pointer(motions, 4 * (m * components + c))
                        value = own[0] + own[1] * x + own[2] * y + own[3] * z
                        values[a * components + c, m] = value
        done = 0
        for a in range(8):
            label = labels[voxel + corners[a]]
            if done >> a & 1 or label == count:
                continue
            # The forces on all corners, when the corners in this aggregate move.
            for k in range(modes * size):
                pointer(products, 0)[k] = 0.0
            for other in range(a, 8):
                if labels[voxel + corners[other]] == label:
                    done |= 1 << other
                    for i in range(other * components, (other + 1) * components):
                        for m in range(modes):
                            for b in range(len(elements) if values[i, m] else 0):
                                factor = values[i, m] * coefficients[b, voxel]
                                for j in range(size):
                                    products[m, j] += factor * elements[b, i, j]
            at = label
            for other in range(8):
                column = labels[voxel + corners[other]]
                if column < label or column == count:
                    continue
                at = at if pairs[at, 1] == column else label
                while pairs[at, 1] != column:
                    if pairs[at, 2] == 0:
                        if used == len(pairs):
                            return -1
                        pairs[used, 0], pairs[used, 1], pairs[at, 2] = label, column, used
                        used += 1
                    at = pairs[at, 2]
                for j in range(other * components, (other + 1) * components):
                    for m in range(modes):
                        for n in range(modes):
                            blocks[at, m, n] += products[m, j] * values[j, n]
    return used
