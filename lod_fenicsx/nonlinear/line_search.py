"""How far to go along a Newton correction δ on the fine mesh.

The search shrinks a bracket round the length t until a measure of *overshoot* is near 0. The
measure is -1 at t = 0, 0 at a good length, and positive beyond it.
"""

import math
from collections.abc import Callable

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.nonlinear.goal import Measured
from lod_fenicsx.nonlinear.tangent import Tangent

# 25 bisections leave a step of 3e-8 δ, which even an exponential law does not need.
_MOST_TRIALS = 25
# The bend must remove nearly all of a change of volume, since rubber magnifies what is left.
_BEND_REDUCTION = 1e-3


def path_bend(
    tangent: Tangent, measured: Measured, residual_at: Callable[[float], np.ndarray], length: float
) -> np.ndarray:
    """Return c = -J⁻¹F''(δ, δ) / 2, for which F is linear to second order on u + tδ + t²c.

    A part that turns along a straight line swells, so rubber allows only tiny straight steps. This
    parabola keeps the volume. It is collective.

    Args:
        length: A length up to which the straight step is sound.
    """
    t = length / 4
    load = (2 * measured.residual - residual_at(t) - residual_at(-t)) / (2 * t**2)
    return tangent.linear.guess(tangent.jacobian, load, _BEND_REDUCTION)


def step_length(
    tangent: Tangent,
    measured: Measured,
    residual_at: Callable[[float], np.ndarray],
    bend: np.ndarray | None = None,
) -> float:
    """Return a length t for the step u + tδ, or u + tδ + t² bend. Collective.

    Args:
        residual_at: Gives F after such a step. Its last call is for the t that is returned.
    """
    space, correction, residual = tangent.space, measured.correction, measured.residual
    slope = space.dot(correction, residual)
    if tangent.jacobian.is_symmetric and slope < 0:
        # F is then the gradient of an energy, whose slope along δ is δ·F. Unlike the norm of F, the
        # energy does not grow when a good step is rough on the fine mesh.
        def overshoot(t: float) -> float:
            direction = correction if bend is None else correction + 2 * t * bend
            return space.dot(direction, residual_at(t)) / -slope

        return _search(overshoot, _MOST_TRIALS)

    def squared_norm(r: np.ndarray, t: float) -> float:
        # The remaining distance of held nodes to their bounds is a load too.
        r = r if measured.bound_load is None else r + (1 - t) * measured.bound_load
        z = tangent.precondition(r)
        # The inverse of J itself need not be positive, so there the correction's own size counts.
        return space.norm(z) ** 2 if tangent.linear.is_exact else space.balanced_dot(z, r)

    def armijo(t: float) -> float:
        return 0.0 if squared_norm(residual_at(t), t) <= (1 - 1e-4 * t) * first else math.inf

    first = space.norm(correction) ** 2 if tangent.linear.is_exact else squared_norm(residual, 0)
    # δ need not lower this norm at all. Giving up early then leaves the problem to the remedies.
    return _search(armijo, _MOST_TRIALS // 2)


def _search(overshoot: Callable[[float], float], trials: int) -> float:
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(trials):
        ratio = overshoot(length)
        if ratio <= 0.5 and (length == 1 or ratio >= -0.5):
            return length
        low, high = (length, high) if ratio < 0 else (low, length)
        guess = math.nan
        if 0 < ratio < math.inf:
            # The root of -1 + t + c t³, which has the right value at 0 and at `length`.
            roots = np.roots([(ratio + 1 - length) / length**3, 0, 1, -1])
            guess = roots[np.argmin(np.abs(roots.imag))].real
        # An exponential law makes that root far too short, so it is kept within the bracket.
        least = low + 0.05 * (high - low)
        length = max(float(guess), least) if low < guess < high else (low + high) / 2
    raise ConvergenceError("the line search found no step that makes progress")
