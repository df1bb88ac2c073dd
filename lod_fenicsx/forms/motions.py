"""Motions that cost no energy, and whether the Dirichlet conditions stop them.

These motions are the constants in each component, and the rotations of each displacement.
"""

import numpy as np

from lod_fenicsx.forms.composition import Composition
from lod_fenicsx.kernels.parts import connected_parts
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import total

# A motion is stopped unless it keeps less than this share of its squared size at the fixed nodes.
_FREE = 1e-13


class Motions:
    """The motions that the Dirichlet conditions leave free. Building this is collective.

    Args:
        fixed: The cells and the nodes that the conditions fix.
        slopes: The gradients of the linear motions.

    Attributes:
        part: The connected part of the mesh that each coarse cell lies in.
        free: For each part that can move, its free motions as orthonormal columns of factors.
        floating_parts: `part`, but -1 where the conditions hold that part.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        fixed: tuple[np.ndarray, ...],
        composition: Composition,
        slopes: np.ndarray,
    ) -> None:
        self._hierarchy, topology = hierarchy, hierarchy.topology
        self._components = hierarchy.element.components
        self._is_body = self._components == hierarchy.pattern.dim and not composition.has_several
        # A motion that changes along a periodic axis is not periodic.
        change = np.abs(slopes[:, :, list(hierarchy.periodic)]).sum(axis=(1, 2))
        self._slopes = slopes[change < 1e-9 * np.abs(slopes).sum(axis=(1, 2))]
        self._centre, self._length = topology.plain.points.mean(axis=0), topology.extent.max()
        count, part = connected_parts(topology.cells, len(topology.points))
        self.part = part[topology.cells[:, 0]]
        cells, (nodes, components) = fixed[0], np.divmod(fixed[1], self._components)
        points = hierarchy.node_at(cells, nodes)
        values = self.at(points)[:, np.arange(len(points)), components].T
        grams = np.zeros((count, values.shape[1], values.shape[1]))
        np.add.at(grams, self.part[topology.owned[cells]], values[:, :, None] * values[:, None])
        grams = total(hierarchy.comm, grams)
        vectors, is_free = np.zeros(grams.shape), np.zeros(grams.shape[:2], bool)
        # Each free motion lies in one field, so that it has one unit.
        main_components = np.abs(self._slopes).sum(axis=2).argmax(axis=1)
        fields = np.append(composition.field, composition.field[main_components])
        for own in (np.flatnonzero(fields == k) for k in np.unique(fields)):
            block = slice(None), own[:, None], own
            sizes, vectors[block] = hierarchy.comm.bcast(np.linalg.eigh(grams[block]))
            is_free[:, own] = sizes <= _FREE * sizes[:, -1:]
        if hierarchy.active is not None:
            used = self.part[topology.owned[hierarchy.active.any(axis=1)]]
            is_free &= total(hierarchy.comm, np.bincount(used, minlength=count))[:, None] > 0
        self.free = {int(k): vectors[k][:, is_free[k]] for k in np.flatnonzero(is_free.any(axis=1))}
        self.floating_parts = np.where(np.isin(self.part, list(self.free)), self.part, -1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Evaluate all motions at some points, (motions, ..., components)."""
        count, x = self._components, (points - self._centre) / self._length
        values = np.zeros((count + len(self._slopes), *points.shape[:-1], count))
        for c in range(count):
            values[c, ..., c] = 1.0
        for k, slope in enumerate(self._slopes, count):
            values[k] = x @ slope.T
        return values

    def on_cells(self, cells: np.ndarray) -> np.ndarray:
        """Return all motions as functions on local cells, (cells, motions, nodes)."""
        values = self.at(self._hierarchy.nodes(cells))
        return values.swapaxes(0, 1).reshape(len(cells), len(values), -1)

    def describe(self, free: np.ndarray) -> str:
        """Put into words the motions that orthonormal columns of factors give."""
        count = self._components
        shifts = [c for c in range(count) if free[c] @ free[c] > 1 - 1e-6]
        if not self._is_body:
            named = [f"a constant in component {c}" for c in shifts]
            sizes = np.abs(np.tensordot(free[count:], self._slopes, (0, 0))).max(axis=(0, 2))
            if moved := np.flatnonzero(sizes > 1e-6).tolist():
                named.append(f"a rigid motion of the component(s) {moved}")
            return ", ".join(named) or "a constant in a combination of the components"
        words = [f"a translation along {'xyz'[c]}" for c in shifts]
        axes = np.linalg.matrix_rank(free[count:], 1e-6) if len(self._slopes) else 0
        if axes > 1:
            words.append(f"rotations about {axes} axes")
        elif axes:
            words.append(self._rotation(free @ np.linalg.svd(free[count:])[2][0]))
        return ", ".join(words) or "a translation"

    def _rotation(self, factors: np.ndarray) -> str:
        count = self._components
        spin = np.tensordot(factors[count:], self._slopes, 1)
        point = self._centre - self._length * np.linalg.lstsq(spin, factors[:count], 1e-6)[0]
        point[np.abs(point) < 1e-6 * self._length] = 0.0
        if count == 2:
            return f"a rotation about {point_text(point)}"
        axis = np.array([spin[2, 1], spin[0, 2], spin[1, 0]])
        axis = np.round(axis / axis[np.abs(axis).argmax()], 4) + 0.0
        return f"a rotation about the axis {point_text(axis)} through {point_text(point)}"
