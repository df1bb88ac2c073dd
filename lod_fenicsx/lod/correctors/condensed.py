"""The tuned corrector solver: static condensation, then nested dissection of the skeleton.

1. Each coarse cell's interior nodes are eliminated once, for all patches that hold the cell.
2. Each patch is solved on its skeleton, multipliers last. Patches of one shape share a plan.
3. The solutions are summed on the skeleton, and the interiors recovered once per cell.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.condense import (
    CellScratch,
    CellSystems,
    Solutions,
    condense_cells,
    recover_cells,
)
from lod_fenicsx.kernels.multifrontal import scratch_for
from lod_fenicsx.kernels.patch import CongruentPatches, Members, solve_patches
from lod_fenicsx.kernels.plan import ELIMINATED, KEPT, LAST, Plan, Structure, make_plan
from lod_fenicsx.lod.correctors.patches import PatchBatch
from lod_fenicsx.mesh.element import cell_plan

# Progress is shown, and an interrupt is noticed, after this many patches.
_PATCHES_PER_CALL = 256
# A front with fewer pivots than this is merged into its parent.
_FEWEST_IN_PATCH = 10
# An unstructured mesh has as many shapes as patches, and cannot keep a plan for each.
_PLAN_CACHE_BYTES = 64 * 2**20


class CondensedSolver:
    """The `PatchSolver` that eliminates each cell's interior once for all its patches."""

    name = "condensed"
    condenses = True

    def __init__(self, space: FineSpace) -> None:
        self._space, self._element = space, space.element
        self._plans: dict[tuple[int, bytes], Plan] = {}
        self._cached_bytes = 0
        corners = self._element.vertex_count
        self._element_offsets = np.arange(space.pattern.child_count) * corners**2

    def width(self, loads: int) -> int:
        return (self._element.skeleton_count + self._element.vertex_count + loads) ** 2

    def pack(self, cells: np.ndarray, systems: CellSystems, out: np.ndarray) -> None:
        plan = cell_plan(self._element, systems.borders.shape[1])
        order = self._element.shared_order(self._space.topology.cells[cells])
        _check(condense_cells(plan, systems, order, out, self._scratch(plan, systems, 0)))

    def solve(self, batch: PatchBatch, sums: Solutions) -> Iterator[int]:
        groups, loads = batch.groups, batch.target_rows.shape[1]
        order = self._element.shared_order(self._space.topology.cells[batch.cells])
        members = Members(batch.member_slot, batch.target_rows, batch.data, order)
        shapes = defaultdict(list)
        for start, stop in zip(batch.first[:-1].tolist(), batch.first[1:].tolist(), strict=True):
            shapes[groups[start:stop].tobytes()].append(start)
        scratch = None
        for shape, starts in shapes.items():
            sample = slice(starts[0], starts[0] + len(shape) // groups[0].nbytes)
            plan = self._patch_plan(groups[sample], batch.members[sample], loads)
            scratch = scratch_for(plan, loads, scratch)
            for step in range(0, len(starts), _PATCHES_PER_CALL):
                first = np.array(starts[step : step + _PATCHES_PER_CALL])
                patches = CongruentPatches(groups[sample], self._element.slot_start, first)
                _check(solve_patches(plan, patches, members, sums, scratch))
                yield len(first)

    def recover(self, systems: CellSystems, ranges: np.ndarray, sums: Solutions) -> None:
        plan = cell_plan(self._element, systems.borders.shape[1])
        scratch = self._scratch(plan, systems, int(np.diff(ranges).max()))
        _check(recover_cells(plan, systems, ranges, sums, scratch))

    def _scratch(self, plan: Plan, systems: CellSystems, columns: int) -> CellScratch:
        border = np.empty(systems.borders[0].size)
        return CellScratch(self._element_offsets, border, scratch_for(plan, columns))

    def _patch_plan(self, groups: np.ndarray, cells: np.ndarray, loads: int) -> Plan:
        key = loads, groups.tobytes()
        if key in self._plans:
            return self._plans[key]
        element, topology = self._element, self._space.topology
        entity_sizes, corners = np.diff(element.slot_start[:-1]), element.vertex_count
        slot_size = np.array([*entity_sizes, *[1] * corners, loads])
        slot_role = np.array([*[ELIMINATED] * len(entity_sizes), *[KEPT] * corners, LAST])
        slot_of_group = np.zeros(groups.max() + 1, dtype=np.int64)
        slot_of_group[groups[groups >= 0]] = np.nonzero(groups >= 0)[1]
        extent = np.ptp(topology.corners(cells), axis=1).mean(axis=0)
        structure = Structure(
            groups,
            slot_offset=slot_size.cumsum() - slot_size,
            stride=int(slot_size.sum()),
            size=slot_size[slot_of_group],
            role=slot_role[slot_of_group],
        )
        plan = make_plan(structure, topology.centres[cells] / extent, _FEWEST_IN_PATCH)
        if self._cached_bytes < _PLAN_CACHE_BYTES:
            self._plans[key] = plan
            self._cached_bytes += plan.blocks.nbytes + plan.indices.nbytes + groups.nbytes
        return plan


def _check(succeeded: bool) -> None:
    if not succeeded:
        raise ConvergenceError(
            "The factorization of a patch failed: its matrix is not positive definite to working "
            "precision. Lower the contrast, or raise the quadrature degree on quadrilaterals and "
            "hexahedra."
        )
