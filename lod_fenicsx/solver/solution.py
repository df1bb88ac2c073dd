"""What the methods find in one solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.galerkin import LodSolution
from lod_fenicsx.lod.lifting import basis_outflows
from lod_fenicsx.nonlinear.estimate import Estimate
from lod_fenicsx.nonlinear.goal import Outcome
from lod_fenicsx.reduced.series import Start


@dataclass(frozen=True)
class Solution:
    """The function that a solve hands over.

    Attributes:
        upscaled: The solution with its fine scales. It is u except for Petrov-Galerkin.
        basis: The basis in which the solve began, if any.
        known_outflows: The outflows, if the solve has computed them.
        residual: Otherwise F(u) on each local cell, with the data as it was during the solve.
    """

    u: np.ndarray
    upscaled: np.ndarray
    basis: Basis | None
    known_outflows: np.ndarray | None = None
    residual: np.ndarray | None = None

    @classmethod
    def in_basis(cls, lod: LodSolution) -> "Solution":
        """Return the solution of the paper's method."""
        return cls(lod.newton.u, lod.upscaled, lod.basis, residual=lod.newton.residual)

    @cached_property
    def outflows(self) -> np.ndarray:
        """The outflow of each condition, also of the one for `mean`. Collective at first use."""
        if self.known_outflows is not None:
            return self.known_outflows
        assert self.basis is not None and self.residual is not None
        return np.array(basis_outflows(self.basis, self.residual))

    def shifted_to(self, u: np.ndarray) -> "Solution":
        """Return this solution after `mean` has shifted it to u."""
        return self if u is self.u else replace(self, u=u, upscaled=self.upscaled - self.u + u)


@dataclass(frozen=True)
class Attempt:
    """The outcome of each method that a solve has tried. The last of them has the solution.

    Attributes:
        reduced: The result of a reduced solve.
        lod: The result in the paper's basis.
        passed: The check by which that result has met a tolerance.
        handover: Why the fine solve has taken over from the basis, as a sentence.
        fine: The outcome of Newton's method on the fine mesh.
        is_confirmed: Whether that has found the reduced solution within the tolerance.
        failure: The message for users, if there is no solution to hand over.

    The other attributes are those of `Report`.
    """

    reduced: Start | None = None
    learned_functions: int = 0
    lod: LodSolution | None = None
    cascade_errors: Sequence[float] = ()
    interpolation: str | None = None
    passed: tuple[Estimate, Outcome] | None = None
    handover: str = ""
    fine: Outcome | None = None
    is_confirmed: bool = False
    failure: str | None = None

    def solution(self) -> Solution:
        """Return the solution, or raise the failure as a ConvergenceError."""
        if self.failure:
            raise ConvergenceError(self.failure)
        if self.fine and (best := self.fine.best):
            return Solution(best.u, best.u, self.lod.basis if self.lod else None, best.outflows)
        if self.lod:
            return Solution.in_basis(self.lod)
        assert self.reduced and self.reduced.found
        return Solution(self.reduced.u, self.reduced.u, None, self.reduced.found.outflows)

    @property
    def newton_history(self) -> tuple[Sequence[float], int]:
        """The residual norms and the number of Jacobians of the Newton loop that users are told."""
        if self.lod:
            return self.lod.newton.residual_norms, self.lod.newton.jacobians
        if self.fine:
            return self.fine.history.residual_norms, self.fine.history.jacobians
        return self.reduced.found.norms if self.reduced and self.reduced.found else (), 0

    @property
    def newton_iterations(self) -> int:
        """The steps of that Newton loop."""
        return max(len(self.newton_history[0]) - 1, 0)
