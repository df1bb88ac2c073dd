"""The pattern and the coarse topology as an unknown with several components sees them.

Each node, vertex, edge and face gets one copy for each component: copy c of number k is k n + c.
That is how DOLFINx numbers dofs too. The solver treats these copies as it does the nodes of a
scalar, so a condition can fix one component, and I_H acts on each.
"""

from functools import cached_property, lru_cache

import numpy as np

from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.mesh.topology import CoarseTopology


def copies(numbers: np.ndarray, count: int) -> np.ndarray:
    """Each number along the last axis, replaced by those of its copies."""
    if count == 1:
        return numbers
    expanded = numbers[..., None] * count + np.arange(count, dtype=numbers.dtype)
    return expanded.reshape(*numbers.shape[:-1], numbers.shape[-1] * count)


class ComponentPattern(Subdivision):
    """A pattern whose nodes, vertices and slots are such copies. Its children keep their number.

    The nodes of a slot no longer follow each other, except in `shared_order`.
    """

    def __init__(self, scalar: Subdivision, count: int) -> None:
        for name in ("cell_type", "refinement", "dim", "is_simplex", "child_count"):
            setattr(self, name, getattr(scalar, name))
        self.scalar, self.components = scalar, count
        self.vertex_count, self.node_count = count * scalar.vertex_count, count * scalar.node_count
        self.skeleton_count = count * scalar.skeleton_count
        self.children = copies(scalar.children, count)
        self.hats = np.kron(scalar.hats, np.eye(count))
        self.slots = [
            tuple(v * count + c for v in slot) for slot in scalar.slots for c in range(count)
        ]
        self.node_slot = np.minimum(copies(scalar.node_slot, count), len(self.slots))
        self._by_slot = np.argsort(self.node_slot, kind="stable")
        self.slot_start = np.searchsorted(
            self.node_slot[self._by_slot], np.arange(len(self.slots) + 2)
        )

    @cached_property
    def gauge_nodes(self) -> np.ndarray:
        return copies(self.scalar.gauge_nodes, self.components)

    @cached_property
    def centroid_hats(self) -> np.ndarray:
        return self.scalar.centroid_hats

    def shared_order(self, cells: np.ndarray) -> np.ndarray:
        order = self.scalar.shared_order(cells[:, :: self.components])
        return np.ascontiguousarray(
            copies(order, self.components)[:, self._by_slot[: self.skeleton_count]]
        )


@lru_cache(maxsize=8)
def component_pattern(scalar: Subdivision, count: int) -> Subdivision:
    """The shared pattern for so many components."""
    return scalar if count == 1 else ComponentPattern(scalar, count)


def component_topology(scalar: CoarseTopology, count: int) -> CoarseTopology:
    """The same cells, with the copies of their vertices and entities."""
    if count == 1:
        return scalar
    entities, points = copies(scalar.entities, count), scalar.points.repeat(count, axis=0)
    return scalar.with_entities(entities, points, component_pattern(scalar.pattern, count))
