"""Evaluate a formula's syntax tree, and check the shapes of its operands."""

import ast
import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas import syntax
from lod_fenicsx.formulas.matrices import MATRIX_FUNCTIONS, matrix_function
from lod_fenicsx.formulas.values import Value, apply, constant, wrap

MAX_EXPONENT = 1000
_COORDINATE_ROUND_OFF = 1e-13


def interpret(node: ast.expr, symbols: Mapping[str, Any]) -> Value:
    """Return the value of a checked syntax tree."""
    if isinstance(node, ast.Constant):
        return constant(node.value)
    if isinstance(node, ast.Name):
        return _variable(node.id, symbols)
    values = [interpret(operand, symbols) for operand in syntax.operands(node)]
    match node:
        case ast.UnaryOp(op=ast.Not()):
            return apply("not", values[0].as_condition())
        case ast.BoolOp(op=op):
            conditions = [value.as_condition() for value in values]
            return reduce(partial(apply, syntax.OPERATORS[type(op)]), conditions)
        case ast.Call(func=ast.Name(id="where")):
            return _where(*values)
    numbers = [value.as_number() for value in values]
    match node:
        case ast.UnaryOp():
            return apply("negate", numbers[0]) if isinstance(node.op, ast.USub) else numbers[0]
        case ast.BinOp():
            return _arithmetic(syntax.OPERATORS[type(node.op)], *numbers)
        case ast.Compare():
            return _compare(node, numbers, symbols)
        case ast.Call(func=ast.Name(id=name)) if name in syntax.ARITY:
            return _built_in(name, numbers)
        case ast.Call(func=ast.Name(id=name)):
            if name in MATRIX_FUNCTIONS and not _is_function(symbols.get(name)):
                return matrix_function(name, numbers)
            return _call(name, _look_up(name, symbols, called=True), numbers)
    return reduce(_index, numbers)


def check_constants(node: ast.expr) -> None:
    """Evaluate the parts of a formula that need no symbols, so that their errors show early."""
    if not syntax.free_names(node):
        interpret(node, {})
        return
    for operand in syntax.operands(node):
        check_constants(operand)
    if isinstance(node, ast.BinOp) and not syntax.free_names(node.right):
        _check_right_operand(syntax.OPERATORS[type(node.op)], interpret(node.right, {}))


def _look_up(name: str, symbols: Mapping[str, Any], *, called: bool) -> Any:
    if name not in symbols:
        alike = [other for other, symbol in symbols.items() if _is_function(symbol) == called]
        built_in = [*syntax.ARITY, *MATRIX_FUNCTIONS] if called else ["pi"]
        raise syntax.unknown_name(name, alike + built_in)
    return symbols[name]


def _is_function(symbol: Any) -> bool:
    # UFL expressions are callable too.
    return callable(symbol) and not hasattr(symbol, "ufl_shape")


def _variable(name: str, symbols: Mapping[str, Any]) -> Value:
    symbol = math.pi if name == "pi" else _look_up(name, symbols, called=False)
    if _is_function(symbol):
        raise InputError(f"'{name}' is a function: write {name}(...)")
    return wrap(symbol)


def _call(name: str, function: Callable[..., Any], arguments: list[Value]) -> Value:
    if not _is_function(function):
        raise InputError(f"'{name}' is not a function; is a '*' missing before the bracket?")
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments)
    except TypeError:
        wanted = ", ".join(k for k, p in signature.parameters.items() if p.kind != p.KEYWORD_ONLY)
        raise InputError(f"{name}({wanted}) was given {len(arguments)} arguments") from None
    on_arrays = any(not (value.is_symbolic or value.is_constant) for value in arguments)
    try:
        with np.errstate(all="ignore"):
            return wrap(function(*[_argument(value, on_arrays) for value in arguments]))
    except InputError as error:
        raise InputError(f"{name}(): {error}") from None
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        kinds = ", ".join(value.kind for value in arguments)
        raise InputError(f"{name}() cannot be applied here to {kinds}") from error


def _argument(value: Value, on_arrays: bool) -> Any:
    if value.is_constant and not value.shape:
        return float(value.data[0])
    return value.data if on_arrays else value.as_ufl()


