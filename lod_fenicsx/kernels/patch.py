"""The saddle-point problem of a patch, on its skeleton.

With the condensed stiffness matrix S, the rows C of I_H and a load b, it is

    S q + Cᵀ μ = b,    C q = 0.

Eliminating q leaves a small negative semidefinite system for the multipliers μ.
"""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.kernels.condense import Solutions
from lod_fenicsx.kernels.dense import Rows, round_up, solve_semidefinite
from lod_fenicsx.kernels.jit import kernel
from lod_fenicsx.kernels.multifrontal import DenseBlocks, Scratch, factor, substitute
from lod_fenicsx.kernels.plan import FIRST, PIVOTS, REST, UPDATE, Plan
from lod_fenicsx.kernels.simd import LANES, pointer, prefetch


class Entities(NamedTuple):
    """The vertices, edges and faces of the coarse mesh.

    Attributes:
        of_cells: The entity in each slot of each cell. The vertices' slots come first.
        valence: The number of cells at each entity.
        fixed: Whether a Dirichlet condition fixes each entity.
        slot_size: The number of fine nodes in each slot.
        vertex_count: The number of vertices of a cell.
    """

    of_cells: np.ndarray
    valence: np.ndarray
    fixed: np.ndarray
    slot_size: np.ndarray
    vertex_count: int


class CongruentPatches(NamedTuple):
    """Patches of one shape.

    Attributes:
        groups: The result of `number_groups`, which is equal for all these patches.
        slot_start: The first node of each slot of a cell.
        first: Each patch's first entry in the arrays of `Members`.
    """

    groups: np.ndarray
    slot_start: np.ndarray
    first: np.ndarray


class Members(NamedTuple):
    """The cells of some patches. A cell is a member once for each patch that holds it.

    Attributes:
        slot: Where each member's cell stands in `schur` and `shared_order`.
        target_rows: The row that gets each load's solution on each member, -1 for none.
        schur: The condensed system of each cell.
        shared_order: The nodes to which the rows of that system belong.
    """

    slot: np.ndarray
    target_rows: np.ndarray
    schur: np.ndarray
    shared_order: np.ndarray


@kernel
def number_groups(
    centres: np.ndarray, first: np.ndarray, members: np.ndarray, mesh: Entities
) -> np.ndarray:
    """Number each patch's groups of unknowns by first appearance.

    An entity is free if it is not fixed and all its cells lie in the patch. Every vertex that is
    not fixed has a multiplier. The centre cell has the loads.

    Returns:
        For each member cell the groups of its (entities, multipliers, loads), -1 for none.
    """
    entities, valence, fixed, slot_size, vertex_count = mesh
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
    plan: Plan, patches: CongruentPatches, members: Members, sums: Solutions, scratch: Scratch
) -> bool:
    """Add the patches' solutions to `sums`. Return whether all factorizations succeeded.

    A patch with the same slots as the one before it is not solved again.
    """
    groups, slot_start, patch_first = patches
    member_slot, target_rows, schur, shared_order = members
    values, border_values = sums
    fronts, start, work, x = plan.fronts, plan.start, scratch.factors, scratch.unknowns
    loads, nodes, slots = target_rows.shape[1], values.shape[1], len(slot_start) - 2
    vertex_count = groups.shape[1] - slots - 1
    free, kept = fronts[-1, FIRST] + fronts[-1, PIVOTS], fronts[-1, REST]
    ldx, constraints = round_up(loads, LANES), kept - loads
    offsets, order = np.full(len(groups), -1, np.int64), np.zeros(kept, np.int64)
    space, solution = pointer(work, 0), pointer(x, 0)
    condensed = Rows(pointer(work, fronts[-1, UPDATE]), round_up(kept, LANES))
    multipliers, no_border = Rows(pointer(x, free * ldx), ldx), Rows(space, 0)
    cells = DenseBlocks(pointer(schur, 0), pointer(offsets, 0))
    spare, pivot_order = pointer(scratch.front, 0), pointer(order, 0)
    for first in patch_first:
        is_new = False
        for i in range(len(groups)):
            offset = member_slot[first + i] * schur.shape[1]
            is_new, offsets[i] = is_new or offset != offsets[i], offset
        if is_new:
            if not factor(plan, cells, no_border, space):
                return False
            solve_semidefinite(condensed, constraints, loads, multipliers, spare, pivot_order)
            for j in range(loads):
                for k in range(ldx):
                    solution[(free + constraints + j) * ldx + k] = -1.0 if j == k else 0.0
            substitute(plan, scratch, ldx)
        for i in range(len(groups)):
            node = pointer(shared_order, member_slot[first + i] * shared_order.shape[1])
            for j in range(loads):
                # The target rows lie far apart in memory, so start loading a later cell's now.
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
    # These two arrays are reached through pointers only. Using them here keeps them alive.
    return len(offsets) + len(order) > 0
