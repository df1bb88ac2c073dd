"""The functions of matrices. Unlike other built-in functions, a user's own names override them."""

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.values import Value, apply, constant

MATRIX_FUNCTIONS = ("transpose", "trace", "determinant", "inverse", "identity", "sym", "inner")


def matrix_function(name: str, arguments: list[Value]) -> Value:
    """Apply one of `MATRIX_FUNCTIONS` to its arguments."""
    wanted = 2 if name == "inner" else 1
    if len(arguments) != wanted:
        example = ", as in identity(2) or identity(grad_u)" * (name == "identity")
        raise InputError(f"{name}() takes {wanted} argument{'s' * (wanted - 1)}{example}")
    first, last = arguments[0], arguments[-1]
    if name == "inner":
        if first.shape != last.shape:
            raise InputError(f"inner() cannot combine {first.kind} and {last.kind}")
        return apply(name, first, last)
    is_size = first.is_constant and not first.shape and first.data[0] in range(1, 10)
    if name == "identity" and is_size:
        return constant(np.eye(int(first.data[0])))
    if len(first.shape) != 2 or (name != "transpose" and first.shape[0] != first.shape[1]):
        needed = {"transpose": "matrix", "identity": "square matrix or its size"}
        raise InputError(f"{name}() needs a {needed.get(name, 'square matrix')}, not {first.kind}")
    if name in ("determinant", "inverse") and first.shape[0] > 3:
        raise InputError(f"{name}() takes matrices of at most 3 rows")
    return constant(np.eye(first.shape[0])) if name == "identity" else apply(name, first)
