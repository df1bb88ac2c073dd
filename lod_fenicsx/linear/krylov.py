"""Conjugate gradients and GMRES for J x = b. They never decide to stop: `LinearSolver` does.

PETSc's methods stop at a norm of the residual, which says little about the error at high contrast.
Our methods update x, r = b - J x and z = M⁻¹r in place. After each iteration they yield the least
eigenvalue (for GMRES, singular value) of M⁻¹J that they have seen.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.blas import daxpy

from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.runtime.parallel import total

#: x, r and z, in batched form. r is updated at the fixed nodes too.
Vectors = tuple[np.ndarray, np.ndarray, np.ndarray]

# GMRES keeps two vectors for each iteration, so it restarts after this many to bound its memory.
_RESTART = 20


class Space(Protocol):
    """Where the vectors of an `Operator` live."""

    def zeros(self) -> np.ndarray: ...

    def dot(self, function: np.ndarray, residual: np.ndarray) -> float: ...


class Operator(Protocol):
    """What conjugate gradients need of a matrix, be it on a mesh or on voxels."""

    @property
    def space(self) -> Space: ...

    def multiply(self, function: np.ndarray, out: np.ndarray) -> np.ndarray: ...


class Progress(NamedTuple):
    """What conjugate gradients have found after an iteration.

    Attributes:
        tridiagonal: Lanczos's matrix for M⁻¹J, by its diagonal and its off-diagonal.
        gain: By how much the energy of the error has fallen.
    """

    tridiagonal: tuple[list[float], list[float]]
    gain: float

    def eigenvalue(self, k: int) -> float:
        """Return the least Ritz value for k = 0, the largest for -1, and NaN after a failure."""
        diagonal, beside = self.tridiagonal
        if not (beside and np.isfinite(self.gain)):
            return diagonal[0] + 0 * self.gain
        return float(eigvalsh_tridiagonal(diagonal, beside, "i", (k % len(diagonal),) * 2)[0])


def iterate(matrix: FineMatrix, precondition: Apply, vectors: Vectors) -> Iterator[float]:
    """Conjugate gradients for as long as J proves symmetric and definite, and GMRES otherwise.

    The iteration ends only if the residual vanishes or is not finite.
    """
    if matrix.is_symmetric:
        for step in conjugate_gradients(matrix, precondition, vectors):
            yield step.eigenvalue(0)
    weights = None if matrix.balance is None else matrix.balance**2

    def weighted(residual: np.ndarray) -> np.ndarray:
        return residual if weights is None else weights * residual

    while matrix.space.dot(vectors[2], weighted(vectors[1])) > 0:
        yield from _gmres_cycle(matrix, precondition, vectors, weighted)


def conjugate_gradients(
    matrix: Operator, precondition: Apply, vectors: Vectors
) -> Iterator[Progress]:
    """Iterate until the residual vanishes, or the matrix is not positive along a direction."""
    space, (x, r, z) = matrix.space, vectors
    direction, product = z.copy(), space.zeros()
    norm = space.dot(z, r)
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
        # The coefficients of CG give Lanczos's tridiagonal matrix for M⁻¹J.
        diagonal.append(1 / step + carried)
        yield Progress((diagonal, beside), step * before if np.isfinite(norm) else np.nan)
        carried = norm / before / step
        beside.append(np.sqrt(max(norm, 0) / before) / step)
        direction *= norm / before
        direction += z


def _gmres_cycle(
    matrix: FineMatrix, precondition: Apply, vectors: Vectors, weighted: Callable[..., np.ndarray]
) -> Iterator[float]:
    """GMRES in the norm √(rᵀM⁻¹r), which unlike the Euclidean norm suits any contrast."""
    space, (x, r, z) = matrix.space, vectors
    residuals, corrections = np.zeros((2, _RESTART + 1, r.size))
    hessenberg, load = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
    load[0], first = np.sqrt(space.dot(z, weighted(r))), x.copy()
    residuals[0], corrections[0] = r.ravel() / load[0], z.ravel() / load[0]
    for k in range(1, _RESTART + 1):
        new, preconditioned = residuals[k].reshape(r.shape), corrections[k].reshape(r.shape)
        matrix.multiply(corrections[k - 1].reshape(r.shape), new)
        hessenberg[:k, k - 1] = total(space.comm, corrections[:k] @ weighted(new).ravel())
        residuals[k] -= hessenberg[:k, k - 1] @ residuals[:k]
        length = np.sqrt(max(space.dot(precondition(new, preconditioned), weighted(new)), 0))
        if not np.isfinite(length):
            z[:] = np.nan
            return
        hessenberg[k, k - 1] = length or 1.0
        residuals[k] /= length or 1.0
        corrections[k] /= length or 1.0
        small = hessenberg[: k + 1, :k].copy()
        small[k, k - 1] = length
        factors, _, _, singular_values = np.linalg.lstsq(small, load[: k + 1])
        rest = load[: k + 1] - hessenberg[: k + 1, :k] @ factors
        x[:] = first + (factors @ corrections[:k]).reshape(x.shape)
        np.dot(rest, residuals[: k + 1], out=r.reshape(-1))
        np.dot(rest, corrections[: k + 1], out=z.reshape(-1))
        yield float(singular_values[-1])
        if length == 0:
            return


def _add(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    """y += factor * x, without a temporary array."""
    if y.size:
        daxpy(x.reshape(-1), y.reshape(-1), a=factor)
