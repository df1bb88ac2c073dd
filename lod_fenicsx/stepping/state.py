"""Where a run stands. A state never changes, so going back to an earlier one costs nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.reduced.inspection import AccumulatedError, UncheckedTime
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.stepping.control import Pace
from lod_fenicsx.stepping.levels import Bdf, Level, extrapolate


@dataclass(frozen=True)
class Motion:
    """The distances of a new level from the earlier levels, as root mean squares of values.

    The arrays have an entry for each field. A field that stores nothing gets zero, since it has
    no error in time of its own.

    Attributes:
        size: The distance from the level's own mean, or from the initial values if that is larger.
        misfit: The distance from the extrapolation of the earlier levels.
        change: The distance from the last level, over the distance from the level's own mean.
        is_foreseen: Whether extrapolation was clearly the better guess, even at the worst node.
    """

    size: np.ndarray
    misfit: np.ndarray
    change: np.ndarray
    is_foreseen: bool


@dataclass(frozen=True)
class State:
    """All that the next step depends on. Its methods are collective.

    Attributes:
        levels: The last few time levels, up to the present one.
        start, initial, initial_amount: The `time`, `gauge` and `amount` of the initial level.
        accumulated: The error that the last check or inspection has found.
        reduced_time: How much of the time since that check was covered by unchecked steps.
        entered, last_entered: The scheme's sum of the net inflow, in all steps and in the last.
        passed, last_passed: The two sums of the flows from the stepper's meter, if it has one.
        speed: How fast u changes, relative to its spread.
        extrapolates: Whether extrapolation has lately been a better guess than the last level.
        rejections: How many attempts at the next step have had too large an error.
        discarded: What the check has made of a reduced attempt at the next step, if that missed the
            tolerance. The step is then taken on the fine mesh.
        formula: The formula of the last step, unless the state was read from a file.
    """

    levels: tuple[Level, ...]
    start: float
    initial: np.ndarray
    initial_amount: np.ndarray
    accumulated: AccumulatedError
    entered: np.ndarray
    last_entered: np.ndarray
    passed: np.ndarray | None = None
    last_passed: np.ndarray | None = None
    reduced_time: float = 0.0
    pace: Pace = Pace()  # noqa: RUF009
    speed: float = 0.0
    extrapolates: bool = False
    steps: int = 0
    checked_steps: int = 0
    rejections: int = 0
    discarded: Level | None = None
    formula: Bdf | None = None

    @classmethod
    def first(cls, level: Level) -> "State":
        """Return the state at the initial values."""
        error, inflow = AccumulatedError(level.time), level.inflow
        return cls((level,), level.time, level.gauge, level.amount, error, inflow, inflow)

    @property
    def time(self) -> float:
        """The time of the present level."""
        return self.levels[-1].time

    @property
    def imbalance(self) -> np.ndarray:
        """What has been stored since the start, minus what has entered."""
        return self.levels[-1].amount - self.initial_amount - self.entered

    def share_of(self, step: float, duration: float) -> float:
        """Return the share of the tolerance that the next step may use up, since errors add up.

        It is the step's share of the run, or of the change of u. That change is known only once
        some steps have been taken.
        """
        return min(max(self.speed * step, step / duration, 0.1 / (1 + self.steps) ** 2), 0.2)

    def interval(self, time: float) -> UncheckedTime:
        """Return the time from the last error estimate to the end of one more reduced step."""
        share = (self.reduced_time + time - self.time) / (time - self.accumulated.time)
        return UncheckedTime(self.accumulated, time, share)

    def motion(
        self, space: FineSpace, level: Level, known: Sequence[Level], may_dry: bool
    ) -> Motion:
        """Compare a level with the known levels: at all nodes if it is fine, else at the gauges.

        Args:
            may_dry: Whether cells can run dry. The head there means nothing, and may jump.
        """
        levels = *(known or self.levels[-1:]), level
        *earlier, new = (one.gauge if level.coarse else one.u for one in levels)
        times = [one.time for one in known]
        guess = extrapolate(times, earlier, level.time) if known else earlier[0]
        gauge, count = space.element.gauge_nodes, len(space.topology.cells)
        inactive, values = space.inactive_nodes, level.gauge
        if inactive is None:
            mean = space.sums(values) / (count * len(space.element.scalar.gauge_nodes))
        else:
            is_active = ~inactive[:, gauge]
            mean = space.sums(values * is_active) / space.sums(is_active).clip(min=1)
        mean = mean[np.arange(len(gauge)) % len(mean)]
        differences = [values - self.initial, new - guess, new - earlier[-1], values - mean]
        if may_dry and not level.coarse:
            differences[1] *= np.all([a.stored != b.stored for a, b in pairwise(levels)], axis=0)
        if inactive is not None:
            nodes = gauge if level.coarse else slice(None)
            columns = gauge, nodes, nodes, gauge
            differences = [d[~inactive[:, c]] for d, c in zip(differences, columns, strict=True)]
        masks, fields = space.composition.masks, [differences]
        if len(masks) > 1:
            masks = masks & (space.sums(np.abs(level.fine.stored)) > 0)
            fields = [[d.reshape(-1, len(own))[:, own] for d in differences] for own in masks]
        sums = np.array([[[np.vdot(d, d), d.size] for d in one] for one in fields])
        squares, counts = total(space.comm, sums).T
        gone, misfit, change, spread = np.sqrt(squares / counts.clip(min=1))
        extremes = [[largest(space.comm, np.abs(d)) for d in one[1:3]] for one in fields]
        is_foreseen = all(worst < farthest / 4 for worst, farthest in extremes if farthest > 0)
        # A solution that is constant up to rounding has no error to speak of.
        height = (masks * np.abs(mean[: space.components])).max(axis=1)
        size = np.max([gone, spread, 1e-9 * height], axis=0)
        relative_change = change / np.where(spread > 0, spread, np.inf)
        return Motion(size, misfit, relative_change, is_foreseen and bool(change.any()))

    def metered(self, flows: np.ndarray, formula: Bdf) -> "State":
        """Add the meter's flows of one more step. A run that began without them has NaN sums."""
        nothing = np.full(flows.shape, np.nan if self.steps else 0.0)
        passed, last = (nothing if a is None else a for a in (self.passed, self.last_passed))
        last = flows / formula.rate + formula.lag * last
        return replace(self, passed=passed + last, last_passed=last)

    def followed_by(self, level: Level, formula: Bdf, pace: Pace, motion: Motion) -> "State":
        """Return the state after a step."""
        entered = level.inflow / formula.rate + formula.lag * self.last_entered
        return replace(
            self,
            levels=(*self.levels[-2:], level),
            pace=pace,
            reduced_time=self.reduced_time + (level.time - self.time) * (level.own is None),
            entered=self.entered + entered,
            last_entered=entered,
            speed=float(motion.change.max()) / (level.time - self.time),
            extrapolates=motion.is_foreseen,
            steps=self.steps + 1,
            checked_steps=self.checked_steps + level.is_checked,
            rejections=0,
            discarded=None,
            formula=formula,
        )
