"""Takes a lowered residual apart: by what its terms depend on, and how."""

import math
from collections.abc import Collection
from functools import cache
from typing import Any

import ufl
from ufl import classes

from lod_fenicsx.forms.symbolic import Expr, jacobian, map_integrands

_WRAPPERS = (classes.Indexed, classes.ComponentTensor, classes.IndexSum)


def split_load(F: ufl.Form, u: Expr) -> tuple[ufl.Form, ufl.Form]:
    """F as the sum of the terms that depend on u and of the load, which does not."""

    @cache
    def depends(e: Expr) -> bool:
        return e is u or any(map(depends, e.ufl_operands))

    @cache
    def part(e: Expr, is_load: bool) -> Expr:
        places = _linear_places(e, [depends(o) for o in e.ufl_operands]) if depends(e) else []
        if not places:
            zero = classes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)
            return zero if depends(e) == is_load else e
        operands = [part(o, is_load) if i in places else o for i, o in enumerate(e.ufl_operands)]
        return e._ufl_expr_reconstruct_(*operands)

    rest = map_integrands(lambda e: part(e, False), F)
    load = map_integrands(lambda e: part(e, True), F)
    # The functions refer to themselves, so their caches would keep the mesh until a collection.
    depends.cache_clear()
    part.cache_clear()
    return rest, load


def degree(form: ufl.Form, variables: Collection[Any]) -> float:
    """The degree of the form as a polynomial in some Constants or Functions, gradients included.

    It is infinite unless it is plain from the formula that the form is such a polynomial.
    """

    @cache
    def of(e: Expr) -> float:
        degrees = [of(o) for o in e.ufl_operands]
        if not any(degrees):
            return float(any(e is variable for variable in variables))
        if isinstance(e, classes.Product | classes.Grad):
            return sum(degrees)
        if isinstance(e, classes.Power) and isinstance(e.ufl_operands[1], classes.RealValue):
            power = float(e.ufl_operands[1])
            return power * degrees[0] if power > 0 and power.is_integer() else math.inf
        return max(degrees) if _linear_places(e, [d > 0 for d in degrees]) else math.inf

    result = max((of(integral.integrand()) for integral in form.integrals()), default=0.0)
    of.cache_clear()
    return result


def without_flux(F: ufl.Form) -> ufl.Form:
    """The terms that are tested with the value of v."""
    (v,) = F.arguments()
    flat = {ufl.grad(v): ufl.zero(*ufl.grad(v).ufl_shape)}
    return map_integrands(lambda e: ufl.replace(e, flat), F)


def mass_terms(F: ufl.Form, u: Expr) -> tuple[bool, list[Any]]:
    """Whether F(u; 1) is affine in u, and the constants that it depends on."""
    terms = without_flux(F)
    is_linear = u not in terms.coefficients() or u not in jacobian(terms, u).coefficients()
    return is_linear, list(terms.constants())


def _linear_places(e: Expr, varies: list[bool]) -> list[int]:
    """The operands in which e is linear, if no other operand varies. Otherwise none."""
    if isinstance(e, classes.Sum | classes.ListTensor):
        places = list(range(len(varies)))
    elif isinstance(e, classes.Product):
        places = [varies.index(True)]
    elif isinstance(e, classes.Conditional):
        places = [1, 2]
    else:
        places = [0] if isinstance(e, (*_WRAPPERS, classes.Division)) else []
    return [] if any(v and i not in places for i, v in enumerate(varies)) else places
