"""Finds the fine facets or nodes of each `[[boundary]]` entry."""

from typing import Any

import numpy as np
from dolfinx import fem, la

from lod_fenicsx.case.chords import meeting_along_curves
from lod_fenicsx.case.fields import Quantities, tag_number
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.sides import Sides
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.rounding import rounding
from lod_fenicsx.method import nearest
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, fail_together


def boundary_facets(
    inputs: Inputs, hierarchy: Hierarchy, quantities: Quantities
) -> list[dict[int, np.ndarray | None]]:
    """Each entry's local (fine cell, local facet) pairs, by component. Collective.

    In each component, later entries win. An entry that names nodes in the whole domain gets None.
    """
    comm, entries = hierarchy.comm, inputs.case.boundary
    tagged, plain = np.zeros(0, int), hierarchy.mesh.topology
    if inputs.mesh is not None and len(inputs.mesh.facets):
        tagged = plain.find_facets(plain.vertices_named(inputs.mesh.facets))
    # A tag may also lie inside the domain, as an electrode or a drain does.
    candidates = hierarchy.topology.on_boundary | (
        np.isin(plain.facets, tagged) & ~plain.on_boundary
    )
    pairs, count = hierarchy.mesh.fine_facets(candidates), hierarchy.pattern.facet_children.shape[1]
    entities, outer = (
        a[candidates].repeat(count) for a in (plain.facets, hierarchy.topology.on_boundary)
    )
    if hierarchy.padding_from is not None:
        pairs, count = hierarchy.outer_facets(), 1
        outer = np.ones(len(pairs), bool)
    geometry = hierarchy.mesh.fine.geometry
    corners = geometry.x[facet_nodes(hierarchy.mesh.x_dofs, pairs, hierarchy), : geometry.dim]
    sides = Sides(inputs, hierarchy, (pairs[::count, 0], outer[::count], count), corners)
    cells, local = np.nonzero(candidates)
    ends = np.array(hierarchy.pattern.topology[-2])[local]
    chords = np.take_along_axis(hierarchy.mesh.corners(cells), ends[:, :, None], axis=1)
    every = range(inputs.case.equation.components or 1)
    components = [every if entry.component is None else [entry.component] for entry in entries]
    owner, inside = np.full((len(pairs), len(every)), -1), set()
    for k, entry in enumerate(entries):
        if named_points(entry.on, inputs) is not None:
            if entry.value is None:
                raise InputError(
                    f"boundary on = {entry.on!r} is a group of points, which only takes a value. "
                    "For a source there, add a [[point_source]]."
                )
            inside.add(k)
            continue
        with fail_together(comm):
            number = _tag(entry.on, inputs)
            if number is not None and inputs.mesh is not None:
                chosen = np.isin(entities, tagged[inputs.mesh.facet_tags == number])
            else:
                chosen = outer & _geometric(str(entry.on), sides, inputs, quantities, chords)
            if entry.has_bounds and (chosen & ~outer).any():
                raise InputError(
                    f"boundary on = {entry.on!r} lies inside the domain and cannot have bounds."
                )
        is_found = anywhere(comm, chosen.any())
        is_condition = number is None and _is_condition(str(entry.on))
        if entry.inside and not is_condition:
            raise InputError(f"boundary on = {entry.on!r} must be a condition, as inside is set.")
        may_be_inside = entry.inside is None and is_condition and entry.value is not None
        if entry.inside or (may_be_inside and not is_found):
            inside.add(k)
        elif not is_found:
            hint = " Periodic sides are no part of it." * bool(hierarchy.periodic)
            raise InputError(f"boundary on = {entry.on!r} matches no facet of the boundary.{hint}")
        else:
            owner[np.ix_(chosen, components[k])] = k
            if number is None and entry.on in sides.facets:
                sides.check_near_misses(str(entry.on))
    for k, entry in enumerate(entries):
        if k not in inside and not anywhere(comm, (owner == k).any()):
            raise InputError(
                f"boundary on = {entry.on!r} is wholly covered by later entries, which take "
                "precedence. Remove it, or put it after them."
            )
    return [
        {c: None if k in inside else pairs[owner[:, c] == k] for c in own}
        for k, own in enumerate(components)
    ]


