"""Chooses the time steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.method import check_choice, check_positive
from lod_fenicsx.stepping.levels import Bdf, Level
from lod_fenicsx.stepping.signals import Signals
from lod_fenicsx.stepping.survey import RESOLUTION, Survey

SCHEMES = {"bdf2": 2, "euler": 1}
# Only the steps themselves can notice what `set_data` does. So a run takes at least 32 steps.
_FEWEST_STEPS = 32
# A step grows only if it can do so by this factor, since a new length needs new matrices.
_WORTH_GROWING = 1.3
# The usual limits of a step controller: how fast a step may grow, and how far it stays below the
# length at which the error would equal the tolerance.
_FASTEST_GROWTH, _SAFETY = 2.0, 0.85
# Times that differ by less than this share of an advance are too close for a step between them.
_MOMENT = 1e-9
# Warn of a run with more steps than this, which takes hours even on a tiny mesh.
_VERY_MANY_STEPS = 1e6
# A pulse that is too short for a fixed step has decayed within 3 steps on either side.
_REACH = 3


@dataclass(frozen=True)
class Stepping:
    """The keys of `[time]` that are also keywords of `TransientProblem`.

    Attributes:
        key: What messages call the step.
    """

    step: float | None = None
    step_tolerance: float = 1e-3
    scheme: str = "bdf2"
    key: str = "step"

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, SCHEMES)
        if self.step is not None:
            check_positive("step", self.step)
        check_positive("step_tolerance", self.step_tolerance)

    @classmethod
    def of(cls, table: Any) -> "Stepping":
        """Read the `[time]` table of a case."""
        return cls(table.step, table.step_tolerance, table.scheme, "time.step")

    @property
    def order(self) -> int:
        """The order of the scheme."""
        return SCHEMES[self.scheme]


@dataclass(frozen=True)
class Pace:
    """What the choice of the next step depends on.

    Attributes:
        step: The length to try, or None at a start.
        smooth: The number of levels since the start or the last jump of the data. The level at the
            jump itself does not count, since u may jump too.
        scale: The largest size of u so far, or of each field. Errors are relative to it.
    """

    step: float | None = None
    smooth: int = 0
    scale: float | list[float] = 0.0


@dataclass(frozen=True)
class Target:
    """Where a step ends.

    Attributes:
        data_time: The time of the step's data. At a jump, that is slightly earlier.
        is_at_jump: Whether the steps must start anew from there.
    """

    time: float
    data_time: float
    is_at_jump: bool = False


class Control:
    """Chooses the steps of one `advance`, whose first and last time are `span`.

    Args:
        run: The first and the last time of the whole run, as far as that is known.
        has_warned: Whether the run has already warned of very many steps.
    """

    def __init__(
        self,
        stepping: Stepping,
        signals: Signals | None,
        span: tuple[float, float],
        run: tuple[float, float],
        has_warned: bool,
    ) -> None:
        self._stepping, self._signals, self.has_warned = stepping, signals, has_warned
        self._run, self.duration = run, run[1] - run[0]
        self._start, self.end = start, end = span
        self._moment = max(_MOMENT * (end - start), 1e-14 * max(abs(start), abs(end)))
        self.shortest, self._longest = 100 * self._moment, self.duration / _FEWEST_STEPS
        self._survey: Survey | None = None
        self._rough_steps = np.zeros(0)
        # Fixed steps are shortened evenly, if that is needed to land on the end.
        self._grid_count = max(math.ceil((end - start) / (stepping.step or math.inf) - 1e-6), 1)
        self._grid_step = 0.0 if stepping.step is None else (end - start) / self._grid_count
        if stepping.step is not None:
            self._check_count(run[1] - start, stepping.step, f"{stepping.key} = {stepping.step:g}")

    def target(self, levels: Sequence[Level], pace: Pace) -> Target:
        """Return the end of the next step."""
        time = levels[-1].time
        if self._grid_step:
            end, step = self._next_on_grid(time), pace.step or math.inf
        else:
            # Steps without an estimate of their error are too short to matter.
            first = min(self._stepping.step_tolerance, 0.1) / 10 * (self.end - time)
            end, step = self.end, min(pace.step or max(first, self.shortest), self._longest)
        order = min(self._stepping.order, pace.smooth + 1)
        earlier = levels[-order].time
        if (survey := self._survey_of(earlier, time)) is None:
            new = _part_way(time, end, step)
            return Target(new, new)
        switch = survey.next_switch(time, end)
        stop = min(switch or math.inf, survey.times[-1], end)
        if stop > end - 10 * self._moment and not (switch and survey.next_switch(switch, end)):
            # A last step of next to no length would leave the outflows to rounding.
            stop = end
        new, follows_data = _part_way(time, stop, step), self._follows_the_data(time)
        while follows_data and new - time > 10 * survey.instant:
            is_euler = not Bdf.after(levels, new, order).lag
            if survey.resolves(None if is_euler else earlier, time, min(new, switch or new)):
                break
            new = _part_way(time, stop, (new - time) / math.sqrt(2))
        if new == stop and switch is not None and survey.jumps_at(switch):
            # Formulas on arrays take times for equal that differ by a hundred times rounding.
            early = min(100 * survey.instant, (new - time) / 2)
            return Target(new, min(new, switch) - early, is_at_jump=True)
        return Target(new, new)

    def after_error(self, pace: Pace, step: float, error: float, order: int) -> tuple[bool, Pace]:
        """Return whether a step with this relative error is accepted, and the next pace."""
        excess = error / self._stepping.step_tolerance
        factor = _SAFETY * max(excess, 1e-10) ** (-1 / (order + 1))
        if not excess <= 1:
            if step <= self.shortest:
                # No step is short enough, so the data has jumped where the clock cannot see it.
                return True, replace(pace, step=None, smooth=0)
            return False, replace(pace, step=step * max(factor, 0.2))
        # A step that was cut short to meet a given time says little about the next.
        wanted = min(step * factor, max(_FASTEST_GROWTH * step, min(pace.step or 0.0, 4 * step)))
        keeps = 0.95 * step <= wanted < _WORTH_GROWING * step
        return True, replace(pace, step=step if keeps else wanted, smooth=pace.smooth + 1)

    def without_error(self, pace: Pace, step: float) -> Pace:
        """Return the pace after a step whose error is not estimated."""
        fixed, length = self._stepping.step, step
        if fixed is not None:
            length = math.inf if pace.step is None else 1.5 * pace.step
        is_shortened = length < (fixed or math.inf)
        return replace(pace, step=length if is_shortened else None, smooth=pace.smooth + 1)

    def _follows_the_data(self, time: float) -> bool:
        """Whether the data may shorten a step. A fixed step stays where the data is smooth."""
        if not self._grid_step:
            return True
        step = self._grid_index(time)
        first, stop = np.searchsorted(self._rough_steps, [step - _REACH, step + _REACH + 1])
        return bool(stop > first)

    def _survey_of(self, earlier: float, time: float) -> Survey | None:
        """Return a survey that covers the last step and some time after it."""
        survey, reach = self._survey, (_REACH + 1) * self._grid_step
        if self._signals is None:
            return None
        start = min(earlier, max(time - reach, self._run[0]))
        if survey and survey.times[0] <= time < survey.times[-1]:
            is_recent = survey.times[0] > start - reach
            if is_recent or time + reach <= survey.times[-1]:
                return survey
        end = self.end + reach + 10 * RESOLUTION * max(-self._start, self.end)
        # With the default tolerance, the errors of all steps in a pulse add up to half a percent.
        share = self._stepping.step_tolerance / 10
        survey = Survey.of(self._signals, (start, end), self._run, share)
        if survey.times[-1] <= time:
            survey = Survey.of(self._signals, (time, end), self._run, share)
        self._survey = survey
        if self._grid_step:
            self._rough_steps = survey.rough_steps(self._start, self._grid_step)
        if survey.times[-1] < end:
            interval = (survey.times[-1] - survey.times[0]) / survey.events
            cause = f"Data that switches or turns every {interval:.2g} near t = {time:g}"
            self._check_count(self._run[1] - time, interval, cause)
        return survey

    def _check_count(self, duration: float, step: float, cause: str) -> None:
        """Refuse more steps than the digits of the time can tell apart, and warn of very many."""
        message = f"{cause} takes {duration / step:.2g} steps up to t = {self._run[1]:g}."
        if duration * RESOLUTION > step:
            raise InputError(f"{message} Such a run would never end. Check the units.")
        if duration > _VERY_MANY_STEPS * step and not self.has_warned:
            self.has_warned = True
            warn(f"{message} Check the units, if that is not intended.")

    def _grid_index(self, time: float) -> int:
        """Return the number of the fixed step that begins at this time, or contains it."""
        return math.floor((time - self._start) / self._grid_step + 1e-6)

    def _next_on_grid(self, time: float) -> float:
        done, count = self._grid_index(time) + 1, self._grid_count
        if done >= count:
            return self.end
        return self._start + (self.end - self._start) * done / count


def _part_way(time: float, stop: float, step: float) -> float:
    """Return the end of a full step, or of the first of equal steps to `stop` if that is near."""
    count = math.ceil((stop - time) / step - 1e-3)
    return stop if count <= 1 else time + ((stop - time) / count if count <= 3 else step)
