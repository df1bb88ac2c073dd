"""Spectral modes: the functions of a star that the hat functions cannot stand in for.

Let N be the matrix of z's star with nothing fixed on its boundary, and Λ = diag(λ_z). Cutting a
function v off to Λv can raise its energy greatly, as when v is constant on a well conducting
island. The eigenproblem

    N v = θ Λ N Λ v

finds these functions: they have a small θ. With Λv in the coarse space for all θ below a threshold,
the condition number of the two-level method is bounded whatever the coefficient. This is the GenEO
space of Spillane, Dolean, Hauret, Nataf, Pechstein and Scheichl (Numer. Math. 126, 2014), on the
skeleton. Each cell's part of the star's boundary is eliminated on its own, which is cheap and can
only lower θ.
"""

import numpy as np

from lod_fenicsx.kernels.stars import ROW, eigenvalues_exceed, star_pencil
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.stars.skeleton import Skeleton
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.runtime.progress import event

# A star is examined if its tensor varies by more than this factor, in place or with the direction.
# Below it, the least θ is large enough to be left to the Krylov method.
_MILD_CONTRAST = 30.0
# Eigenvectors below this θ become modes. Most stars have none, which one Cholesky factorization
# shows at a tenth of the eigenproblem's cost.
_GENEO_THRESHOLD = 0.3


#: The modes of stars, or None, by each star's number and digest.
Examined = dict[tuple[int, bytes | None], np.ndarray | None]


def find_modes(
    skeleton: Skeleton, matrix: FineMatrix, examined: Examined | None = None
) -> dict[int, np.ndarray]:
    """Return the modes Λv of this rank's stars that need some, as rows. Collective.

    Args:
        examined: Is shared by calls for one matrix under different conditions. A star that
            the change of conditions does not touch is then examined only once.
    """
    stars, fine = skeleton.stars, skeleton.space.fine
    has_room = stars.inner > skeleton.has_hat.sum(axis=1) * (fine.components > 1)
    suspects = np.flatnonzero((_contrasts(skeleton, matrix) > _MILD_CONTRAST) & has_room).tolist()
    digests = [None] * len(has_room) if examined is None else skeleton.digests
    keys = {star: (star, digests[star]) for star in suspects}
    examined = {} if examined is None else examined
    new = [star for star, key in keys.items() if key[1] is None or key not in examined]
    widths = -(-stars.inner // ROW) * ROW
    space = np.empty((3, widths.max(initial=0) ** 2))
    for which, cells in skeleton.condense(matrix, np.array(new, np.int64)):
        with event("Modes"), fail_together(fine.comm):
            for star in which.tolist():
                inner, width = stars.inner[star], widths[star]
                pencil = space.ravel()[: 2 * width**2].reshape(2, width, width)
                if not star_pencil(stars, star, cells, skeleton.has_hat[star], pencil):
                    raise NotDefinite("The matrix of a star is not positive definite.")
                has_none = eigenvalues_exceed(pencil, inner, _GENEO_THRESHOLD, space[2])
                examined[keys[star]] = None if has_none else _lowest(*pencil[:, :inner, :inner])
    return {star: rows for star, key in keys.items() if (rows := examined[key]) is not None}


def _lowest(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Return the eigenvectors of B w = θ A w with θ up to the threshold, from upper triangles."""
    from scipy.linalg.lapack import dsygvx

    _, vectors, count, _, info = dsygvx(b.T, a.T, uplo="L", range="V", vl=-1.0, vu=_GENEO_THRESHOLD)
    if info > len(a):
        raise NotDefinite("The matrix of a star is not positive definite.")
    return vectors[:, :count].T.copy()


def _contrasts(skeleton: Skeleton, matrix: FineMatrix) -> np.ndarray:
    """Estimate the ratio of the tensor's extreme eigenvalues on each of this rank's stars."""
    assert matrix.means is not None
    means, topology = matrix.means.values, skeleton.space.fine.hierarchy.topology
    least, active = means[:, :, 0].min(axis=1), skeleton.space.fine.hierarchy.active
    with np.errstate(divide="ignore", invalid="ignore"):
        least = least if active is None else least * active.all(axis=1)
        ratios = topology.star_ratios(means[:, :, 1].max(axis=1), least)
    return ratios[skeleton.vertices]
