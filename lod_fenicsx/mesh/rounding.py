"""How far the coordinates in a mesh file may be from those that were meant."""

import numpy as np

# C's %g, and so many exporters, keep this many digits.
_FEW_DIGITS = 6


def rounding(points: np.ndarray) -> np.ndarray:
    """For each axis, the difference up to which two coordinates may stand for the same number."""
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
    """The number between two others that has the fewest digits, if one has few."""
    middle = (low + high) / 2
    candidates = [0.0, *(float(f"{middle:.{digits}e}") for digits in range(_FEW_DIGITS))]
    return next((number for number in candidates if low <= number <= high), None)
