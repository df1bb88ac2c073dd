"""Chooses a few children of each coarse cell, with positive weights, to stand in for all of them.

Let G hold what each child (a column) adds to some integrals (the rows). The task is to make
|G w - G 1| small with few w > 0. Lawson and Hanson's method for non-negative least squares adds the
best column in each step, so it is simply stopped early.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.products import CellMatrices
from lod_fenicsx.kernels.simd import pointer

# A column is skipped if less than this share of its squared length lies outside the chosen span.
_DEPENDENT = 1e-10


class Integrands(NamedTuple):
    """The integrals to be matched: each element vector tested with each function of its cell.

    Attributes:
        vectors: Element vectors, (cells, states, children, vertices).
        children: The nodes of each child.
        first: Cell i has the functions `values[first[i]:first[i + 1]]`.
    """

    vectors: np.ndarray
    children: np.ndarray
    first: np.ndarray
    values: np.ndarray


@helper
def _fill(integrands: Integrands, cell: int, matrix: np.ndarray, target: np.ndarray) -> int:
    """Make G and G 1, with each function's rows scaled to terms of size 1. Count the rows."""
    vectors, children, first, values = integrands
    _, states, count, corners = vectors.shape
    nodes, rows = pointer(children, 0), 0
    for function in range(first[cell], first[cell + 1]):
        at, size = pointer(values, function * values.shape[1]), 0.0
        for state in range(states):
            terms = pointer(vectors, (cell * states + state) * count * corners)
            row = pointer(matrix, (rows + state) * count)
            for child in range(count):
                term = 0.0
                for k in range(child * corners, (child + 1) * corners):
                    term += terms[k] * at[nodes[k]]
                row[child] = term
                size += abs(term)
        if size > 0:
            for _ in range(states):
                row, total = pointer(matrix, rows * count), 0.0
                for child in range(count):
                    row[child] *= states / size
                    total += row[child]
                target[rows] = total
                rows += 1
    return rows


@helper
def _dot(a: np.ndarray, i: int, b: np.ndarray, j: int, length: int) -> float:
    left, right, total = pointer(a, i), pointer(b, j), 0.0
    for k in range(length):
        total += left[k] * right[k]
    return total


@helper
def _extend(factor: np.ndarray, columns: np.ndarray, target: np.ndarray, k: int, rows: int) -> bool:
    """Add column k to the Cholesky factor L of the normal equations. L⁻¹Gᵀ(G 1) is its last row."""
    most, width = factor.shape[1], columns.shape[1]
    for j in range(k + 1):
        whole = _dot(columns, k * width, columns, j * width, rows)
        rest = whole - _dot(factor, k * most, factor, j * most, j)
        if j == k and not rest > _DEPENDENT * whole:
            return False
        factor[k, j] = rest / factor[j, j] if j < k else np.sqrt(rest)
    known = _dot(factor, k * most, factor, most * most, k)
    factor[most, k] = (_dot(columns, k * width, target, 0, rows) - known) / factor[k, k]
    return True


@helper
def _best_column(matrix: np.ndarray, rest: np.ndarray, rows: int, work: np.ndarray) -> int:
    """The column that points most along the residual, or -1. work[1] has 1 / length, or 0."""
    count = matrix.shape[1]
    gains = pointer(work, 0)
    for child in range(count):
        gains[child] = 0.0
    for i in range(rows):
        row, factor = pointer(matrix, i * count), rest[i]
        for child in range(count):
            gains[child] += factor * row[child]
    best, top = -1, 0.0
    for child in range(count):
        if gains[child] * work[1, child] > top:
            best, top = child, gains[child] * work[1, child]
    return best


@kernel
def choose_weights(integrands: Integrands, most: int, accuracy: float, out: np.ndarray) -> None:
    """Write at most `most` positive weights to each row of `out`, (cells, children), which is zero.

    A cell gets no more once the integrals are right to `accuracy` of their terms, on average.
    """
    cells, states, count, _ = integrands.vectors.shape
    widest = 1
    for cell in range(cells):
        widest = max(widest, states * (integrands.first[cell + 1] - integrands.first[cell]))
    matrix, columns = np.zeros((widest, count)), np.zeros((most, widest))
    factor, work = np.zeros((most + 1, most)), np.zeros((2, count))
    chosen = np.zeros(most, np.int64)
    target, rest, weights = np.zeros(widest), np.zeros(widest), np.zeros(most)
    for cell in range(cells):
        rows, used = _fill(integrands, cell, matrix, target), 0
        for child in range(count):
            work[1, child] = 0.0
        for i in range(rows):
            rest[i] = target[i]
            for child in range(count):
                work[1, child] += matrix[i, child] ** 2
        for child in range(count):
            work[1, child] = 1 / np.sqrt(work[1, child]) if work[1, child] > 0 else 0.0
        for _ in range(2 * most):
            if used == most or _dot(rest, 0, rest, 0, rows) <= rows * accuracy**2:
                break
            best = _best_column(matrix, rest, rows, work)
            if best < 0:
                break
            # Each column is tried once, which rules out cycles.
            work[1, best], chosen[used] = 0.0, best
            for i in range(rows):
                columns[used, i] = matrix[i, best]
            used += _extend(factor, columns, target, used, rows)
            while used > 0:
                worst = used - 1
                for j in range(used - 1, -1, -1):
                    weight = factor[most, j]
                    for k in range(j + 1, used):
                        weight -= factor[k, j] * weights[k]
                    weights[j] = weight / factor[j, j]
                    worst = j if weights[j] < weights[worst] else worst
                if weights[worst] > 0:
                    break
                used -= 1
                for j in range(worst, used):
                    chosen[j] = chosen[j + 1]
                    for i in range(rows):
                        columns[j, i] = columns[j + 1, i]
                    _extend(factor, columns, target, j, rows)
            for i in range(rows):
                rest[i] = target[i]
            for j in range(used):
                for i in range(rows):
                    rest[i] -= weights[j] * columns[j, i]
        for j in range(used):
            out[cell, chosen[j]] = weights[j]


@kernel
def subtract_linearization(
    matrices: CellMatrices, vectors: np.ndarray, change: np.ndarray, out: np.ndarray, state: int
) -> None:
    """Subtract `vectors` and the element matrices times `change` from `out[:, state]`."""
    cells, count, corners = vectors.shape
    nodes = pointer(matrices.children, 0)
    for cell in range(cells):
        target = pointer(out, (cell * out.shape[1] + state) * count * corners)
        source = pointer(vectors, cell * count * corners)
        at = pointer(change, cell * matrices.nodes)
        matrix = pointer(matrices.elements, cell * count * corners * corners)
        for child in range(count):
            for k in range(child * corners, (child + 1) * corners):
                term = source[k]
                for j in range(corners):
                    term += matrix[k * corners + j] * at[nodes[child * corners + j]]
                target[k] -= term
