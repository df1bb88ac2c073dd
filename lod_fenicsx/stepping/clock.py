"""Sets the data of a problem to a time.

Parts of a form that depend on the time but not on the place, such as a rain record, are computed
once in each step and not in every fine cell. The clock also collects all that depends on the time
as `signals`, in which the steps look for switches and pulses.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.utils.stacks import StackDict

from lod_fenicsx.forms.equation import Derived
from lod_fenicsx.forms.symbolic import Expr, map_integrands, with_operands
from lod_fenicsx.stepping.intervals import Interval, Program
from lod_fenicsx.stepping.signals import Signals, compiled, mixed_parts


class Clock:
    """Sets the time and the data that follows it. Every rank computes the same.

    Args:
        time: The Constant that the forms use, if any.
        set_data: The user's function that updates all else.
        may_set_functions: Whether that may change a Function in the forms.
    """

    def __init__(
        self,
        time: fem.Constant | None,
        set_data: Callable[[float], Any] | None,
        may_set_functions: bool,
    ) -> None:
        self.time, self.set_data = time, set_data
        self.may_set_functions, self._now = may_set_functions, math.nan
        self._parts: dict[Expr, fem.Constant] = {}
        self._mixed_parts: list[Expr] = []
        self._constants: set[Any] = set()

    def hoisted(self, form: ufl.Form) -> ufl.Form:
        """A lowered form with a Constant in the place of each part that only the time changes."""
        if self.time is None:
            return form
        return map_integrands(lambda e: self._hoist(e, form.ufl_domain()), form)

    def watch(self, expressions: Sequence[Expr], domain: ufl.Mesh) -> None:
        """Also look for switches and pulses in these, which `set_data` evaluates."""
        for expression in expressions:
            self._hoist(remove_complex_nodes(expand_derivatives(expression)), domain)

    def set(self, time: float) -> None:
        """Collective, if `set_data` is."""
        if self.time is not None:
            self.time.value = time
        if self.set_data is not None:
            self.set_data(time)
        if self._parts:
            # Unlike UFL's own evaluation, the program overflows to infinity as compiled forms do.
            at = {c: c.value.tolist() for c in self._constants}
            values = [np.float64(e.evaluate((), at, (), StackDict())) for e in self._own.leaves]
            found = self._own([Interval(value, value) for value in values])
            for constant, bounds in zip(self._parts.values(), found, strict=True):
                constant.value = bounds.low
        self._now = time

    def rest_at(self, time: float) -> None:
        """Leave the data at this time, if the last step has set it to another."""
        if time != self._now:
            self.set(time)

    def signals(self) -> Signals | None:
        """None if no formula reads the time. Collective."""
        if self.time is None or not (self._parts or self._mixed_parts):
            return None
        return Signals(self._all if self._mixed_parts else self._own, self.time)

    @cached_property
    def _own(self) -> Program:
        return compiled([*self._parts])

    @cached_property
    def _all(self) -> Program:
        return compiled([*self._parts, *dict.fromkeys(self._mixed_parts)])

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

        self._mixed_parts += mixed_parts(integrand, self.time)
        result = rewrite(integrand)
        # The functions refer to themselves, so their caches would keep the mesh until a collection.
        terminals.cache_clear()
        rewrite.cache_clear()
        return result
