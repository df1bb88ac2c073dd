"""Finds the switches and pulses in the data before the steps get there.

The time ahead is cut into intervals. Each is cut further until the bounds of the signals on it
leave no room for a pulse that would matter, and until each switch is located up to rounding.
"""

from dataclasses import dataclass

import numpy as np

from lod_fenicsx.stepping.signals import Signals

#: Times that differ by less than this share of their size count as one.
RESOLUTION = 1e-12
# A switch is a jump if it has most of a signal's change over 1000 instants on either side.
_SURROUNDINGS = 1000
# Equal steps integrate a smooth pulse well while it strays from their chords by less than this
# share of its height. That takes two steps on each flank, or five in the period of a wave.
_BULGE = 0.1
# An interval of time is cut into 8 parts. It may hide an eighth of a step's allowed error.
_PARTS = 8
# The limit of a survey's values. A survey that needs more ends early, and another follows.
_MOST_VALUES = 2**23
# No pulse or switch needs more intervals than this, unless the bounds are much too wide.
_INTERVALS_PER_EVENT = 2000
# Data that swings to both sides may have steps three times as long as the steps in a pulse.
_MOST_LENIENT = 3.0**3
# Below this share of its range, a signal has no shape that matters.
_TAIL = 1e-10
# These shares of a run are spread evenly, but fall in step with no periodic data.
_SCATTERED = np.arange(1, 64) * (5**0.5 - 1) / 2 % 1


