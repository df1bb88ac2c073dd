"""Krylov methods for J δ = b that show their state after each iteration, and never stop by choice.

PETSc's methods stop at a norm of the residual, which says little about the error at high contrast.
Here the caller sees the iterate and the preconditioned residual, and decides.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.blas import daxpy

from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.schwarz.matrix import FineMatrix

#: Writes M⁻¹ of its first argument to its second, and returns that.
Preconditioner = Callable[[np.ndarray, np.ndarray], np.ndarray]

# GMRES keeps two vectors for each iteration, and starts afresh after so many.
_RESTART = 20


class Iterate(NamedTuple):
    """The state of an iteration. Its batched arrays are overwritten by the next.

    Attributes:
        solution: δ.
        residual: r = b - J δ, also at the fixed nodes.
        correction: M⁻¹r.
        lowest: The least singular value of M⁻¹J that the iteration has seen so far.
    """

    solution: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    lowest: float


def iterate(matrix: FineMatrix, precondition: Preconditioner, start: Iterate) -> Iterator[Iterate]:
    """Conjugate gradients for as long as J proves symmetric and definite, and GMRES otherwise.

    The arrays of `start` are updated in place. The iteration ends only if the residual vanishes.
    """
    if matrix.is_symmetric:
        yield from conjugate_gradients(matrix, precondition, start)
    while matrix.space.dot(start.correction, start.residual) > 0:
        yield from _gmres_cycle(matrix, precondition, start)


def conjugate_gradients(
    matrix: FineMatrix, precondition: Preconditioner, start: Iterate
) -> Iterator[Iterate]:
    """They end early at a direction in which the matrix is not positive."""
    space, (x, r, z, _) = matrix.space, start
    direction, product, norm = z.copy(), space.zeros(), space.dot(z, r)
    diagonal: list[float] = []
    beside: list[float] = []
    carried = 0.0
    while norm > 0:
        curvature = space.dot(direction, matrix.multiply(direction, product))
        if not curvature > 0:
            return
        step = norm / curvature
        _add(x, step, direction)
        _add(r, -step, product)
        before, norm = norm, space.dot(precondition(r, z), r)
        # The coefficients of CG are those of Lanczos's tridiagonal matrix for M⁻¹J.
        diagonal.append(1 / step + carried)
        (lowest,) = eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0)) if beside else diagonal
        yield Iterate(x, r, z, float(lowest))
        carried = norm / before / step
        beside.append(np.sqrt(max(norm, 0) / before) / step)
        direction *= norm / before
        direction += z


def _gmres_cycle(
    matrix: FineMatrix, precondition: Preconditioner, start: Iterate
) -> Iterator[Iterate]:
    """GMRES in the norm √(rᵀM⁻¹r), which unlike the Euclidean one suits any contrast."""
    space, (x, r, z, _) = matrix.space, start
    residuals, corrections = np.zeros((2, _RESTART + 1, r.size))
    hessenberg, load = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
    load[0], first = np.sqrt(space.dot(z, r)), x.copy()
    residuals[0], corrections[0] = r.ravel() / load[0], z.ravel() / load[0]
    for k in range(1, _RESTART + 1):
        new, preconditioned = residuals[k].reshape(r.shape), corrections[k].reshape(r.shape)
        matrix.multiply(corrections[k - 1].reshape(r.shape), new)
        hessenberg[:k, k - 1] = total(space.comm, corrections[:k] @ residuals[k])
        residuals[k] -= hessenberg[:k, k - 1] @ residuals[:k]
        length = np.sqrt(max(space.dot(precondition(new, preconditioned), new), 0))
        if not np.isfinite(length):
            z[:] = np.nan
            return
        hessenberg[k, k - 1] = length or 1.0
        residuals[k] /= length or 1.0
        corrections[k] /= length or 1.0
        small = hessenberg[: k + 1, :k].copy()
        small[k, k - 1] = length
        weights, _, _, singular_values = np.linalg.lstsq(small, load[: k + 1])
        rest = load[: k + 1] - hessenberg[: k + 1, :k] @ weights
        x[:] = first + (weights @ corrections[:k]).reshape(x.shape)
        np.dot(rest, residuals[: k + 1], out=r.reshape(-1))
        np.dot(rest, corrections[: k + 1], out=z.reshape(-1))
        yield Iterate(x, r, z, float(singular_values[-1]))
        if length == 0:
            return


def _add(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    """y += factor * x, without a temporary array."""
    if y.size:
        daxpy(x.reshape(-1), y.reshape(-1), a=factor)
