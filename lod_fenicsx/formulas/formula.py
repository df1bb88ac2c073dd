"""Formulas of case files. They are parsed from a fixed vocabulary and can only compute."""

import ast
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from ufl.classes import Sum
from ufl.corealg.traversal import unique_post_traversal

from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.interpreter import check_constants, interpret
from lod_fenicsx.formulas.syntax import OPERATORS, RESERVED, free_names, parse

__all__ = ["RESERVED", "Formula"]

# UFL differentiates by recursion, so Python's stack bounds the depth of an expression.
_MAX_UFL_DEPTH = 140


class Formula:
    """A checked formula, to be turned into UFL or evaluated at points.

    Errors depend on the text, the constants and the shapes, never on the values at points. So
    under MPI every rank raises the same `InputError` without communication.

    Args:
        source: The text, or a plain number.
        key: The formula's key in the case file, such as "equation.flux". Messages start with it.

    Attributes:
        names: The variables and functions that the formula needs from the caller.
    """

    def __init__(self, source: str | float, key: str) -> None:
        if isinstance(source, bool) or not isinstance(source, str | Real):
            raise InputError(f"{key}: expected a formula or a number, not {source!r}")
        self.source = source
        self.key = key
        self._text = " ".join(str(source).split())
        with self._naming_the_key():
            if not isinstance(source, str) and not abs(source) < np.inf:
                raise InputError("the number must be finite")
            self._tree = parse(self._text)
            check_constants(self._tree)
        self.names = free_names(self._tree)

    def __repr__(self) -> str:
        return f"Formula({self.source!r}, {self.key!r})"

    def applies_to(self, function: str, names: set[str]) -> bool:
        """Whether the formula calls `function` with an argument that uses one of the `names`."""
        calls = (node for node in ast.walk(self._tree) if isinstance(node, ast.Call))
        return any(
            free_names(call.func) == {function} and free_names(call) & names for call in calls
        )

    @property
    def divisors(self) -> set[str]:
        """The names that are factors of a denominator, also as powers."""

        def bases(node: ast.expr) -> set[str]:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Pow):
                return bases(node.left) | bases(node.right)
            return {node.id} if isinstance(node, ast.Name) else set()

        operations = (node for node in ast.walk(self._tree) if isinstance(node, ast.BinOp))
        divisions = (node for node in operations if isinstance(node.op, ast.Div))
        return {name for node in divisions for name in bases(node.right)}

    @property
    def factors(self) -> list[str]:
        """The texts of the factors whose product is the whole formula."""

        def split(node: ast.expr) -> list[str]:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                return split(node.left) + split(node.right)
            return [ast.unparse(node)]

        return split(self._tree)

    def decide(self, compare: Callable[[str, str, str], np.ndarray]) -> np.ndarray:
        """Evaluate a condition, with `compare(left, operator, right)` for each comparison."""

        def truth(node: ast.expr) -> np.ndarray:
            if isinstance(node, ast.BoolOp):
                join = np.all if isinstance(node.op, ast.And) else np.any
                return join([truth(value) for value in node.values], axis=0)
            if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
                return ~truth(node.operand)
            if not isinstance(node, ast.Compare):
                return compare(ast.unparse(node), "!=", "0")
            sides = map(ast.unparse, [node.left, *node.comparators])
            links = zip(node.ops, pairwise(sides), strict=True)
            return np.all([compare(a, OPERATORS[type(op)], b) for op, (a, b) in links], axis=0)

        return truth(self._tree)

    def to_ufl(self, symbols: Mapping[str, Any]) -> Any:
        """Return the formula as a UFL expression. A condition gives 1 or 0.

        Args:
            symbols: UFL expressions, numbers, nested lists of numbers, and functions. A function
                gets constant scalars as floats, and all else as UFL expressions.
        """
        with self._naming_the_key():
            expression = interpret(self._tree, symbols).as_number().as_ufl()
            if _depth(expression) > _MAX_UFL_DEPTH:
                raise InputError("the formula nests too deeply to compile; move parts to [fields]")
        return expression

    def evaluate(self, symbols: Mapping[str, Any], count: int) -> np.ndarray:
        """Return the values at `count` points, with shape (count, *value shape).

        A condition gives booleans. Comparisons treat values that differ by round-off as equal.
        Points at which the formula is undefined get NaN or infinity.

        Args:
            symbols: Arrays whose first axis runs over the points, numbers, nested lists of
                numbers, and functions of these.
            count: The number of points.
        """
        with self._naming_the_key():
            value = interpret(self._tree, symbols)
            if value.is_symbolic:
                raise InputError("it uses a name that has a meaning only in [equation]")
        return np.broadcast_to(value.data, (count, *value.shape)).copy()

    @contextmanager
    def _naming_the_key(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            excerpt = self._text if len(self._text) <= 80 else f"{self._text[:77]}..."
            raise InputError(f"{self.key} = {excerpt!r}: {error}") from error.__cause__


def _depth(expression: Any) -> int:
    depths: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        # Differentiating makes every operation but a sum about twice as deep.
        weight = 1 if isinstance(node, Sum) else 2
        depths[node] = weight + max((depths[operand] for operand in node.ufl_operands), default=0)
    return depths[expression]
