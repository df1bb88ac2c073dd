"""The edge scheme, which keeps the maximum principle at a front and under advection.

All terms in u are integrated at the vertices, and the flux is taken along the edges of each fine
cell, with the mean of its values at the two ends. That is a finite volume scheme of second order.
It still oscillates on an edge whose Péclet number is above 2. There, and only there, the edge gets
the diffusion that makes it upwind.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.analysis import extract_type, has_type
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.checks import check_residual
from lod_fenicsx.forms.dry_cells import with_a_film
from lod_fenicsx.forms.equation import Film, film_of
from lod_fenicsx.forms.symbolic import Expr, contains, reads_value, with_gradient

# This share of the capillary flow is kept on an upwind edge. Without it, nothing would tie the head
# of a saturated zone to the soil below.
_CAPILLARY_SHARE = 0.05
# Data is evaluated this share of the way from a vertex to the centre. So a formula that jumps
# between two cells, or has a pole on the boundary, gives each cell its own finite value.
_INWARD_SHARE = 1e-6
_AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def lumped(form: ufl.Form, u: Any) -> ufl.Form:
    """Restate the residual or the storage so that fronts and advection cause no oscillations.

    The terms in u are integrated at the vertices, and edges with a Péclet number above 2 are
    upwind. In time, apply it to both forms. A residual without advection, whose flux does not
    depend on u itself, needs no such scheme and is returned as it is.
    """
    check_residual(form, u)
    if u.ufl_element().degree > 1:
        raise InputError("The lumped scheme needs u of degree 1, and cannot take degree 2.")
    lowered = symbolic.lowered(with_a_film(form, u))
    if symbolic.flux_part(lowered).empty():
        return at_vertices(lowered, u)
    if not (components := oscillating_components(lowered, u, in_time=True)):
        return form
    groups, others = defaultdict[Any, list[ufl.Integral]](list), list[ufl.Integral]()
    for integral in lowered.integrals():
        is_changed = integral.integral_type() == "cell" and contains(integral.integrand(), u)
        (groups[integral.subdomain_id()] if is_changed else others).append(integral)
    integrals = list(at_vertices(ufl.Form(others), u).integrals())
    for group in groups.values():
        integrand = _on_a_level_base(sum(one.integrand() for one in group), u)
        whole = _Terms(integrand, form.arguments()[0], u)
        monotone = sum(whole.along_edges(c) for c in components)
        integrals.append(group[0].reconstruct(integrand=monotone, metadata=_AT_VERTICES))
        if u.ufl_shape:
            integrals += _without_equations(ufl.Form(group), components).integrals()
    result = symbolic.lowered(ufl.Form(integrals))
    # UFL keeps this dictionary for the data of other libraries.
    result._cache[__name__] = form
    return result


def origin_of(form: ufl.Form) -> ufl.Form | None:
    """Return the form from which `lumped` has made this very form, if it has."""
    return form._cache.get(__name__)


def at_vertices(form: ufl.Form, u: Expr) -> ufl.Form:
    """Return the form with its integrals in u, over cells and facets, taken at the vertices."""

    def moved(integral: ufl.Integral) -> ufl.Integral:
        integrand, kind = integral.integrand(), integral.integral_type()
        mesh = integral.ufl_domain()
        is_a_point = kind == "vertex" or (kind != "cell" and mesh.geometric_dimension == 1)
        if is_a_point or not contains(integrand, u):
            return integral
        if kind == "cell":
            integrand = _just_inside(integrand, mesh)
        return integral.reconstruct(integrand=integrand, metadata=_AT_VERTICES)

    return ufl.Form([moved(integral) for integral in form.integrals()])


def oscillating_components(F: ufl.Form, u: Expr, in_time: bool) -> list[int]:
    """List the components of u with advection, gravity or, in time, a flux that reads u.

    A steady flux k(u)∇u has no front: it keeps the maximum principle however fast k changes.
    Only where cells run dry does it need the edge scheme, whose equations have one solution.
    """
    integrands = [one.integrand() for one in F.integrals_by_type("cell")]
    terms = _Terms(sum(integrands), F.arguments()[0], u)
    may_have_fronts = in_time or film_of(F) is not None
    if not u.ufl_shape and may_have_fronts and reads_value(terms.flux, u):
        return [0]
    return [c for c in range(u.ufl_shape[0] if u.ufl_shape else 1) if terms.has_drift(c)]


def is_along_edges(F: ufl.Form) -> bool:
    """Whether a lowered form has the edge scheme already."""
    return has_type(symbolic.flux_part(F), classes.CellVertices)


class _Terms:
    """The integrand A·∇v + R v of a lowered form, taken apart by component and by direction."""

    def __init__(self, integrand: Expr, v: Expr, u: Expr) -> None:
        self._u, self._v = u, v
        self._mesh = u.ufl_function_space().ufl_domain()
        self.flux = symbolic.flux_part(integrand)
        self._reaction = symbolic.without_flux(integrand)
        self._rest = resting_gradient(self.flux, u)

    def has_drift(self, c: int) -> bool:
        """Whether a velocity carries this component, in the reaction or in the flux."""
        ones = ufl.as_vector([1.0 + k**0.5 for k in range(len(self._rest))])
        flow, reaction = self._flow(self.flux, c, ones), self._tested(self._reaction, c)
        speeds = self._speeds(flow, reaction, c, ones)
        return not all(isinstance(expand_indices(speed), classes.Zero) for speed in speeds)

    def along_edges(self, c: int) -> Expr:
        """Return the edge scheme's integrand for one component, to be taken at the vertices."""
        flux, reaction = (_just_inside(e, self._mesh) for e in (self.flux, self._reaction))
        u, v = (f[c] if f.ufl_shape else f for f in (self._u, self._v))
        reaction = self._tested(reaction, c)
        # On a simplex, the edges at one vertex give another gradient than the cell has.
        fluxes, gradient = ufl.zero(), -ufl.grad(u)
        for edge, dual in _edges(self._mesh):
            flow, rise = self._flow(flux, c, dual), ufl.dot(edge, ufl.grad(u))
            carried, drift = self._speeds(flow, reaction, c, dual)
            excess = ufl.zero()
            if not self._u.ufl_shape and contains(drift, u):
                excess, drift = self._upstream(flux, edge, dual), ufl.zero()
            if speeds := [s for s in (carried, drift) if not isinstance(s, classes.Zero)]:
                conductance = self._slope(flow, c, 0.0, edge / ufl.dot(edge, edge))
                inflow = sum(ufl.max_value(-speed, 0.0) for speed in speeds)
                excess += ufl.max_value(inflow - 2 * ufl.max_value(conductance, 0.0), 0.0) * rise
            fluxes += (flow + excess) * ufl.dot(edge, ufl.grad(v))
            gradient += rise * dual
        return fluxes + (reaction + self._slope(reaction, c, 0.0, gradient)) * v

    def _upstream(self, flux: Expr, edge: Expr, dual: Expr) -> Expr:
        """Return what the upper end of an edge adds, so that gravity draws from that end alone."""
        u, x = self._u, ufl.SpatialCoordinate(self._mesh)
        other = {ufl.grad(u): ufl.grad(u), u: u - ufl.dot(edge, ufl.grad(u)), x: x - edge}
        terms = flux, with_gradient(flux, u, self._rest)
        flow, here = (self._flow(term, 0, dual) for term in terms)
        far_flow, there = (self._flow(ufl.replace(term, other), 0, dual) for term in terms)
        # These are twice the capillary flow, and twice what upstream weighting would add.
        capillary = (1 - _CAPILLARY_SHARE) * abs(flow - here + far_flow - there)
        upstream, rise = here - there, ufl.dot(edge, ufl.grad(u) - self._rest)
        excess = upstream - ufl.max_value(-capillary, ufl.min_value(upstream, capillary))
        direction = ufl.conditional(ufl.eq(rise, 0.0), here, upstream * rise)
        return ufl.conditional(ufl.gt(direction, 0.0), excess, 0.0)

    def _speeds(self, flow: Expr, reaction: Expr, c: int, direction: Expr) -> tuple[Expr, Expr]:
        """Return the velocity in this direction, once from the reaction and once from the flux."""
        u, rest = self._u, self._rest
        if u.ufl_shape:
            rest = ufl.as_tensor([rest if k == c else ufl.grad(u)[k, :] for k in range(len(u))])
        gravity = _gravity(flow, u, rest)
        drift = ufl.zero() if gravity is None else self._slope(gravity, c, 1.0, 0 * direction)
        return self._slope(reaction, c, 0.0, direction), drift

    def _slope(self, e: Expr, c: int, value: float, gradient: Expr) -> Expr:
        """Differentiate e by a change of component c of u that has this value and gradient."""
        if not contains(e, self._u):
            return ufl.zero()
        w = ufl.Coefficient(self._u.ufl_function_space())
        change = {ufl.grad(w): self._in_row(c, gradient), w: self._in_row(c, ufl.as_ufl(value))}
        return ufl.replace(symbolic.derivative(symbolic.lowered_expression(e), self._u, w), change)

    def _flow(self, flux: Expr, c: int, direction: Expr) -> Expr:
        return ufl.replace(flux, {ufl.grad(self._v): self._in_row(c, direction)})

    def _tested(self, reaction: Expr, c: int) -> Expr:
        return ufl.replace(reaction, {self._v: self._in_row(c, ufl.as_ufl(1.0))})

    def _in_row(self, c: int, entry: Expr) -> Expr:
        if not self._u.ufl_shape:
            return entry
        return ufl.as_tensor([entry if k == c else 0 * entry for k in range(len(self._u))])


