"""Motions that cost no energy, and whether the Dirichlet conditions stop them.

These are the constants in each component. An unknown with one component for each axis may be a
displacement, so then rotations count too.
"""

from itertools import combinations

import numpy as np

from lod_fenicsx.kernels.parts import connected_parts
from lod_fenicsx.mesh.hierarchy import Hierarchy, place
from lod_fenicsx.runtime.parallel import total

# A motion is stopped unless it keeps less than this share of its squared size at the fixed nodes.
_FREE = 1e-13


class Motions:
    """Building it is collective.

    Args:
        fixed: The cells and the nodes that the conditions fix.

    Attributes:
        part: The connected part of the mesh that each coarse cell lies in.
        free: For each part that can move, how: orthonormal columns of factors for the motions.
    """

    def __init__(self, hierarchy: Hierarchy, fixed: tuple[np.ndarray, ...]) -> None:
        self._hierarchy, topology, dim = hierarchy, hierarchy.topology, hierarchy.pattern.dim
        self._components = hierarchy.unknowns.components
        self._planes = []
        if self._components == dim:
            # A rotation that turns a periodic axis is not periodic.
            self._planes = list(combinations(sorted({*range(dim)} - {*hierarchy.periodic}), 2))
        self._centre, self._length = topology.plain.points.mean(axis=0), topology.extent.max()
        count, part = connected_parts(topology.cells, len(topology.points))
        self.part = part[topology.cells[:, 0]]
        cells, (nodes, components) = fixed[0], np.divmod(fixed[1], self._components)
        points = hierarchy.place_of(cells, nodes)
        values = self.at(points)[:, np.arange(len(points)), components].T
        grams = np.zeros((count, values.shape[1], values.shape[1]))
        np.add.at(grams, self.part[topology.owned[cells]], values[:, :, None] * values[:, None])
        sizes, vectors = hierarchy.comm.bcast(np.linalg.eigh(total(hierarchy.comm, grams)))
        is_free = sizes <= _FREE * sizes[:, -1:]
        if hierarchy.active is not None:
            used = self.part[topology.owned[hierarchy.active.any(axis=1)]]
            is_free &= total(hierarchy.comm, np.bincount(used, minlength=count))[:, None] > 0
        self.free = {int(k): vectors[k][:, is_free[k]] for k in np.flatnonzero(is_free.any(axis=1))}

    def at(self, points: np.ndarray) -> np.ndarray:
        """All motions at some points, (motions, ..., components)."""
        count, x = self._components, (points - self._centre) / self._length
        values = np.zeros((count + len(self._planes), *points.shape[:-1], count))
        for c in range(count):
            values[c, ..., c] = 1.0
        for k, (a, b) in enumerate(self._planes, count):
            values[k, ..., a], values[k, ..., b] = -x[..., b], x[..., a]
        return values

    def on_cells(self, cells: np.ndarray) -> np.ndarray:
        """All motions as functions on local cells, (cells, motions, nodes)."""
        values = self.at(self._hierarchy.places(cells))
        return values.swapaxes(0, 1).reshape(len(cells), len(values), -1)

    def describe(self, free: np.ndarray) -> str:
        """Some motions in words, given by orthonormal columns of factors."""
        count = self._components
        shifts = [c for c in range(count) if free[c] @ free[c] > 1 - 1e-6]
        if count != self._hierarchy.pattern.dim or count == 1:
            named = [f"a constant in component {c}" for c in shifts]
            return ", ".join(named) or "a constant in a combination of the components"
        words = [f"a translation along {'xyz'[c]}" for c in shifts]
        turns = np.linalg.matrix_rank(free[count:], 1e-6) if self._planes else 0
        if turns > 1:
            words.append(f"rotations about {turns} axes")
        elif turns:
            words.append(self._rotation(free @ np.linalg.svd(free[count:])[2][0]))
        return ", ".join(words) or "a translation"

    def _rotation(self, factors: np.ndarray) -> str:
        count = self._components
        spin = np.zeros((count, count))
        for factor, (a, b) in zip(factors[count:], self._planes, strict=True):
            spin[a, b], spin[b, a] = -factor, factor
        point = self._centre - self._length * np.linalg.lstsq(spin, factors[:count], 1e-6)[0]
        point[np.abs(point) < 1e-6 * self._length] = 0.0
        if count == 2:
            return f"a rotation about {place(point)}"
        axis = np.array([spin[2, 1], spin[0, 2], spin[1, 0]])
        axis = np.round(axis / axis[np.abs(axis).argmax()], 4) + 0.0
        return f"a rotation about the axis {place(axis)} through {place(point)}"
