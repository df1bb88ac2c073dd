"""Finds the fine facets or nodes of each `[[boundary]]` entry, by a tag, a side or a condition.

A mesh file only approximates its geometry. Its coordinates are rounded, so a side is found within
a tolerance. And only its vertices lie on a curve such as x**2 + y**2 == 1. So where the level sets
of a comparison run along a coarse facet, and the comparison has one result at all vertices of the
facet, that result holds for the whole facet.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem, la

from lod_fenicsx.case.axisymmetry import ON_THE_AXIS
from lod_fenicsx.case.fields import Quantities, tag_number
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.formulas.operations import OPERATIONS
from lod_fenicsx.mesh.geometry import unit_normals
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.rounding import is_single, roundest, rounding
from lod_fenicsx.method import nearest
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere, fail_together, largest

_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
# A distance below this share of the box is the rounding of double precision.
_EXACT = 1e-9
# A distance beyond this share of a cell's thickness is meant, however coarse the file's numbers.
_MEANT = 0.02
# A facet that misses a side by less than this share of the box may have been meant to lie on it.
_NEAR_MISS = 1e-3
# A level set runs along a facet if the cosine between their normals is above this.
_PARALLEL = 0.9
# Gradients are taken by differences over this share of a facet. A shorter step may be rounding.
_DIFFERENCE_STEP = 1e-2


class BoundaryFacets:
    """The local fine facets that a `[[boundary]]` entry can select. Its methods are collective.

    Attributes:
        pairs: The fine cell and the local facet of each.
        is_outer: Which facets lie on the boundary. A tag may also lie inside the domain, as an
            electrode or a drain does.
        on_axis: Which facets lie on the axis of an axisymmetric case. The axis is no surface, so
            an entry gets such facets only if it names no others.
    """

    def __init__(self, inputs: Inputs, hierarchy: Hierarchy, quantities: Quantities) -> None:
        self._inputs, self._hierarchy = inputs, hierarchy
        self._quantities = quantities
        plain, on_boundary = hierarchy.mesh.topology, hierarchy.topology.on_boundary
        self._tagged = np.zeros(0, int)
        if inputs.mesh is not None and len(inputs.mesh.facets):
            self._tagged = plain.find_facets(plain.vertices_named(inputs.mesh.facets))
        self._coarse = on_boundary | (np.isin(plain.facets, self._tagged) & ~plain.on_boundary)
        if hierarchy.padding_from is None:
            self.pairs = hierarchy.mesh.fine_facets(self._coarse)
            self._per_coarse = hierarchy.pattern.facet_children.shape[1]
            self.is_outer = on_boundary[self._coarse].repeat(self._per_coarse)
        else:
            self.pairs, self._per_coarse = hierarchy.outer_facets(), 1
            self.is_outer = np.ones(len(self.pairs), bool)
        vertices = np.array(hierarchy.pattern.topology[-2])[self.pairs[:, 1]]
        nodes = hierarchy.mesh.x_dofs[self.pairs[:, :1], vertices]
        corners = hierarchy.mesh.x[nodes, : hierarchy.pattern.dim]
        self._centres = corners.mean(axis=1)
        self.on_axis = (corners[:, :, 0] <= ON_THE_AXIS * inputs.upper[0]).all(axis=1)
        self.on_axis &= bool(inputs.table.axisymmetric)
        self._sides: dict[str, np.ndarray] = {}
        self._misses: dict[str, tuple[float, np.ndarray, float]] = {}
        self._find_sides(corners)

    def of_entries(self) -> list[dict[int, np.ndarray | None]]:
        """Return the mask of each entry's facets, by component.

        In each component, later entries win. An entry that names single nodes gets None.
        """
        comm, entries = self._hierarchy.comm, self._inputs.case.boundary
        every = range(self._inputs.case.equation.components or 1)
        components = [every if entry.component is None else [entry.component] for entry in entries]
        owner, inside = np.full((len(self.pairs), len(every)), -1), set()
        for k, entry in enumerate(entries):
            name = f"boundary on = {entry.on!r}"
            if self._named_points(entry.on) is not None:
                if entry.value is None:
                    raise InputError(
                        f"{name} is a group of points, which only takes a value. For a source "
                        "there, add a [[point_source]]."
                    )
                inside.add(k)
                continue
            with fail_together(comm):
                chosen = self._select(entry.on)
                if entry.has_bounds and (chosen & ~self.is_outer).any():
                    raise InputError(f"{name} lies inside the domain and cannot have bounds.")
            if anywhere(comm, (chosen & ~self.on_axis).any()):
                chosen = chosen & ~self.on_axis
            is_found = anywhere(comm, chosen.any())
            is_formula = self._tag(entry.on) is None and _is_condition(entry.on)
            if entry.inside and not is_formula:
                raise InputError(f"{name} must be a condition, as inside is set.")
            may_be_inside = entry.inside is None and is_formula and entry.value is not None
            if entry.inside or (may_be_inside and not is_found):
                inside.add(k)
            elif not is_found:
                hint = " Periodic sides are no part of it." * bool(self._hierarchy.periodic)
                raise InputError(f"{name} matches no facet of the boundary.{hint}")
            else:
                owner[np.ix_(chosen, components[k])] = k
                self._check_near_misses(entry.on)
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

    def node_dofs(self, V: fem.FunctionSpace, on: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the local dofs and the points of an entry that names single nodes."""
        points = dof_points(V, self._hierarchy)
        with fail_together(self._hierarchy.comm):
            if (named := self._named_points(on)) is None:
                is_chosen = self._meets(on, points)
            else:
                slack = NOISE * np.abs([self._inputs.lower, self._inputs.upper]).max()
                is_chosen = np.any([(abs(points - x) <= slack).all(axis=1) for x in named], axis=0)
            dofs = np.flatnonzero(is_chosen).astype(np.int32)
        if not anywhere(self._hierarchy.comm, len(dofs) > 0):
            raise InputError(
                f"boundary on = {on!r} matches no facet of the boundary, and no node of the fine "
                "mesh."
            )
        return dofs, points[dofs]

    def _named_points(self, on: str | int) -> np.ndarray | None:
        """Return the mesh file's group of points with this name, unless facets have the name."""
        mesh = self._inputs.mesh
        return None if mesh is None or on in mesh.facet_names else mesh.named_points.get(str(on))

    def _tag(self, on: str | int) -> int | None:
        """Return the facet tag of the mesh file that `on` names, if it names a tag."""
        mesh = self._inputs.mesh
        return None if mesh is None else tag_number(on, mesh.facet_names, mesh.facet_tags.tolist())

    def _select(self, on: str | int) -> np.ndarray:
        """Return the mask of the facets that `on` names. It does not communicate."""
        mesh, hierarchy = self._inputs.mesh, self._hierarchy
        if mesh is not None and (tag := self._tag(on)) is not None:
            entities = hierarchy.mesh.topology.facets[self._coarse]
            return np.isin(entities, self._tagged[mesh.facet_tags == tag]).repeat(self._per_coarse)
        on = str(on)
        if on == "all":
            return self.is_outer
        if on in self._sides:
            return self.is_outer & self._sides[on]
        if not _is_condition(on):
            known = ["all", *self._sides]
            if mesh is not None:
                known += [*mesh.facet_names, *mesh.named_points]
                known += map(str, np.unique(mesh.facet_tags))
            raise InputError(
                f"boundary on = {on!r} is unknown. Use one of {', '.join(known)}, or a condition "
                f"in the coordinates.{nearest(on, known)}"
            )
        chosen = self._meets(on, self._centres)
        if mesh is not None and hierarchy.pattern.dim > 1:
            cells, local = np.nonzero(self._coarse)
            ends = np.array(hierarchy.pattern.topology[-2])[local]
            vertices = np.take_along_axis(hierarchy.mesh.corners(cells), ends[:, :, None], axis=1)
            numbers, slack = self._quantities.numbers, float(rounding(mesh.points).max())
            chosen = _meets_along_curves(on, numbers, self._centres, vertices, slack)
        return self.is_outer & chosen

    def _meets(self, on: str, points: np.ndarray) -> np.ndarray:
        condition = Formula(on, "boundary.on")
        if varying := sorted(condition.names & self._quantities.varying):
            raise InputError(
                f"boundary on = {on!r} cannot use {varying[0]}, which changes along the series: "
                "all solves share one basis, and so one boundary."
            )
        if adjustable := sorted(condition.names & self._quantities.adjustable):
            raise InputError(
                f"boundary on = {on!r} cannot use {adjustable[0]}, which changes from one solve to "
                "the next: all of them share one boundary."
            )
        chosen = self._quantities.at_points(condition, points)
        if chosen.dtype != bool or chosen.ndim != 1:
            raise InputError(f"boundary on = {on!r} must be a condition, such as 'x < 0.5'.")
        return chosen

    def _check_near_misses(self, on: Any) -> None:
        """Refuse a side if facets that almost lie on it may or may not be meant."""
        if on not in self._sides or self._tag(on) is not None:
            return
        end, distances, limit = self._misses[on]
        if (distance := largest(self._hierarchy.comm, distances)) > 0:
            offset = f"{on[0]} {'-+'[int(end < 0)]} {abs(end):.12g}"
            raise InputError(
                f"boundary on = {on!r} is ambiguous: some facets are only {distance:.2g} from "
                f'that side. To include them, use on = "abs({offset}) < {1.5 * distance:.2g}". To '
                f'leave them out, use on = "abs({offset}) < {limit:.2g}".'
            )

    def _find_sides(self, corners: np.ndarray) -> None:
        """Mark the facets of each side, and give their centres the coordinate that was meant."""
        inputs, hierarchy, count = self._inputs, self._hierarchy, self._per_coarse
        comm, extent = hierarchy.comm, inputs.upper - inputs.lower
        single = inputs.mesh is not None and is_single(inputs.mesh.points)
        slack = 0.0 if inputs.mesh is None else rounding(inputs.mesh.points)
        cells = self.pairs[::count, 0] // hierarchy.pattern.child_count
        most = _MEANT * np.ptp(hierarchy.mesh.corners(cells), axis=1)
        tolerance = np.maximum(_EXACT * extent, np.minimum(slack, most))
        near = np.minimum(_NEAR_MISS * extent, most) * self.is_outer[::count, None]
        # A coarse facet is taken whole, so the choice does not depend on the refinement.
        coarse = corners.reshape(len(most), count * corners.shape[1], len(extent))
        for index, name in enumerate(_SIDES[: 2 * len(extent)]):
            axis, is_max = divmod(index, 2)
            values, end = coarse[:, :, axis], (inputs.upper if is_max else inputs.lower)[axis]
            distance = np.abs(values - end).max(axis=1)
            is_on = distance <= tolerance[:, axis]
            self._sides[name] = is_on.repeat(count)
            misses = distance[~is_on & (distance <= near[:, axis])]
            self._misses[name] = end, misses, 2 * largest(comm, tolerance[:, axis])
            low, high = -largest(comm, -values[is_on]), largest(comm, values[is_on])
            if high - low > _EXACT * extent[axis] or (single and low <= high):
                last_bit = single * float(np.spacing(np.float32(abs(end))))
                if (meant := roundest(low - last_bit / 2, high + last_bit / 2)) is not None:
                    self._centres[self._sides[name], axis] = meant