def condition_dofs(
    V: fem.FunctionSpace, on: str, inputs: Inputs, hierarchy: Hierarchy, quantities: Quantities
) -> tuple[np.ndarray, np.ndarray]:
    """The local dofs of a condition or of named points, and their coordinates. Collective."""
    points = dof_points(V, hierarchy)
    with fail_together(hierarchy.comm):
        if (named := named_points(on, inputs)) is None:
            is_chosen = _meets(on, points, quantities)
        else:
            slack = NOISE * np.abs([inputs.lower, inputs.upper]).max()
            is_chosen = np.any(
                [(np.abs(points - one) <= slack).all(axis=1) for one in named], axis=0
            )
        dofs = np.flatnonzero(is_chosen).astype(np.int32)
    if not anywhere(hierarchy.comm, len(dofs) > 0):
        raise InputError(
            f"boundary on = {on!r} matches no facet of the boundary, and no node of the fine mesh."
        )
    return dofs, points[dofs]


def facet_dofs(
    V: fem.FunctionSpace, pairs: np.ndarray, hierarchy: Hierarchy
) -> tuple[np.ndarray, np.ndarray]:
    """The local dofs on the facets of any rank, and their coordinates. Collective."""
    marks = la.vector(V.dofmap.index_map)
    marks.array[facet_nodes(V.dofmap.list, pairs, hierarchy)] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    dofs = np.flatnonzero(marks.array).astype(np.int32)
    return dofs, dof_points(V, hierarchy, dofs)


def dof_points(V: fem.FunctionSpace, hierarchy: Hierarchy, dofs: Any = slice(None)) -> np.ndarray:
    """The coordinates of local dofs, without the rounding of `tabulate_dof_coordinates`."""
    index_map = V.dofmap.index_map
    node_of_dof = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
    node_of_dof[V.dofmap.list] = hierarchy.mesh.fine.geometry.dofmaps[0]
    return hierarchy.mesh.x[node_of_dof[dofs], : hierarchy.pattern.dim]


def facet_nodes(cell_nodes: np.ndarray, pairs: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    return cell_nodes[pairs[:, :1], np.array(hierarchy.pattern.topology[-2])[pairs[:, 1]]]


def named_points(on: str | int, inputs: Inputs) -> np.ndarray | None:
    """The coordinates of the mesh file's group of points with this name, if no facets have it."""
    mesh = inputs.mesh
    return None if mesh is None or on in mesh.facet_names else mesh.named_points.get(str(on))


def by_side(pairs: np.ndarray, inputs: Inputs, hierarchy: Hierarchy) -> list[np.ndarray]:
    """The (fine cell, local facet) pairs on the boundary, and those inside the domain."""
    if inputs.mesh is None:
        return [pairs, pairs[:0]]
    is_outer = np.isin(
        pairs @ [8, 1], hierarchy.mesh.fine_facets(hierarchy.topology.on_boundary) @ [8, 1]
    )
    return [pairs[is_outer], pairs[~is_outer]]


def _tag(on: str | int, inputs: Inputs) -> int | None:
    mesh = inputs.mesh
    return None if mesh is None else tag_number(on, mesh.facet_names, mesh.facet_tags.tolist())


def _geometric(
    on: str, sides: Sides, inputs: Inputs, quantities: Quantities, chords: np.ndarray
) -> np.ndarray:
    """The facets of a side, or whose centres meet a condition.

    Args:
        chords: The vertices of their coarse facets.
    """
    if on == "all":
        return np.ones(len(sides.centres), bool)
    if on in sides.facets:
        return sides.facets[on]
    if not _is_condition(on):
        known = ["all", *sides.facets]
        if inputs.mesh is not None:
            known += [
                *inputs.mesh.facet_names,
                *inputs.mesh.named_points,
                *map(str, np.unique(inputs.mesh.facet_tags)),
            ]
        raise InputError(
            f"boundary on = {on!r} is unknown. Use one of {', '.join(known)}, or a condition in "
            f"the coordinates.{nearest(on, known)}"
        )
    chosen = _meets(on, sides.centres, quantities)
    if inputs.mesh is None or sides.centres.shape[1] == 1:
        return chosen
    condition, slack = Formula(on, "boundary.on"), float(rounding(inputs.mesh.points).max())
    return meeting_along_curves(condition, quantities.numbers, sides.centres, chords, slack)


def _is_condition(on: str) -> bool:
    return bool(set(on) & set("<>="))


def _meets(on: str, points: np.ndarray, quantities: Quantities) -> np.ndarray:
    condition = Formula(on, "boundary.on")
    if varying := sorted(condition.names & quantities.varying):
        raise InputError(
            f"boundary on = {on!r} cannot use {varying[0]}, which changes along the series: all "
            "solves share one basis, and so one boundary."
        )
    chosen = quantities.at_points(condition, points)
    if chosen.dtype != bool or chosen.ndim != 1:
        raise InputError(f"boundary on = {on!r} must be a condition, such as 'x < 0.5'.")
    return chosen
