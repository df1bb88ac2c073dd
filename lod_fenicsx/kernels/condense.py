"""Eliminating a coarse cell's interior nodes, and getting them back.

A cell's system is its stiffness matrix with a *border*: the rows of I_H, then the loads. A load
is an unknown whose value is -1 where it acts and 0 where it does not.
"""

import numpy as np

from lod_fenicsx.kernels.dense import Pointer, round_up
from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.multifrontal import factor, substitute
from lod_fenicsx.kernels.plan import FIRST, PIVOTS, REST, UPDATE
from lod_fenicsx.kernels.simd import LANES, pointer


@helper
def _factor_cell(
    fronts: np.ndarray, blocks: np.ndarray, start: np.ndarray, elements: np.ndarray,
    offsets: np.ndarray, borders: np.ndarray, cell: int, border: Pointer, work: Pointer,
) -> bool:  # fmt: skip
    width, nodes = borders.shape[1], borders.shape[2]
    for j in range(width):
        row = pointer(borders, (cell * width + j) * nodes)
        for node in range(nodes):
            border[start[node] * width + j] = row[node]
    own = pointer(elements, cell * (elements.size // len(elements)))
    return factor(fronts, blocks, own, pointer(offsets, 0), border, width, work)


@kernel
def condense_cells(
    fronts: np.ndarray, blocks: np.ndarray, start: np.ndarray, elements: np.ndarray,
    offsets: np.ndarray, borders: np.ndarray, shared_order: np.ndarray, out: np.ndarray,
    rows: np.ndarray, work: np.ndarray, border: np.ndarray,
) -> bool:  # fmt: skip
    """Write each cell's Schur complement on (skeleton in shared order, border) to `out[rows]`."""
    skeleton, width = shared_order.shape[1], borders.shape[1]
    size, interior = fronts[-1, REST], fronts[-1, FIRST] + fronts[-1, PIVOTS]
    ld, schur = round_up(size, LANES), pointer(work, fronts[-1, UPDATE])
    position = np.arange(size).astype(np.uint32)
    for cell in range(len(elements)):
        space, table = pointer(work, 0), pointer(border, 0)
        if not _factor_cell(fronts, blocks, start, elements, offsets, borders, cell, table, space):
            return False
        for i in range(skeleton):
            position[i] = start[shared_order[cell, i]] - interior
            for j in range(width):
                schur[i * ld + skeleton + j] += table[(interior + i) * width + j]
        for i in range(size):
            for j in range(i):
                schur[i * ld + j] = schur[j * ld + i]
        for i in range(size):
            source, target = pointer(schur, position[i] * ld), pointer(out, rows[cell] * size**2)
            for j in range(size):
                target[i * size + j] = source[position[j]]
    return True


@kernel
def recover_cells(
    fronts: np.ndarray, blocks: np.ndarray, indices: np.ndarray, start: np.ndarray,
    elements: np.ndarray, offsets: np.ndarray, borders: np.ndarray, skeleton: int,
    first_row: np.ndarray, end_row: np.ndarray, values: np.ndarray, border_values: np.ndarray,
    work: np.ndarray, border: np.ndarray, x: np.ndarray, spare: np.ndarray,
) -> bool:  # fmt: skip
    """Fill in the interior nodes of each cell's rows of `values` from skeleton and border."""
    width, nodes = borders.shape[1], borders.shape[2]
    space, table, solution = pointer(work, 0), pointer(border, 0), pointer(x, 0)
    unknown = pointer(start, 0)
    for cell in range(len(elements)):
        if not _factor_cell(fronts, blocks, start, elements, offsets, borders, cell, table, space):
            return False
        first, count = first_row[cell], end_row[cell] - first_row[cell]
        ldx = round_up(count, LANES)
        for k in range(count):
            row = pointer(values, (first + k) * nodes)
            for node in range(skeleton):
                solution[unknown[node] * ldx + k] = row[node]
            for j in range(width):
                solution[(nodes + j) * ldx + k] = border_values[first + k, j]
        substitute(fronts, indices, space, solution, ldx, pointer(spare, 0))
        for k in range(count):
            row = pointer(values, (first + k) * nodes)
            for node in range(skeleton, nodes):
                row[node] = solution[unknown[node] * ldx + k]
    return True