def _require_scalars(what: str, values: list[Value]) -> None:
    for value in values:
        if value.shape:
            advice = "take a component such as a[0], or the length sqrt(dot(a, a))"
            raise InputError(f"{what} needs scalars, not {value.kind}; {advice}")


def _check_right_operand(symbol: str, value: Value) -> None:
    if symbol in ("/", "**"):
        _require_scalars(f"the right side of '{symbol}'", [value])
    if not value.is_constant:
        return
    if symbol == "/" and value.data[0] == 0:
        raise InputError("division by zero")
    if symbol == "**" and abs(value.data[0]) > MAX_EXPONENT:
        raise InputError(f"the exponent {value.data[0]:g} is beyond the limit of ±{MAX_EXPONENT}")


def _arithmetic(symbol: str, a: Value, b: Value) -> Value:
    _check_right_operand(symbol, b)
    if symbol == "*":
        if len(a.shape) == 1 and b.shape:
            advice = "write dot(a, b), or vector(a[0]*b[0], ...) for a product by components"
            raise InputError(f"'*' between {a.kind} and {b.kind} is ambiguous: {advice}")
        return _multiply("product", a, b)
    if symbol == "**":
        _require_scalars("'**'", [a])
    elif symbol != "/" and a.shape != b.shape:
        raise InputError(f"'{symbol}' cannot combine {a.kind} and {b.kind}")
    return apply(symbol, a, b)


def _multiply(contraction: str, a: Value, b: Value) -> Value:
    if not a.shape:
        return apply("scale", a, b)
    if not b.shape:
        return apply("scale", b, a)
    if a.shape[-1] != b.shape[0]:
        raise InputError(f"cannot multiply {a.kind} by {b.kind}")
    return apply(contraction, a, b)


def _compare(node: ast.Compare, values: list[Value], symbols: Mapping[str, Any]) -> Value:
    _require_scalars("a comparison", values)
    slack = 0.0
    if syntax.free_names(node) & {"x", "y", "z"}:
        # A comparison such as x == 0 needs a scale for its rounding. The size of the coordinates
        # gives one in any unit.
        axes = [symbols[name] for name in "xyz" if isinstance(symbols.get(name), np.ndarray)]
        extent = max((np.abs(axis).max(initial=0.0) for axis in axes), default=0.0)
        slack = _COORDINATE_ROUND_OFF * extent
    links = [
        apply(syntax.OPERATORS[type(op)], a, b, slack=slack)
        for op, (a, b) in zip(node.ops, pairwise(values), strict=True)
    ]
    return reduce(partial(apply, "and"), links)


def _where(condition: Value, a: Value, b: Value) -> Value:
    if a.shape != b.shape:
        raise InputError(f"where() cannot choose between {a.kind} and {b.kind}")
    return apply("where", condition.as_condition(), a.as_number(), b.as_number())


def _index(tensor: Value, index: Value) -> Value:
    if not tensor.shape:
        raise InputError("a scalar has no components to index")
    if not index.is_constant or index.shape or index.data[0] not in range(tensor.shape[0]):
        raise InputError(
            f"an index of {tensor.kind} must be a whole number from 0 to {tensor.shape[0] - 1}"
        )
    return apply("index", tensor, index=int(index.data[0]))


def _built_in(name: str, arguments: list[Value]) -> Value:
    if name == "matrix":
        return _matrix(arguments)
    if name == "dot":
        a, b = arguments
        if bool(a.shape) != bool(b.shape):
            raise InputError(f"dot() cannot combine {a.kind} and {b.kind}; scale with '*'")
        return _multiply("dot", a, b)
    _require_scalars(f"{name}()", arguments)
    if name in ("min", "max"):
        return reduce(partial(apply, name), arguments)
    return apply("stack" if name == "vector" else name, *arguments)


def _matrix(arguments: list[Value]) -> Value:
    shapes = {value.shape for value in arguments}
    size = math.isqrt(len(arguments))
    if len(shapes) == 1 and len(arguments[0].shape) == 1:
        return apply("stack", *arguments)
    if shapes == {()} and size**2 == len(arguments):
        rows = [apply("stack", *arguments[i * size : (i + 1) * size]) for i in range(size)]
        return apply("stack", *rows)
    raise InputError(
        "matrix() takes rows of one length as vectors, or the 4 or 9 scalars of a square matrix"
    )
