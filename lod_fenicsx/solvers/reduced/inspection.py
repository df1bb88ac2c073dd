"""A rough estimate of a reduced solution's error, at a fraction of the cost of a check.

Sampled quadrature cannot see a term that was zero in all the solutions that it was trained on, such
as a source that starts above a threshold of u. Such a term may come and go between two checks. So
each of the solutions in between is *inspected*: its residual is integrated on every fine cell, and
one application of the preconditioner turns that into an error.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lod_fenicsx.correctors.linearization import TensorError
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.solvers.correction import relative_change
from lod_fenicsx.solvers.fine_newton import FineNewton
from lod_fenicsx.solvers.tangent import Tangent


def rough_solution(
    tangent: Tangent,
    multiply: Callable[[np.ndarray], np.ndarray],
    load: np.ndarray,
    functions: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """The Galerkin solution of A e = load in the span of `functions` and of the preconditioned
    residual that they leave, and A e - load. All arrays are batched. Collective.

    Args:
        multiply: The product with A, which must resemble the tangent's Jacobian.
    """
    space, basis = tangent.space, list(functions)
    products = [multiply(f) for f in basis]

    def factors() -> np.ndarray:
        rows = [[np.vdot(f, product) for product in (*products, load)] for f in basis]
        matrix, right = np.hsplit(total(space.comm, np.array(rows)), [len(basis)])
        if not np.isfinite(matrix.sum() + right.sum()):
            raise ConvergenceError("the residual is NaN or infinite")
        scales = 1 / np.sqrt(np.abs(matrix.diagonal())).clip(min=1e-150)
        scaled = matrix * np.outer(scales, scales), right[:, 0] * scales
        return scales * np.linalg.lstsq(*scaled, 1e-10)[0]

    rest = load - sum(map(np.multiply, factors(), products)) if basis else load
    basis.append(tangent.precondition(rest, space.zeros()))
    products.append(multiply(basis[-1]))
    found = factors()
    error = sum(map(np.multiply, found, basis), space.zeros())
    return error, sum(map(np.multiply, found, products), -load)


def steady_error(newton: FineNewton, u: np.ndarray, outflows: np.ndarray) -> float:
    """The relative error of a steady solution or of its outflows. It is infinite if unknown."""
    tangent, space, residual = newton.tangent, newton.space, newton.residual(u)
    try:
        size = tangent.follow(u)
        error, rest = rough_solution(tangent, tangent.jacobian.multiply, -residual)
    except (ConvergenceError, TensorError):
        return math.inf
    flux_error = relative_change(
        outflows, newton.outflows(rest), newton.outflows.rounding(residual)
    )
    return max(space.norm(error) / (size or math.ulp(0.0)), flux_error)
