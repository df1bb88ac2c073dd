"""How far to go along a Newton correction δ on the fine mesh."""

import math
from collections.abc import Callable

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.solvers.tangent import Tangent

_MOST_TRIALS = 25


def step_length(
    tangent: Tangent,
    correction: np.ndarray,
    residual: np.ndarray,
    residual_at: Callable[[float], np.ndarray],
) -> float:
    """A length t for the step u + tδ. The last call of `residual_at` is for that t. Collective.

    Args:
        residual: F(u).
        residual_at: Gives F(u + tδ).
    """
    space, jacobian = tangent.space, tangent.jacobian
    slope = space.dot(correction, residual)
    if jacobian.is_symmetric and slope < 0:
        return _towards_the_minimum(slope, lambda t: space.dot(correction, residual_at(t)))

    def squared_norm(r: np.ndarray) -> float:
        return space.dot(tangent.precondition(r, space.zeros()), r)

    first, length = squared_norm(residual), 1.0
    for _ in range(_MOST_TRIALS // 2):
        if squared_norm(residual_at(length)) <= (1 - 1e-4 * length) * first:
            return length
        length /= 2
    raise ConvergenceError("the line search found no step that lowers the residual")


def _towards_the_minimum(first: float, slope_at: Callable[[float], float]) -> float:
    """With a symmetric Jacobian, F is the gradient of an energy, whose slope along δ is δ·F.

    Unlike the norm of F, the energy does not punish a good step for its roughness on the fine mesh.
    """
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(_MOST_TRIALS):
        ratio = slope_at(length) / -first
        if ratio <= 0.5 and (length == 1 or ratio >= -0.5):
            return length
        low, high = (length, high) if ratio < 0 else (low, length)
        guess = math.nan
        if 0 < ratio < math.inf:
            # The root of the slope -1 + t + c t³, which has the right value at 0 and at `length`.
            roots = np.roots([(ratio + 1 - length) / length**3, 0, 1, -1])
            guess = roots[np.argmin(np.abs(roots.imag))].real
        # An exponential law makes that root far too short, so it is kept within the bracket.
        least = low + 0.05 * (high - low)
        length = max(float(guess), least) if low < guess < high else (low + high) / 2
    raise ConvergenceError("the line search found no step that lowers the energy")
