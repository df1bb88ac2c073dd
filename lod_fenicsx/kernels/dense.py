"""Dense operations on row-major blocks whose rows are padded to `LANES`, four rows at a time."""

from typing import Any, NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import helper, inlined
from lod_fenicsx.kernels.simd import (
    LANES,
    MEDIUM,
    WIDE,
    load,
    minus_product,
    pointer,
    scaled,
    store,
    zeros,
)

Pointer = Any

# The rest of a front is updated after this many pivots, whose rows still fit in the L1 cache.
_PANEL = 64
# A constraint depends on the others if its pivot is below this share of its diagonal entry.
_DEPENDENT = 1e-13


class Rows(NamedTuple):
    """A matrix whose entry (i, j) is at `start + i * stride + j`."""

    start: Pointer
    stride: int


class Entries(NamedTuple):
    """A matrix whose entry (i, j) is at `start + i * row_step + j * column_step`."""

    start: Pointer
    row_step: int
    column_step: int


@inlined
def block_at(matrix: Rows, i: int, j: int) -> Rows:
    """The part of a matrix from entry (i, j) on."""
    return Rows(pointer(matrix.start, i * matrix.stride + j), matrix.stride)


@inlined
def transposed(matrix: Rows) -> Entries:
    return Entries(matrix.start, 1, matrix.stride)


