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
    """A symmetric and positive definite M⁻¹ ≈ A⁻¹.

    Attributes:
        apply: It ignores the residual at fixed nodes, and gives 0 there. It is collective.
        least_eigenvalue: A lower bound for those of M⁻¹A. The stopping rule divides by it, so too
            low a promise costs iterations, and too high a one can let a wrong solution pass.
            None if nothing can be promised. The solver then measures it.
        summed: A and M⁻¹ without the cells' copies of the nodes, if that measurement can use them.
    """

    apply: Apply
    least_eigenvalue: float | None
    summed: SparseSystem | None = None


class Preconditioner(Protocol):
    """A way to approximate the inverse of a matrix."""

    def shift(self, fine: FineSpace) -> float:
        """The largest share of its diagonal that `build` adds to a matrix on this space."""

    def build(self, matrix: FineMatrix, conditioning: Conditioning) -> Inverse:
        """M⁻¹ for the matrix's symmetric part, or a `NotDefinite`. Collective."""
