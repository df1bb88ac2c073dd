"""Measured tables as differentiable functions, for UFL and NumPy alike."""

from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.checks import is_scalar_constant_expression

from lod_fenicsx.errors import InputError

MAX_ROWS = 20_000
# Every row adds code to each form that uses the curve, unless it is a curve of the time alone.
_MOST_COMPILED_ROWS = 1000


class Curve:
    """A C¹ piecewise cubic through a table, continued by straight lines beyond its ends.

    It never overshoots the data, so a monotone table gives a monotone function. If y increases
    strictly, the slope is positive everywhere, as Newton's tensor needs.

    Args:
        x: At least two values, strictly increasing or strictly decreasing.
        y: The measured value at each x.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self.x, self.y = _checked_table(x, y)
        self._pieces = self._make_pieces()
        if not np.isfinite(self._pieces).all():
            raise InputError("the curve is too steep for floating-point numbers")

    def __call__(self, s: Any) -> Any:
        """The curve at a scalar UFL expression, a number or an array."""
        anchor, height, rise = self._expand(s)
        return height + (s - anchor) * rise

    def secant(self, s: Any) -> Any:
        """curve(s)/s, and its limit at s = 0: the reluctivity, if the table holds B and H."""
        if not np.any((self.x == 0) & (self.y == 0)):
            raise InputError("the secant needs a curve through the origin: add the row 0, 0")
        anchor, height, rise = self._expand(s)
        # The pieces next to the origin were divided by s exactly when the curve was built.
        if isinstance(s, ufl.classes.Expr):
            return ufl.conditional(ufl.eq(anchor, 0.0), rise, (height + (s - anchor) * rise) / s)
        divisor = np.where(anchor == 0, 1.0, s)
        return np.where(anchor == 0, rise, (height + (s - anchor) * rise) / divisor)[()]

    def _make_pieces(self) -> np.ndarray:
        return _pieces(self.x, self.y)

    def _expand(self, s: Any) -> tuple[Any, Any, Any]:
        """The anchor of the piece that holds s, the curve there, and the mean slope up to s."""
        if isinstance(s, ufl.classes.Expr):
            if s.ufl_shape:
                raise InputError("a curve takes a scalar, such as u or magnitude(grad_u)")
            if len(self.x) > _MOST_COMPILED_ROWS and not is_scalar_constant_expression(s):
                raise InputError(
                    f"a curve of u or of the place may have {_MOST_COMPILED_ROWS} rows, "
                    f"not {len(self.x)}"
                )
            # The conditions choose the cubic's coefficients and not whole cubics, so UFL has only
            # one cubic to differentiate.
            below = [ufl.lt(s, knot) for knot in self.x.tolist()]
            anchor, height, b, c, d = (_select(below, row) for row in self._pieces.tolist())
        else:
            anchor, height, b, c, d = self._pieces[:, np.searchsorted(self.x, s, side="right")]
        t = s - anchor
        return anchor, height, b + t * (c + t * d)


def _checked_table(x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"a curve needs two columns of one length, not {x.shape} and {y.shape}")
    if not 2 <= len(x) <= MAX_ROWS:
        raise InputError(f"a curve needs 2 to {MAX_ROWS} rows, not {len(x)}")
    missing = np.flatnonzero(~(np.isfinite(x) & np.isfinite(y)))
    if len(missing):
        raise InputError(f"row {missing[0] + 1} of the curve is not finite")
    direction = 1 if x[-1] >= x[0] else -1
    unsorted = np.flatnonzero(direction * np.diff(x) <= 0)
    if len(unsorted):
        row = unsorted[0] + 1
        raise InputError(
            "the first column of a curve must be sorted and without repeats, but row "
            f"{row + 1} has {x[row]:g} after {x[row - 1]:g}"
        )
    return x[::direction], y[::direction]


def _pieces(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rows anchor, a, b, c, d of the cubics a + bt + ct² + dt³ with t = s - anchor.

    There is one column for each interval, and one for each of the two straight ends.
    """
    # SciPy's interpolation takes long to import, and most cases have no curve.
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    slopes = PchipInterpolator(x, y)(x, nu=1)
    # PCHIP may end with slope 0, which would make the tensor singular there and beyond.
    for end, chord in zip((0, -1), (np.diff(y) / np.diff(x))[[0, -1]], strict=True):
        slopes[end] = np.clip(slopes[end], *sorted((chord / 2, 2 * chord)))
    d, c, b, a = CubicHermiteSpline(x, y, slopes).c
    cubics = np.array([x[:-1], a, b, c, d])
    # Anchor the piece left of 0 at 0 as well, so that the secant does not cancel there.
    for i in np.flatnonzero(x[1:] == 0):
        cubics[:, i] = 0.0, y[i + 1], slopes[i + 1], c[i] - 3 * d[i] * x[i], d[i]
    first, last = ([x[end], y[end], slopes[end], 0.0, 0.0] for end in (0, -1))
    return np.column_stack([first, cubics, last])


def _select(below: list[Any], values: list[float]) -> Any:
    """The value before the first condition that holds. Bisection keeps the expression shallow."""
    if not below or not any(values):
        return ufl.as_ufl(values[0])
    middle = len(below) // 2
    left = _select(below[:middle], values[: middle + 1])
    right = _select(below[middle + 1 :], values[middle + 1 :])
    return ufl.conditional(below[middle], left, right)