@helper
def round_up(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


def aligned(count: int) -> np.ndarray:
    """Zeroed work space that starts on a cache line."""
    if count < 1024:
        # Finding the address would take longer than any work on such a short array.
        return np.zeros(count)
    space = np.zeros(count + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + count]


@inlined
def _tile(like: Any, target: Rows, left: Entries, right: Rows, depth: int, keep: bool) -> None:
    """`subtract_product` for as many columns as `like` has, all kept in registers."""
    (c, ldc), (a, a_row, a_step), (b, ldb) = target, left, right
    c0 = c1 = c2 = c3 = like
    if keep:
        c0, c1 = load(c, 0, like), load(c, ldc, like)
        c2, c3 = load(c, 2 * ldc, like), load(c, 3 * ldc, like)
    for p in range(depth):
        row = load(b, p * ldb, like)
        c0 = minus_product(c0, a[p * a_step], row)
        c1 = minus_product(c1, a[p * a_step + a_row], row)
        c2 = minus_product(c2, a[p * a_step + 2 * a_row], row)
        c3 = minus_product(c3, a[p * a_step + 3 * a_row], row)
    store(c, 0, c0)
    store(c, ldc, c1)
    store(c, 2 * ldc, c2)
    store(c, 3 * ldc, c3)


@inlined
def _narrow_tile(target: Rows, left: Entries, right: Rows, depth: int, keep: bool) -> None:
    """`_tile` for one register a row. It keeps eight sums, as four would wait for each other."""
    (c, ldc), (a, a_row, a_step), (b, ldb) = target, left, right
    like, odd = zeros(LANES), depth % 2
    _tile(like, target, left, right, odd, keep)
    c0, c1 = load(c, 0, like), load(c, ldc, like)
    c2, c3 = load(c, 2 * ldc, like), load(c, 3 * ldc, like)
    d0 = d1 = d2 = d3 = like
    for pair in range(depth // 2):
        p = odd + 2 * pair
        s, row = pointer(a, p * a_step), load(b, p * ldb, like)
        t, following = pointer(s, a_step), load(b, (p + 1) * ldb, like)
        c0, d0 = minus_product(c0, s[0], row), minus_product(d0, t[0], following)
        c1, d1 = minus_product(c1, s[a_row], row), minus_product(d1, t[a_row], following)
        c2, d2 = minus_product(c2, s[2 * a_row], row), minus_product(d2, t[2 * a_row], following)
        c3, d3 = minus_product(c3, s[3 * a_row], row), minus_product(d3, t[3 * a_row], following)
    store(c, 0, minus_product(c0, -1.0, d0))
    store(c, ldc, minus_product(c1, -1.0, d1))
    store(c, 2 * ldc, minus_product(c2, -1.0, d2))
    store(c, 3 * ldc, minus_product(c3, -1.0, d3))


@helper
def subtract_product(c: Rows, a: Entries, b: Rows, depth: int, columns: int, keep: bool) -> None:
    """c = keep * c - a b, where a has four rows and `depth` columns."""
    j = 0
    while j + WIDE <= columns:
        _tile(zeros(WIDE), block_at(c, 0, j), a, block_at(b, 0, j), depth, keep)
        j += WIDE
    if j + MEDIUM <= columns:
        _tile(zeros(MEDIUM), block_at(c, 0, j), a, block_at(b, 0, j), depth, keep)
        j += MEDIUM
    if j < columns:
        _narrow_tile(block_at(c, 0, j), a, block_at(b, 0, j), depth, keep)


@helper
def _subtract_gram(c: Rows, u: Rows, depth: int, rows: int, columns: int, keep: bool) -> None:
    """The upper triangle of c = keep * c - uᵀu, where u has `depth` rows."""
    strip = max(WIDE, 2048 // max(depth, 1) // WIDE * WIDE)
    for left in range(0, columns, strip):
        right = min(left + strip, columns)
        for i in range(0, min(rows, right), 4):
            j = max(left, i // LANES * LANES)
            a, b = transposed(block_at(u, 0, i)), block_at(u, 0, j)
            subtract_product(block_at(c, i, j), a, b, depth, right - j, keep)


@helper
def _factor_four_rows(rows: Pointer, ld: int, diagonal: int, columns: int) -> bool:
    """Finish four rows of U. The diagonal is stored inverted."""
    d = pointer(rows, diagonal)
    i0 = 1 / np.sqrt(d[0])
    u01, u02, u03 = d[1] * i0, d[2] * i0, d[3] * i0
    i1 = 1 / np.sqrt(d[ld + 1] - u01 * u01)
    u12, u13 = (d[ld + 2] - u01 * u02) * i1, (d[ld + 3] - u01 * u03) * i1
    i2 = 1 / np.sqrt(d[2 * ld + 2] - u02 * u02 - u12 * u12)
    u23 = (d[2 * ld + 3] - u02 * u03 - u12 * u13) * i2
    i3 = 1 / np.sqrt(d[3 * ld + 3] - u03 * u03 - u13 * u13 - u23 * u23)
    like = zeros(LANES)
    for j in range(0, columns, LANES):
        r0 = scaled(i0, load(rows, j, like))
        r1 = scaled(i1, minus_product(load(rows, ld + j, like), u01, r0))
        r2 = minus_product(load(rows, 2 * ld + j, like), u02, r0)
        r2 = scaled(i2, minus_product(r2, u12, r1))
        r3 = minus_product(minus_product(load(rows, 3 * ld + j, like), u03, r0), u13, r1)
        store(rows, j, r0)
        store(rows, ld + j, r1)
        store(rows, 2 * ld + j, r2)
        store(rows, 3 * ld + j, scaled(i3, minus_product(r3, u23, r2)))
    d[0], d[ld + 1], d[2 * ld + 2], d[3 * ld + 3] = i0, i1, i2, i3
    return bool(i0 + i1 + i2 + i3 < np.inf)


@helper
def eliminate(panel: Pointer, ld: int, pivots: int, update: Pointer, rest: int) -> bool:
    """Partial Cholesky factorization [A B] → [U U⁻ᵀB], with `update` = -BᵀA⁻¹B.

    B starts at the first multiple of `LANES` after A. Return whether A is positive definite.
    """
    rows, first_rest = round_up(pivots, 4), round_up(pivots, LANES)
    matrix = Rows(panel, ld)
    for i in range(pivots, rows):
        panel[i * ld + i] = 1.0
    for top in range(0, max(rows, 1), _PANEL):
        bottom = min(top + _PANEL, rows)
        for i in range(top, bottom, 4):
            j = i // LANES * LANES
            four = block_at(matrix, i, j)
            if i > top:
                a, b = transposed(block_at(matrix, top, i)), block_at(matrix, top, j)
                subtract_product(four, a, b, i - top, ld - j, True)
            if not _factor_four_rows(four.start, ld, i - j, ld - j):
                return False
        depth = min(bottom, pivots) - top
        if bottom < rows:
            below, u = block_at(matrix, bottom, bottom), block_at(matrix, top, bottom)
            _subtract_gram(below, u, depth, rows - bottom, ld - bottom, True)
        u, width = block_at(matrix, top, first_rest), ld - first_rest
        _subtract_gram(Rows(update, width), u, depth, rest, width, top > 0)
    return True


@helper
def back_substitute(panel: Rows, pivots: int, used: int, x: Rows) -> None:
    """Set the pivots' rows of x so that `panel[:, :used] @ x = 0`. They must be zero on entry."""
    like, ld, ldx = zeros(LANES), panel.stride, x.stride
    for i in range(round_up(pivots, 4) - 4, -1, -4):
        d, rows = block_at(panel, i, i).start, block_at(x, i, 0).start
        right_of_d, known = Entries(pointer(d, 4), ld, 1), block_at(x, i + 4, 0)
        subtract_product(Rows(rows, ldx), right_of_d, known, used - i - 4, ldx, False)
        for j in range(0, ldx, LANES):
            for r in range(3, -1, -1):
                row = load(rows, r * ldx + j, like)
                for s in range(r + 1, 4):
                    row = minus_product(row, d[r * ld + s], load(rows, s * ldx + j, like))
                store(rows, r * ldx + j, scaled(d[r * ld + r], row))


@helper
def solve_semidefinite(
    system: Rows, size: int, loads: int, solution: Rows, work: Pointer, order: Pointer
) -> None:
    """Solve M x = B for a consistent, negative semidefinite M, by pivoted elimination.

    `system` holds the upper triangle of [M B] and is overwritten. Dependent rows get x = 0.
    """
    (m, ld), (x, ldx) = system, solution
    like = zeros(LANES)
    for i in range(size):
        order[i] = i
        work[i] = 1 / m[i * ld + i] if m[i * ld + i] < 0 else 0.0
        for j in range(i):
            m[i * ld + j] = m[j * ld + i]
    rank = 0
    while rank < size:
        best, largest = -1, _DEPENDENT
        for k in range(rank, size):
            remaining = m[order[k] * ld + order[k]] * work[order[k]]
            if remaining > largest:
                best, largest = k, remaining
        if best < 0:
            break
        p = order[best]
        order[best], order[rank] = order[rank], p
        rank += 1
        inverse = 1 / m[p * ld + p]
        for k in range(rank, size):
            i = order[k]
            factor = m[p * ld + i] * inverse
            for j in range(0, ld, LANES):
                row = minus_product(load(m, i * ld + j, like), factor, load(m, p * ld + j, like))
                store(m, i * ld + j, row)
    for i in range(size * ldx):
        x[i] = 0.0
    for k in range(rank - 1, -1, -1):
        p = order[k]
        for j in range(loads):
            x[p * ldx + j] = m[p * ld + size + j]
        for j in range(0, ldx, LANES):
            row = load(x, p * ldx + j, like)
            for later in range(k + 1, rank):
                q = order[later]
                row = minus_product(row, m[p * ld + q], load(x, q * ldx + j, like))
            store(x, p * ldx + j, scaled(1 / m[p * ld + p], row))