def resting_gradient(flux: Expr, u: Expr) -> Expr:
    """Return the ∇u of a uniform pressure. A term such as u - z is taken for the pressure."""
    x = ufl.SpatialCoordinate(u.ufl_function_space().ufl_domain())
    for node in () if _thicknesses(flux) else unique_pre_traversal(flux):
        if isinstance(node, classes.Sum) and any(operand is u for operand in node.ufl_operands):
            rest = next((operand for operand in node.ufl_operands if operand is not u), u)
            if contains(rest, x) and not contains(rest, u):
                return -expand_derivatives(ufl.grad(rest))
    return ufl.zero(len(x))


def cell_height(saturated: Expr, u: Expr, rest: Expr) -> Expr | None:
    """Return by how much u falls along a cell's steepest edge at rest. None without gravity.

    Args:
        saturated: The flux, with a conductivity that does not depend on u.
        rest: The `resting_gradient`.
    """
    if reads_value(saturated, u) or (gravity := _gravity(saturated, u, rest)) is None:
        return None
    dim, slopes = len(gravity), []
    for i, unit in enumerate(np.eye(dim).tolist()):
        conductivity = with_gradient(saturated, u, rest + ufl.as_vector(unit))[i] - gravity[i]
        slopes.append(gravity[i] / ufl.max_value(conductivity, 1e-300))
    falls = ufl.dot(ufl.as_vector(slopes), ufl.Jacobian(u.ufl_function_space().ufl_domain()))
    return reduce(ufl.max_value, (abs(falls[i]) for i in range(dim)))


