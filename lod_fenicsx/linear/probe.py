"""The least eigenvalue of M⁻¹A, for a preconditioner that cannot bound it.

At a high contrast, multigrid leaves a few tiny eigenvalues. A real load may hardly excite them, so
its iteration seems to converge while the error stays on a plateau. A random load with the
covariance diag(A) gives every eigenvector a coefficient of about 1 or more in the norm √(rᵀM⁻¹r).
Conjugate gradients cannot shrink a coefficient before a Ritz value has come near its eigenvalue. So
once the whole residual is far below 1, no eigenvalue lies far below the least Ritz value.
"""

import math
from dataclasses import replace

import numpy as np

from lod_fenicsx.kernels.batched import BatchedMatrix
from lod_fenicsx.linear.krylov import conjugate_gradients
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.sparse import SparseSystem

# The probe ends when the residual has fallen to this norm. That is also about the chance that an
# eigenvector's coefficient is so small from the start, and its eigenvalue is missed.
_CHANCE = 0.01


def least_ritz_value(matrix: FineMatrix, inverse: Inverse, most_iterations: int) -> float | None:
    """Return the symmetric part's least Ritz value, or None if it takes too long. Collective."""
    symmetric, skew = matrix.values
    operator: FineMatrix | SparseSystem
    operator = replace(matrix, values=BatchedMatrix(symmetric, skew[:0]), product=None)
    precondition = inverse.apply
    if inverse.summed is not None:
        # At refinement 1 the cells have up to 24 copies of each node.
        operator, precondition = inverse.summed, inverse.summed.solve
    space = operator.space
    r = space.zeros()
    np.random.default_rng(space.comm.rank).random(out=r)
    r -= 0.5
    r *= np.sqrt(12 * np.abs(operator.diagonal))
    _, _, z = vectors = space.zeros(), r, precondition(r, space.zeros())
    if (first := space.dot(z, r)) == 0:
        return 1.0
    for count, step in enumerate(conjugate_gradients(operator, precondition, vectors), 1):
        if not (seen := step.eigenvalue(0)) > 0:
            return None
        if abs(space.dot(z, r)) <= _CHANCE**2 * min(first, 1.0):
            return seen
        # Chebyshev's estimate of the iterations, for eigenvalues from `seen` to 1.
        expected = math.log(max(first, 1.0) / _CHANCE**2) / (4 * math.sqrt(seen))
        if max(count, expected) >= most_iterations:
            return None
    raise NotDefinite("The matrix is not positive definite.")