def facet_dofs(
    V: fem.FunctionSpace, pairs: np.ndarray, hierarchy: Hierarchy
) -> tuple[np.ndarray, np.ndarray]:
    """Return the local dofs on the facets of any rank, and their coordinates. Collective."""
    marks = la.vector(V.dofmap.index_map)
    marks.array[facet_nodes(V, pairs)] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    dofs = np.flatnonzero(marks.array).astype(np.int32)
    return dofs, dof_points(V, hierarchy, dofs)


def dof_points(V: fem.FunctionSpace, hierarchy: Hierarchy, dofs: Any = slice(None)) -> np.ndarray:
    """Return the points of local dofs, without the rounding of `tabulate_dof_coordinates`."""
    index_map = V.dofmap.index_map
    mesh, element = hierarchy.mesh, V.element.basix_element
    place = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
    place[V.dofmap.list.ravel()] = np.arange(V.dofmap.list.size, dtype=np.int32)
    cells, local = np.divmod(place[dofs], element.dim)
    x, x_dofs = mesh.x[:, : hierarchy.pattern.dim], mesh.fine.geometry.dofmaps[0]
    if element.degree == mesh.element.degree:
        return x[x_dofs[cells, local]]
    points = np.zeros((len(cells), x.shape[1]))
    for nodes, shapes in zip(x_dofs.T, mesh.element.shapes_at(element.points).T, strict=True):
        points += shapes[local, None] * x[nodes[cells]]
    return points


