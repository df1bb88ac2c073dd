"""The solution at one time, and the formulas that combine the last few."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lod_fenicsx.forms.cell_form import Values
from lod_fenicsx.reduced.model import Reduced, ReducedModel

#: BDF2 magnifies errors in a step that is more than 5 times as long as the last. It uses Euler.
_STEEPEST = 5.0


@dataclass(frozen=True)
class Fine:
    """A fine function, and the storage S(u) on each local cell."""

    u: np.ndarray
    stored: np.ndarray


@dataclass(frozen=True)
class Coarse:
    """A solution of a reduced model, with the constants that it was found for."""

    model: ReducedModel
    found: Reduced
    constants: Values


@dataclass(frozen=True)
class Level:
    """A time level, in fine or in coarse form. A checked step has both. Its methods are collective.

    Attributes:
        gauge: The values at each local cell's gauge nodes.
        amount: The integral of the storage, for each component.
        inflow: The net rate at which sources and boundaries add to the amount.
        flow: The size against which the errors of outflows are measured.
        own: The fine form, if a solve on the fine mesh has found it.
        is_checked: Whether the level was compared with the fine problem.
        errors: What that comparison found, in H¹ and in the outflows.
    """

    time: float
    gauge: np.ndarray
    amount: np.ndarray
    outflows: np.ndarray
    inflow: np.ndarray
    flow: float = 0.0
    own: Fine | None = None
    coarse: Coarse | None = None
    is_checked: bool = True
    errors: tuple[float, float] | None = None
    _tested: list[tuple[ReducedModel, np.ndarray]] = field(default_factory=list, init=False)

    @cached_property
    def fine(self) -> Fine:
        """The fine form, which is computed from the coarse one if need be."""
        if self.own is not None:
            return self.own
        assert self.coarse is not None
        coords, storage = self.coarse.model.coords, self.coarse.model.storage
        u, stored = self.u, self.stored
        # Sampling has counted a slightly different amount. The difference is put where the storage
        # has changed, so that the next step keeps the balance and leaves dry soil alone.
        changes = np.abs(stored - storage.reference_vectors)
        missing = self.amount - coords.fine.sums(stored)
        change = coords.fine.sums(changes)
        shares = coords.fine.constant(missing / np.where(change, change, np.inf))
        return Fine(u, stored + changes * shares)

    @cached_property
    def u(self) -> np.ndarray:
        """The fine function."""
        if self.own is not None:
            return self.own.u
        assert self.coarse is not None
        return self.coarse.model.function(self.coarse.found)

    @cached_property
    def stored(self) -> np.ndarray:
        """S(u) on each local cell, which need not sum to the `amount` of a coarse level."""
        if self.own is not None:
            return self.own.stored
        assert self.coarse is not None
        return self.coarse.model.storage.vectors(self.u, self.coarse.constants)

    def stored_in(self, model: ReducedModel) -> np.ndarray:
        """Return Φᵀ S in a model's space."""
        if self.own is None and self.coarse is not None and self.coarse.model is model:
            return self.coarse.found.stored
        if not self._tested or self._tested[0][0] is not model:
            self._tested[:] = [(model, model.coords.tested(self.fine.stored))]
        return self._tested[0][1]


@dataclass(frozen=True)
class Bdf:
    """dS/dt at `time` ≈ rate (S - S_n - lag (S_n - S_n-1)). Implicit Euler has no lag."""

    time: float
    rate: float
    lag: float

    @classmethod
    def after(cls, levels: Sequence[Level], time: float, order: int) -> "Bdf":
        """Return the backward difference formula of at most this order."""
        step = time - levels[-1].time
        ratio = step / (levels[-1].time - levels[-2].time) if order > 1 else 0.0
        ratio *= ratio <= _STEEPEST
        # Equal steps must give the very same matrix, although their times are rounded.
        rate = float(f"{(1 + 2 * ratio) / (1 + ratio) / step:.10e}")
        return cls(time, rate, ratio**2 / (1 + 2 * ratio))

    def history(self, stored: Sequence[np.ndarray]) -> np.ndarray:
        """Return the right-hand side from the earlier levels, given their storage."""
        if not self.lag:
            return self.rate * stored[-1]
        return self.rate * (stored[-1] + self.lag * (stored[-1] - stored[-2]))

    @property
    def depth(self) -> int:
        """The number of earlier levels that the formula reads."""
        return 2 if self.lag else 1


def extrapolate(times: Sequence[float], values: Sequence[np.ndarray], time: float) -> np.ndarray:
    """Evaluate the polynomial through the values at another time. Equal values stay exact."""
    result = values[-1].copy()
    for k, value in enumerate(values[:-1]):
        others = (*times[:k], *times[k + 1 :])
        result += math.prod((time - t) / (times[k] - t) for t in others) * (value - values[-1])
    return result
