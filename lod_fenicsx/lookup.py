"""A UFL operator that reads a table at run time, so that a table's length costs no compile time.

UFL cannot index by a computed number, and thousands of conditionals take minutes to compile. So
`Lookup` borrows the type code of `atan2`, and has its own rules in UFL and FFCx. Its C code is
self-contained, so DOLFINx compiles it too.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.C.formatter import Formatter
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset
from ufl.algorithms.estimate_degrees import SumDegreeEstimator


class CurveDomain(NamedTuple):
    """The arguments that a curve may be given.

    Attributes:
        name: What messages call the curve.
        margin: How far an argument may pass the first or the last row.
    """

    name: str
    first: float
    last: float
    margin: float


@dataclass(frozen=True, eq=False)
class LookupTable:
    """Numbers that a form reads.

    Attributes:
        is_sorted: If True, a lookup counts the numbers that its argument has reached. Otherwise
            the argument is such a count, and the lookup gives the number with that index.
        domain: The limits of a sorted table's argument, if it has any.
        is_smooth: Whether the curve has neither a kink nor a jump at these numbers.
    """

    numbers: np.ndarray
    is_sorted: bool = False
    domain: CurveDomain | None = None
    is_smooth: bool = False

    def __call__(self, argument: Any) -> Any:
        """Look up a UFL expression, a number or an array."""
        if not self.is_sorted and not np.ptp(self.numbers):
            return float(self.numbers[0])
        if isinstance(argument, ufl.classes.Expr):
            return Lookup(argument, self)
        if self.is_sorted:
            return np.searchsorted(self.numbers, argument, side="right")
        return self.numbers[np.asarray(argument, np.intp)]

    @cached_property
    def key(self) -> float:
        """A number that tells tables apart in a form's signature."""
        content = (
            self.numbers.tobytes() + repr((self.is_sorted, self.domain, self.is_smooth)).encode()
        )
        return float(int.from_bytes(hashlib.sha1(content).digest()[:6]))

    def code(self, argument: str) -> str:
        """Return the lookup as a GCC statement expression, whose start vectorize.py matches."""
        body = "t_[(int)s_];"
        if self.is_sorted:
            body = (
                f"int i_ = 0; for (int n_ = {len(self.numbers)}; n_ > 1; n_ -= n_ / 2) "
                "i_ += n_ / 2 * (t_[i_ + n_ / 2] <= s_); (double)(i_ + (t_[i_] <= s_));"
            )
        numbers = ", ".join(map(repr, self.numbers.tolist()))
        return f"({{ double s_ = {argument}; static const double t_[] = {{{numbers}}}; {body} }})"


class Lookup(ufl.classes.Atan2):
    """A table's entry for a scalar argument. It is piecewise constant."""

    def __new__(cls, *_: Any) -> "Lookup":
        return ufl.classes.Operator.__new__(cls)

    def __init__(self, argument: Any, table: LookupTable) -> None:
        super().__init__(argument, ufl.as_ufl(table.key))
        self.table = table

    def _ufl_expr_reconstruct_(self, argument: Any, _: Any) -> Any:
        is_number = isinstance(argument, ufl.classes.RealValue | ufl.classes.Zero)
        return ufl.as_ufl(float(self.table(float(argument)))) if is_number else self.table(argument)

    def evaluate(self, *place: Any) -> float:
        """Evaluate the lookup at a point, for UFL's own evaluator."""
        return float(self.table(self.ufl_operands[0].evaluate(*place)))

    def __str__(self) -> str:
        return f"lookup({self.ufl_operands[0]})"


def _to_c_node(lookup: Lookup, argument: Any, _: Any) -> Any:
    # FFCx prints a symbol's name as it is.
    node = lnodes.Symbol("lookup", lnodes.DataType.REAL)
    node.name = lookup.table.code(Formatter(np.float64)(argument))
    return node


def _degree(estimator: Any, operator: Any, *degrees: int) -> int:
    return 0 if isinstance(operator, Lookup) else _degree_of_atan2(estimator, operator, *degrees)


_degree_of_atan2, SumDegreeEstimator.atan2 = SumDegreeEstimator.atan2, _degree
lnodes._ufl_call_lookup[Lookup] = _to_c_node
GenericDerivativeRuleset.process.register(Lookup)(GenericDerivativeRuleset.independent_operator)
