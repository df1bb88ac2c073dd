"""What the linear solver asks of a preconditioner."""

from typing import NamedTuple, Protocol

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.sparse import SparseSystem


class NotDefinite(ConvergenceError):
    """A matrix is not positive definite to working precision."""


class Inverse(NamedTuple):
    """M⁻¹ ≈ A⁻¹. A preconditioner's M is symmetric and positive definite, so it serves Aᵀ too.

    Attributes:
        apply: Applies M⁻¹ collectively. It ignores the residual at fixed nodes, and gives 0 there.
        least_eigenvalue: A lower bound of the eigenvalues of M⁻¹A, or None to have one measured.
            The stopping rule divides by it, so a bound that is too low costs iterations, and one
            that is too high can let a wrong solution pass.
        transposed: Applies M⁻ᵀ, where M is the product of LU factors and not symmetric.
        summed: A and M⁻¹ without the cells' copies of the nodes, for a faster measurement.
    """

    apply: Apply
    least_eigenvalue: float | None
    transposed: Apply | None = None
    summed: SparseSystem | None = None


class Preconditioner(Protocol):
    """A way to approximate the inverse of a matrix."""

    def shift(self, fine: FineSpace) -> float:
        """Return the largest share of its diagonal that `build` adds to a matrix on this space."""

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        """Return M⁻¹ for the matrix's symmetric part, or raise `NotDefinite`. Collective."""
