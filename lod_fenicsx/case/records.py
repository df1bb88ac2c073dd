"""The `[curves]` of a case: laws, and records of the time."""

import json
import re
from typing import Any

import numpy as np
import ufl

from lod_fenicsx.case.schema import Case
from lod_fenicsx.curves import Curve
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.formulas.operations import ufl_floor
from lod_fenicsx.precision import NOISE

# A piece of a smooth curve depends on so many rows to each side.
_REACH = 3


class Record(Curve):
    """A curve of the time, which may be step-wise, and may repeat from `first` on."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, period: float | None, first: float, is_stepwise: bool
    ) -> None:
        self._period, self._first, self._is_stepwise = period, first, is_stepwise
        super().__init__(x, y)

    def __call__(self, s: Any) -> Any:
        if self._period is not None:
            floor = ufl_floor if isinstance(s, ufl.classes.Expr) else np.floor
            s = s - self._period * floor((s - self._first) / self._period)
        return super().__call__(s)

    def _make_pieces(self) -> np.ndarray:
        if not self._is_stepwise:
            return super()._make_pieces()
        pieces = np.zeros((5, len(self.y) + 1))
        pieces[1] = np.append(self.y[0], self.y)
        return pieces


def is_law(case: Case, curve: str) -> bool:
    """In time, a curve that is not applied to u is a record, and may rise and fall."""
    if case.time is None:
        return True
    sources = {f"equation.{key}": source for key, source in case.equation if key != "lumped"}
    sources |= {f"boundary.inflow (on = {entry.on!r})": entry.inflow for entry in case.boundary}
    formulas = [Formula(source, key) for key, source in sources.items() if isinstance(source, str)]
    functions = curve, f"{curve}_secant"
    return any(one.applies_to(name, {"u", "grad_u"}) for one in formulas for name in functions)


def curve_of(case: Case, name: str, x: np.ndarray, y: np.ndarray) -> Curve:
    """From the columns of its file."""
    spec = case.curves[name]
    is_stepwise, period, first = spec.interpolation == "step", spec.period, x[0]
    if case.time is None or is_law(case, name):
        if is_stepwise or period:
            raise InputError("only a record of the time can be step-wise or have a period")
        return Curve(x, y)
    text, end = json.dumps(case.resolved(), ensure_ascii=False), case.time.end
    uses, of_t, of_whole_t = (
        len(re.findall(rf"\b{name}{call}", text))
        for call in (r"(?:_secant)?\s*\(", r"\(\s*t\s*\)", r"\(\s*floor\(\s*t\s*\)\s*\)")
    )
    if period:
        x, y = _wrapped(x, y, period, is_stepwise)
    elif of_t:
        _check_cover(name, x, end, is_stepwise, case.time.start is not None)
    if not period and uses == of_t + of_whole_t:
        # Each row is a part of the formula, so those far outside the run are left out.
        start, stop = np.searchsorted(x, [0, end])
        x, y = (column[max(start - _REACH, 0) : stop + _REACH] for column in (x, y))
    if is_stepwise:
        is_kept = np.append(True, y[1:] != y[:-1])
        is_kept[-1] = True
        x, y = x[is_kept], y[is_kept]
    return Record(x, y, period, first, is_stepwise)


def _wrapped(
    x: np.ndarray, y: np.ndarray, period: float, is_stepwise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One period, with some rows of the one before and of the one after."""
    excess = (x[-1] - x[0]) / period - 1
    if excess > NOISE or (excess > -NOISE and y[-1] != y[0]):
        raise InputError(
            f"its rows span {x[-1] - x[0]:g}, which does not fit into period = {period:g}. A row "
            "that is one period after the first must repeat its value, and be the last"
        )
    count = len(x) - int(excess > -NOISE)
    reach = 1 if is_stepwise else _REACH
    turns, rows = np.divmod(np.arange(-reach, count + reach), count)
    return x[rows] + period * turns, y[rows]


def _check_cover(name: str, x: np.ndarray, end: float, is_stepwise: bool, has_dates: bool) -> None:
    # The last row of a step-wise record holds for as long as the one before it.
    last = x[-1] + is_stepwise * (x[-1] - x[-2])
    if x[0] <= 0 and last >= end * (1 - NOISE):
        return
    covered = f"covers only t = {x[0]:g} to {last:g}"
    advice = f"Add rows that reach from 0 to time.end = {end:g}"
    if is_stepwise or has_dates:
        raise InputError(f"the record {covered}. {advice}, or give it a period.")
    warn(f"curves.{name} {covered}, and is continued by straight lines. {advice}.")
