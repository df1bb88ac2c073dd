"""Finds the fine facets or nodes of each `[[boundary]]` entry."""

from typing import Any

import numpy as np
from dolfinx import fem, la

from lod_fenicsx.case.facets import BoundaryFacets, facet_nodes, is_condition, meets_condition
from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, fail_together


def facets_of_entries(
    inputs: Inputs, hierarchy: Hierarchy, facets: BoundaryFacets
) -> list[dict[int, np.ndarray | None]]:
    """Return the mask of each entry's facets, by component. Collective.

    In each component, later entries win. An entry that names nodes in the whole domain gets None.
    """
    comm, entries = hierarchy.comm, inputs.case.boundary
    every = range(inputs.case.equation.components or 1)
    components = [every if entry.component is None else [entry.component] for entry in entries]
    owner, inside = np.full((len(facets.pairs), len(every)), -1), set()
    for k, entry in enumerate(entries):
        if _named_points(entry.on, inputs) is not None:
            if entry.value is None:
                raise InputError(
                    f"boundary on = {entry.on!r} is a group of points, which only takes a value. "
                    "For a source there, add a [[point_source]]."
                )
            inside.add(k)
            continue
        with fail_together(comm):
            chosen = facets.select(entry.on)
            if entry.has_bounds and (chosen & ~facets.is_outer).any():
                raise InputError(
                    f"boundary on = {entry.on!r} lies inside the domain and cannot have bounds."
                )
        is_found = anywhere(comm, chosen.any())
        is_formula = facets.tag(entry.on) is None and is_condition(entry.on)
        if entry.inside and not is_formula:
            raise InputError(f"boundary on = {entry.on!r} must be a condition, as inside is set.")
        may_be_inside = entry.inside is None and is_formula and entry.value is not None
        if entry.inside or (may_be_inside and not is_found):
            inside.add(k)
        elif not is_found:
            hint = " Periodic sides are no part of it." * bool(hierarchy.periodic)
            raise InputError(f"boundary on = {entry.on!r} matches no facet of the boundary.{hint}")
        else:
            owner[np.ix_(chosen, components[k])] = k
            facets.check_near_misses(entry.on)
    for k, entry in enumerate(entries):
        if k not in inside and not anywhere(comm, (owner == k).any()):
            raise InputError(
                f"boundary on = {entry.on!r} is wholly covered by later entries, which take "
                "precedence. Remove it, or put it after them."
            )
    return [
        {c: None if k in inside else owner[:, c] == k for c in own}
        for k, own in enumerate(components)
    ]


def condition_dofs(
    V: fem.FunctionSpace, on: str, inputs: Inputs, hierarchy: Hierarchy, quantities: Quantities
) -> tuple[np.ndarray, np.ndarray]:
    """Return the local dofs of a condition or of named points, and their points. Collective."""
    points = dof_points(V, hierarchy)
    with fail_together(hierarchy.comm):
        if (named := _named_points(on, inputs)) is None:
            is_chosen = meets_condition(on, points, quantities)
        else:
            slack = NOISE * np.abs([inputs.lower, inputs.upper]).max()
            is_chosen = np.any([(np.abs(points - x) <= slack).all(axis=1) for x in named], axis=0)
        dofs = np.flatnonzero(is_chosen).astype(np.int32)
    if not anywhere(hierarchy.comm, len(dofs) > 0):
        raise InputError(
            f"boundary on = {on!r} matches no facet of the boundary, and no node of the fine mesh."
        )
    return dofs, points[dofs]


def facet_dofs(
    V: fem.FunctionSpace, pairs: np.ndarray, hierarchy: Hierarchy
) -> tuple[np.ndarray, np.ndarray]:
    """Return the local dofs on the facets of any rank, and their coordinates. Collective."""
    marks = la.vector(V.dofmap.index_map)
    marks.array[facet_nodes(V.dofmap.list, pairs, hierarchy)] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    dofs = np.flatnonzero(marks.array).astype(np.int32)
    return dofs, dof_points(V, hierarchy, dofs)


def dof_points(V: fem.FunctionSpace, hierarchy: Hierarchy, dofs: Any = slice(None)) -> np.ndarray:
    """Return the points of local dofs, without the rounding of `tabulate_dof_coordinates`."""
    index_map = V.dofmap.index_map
    node_of_dof = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
    node_of_dof[V.dofmap.list] = hierarchy.mesh.fine.geometry.dofmaps[0]
    return hierarchy.mesh.x[node_of_dof[dofs], : hierarchy.pattern.dim]


def _named_points(on: str | int, inputs: Inputs) -> np.ndarray | None:
    """Return the mesh file's group of points with this name, unless facets have the name."""
    mesh = inputs.mesh
    return None if mesh is None or on in mesh.facet_names else mesh.named_points.get(str(on))
