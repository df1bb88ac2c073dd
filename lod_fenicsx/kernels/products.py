"""Products with the basis, which is one dense block of rows per coarse cell."""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.dense import Entries, Pointer, Rows, round_up, subtract_product
from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.simd import LANES, load, minus_product, pointer, store, zeros


class CellMatrices(NamedTuple):
    """The matrices of some coarse cells, not assembled.

    Attributes:
        elements: The matrix of each child, (cells, children, vertices, vertices).
        children: The nodes of each child.
        nodes: The number of nodes of a cell.
    """

    elements: np.ndarray
    children: np.ndarray
    nodes: int


class Functions(NamedTuple):
    """Functions on some cells. Cell i has the rows `first[i]:first[i + 1]`.

    Attributes:
        position: The matrix row or column of each function, ascending in a cell. -1 is skipped.
    """

    first: np.ndarray
    values: np.ndarray
    position: np.ndarray


class SparseMatrix(NamedTuple):
    """A matrix in CSR format, with ascending columns in each row."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


@kernel
def combine(first: np.ndarray, values: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """Φx: add to `out[cell]` the cell's rows of `values` times their `factors`."""
    nodes = values.shape[1]
    for cell in range(len(out)):
        target = pointer(out, cell * nodes)
        for row in range(first[cell], first[cell + 1]):
            source, factor = pointer(values, row * nodes), factors[row]
            for node in range(nodes):
                target[node] += factor * source[node]


@kernel
def dot_rows(first: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Φᵀr: each row of `values` times its cell's vector."""
    nodes, out = values.shape[1], np.zeros(len(values))
    for cell in range(len(vectors)):
        vector = pointer(vectors, cell * nodes)
        for row in range(first[cell], first[cell + 1]):
            source, total = pointer(values, row * nodes), 0.0
            for node in range(nodes):
                total += source[node] * vector[node]
            out[row] = total
    return out


@kernel
def assemble_vectors(elements: np.ndarray, children: np.ndarray, nodes: int) -> np.ndarray:
    """Sum the children's vectors on each cell's nodes."""
    out, node = np.zeros((len(elements), nodes)), pointer(children, 0)
    for cell in range(len(elements)):
        source, target = pointer(elements, cell * children.size), pointer(out, cell * nodes)
        for k in range(children.size):
            target[node[k]] += source[k]
    return out


@helper
def _transpose(rows: Pointer, count: int, nodes: int, x: Pointer, ld: int) -> None:
    for node in range(nodes):
        store(x, node * ld + ld - LANES, zeros(LANES))
        for k in range(count):
            x[node * ld + k] = rows[k * nodes + node]


@helper
def _minus_matrix_product(
    matrices: CellMatrices, cell: int, x: Pointer, y: Pointer, ld: int
) -> None:
    """y = -A x for one cell's matrix A. Both x and y have a row of length `ld` for each node."""
    elements, children, nodes = matrices
    like, corners = zeros(LANES), children.shape[1]
    for j in range(0, nodes * ld, LANES):
        store(y, j, like)
    for child in range(len(children)):
        matrix = pointer(elements, (cell * len(children) + child) * corners * corners)
        node = pointer(children, child * corners)
        for a in range(corners):
            j = 0
            while j < ld:
                row = load(y, node[a] * ld + j, like)
                for b in range(corners):
                    term = load(x, node[b] * ld + j, like)
                    row = minus_product(row, matrix[a * corners + b], term)
                store(y, node[a] * ld + j, row)
                j += LANES


@kernel
def apply_elements(matrices: CellMatrices, vectors: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Each cell's matrix times its vectors, (cells or 1, count, nodes)."""
    shared, count, nodes = vectors.shape
    out, ld = np.zeros((len(matrices.elements), count, nodes)), round_up(count, LANES)
    x, y = pointer(work, 0), pointer(work, nodes * ld)
    for cell in range(len(out)):
        if cell < shared:
            _transpose(pointer(vectors, cell * count * nodes), count, nodes, x, ld)
        _minus_matrix_product(matrices, cell, x, y, ld)
        target = pointer(out, cell * count * nodes)
        for k in range(count):
            for node in range(nodes):
                target[k * nodes + node] = -y[node * ld + k]
    return out


@kernel
def project_elements(
    matrices: CellMatrices, tests: Functions, trials: Functions, out: SparseMatrix, work: np.ndarray
) -> None:
    """ΦᵀJΨ: add the product of each cell's test functions, matrix and trial functions to `out`."""
    test_first, test_values, test_index = tests
    trial_first, trial_values, trial_index = trials
    indptr, indices, data = out
    nodes, columns = matrices.nodes, pointer(indices, 0)
    for cell in range(len(matrices.elements)):
        first, count = trial_first[cell], trial_first[cell + 1] - trial_first[cell]
        ld = round_up(count, LANES)
        x, y, four = pointer(work, 0), pointer(work, nodes * ld), pointer(work, 2 * nodes * ld)
        _transpose(pointer(trial_values, first * nodes), count, nodes, x, ld)
        _minus_matrix_product(matrices, cell, x, y, ld)
        trial, end = pointer(trial_index, first), test_first[cell + 1]
        for top in range(test_first[cell], end, 4):
            rows, here = pointer(test_values, top * nodes), min(4, end - top)
            if here < 4:
                padded = pointer(four, 4 * ld)
                for k in range(4 * nodes):
                    padded[k] = rows[k] if k < here * nodes else 0.0
                rows = padded
            subtract_product(Rows(four, ld), Entries(rows, nodes, 1), Rows(y, ld), nodes, ld, False)
            for i in range(here):
                if test_index[top + i] < 0:
                    continue
                position, target = indptr[test_index[top + i]], pointer(data, 0)
                for k in range(count):
                    if trial[k] >= 0:
                        while columns[position] < trial[k]:
                            position += 1
                        target[position] += four[i * ld + k]


@kernel
def find_rows(
    first: np.ndarray, labels: np.ndarray, cells: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The row of each label `wanted[i, :]` in the block of `cells[i]`, or -1 for the cell -1."""
    rows = np.full(wanted.shape, -1, np.int64)
    for i in range(len(cells)):
        if cells[i] >= 0:
            for j in range(wanted.shape[1]):
                low, count = first[cells[i]], first[cells[i] + 1] - first[cells[i]]
                while count > 1:
                    half = count // 2
                    low += half if labels[low + half] <= wanted[i, j] else 0
                    count -= half
                rows[i, j] = low
    return rows


@kernel
def add_rows(out: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """`out[rows] += values`, where rows may repeat."""
    for i in range(len(rows)):
        for node in range(values.shape[1]):
            out[rows[i], node] += values[i, node]
