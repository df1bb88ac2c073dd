"""Gives each integral of a form its quadrature rule, and each rule a kernel of its own."""

from itertools import count
from typing import Any

import ufl
from ufl.algorithms import compute_form_data
from ufl.utils.sorting import canonicalize_metadata

#: UFCx's subdomain id of an integral over the whole domain.
EVERYWHERE = -1


def with_fixed_quadrature(F: ufl.Form) -> ufl.Form:
    """Return F with the degrees that DOLFINx would estimate written into its integrals.

    Forms derived from it then use the same points. Otherwise each derivative raises the estimate,
    and the Jacobian is both slower and not that of the discrete residual.
    """
    if all(degree_of(integral) >= 0 for integral in F.integrals()):
        return F
    data = compute_form_data(
        F,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )
    estimates = {
        (*place, _rule(integral)): integral.metadata()["estimated_polynomial_degree"]
        for group in data.integral_data
        for integral in group.integrals
        for place in _places(integral)
    }

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        if degree_of(integral) >= 0:
            return integral
        degree = max(estimates.get((*place, _rule(integral)), 0) for place in _places(integral))
        return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})

    return ufl.Form([fixed(integral) for integral in F.integrals()])


def one_rule_per_kernel(form: ufl.Form) -> tuple[ufl.Form, dict[int, int]]:
    """Give each further rule of a subdomain a new id. Return the form, and each new id's origin.

    FFCx makes one kernel for each id. Version 0.11 shares the values of a one-point rule with the
    other rules of its kernel, which then take u or x at the cell's midpoint.
    """
    used = [name for integral in form.integrals() for name in subdomains_of(integral)]
    new_ids, integrals, origins = count(max(used, default=0) + 1), [], {}
    known: dict[tuple[str, int], dict[Any, int]] = {}
    for integral in form.integrals():
        for kind, name in _places(integral):
            ids = known.setdefault((kind, name), {_rule(integral): name})
            # An integral over vertices has the same point under any rule.
            if kind != "vertex" and _rule(integral) not in ids:
                ids[_rule(integral)] = new_id = next(new_ids)
                origins[new_id] = name
            own = ids.get(_rule(integral), name)
            integrals.append(
                integral.reconstruct(subdomain_id="everywhere" if own == EVERYWHERE else own)
            )
    return (ufl.Form(integrals), origins) if origins else (form, {})


def with_higher_rules(form: ufl.Form, more: int) -> ufl.Form:
    """Return a form whose integrals have plain rules of so many degrees more."""
    degrees = ((one, degree_of(one) + more) for one in form.integrals())
    return ufl.Form([one.reconstruct(metadata={"quadrature_degree": k}) for one, k in degrees])


def degree_of(integral: ufl.Integral) -> int:
    """Return the degree of an integral's rule, or -1 if the degree is left to UFL's estimate."""
    return integral.metadata().get("quadrature_degree", -1)


def subdomains_of(integral: ufl.Integral) -> list[int]:
    """Return the ids of the subdomains that an integral covers."""
    ids = integral.subdomain_id()
    ids = ids if isinstance(ids, tuple) else (ids,)
    return [EVERYWHERE if isinstance(name, str) else int(name) for name in ids]


def _places(integral: ufl.Integral) -> list[tuple[str, int]]:
    return [(integral.integral_type(), name) for name in subdomains_of(integral)]


def _rule(integral: ufl.Integral) -> Any:
    given = dict(integral.metadata())
    given.pop("estimated_polynomial_degree", None)
    return canonicalize_metadata(given)
