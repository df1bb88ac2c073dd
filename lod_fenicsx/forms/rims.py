"""Finds a Dirichlet condition that was meant for a curve, and holds only its coarse vertices."""

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.forms.nodes import FineNodes
from lod_fenicsx.mesh.hierarchy import place


def warn_of_pinned_rims(space: FineNodes) -> None:
    """The fine nodes between the vertices miss the curve, so its equation does not find them.

    A facet is no such case if all its vertices also lie on facets that are fixed whole. Collective.
    """
    hierarchy, pattern = space.hierarchy, space.pattern.scalar
    if pattern.dim == 1 or pattern.refinement == 1 or not space.bcs:
        return
    fixed, facets = space.by_node(space.fixed_nodes), []
    is_explained = np.zeros((len(fixed), pattern.vertex_count, space.components), bool)
    for k, vertices in enumerate(pattern.topology[-2]):
        cells = np.flatnonzero(hierarchy.on_boundary[:, k] & fixed[:, vertices].all(1).any(1))
        own, closure = fixed[cells], ~np.delete(pattern.hats, vertices, axis=0).any(axis=0)
        is_whole = own[:, closure].all(axis=1)
        is_explained[cells[:, None], vertices] |= is_whole[:, None]
        # On a cell that follows the curve, the equation finds some of the nodes between too.
        has_gap = np.isin(cells, hierarchy.curved)[:, None]
        for slot, ends in enumerate(pattern.slots):
            if len(ends) == 2 and set(ends) <= set(vertices):
                has_gap = has_gap | ~own[:, slice(*pattern.slot_start[slot : slot + 2])].any(axis=1)
        facets.append((cells, vertices, own[:, vertices].all(axis=1) & ~is_whole & has_gap))
    explained = space.vertex_sums(is_explained).reshape(-1, space.components) > 0
    centres = []
    for cells, vertices, is_pinned in facets:
        is_pinned &= ~explained[hierarchy.mesh_vertices[cells][:, vertices]].all(axis=1)
        centres += (
            hierarchy.corners(cells[is_pinned.any(axis=1)])[:, vertices].mean(axis=1).tolist()
        )
    if found := [centre for part in space.comm.allgather(centres) for centre in part]:
        advice = (
            "" if hierarchy.bulge else " Only a coarse mesh of degree 2 or more knows its curve."
        )
        warn(
            f"A Dirichlet condition holds every coarse vertex of {len(found)} boundary facet(s), "
            f"such as the one at {place(min(found))}, but not the fine nodes between them. Those "
            "do not lie exactly on a curve, so choose them by facet tags or with a margin, and not "
            f"by its equation.{advice}"
        )
