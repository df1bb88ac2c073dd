"""Products with the basis, which is one dense block of rows per coarse cell."""

import numpy as np

from lod_fenicsx.kernels.dense import Pointer, round_up, subtract_product
from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.simd import LANES, load, minus_product, pointer, store, zeros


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
    elements: np.ndarray, cell: int, children: np.ndarray, nodes: int, x: Pointer, y: Pointer,
    ld: int,
) -> None:  # fmt: skip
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
def apply_elements(
    elements: np.ndarray, children: np.ndarray, vectors: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """Each cell's matrix times its vectors, (cells or 1, count, nodes)."""
    shared, count, nodes = vectors.shape
    out, ld = np.zeros((len(elements), count, nodes)), round_up(count, LANES)
    x, y = pointer(work, 0), pointer(work, nodes * ld)
    for cell in range(len(elements)):
        if cell < shared:
            _transpose(pointer(vectors, cell * count * nodes), count, nodes, x, ld)
        _minus_matrix_product(elements, cell, children, nodes, x, y, ld)
        target = pointer(out, cell * count * nodes)
        for k in range(count):
            for node in range(nodes):
                target[k * nodes + node] = -y[node * ld + k]
    return out


@kernel
def project_elements(
    elements: np.ndarray, children: np.ndarray,
    test_first: np.ndarray, test_values: np.ndarray, test_index: np.ndarray,
    trial_first: np.ndarray, trial_values: np.ndarray, trial_index: np.ndarray,
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """ΦᵀJΨ: add each cell's product to a CSR matrix. Indices ascend in a cell; -1 is skipped."""
    nodes, columns = test_values.shape[1], pointer(indices, 0)
    for cell in range(len(elements)):
        first, count = trial_first[cell], trial_first[cell + 1] - trial_first[cell]
        ld = round_up(count, LANES)
        x, y, four = pointer(work, 0), pointer(work, nodes * ld), pointer(work, 2 * nodes * ld)
        _transpose(pointer(trial_values, first * nodes), count, nodes, x, ld)
        _minus_matrix_product(elements, cell, children, nodes, x, y, ld)
        trial, end = pointer(trial_index, first), test_first[cell + 1]
        for top in range(test_first[cell], end, 4):
            rows, here = pointer(test_values, top * nodes), min(4, end - top)
            if here < 4:
                padded = pointer(four, 4 * ld)
                for k in range(4 * nodes):
                    padded[k] = rows[k] if k < here * nodes else 0.0
                rows = padded
            subtract_product(four, ld, rows, nodes, 1, y, ld, nodes, ld, False)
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
    """The row of each label `wanted[i, :]` in the block of `cells[i]`, or -1 if that is -1."""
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
