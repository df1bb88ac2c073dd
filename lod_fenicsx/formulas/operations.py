"""Each operation of the formula language, on NumPy arrays and in UFL, side by side.

Shapes have been checked by the caller. The first axis of an array runs over points, and has
length 1 for a constant.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from lod_fenicsx.laws import safe_power

RELATIVE_ROUND_OFF = 1e-11


class Operation(NamedTuple):
    """One operation, as a function of NumPy arrays and as a function of UFL expressions."""

    on_arrays: Callable[..., Any]
    in_ufl: Callable[..., Any]


def _broadcastable(scalars: np.ndarray, like: np.ndarray) -> np.ndarray:
    return scalars.reshape(len(scalars), *[1] * (like.ndim - 1))


def _contract(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    left, right = "ij"[3 - a.ndim :], "jk"[: b.ndim - 1]
    return np.einsum(f"...{left},...{right}->...{left[:-1]}{right[1:]}", a, b)


def _inverse(a: np.ndarray) -> np.ndarray:
    """Invert matrices. A singular matrix gives NaN, like any other undefined value."""
    is_regular = _broadcastable(np.abs(np.linalg.det(a)) > 0, a)
    return np.where(is_regular, np.linalg.inv(np.where(is_regular, a, np.eye(a.shape[-1]))), np.nan)


def _ufl_power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, ufl.classes.RealValue):
        return base**exponent
    power = float(exponent)
    if 0 < power < 1:
        return safe_power(base, power)
    return base ** (int(power) if power.is_integer() else power)


def ufl_floor(s: Any) -> Any:
    """Return the floor of `s`. UFL has none, so this uses the rounding of doubles.

    Doubles between 2⁵² and 2⁵³ are whole numbers: a shift into that range and back rounds `s`.
    UFL takes that for the identity, with slope 1. So subtract `nothing`, which also has slope 1
    but rounds to 0. The `abs` keeps an optimising compiler from cancelling the shifts.
    """
    big = 2.0**52
    nearest = abs(s + 1.5 * big) - 1.5 * big
    nothing = (abs(s / big / big + 1.0) - 1.0) * big * big
    rounded_down = nearest - nothing - ufl.conditional(nearest > s, 1.0, 0.0)
    return ufl.conditional(abs(s) < big / 8, rounded_down, s)


def _comparison(test: Callable[..., Any], in_ufl: Callable[..., Any]) -> Operation:
    def on_arrays(a: np.ndarray, b: np.ndarray, slack: float) -> np.ndarray:
        # A vertex at 0.1 + 0.2 must satisfy both y == 0.3 and y <= 0.3.
        return test(np.where(np.isclose(a, b, rtol=RELATIVE_ROUND_OFF, atol=slack), b, a), b)

    return Operation(on_arrays, lambda a, b, slack: in_ufl(a, b))


OPERATIONS = {
    "+": Operation(operator.add, operator.add),
    "-": Operation(operator.sub, operator.sub),
    "negate": Operation(operator.neg, operator.neg),
    "scale": Operation(lambda s, a: _broadcastable(s, a) * a, operator.mul),
    "product": Operation(_contract, operator.mul),
    "dot": Operation(_contract, ufl.dot),
    "/": Operation(lambda a, s: a / _broadcastable(s, a), operator.truediv),
    "**": Operation(np.power, _ufl_power),
    "<": _comparison(operator.lt, ufl.lt),
    "<=": _comparison(operator.le, ufl.le),
    ">": _comparison(operator.gt, ufl.gt),
    ">=": _comparison(operator.ge, ufl.ge),
    "==": _comparison(operator.eq, ufl.eq),
    "!=": _comparison(operator.ne, ufl.ne),
    "and": Operation(np.logical_and, ufl.And),
    "or": Operation(np.logical_or, ufl.Or),
    "not": Operation(np.logical_not, ufl.Not),
    "number": Operation(lambda c: c.astype(float), lambda c: ufl.conditional(c, 1.0, 0.0)),
    "condition": Operation(lambda s: s != 0, lambda s: ufl.ne(s, 0.0)),
    "where": Operation(lambda c, a, b: np.where(_broadcastable(c, a), a, b), ufl.conditional),
    "index": Operation(lambda a, index: a[:, index], lambda a, index: a[index, ...]),
    "stack": Operation(
        lambda *rows: np.stack(np.broadcast_arrays(*rows), axis=1),
        lambda *rows: ufl.as_tensor(list(rows)),
    ),
    "transpose": Operation(lambda a: a.mT, ufl.transpose),
    "trace": Operation(lambda a: np.einsum("...ii->...", a), ufl.tr),
    "determinant": Operation(np.linalg.det, ufl.det),
    "inverse": Operation(_inverse, ufl.inv),
    "sym": Operation(lambda a: (a + a.mT) / 2, ufl.sym),
    "inner": Operation(lambda a, b: (a * b).sum(axis=tuple(range(1, a.ndim))), ufl.inner),
    "min": Operation(np.minimum, ufl.min_value),
    "max": Operation(np.maximum, ufl.max_value),
    "sin": Operation(np.sin, ufl.sin),
    "cos": Operation(np.cos, ufl.cos),
    "tan": Operation(np.tan, ufl.tan),
    "exp": Operation(np.exp, ufl.exp),
    "log": Operation(np.log, ufl.ln),
    "sqrt": Operation(np.sqrt, lambda s: safe_power(s, 0.5)),
    # UFL's abs of an abs becomes its own operand.
    "abs": Operation(np.abs, lambda s: s if isinstance(s, ufl.classes.Abs) else abs(s)),
    "tanh": Operation(np.tanh, ufl.tanh),
    "floor": Operation(np.floor, ufl_floor),
}
