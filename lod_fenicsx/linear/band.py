"""The LU factors of a small matrix, in LAPACK's band storage. Each rank has all of them.

Such factors cost less than the Python calls of a few Krylov iterations. So each Jacobian is
factored as it is, symmetric or not, and nothing else is built.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import Apply, BatchedSpace, FineMatrix
from lod_fenicsx.runtime.parallel import total


class Band:
    """An order of the unknowns in which the entries lie near the diagonal. It is collective.

    Attributes:
        size: The number of unknowns.
        width: How far from the diagonal an entry may lie.
    """

    def __init__(self, space: BatchedSpace) -> None:
        self._comm, edges = space.comm, space.stencil.edges
        places, names, first = Grid(space, space.fine.element).number(space.free)
        self.size = size = int(first[-1])
        rows = np.append(names, size)[places]
        pairs = rows[:, edges].transpose(2, 0, 1, 3).reshape(2, -1)
        pairs = np.hstack(self._comm.allgather(pairs[:, (pairs < size).all(axis=0)]))
        graph = sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape=(size, size))
        order = np.argsort(reverse_cuthill_mckee(graph)) if size else np.zeros(0, int)
        self.width = width = int(np.abs(np.diff(order[pairs], axis=0)).max(initial=0))
        self._rows = rows = np.append(order, size)[rows]

        def entries(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            """In column j, below the `width` rows that pivoting fills. The rest go past the end."""
            is_kept, height = (i < size) & (j < size), 3 * width + 1
            return np.where(is_kept, j * height + 2 * width + i - j, size * height).ravel()

        i, j = rows[:, edges[:, 0]], rows[:, edges[:, 1]]
        self._entries = np.concatenate([entries(rows, rows), entries(i, j), entries(j, i)])

    def factor(self, matrix: FineMatrix) -> Apply | None:
        """A⁻¹, as `Inverse.apply`. It is None if the matrix is singular."""
        widths = self.width, self.width
        factors, pivots, failure = dgbtrf(self._stored(matrix), *widths, overwrite_ab=True)

        def solve(residual: np.ndarray, out: np.ndarray) -> np.ndarray:
            values = self._summed(self._rows.ravel(), residual.ravel(), self.size)
            dgbtrs(factors, *widths, values[:-1], pivots, overwrite_b=True)
            return values.take(self._rows, out=out, mode="clip")

        return None if failure else solve

    def is_definite(self, matrix: FineMatrix) -> bool:
        """Whether a symmetric matrix is positive definite."""
        return not dpbtrf(self._stored(matrix)[2 * self.width :], lower=1)[1]

    def _stored(self, matrix: FineMatrix) -> np.ndarray:
        sums = self._summed(self._entries, matrix.entries(), self.size * (3 * self.width + 1))
        return sums[:-1].reshape(self.size, -1).T

    def _summed(self, places: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
        """The sum of all ranks' terms at so many places, and then a zero."""
        sums = np.bincount(places, terms, count + 1).astype(float, copy=False)
        sums[-1] = 0.0
        return total(self._comm, sums)
