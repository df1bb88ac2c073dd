"""The rounding errors of the coordinates in a mesh file."""

import numpy as np

# The significant digits that C's %g keeps, and with it many exporters.
_FEW_DIGITS = 6


def rounding(points: np.ndarray) -> np.ndarray:
    """Return for each axis the difference up to which two coordinates may mean the same number."""
    size = np.abs(points).max(axis=0)
    # Far from the origin, as on a map, the last digit that a file keeps can be a long way.
    last_digit = np.zeros_like(size)
    if is_single(points):
        last_digit = np.spacing(size.astype(np.float32)).astype(float)
    units = 10 ** (np.floor(np.log10(np.maximum(size, 1e-100))) + 1 - _FEW_DIGITS)
    is_short = (np.abs(points / units - np.round(points / units)) < 1e-6).all(axis=0)
    last_digit = np.maximum(last_digit, units * is_short)
    return 1.5 * np.maximum(last_digit, 1e-5 * np.ptp(points, axis=0).max())


def is_single(points: np.ndarray) -> bool:
    """Whether these numbers may have been stored in single precision."""
    with np.errstate(over="ignore"):
        return np.array_equal(points, points.astype(np.float32))


def roundest(low: float, high: float) -> float | None:
    """Return the number in [low, high] with the fewest digits, or None if all need over six."""
    middle = (low + high) / 2
    candidates = [0.0, *(float(f"{middle:.{digits}e}") for digits in range(_FEW_DIGITS))]
    return next((number for number in candidates if low <= number <= high), None)
