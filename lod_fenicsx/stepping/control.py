"""Chooses the time steps."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.method import nearest
from lod_fenicsx.stepping.clock import Clock

SCHEMES = {"bdf2": 2, "euler": 1}
# Data that the steps never sample cannot be noticed. So a run takes at least this many.
_FEWEST_STEPS = 32
# A step grows only if it can do so by this factor, since a new length needs new matrices.
_WORTH_GROWING, _FASTEST_GROWTH, _SAFETY = 1.3, 2.0, 0.85
# Times that differ by this share of the run are a moment apart.
_MOMENT = 1e-9


@dataclass(frozen=True)
class Stepping:
    """The keys of `[time]` that are also keywords of `TransientProblem`."""

    step: float | None = None
    step_tolerance: float = 1e-3
    scheme: str = "bdf2"

    def __post_init__(self) -> None:
        if not (isinstance(self.scheme, str) and self.scheme in SCHEMES):
            hint = nearest(str(self.scheme), SCHEMES)
            raise InputError(
                f"scheme must be one of {', '.join(SCHEMES)}, not {self.scheme!r}.{hint}"
            )
        for key in ("step", "step_tolerance"):
            value = getattr(self, key)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if (key, value) != ("step", None) and not (is_number and 0 < value < math.inf):
                raise InputError(f"{key} must be a positive number, not {value!r}.")

    @classmethod
    def of(cls, table: Any) -> "Stepping":
        """From an object that has these attributes among others."""
        return cls(**{field.name: getattr(table, field.name) for field in fields(cls)})


@dataclass(frozen=True)
class Pace:
    """What the choice of the next step depends on.

    Attributes:
        step: The length to try, or None at a start.
        smooth: The levels since the start or the last jump of the data. The level at the jump
            itself does not count, since u may jump too.
        scale: The largest size of u so far, to which errors are relative.
    """

    step: float | None = None
    smooth: int = 0
    scale: float = 0.0


@dataclass(frozen=True)
class Target:
    """Where a step ends.

    Attributes:
        data_time: The time of its data. At a jump, that is a moment earlier.
        is_at_jump: Whether the steps must start anew from there.
    """

    time: float
    data_time: float
    is_at_jump: bool = False


class Control:
    """The steps of one `advance`, from `start` to `end`.

    Args:
        duration: That of the whole run, as far as it is known.
    """

    def __init__(
        self, stepping: Stepping, clock: Clock, start: float, end: float, duration: float
    ) -> None:
        self._stepping, self._clock, self._start, self._end = stepping, clock, start, end
        self._longest = duration / _FEWEST_STEPS
        self._moment = max(_MOMENT * (end - start), 1e-14 * max(abs(start), abs(end)))

    def target(self, time: float, pace: Pace) -> Target:
        """The end of the next step."""
        moment, clock = self._moment, self._clock
        if self._stepping.step is not None:
            new = _part_way(time, self._next_on_grid(time), pace.step or math.inf)
            return Target(new, new)
        # The first two steps have no estimate of their error, so they are too short to matter.
        first = min(self._stepping.step_tolerance, 0.1) / 10 * (self._end - time)
        step = min(pace.step or max(first, 100 * moment), self._longest)
        stop = min(time + 2 * step, self._end)
        kink = (
            clock.next_kink(time + 10 * moment, stop + moment)
            if stop > time + 10 * moment
            else None
        )
        if kink is None:
            new = _part_way(time, self._end, step)
            return Target(new, new)
        kink = self._end if kink > self._end - 10 * moment else kink
        new = _part_way(time, kink, step)
        if new == kink and clock.jumps(kink - moment, kink + moment, time + moment):
            return Target(new, new - moment, is_at_jump=True)
        return Target(new, new)

    def after_error(self, pace: Pace, step: float, error: float, order: int) -> tuple[bool, Pace]:
        """Whether a step with this relative error is accepted, and the pace that follows."""
        excess = error / self._stepping.step_tolerance
        factor = _SAFETY * max(excess, 1e-10) ** (-1 / (order + 1))
        if not excess <= 1:
            if step <= 100 * self._moment:
                # No step is short enough, so the data has jumped where the clock cannot see it.
                return True, replace(pace, step=None, smooth=0)
            return False, replace(pace, step=step * max(factor, 0.2))
        # A step that was cut short to meet a given time says little about the next.
        wanted = min(step * factor, max(_FASTEST_GROWTH * step, min(pace.step or 0.0, 4 * step)))
        keeps = 0.95 * step <= wanted < _WORTH_GROWING * step
        return True, replace(pace, step=step if keeps else wanted, smooth=pace.smooth + 1)

    def without_error(self, pace: Pace, step: float) -> Pace:
        """The pace after a step whose error is not estimated."""
        fixed, length = self._stepping.step, step
        if fixed is not None:
            length = math.inf if pace.step is None else 1.5 * pace.step
        return replace(
            pace, step=length if length < (fixed or math.inf) else None, smooth=pace.smooth + 1
        )

    def after_failure(self, pace: Pace, time: float, step: float, error: ConvergenceError) -> Pace:
        """The pace after Newton's method has failed."""
        if step <= 100 * self._moment:
            raise ConvergenceError(
                f"No time step from t = {time:g} succeeds, not even one of {step:.2g}: "
                f"{str(error).rstrip('.')}. The solution may blow up there, or cease to exist."
            ) from None
        return replace(pace, step=step / (4 if self._stepping.step is None else 2))

    def _next_on_grid(self, time: float) -> float:
        """Fixed steps are shortened evenly, if that is needed to land on the end."""
        span = self._end - self._start
        count = max(math.ceil(span / (self._stepping.step or span) - 1e-6), 1)
        done = math.floor((time - self._start) / span * count + 1e-6) + 1
        return self._end if done >= count else self._start + span * done / count


def _part_way(time: float, stop: float, step: float) -> float:
    """The end of a full step, or of the first of equal ones to `stop` if that is near."""
    count = math.ceil((stop - time) / step - 1e-3)
    return stop if count <= 1 else time + ((stop - time) / count if count <= 3 else step)
