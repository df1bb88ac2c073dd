"""A flux that keeps the maximum principle at a wetting front.

The flux is taken along the edges of each fine cell, with the mean of the conductivities at the two
ends. With lumped storage that is a finite volume scheme. Gravity still makes it oscillate where the
conductivity changes too fast along an edge, that is, at a cell Péclet number above 2. There, and
only there, the edge carries what gravity alone would draw from its upper end.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.forms.symbolic import Expr, contains, lowered_expression

# This share of the capillary flow is kept on a limited edge. Without it, nothing would tie the head
# of a saturated zone to the soil below.
_KEPT = 0.05


def reads_value(flux: Expr, u: Expr) -> bool:
    """Whether the flux depends on u itself, and not only on its gradient."""
    nodes = unique_pre_traversal(flux)
    return any(o is u for e in nodes if not isinstance(e, classes.Grad) for o in e.ufl_operands)


def resting_gradient(flux: Expr, u: Expr) -> Expr:
    """The ∇u at which the pressure is uniform. A term such as u - z is taken for the pressure."""
    x = ufl.SpatialCoordinate(u.ufl_function_space().ufl_domain())
    for node in unique_pre_traversal(flux):
        if isinstance(node, classes.Sum) and any(operand is u for operand in node.ufl_operands):
            rest = next((operand for operand in node.ufl_operands if operand is not u), u)
            if contains(rest, x) and not contains(rest, u):
                return -expand_derivatives(ufl.grad(rest))
    return ufl.zero(len(x))


def cell_height(saturated: Expr, u: Expr, rest: Expr) -> Expr | None:
    """By how much u falls along the steepest edge of a cell at rest. None without gravity.

    Args:
        saturated: The flux, with a conductivity that does not depend on u.
        rest: The `resting_gradient`.
    """
    if reads_value(saturated, u) or (gravity := _gravity(saturated, u, rest)) is None:
        return None
    dim, slopes = len(gravity), []
    for i, unit in enumerate(np.eye(dim).tolist()):
        conductivity = _with(saturated, u, rest + ufl.as_vector(unit))[i] - gravity[i]
        slopes.append(gravity[i] / ufl.max_value(conductivity, 1e-300))
    falls = ufl.dot(ufl.as_vector(slopes), ufl.Jacobian(u.ufl_function_space().ufl_domain()))
    height = abs(falls[0])
    for i in range(1, dim):
        height = ufl.max_value(height, abs(falls[i]))
    return height


def along_edges(flux: Expr, u: Expr) -> Expr:
    """The flux to integrate at the vertices in the place of this one."""
    mesh, flux = u.ufl_function_space().ufl_domain(), lowered_expression(flux)
    gravity, x = _gravity(flux, u, resting_gradient(flux, u)), ufl.SpatialCoordinate(mesh)
    result = ufl.zero(len(x))
    for edge, dual in _edges(mesh):
        flow = ufl.dot(dual, flux)
        if gravity is not None:
            other = {ufl.grad(u): ufl.grad(u), u: u - ufl.dot(edge, ufl.grad(u)), x: x - edge}
            here, there = (ufl.dot(dual, g) for g in (gravity, ufl.replace(gravity, other)))
            # These are twice the capillary flow, and twice what upstream weighting would add.
            capillary = abs(flow - here + ufl.dot(dual, ufl.replace(flux, other)) - there)
            capillary, upstream = (1 - _KEPT) * capillary, here - there
            excess = upstream - ufl.max_value(-capillary, ufl.min_value(upstream, capillary))
            flow += ufl.conditional(ufl.gt(here, 0), excess, 0.0)
        result += flow * edge
    return result


def _edges(mesh: ufl.Mesh) -> Iterator[tuple[Expr, Expr]]:
    """Each edge that ends at the present vertex, with a dual vector.

    On a cell, the mean over the vertices of Σ edge ⊗ dual is the identity.
    """
    x, J, K = ufl.SpatialCoordinate(mesh), ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
    vertices, dim = classes.CellVertices(mesh), len(x)
    count = vertices.ufl_shape[0]
    # FFCx has no reference coordinates. At a vertex they are 1 where it lies beyond the centre.
    beyond = K * (x - sum(vertices[k, :] for k in range(count)) / count)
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
    """The flux at a uniform pressure, unless that is plainly zero."""
    try:
        gravity = _with(flux, u, rest)
    except (ArithmeticError, ValueError):
        # UFL computes with a zero gradient at once, even in a branch that a conditional guards.
        return None
    return None if isinstance(gravity, classes.Zero) else gravity


def _with(flux: Expr, u: Expr, gradient: Expr) -> Expr:
    return ufl.replace(flux, {ufl.grad(u): gradient})
