"""The error that reduced steps build up over a run.

A check sees only the residual r of one step. But the error e follows M de/dt + K e = -r, so in a
poor conductor, or with short steps, it keeps what many steps have added. Each check or inspection
takes one implicit step of that equation from the one before, however long ago that was.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.schwarz.matrix import FineMatrix
from lod_fenicsx.solvers.reduced.inspection import rough_solution
from lod_fenicsx.solvers.tangent import Tangent


@dataclass(frozen=True)
class BuildUp:
    """The estimated error at some time, as a fine function. None stands for zero."""

    time: float
    error: np.ndarray | None = None


def built_up(
    tangent: Tangent,
    mass: FineMatrix,
    rates: tuple[float, float],
    source: np.ndarray,
    functions: Sequence[np.ndarray],
    before: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution e of K e + (M / τ)(e - before) = source, and the residual that it leaves.

    All arrays are batched. Collective.

    Args:
        tangent: Has the Jacobian K + rate M of a recent step.
        rates: That rate, and 1 / τ.
        functions: Some that e is likely to resemble.
    """
    (rate, long_rate), jacobian = rates, tangent.jacobian

    def multiply(f: np.ndarray) -> np.ndarray:
        if math.isclose(long_rate, rate, rel_tol=1e-9):
            return jacobian.multiply(f)
        return jacobian.multiply(f) + (long_rate - rate) * mass.multiply(f)

    if before is None:
        return rough_solution(tangent, multiply, source, functions)
    load = source + long_rate * mass.multiply(before)
    return rough_solution(tangent, multiply, load, [*functions, before])
