"""Dirichlet values as coefficients of a learned space's hats and lifts."""

from collections.abc import Iterable

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.lifting import split_dirichlet
from lod_fenicsx.reduced.space import LearnedSpace
from lod_fenicsx.runtime.parallel import total

# Boundary values that keep changing their shape would add lifts without end. So beyond this many,
# the earlier ones are dropped.
_MOST_LIFTS = 6
# Values count as a combination of the lifts if no more than this share of them is left over.
_EXACT = 1e-12


class Lifting:
    """Represents values at this rank's fixed nodes by hats and lifts. Its methods are collective.

    Attributes:
        indicators: The values of the ψ of each outflow.
    """

    def __init__(self, fine: FineSpace) -> None:
        self._fine, self.indicators = fine, fine.fixed.indicators.toarray()
        self.first_lifts = self._joined(self.indicators[:0], self.indicators)

    def lifts_for(self, lifts: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
        """Return these lifts, and as many more as the given values need."""
        joined = self._joined(lifts, values)
        if len(joined) > len(self.first_lifts) + _MOST_LIFTS:
            return self._joined(self.first_lifts, values)
        return joined

    def vector(self, space: LearnedSpace, values: np.ndarray) -> np.ndarray:
        """Return the coarse vector that has these values, and is zero at the free functions."""
        coarse, remainder = self._split(values)
        factors = total(self._fine.comm, space.lifts @ remainder)
        if not self._is_nothing(remainder - factors @ space.lifts, values):
            raise ConvergenceError("the space lacks these boundary values")
        return space.vector(coarse, np.zeros(space.counts.sum()), factors)

    def _joined(self, lifts: np.ndarray, values: Iterable[np.ndarray]) -> np.ndarray:
        for given in values:
            rest = self._split(given)[1]
            # Gram-Schmidt is exact to rounding only when it is done twice.
            for _ in range(2):
                rest = rest - total(self._fine.comm, lifts @ rest) @ lifts
            if not self._is_nothing(rest, given):
                lifts = np.vstack([lifts, rest / self._fine.comm.allreduce(rest @ rest) ** 0.5])
        return lifts

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coarse, remainder = split_dirichlet(self._fine, values)
        return coarse, remainder[self._fine.fixed.indices]

    def _is_nothing(self, rest: np.ndarray, values: np.ndarray) -> bool:
        left, size = total(self._fine.comm, np.array([rest @ rest, values @ values]))
        return bool(left <= _EXACT**2 * size)
