"""The symbolic phase of the multifrontal method: which block is added where.

Unknowns come in *groups* that stay contiguous, such as the fine nodes of a coarse edge. Elements
are dense symmetric matrices over a few groups. Some groups are eliminated, and the Schur
complement on the others remains.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.dense import round_up
from lod_fenicsx.kernels.dissection import DIRECTIONS, dissect
from lod_fenicsx.kernels.jit import helper, kernel
from lod_fenicsx.kernels.simd import LANES

# Roles of a group. A LAST group comes after all KEPT ones.
ELIMINATED, KEPT, LAST = 0, 1, 2
# Columns of `Plan.fronts`.
FIRST, PIVOTS, REST, STRIDE, PANEL, UPDATE, INDICES, PANEL_BLOCKS, UPDATE_BLOCKS, END = range(10)


class Plan(NamedTuple):
    """The symbolic factorization, which all matrices of one `Structure` share.

    Attributes:
        fronts: One row per front, children first.
        blocks: Rows (element or -1 for the work space, source offset, source stride, target
            offset, rows, columns, whether on the diagonal).
        indices: The unknowns that the fronts pass on.
        start: The first unknown of each group. Eliminated unknowns come first.
        work: Doubles needed for the factor and the updates.
    """

    fronts: np.ndarray
    blocks: np.ndarray
    indices: np.ndarray
    start: np.ndarray
    work: int

    @property
    def unknowns(self) -> int:
        return int(self.fronts[-1, [FIRST, PIVOTS, REST]].sum())

    @property
    def widest(self) -> int:
        return int(self.fronts[:, STRIDE].max())


class Structure(NamedTuple):
    """Which unknowns the elements have.

    Attributes:
        groups: The group in each slot of each element, -1 for none, (elements, slots).
        slot_offset: The first row of each slot in an element's matrix, -1 if it is not stored.
        stride: The row length of an element's matrix.
        size: The number of unknowns in each group.
        role: The role of each group.
    """

    groups: np.ndarray
    slot_offset: np.ndarray
    stride: int
    size: np.ndarray
    role: np.ndarray


class _Source(NamedTuple):
    """A matrix that a front gathers: an element, or for -1 an update in the work space."""

    element: int
    offset: int
    stride: int


def make_plan(structure: Structure, centres: np.ndarray, fewest_pivots: int) -> Plan:
    """Plan an elimination.

    Args:
        centres: The elements' positions, scaled so that an element is about round.
        fewest_pivots: A smaller front joins its parent, which trades copying for arithmetic.
    """
    orders = np.argsort(DIRECTIONS[centres.shape[1]] @ centres.T, axis=1, kind="stable")
    order, tree = dissect(structure.groups, structure.size * (structure.role == ELIMINATED), orders)
    ranked, ranges = _rank_groups(structure, order, tree, fewest_pivots)
    return Plan(*_lay_out(structure, order, ranked, ranges))


@kernel
def _rank_groups(
    structure: Structure, order: np.ndarray, tree: np.ndarray, fewest_pivots: int
) -> tuple[np.ndarray, np.ndarray]:
    """The groups in elimination order, and each front's range of elements and end of pivots."""
    groups, _, _, size, role = structure
    lowest, highest = np.full(len(size), len(order)), np.full(len(size), -1)
    for i in range(len(order)):
        for group in groups[order[i]]:
            if group >= 0:
                lowest[group], highest[group] = min(lowest[group], i), i
    ranked, done = np.zeros(len(size), np.int64), np.zeros(len(size), np.bool_)
    ranges = np.zeros((len(tree), 3), np.int64)
    count = fronts = 0
    for node in range(len(tree)):
        low, high = tree[node, 0], tree[node, 1]
        end, pivots = count, 0
        for i in range(low, high):
            for group in groups[order[i]]:
                if group < 0 or done[group] or role[group] != ELIMINATED:
                    continue
                if lowest[group] >= low and highest[group] < high:
                    ranked[end], done[group] = group, True
                    end, pivots = end + 1, pivots + size[group]
        if pivots < fewest_pivots and node < len(tree) - 1:
            for k in range(count, end):
                done[ranked[k]] = False
            continue
        ranges[fronts, 0], ranges[fronts, 1], ranges[fronts, 2] = low, high, end
        count, fronts = end, fronts + 1
    for wanted in range(KEPT, LAST + 1):
        for element in order:
            for group in groups[element]:
                if group >= 0 and not done[group] and role[group] == wanted:
                    ranked[count], done[group], count = group, True, count + 1
    return ranked[:count], ranges[:fronts]


@helper
def _insert(table: np.ndarray, count: int, key: int, offset: int, size: int) -> None:
    """Insert a row into the first `count` rows, which are sorted by their first entry."""
    while count > 0 and table[count - 1, 0] > key:
        for j in range(3):
            table[count, j] = table[count - 1, j]
        count -= 1
    table[count, 0], table[count, 1], table[count, 2] = key, offset, size


