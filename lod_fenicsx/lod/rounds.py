"""The paper's method as an iteration, which converges to the fine solution.

Each round takes a basis at the latest u, adds the sum of the patches' correctors for the residual,
and solves for the change of u in that space. With patches that cover the domain, the space holds
Newton's step. So what a round leaves is the error of localization, as a share of its own change.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError, TensorError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.bases import BasisKeeper
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.galerkin import LodSolution, LodSolver
from lod_fenicsx.precision import LEAST_ERROR
from lod_fenicsx.runtime.progress import log

# A basis at a point within this share of u has no error of linearization to speak of.
_NEAR = 0.01
# By default, a round solves the patches again whose indicator is above this.
_UPDATE_TOLERANCE = 0.1
# A round that leaves more than this share of the error is slow. Another layer leaves about a
# quarter as much, and costs about twice as much.
_SLOW = 0.4
# While u changes by more than this share, slow rounds are due to the law and not to the patches.
_NONLINEAR = 0.1
# The iteration has stalled if this many rounds in a row have not halved the error.
_PATIENCE = 4


@dataclass
class Rounds:
    """The rounds of one solve. Its methods are collective.

    Attributes:
        solution: The result of the latest round.
        errors: The estimated relative error of each round. Where no check has found it, it is the
            size of the next round's change.
        failure: Why the rounds have ended too early, as the start of a sentence.
    """

    solver: LodSolver
    bases: BasisKeeper
    residual: Residual
    solution: LodSolution
    errors: list[float] = field(default_factory=list)
    failure: str | None = None

    def run(self, most: float, tolerance: float, check: Callable[[LodSolution], float]) -> None:
        """Take up to `most` further rounds, until a check finds the error within the tolerance.

        A check costs as much as a fine solve. So after the first round it waits until the changes
        of u foretell that it will pass.
        """
        errors, count, checked, change = self.errors, 1, 0, 1.0
        expected, has_missed = 0.0 if tolerance else 1.0, False
        while True:
            if expected <= max(tolerance, LEAST_ERROR) or count > most or has_missed:
                errors.append(check(self.solution))
                # A round that changes little may still leave much.
                errors[checked:], checked = [max(e, errors[-1]) for e in errors[checked:]], count
                log.debug(f"Round {count}: solver's error {errors[-1]:.2e}")
                if errors[-1] <= max(tolerance, LEAST_ERROR) or count > most:
                    return
                has_missed = count > 1
            earlier, latest = errors[:-_PATIENCE], errors[-_PATIENCE:]
            if earlier and not min(latest) < earlier[-1] / 2:
                self.failure = f"The rounds in the basis have stalled at {errors[-1]:.1e}"
                return
            is_slow = len(errors) > 1 and errors[-1] > _SLOW * errors[-2]
            is_close = count == 1 and bool(errors) and _SLOW * errors[-1] <= tolerance
            try:
                before, change = change, self._take_round(is_slow, is_close, change)
            except (ConvergenceError, InputError) as error:
                self.bases.adopt(self.solution.basis)
                self.failure = f"Round {count + 1} in the basis has failed ({error})"
                return
            errors[count - 1 :] = errors[count - 1 :] or [change]
            count, expected = count + 1, change**2 / before if before else 0.0

    def _take_round(self, is_slow: bool, is_close: bool, last_change: float) -> float:
        """Replace the solution, and return by what share it has changed.

        Args:
            is_close: Whether even a slow round would meet the tolerance, so that the basis stays.
        """
        u, basis, equation = self.solution.upscaled, self.solution.basis, self.residual.equation
        is_local = is_slow and (equation.is_linear or last_change < _NONLINEAR)
        basis = basis if is_close else self._renewed(basis, u, is_local)
        self.solution = self.solver.improve(basis, self.residual, self.solution)
        return self._distance(u, self.solution.upscaled)

    def _renewed(self, basis: Basis, u: np.ndarray, is_too_local: bool) -> Basis:
        """Return a basis at u. If the law has no positive tensor there, the old point serves."""
        setup, point = self.solver.setup, basis.linearization.point
        if is_too_local and basis.problems.layers < setup.most_layers:
            self.bases.widen()
        threshold = setup.method.update_tolerance
        if threshold is None and self.bases.problems.element_correctors_are_small:
            threshold = _UPDATE_TOLERANCE
        if not basis.linearization.is_current(u) and self._distance(point, u) > _NEAR:
            with suppress(TensorError):
                return self.bases.rebuild(u, threshold)
        is_good = self.bases.problems is basis.problems and basis.linearization.is_current(point)
        return basis if is_good else self.bases.rebuild(point, threshold)

    def _distance(self, old: np.ndarray, new: np.ndarray) -> float:
        """Return the relative change in H¹ of the field that has changed most."""
        space = self.solver.space
        pairs = zip(space.by_field(new - old), space.by_field(new), strict=True)
        norms = (space.norms.seminorms(*pair) for pair in pairs)
        floor = space.norms.rounding_seminorm(new) or math.inf
        return float(max(change / max(size, floor) for change, size in norms))