def facet_nodes(V: fem.FunctionSpace, pairs: np.ndarray) -> np.ndarray:
    """Return the dofs on each of some (fine cell, local facet) pairs."""
    on_facets = np.array(V.element.basix_element.entity_closure_dofs[-2])
    return V.dofmap.list[pairs[:, :1], on_facets[pairs[:, 1]]]


def _is_condition(on: str | int) -> bool:
    return bool(set(str(on)) & set("<>="))


def _meets_along_curves(
    on: str, numbers: Mapping[str, Any], centres: np.ndarray, vertices: np.ndarray, slack: float
) -> np.ndarray:
    """Return which fine facets meet a condition, or approximate a curve that meets it.

    Args:
        centres: The centres of the fine facets, equally many for each coarse facet in turn.
        vertices: The vertices of the coarse facets, (facets, vertices, dim).
        slack: How far the file's digits may have moved a vertex.
    """
    count, dim = len(centres) // max(len(vertices), 1), centres.shape[1]
    steps = _DIFFERENCE_STEP * np.ptp(vertices, axis=1).max(axis=1, initial=0)
    moves = steps[:, None, None] * np.eye(dim)
    around = vertices.mean(axis=1)[:, None, None] + np.stack([moves, -moves], axis=1)

    def values(source: str, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, dim)
        symbols = {**numbers, **dict(zip("xyz", flat.T, strict=False))}
        found = Formula(source, "boundary.on").evaluate(symbols, len(flat))
        return found.reshape(points.shape[:-1])

    def compare(left: str, operator: str, right: str) -> np.ndarray:
        gap = values(f"({left}) - ({right})", vertices)
        near = 1.0 * values(left, around) - values(right, around)
        gradient = (near[:, 0] - near[:, 1]) / (2 * steps[:, None])
        slope = np.linalg.norm(gradient, axis=1)
        is_along = np.abs((gradient * unit_normals(vertices)).sum(axis=1)) > _PARALLEL * slope
        signs = np.sign(gap) * (np.abs(gap) > (slope * np.minimum(slack, steps))[:, None])
        is_settled = is_along & (signs == signs[:, :1]).all(axis=1)
        settled = OPERATIONS[operator].on_arrays(signs[:, 0], 0.0, slack=0.0)
        own = values(f"({left}) {operator} ({right})", centres)
        return np.where(is_settled.repeat(count), settled.repeat(count), own)

    with np.errstate(invalid="ignore"):
        return Formula(on, "boundary.on").decide(compare)
