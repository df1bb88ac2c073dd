"""Cases that are symmetric about the y axis, with x as the radius.

Each integral over the section gets the factor 2πx, and so covers the whole turn. The strain of a
body has the further entry u_r / x, round the axis.
"""

import math
from typing import Any

import ufl
from dolfinx import fem

from lod_fenicsx.case.bodies import ELASTIC_LAWS, padded_to_3d
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.schema import Case
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import fronts, symbolic
from lod_fenicsx.formulas.formula import Formula

#: A radius below this share of the largest one is the rounding of a point on the axis.
ON_THE_AXIS = 1e-9
# An edge lies along a facet if the cosine between it and the normal is below this.
_ALONG_A_FACET = 1e-6


def check_axisymmetry(inputs: Inputs, displacement: int | None) -> None:
    """Refuse a case that cannot be turned about the y axis as it is written."""
    case, dim = inputs.case, len(inputs.upper)
    equation, zz = case.equation, Formula(case.equation.stress_zz or 0, "equation.stress_zz")
    is_elastic = Formula(equation.flux or 0, "equation.flux").names & ELASTIC_LAWS
    is_alone = equation.components == 2
    faults = {
        "takes a section in 1D or 2D, but the mesh is in 3D": dim == 3,
        "takes a body only in 2D, with components = 2": dim == 1 and is_elastic,
        f"takes x as the radius, but the mesh reaches to x = {inputs.lower[0]:g}. Mesh only the "
        "side with x ≥ 0": inputs.lower[0] < -ON_THE_AXIS * inputs.upper[0],
        "takes x as the radius, which cannot be periodic": "x" in (inputs.table.periodic or ()),
        "cannot be combined with method.mean. Give u a value at one point instead": (
            case.method["mean"] is not None
        ),
        "takes the lumped scheme only without a body. Leave out equation.lumped": (
            displacement is not None and equation.lumped is True
        ),
        "adds the radius and the hoop stress by itself. Write equation.flux as in 3D, and leave "
        "the hoop stress out of equation.reaction and equation.stress_zz": (
            displacement is not None
            and (has_a_hoop_term(case) or (is_alone and equation.stress_zz is not None))
        ),
        "needs the hoop stress of a body with further fields as equation.stress_zz. Write the "
        f"hoop strain u[{displacement}] / x into that formula, and into equation.flux": (
            displacement is not None and not is_alone and not zz.divisors & radii(case)
        ),
    }
    for fault, is_found in faults.items():
        if is_found:
            raise InputError(f"mesh.axisymmetric {fault}.")


def radii(case: Case) -> set[str]:
    """Return the names that stand for x in formulas."""
    return {"x", *(name for name, spec in case.fields.items() if spec == "x")}


def has_a_hoop_term(case: Case) -> bool:
    """Whether the reaction divides u by x, as that of a body of revolution written by hand does."""
    reaction = Formula(case.equation.reaction or 0, "equation.reaction")
    # With the radius as a factor of the flux, the divisor may be one that avoids the axis.
    factors = set(Formula(case.equation.flux or 0, "equation.flux").factors)
    return "u" in reaction.names and bool(
        radii(case) & (reaction.divisors | factors & reaction.names)
    )


def gradient_with_hoop(u: fem.Function) -> Any:
    """Return the gradient of a displacement in the directions x, y, and round the axis."""
    return padded_to_3d(ufl.grad(u), u[0] / ufl.SpatialCoordinate(u.function_space.mesh)[0])


def revolved(form: ufl.Form) -> ufl.Form:
    """Return a form over the whole turn. The rate of a point is that of its whole ring already."""

    def turned(integral: ufl.Integral) -> ufl.Integral:
        if integral.integral_type() == "vertex":
            return integral
        integrand, x = integral.integrand(), ufl.SpatialCoordinate(integral.ufl_domain())
        is_lumped = integral.metadata().get("quadrature_rule") == "vertex"
        product = _times_lumped_radius(integral) if is_lumped else x[0] * integrand
        return integral.reconstruct(integrand=2 * math.pi * product)

    return ufl.Form([turned(integral) for integral in form.integrals()])


def _times_lumped_radius(integral: ufl.Integral) -> Any:
    """Return an integrand at the vertices, times the mean radius of each vertex's function.

    The radius of the vertex itself would leave the nodes on the axis without any storage.
    """
    integrand, mesh = integral.integrand(), integral.ufl_domain()
    x, centre = ufl.SpatialCoordinate(mesh), fronts.cell_centre(mesh)[0]
    corners = ufl.classes.CellVertices(mesh)
    if integral.integral_type() != "cell":
        edges = [corners[k, :] - x for k in range(corners.ufl_shape[0])]
        normal, along = ufl.FacetNormal(mesh), 0
        for edge in edges:
            is_along = ufl.dot(edge, normal) ** 2 < _ALONG_A_FACET**2 * ufl.dot(edge, edge)
            along += ufl.conditional(is_along, edge[0], 0.0)
        return (x[0] + along / 3) * integrand
    if corners.ufl_shape[0] != 3:
        return (x[0] + 2 * centre) / 3 * integrand
    # The gradients are constant on a triangle, so its flux takes the radius of its centre.
    flux, rest = symbolic.flux_part(integrand), symbolic.without_flux(integrand)
    return centre * flux + (x[0] + 3 * centre) / 4 * rest
