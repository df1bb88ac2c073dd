"""Refuses the forms that the method cannot take, and conditions that would not act as meant."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import KINDS, shares_values
from lod_fenicsx.forms.domains import integration_domain
from lod_fenicsx.forms.quadrature import EVERYWHERE, subdomains_of
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text, unit_normals
from lod_fenicsx.runtime.parallel import total

# Facets that approximate a curve meet at an angle in this range. A larger angle makes a corner.
_LEAST_ANGLE, _LARGEST_ANGLE = 1e-3, math.radians(80)
_INSTEAD_OF_DS = (
    " u is continuous, so drop the terms in dS that have its jumps. Spread a source or a "
    "resistance on an inner surface over a thin layer of cells."
)


def check_residual(F: ufl.Form, u: fem.Function, name: str = "F") -> None:
    """Refuse an F that is not linear in one test function, or does not depend on u."""
    _check_form(F, u, name, 1, "a residual: a form in the Function u and one TestFunction")
    if u not in F.coefficients():
        raise InputError(f"{name} does not depend on u.")


def check_jacobian(J: ufl.Form, u: fem.Function) -> None:
    """Refuse a J that is not bilinear."""
    _check_form(J, u, "J", 2, "a Jacobian: a form in one TrialFunction and one TestFunction")


def check_functional(form: ufl.Form, u: fem.Function, name: str) -> None:
    """Refuse a form whose value is not a number."""
    _check_form(form, u, name, 0, "a number: a form without a TestFunction or TrialFunction")
    if symbolic.lowered(form).empty():
        raise InputError(f"{name} is zero, whatever u and the data are.")


def check_terminals(form: ufl.Form, u: fem.Function, name: str) -> None:
    """Refuse a form with any part that does not live on the mesh of u."""
    domain = u.function_space.ufl_domain()
    domains = [
        *form.ufl_domains(),
        *(c.ufl_function_space().ufl_domain() for c in form.coefficients()),
    ]
    domains += [ufl.domain.extract_unique_domain(q) for q in form.geometric_quantities()]
    if any(other != domain for other in domains):
        raise InputError(
            f"{name} has a function, coordinate or measure that is not on meshes.fine."
        )
    check_own_values(u, form.coefficients(), name)


def check_own_values(function: fem.Function, others: Iterable[Any], name: str) -> None:
    """Refuse another Function on the same vector, through which UFL would see no dependence."""
    for other in others:
        if other is not function and shares_values(other, function):
            raise InputError(
                f"{name} has a Function that shares the values of '{function.name}', as .sub(0) "
                "does. Take a component by an index, such as u[0], or by ufl.split."
            )


def _check_form(form: ufl.Form, u: fem.Function, name: str, rank: int, expected: str) -> None:
    if not isinstance(form, ufl.Form):
        kind = "a compiled one" if isinstance(form, fem.Form) else type(form).__name__
        raise InputError(f"{name} must be a UFL form, not {kind}.")
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if spaces != [u.function_space] * rank:
        raise InputError(f"{name} must be {expected}" + " of u's space" * bool(rank) + ".")
    for integral in form.integrals():
        if integral.integral_type() not in KINDS:
            advice = _INSTEAD_OF_DS * (integral.integral_type() == "interior_facet" and rank > 0)
            raise InputError(
                f"{name} has an unsupported integral of type {integral.integral_type()}. "
                "Only cell (dx), exterior facet (ds) and vertex (dP) integrals are supported."
                + advice
            )
    check_terminals(form, u, name)
    try:
        check_form_arity(symbolic.lowered(form), form.arguments())
    except ArityMismatch as error:
        raise InputError(f"{name} must be linear in the test function. {error}") from None


def check_point_loads(F: ufl.Form, space: FineSpace) -> None:
    """Refuse an integral over chosen vertices that are all fixed. Collective."""
    is_fixed = space.by_node(space.fixed.nodes).all(axis=2)
    for integral in F.integrals_by_type("vertex"):
        for name in set(subdomains_of(integral)) - {EVERYWHERE}:
            entities = integration_domain(F, "vertex", name, space.hierarchy).entities
            cells, children = np.divmod(entities[:, 0], space.pattern.child_count)
            fixed = is_fixed[cells, space.element.scalar.dofmap[children, entities[:, 1]]]
            held, count = total(space.comm, np.array([fixed.sum(), len(fixed)]))
            if 0 < held == count:
                raise InputError(
                    f"The point source dP({name}) lies on nodes that bcs fix, so it would have no "
                    "effect. Move it, or leave those nodes free."
                )


def check_curved_boundaries(space: FineSpace) -> None:
    """Refuse a Dirichlet condition that is meant for a curve, but holds only its coarse vertices.

    The fine nodes between the vertices miss the curve, so its equation does not find them. A facet
    is accepted if all its vertices also lie on facets that are fixed whole. Collective.
    """
    hierarchy, pattern = space.hierarchy, space.pattern
    if pattern.dim == 1 or pattern.refinement == 1 or not space.fixed.bcs:
        return
    fixed, facets = space.by_node(space.fixed.nodes), []
    is_explained = np.zeros((len(fixed), pattern.vertex_count, space.components), bool)
    for k, vertices in enumerate(pattern.topology[-2]):
        at_vertices = fixed[:, vertices].all(axis=1)
        cells = np.flatnonzero(hierarchy.topology.on_boundary[:, k] & at_vertices.any(axis=1))
        is_whole = fixed[cells][:, space.element.scalar.closure(vertices)].all(axis=1)
        is_explained[cells[:, None], vertices] |= is_whole[:, None]
        facets.append((cells, vertices, at_vertices[cells] & ~is_whole))
    explained = space.topology.vertex_sums(is_explained).reshape(-1, space.components) > 0
    pinned: list[np.ndarray] = []
    for cells, vertices, is_pinned in facets:
        names = hierarchy.topology.cell_vertices[cells][:, vertices]
        is_pinned &= ~explained[names].all(axis=1)
        pinned += list(hierarchy.mesh.corners(cells[is_pinned.any(axis=1)])[:, vertices])
    if bends := _bends([facet for part in space.comm.allgather(pinned) for facet in part]):
        advice = " Only a coarse mesh of degree 2 or more knows its curve."
        raise InputError(
            f"A Dirichlet condition holds the coarse vertices of a curved boundary, such as the "
            f"one at {point_text(np.array(min(bends)))}, but not all fine nodes between them. "
            "Those do not lie on the curve, so choose them by facet tags or by "
            "mesh.exterior_facet_indices, and not by its equation."
            + ("" if hierarchy.mesh.bulge else advice)
        )


def _bends(facets: list[np.ndarray]) -> list[tuple[float, ...]]:
    """Return the vertices at which two of these facets meet as the chords of a curve do."""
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
