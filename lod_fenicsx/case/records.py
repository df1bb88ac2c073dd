"""The `[curves]` of a case: laws, and records of the time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl

from lod_fenicsx.case.schema import Case
from lod_fenicsx.curves import Curve
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.extrapolation import leaving
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.formulas.operations import ufl_floor
from lod_fenicsx.lookup import CurveDomain
from lod_fenicsx.precision import NOISE

# The number of rows to each side on which a piece of a smooth curve depends.
_REACH = 3


class CaseCurve(Curve):
    """An entry of `[curves]`, from the columns of its file in rising order."""

    def __init__(self, case: Case, name: str, x: np.ndarray, y: np.ndarray) -> None:
        spec = case.curves[name]
        self._name, self._is_law = name, is_law(case, name)
        self._period, self._first = spec.period, x[0]
        interpolation, beyond = spec.interpolation or "linear", spec.beyond
        if spec.period:
            if self._is_law or beyond is not None:
                raise InputError("only a record of the time can have a period, and then no beyond")
            (x, y), beyond = _wrapped(x, y, spec.period), "linear"
        elif interpolation == "step":
            # The last row holds for as long as the row before it.
            x, y = np.append(x, 2 * x[-1] - x[x < x[-1]][-1]), np.append(y, y[-1])
        if interpolation != "smooth":
            # Time steps end at each row, so the rows inside a level stretch are left out.
            is_level = y[1:-1] == y[:-2]
            is_level &= (y[1:-1] == y[2:]) | (interpolation == "step")
            x, y = (np.delete(one, np.flatnonzero(is_level & (x[1:-1] != 0)) + 1) for one in (x, y))
        super().__init__(x, y, interpolation, "refuse" if beyond is None else beyond)

    def __call__(self, s: Any) -> Any:
        if self._period is not None:
            floor = ufl_floor if isinstance(s, ufl.classes.Expr) else np.floor
            s = s - self._period * floor((s - self._first) / self._period)
        return super().__call__(s)

    def functions(self, outside: Callable[[InputError], float] | None = None) -> dict[str, Any]:
        """Return the curve and its secant, by their names in formulas.

        Args:
            outside: Is called with the refusal of numbers beyond the table. If it returns, the
                values there are shifted by its result times the size of the curve.
        """
        functions = {self._name: self, f"{self._name}_secant": self.secant}
        if outside is None or (domain := self._rows.domain) is None:
            return functions

        def guarded(function: Any, s: Any) -> Any:
            if not isinstance(s, ufl.classes.Expr):
                excess = np.maximum(domain.first - s, s - domain.last) - domain.margin
                if np.any(excess > 0):
                    error = leaving(domain, np.ravel(s)[np.nanargmax(excess)])
                    return function(s) + (excess > 0) * outside(error) * np.abs(self.y).max()
            return function(s)

        return {name: partial(guarded, function) for name, function in functions.items()}

    def _domain(self) -> CurveDomain:
        # A record has no margin: a hundredth of ten years would be five weeks of made-up rain.
        domain = super()._domain()._replace(name=f"curves.{self._name}")
        return domain if self._is_law else domain._replace(margin=NOISE * np.ptp(self.x).item())


def is_law(case: Case, curve: str) -> bool:
    """Whether a curve is a law, not a record: the case is steady, or applies the curve to u."""
    if case.time is None:
        return True
    sources = {f"equation.{key}": source for key, source in case.equation if key != "lumped"}
    sources |= {f"boundary.inflow (on = {entry.on!r})": entry.inflow for entry in case.boundary}
    formulas = [Formula(source, key) for key, source in sources.items() if isinstance(source, str)]
    functions = curve, f"{curve}_secant"
    return any(one.applies_to(name, {"u", "grad_u"}) for one in formulas for name in functions)


def _wrapped(x: np.ndarray, y: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of one period, with some rows of the periods before and after it.

    A last row that lies one period after the first ends the period, with a jump if need be.
    """
    excess = (x[-1] - x[0]) / period - 1
    if excess > NOISE:
        raise InputError(f"its rows span {x[-1] - x[0]:g}, which exceeds period = {period:g}")
    count = len(x) - int(excess > -NOISE and y[-1] == y[0])
    turns, rows = np.divmod(np.arange(-_REACH, count + _REACH), count)
    return np.maximum.accumulate(x[rows] + period * turns), y[rows]
