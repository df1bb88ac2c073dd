"""Refuses a Dirichlet condition that was meant for a curve, and holds only its coarse vertices."""

import math
from collections import defaultdict
from itertools import combinations

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text, unit_normals

# Facets that approximate a curve meet at an angle in this range. A larger one makes a corner.
_LEAST_ANGLE, _LARGEST_ANGLE = 1e-3, math.radians(80)


def check_rims(space: FineSpace) -> None:
    """The fine nodes between the vertices miss the curve, so its equation does not find them.

    A facet is no such case if all its vertices also lie on facets that are fixed whole. Collective.
    """
    hierarchy, pattern = space.hierarchy, space.pattern
    if pattern.dim == 1 or pattern.refinement == 1 or not space.fixed.bcs:
        return
    fixed, facets = space.by_node(space.fixed.nodes), []
    is_explained = np.zeros((len(fixed), pattern.vertex_count, space.components), bool)
    for k, vertices in enumerate(pattern.topology[-2]):
        cells = np.flatnonzero(
            hierarchy.topology.on_boundary[:, k] & fixed[:, vertices].all(1).any(1)
        )
        own, closure = (
            fixed[cells],
            ~np.delete(space.element.scalar.hats, vertices, axis=0).any(axis=0),
        )
        is_whole = own[:, closure].all(axis=1)
        is_explained[cells[:, None], vertices] |= is_whole[:, None]
        facets.append((cells, vertices, own[:, vertices].all(axis=1) & ~is_whole))
    explained = space.topology.vertex_sums(is_explained).reshape(-1, space.components) > 0
    pinned: list[np.ndarray] = []
    for cells, vertices, is_pinned in facets:
        names = hierarchy.topology.cell_vertices[cells][:, vertices]
        is_pinned &= ~explained[names].all(axis=1)
        pinned += list(hierarchy.mesh.corners(cells[is_pinned.any(axis=1)])[:, vertices])
    if bends := _bends([facet for part in space.comm.allgather(pinned) for facet in part]):
        advice = " Only a coarse mesh of degree 2 or more knows its curve." * (
            not hierarchy.mesh.bulge
        )
        raise InputError(
            f"A Dirichlet condition holds the coarse vertices of a curved boundary, such as the "
            f"one at {point_text(np.array(min(bends)))}, but not all fine nodes between them. "
            "Those do not lie on the curve, so choose them by facet tags or by "
            f"mesh.exterior_facet_indices, and not by its equation.{advice}"
        )


def _bends(facets: list[np.ndarray]) -> list[tuple[float, ...]]:
    """The vertices at which two of these facets meet as the chords of a curve do."""
    normals = defaultdict(list)
    for facet in facets:
        for vertex in facet.tolist():
            normals[tuple(vertex)].append(unit_normals(facet[None])[0])
    low, high = math.cos(_LARGEST_ANGLE), math.cos(_LEAST_ANGLE)
    return [
        vertex
        for vertex, own in normals.items()
        if any(low < abs(a @ b) < high for a, b in combinations(own, 2))
    ]
