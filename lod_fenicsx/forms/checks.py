"""Refuses the forms that the method cannot take."""

import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import KINDS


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
            raise InputError(
                f"{name} has an unsupported integral of type {integral.integral_type()}. "
                "Only cell (dx), exterior facet (ds) and vertex (dP) integrals are supported."
            )
    check_terminals(form, u, name)
    try:
        check_form_arity(symbolic.lowered(form), form.arguments())
    except ArityMismatch as error:
        raise InputError(f"{name} must be linear in the test function. {error}") from None
