"""Glues opposite sides of a box together.

Only the coarse topology is glued. The DOLFINx meshes keep both sides, so that functions on them can
be written and plotted as usual. Since a fine function has a copy of a node in each coarse cell
anyway, the nodes of glued sides are just more such copies.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.refined import RefinedMesh
from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.runtime.parallel import fail_together, total

AXES = "xyz"
# Points closer than this share of the smallest cell are the same.
_SAME = 1e-4
# The curves of two periodic sides may differ by this share of the largest bulge.
_SAME_CURVE = 1e-3


class Seam:
    """The nodes of a scalar element on glued sides. Its methods are collective.

    Attributes:
        axes: The periodic axes.
        topology: The coarse topology with those sides glued.
        indices: The local cells and the nodes that lie on the seam.
        upper_sides: Whether each such node lies on the upper side of each axis, (nodes, dim).
    """

    def __init__(self, mesh: RefinedMesh, axes: Sequence[int], element: Element) -> None:
        plain, pattern = mesh.topology, element.lattice
        self.axes = tuple(axes)
        self._comm = plain.comm
        twin, upper_sides = _lowest_twins(plain, axes)
        kept, number = np.unique(twin, return_inverse=True)
        entities, points = number[plain.entities], plain.points[kept[kept < len(plain.points)]]
        self.topology = glued = plain.with_entities(entities, points)

        sizes = np.zeros(len(kept), np.int64)
        sizes[entities] = np.diff(pattern.slot_start[:-1])
        sizes[np.bincount(number) == 1] = 0
        self._count = int(sizes.sum())
        slot = pattern.node_slot[: pattern.skeleton_count]
        near = np.flatnonzero(sizes[entities[plain.owned]].any(axis=1))
        cells = plain.owned[near]
        rows, positions = np.nonzero(sizes[entities[cells]][:, slot])
        self.indices = near[rows], pattern.shared_order(glued.cells[cells])[rows, positions]
        at = cells[rows], slot[positions]
        self._numbers = (sizes.cumsum() - sizes)[entities[at]]
        self._numbers += positions - pattern.slot_start[at[1]]
        self.upper_sides = upper_sides[plain.entities[at]]
        if mesh.bulge:
            self._check_curves(mesh, element)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return for values at `indices` the largest value of any copy of the same node."""
        result = np.full((self._count, *values.shape[1:]), -np.inf)
        np.maximum.at(result, self._numbers, values)
        self._comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
        return result[self._numbers]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return for rows of values at `indices` their mean over the copies of the same node."""
        sums = np.zeros((self._count, values.shape[1] + 1))
        np.add.at(sums, self._numbers, np.column_stack([values, np.ones(len(values))]))
        sums = total(self._comm, sums)[self._numbers]
        return sums[:, :-1] / sums[:, -1:]

    def _check_curves(self, mesh: RefinedMesh, element: Element) -> None:
        x = mesh.point_at(*self.indices, element) - self.upper_sides * mesh.topology.extent
        misses = np.abs(self.largest(x) - x).max(axis=1)
        with fail_together(self._comm):
            for point in map(point_text, x[misses > _SAME_CURVE * mesh.bulge][:1]):
                raise InputError(
                    f"The mesh cannot be periodic: its sides curve differently at {point}."
                )


def checked_axes(names: Sequence[str], dim: int) -> tuple[int, ...]:
    """Return the numbers of the named axes, and refuse an unknown name."""
    known = tuple(AXES[:dim])
    if not isinstance(names, Sequence) or not all(name in known for name in names):
        raise InputError(f"periodic must list axes among {', '.join(known)}, not {names!r}.")
    return tuple(sorted({AXES.index(name) for name in names}))


def _lowest_twins(plain: CoarseTopology, axes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each entity's twin on the lower sides, and the upper sides that the entity is on."""
    from scipy.spatial import KDTree

    corners, twin = plain.corners(), np.arange(len(plain.valence))
    centres = np.empty((len(twin), plain.pattern.dim))
    for slot, vertices in enumerate(plain.pattern.slots):
        centres[plain.entities[:, slot]] = corners[:, vertices].mean(axis=1)
    lower, widths = plain.points.min(axis=0), np.ptp(corners, axis=1)
    slack, upper_sides = _SAME * widths.min(axis=0), np.zeros(centres.shape, bool)
    scaled = (centres - lower) / slack
    for axis in axes:
        name, length = AXES[axis], plain.extent[axis] / slack[axis]
        if widths[:, axis].max() > plain.extent[axis] - slack[axis]:
            raise InputError(
                f"A mesh that is periodic in {name} needs at least 2 coarse cells along that axis. "
                "Use more cells and a lower refinement."
            )
        low, high = (np.flatnonzero(np.abs(scaled[:, axis] - end) < 1) for end in (0, length))
        shifted = scaled[high] - length * np.eye(len(lower))[axis]
        distances, nearest = KDTree(scaled[low]).query(shifted)
        has_facets = np.isin(low, plain.entities[:, plain.pattern.facet_slots]).any()
        if len(low) != len(high) or distances.max() > 1 or not has_facets:
            raise InputError(
                f"The mesh cannot be periodic in {name}: its sides {name}min and {name}max must "
                "be flat, and have the same vertices and facets."
            )
        step = np.arange(len(twin))
        step[high], upper_sides[high, axis] = low[nearest], True
        twin = step[twin]
    return twin, upper_sides
