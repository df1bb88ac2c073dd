"""The values that a formula computes with: constants, arrays over points, and UFL expressions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.operations import OPERATIONS


@dataclass(frozen=True, eq=False)
class Value:
    """A UFL expression, or an array whose first axis runs over points (one for a constant)."""

    data: Any
    is_constant: bool = False

    @property
    def is_symbolic(self) -> bool:
        return isinstance(self.data, ufl.classes.Expr)

    @property
    def is_condition(self) -> bool:
        if self.is_symbolic:
            return isinstance(self.data, ufl.classes.Condition)
        return self.data.dtype == bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.ufl_shape if self.is_symbolic else self.data.shape[1:]

    @property
    def kind(self) -> str:
        """The shape in words, for messages."""
        if len(self.shape) == 1:
            return f"a vector of length {self.shape[0]}"
        return f"a {'×'.join(map(str, self.shape))} matrix" if self.shape else "a scalar"

    def as_number(self) -> "Value":
        """Return the value as a number. A condition counts as 1 or 0."""
        return apply("number", self) if self.is_condition else self

    def as_condition(self) -> "Value":
        """Return the value as a condition. A number counts as true unless it is 0."""
        if self.shape:
            raise InputError(f"a condition is needed, not {self.kind}")
        return self if self.is_condition else apply("condition", self)

    def as_ufl(self) -> Any:
        """Return the UFL form of an expression or a constant."""
        if self.is_symbolic:
            return self.data
        if self.is_condition:
            return ufl.gt(float(self.data[0]), 0.5)
        entries = self.data[0].tolist()
        return ufl.as_tensor(entries) if self.shape else ufl.as_ufl(entries)


def constant(entries: Any) -> Value:
    """Return the value of a number, vector or matrix that is the same everywhere."""
    try:
        data = np.array([entries], dtype=float)
    except OverflowError:
        data = np.array([np.inf])
    return _finite(data)


def wrap(data: Any) -> Value:
    """Convert a caller's symbol, or the result of a function, to a `Value`."""
    if isinstance(data, ufl.classes.Zero):
        return constant(np.zeros(data.ufl_shape))
    if isinstance(data, ufl.classes.RealValue):
        return constant(float(data))
    if isinstance(data, ufl.classes.Expr):
        return Value(data)
    if isinstance(data, np.ndarray) and data.ndim:
        return Value(data if data.dtype == bool else data.astype(float, copy=False))
    return constant(data)


def apply(name: str, *operands: Value, **options: Any) -> Value:
    """Apply an operation: in UFL if any operand is symbolic, and by NumPy otherwise."""
    operation = OPERATIONS[name]
    if any(operand.is_symbolic for operand in operands):
        return wrap(operation.in_ufl(*[operand.as_ufl() for operand in operands], **options))
    # where(x > 0, log(x), 0) computes the logarithm everywhere, and must not warn.
    with np.errstate(all="ignore"):
        data = operation.on_arrays(*[operand.data for operand in operands], **options)
    return _finite(data) if all(operand.is_constant for operand in operands) else Value(data)


def _finite(data: np.ndarray) -> Value:
    if np.isnan(data).any():
        raise InputError("a constant part is not a real number")
    if np.isinf(data).any():
        raise InputError("a constant part is infinite, or overflows")
    return Value(data, is_constant=True)
