"""Eliminates the interior nodes of coarse cells, a batch of cells at a time, and keeps the factors.

With I for a cell's interior nodes and Γ for its skeleton, its matrix is factored as

    A = L diag(D, S) Lᵀ,    S = A_ΓΓ - A_ΓI A_II⁻¹ A_IΓ,

where D is diagonal, and L is lower triangular with a unit diagonal. L is stored in single precision
and applied in double. That changes A by the rounding unit times the square root of its condition
number, which a preconditioner can afford up to a contrast of about 10¹².
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.batched import BATCH, add_copies, read_copies
from lod_fenicsx.kernels.jit import inlined, kernel
from lod_fenicsx.kernels.simd import (
    load,
    minus_product,
    pointer,
    prefetch,
    reciprocal,
    scaled,
    store,
    zeros,
)

# The factors are far larger than the cache, so they are prefetched this many entries ahead.
_AHEAD = 64


class Lists(NamedTuple):
    """List i has the items `first[i]:first[i + 1]`, and each item is a pair of numbers."""

    first: np.ndarray
    items: np.ndarray


class Elimination(NamedTuple):
    """The symbolic factorization that all cells share. A *step* is a position in `order`.

    Attributes:
        order: The nodes in the order of elimination. The skeleton comes last, in its own order.
        matrix: For each step, the (node, entry) of A's column from the diagonal down.
        updates: For each step, the (entry of L, its column's step) in that row of L.
        column_first: Where the entries of each interior column of L start.
        rows: The node of each entry of L, in the order of elimination within a column.
    """

    order: np.ndarray
    matrix: Lists
    updates: Lists
    column_first: np.ndarray
    rows: np.ndarray


class ShiftedMatrix(NamedTuple):
    """A batched symmetric matrix, whose diagonal entries d count as d + share * max(d, least)."""

    values: np.ndarray
    share: float
    least: float


class InteriorFactors(NamedTuple):
    """L below its diagonal, and D⁻¹, as batched arrays."""

    lower: np.ndarray
    inverse_pivots: np.ndarray


@inlined
def packed(row: int, column: int, size: int) -> int:
    """The position of an entry of a symmetric matrix that is stored as its upper triangle."""
    i, j = min(row, column), max(row, column)
    return i * size - i * (i + 1) // 2 + j


@kernel
def eliminate_interiors(
    plan: Elimination,
    matrix: ShiftedMatrix,
    cells: np.ndarray,
    out: InteriorFactors,
    schur: np.ndarray,
) -> bool:
    """Factor some cells column by column. Return whether all pivots were positive.

    Args:
        out: Gets the factors of these cells. Give it no batches if they are not wanted.
        schur: Gets the upper triangle of each cell's S, in the order of `cells`.
    """
    like, nodes, interior = zeros(BATCH), len(plan.order), len(plan.column_first) - 1
    skeleton, size, fill = nodes - interior, matrix.values.shape[1], len(plan.rows)
    space = np.zeros((size + fill + interior + nodes) * BATCH)
    a, lower = pointer(space, 0), pointer(space, size * BATCH)
    pivots, column = pointer(lower, fill * BATCH), pointer(lower, (fill + interior) * BATCH)
    rows, column_first = pointer(plan.rows, 0), pointer(plan.column_first, 0)
    entries, updates = pointer(plan.matrix.items, 0), pointer(plan.updates.items, 0)
    for start in range(0, len(cells), BATCH):
        count = min(BATCH, len(cells) - start)
        for lane in range(BATCH):
            # Spare lanes repeat the last cell, so that they do not divide by zero.
            cell = cells[start + min(lane, count - 1)]
            source = pointer(matrix.values, cell // BATCH * size * BATCH + cell % BATCH)
            for k in range(size):
                a[k * BATCH + lane] = source[k * BATCH]
        for k in range(nodes * BATCH):
            a[k] += matrix.share * max(a[k], matrix.least)
        for step in range(nodes):
            for k in range(plan.matrix.first[step], plan.matrix.first[step + 1]):
                store(column, entries[2 * k] * BATCH, load(a, entries[2 * k + 1] * BATCH, like))
            for k in range(plan.updates.first[step], plan.updates.first[step + 1]):
                top, earlier = updates[2 * k], updates[2 * k + 1]
                factor = scaled(load(pivots, earlier * BATCH, like), load(lower, top * BATCH, like))
                for p in range(top, column_first[earlier + 1]):
                    at, entry = rows[p] * BATCH, load(lower, p * BATCH, like)
                    store(column, at, minus_product(load(column, at, like), factor, entry))
            node = plan.order[step]
            if step < interior:
                pivot = load(column, node * BATCH, like)
                store(pivots, step * BATCH, pivot)
                store(column, node * BATCH, like)
                inverse = reciprocal(pivot)
                for p in range(column_first[step], column_first[step + 1]):
                    store(lower, p * BATCH, scaled(inverse, load(column, rows[p] * BATCH, like)))
                    store(column, rows[p] * BATCH, like)
                continue
            for lane in range(count):
                target = pointer(schur, (start + lane) * schur.shape[1])
                target = pointer(target, packed(node, node, skeleton) - node)
                for i in range(node, skeleton):
                    target[i] = column[i * BATCH + lane]
            for i in range(node, skeleton):
                store(column, i * BATCH, like)
        for k in range(interior * BATCH):
            if not 0 < pivots[k] < np.inf:
                return False
        for lane in range(count if len(out.lower) else 0):
            batch, place = cells[start + lane] // BATCH, cells[start + lane] % BATCH
            singles = pointer(out.lower, batch * fill * BATCH + place)
            for k in range(fill):
                singles[k * BATCH] = lower[k * BATCH + lane]
            for k in range(interior):
                out.inverse_pivots[batch, k, place] = 1 / pivots[k * BATCH + lane]
    # The work space is reached through pointers only. Using it here keeps it alive.
    return len(space) > 0


@kernel
def forward(
    plan: Elimination,
    factors: InteriorFactors,
    r: np.ndarray,
    y: np.ndarray,
    positions: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Solve L y = r on each cell. Add y_Γ to `sums[positions]`, and divide y_I by D."""
    like, interior, fill = zeros(BATCH), len(plan.column_first) - 1, len(plan.rows)
    rows, column_first = pointer(plan.rows, 0), pointer(plan.column_first, 0)
    length, order = r.shape[1] * BATCH, pointer(plan.order, 0)
    for batch in range(len(r)):
        source, x = pointer(r, batch * length), pointer(y, batch * length)
        lower = pointer(factors.lower, batch * fill * BATCH)
        inverses = pointer(factors.inverse_pivots, batch * interior * BATCH)
        for k in range(0, length, BATCH):
            store(x, k, load(source, k, like))
        for step in range(interior):
            value = load(x, order[step] * BATCH, like)
            for p in range(column_first[step], column_first[step + 1]):
                prefetch(lower, (p + _AHEAD) * BATCH)
                at, entry = rows[p] * BATCH, load(lower, p * BATCH, like)
                store(x, at, minus_product(load(x, at, like), entry, value))
            store(x, order[step] * BATCH, scaled(load(inverses, step * BATCH, like), value))
        add_copies(positions, batch, x, sums)


@kernel
def backward(
    plan: Elimination,
    factors: InteriorFactors,
    positions: np.ndarray,
    given: np.ndarray,
    y: np.ndarray,
) -> None:
    """Replace y_Γ by `given[positions]`, and then solve Lᵀx = y in place on each cell."""
    like, interior, fill = zeros(BATCH), len(plan.column_first) - 1, len(plan.rows)
    rows, column_first = pointer(plan.rows, 0), pointer(plan.column_first, 0)
    length, order = y.shape[1] * BATCH, pointer(plan.order, 0)
    for batch in range(len(y) - 1, -1, -1):
        x, lower = pointer(y, batch * length), pointer(factors.lower, batch * fill * BATCH)
        read_copies(positions, batch, given, x)
        for step in range(interior - 1, -1, -1):
            value = load(x, order[step] * BATCH, like)
            # The column's first rows were computed last, so taking them last avoids waiting.
            for p in range(column_first[step + 1] - 1, column_first[step] - 1, -1):
                prefetch(lower, (p - _AHEAD) * BATCH)
                entry = load(lower, p * BATCH, like)
                value = minus_product(value, entry, load(x, rows[p] * BATCH, like))
            store(x, order[step] * BATCH, value)