def _without_equations(form: ufl.Form, components: list[int]) -> ufl.Form:
    (v,) = form.arguments()
    kept = [float(c not in components) for c in range(len(v))]
    rows = ufl.as_tensor([share * ufl.grad(v)[c, :] for c, share in enumerate(kept)])
    entries = ufl.as_vector([share * v[c] for c, share in enumerate(kept)])
    return ufl.replace(form, {ufl.grad(v): rows, v: entries})


def _thicknesses(e: Expr) -> list[Expr]:
    """Return the parts max(u - base, film) of an aquifer's flux."""
    return [maximum for maximum in extract_type(e, classes.MaxValue) if has_type(maximum, Film)]


def _on_a_level_base(e: Expr, u: Expr) -> Expr:
    """Give each cell's base the height that it has in the centre, as MODFLOW does.

    On a slope, the flow into a thin sheet of water would otherwise grow with that sheet's head.
    """
    mesh, level = u.ufl_function_space().ufl_domain(), {}
    x, centre = ufl.SpatialCoordinate(mesh), cell_centre(mesh)
    for thickness in _thicknesses(e):
        fields = [f for f in extract_coefficients(thickness) if f is not u]
        at_centre = {f: f + ufl.dot(ufl.grad(f), centre - x) for f in fields}
        level[thickness] = ufl.replace(thickness, at_centre | {x: centre})
    return symbolic.lowered_expression(ufl.replace(e, level))


def _just_inside(e: Expr, mesh: ufl.Mesh) -> Expr:
    x = ufl.SpatialCoordinate(mesh)
    return ufl.replace(e, {x: x + _INWARD_SHARE * (cell_centre(mesh) - x)})


def cell_centre(mesh: ufl.Mesh) -> Expr:
    """Return the mean of the present cell's vertices."""
    vertices = classes.CellVertices(mesh)
    return sum(vertices[k, :] for k in range(vertices.ufl_shape[0])) / vertices.ufl_shape[0]


def _edges(mesh: ufl.Mesh) -> Iterator[tuple[Expr, Expr]]:
    """Yield each edge that ends at the present vertex, with a dual vector.

    On a cell, the mean over the vertices of Σ edge ⊗ dual is the identity.
    """
    x = ufl.SpatialCoordinate(mesh)
    J, K = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
    count, dim = classes.CellVertices(mesh).ufl_shape[0], len(x)
    # FFCx has no reference coordinates. At a vertex they are 1 where it lies beyond the centre.
    beyond = K * (x - cell_centre(mesh))
    X = [ufl.conditional(ufl.gt(beyond[i], 0), 1.0, 0.0) for i in range(dim)]
    if count > dim + 1:
        for i in range(dim):
            yield (2 * X[i] - 1) * J[:, i], (2 * X[i] - 1) * K[i, :]
        return
    is_here = [1 - sum(X), *X]
    corners = [ufl.zero(dim), *(J[:, i] for i in range(dim))]
    gradients = [-sum(K[i, :] for i in range(dim)), *(K[i, :] for i in range(dim))]
    for shift in range(1, dim + 1):
        pairs = [(k, (k + shift) % (dim + 1)) for k in range(dim + 1)]
        edge = sum(is_here[k] * (corners[k] - corners[j]) for k, j in pairs)
        weight = -sum(is_here[k] * ufl.dot(gradients[k], gradients[j]) for k, j in pairs)
        yield edge, (dim + 1) / 2 * weight * edge


def _gravity(flux: Expr, u: Expr, rest: Expr) -> Expr | None:
    """Return the flux at a uniform pressure, or None if that flux is plainly zero."""
    try:
        gravity = with_gradient(flux, u, rest)
    except (ArithmeticError, ValueError):
        # UFL computes with a zero gradient at once, even in a branch that a conditional guards.
        return None
    return None if isinstance(gravity, classes.Zero) else gravity
