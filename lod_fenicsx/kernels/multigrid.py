"""The sweeps and the transfers of one level of multigrid, on batched arrays.

A sweep is Jacobi's on the skeleton, whose nodes several cells share, and Gauss-Seidel's inside each
cell. It is done together with the residual and the transfer while a batch is in the cache, so that
a cycle reads the matrix from memory only twice.
"""

from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.kernels.jit import inlined, kernel
from lod_fenicsx.kernels.simd import (
    load,
    minus_product,
    pointer,
    scaled,
    store,
    where_positive,
    zeros,
)


class SparseRows(NamedTuple):
    """A sparse matrix by compressed rows, which all cells share."""

    first: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


class Smoother(NamedTuple):
    """What the sweeps of a level read.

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
def sum_copies(positions: np.ndarray, terms: np.ndarray, sums: np.ndarray) -> None:
    """The sum of the cells' terms at each entry of a vector, given their positions in it."""
    sums[:] = 0.0
    for batch in range(len(terms)):
        _add_to_skeleton(positions, batch, pointer(terms, batch * terms[0].size), sums)


@kernel
def spread_copies(positions: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Copy the entries of a vector to the cells' nodes that have these positions."""
    for batch in range(len(out)):
        _read_skeleton(positions, batch, values, pointer(out, batch * out[0].size))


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
def descend(
    level: Smoother,
    sums: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
    restriction: SparseRows,
    work: np.ndarray,
) -> None:
    """x = a forward sweep from zero for the load b, and coarse = Pᵀ(b - Ax).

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
        _read_skeleton(level.positions, batch, sums, x)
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
        _combine(restriction, rest, pointer(coarse, batch * coarse[0].size))


@kernel
def ascend(
    level: Smoother,
    sums: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
    prolongation: SparseRows,
    work: np.ndarray,
) -> None:
    """x += P coarse, and then a backward sweep inside the cells. `finish` does the skeleton's part.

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
        _combine(prolongation, pointer(coarse, batch * coarse[0].size), rest)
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
        _add_to_skeleton(level.positions, batch, rest, sums)


@kernel
def finish(level: Smoother, sums: np.ndarray, solution: np.ndarray) -> None:
    """The step on the skeleton for the residual `sums`."""
    count, length = level.positions.shape[1] * BATCH, solution.shape[1] * BATCH
    for batch in range(len(solution)):
        places, x = pointer(level.positions, batch * count), pointer(solution, batch * length)
        scales = pointer(level.scales, batch * length)
        for k in range(count):
            x[k] += scales[k] * sums[places[k]]


@kernel
def coarsen(
    level: Smoother, shift: float, galerkin: SparseRows, out: np.ndarray, work: np.ndarray
) -> None:
    """out = Pᵀ(A + shift D)P, where P is 0 at the nodes without an unknown.

    Args:
        galerkin: Gives the entries of the coarse matrix from those of the fine one.
    """
    like, nodes, kept = zeros(BATCH), level.scales.shape[1], pointer(work, 0)
    for batch in range(len(out)):
        a = pointer(level.matrix, batch * level.matrix[0].size)
        scales = pointer(level.scales, batch * nodes * BATCH)
        for i in range(nodes):
            own = load(scales, i * BATCH, like)
            store(kept, i * BATCH, where_positive(own, scaled(1 + shift, load(a, i * BATCH, like))))
            for k in range(level.first[i], level.first[i + 1]):
                at, other = (nodes + k) * BATCH, load(scales, level.later[k] * BATCH, like)
                store(kept, at, where_positive(own, where_positive(other, load(a, at, like))))
        _combine(galerkin, kept, pointer(out, batch * out[0].size))


@inlined
def _subtract_column(a: Any, later: Any, start: int, stop: int, value: Any, rest: Any) -> None:
    """rest_j -= a_ij value, along the edges from one node i."""
    for k in range(start, stop):
        at = later[k] * BATCH
        store(rest, at, minus_product(load(rest, at, value), load(a, k * BATCH, value), value))


@inlined
def _minus_row(total: Any, a: Any, later: Any, start: int, stop: int, x: Any) -> Any:
    """total - Σ a_ij x_j, along the edges from one node i.

    The nearest node comes last, since a backward sweep has only just computed its value.
    """
    for k in range(stop - 1, start - 1, -1):
        total = minus_product(total, load(a, k * BATCH, total), load(x, later[k] * BATCH, total))
    return total


@inlined
def _combine(rows: SparseRows, source: Any, target: Any) -> None:
    first, columns = pointer(rows.first, 0), pointer(rows.columns, 0)
    weights, like = pointer(rows.weights, 0), zeros(BATCH)
    for i in range(len(rows.first) - 1):
        total = like
        for k in range(first[i], first[i + 1]):
            total = minus_product(total, -weights[k], load(source, columns[k] * BATCH, like))
        store(target, i * BATCH, total)


@inlined
def _add_to_skeleton(positions: np.ndarray, batch: int, terms: Any, sums: np.ndarray) -> None:
    count, target = positions.shape[1] * BATCH, pointer(sums, 0)
    places = pointer(positions, batch * count)
    for k in range(count):
        target[places[k]] += terms[k]


@inlined
def _read_skeleton(positions: np.ndarray, batch: int, values: np.ndarray, out: Any) -> None:
    count, source = positions.shape[1] * BATCH, pointer(values, 0)
    places = pointer(positions, batch * count)
    for k in range(count):
        out[k] = source[places[k]]
