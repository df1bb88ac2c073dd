"""The smoothing steps and the transfers of one level of multigrid, on batched arrays.

The smoother is Jacobi's on the skeleton, whose nodes several cells share, and Gauss-Seidel's inside
each cell. A smoothing step, its residual and the transfer are done while a batch is in the cache,
so that a cycle reads the matrix from memory only twice.
"""

from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.kernels.batched import BATCH, add_copies, read_copies
from lod_fenicsx.kernels.jit import inlined, kernel
from lod_fenicsx.kernels.products import SparseMatrix
from lod_fenicsx.kernels.simd import (
    load,
    minus_product,
    pointer,
    scaled,
    store,
    where_positive,
    zeros,
)


class Smoother(NamedTuple):
    """The matrix of a level, arranged for its smoothing steps.

    Attributes:
        first: Where the edges from each node to later nodes begin.
        later: The later node of each edge.
        matrix: The diagonal, and then the entries at the edges.
        scales: The step of each node for a unit residual. It is 0 at nodes without an unknown.
        positions: The entry of a skeleton vector for each skeleton node.
    """

    first: np.ndarray
    later: np.ndarray
    matrix: np.ndarray
    scales: np.ndarray
    positions: np.ndarray


@kernel
def skeleton_couplings(level: Smoother, out: np.ndarray) -> None:
    """Add Σ |a_ij| over the other skeleton nodes j, at each skeleton node i."""
    nodes, skeleton = out.shape[1], level.positions.shape[1]
    for batch in range(len(out)):
        for i in range(skeleton):
            for k in range(level.first[i], level.first[i + 1]):
                j = level.later[k]
                if j < skeleton:
                    for lane in range(BATCH):
                        size = abs(level.matrix[batch, nodes + k, lane])
                        out[batch, i, lane] += size
                        out[batch, j, lane] += size


@kernel
def smooth_and_restrict(
    level: Smoother,
    sums: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
    restriction: SparseMatrix,
    work: np.ndarray,
) -> None:
    """Take a forward smoothing step from x = 0 for the load b, and set coarse = Pᵀ(b - Ax).

    Args:
        sums: b as a skeleton vector.
        vectors: b, x and coarse.
    """
    (b, solution, coarse), like = vectors, zeros(BATCH)
    nodes, skeleton, rest = b.shape[1], level.positions.shape[1], pointer(work, 0)
    first, later, length = pointer(level.first, 0), pointer(level.later, 0), nodes * BATCH
    for batch in range(len(b)):
        diagonal = pointer(level.matrix, batch * level.matrix[0].size)
        a, scales = pointer(diagonal, length), pointer(level.scales, batch * length)
        given, x = pointer(b, batch * length), pointer(solution, batch * length)
        for at in range(0, length, BATCH):
            store(rest, at, load(given, at, like))
        read_copies(level.positions, batch, sums, x)
        for i in range(nodes):
            at = i * BATCH
            step = scaled(load(scales, at, like), load(x if i < skeleton else rest, at, like))
            store(x, at, step)
            _subtract_column(a, later, first[i], first[i + 1], step, rest)
        for i in range(nodes):
            at = i * BATCH
            own = minus_product(load(rest, at, like), load(diagonal, at, like), load(x, at, like))
            own = _minus_row(own, a, later, first[i], first[i + 1], x)
            store(rest, at, where_positive(load(scales, at, like), own))
        _transfer(restriction, rest, pointer(coarse, batch * coarse[0].size))


@kernel
def prolong_and_smooth(
    level: Smoother,
    sums: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
    prolongation: SparseMatrix,
    work: np.ndarray,
) -> None:
    """Add P coarse to x, and take a backward smoothing step inside the cells.

    Args:
        sums: Gets b - Ax as a skeleton vector.
        vectors: b, x and coarse.
    """
    (b, solution, coarse), like = vectors, zeros(BATCH)
    nodes, skeleton, rest = b.shape[1], level.positions.shape[1], pointer(work, 0)
    first, later, length = pointer(level.first, 0), pointer(level.later, 0), nodes * BATCH
    sums[:] = 0.0
    for batch in range(len(b)):
        diagonal = pointer(level.matrix, batch * level.matrix[0].size)
        a, scales = pointer(diagonal, length), pointer(level.scales, batch * length)
        given, x = pointer(b, batch * length), pointer(solution, batch * length)
        _transfer(prolongation, pointer(coarse, batch * coarse[0].size), rest)
        for at in range(0, length, BATCH):
            change = where_positive(load(scales, at, like), load(rest, at, like))
            store(x, at, minus_product(load(x, at, like), -1.0, change))
            store(rest, at, load(given, at, like))
        for i in range(nodes):
            _subtract_column(a, later, first[i], first[i + 1], load(x, i * BATCH, like), rest)
        for i in range(nodes - 1, -1, -1):
            at = i * BATCH
            own = minus_product(load(rest, at, like), load(diagonal, at, like), load(x, at, like))
            own = _minus_row(own, a, later, first[i], first[i + 1], x)
            if i < skeleton:
                store(rest, at, own)
            else:
                back = scaled(-1.0, load(scales, at, like))
                store(x, at, minus_product(load(x, at, like), back, own))
        add_copies(level.positions, batch, rest, sums)


