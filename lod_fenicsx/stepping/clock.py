"""Sets the data of a problem to a time.

Parts of a form that depend on the time but not on the place, such as a rain record, are computed
once in each step and not in every fine cell. The clock also collects all that depends on the time
as `signals`, in which the steps look for switches and pulses.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.stacks import StackDict

from lod_fenicsx.forms.equation import Derived
from lod_fenicsx.forms.symbolic import Expr, contains, map_integrands, with_operands
from lod_fenicsx.stepping.intervals import Interval, Program
from lod_fenicsx.stepping.signals import Signals, compiled

# Any of these can turn the time and a quantity that varies in space into a pulse.
_FUNCTIONS = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Power,
    classes.Division,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Conditional,
    classes.Condition,
)
# A label marks a `ufl.variable`, which a `Program` cannot take apart.
_KINDS = {
    "test": classes.Argument,
    "field": classes.Coefficient,
    "place": classes.GeometricQuantity,
    "label": classes.Label,
}


class Clock:
    """Sets the time and the data that follows it. Every rank computes the same.

    Args:
        time: The Constant that the forms use, if any.
        set_data: The user's function that updates all else.
        may_set_functions: Whether `set_data` may change a Function in the forms.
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
        """Replace each part of a lowered form that only the time changes by a Constant."""
        if self.time is None:
            return form
        return map_integrands(lambda e: self._hoist(e, form.ufl_domain()), form)

    def unhoisted(self, form: ufl.Form, constant: Any = None) -> ufl.Form:
        """Put back the parts of a `hoisted` form that read a Constant, or by default all parts."""
        parts = self._parts.items()
        wanted = {new: e for e, new in parts if constant is None or contains(e, constant)}
        return ufl.replace(form, wanted) if wanted else form

    def watch(self, expressions: Sequence[Expr], domain: ufl.Mesh) -> None:
        """Also look for switches and pulses in expressions that `set_data` evaluates."""
        for expression in expressions:
            self._hoist(remove_complex_nodes(expand_derivatives(expression)), domain)

    def set(self, time: float) -> None:
        """Set the time and all data that follows it. Collective, if `set_data` is."""
        if self.time is not None:
            self.time.value = time
        if self.set_data is not None:
            self.set_data(time)
        if self._parts:
            # Unlike UFL's own evaluation, the program overflows to infinity as compiled forms do.
            at = {c: c.value.tolist() for c in self._constants}
            program = self._time_parts
            values = [np.float64(e.evaluate((), at, (), StackDict())) for e in program.leaves]
            found = program([Interval(value, value) for value in values])
            for constant, bounds in zip(self._parts.values(), found, strict=True):
                constant.value = bounds.low
        self._now = time

    def rest_at(self, time: float) -> None:
        """Leave the data at this time, if the last step has set it to another."""
        if time != self._now:
            self.set(time)

    def signals(self) -> Signals | None:
        """Return the signals, or None if no formula reads the time. Collective."""
        if self.time is None or not (self._parts or self._mixed_parts):
            return None
        return Signals(self._all_parts if self._mixed_parts else self._time_parts, self.time)

    @cached_property
    def _time_parts(self) -> Program:
        return compiled([*self._parts])

    @cached_property
    def _all_parts(self) -> Program:
        return compiled([*self._parts, *dict.fromkeys(self._mixed_parts)])

    def _hoist(self, integrand: Expr, domain: ufl.Mesh) -> Expr:
        depends_on = _dependencies(integrand, self.time)
        self._mixed_parts += _outermost(integrand, lambda e: _is_mixed(e, depends_on)).values()
        found = _outermost(integrand, lambda e: depends_on[e] == {"time"})
        new: dict[Expr, Expr] = {}
        for e, part in found.items():
            if part not in self._parts:
                self._parts[part] = Derived(domain, 0.0)
            self._constants.update(extract_constants(part))
            # A condition is hoisted as a number that is 0 or 1.
            new[e] = self._parts[part] if part is e else ufl.gt(self._parts[part], 0.5)
        for e in unique_post_traversal(integrand, set(new)):
            if e not in new:
                new[e] = with_operands(e, [new[operand] for operand in e.ufl_operands])
        return new[integrand]


def _dependencies(integrand: Expr, time: fem.Constant | None) -> dict[Expr, set[str]]:
    """Map each part of an integrand to the kinds of terminals in it, other than constants."""
    found: dict[Expr, set[str]] = {}
    for e in unique_post_traversal(integrand):
        own = {"time"} if e is time else {k for k, types in _KINDS.items() if isinstance(e, types)}
        found[e] = own.union(*(found[operand] for operand in e.ufl_operands))
    return found


def _outermost(integrand: Expr, is_wanted: Callable[[Expr], bool]) -> dict[Expr, Expr]:
    """Map the largest wanted scalar operations to their values, which are 0 or 1 for conditions."""
    found: dict[Expr, Expr] = {}
    seen, stack = set[Expr](), [integrand]
    while stack:
        if (e := stack.pop()) in seen or e._ufl_is_terminal_:
            continue
        seen.add(e)
        if is_wanted(e) and not e.ufl_shape and not e.ufl_free_indices:
            found[e] = ufl.conditional(e, 1.0, 0.0) if isinstance(e, classes.Condition) else e
        else:
            stack += reversed(e.ufl_operands)
    return found


def _is_mixed(e: Expr, depends_on: dict[Expr, set[str]]) -> bool:
    """Whether the time meets something that varies in space in this operation.

    A field or u that is merely added or multiplied does not count, since it can make no pulse.
    """
    if not depends_on[e] - {"label"} > {"time"} or "test" in depends_on[e]:
        return False
    if isinstance(e, classes.Sum | classes.Product):
        return all("time" in depends_on[o] or "field" not in depends_on[o] for o in e.ufl_operands)
    return isinstance(e, _FUNCTIONS)
