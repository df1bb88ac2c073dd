"""Conjugate gradients and GMRES for J x = b. They never decide to stop: `LinearSolver` does.

PETSc's methods stop at a norm of the residual, which says little about the error at high contrast.
These update x, r = b - J x and z = M⁻¹r in place. After each iteration they yield the least
eigenvalue (for GMRES, singular value) of M⁻¹J that they have seen.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.blas import daxpy

from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.runtime.parallel import total

#: x, r and z, in batched form. r is updated at the fixed nodes too.
Vectors = tuple[np.ndarray, np.ndarray, np.ndarray]

# GMRES keeps two vectors for each iteration, so it restarts after so many to bound its memory.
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
    """After an iteration of conjugate gradients.

    Attributes:
        tridiagonal: Lanczos's matrix for M⁻¹J, by its diagonal and the entries beside that.
        gain: By how much the energy of the error has fallen.
    """

    tridiagonal: tuple[list[float], list[float]]
    gain: float

    def eigenvalue(self, k: int) -> float:
        """The least one seen for k = 0, and the largest for -1. It is NaN after a failure."""
        diagonal, beside = self.tridiagonal
        if not (beside and np.isfinite(self.gain)):
            return diagonal[0] + 0 * self.gain
        return float(eigvalsh_tridiagonal(diagonal, beside, "i", (k % len(diagonal),) * 2)[0])


def iterate(matrix: FineMatrix, precondition: Apply, vectors: Vectors) -> Iterator[float]:
    """Conjugate gradients for as long as J proves symmetric and definite, and GMRES otherwise.

    The iteration ends only if the residual vanishes or is not finite.
    """
    if matrix.is_symmetric:
        yield from (
            step.eigenvalue(0) for step in conjugate_gradients(matrix, precondition, vectors)
        )
    dot = matrix.space.dot if matrix.is_symmetric else matrix.space.balanced_dot
    while dot(vectors[2], vectors[1]) > 0:
        yield from _gmres_cycle(matrix, precondition, vectors)


def conjugate_gradients(
    matrix: Operator, precondition: Apply, vectors: Vectors
) -> Iterator[Progress]:
    """They end early at a direction in which the matrix is not positive."""
    space, (x, r, z) = matrix.space, vectors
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
        yield Progress((diagonal, beside), step * before if np.isfinite(norm) else np.nan)
        carried = norm / before / step
        beside.append(np.sqrt(max(norm, 0) / before) / step)
        direction *= norm / before
        direction += z


def _gmres_cycle(matrix: FineMatrix, precondition: Apply, vectors: Vectors) -> Iterator[float]:
    """GMRES in the norm √(rᵀM⁻¹r), which unlike the Euclidean one suits any contrast."""
    space, (x, r, z) = matrix.space, vectors
    residuals, corrections = np.zeros((2, _RESTART + 1, r.size))
    hessenberg, load = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
    weights = None if matrix.is_symmetric or space.balance is None else space.balance**2

    def weighted(residual: np.ndarray) -> np.ndarray:
        return residual if weights is None else weights * residual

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
