"""Dates and times as loggers, agencies and spreadsheets spell them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from lod_fenicsx.errors import InputError

#: The seconds in each unit of time. A year has 365.25 days.
UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 31_557_600}
CLOCK = re.compile(
    r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(Z|UTC|[+-]\d\d:?\d\d)?", re.I
)
_DAY = r"\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?[- ][a-z]{3,9}[- ]\d{4}"
_DATE = re.compile(rf"(?P<day>{_DAY}|[a-z]{{3,9}} \d\d?,? \d{{4}})(?:[T ]\s*(?P<clock>.+))?", re.I)
_COMPACT = re.compile(r"((?:1[789]|2[01])\d\d)(\d\d)(\d\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?")
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"


@dataclass(frozen=True)
class Calendar:
    """The moment at which t = 0, and a key of `UNITS`."""

    start: datetime
    unit: str

    def date(self, time: float) -> str:
        """In ISO 8601, to the second."""
        moment = self.start + timedelta(seconds=round(time * UNITS[self.unit]))
        return moment.isoformat(timespec="seconds")

    def times(self, words: Sequence[str], places: Sequence[str]) -> np.ndarray:
        """The t of each date. `places` has what a message calls each."""
        words = [_spelt_out(word) for word in words]
        is_day_first, times = _is_day_first(words, places[0]), []
        for word, place in zip(words, places, strict=True):
            if (moment := _moment(word, is_day_first)) is None:
                raise InputError(f"{place}: {word[:40]!r} is no date; write it like 2024-01-31")
            if (moment.tzinfo is None) != (self.start.tzinfo is None):
                raise InputError(
                    f"{place}: only one of {word!r} and time.start has a time zone; give both "
                    "one, as in 2024-01-31T00:00:00Z, or neither"
                )
            times.append((moment - self.start).total_seconds() / UNITS[self.unit])
        return np.array(times)


def is_date(word: str) -> bool:
    """Whether it has the shape of one, and is no number."""
    return bool(_DATE.fullmatch(word))


def are_compact_dates(words: Sequence[str]) -> bool:
    """Whether all are numbers like 20240131 or 2024013123."""
    return all(_COMPACT.fullmatch(w) and _moment(_spelt_out(w), True) for w in words)


def _spelt_out(word: str) -> str:
    if found := _COMPACT.fullmatch(word):
        return "{}-{}-{} {}:{}:{}".format(*found.groups("00"))
    return word


def _is_day_first(words: Sequence[str], place: str) -> bool:
    """With dots the day comes first everywhere. With other marks, only a number above 12 tells."""
    found = (re.match(r"(\d\d?)[-/](\d\d?)[-/]", word) for word in words)
    pairs = np.array([one.groups() for one in found if one], int).reshape(-1, 2)
    if len(pairs) and pairs.max() <= 12 and (pairs[:, 0] != pairs[:, 1]).any():
        raise InputError(
            f"{place}: in dates like {words[0]!r}, the day and the month could be either way "
            "round; write them like 2024-01-31"
        )
    return not (pairs[:, 1] > 12).any()


def _moment(word: str, is_day_first: bool) -> datetime | None:
    found = _DATE.fullmatch(word)
    if found is None or (clock := CLOCK.fullmatch(found["clock"] or "0:00")) is None:
        return None
    first, second, last = re.findall(r"\w+", found["day"].lower())
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, last
    elif second.isalpha() or (first.isdigit() and (is_day_first or "." in found["day"])):
        year, month, day = last, second, first
    else:
        year, month, day = last, first, second
    hours, minutes, seconds, half, zone = clock.groups("")
    hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
    with suppress(ValueError):
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        zone = "Z" if zone.isalpha() else zone
        midnight = datetime.fromisoformat(f"{year}-{number:02}-{int(day):02}T00:00{zone}")
        rest = 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
        # Many loggers end a day with 24:00.
        if int(hours) <= (12 if half else 24):
            return midnight + timedelta(hours=hour, seconds=rest)
    return None