@helper
def _add_blocks(
    to_panel: list, to_update: list, runs: np.ndarray, source: _Source, front: np.ndarray
) -> None:
    """List the blocks of one source, whose `runs` are rows (column in the front, offset, size)."""
    element, base, stride = source
    first_rest, merged = round_up(front[PIVOTS], LANES), 0
    for k in range(len(runs)):
        last = merged - 1
        if (
            merged > 0
            and runs[k, 0] != first_rest
            and runs[k, 0] == runs[last, 0] + runs[last, 2]
            and runs[k, 1] == runs[last, 1] + runs[last, 2]
        ):
            runs[last, 2] += runs[k, 2]
        else:
            for j in range(3):
                runs[merged, j] = runs[k, j]
            merged += 1
    for a in range(merged):
        row = runs[a, 0]
        if row < first_rest:
            blocks, target = to_panel, front[PANEL] + row * front[STRIDE]
        else:
            row_start = (row - first_rest) * (front[STRIDE] - first_rest)
            blocks, target = to_update, front[UPDATE] + row_start - first_rest
        for b in range(a, merged):
            offset, diagonal = base + runs[a, 1] * stride + runs[b, 1], np.int64(a == b)
            blocks.append(
                (element, offset, stride, target + runs[b, 0], runs[a, 2], runs[b, 2], diagonal)
            )


@helper
def _first_gap(fronts: np.ndarray, waiting: list, length: int) -> int:
    """The lowest offset at which an update overlaps no update that still waits for its parent."""
    offset, moved = 0, True
    while moved:
        moved = False
        for f in waiting:
            rest = fronts[f, REST]
            end = fronts[f, UPDATE] + round_up(rest, 4) * round_up(rest, LANES)
            if fronts[f, UPDATE] < offset + length and offset < end:
                offset, moved = end, True
    return offset


@kernel
def _lay_out(
    structure: Structure, order: np.ndarray, ranked: np.ndarray, ranges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """The fields of the `Plan`. A list such as `[0][:0]` is empty, but tells Numba its type."""
    groups, slot_offset, stride, size, _ = structure
    start, rank = np.full(len(size), -1), np.zeros(len(size), np.int64)
    unknowns = 0
    for k in range(len(ranked)):
        start[ranked[k]], rank[ranked[k]], unknowns = unknowns, k, unknowns + size[ranked[k]]

    # First pass: each front's groups, its size, and the place of its update.
    fronts = np.zeros((len(ranges), END + 1), np.int64)
    parent, taker = np.full(len(ranges), -1), np.full(len(order), -1)
    passed, passed_start = [0][:0], np.zeros(len(ranges) + 1, np.int64)
    indices, waiting = [0][:0], [0][:0]
    present = np.zeros(len(ranked), np.bool_)
    begin = first = work = 0
    for f in range(len(ranges)):
        low, high, end = ranges[f, 0], ranges[f, 1], ranges[f, 2]
        for child in waiting:
            if ranges[child, 0] >= low:
                parent[child] = f
                for k in range(passed_start[child], passed_start[child + 1]):
                    present[rank[passed[k]]] = True
        for i in range(low, high):
            if taker[i] < 0:
                taker[i] = f
                for group in groups[order[i]]:
                    if group >= 0:
                        present[rank[group]] = True
        front = fronts[f]
        front[FIRST], front[INDICES] = first, len(indices)
        for k in range(begin, len(ranked)):
            if k < end:
                front[PIVOTS] += size[ranked[k]]
            elif present[k]:
                passed.append(ranked[k])
                for j in range(size[ranked[k]]):
                    indices.append(start[ranked[k]] + j)
            present[k] = False
        passed_start[f + 1], front[REST] = len(passed), len(indices) - front[INDICES]
        front[STRIDE] = round_up(front[PIVOTS], LANES) + round_up(front[REST], LANES)
        length = round_up(front[REST], 4) * round_up(front[REST], LANES)
        front[UPDATE] = _first_gap(fronts, waiting, length)
        work = max(work, front[UPDATE] + length)
        while waiting and parent[waiting[-1]] == f:
            waiting.pop()
        waiting.append(f)
        begin, first = end, first + front[PIVOTS]

    # Second pass: the panels, which follow all updates, and the blocks.
    blocks, later = [(0, 0, 0, 0, 0, 0, 0)][:0], [(0, 0, 0, 0, 0, 0, 0)][:0]
    column, runs = np.zeros(len(size), np.int64), np.zeros((len(size) + 1, 3), np.int64)
    begin = 0
    for f in range(len(ranges)):
        front = fronts[f]
        front[PANEL], front[PANEL_BLOCKS] = work, len(blocks)
        work += round_up(front[PIVOTS], 4) * front[STRIDE]
        for k in range(begin, ranges[f, 2]):
            column[ranked[k]] = start[ranked[k]] - front[FIRST]
        begin, position = ranges[f, 2], round_up(front[PIVOTS], LANES)
        for k in range(passed_start[f], passed_start[f + 1]):
            column[passed[k]], position = position, position + size[passed[k]]
        for child in range(f):
            if parent[child] == f:
                count = offset = 0
                for k in range(passed_start[child], passed_start[child + 1]):
                    _insert(runs, count, column[passed[k]], offset, size[passed[k]])
                    count, offset = count + 1, offset + size[passed[k]]
                source = _Source(-1, fronts[child, UPDATE], round_up(offset, LANES))
                _add_blocks(blocks, later, runs[:count], source, front)
        for i in range(ranges[f, 0], ranges[f, 1]):
            if taker[i] == f:
                count = 0
                for slot in range(groups.shape[1]):
                    group = groups[order[i], slot]
                    if group >= 0 and slot_offset[slot] >= 0:
                        _insert(runs, count, column[group], slot_offset[slot], size[group])
                        count += 1
                _add_blocks(blocks, later, runs[:count], _Source(order[i], 0, stride), front)
        front[UPDATE_BLOCKS] = len(blocks)
        blocks.extend(later)
        later.clear()
        front[END] = len(blocks)

    return fronts, np.array(blocks, np.int32), np.array(indices, np.int32), start, work
