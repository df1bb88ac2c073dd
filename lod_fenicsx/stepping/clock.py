"""Sets the data of a problem to a time.

Parts of a form that depend on the time but not on the place, such as a rain record, are computed
once in each step and not in every fine cell. Their conditions tell when the data has a kink or a
jump, so that an adaptive step can end there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.utils.stacks import StackDict

from lod_fenicsx.forms.equation import Derived
from lod_fenicsx.forms.symbolic import Expr, map_integrands, with_operands

# Two values of the data that differ by more than this share, a moment apart, are a jump.
_JUMP = 1e-4


class Clock:
    """Every rank computes the same.

    Args:
        time: The Constant that the forms use, if any.
        set_data: The user's function that updates all else.

    Attributes:
        may_set_functions: Whether that may change a Function in the forms.
    """

    def __init__(self, time: fem.Constant | None, set_data: Callable[[float], Any] | None) -> None:
        self.time, self.set_data = time, set_data
        self.may_set_functions, self._now = set_data is not None, math.nan
        self._parts: dict[Expr, fem.Constant] = {}
        self._constants: set[Any] = set()

    def hoisted(self, form: ufl.Form) -> ufl.Form:
        """A lowered form with a Constant in the place of each part that only the time changes."""
        if self.time is None:
            return form
        return map_integrands(lambda e: self._hoist(e, form.ufl_domain()), form)

    def watch(self, expressions: Sequence[Expr], domain: ufl.Mesh) -> None:
        """Also end steps at the kinks of these, which `set_data` evaluates."""
        for expression in expressions:
            self._hoist(ufl.algorithms.expand_derivatives(expression), domain)

    def set(self, time: float) -> None:
        """Collective, if `set_data` is."""
        if self.time is not None:
            self.time.value = time
        if self.set_data is not None:
            self.set_data(time)
        at = self._at(time)
        for part, constant in self._parts.items():
            constant.value = _value(part, at)
        self._now = time

    def rest_at(self, time: float) -> None:
        """Leave the data at this time, if the last step has set it to another."""
        if time != self._now:
            self.set(time)

    def next_kink(self, start: float, end: float) -> float | None:
        """The first time in between at which a condition changes, if it differs at the two ends."""
        from scipy.optimize import brentq

        first, last, kinks = self._at(start), self._at(end), []
        for part in self._parts:
            for condition in set(_conditions(part, first)):
                gap = condition.ufl_operands[0] - condition.ufl_operands[1]
                if _value(gap, first) * _value(gap, last) < 0:
                    root = brentq(
                        lambda t, e=gap: _value(e, self._at(t)), start, end, xtol=1e-300, disp=False
                    )
                    kinks.append(root)
        return min(kinks, default=None)

    def jumps(self, before: float, after: float, earlier: float) -> bool:
        """Whether the data differs between two times that are only a moment apart."""
        values = np.array(
            [[_value(p, self._at(t)) for p in self._parts] for t in (before, after, earlier)]
        )
        return bool((np.abs(values[1] - values[0]) > _JUMP * np.abs(values).max(axis=0)).any())

    def _at(self, time: float) -> dict[Any, Any]:
        values = {c: c.value.tolist() for c in self._constants}
        return values | {self.time: float(time)}

    def _hoist(self, integrand: Expr, domain: ufl.Mesh) -> Expr:
        @cache
        def terminals(e: Expr) -> frozenset[Expr] | None:
            """The Constants in e, or None if anything else in it varies."""
            if isinstance(e, classes.Constant):
                return frozenset([e])
            if e._ufl_is_terminal_:
                is_number = isinstance(e, classes.ConstantValue | classes.MultiIndex)
                return frozenset() if is_number else None
            found = [terminals(operand) for operand in e.ufl_operands]
            return None if None in found else frozenset().union(*found)  # type: ignore[arg-type]

        @cache
        def rewrite(e: Expr) -> Expr:
            if e._ufl_is_terminal_:
                return e
            if self.time in (constants := terminals(e) or ()):
                if isinstance(e, classes.Condition):
                    return ufl.gt(rewrite(ufl.conditional(e, 1.0, 0.0)), 0.5)
                if not e.ufl_shape and not e.ufl_free_indices:
                    self._constants |= set(constants)
                    if e not in self._parts:
                        self._parts[e] = Derived(domain, 0.0)
                    return self._parts[e]
            operands = [rewrite(operand) for operand in e.ufl_operands]
            return with_operands(e, operands)

        result = rewrite(integrand)
        # The functions refer to themselves, so their caches would keep the mesh until a collection.
        terminals.cache_clear()
        rewrite.cache_clear()
        return result


def _value(e: Expr, at: dict[Any, Any]) -> float:
    """NaN where the expression is undefined, as it may be in a branch that is not taken."""
    try:
        return float(e.evaluate((), at, (), StackDict()))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def _conditions(e: Expr, at: dict[Any, Any]) -> Iterator[Expr]:
    """The comparisons on which the value of e depends now."""
    operands = e.ufl_operands
    if isinstance(e, classes.Conditional):
        operands = operands[0], operands[1 if _value(operands[0], at) == 1 else 2]
    elif isinstance(e, classes.LT | classes.GT | classes.LE | classes.GE):
        yield e
    for operand in operands:
        yield from _conditions(operand, at)
