"""The error that reduced steps build up over a run.

A check sees only the residual r of one step. But the error e follows M de/dt + K e = -r, so in a
poor conductor, or with short steps, it keeps what many steps have added. Each check takes one long
implicit step of that equation from the check before. It solves that in the span of a few functions
that the error is likely to resemble, and of one preconditioned residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.schwarz.matrix import FineMatrix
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
) -> np.ndarray:
    """The solution e of K e + (M / τ)(e - before) = source. All arrays are batched. Collective.

    Args:
        tangent: Has the Jacobian K + rate M of the last step.
        rates: That rate, and 1 / τ.
        functions: Some that e is likely to resemble.
    """
    space, (rate, long_rate) = tangent.space, rates
    load = source if before is None else source + long_rate * mass.multiply(before)
    basis: list[np.ndarray] = []
    products: list[np.ndarray] = []

    def solve_with(*new: np.ndarray) -> np.ndarray:
        basis.extend(new)
        products.extend(
            tangent.jacobian.multiply(f) + (long_rate - rate) * mass.multiply(f) for f in new
        )
        rows = [[np.vdot(f, product) for product in (*products, load)] for f in basis]
        matrix, right = np.hsplit(total(space.comm, np.array(rows)), [len(basis)])
        scales = 1 / np.sqrt(np.abs(matrix.diagonal())).clip(min=1e-150)
        return (
            scales
            * np.linalg.lstsq(matrix * np.outer(scales, scales), right[:, 0] * scales, 1e-10)[0]
        )

    factors = solve_with(*functions, *([] if before is None else [before]))
    rest = load - sum(map(np.multiply, factors, products))
    factors = solve_with(tangent.precondition(rest, space.zeros()))
    return sum(map(np.multiply, factors, basis), space.zeros())
