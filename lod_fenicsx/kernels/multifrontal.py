"""The numeric phase of the multifrontal method, which follows a `Plan`.

Each front gathers the entries of its pivots' rows into a *panel*, and factors them. The resulting
change of the remaining unknowns' matrix is the front's *update*, which its parent gathers in turn.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.dense import Pointer, Rows, aligned, back_substitute, eliminate, round_up
from lod_fenicsx.kernels.jit import helper
from lod_fenicsx.kernels.plan import (
    END,
    FIRST,
    INDICES,
    PANEL,
    PANEL_BLOCKS,
    PIVOTS,
    REST,
    STRIDE,
    UPDATE,
    UPDATE_BLOCKS,
    Plan,
)
from lod_fenicsx.kernels.simd import LANES, add_lanes, load, pointer, store, zeros


class DenseBlocks(NamedTuple):
    """Dense symmetric matrices. The matrix of element e begins at `start + offsets[e]`."""

    start: Pointer
    offsets: Pointer


class Scratch(NamedTuple):
    """Work space for one factorization and its solves.

    Attributes:
        factors: The panels and the updates.
        unknowns: A row for each unknown, with a column for each right-hand side.
        front: Such rows for the unknowns of one front.
    """

    factors: np.ndarray
    unknowns: np.ndarray
    front: np.ndarray


def scratch_for(plan: Plan, columns: int, old: Scratch | None = None) -> Scratch:
    """Return work space for `columns` right-hand sides, with `old.factors` if that is enough."""
    # A block is added in whole registers, which may reach beyond the last panel.
    size, padded = plan.work + LANES, columns + LANES
    factors = old.factors if old and len(old.factors) >= size else aligned(size)
    return Scratch(factors, aligned(plan.unknowns * padded), aligned(plan.widest * padded))


@helper
def _add_blocks(blocks: Pointer, count: int, elements: DenseBlocks, work: Pointer, ld: int) -> None:
    for k in range(count):
        block = pointer(blocks, 7 * k)
        base = work if block[0] < 0 else pointer(elements.start, elements.offsets[block[0]])
        source, target = pointer(base, block[1]), pointer(work, block[3])
        stride, rows, columns = block[2], block[4], block[5]
        if columns == 1:
            for i in range(rows):
                target[i * ld] += source[i * stride]
            continue
        j = 0
        while j < columns:
            # Entries below the diagonal are never read, so a diagonal block can skip them.
            for i in range(min(rows, j + LANES) if block[6] else rows):
                add_lanes(pointer(target, i * ld + j), pointer(source, i * stride + j), columns - j)
            j += LANES


@helper
def factor(plan: Plan, elements: DenseBlocks, border: Rows, work: Pointer) -> bool:
    """Eliminate, leaving the Schur complement as the last front's update.

    Args:
        border: The entries between each unknown and a LAST group that no element stores.

    Returns:
        Whether the eliminated block is positive definite.
    """
    fronts, blocks = pointer(plan.fronts, 0), pointer(plan.blocks, 0)
    for f in range(len(plan.fronts)):
        front = pointer(fronts, f * (END + 1))
        pivots, ld, panel = front[PIVOTS], front[STRIDE], pointer(work, front[PANEL])
        first_rest = round_up(pivots, LANES)
        for j in range(0, round_up(pivots, 4) * ld, LANES):
            store(panel, j, zeros(LANES))
        for i in range(pivots):
            row = pointer(panel, i * ld + first_rest + front[REST] - border.stride)
            for j in range(border.stride):
                row[j] = border.start[(front[FIRST] + i) * border.stride + j]
        start, middle, end = front[PANEL_BLOCKS], front[UPDATE_BLOCKS], front[END]
        _add_blocks(pointer(blocks, 7 * start), middle - start, elements, work, ld)
        if not eliminate(panel, ld, pivots, pointer(work, front[UPDATE]), front[REST]):
            return False
        _add_blocks(pointer(blocks, 7 * middle), end - middle, elements, work, ld - first_rest)
    return True


@helper
def substitute(plan: Plan, scratch: Scratch, ldx: int) -> None:
    """Given the unknowns that were kept, set the eliminated ones so that their equations hold.

    Args:
        ldx: The row length of `scratch.unknowns`.
    """
    like, fronts, indices = zeros(LANES), pointer(plan.fronts, 0), pointer(plan.indices, 0)
    work, x = pointer(scratch.factors, 0), pointer(scratch.unknowns, 0)
    local = pointer(scratch.front, 0)
    for f in range(len(plan.fronts) - 1, -1, -1):
        front = pointer(fronts, f * (END + 1))
        pivots, rest, unknowns = front[PIVOTS], front[REST], pointer(indices, front[INDICES])
        first_rest = round_up(pivots, LANES)
        for j in range(0, first_rest * ldx, LANES):
            store(local, j, like)
        for i in range(rest):
            for j in range(0, ldx, LANES):
                store(local, (first_rest + i) * ldx + j, load(x, unknowns[i] * ldx + j, like))
        panel = Rows(pointer(work, front[PANEL]), front[STRIDE])
        back_substitute(panel, pivots, first_rest + rest, Rows(local, ldx))
        for j in range(0, pivots * ldx, LANES):
            store(x, front[FIRST] * ldx + j, load(local, j, like))
