"""Interval arithmetic on scalar UFL expressions, for many intervals at once.

The bounds hold all values that an expression takes while its terminals stay within their bounds.
They may be too wide, but they close in as the intervals shrink. Rounding is not directed: the ends
get the same floating point operations as in the compiled form, which keeps `floor` exact.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from lod_fenicsx.forms.symbolic import Expr
from lod_fenicsx.lookup import Lookup, LookupTable


class Interval(NamedTuple):
    """Bounds, as numbers or arrays. A condition has the bounds 0 and 1 where it is undecided.

    Attributes:
        may_switch: Whether there may be a kink, a jump or a pole in between.
    """

    low: Any
    high: Any
    may_switch: Any = np.False_


Rule = Callable[..., Interval]


class Program:
    """Some expressions, as a list of operations in which each shared part stands once.

    Attributes:
        leaves: The parts without a rule: terminals, their entries and their gradients.
    """

    def __init__(self, expressions: Sequence[Expr]) -> None:
        self.leaves: list[Expr] = []
        self._steps: list[tuple[Rule | None, list[int]]] = []
        self._places: dict[Expr, int] = {}
        self._results = [self._add(expression) for expression in expressions]

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, leaves: Sequence[Interval]) -> list[Interval]:
        """Return the expressions' bounds for the leaves' bounds. NaN stands for undefined."""
        values, given = list[Interval](), iter(leaves)
        with np.errstate(all="ignore"):
            for rule, places in self._steps:
                values.append(rule(*(values[i] for i in places)) if rule else next(given))
        return [values[i] for i in self._results]

    def _add(self, e: Expr) -> int:
        if e not in self._places:
            rule, operands = _rule_of(e)
            step = rule, [self._add(operand) for operand in operands]
            self.leaves += [] if rule else [e]
            self._places[e] = len(self._steps)
            self._steps.append(step)
        return self._places[e]


def _rule_of(e: Expr) -> tuple[Rule | None, Sequence[Expr]]:
    operands = e.ufl_operands
    if isinstance(e, classes.RealValue | classes.Zero):
        return partial(Interval, np.float64(e), np.float64(e)), ()
    if isinstance(e, Lookup):
        return partial(_look_up, e.table), operands[:1]
    if isinstance(e, classes.Product) and operands[0] == operands[1]:
        return partial(_power, exponent=Interval(2, 2)), operands[:1]
    rule = _RULES.get(type(e).__name__)
    return rule, operands if rule else ()


def _look_up(table: LookupTable, s: Interval) -> Interval:
    ends = _hull([table(s.low), table(s.high)], s.may_switch)
    if table.is_sorted:
        passes_a_row = (ends.low != ends.high) & (not table.is_smooth)
        return ends._replace(may_switch=s.may_switch | passes_a_row)
    if not np.any(is_wide := s.high > s.low + 1):
        return ends
    low = np.where(is_wide, table.numbers.min(), ends.low)
    return Interval(low, np.where(is_wide, table.numbers.max(), ends.high), s.may_switch)


def _hull(values: Sequence[Any], may_switch: Any) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values), may_switch)


def _corners(function: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    """Bound a function that is monotone in each of its two arguments."""
    return _hull([function(x, y) for x in a[:2] for y in b[:2]], a.may_switch | b.may_switch)


def _rising(function: Callable[..., Any], *operands: Interval) -> Interval:
    lows, highs, switches = zip(*operands, strict=True)
    return Interval(function(*lows), function(*highs), reduce(np.logical_or, switches))


def _monotone(function: Callable[[Any], Any], least: float, most: float, a: Interval) -> Interval:
    """Bound a monotone function that is defined from `least` to `most`."""
    ends = np.maximum(a.low, np.minimum(least, a.high)), np.minimum(a.high, np.maximum(most, a.low))
    return _hull([function(end) for end in ends], a.may_switch)


def _with_pole(bounds: Interval, is_inside: Any) -> Interval:
    low, high = np.where(is_inside, -np.inf, bounds.low), np.where(is_inside, np.inf, bounds.high)
    return Interval(low, high, bounds.may_switch | is_inside)


def _divided(a: Interval, b: Interval) -> Interval:
    return _with_pole(_corners(np.divide, a, b), (b.low < 0) & (b.high > 0))


def _even(function: Callable[[Any], Any], a: Interval) -> Interval:
    """Bound a function that rises with the distance from 0."""
    nearest = np.maximum(np.maximum(a.low, -a.high), 0.0)
    return Interval(function(nearest), function(np.maximum(-a.low, a.high)), a.may_switch)


def _absolute(a: Interval) -> Interval:
    return _even(np.abs, a)._replace(may_switch=a.may_switch | ((a.low <= 0) & (a.high > 0)))


def _power(base: Interval, exponent: Interval) -> Interval:
    n = exponent.low
    if (varies := np.ndim(n) or n != exponent.high) or n % 1:
        bounds = _corners(np.power, _monotone(np.positive, 0, np.inf, base), exponent)
        # A negative base has a power of either sign wherever the exponent is whole.
        is_wide = (base.low < base.high) | (n < exponent.high)
        return _with_pole(bounds, (base.low < 0) & is_wide) if varies else bounds
    power = (_rising if n % 2 else _even)(lambda x: x ** abs(n), base)
    return _divided(Interval(1.0, 1.0), power) if n < 0 else power


def _holds_a_multiple(a: Interval, period: float, offset: float) -> Any:
    return np.floor((a.low - offset) / period) < np.floor((a.high - offset) / period)


def _wave(function: Callable[[Any], Any], crest: float, a: Interval) -> Interval:
    ends = _hull([function(a.low), function(a.high)], a.may_switch)
    low = np.where(_holds_a_multiple(a, 2 * np.pi, crest + np.pi), -1.0, ends.low)
    high = np.where(_holds_a_multiple(a, 2 * np.pi, crest), 1.0, ends.high)
    return Interval(low, high, a.may_switch)


def _angle(y: Interval, x: Interval) -> Interval:
    turns_over = (y.low < 0) & (y.high >= 0) & (x.low <= 0)
    low, high, may_switch = _with_pole(_corners(np.arctan2, y, x), turns_over)
    return Interval(np.maximum(low, -np.pi), np.minimum(high, np.pi), may_switch)


def _special(name: str, *operands: Interval) -> Interval:
    """Bessel functions oscillate, so their ends bound them only on short intervals."""
    from scipy import special

    function = getattr(special, name)
    return _corners(function, *operands) if len(operands) == 2 else _rising(function, *operands)


def _less(test: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    return Interval(test(a.high, b.low), test(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _rising(np.logical_and, _less(np.less_equal, a, b), _less(np.less_equal, b, a))


def _not(a: Interval) -> Interval:
    return Interval(~a.high, ~a.low)


def _conditional(condition: Interval, a: Interval, b: Interval) -> Interval:
    is_sure, is_open = condition.low, condition.high & ~condition.low
    either = np.fmin(a.low, b.low), np.fmax(a.high, b.high), True
    ways = zip(either, a, b, strict=True)
    return Interval(*(np.where(is_open, both, np.where(is_sure, x, y)) for both, x, y in ways))


def _extreme(function: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    low, high, _ = _rising(function, a, b)
    # An operand that is never chosen cannot switch, and two that overlap may change places.
    counts = [(x.low <= high) & (x.high >= low) for x in (a, b)]
    inherited = (a.may_switch & counts[0]) | (b.may_switch & counts[1])
    return Interval(low, high, inherited | (counts[0] & counts[1] & (low < high)))


_RULES: dict[str, Rule] = {
    "Sum": partial(_rising, np.add),
    "Product": partial(_corners, np.multiply),
    "Division": _divided,
    "Power": _power,
    "Abs": _absolute,
    "MinValue": partial(_extreme, np.minimum),
    "MaxValue": partial(_extreme, np.maximum),
    "Conditional": _conditional,
    "LT": partial(_less, np.less),
    "LE": partial(_less, np.less_equal),
    "GT": lambda a, b: _less(np.less, b, a),
    "GE": lambda a, b: _less(np.less_equal, b, a),
    "EQ": _equal,
    "NE": lambda a, b: _not(_equal(a, b)),
    "AndCondition": partial(_rising, np.logical_and),
    "OrCondition": partial(_rising, np.logical_or),
    "NotCondition": _not,
    "Sqrt": partial(_monotone, np.sqrt, 0, np.inf),
    "Ln": partial(_monotone, np.log, 0, np.inf),
    "Asin": partial(_monotone, np.arcsin, -1, 1),
    "Acos": partial(_monotone, np.arccos, -1, 1),
    "Exp": partial(_rising, np.exp),
    "Sinh": partial(_rising, np.sinh),
    "Tanh": partial(_rising, np.tanh),
    "Atan": partial(_rising, np.arctan),
    "Cosh": partial(_even, np.cosh),
    "Sin": partial(_wave, np.sin, np.pi / 2),
    "Cos": partial(_wave, np.cos, 0.0),
    "Tan": lambda a: _with_pole(_rising(np.tan, a), _holds_a_multiple(a, np.pi, np.pi / 2)),
    "Atan2": _angle,
    "Erf": partial(_special, "erf"),
    **{f"Bessel{kind}": partial(_special, f"{kind.lower()}v") for kind in "JYIK"},
}
