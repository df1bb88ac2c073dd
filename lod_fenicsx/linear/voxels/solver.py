"""The solution u = Gx + w on voxels under a mean gradient G, and the rule by which it stops.

With e the error of w and r its residual, the energy is too high by e·r, and the flux integral is
wrong by w·r for the exact w of a unit gradient. Neither e nor that w exceeds the *height* of u, the
range that it has over the box. For a scalar between fixed sides, that is the maximum principle. So
both errors are at most the height times Σ|r|.

This bound owes nothing to the preconditioner, so no plateau of its convergence can pass. It also
holds for a porous body, whose loose parts make the matrix singular.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum

from lod_fenicsx.linear import krylov
from lod_fenicsx.linear.solver import KrylovFailure
from lod_fenicsx.linear.voxels.aggregation import Aggregation
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix
from lod_fenicsx.precision import EPSILON, MOST_PASSES, NOISE
from lod_fenicsx.runtime.parallel import combined, largest

# So many iterations cost about as much as a solve on a mesh with the stars.
_MOST_VOXEL_ITERATIONS = 1000


class Response(NamedTuple):
    """What a solve has found.

    Attributes:
        w: The solution less Gx, with its copies.
        energy, flux: The integrals of ∇u : C : ∇u and of C : ∇u.
        error: A bound of the energy's relative error.
        flux_error: The same for the flux along a unit gradient, relative to the energy.
    """

    w: np.ndarray
    energy: float
    flux: np.ndarray
    error: float
    flux_error: float
    iterations: int


def respond(
    matrix: VoxelMatrix, inverse: Aggregation, gradient: np.ndarray, tolerance: float, floor: float
) -> Response:
    """Solve under one mean gradient. Collective.

    The residual that the iteration updates drifts from the true one by rounding. If that could
    matter, another pass starts from the true one, and what it changes counts as an error.

    Args:
        floor: An energy below this counts as none.
    """
    space, slab = matrix.space, matrix.space.slab
    w, r, z = vectors = space.zeros(), space.zeros(), space.zeros()
    height = span = float((np.abs(gradient) @ slab.size).max())
    (energy, flux), iterations = matrix.respond(gradient, w, r), 0

    def imbalance() -> float:
        return combined(slab.comm, dasum(r.reshape(-1)))

    for passes in range(MOST_PASSES):
        before, rest = energy, imbalance()
        inverse(np.negative(r, out=r), z)
        for step in krylov.conjugate_gradients(matrix, inverse, vectors):
            # The updated energy loses its digits as it falls, and must not be taken for zero.
            energy = max(energy - step.gain, NOISE * before)
            rest, iterations = imbalance(), iterations + 1
            if iterations > _MOST_VOXEL_ITERATIONS or not math.isfinite(rest + energy):
                raise KrylovFailure(f"the iteration has failed after {iterations} steps")
            # The margin is for the drift of the updated residual.
            if height * rest <= (allowed := 0.9 * tolerance * energy) or energy <= floor:
                height = span + max(largest(slab.comm, w), largest(slab.comm, -w.min()))
                if height * rest <= allowed or energy <= floor:
                    break
        energy, flux = matrix.respond(gradient, w, r)
        if energy <= floor:
            return Response(w, 0.0, 0 * flux, 0.0, 0.0, iterations)
        updated = height * rest + abs(before - energy) if passes else math.inf
        if (error := min(height * imbalance(), updated) / energy) <= tolerance:
            # Rounding u changes the gradient in each voxel by ε height / width.
            rounding = EPSILON * inverse.stiffness * height * slab.widths.max() / energy
            return Response(w, energy, flux, error, error + rounding, iterations)
    raise KrylovFailure(f"rounding has stopped the iteration at an estimated error of {error:.1e}")
