"""The tuned corrector solver: static condensation, then nested dissection of the skeleton.

1. Each coarse cell's interior nodes are eliminated once, for all patches that hold the cell.
2. Each patch is solved on its skeleton, multipliers last. Equal patches share one plan.
3. The solutions are summed on the skeleton, and the interiors recovered once per cell.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import basix
import numpy as np

from lod_fenicsx.correctors.patches import PatchBatch
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.condense import condense_cells, recover_cells
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.patch import solve_patches
from lod_fenicsx.kernels.plan import ELIMINATED, KEPT, LAST, Plan, make_plan
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.mesh.subdivision import Subdivision

_PATCHES_PER_CALL = 256
# The fewest pivots that get a front of their own.
_FEWEST_IN_CELL, _FEWEST_IN_PATCH = 6, 10
# An unstructured mesh has as many shapes as patches, and cannot keep a plan for each.
_PLAN_CACHE_BYTES = 64 * 2**20


class CondensedSolver:
    """A `PatchSolver`."""

    name = "condensed"
    condenses = True

    def __init__(self, space: FineSpace) -> None:
        self._space, self._pattern = space, space.pattern
        self._plans: dict[tuple[int, bytes], Plan] = {}
        self._cached_bytes = 0
        corners = self._pattern.vertex_count
        self._element_offsets = np.arange(self._pattern.child_count) * corners**2

    def width(self, loads: int) -> int:
        return (self._pattern.skeleton_count + self._pattern.vertex_count + loads) ** 2

    def pack(
        self, cells: np.ndarray, elements: np.ndarray, borders: np.ndarray, out: np.ndarray,
        rows: np.ndarray,
    ) -> None:  # fmt: skip
        plan = _cell_plan(self._pattern, borders.shape[1])
        order = self._pattern.shared_order(self._space.topology.cells[cells])
        succeeded = condense_cells(
            plan.fronts, plan.blocks, plan.start, elements, self._element_offsets, borders, order,
            out, rows, aligned(plan.work), np.empty(borders[0].size),
        )  # fmt: skip
        _check(succeeded)

    def solve(
        self, batch: PatchBatch, values: np.ndarray, border_values: np.ndarray
    ) -> Iterator[int]:
        groups, loads = batch.groups(self._space), batch.target_rows.shape[1]
        order = self._pattern.shared_order(self._space.topology.cells[batch.cells])
        shapes = defaultdict(list)
        for start, stop in zip(batch.first[:-1].tolist(), batch.first[1:].tolist(), strict=True):
            shapes[groups[start:stop].tobytes()].append(start)
        work = np.zeros(0)
        for shape, starts in shapes.items():
            members = slice(starts[0], starts[0] + len(shape) // groups[0].nbytes)
            plan = self._patch_plan(groups[members], batch.cells[batch.member_slot[members]], loads)
            work = work if len(work) >= plan.work else aligned(plan.work)
            x, spare = (aligned(n * (loads + LANES)) for n in (plan.unknowns, plan.widest))
            for step in range(0, len(starts), _PATCHES_PER_CALL):
                first = np.array(starts[step : step + _PATCHES_PER_CALL])
                succeeded = solve_patches(
                    plan.fronts, plan.blocks, plan.indices, plan.start, groups[members],
                    self._pattern.slot_start, first, batch.member_slot, batch.data, order,
                    batch.target_rows, values, border_values, work, x, spare,
                )  # fmt: skip
                _check(succeeded)
                yield len(first)

    def recover(
        self, elements: np.ndarray, borders: np.ndarray, first: np.ndarray, end: np.ndarray,
        values: np.ndarray, border_values: np.ndarray,
    ) -> None:  # fmt: skip
        plan, columns = _cell_plan(self._pattern, borders.shape[1]), (end - first).max() + LANES
        succeeded = recover_cells(
            plan.fronts, plan.blocks, plan.indices, plan.start, elements, self._element_offsets,
            borders, self._pattern.skeleton_count, first, end, values, border_values,
            aligned(plan.work), np.empty(borders[0].size), aligned(plan.unknowns * columns),
            aligned(plan.widest * columns),
        )  # fmt: skip
        _check(succeeded)

    def _patch_plan(self, groups: np.ndarray, cells: np.ndarray, loads: int) -> Plan:
        key = loads, groups.tobytes()
        if key in self._plans:
            return self._plans[key]
        pattern, topology = self._pattern, self._space.topology
        entity_sizes, corners = np.diff(pattern.slot_start[:-1]), pattern.vertex_count
        slot_size = np.array([*entity_sizes, *[1] * corners, loads])
        slot_role = np.array([*[ELIMINATED] * len(entity_sizes), *[KEPT] * corners, LAST])
        slot_of_group = np.zeros(groups.max() + 1, dtype=np.int64)
        slot_of_group[groups[groups >= 0]] = np.nonzero(groups >= 0)[1]
        extent = np.ptp(topology.points[topology.cells[cells]], axis=1).mean(axis=0)
        plan = make_plan(
            groups, slot_size.cumsum() - slot_size, int(slot_size.sum()), slot_size[slot_of_group],
            slot_role[slot_of_group], topology.centres[cells] / extent, _FEWEST_IN_PATCH,
        )  # fmt: skip
        if self._cached_bytes < _PLAN_CACHE_BYTES:
            self._plans[key] = plan
            self._cached_bytes += plan.blocks.nbytes + plan.indices.nbytes + groups.nbytes
        return plan


@lru_cache(maxsize=16)
def _cell_plan(pattern: Subdivision, border_rows: int) -> Plan:
    """Each node is a group, and the border is one that every child has."""
    nodes, corners = pattern.node_count, pattern.vertex_count
    groups = np.column_stack([pattern.children, np.full(pattern.child_count, nodes)])
    role = np.where(np.arange(nodes) < pattern.skeleton_count, KEPT, ELIMINATED)
    return make_plan(
        groups.astype(np.int32),
        np.append(np.arange(corners), -1),
        corners,
        np.append(np.ones(nodes, dtype=np.int64), border_rows),
        np.append(role, LAST),
        pattern.centroid_hats @ basix.geometry(pattern.cell_type),
        _FEWEST_IN_CELL,
    )


def _check(succeeded: bool) -> None:
    if not succeeded:
        raise ConvergenceError(
            "The factorization of a patch failed: its matrix is not positive definite to working "
            "precision. Lower the contrast, or raise the quadrature degree on quadrilaterals and "
            "hexahedra."
        )
