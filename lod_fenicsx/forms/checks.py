"""Refuses the forms that the method cannot take."""

import math
from collections.abc import Sequence

import basix
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import KINDS
from lod_fenicsx.mesh.hierarchy import Hierarchy

_INSTEAD_OF_DS = (
    " u is continuous, so drop the terms in dS that have its jumps. Spread a source or a "
    "resistance on an inner surface over a thin layer of cells."
)


def check_space(V: fem.FunctionSpace, hierarchy: Hierarchy, bcs: Sequence[fem.DirichletBC]) -> None:
    """u must be of degree 1 on the fine mesh, and the conditions must be its own."""
    if V.mesh._cpp_object is not hierarchy.mesh.fine._cpp_object:
        raise InputError("u must live on meshes.fine, but its function space has another mesh.")
    if (fault := _fault_of(V)) is not None:
        raise InputError(f"The element of u is not supported, since it {fault}")
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold DOLFINx DirichletBCs, not {type(bc).__name__}.")
        if not V._cpp_object.contains(bc._cpp_object.function_space):
            raise InputError("A condition in bcs belongs to another function space than u.")


def _fault_of(V: fem.FunctionSpace) -> str | None:
    """What is wrong with an element, and the nearest way that works."""
    element, size = V.ufl_element(), math.prod(V.value_shape)
    if element.is_mixed:
        return (
            f'is mixed. Put all fields into one vector in ("Lagrange", 1, ({size},)), and take '
            "them from it as u[0] or ufl.as_vector([u[0], u[1]]). Their conditions go on V.sub(i). "
            "A saddle point, as in Stokes flow or mixed Poisson, needs its primal form."
        )
    if V.component():
        return "is part of another. Collapse the subspace first."
    if element.element_family != basix.ElementFamily.P or element.discontinuous:
        kind = "discontinuous" if element.discontinuous else f"of the family {element.family_name}"
        return f'is {kind}. Use ("Lagrange", 1), and get the flux from a fem.Expression afterwards.'
    if element.degree != 1:
        return (
            f'has degree {element.degree}. Use ("Lagrange", 1), or ("Lagrange", 1, (n,)) for a '
            f"vector. With {element.degree} times the refinement it has the same nodes."
        )
    if len(V.value_shape) > 1 or element.block_size != size:
        return 'is a tensor. Put its entries into a vector in ("Lagrange", 1, (n,)).'
    return None


def check_residual(F: ufl.Form, u: fem.Function, name: str = "F") -> None:
    """F must be linear in one test function, and depend on u."""
    _check_form(F, u, name, 1, "a residual: a form in the Function u and one TestFunction")
    if u not in F.coefficients():
        raise InputError(f"{name} does not depend on u.")


def check_jacobian(J: ufl.Form, u: fem.Function) -> None:
    """J must be bilinear."""
    _check_form(J, u, "J", 2, "a Jacobian: a form in one TrialFunction and one TestFunction")


def check_terminals(form: ufl.Form, u: fem.Function, name: str) -> None:
    """All of a form must live on the mesh of u."""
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


def _check_form(form: ufl.Form, u: fem.Function, name: str, rank: int, expected: str) -> None:
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be a UFL form, not {type(form).__name__}.")
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if spaces != [u.function_space] * rank:
        raise InputError(f"{name} must be {expected} of u's space.")
    for integral in form.integrals():
        if integral.integral_type() not in KINDS:
            advice = _INSTEAD_OF_DS * (integral.integral_type() == "interior_facet")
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
