"""Measured tables as functions, for UFL and NumPy alike."""

from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from lod_fenicsx.errors import InputError
from lod_fenicsx.lookup import CurveDomain, LookupTable
from lod_fenicsx.method import check_choice

MAX_ROWS = 1_000_000
SORTED = "x must rise or fall throughout, and only the two rows of a jump may share a value"
# A result may leave a table by this share of its span, to allow for rounding and mesh error.
_MARGIN = 0.01


class Curve:
    """A function through the rows of a table.

    Args:
        x: At least two values, rising or falling. Two equal values in a row are a jump.
        y: The measured value at each x.
        interpolation: "smooth" is a C¹ piecewise cubic that never overshoots the data, so a
            strictly increasing table has a positive slope everywhere. "linear" joins the rows by
            straight lines, and with "step" each value holds up to the next row.
        beyond: How the curve goes on past the table: "linear", "constant", or with a given slope.
            With "refuse", a solve raises an `InputError` if its result leaves the table by over 1%.

    Example:
        >>> k = lod.Curve([0, 10, 20], [1.0, 2.0, 6.0], interpolation="linear", beyond="constant")
        >>> k(np.array([5, 15, 30])).tolist()
        [1.5, 4.0, 6.0]

        In a form, the argument is a UFL expression:

        >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> u = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
        >>> flux = k(u) * ufl.grad(u)
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        interpolation: str = "smooth",
        beyond: str | float = "linear",
    ) -> None:
        check_choice("interpolation", interpolation, ("linear", "smooth", "step"))
        if isinstance(beyond, str):
            check_choice("beyond", beyond, ("refuse", "constant", "linear"))
        self.x, self.y = _checked_table(x, y)
        with np.errstate(all="ignore"):
            pieces = _pieces(self.x, self.y, interpolation, beyond)
        if not np.isfinite(pieces).all():
            raise InputError("the curve is too steep for floating-point numbers")
        is_smooth = interpolation == "smooth" and beyond in ("linear", "refuse")
        domain = self._domain() if beyond == "refuse" else None
        self._rows = LookupTable(self.x, True, domain, is_smooth and bool(np.diff(self.x).all()))
        self._pieces = [LookupTable(row) for row in pieces]

    def __call__(self, s: Any) -> Any:
        """Evaluate the curve at a scalar UFL expression, a number or an array."""
        anchor, height, rise = self._expand(s)
        return height + (s - anchor) * rise

    def secant(self, s: Any) -> Any:
        """Return curve(s)/s, or its limit at s = 0: the reluctivity, for a table of B and H."""
        if not np.any(self.x == 0) or self.y[self.x == 0].any():
            raise InputError("the secant needs a curve through the origin: add the row 0, 0")
        anchor, height, rise = self._expand(s)
        # The pieces next to the origin were divided by s exactly when the curve was built.
        if isinstance(s, ufl.classes.Expr):
            return ufl.conditional(ufl.eq(anchor, 0.0), rise, (height + (s - anchor) * rise) / s)
        divisor = np.where(anchor == 0, 1.0, s)
        return np.where(anchor == 0, rise, (height + (s - anchor) * rise) / divisor)[()]

    def _domain(self) -> CurveDomain:
        first, last = self.x[[0, -1]].tolist()
        return CurveDomain("A Curve", first, last, _MARGIN * (last - first))

    def _expand(self, s: Any) -> tuple[Any, Any, Any]:
        """Return the anchor of the piece that holds s, its height, and the mean slope up to s."""
        if isinstance(s, ufl.classes.Expr) and s.ufl_shape:
            raise InputError("a curve takes a scalar, such as u or magnitude(grad_u)")
        piece = self._rows(s)
        anchor, height, b, c, d = (table(piece) for table in self._pieces)
        t = s - anchor
        return anchor, height, b + t * (c + t * d)


def _checked_table(x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"a curve needs two columns of one length, not {x.shape} and {y.shape}")
    if not 2 <= len(x) <= MAX_ROWS:
        raise InputError(f"a curve needs 2 to {MAX_ROWS:,} rows, not {len(x)}")
    missing = np.flatnonzero(~(np.isfinite(x) & np.isfinite(y)))
    if len(missing):
        raise InputError(f"row {missing[0] + 1} of the curve is not finite")
    if (row := first_unsorted(x)) is not None:
        raise InputError(
            f"row {row + 1} of the curve has {x[row]:g} after {x[row - 1]:g}; {SORTED}"
        )
    direction = 1 if x[-1] > x[0] else -1
    return x[::direction].copy(), y[::direction].copy()


def first_unsorted(x: np.ndarray) -> int | None:
    """Return the index of the first value that breaks the order of a curve's rows, or None."""
    steps = np.sign(np.diff(x))
    is_wrong = (steps * (np.sign(steps.sum()) or 1) < 0) | (not steps.any())
    is_wrong[1:] |= (steps[1:] == 0) & (steps[:-1] == 0)
    return int(is_wrong.argmax()) + 1 if is_wrong.any() else None


def _pieces(x: np.ndarray, y: np.ndarray, interpolation: str, beyond: str | float) -> np.ndarray:
    """Return the rows anchor, a, b, c, d of the cubics a + bt + ct² + dt³ with t = s - anchor.

    There is one column for each interval, and one for each of the two straight ends.
    """
    widths = np.where(np.diff(x) > 0, np.diff(x), np.inf)
    chords = np.diff(y) / widths * (interpolation != "step")
    left = right = chords
    if interpolation == "smooth":
        starts = np.flatnonzero(np.isinf(widths)) + 1
        slopes = np.concatenate([*map(_smooth_slopes, np.split(x, starts), np.split(y, starts))])
        left, right = slopes[:-1], slopes[1:]
    c = (3 * chords - 2 * left - right) / widths
    d = (left + right - 2 * chords) / widths**2
    cubics = np.array([x[:-1], y[:-1], left, c * (left is not right), d])
    # Anchor the piece left of 0 at 0 as well, so that the secant does not cancel there.
    for i in np.flatnonzero((x[1:] == 0) & (interpolation != "step")):
        cubics[:, i] = 0.0, y[i + 1], right[i], cubics[3, i] - 3 * d[i] * x[i], d[i]
    ends = [left[0], right[-1]] if beyond in ("linear", "refuse") else [0.0, 0.0]
    ends = ends if isinstance(beyond, str) else [beyond, beyond]
    first, last = ([x[end], y[end], ends[end], 0.0, 0.0] for end in (0, -1))
    return np.column_stack([first, cubics, last])


def _smooth_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return PCHIP's slopes at the rows between two jumps."""
    # SciPy's interpolation takes long to import, and most cases have no smooth curve.
    from scipy.interpolate import PchipInterpolator

    if len(x) == 1:
        return np.zeros(1)
    slopes = PchipInterpolator(x, y)(x, nu=1)
    # PCHIP may end with slope 0, which would make the tensor singular there and beyond.
    for end, chord in zip((0, -1), (np.diff(y) / np.diff(x))[[0, -1]], strict=True):
        slopes[end] = np.clip(slopes[end], *sorted((chord / 2, 2 * chord)))
    return slopes