@dataclass(frozen=True)
class Survey:
    """The signals over some time.

    Attributes:
        values: The signals at `times`, each over the error that a step may make in its integral.
        ranges: The spread of those values in the whole run, as far as it is known.
        switches: The times of the kinks and jumps.
        jumps: The times of the jumps alone.
        events: About how many pulses or switches there are.
        instant: The shortest time that the survey tells apart.
    """

    times: np.ndarray
    values: np.ndarray
    ranges: np.ndarray
    switches: np.ndarray
    jumps: np.ndarray
    events: int
    instant: float

    @classmethod
    def of(
        cls, signals: Signals, span: tuple[float, float], run: tuple[float, float], share: float
    ) -> "Survey":
        """Survey the signals from the start of `span` to its end, or as far as memory allows.

        Args:
            run: The first and the last time of the run, which tell each signal's usual value.
            share: A step may miss this share of half the integral of a typical pulse.
        """
        instant = RESOLUTION * max(map(abs, span))
        baseline, trusts_bounds = _Baseline(signals, run), True
        most = max(_MOST_VALUES // signals.size, 4 * _INTERVALS_PER_EVENT)
        times = np.linspace(*span, _PARTS**2 + 1)
        while True:
            values, widths = signals.at(times), np.diff(times)
            highest, may_switch = signals.bounds(times[:-1], times[1:])
            ranges = _spread(np.hstack([baseline.values, values]))
            allowed, events = baseline.allowed_errors(values, ranges, widths, share)
            events = max(events, int((may_switch[1:] > may_switch[:-1]).sum()))
            is_open = _may_hide(highest, values, allowed / widths) | may_switch
            is_located = widths <= instant / _PARTS
            if _PARTS * np.count_nonzero(is_open) > most > events * _INTERVALS_PER_EVENT:
                # Terms that cancel leave the bounds too wide. The many values must do instead.
                trusts_bounds = False
            if not trusts_bounds:
                highest = np.fmax(values[:, :-1], values[:, 1:])
                is_open = _may_hide(highest, values, allowed / widths)
                is_open |= may_switch & (_PARTS * np.count_nonzero(may_switch) < most)
            is_open &= ~is_located
            if not is_open.any():
                break
            sizes = np.cumsum(np.where(is_open, _PARTS, 1))
            kept = np.searchsorted(sizes, most, side="right")
            cuts = np.flatnonzero(is_open[:kept])
            inner = times[cuts, None] + widths[cuts, None] * np.arange(1, _PARTS) / _PARTS
            times = np.union1d(times[: kept + 1], inner)
        is_located &= may_switch
        middles, is_jump = times[:-1] + widths / 2, is_located.copy()
        before, after = (
            signals.at(middles[is_located] + side * _SURROUNDINGS * instant) for side in (-1, 1)
        )
        least = np.fmax(np.abs(after - before) / 2, _TAIL * ranges)
        is_jump[is_located] = (np.abs(np.diff(values)[:, is_located]) > least).any(axis=0)
        # Wide bounds blur a switch over several intervals. Keep the first and any with a jump.
        switches = middles[is_jump | (is_located & ~np.append(False, is_located[:-1]))]
        scaled = (values - baseline.base) / allowed
        return cls(times, scaled, ranges / allowed, switches, middles[is_jump], events, instant)

    def next_switch(self, time: float, end: float) -> float | None:
        """Return the first switch after this time, if it comes no later than `end`."""
        later = self.switches[np.searchsorted(self.switches, time + self.instant) :]
        return float(later[0]) if len(later) and later[0] < end + self.instant else None

    def jumps_at(self, time: float) -> bool:
        """Whether a signal has different values just before and just after this time."""
        margin = 2 * self.instant
        first, stop = np.searchsorted(self.jumps, [time - margin, time + margin])
        return bool(stop > first)

    def resolves(self, earlier: float | None, start: float, end: float) -> bool:
        """Whether a step integrates every signal well enough.

        Args:
            earlier: The start of the step before, for BDF2. It is None for an Euler step.
        """
        times, values = self._between(start if earlier is None else earlier, end)
        if earlier is None:
            return not (_spread(values) / 2 * (end - start) > 1).any()
        shares = (times - times[0]) / (times[-1] - times[0])
        chords = values[:, :1] + (values[:, -1:] - values[:, :1]) * shares
        # A parabola is four times as far from its chord over two steps as over one.
        return not (np.abs(values - chords) / 4 * (end - start) > 1).any()

    def rough_steps(self, origin: float, step: float) -> np.ndarray:
        """Return the sorted numbers of equal steps from `origin` that misrepresent the data.

        Such a step has a switch inside it or a jump at an end, or a signal strays from its chord.
        """
        places = (self.times - origin) / step
        numbers, found = np.floor(places), []
        for values, size in zip(self.values, self.ranges[:, 0], strict=True):
            left, right = (np.interp(numbers + side, places, values) for side in (0, 1))
            strays = np.abs(values - left - (right - left) * (places - numbers)) > _BULGE * size
            found.append(numbers[strays & (places[0] <= numbers) & (numbers + 1 <= places[-1])])
        later = self.jumps[self.jumps > self.times[0] + self.instant]
        switches, jumps = (self.switches - origin) / step, (later - origin) / step
        inside = switches[np.abs(switches - np.round(switches)) > 1e-6]
        return np.unique(np.floor(np.concatenate([*found, inside, jumps + 1e-6])))

    def _between(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and values in an interval, without any jumps at its very ends."""
        margin = min(self.instant, (end - start) / 4)
        first, early, at_start = self._locate(start + margin)
        last, late, at_end = self._locate(end - margin)
        kept = slice(first - 1, max(first, last) + 1)
        times, values = self.times[kept].copy(), self.values[:, kept].copy()
        times[0], values[:, 0] = early, at_start
        times[-1], values[:, -1] = late, at_end
        return times, values

    def _locate(self, time: float) -> tuple[int, float, np.ndarray]:
        """Return the index after a time, that time clipped to the survey, and the values there."""
        time = min(max(time, self.times[0]), self.times[-1])
        k = max(int(self.times.searchsorted(time)), 1)
        left, right = self.times[k - 1], self.times[k]
        low, high = self.values[:, k - 1], self.values[:, k]
        return k, time, low + (high - low) * ((time - left) / (right - left))


def _spread(values: np.ndarray) -> np.ndarray:
    return (np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1))[:, None]


def _may_hide(highest: np.ndarray, values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Mark the intervals on which a signal may vary by more than a part of these heights."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (highest - np.fmin(values[:, :-1], values[:, 1:]) > heights / _PARTS).any(axis=0)


class _Baseline:
    """The usual value and the noise of each signal, from samples over the whole run.

    Attributes:
        base: The samples' median, from which the integral of a pulse is measured.
    """

    def __init__(self, signals: Signals, run: tuple[float, float]) -> None:
        times, self._signals = np.interp(_SCATTERED, (0, 1), run), signals
        self.values = signals.at(times)
        self.base = np.median(np.nan_to_num(self.values), axis=1, keepdims=True)
        # The bounds on one instant show how much rounding is left where large terms cancel.
        blur = signals.bounds(times, times + RESOLUTION * np.abs(times))[0] - self.values
        self._noise = np.median(np.nan_to_num(blur), axis=1) + RESOLUTION * np.abs(self.base[:, 0])
        # The errors of a wave's crests cancel those of its troughs, so each may be larger.
        heights = np.nan_to_num(self.values - self.base)
        net, whole = np.abs(heights.sum(axis=1)), np.abs(heights).sum(axis=1)
        self._leniency = np.clip(whole / net.clip(min=1e-300), 1, _MOST_LENIENT)

    def allowed_errors(
        self, values: np.ndarray, ranges: np.ndarray, widths: np.ndarray, share: float
    ) -> tuple[np.ndarray, int]:
        """Return what a step may miss of each signal's integral, and the most rises and falls."""
        heights = np.nan_to_num(np.abs(values - self.base))
        noise = self._noise + RESOLUTION * heights.max(axis=1)
        rows = zip(np.diff(values), noise, strict=True)
        flanks = [1 + np.count_nonzero(np.diff(row[np.abs(row) > n] > 0)) for row, n in rows]
        areas = (heights[:, :-1] + heights[:, 1:]) @ widths / 2 / flanks
        # The far tail of a pulse that lies elsewhere in the run is not worth resolving.
        floors = (_TAIL * np.nan_to_num(ranges[:, 0]) + noise) * widths.sum()
        allowed = np.maximum(share * self._leniency * areas, floors).clip(min=1e-290)
        return self._signals.largest_of_each_part(allowed)[:, None], int(max(flanks))
