"""Eliminates a coarse cell's interior nodes, and gets their values back afterwards.

A cell's system is its stiffness matrix with a *border*: the rows of I_H, then the loads. With I for
the interior nodes and B for the skeleton and the border, the patches need only the Schur complement

    S = A_BB - A_BI A_II⁻¹ A_IB,

and the interior values follow as x_I = -A_II⁻¹ A_IB x_B. A load is treated as an unknown whose
value is -1 where it acts and 0 where it does not.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.dense import Rows, round_up
from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.multifrontal import DenseBlocks, Scratch, factor, substitute
from lod_fenicsx.kernels.plan import FIRST, PIVOTS, REST, UPDATE, Plan
from lod_fenicsx.kernels.simd import LANES, pointer


class CellSystems(NamedTuple):
    """The linear systems of some coarse cells.

    Attributes:
        elements: The matrices of their children, (cells, children, vertices, vertices).
        borders: The rows of I_H and then the loads, (cells, rows, nodes).
    """

    elements: np.ndarray
    borders: np.ndarray


class Solutions(NamedTuple):
    """Patch solutions while they are summed. A row is one function on one cell.

    Attributes:
        values: The values at the cell's nodes, (rows, nodes).
        border_values: The multipliers, and the factors of the loads, (rows, border rows).
    """

    values: np.ndarray
    border_values: np.ndarray


class CellScratch(NamedTuple):
    """Work space for one cell at a time.

    Attributes:
        offsets: Where each child's matrix starts among the cell's elements.
        border: Room for the cell's border, transposed and in the order of elimination.
    """

    offsets: np.ndarray
    border: np.ndarray
    fronts: Scratch


@helper
def _factor_cell(plan: Plan, systems: CellSystems, cell: int, scratch: CellScratch) -> bool:
    _, width, nodes = systems.borders.shape
    border, unknown = pointer(scratch.border, 0), pointer(plan.start, 0)
    for j in range(width):
        row = pointer(systems.borders, (cell * width + j) * nodes)
        for node in range(nodes):
            border[unknown[node] * width + j] = row[node]
    own = pointer(systems.elements, cell * (systems.elements.size // len(systems.elements)))
    elements = DenseBlocks(own, pointer(scratch.offsets, 0))
    return factor(plan, elements, Rows(border, width), pointer(scratch.fronts.factors, 0))


@kernel
def condense_cells(
    plan: Plan, systems: CellSystems, order: np.ndarray, out: np.ndarray, scratch: CellScratch
) -> bool:
    """Write each cell's Schur complement to its row of `out`. Return whether all were definite.

    Args:
        order: The order in which each cell's skeleton nodes are wanted. The border follows them.
    """
    fronts, start = plan.fronts, plan.start
    skeleton, width = order.shape[1], systems.borders.shape[1]
    size, interior = fronts[-1, REST], fronts[-1, FIRST] + fronts[-1, PIVOTS]
    ld, schur = round_up(size, LANES), pointer(scratch.fronts.factors, fronts[-1, UPDATE])
    position, border = np.arange(size).astype(np.uint32), pointer(scratch.border, 0)
    for cell in range(len(order)):
        if not _factor_cell(plan, systems, cell, scratch):
            return False
        for i in range(skeleton):
            position[i] = start[order[cell, i]] - interior
            for j in range(width):
                schur[i * ld + skeleton + j] += border[(interior + i) * width + j]
        for i in range(size):
            for j in range(i):
                schur[i * ld + j] = schur[j * ld + i]
        for i in range(size):
            source, target = pointer(schur, position[i] * ld), pointer(out, cell * size**2)
            for j in range(size):
                target[i * size + j] = source[position[j]]
    return True


@kernel
def recover_cells(
    plan: Plan, systems: CellSystems, ranges: np.ndarray, sums: Solutions, scratch: CellScratch
) -> bool:
    """Fill in the interior nodes of `sums` from their skeleton and border values.

    Args:
        ranges: Each cell's first row of `sums`, and the row after its last.
    """
    values, border_values = sums
    _, width, nodes = systems.borders.shape
    skeleton = plan.fronts[-1, REST] - width
    x, unknown = pointer(scratch.fronts.unknowns, 0), pointer(plan.start, 0)
    for cell in range(len(ranges)):
        if not _factor_cell(plan, systems, cell, scratch):
            return False
        first, count = ranges[cell, 0], ranges[cell, 1] - ranges[cell, 0]
        ldx = round_up(count, LANES)
        for k in range(count):
            row = pointer(values, (first + k) * nodes)
            for node in range(skeleton):
                x[unknown[node] * ldx + k] = row[node]
            for j in range(width):
                x[(nodes + j) * ldx + k] = border_values[first + k, j]
        substitute(plan, scratch.fronts, ldx)
        for k in range(count):
            row = pointer(values, (first + k) * nodes)
            for node in range(skeleton, nodes):
                row[node] = x[unknown[node] * ldx + k]
    return True
