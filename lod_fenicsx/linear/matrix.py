"""The matrix of a bilinear form on the fine space, and its transpose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lod_fenicsx.kernels.batched import BATCH, BatchedMatrix, multiply
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.linear.contrast import TensorMeans

if TYPE_CHECKING:
    from lod_fenicsx.linear.space import BatchedSpace

#: Gives the element matrices of the children of some local cells.
ElementMatrices = Callable[[np.ndarray], np.ndarray]
#: Applies a matrix or an inverse to its first argument, writes that to its second, and returns it.
Apply = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class FineMatrix:
    """A bilinear form on the fine space, as one sparse matrix for each local coarse cell.

    Attributes:
        shift: The share by which the local problems of the stars raise their diagonal.
        product: Replaces `values` in `multiply` where they round too much. Its last argument is
            `is_transposed`.
        is_transposed: Whether this matrix is the transpose of `values`.
    """

    space: "BatchedSpace"
    values: BatchedMatrix
    is_symmetric: bool
    means: TensorMeans | None = None
    shift: float = 0.0
    product: Callable[[np.ndarray, np.ndarray, bool], np.ndarray] | None = None
    is_transposed: bool = False

    def transposed(self) -> "FineMatrix":
        """Return the transpose. It shares this matrix's values, and its `LinearSolver` too."""
        return self if self.is_symmetric else replace(self, is_transposed=not self.is_transposed)

    def multiply(self, function: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the residual A f."""
        out = self.space.zeros() if out is None else out
        if self.product is not None:
            return self.product(function, out, self.is_transposed)
        edges = self.space.stencil.edges
        multiply(edges[:, ::-1].copy() if self.is_transposed else edges, self.values, function, out)
        return out

    @property
    def diagonal(self) -> np.ndarray:
        """Each cell's term of the diagonal, in batched form."""
        return self.values.symmetric[:, : self.space.fine.element.node_count]

    @property
    def balance(self) -> np.ndarray | None:
        """The diagonal W for which no field outweighs another in W A W⁻¹, if GMRES needs one.

        The transpose of that matrix is W⁻¹AᵀW, so Aᵀ takes the reciprocal of the space's balance.
        """
        balance = None if self.is_symmetric else self.space.balance
        return 1 / balance if self.is_transposed and balance is not None else balance

    def in_units_of_u(self, solution: np.ndarray) -> np.ndarray:
        """Scale the fields of a solution for the space's norms, which know only the sizes of u.

        With the space's balance W, a solution x of Aᵀx = b is balanced as W⁻¹x, and u as W u.
        """
        balance = self.space.balance
        return solution / balance**2 if self.is_transposed and balance is not None else solution

    def without(self, held: np.ndarray | None) -> "FineMatrix":
        """Return the matrix in which the held nodes, a batched mask, keep only their diagonal."""
        if held is None:
            return self
        is_kept, nodes = ~held[:, self.space.stencil.edges].any(axis=2), held.shape[1]
        symmetric, skew = (batched_zeros(*part.shape[:2]) for part in self.values)
        symmetric[:], skew[:] = self.values
        symmetric[:, nodes:] *= is_kept
        np.abs(symmetric[:, :nodes], out=symmetric[:, :nodes], where=held)
        if len(skew):
            skew *= np.tile(is_kept, (1, skew.shape[1] // is_kept.shape[1], 1))
        return replace(self, values=BatchedMatrix(symmetric, skew), product=None)

    def entries(self) -> np.ndarray:
        """Return all cells' terms as one array: the diagonal, then all A_ij, then all A_ji."""
        (symmetric, skew), nodes = self.values, self.space.fine.element.node_count
        beside, odd = symmetric[:, nodes:], skew if len(skew) else 0.0
        has_both = len(skew) and skew.shape[1] > beside.shape[1]
        above, below = np.split(skew, 2, axis=1) if has_both else (beside + odd, beside - odd)
        sides = (below, above) if self.is_transposed else (above, below)
        return np.concatenate([self.diagonal, *sides], axis=None)

    def oblique_load(self) -> np.ndarray:
        """Return D times a constant, whose unequal components also turn a part held at a point."""
        fine = self.space.fine
        return self.diagonal * fine.constant(np.arange(1, fine.components + 1) ** -0.5)[:, None]


def batched_zeros(batches: int, entries: int) -> np.ndarray:
    """Return a batched array that starts on a cache line."""
    return aligned(batches * entries * BATCH).reshape(batches, entries, BATCH)
