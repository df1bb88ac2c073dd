"""What a solve hands over."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.lifting import basis_outflows


@dataclass(frozen=True)
class Solution:
    """The result of a solve.

    Attributes:
        upscaled: The solution with its fine scales. It is u except for Petrov-Galerkin.
        basis: The basis in which the solve began, if any.
        outflows: Those through the Dirichlet conditions, if the solve has computed them.
        residual: Otherwise F(u) on each local cell, with the data as it was during the solve.
    """

    u: np.ndarray
    upscaled: np.ndarray
    basis: Basis | None
    outflows: tuple[float, ...] | None = None
    residual: np.ndarray | None = None

    def all_outflows(self) -> Sequence[float]:
        """The outflows, with that of the condition which stands in for `mean`. Collective."""
        if self.outflows is not None:
            return self.outflows
        assert self.basis is not None and self.residual is not None
        return basis_outflows(self.basis, self.residual)
