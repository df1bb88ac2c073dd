"""Splits a lowered residual by what its terms depend on, and finds their polynomial degree."""

import math
from collections.abc import Collection
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.symbolic import Expr, map_integrands


def split_load(F: ufl.Form, u: Expr) -> tuple[ufl.Form, ufl.Form]:
    """Split F into the terms that depend on u, and the load, which does not."""

    def split(e: Expr, *parts: tuple[Expr, Expr] | None) -> tuple[Expr, Expr] | None:
        """Return both parts of e, given the parts of its operands. None if e has no u."""
        varies = [pair is not None for pair in parts]
        if e is not u and not any(varies):
            return None
        if not (linear := _linear_in(e, varies)):
            return e, symbolic.zero_like(e)
        rest, load = list(e.ufl_operands), list(e.ufl_operands)
        for i in linear:
            rest[i], load[i] = parts[i] or (symbolic.zero_like(rest[i]), load[i])
        return symbolic.with_operands(e, rest), symbolic.with_operands(e, load)

    integrands = (integral.integrand() for integral in F.integrals())
    pairs = {e: map_expr_dag(split, e, compress=False) or (0 * e, e) for e in integrands}
    return map_integrands(lambda e: pairs[e][0], F), map_integrands(lambda e: pairs[e][1], F)


def degree(form: ufl.Form, variables: Collection[Any]) -> float:
    """Return the form's degree as a polynomial in some Constants or Functions and their gradients.

    The degree is infinite unless the formula plainly shows that the form is such a polynomial.
    """

    def of(e: Expr, *degrees: float) -> float:
        if not any(degrees):
            return float(any(e is variable for variable in variables))
        if isinstance(e, classes.Product | classes.Grad):
            return sum(degrees)
        if isinstance(e, classes.Power) and isinstance(e.ufl_operands[1], classes.RealValue):
            power = float(e.ufl_operands[1])
            return power * degrees[0] if power > 0 and power.is_integer() else math.inf
        return max(degrees) if _linear_in(e, [d > 0 for d in degrees]) else math.inf

    return max((map_expr_dag(of, one.integrand()) for one in form.integrals()), default=0.0)


def mass_terms(F: ufl.Form, u: Expr) -> tuple[bool, list[Any]]:
    """Return whether F(u; 1) is affine in u, and the constants that it depends on."""
    (v,) = F.arguments()
    terms = symbolic.with_gradient(F, v, 0 * ufl.grad(v))
    is_affine = u not in terms.coefficients() or u not in symbolic.jacobian(terms, u).coefficients()
    return is_affine, list(terms.constants())


def _linear_in(e: Expr, varies: list[bool]) -> list[int]:
    """Return the operands in which e is linear, or none if any other operand varies."""
    linear = [varies.index(True)] if isinstance(e, classes.Product) else symbolic.linear_operands(e)
    return [] if any(v and i not in linear for i, v in enumerate(varies)) else linear
