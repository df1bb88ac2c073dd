"""The saddle-point problem of a patch, on its skeleton."""

import numpy as np

from lod_fenicsx.kernels.dense import round_up, solve_semidefinite
from lod_fenicsx.kernels.jit import kernel
from lod_fenicsx.kernels.multifrontal import factor, substitute
from lod_fenicsx.kernels.plan import FIRST, PIVOTS, REST, UPDATE
from lod_fenicsx.kernels.simd import LANES, pointer, prefetch


@kernel
def number_groups(
    centres: np.ndarray, first: np.ndarray, members: np.ndarray, entities: np.ndarray,
    valence: np.ndarray, fixed: np.ndarray, slot_size: np.ndarray, vertex_count: int,
) -> np.ndarray:  # fmt: skip
    """Number each patch's groups of unknowns by first appearance.

    An entity is free if it is not fixed and all its cells lie in the patch. Every vertex that is
    not fixed has a multiplier. The centre cell has the loads.

    Returns:
        For each member cell the groups of its (entities, multipliers, loads), -1 for none.
    """
    slots = entities.shape[1]
    groups = np.full((len(members), slots + vertex_count + 1), -1, np.int32)
    inside = np.zeros(len(valence), np.int32)
    number, multiplier = np.full(len(valence), -1, np.int32), np.full(len(valence), -1, np.int32)
    for patch in range(len(centres)):
        for i in range(first[patch], first[patch + 1]):
            for entity in entities[members[i]]:
                inside[entity] += 1
        count = 0
        for i in range(first[patch], first[patch + 1]):
            for slot in range(slots):
                entity = entities[members[i], slot]
                if fixed[entity]:
                    continue
                if slot_size[slot] > 0 and inside[entity] == valence[entity]:
                    if number[entity] < 0:
                        number[entity], count = count, count + 1
                    groups[i, slot] = number[entity]
                if slot < vertex_count:
                    if multiplier[entity] < 0:
                        multiplier[entity], count = count, count + 1
                    groups[i, slots + slot] = multiplier[entity]
            if members[i] == centres[patch]:
                groups[i, -1], count = count, count + 1
        for i in range(first[patch], first[patch + 1]):
            for entity in entities[members[i]]:
                inside[entity], number[entity], multiplier[entity] = 0, -1, -1
    return groups


@kernel
def solve_patches(
    fronts: np.ndarray, blocks: np.ndarray, indices: np.ndarray, start: np.ndarray,
    groups: np.ndarray, slot_start: np.ndarray, patch_first: np.ndarray, member_slot: np.ndarray,
    schur: np.ndarray, shared_order: np.ndarray, target_rows: np.ndarray, values: np.ndarray,
    border_values: np.ndarray, work: np.ndarray, x: np.ndarray, spare: np.ndarray,
) -> bool:  # fmt: skip
    """Solve patches of one shape, and add the solutions to `values` and `border_values`.

    Args:
        groups: `number_groups` of any of the patches.
        patch_first: Each patch's first entry of `member_slot` and `target_rows`.
        member_slot: Where a member cell stands in `schur` and `shared_order`.
        target_rows: The row that gets each load's solution on a member cell, -1 for none.
    """
    loads, nodes, slots = target_rows.shape[1], values.shape[1], len(slot_start) - 2
    vertex_count = groups.shape[1] - slots - 1
    free, kept = fronts[-1, FIRST] + fronts[-1, PIVOTS], fronts[-1, REST]
    ldx, constraints = round_up(loads, LANES), kept - loads
    offsets, order = np.zeros(len(groups), np.int64), np.zeros(kept, np.int64)
    space, solution = pointer(work, 0), pointer(x, 0)
    for first in patch_first:
        for i in range(len(groups)):
            offsets[i] = member_slot[first + i] * schur.shape[1]
        if not factor(fronts, blocks, pointer(schur, 0), pointer(offsets, 0), space, 0, space):
            return False
        solve_semidefinite(
            pointer(work, fronts[-1, UPDATE]), round_up(kept, LANES), constraints, loads,
            pointer(x, free * ldx), ldx, pointer(spare, 0), pointer(order, 0),
        )  # fmt: skip
        for j in range(loads):
            for k in range(ldx):
                solution[(free + constraints + j) * ldx + k] = -1.0 if j == k else 0.0
        substitute(fronts, indices, space, solution, ldx, pointer(spare, 0))
        for i in range(len(groups)):
            node = pointer(shared_order, member_slot[first + i] * shared_order.shape[1])
            for j in range(loads):
                # The rows lie far apart, so ask for a later cell's now.
                ahead = max(target_rows[first + min(i + 2, len(groups) - 1), j], 0)
                prefetch(pointer(border_values, 0), ahead * border_values.shape[1])
                for k in range(0, slot_start[slots] + 7, 8):
                    prefetch(pointer(values, ahead * nodes), k)
                row = target_rows[first + i, j]
                if row < 0:
                    continue
                target = pointer(values, row * nodes)
                for slot in range(slots):
                    if groups[i, slot] >= 0:
                        source = pointer(x, (start[groups[i, slot]] - slot_start[slot]) * ldx + j)
                        for k in range(slot_start[slot], slot_start[slot + 1]):
                            target[node[k]] += source[k * ldx]
                for vertex in range(vertex_count):
                    if groups[i, slots + vertex] >= 0:
                        unknown = start[groups[i, slots + vertex]]
                        border_values[row, vertex] += solution[unknown * ldx + j]
                if groups[i, -1] >= 0:
                    border_values[row, vertex_count + j] -= 1.0
    # The two arrays are reached through pointers only, and must live until here.
    return len(offsets) + len(order) > 0
