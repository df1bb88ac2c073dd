"""The numeric phase of the multifrontal method, following a `Plan`."""

import numpy as np

from lod_fenicsx.kernels.dense import Pointer, back_substitute, eliminate, round_up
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
)
from lod_fenicsx.kernels.simd import LANES, add_lanes, load, pointer, store, zeros


@helper
def _add_blocks(
    blocks: Pointer, count: int, elements: Pointer, offsets: Pointer, work: Pointer, ld: int
) -> None:
    for k in range(count):
        block = pointer(blocks, 7 * k)
        base = work if block[0] < 0 else pointer(elements, offsets[block[0]])
        source, target = pointer(base, block[1]), pointer(work, block[3])
        stride, rows, columns = block[2], block[4], block[5]
        if columns == 1:
            for i in range(rows):
                target[i * ld] += source[i * stride]
            continue
        j = 0
        while j < columns:
            # Below the diagonal nothing is ever read.
            for i in range(min(rows, j + LANES) if block[6] else rows):
                add_lanes(pointer(target, i * ld + j), pointer(source, i * stride + j), columns - j)
            j += LANES


@helper
def factor(
    fronts: np.ndarray, blocks: np.ndarray, elements: Pointer, offsets: Pointer,
    border: Pointer, border_width: int, work: Pointer,
) -> bool:  # fmt: skip
    """Eliminate, leaving the Schur complement as the last front's update.

    Args:
        elements, offsets: Element e's matrix is at `elements + offsets[e]`.
        border: The entries between each unknown and a LAST group that no element stores.

    Returns:
        Whether the eliminated block is positive definite.
    """
    for f in range(len(fronts)):
        front = pointer(fronts, f * (END + 1))
        pivots, ld, panel = front[PIVOTS], front[STRIDE], pointer(work, front[PANEL])
        first_rest = round_up(pivots, LANES)
        for j in range(0, round_up(pivots, 4) * ld, LANES):
            store(panel, j, zeros(LANES))
        for i in range(pivots):
            row = pointer(panel, i * ld + first_rest + front[REST] - border_width)
            for j in range(border_width):
                row[j] = border[(front[FIRST] + i) * border_width + j]
        start, middle, end = front[PANEL_BLOCKS], front[UPDATE_BLOCKS], front[END]
        _add_blocks(pointer(blocks, 7 * start), middle - start, elements, offsets, work, ld)
        if not eliminate(panel, ld, pivots, pointer(work, front[UPDATE]), front[REST]):
            return False
        _add_blocks(
            pointer(blocks, 7 * middle), end - middle, elements, offsets, work, ld - first_rest
        )
    return True


@helper
def substitute(
    fronts: np.ndarray, indices: np.ndarray, work: Pointer, x: Pointer, ldx: int, spare: Pointer
) -> None:
    """Given the rows of x that were kept, set the eliminated ones so that their equations hold."""
    like = zeros(LANES)
    for f in range(len(fronts) - 1, -1, -1):
        front = pointer(fronts, f * (END + 1))
        pivots, rest, unknowns = front[PIVOTS], front[REST], pointer(indices, front[INDICES])
        first_rest = round_up(pivots, LANES)
        for j in range(0, first_rest * ldx, LANES):
            store(spare, j, like)
        for i in range(rest):
            for j in range(0, ldx, LANES):
                store(spare, (first_rest + i) * ldx + j, load(x, unknowns[i] * ldx + j, like))
        panel = pointer(work, front[PANEL])
        back_substitute(panel, front[STRIDE], pivots, first_rest + rest, spare, ldx)
        for j in range(0, pivots * ldx, LANES):
            store(x, front[FIRST] * ldx + j, load(spare, j, like))