@kernel
def smooth_skeleton(level: Smoother, sums: np.ndarray, solution: np.ndarray) -> None:
    """Complete the backward smoothing step on the skeleton, whose residual is `sums`."""
    count, length = level.positions.shape[1] * BATCH, solution.shape[1] * BATCH
    for batch in range(len(solution)):
        places, x = pointer(level.positions, batch * count), pointer(solution, batch * length)
        scales = pointer(level.scales, batch * length)
        for k in range(count):
            x[k] += scales[k] * sums[places[k]]


@kernel
def coarsen(
    level: Smoother,
    shift: float,
    tables: tuple[SparseMatrix, SparseMatrix],
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add Pᵀ(A + shift D)P to `out`, where P is 0 at the nodes without an unknown.

    That is B + Bᵀ for B = PᵀUP, where U is the upper triangle of A with half of its diagonal.

    Args:
        tables: P, and the coarse matrix with the place in `out` as each entry.
        work: Zeros for each coarse node. It holds one row of UP at a time.
    """
    (up, slots), like, nodes, row = tables, zeros(BATCH), level.scales.shape[1], pointer(work, 0)
    for batch in range(len(out)):
        a = pointer(level.matrix, batch * level.matrix[0].size)
        scales = pointer(level.scales, batch * nodes * BATCH)
        target = pointer(out, batch * out[0].size)
        for i in range(nodes):
            _add_row(up, i, scaled((1 + shift) / 2, load(a, i * BATCH, like)), row)
            for e in range(level.first[i], level.first[i + 1]):
                j, entry = level.later[e], load(a, (nodes + e) * BATCH, like)
                _add_row(up, j, where_positive(load(scales, j * BATCH, like), entry), row)
            own = load(scales, i * BATCH, like)
            for p in range(up.indptr[i], up.indptr[i + 1]):
                k, is_last = up.indices[p], p + 1 == up.indptr[i + 1]
                # The row of UP has entries only at neighbours of k.
                for q in range(slots.indptr[k], slots.indptr[k + 1]):
                    m, at = slots.indices[q], slots.data[q] * BATCH
                    factor, entry = -up.data[p] * (1 + (m == k)), load(row, m * BATCH, like)
                    total = load(target, at, like)
                    store(target, at, minus_product(total, factor, where_positive(own, entry)))
                    if is_last:
                        store(row, m * BATCH, like)


@inlined
def _add_row(rows: SparseMatrix, i: int, value: Any, target: Any) -> None:
    """target += value * rows[i], for a matrix that all cells share."""
    columns, weights = pointer(rows.indices, 0), pointer(rows.data, 0)
    for k in range(rows.indptr[i], rows.indptr[i + 1]):
        at = columns[k] * BATCH
        store(target, at, minus_product(load(target, at, value), -weights[k], value))


@inlined
def _subtract_column(a: Any, later: Any, start: int, stop: int, value: Any, rest: Any) -> None:
    """rest_j -= a_ij value, along the edges from one node i."""
    for k in range(start, stop):
        at = later[k] * BATCH
        store(rest, at, minus_product(load(rest, at, value), load(a, k * BATCH, value), value))


@inlined
def _minus_row(total: Any, a: Any, later: Any, start: int, stop: int, x: Any) -> Any:
    """total - Σ a_ij x_j, along the edges from one node i.

    The nearest node comes last, since a backward step has only just computed its value.
    """
    for k in range(stop - 1, start - 1, -1):
        total = minus_product(total, load(a, k * BATCH, total), load(x, later[k] * BATCH, total))
    return total


@inlined
def _transfer(rows: SparseMatrix, source: Any, target: Any) -> None:
    """target = rows @ source on one batch, for a matrix that all cells share."""
    first, columns = pointer(rows.indptr, 0), pointer(rows.indices, 0)
    weights, like = pointer(rows.data, 0), zeros(BATCH)
    for i in range(len(rows.indptr) - 1):
        total = like
        for k in range(first[i], first[i + 1]):
            total = minus_product(total, -weights[k], load(source, columns[k] * BATCH, like))
        store(target, i * BATCH, total)
