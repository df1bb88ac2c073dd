"""Convert dates to times t. dateutil parses each, and the column decides if days come first."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from dateutil import parser

from lod_fenicsx.errors import InputError

#: The seconds in each unit of time. A year has 365.25 days.
UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 31_557_600}
# The hours by which the zones of agencies' files are ahead of UTC.
_ZONES = {"EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10, "CET": 1, "MEZ": 1}
_ZONES |= {"EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7, "AKDT": -8, "CEST": 2, "MESZ": 2, "BST": 1}
#: Matches a cell that continues the date before it: a time of day, AM or PM, or a zone.
CLOCK = re.compile(
    rf"(?i:\d\d?:\d\d.*|[AP]\.?M\.?)|[+-]\d\d:\d\d|[+-][01]\d[03]0|Z|UTC|GMT|{'|'.join(_ZONES)}"
)
#: The day from which a spreadsheet counts its serial dates.
EPOCH = datetime(1899, 12, 30)
#: Numbers in this range may be serial dates, of the years 1927 to 2119.
SERIALS = (10_000, 80_000)
_COMPACT = re.compile(r"((?:1[789]|2[01])\d\d)(0\d|1[012])([0-3]\d)?([0-2]\d)?([0-5]\d)?([0-5]\d)?")
_DAY = timedelta(1)
_THREE_NUMBERS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d+)")


@dataclass(frozen=True)
class Calendar:
    """The date at which t = 0, and the unit of t, which is a key of `UNITS`."""

    start: datetime
    unit: str

    def date(self, time: float) -> str:
        """Return the date of a time t in ISO 8601, to the second."""
        moment = self.start + timedelta(seconds=round(time * UNITS[self.unit]))
        return moment.isoformat(timespec="seconds")

    def times(self, words: Sequence[str], places: Sequence[str]) -> np.ndarray:
        """Return the time t of each date. `places` has the file and line of each, for messages."""
        info = parser.parserinfo(dayfirst=_is_day_first(words, places[0]))
        # Years of two digits lie within 50 years of the start.
        info._year, info._century = self.start.year, self.start.year // 100 * 100  # type: ignore[attr-defined]
        moments = [_moment(word, place, info) for word, place in zip(words, places, strict=True)]
        for k, (moment, place) in enumerate(zip(moments, places, strict=True)):
            if (moment.tzinfo is None) != (self.start.tzinfo is None):
                raise InputError(
                    f"{place}: only one of {words[k]!r} and time.start has a time zone; give both "
                    "one, as in 2024-01-31T00:00:00Z, or neither"
                )
            is_in_order = (
                not k or (moment - moments[k - 1]) / (moments[-1] - moments[0] or _DAY) > 0
            )
            if not is_in_order and _may_repeat(moment):
                raise InputError(
                    f"{place}: {words[k]!r} is in the hour that clocks repeat in autumn; give the "
                    "dates their zone, as in +02:00 and +01:00, or export them in UTC"
                )
        return np.array([(one - self.start).total_seconds() for one in moments]) / UNITS[self.unit]


def is_date(word: str, may_be_number: bool = False) -> bool:
    """Whether a word has the form of a date. With `may_be_number`, 20240131 counts too."""
    is_spelt = re.match(r"(?i)\d+([-/.])\d+\1\d|\d+[-/]\d+$|(\d+\W*)?[a-z]{3,9}\W+\d\d?", word)
    return bool(is_spelt or (may_be_number and _COMPACT.fullmatch(word.partition(" ")[0])))


def _is_day_first(words: Sequence[str], place: str) -> bool:
    """Whether days precede months. With dots they do; otherwise only a number above 12 tells."""
    if not (found := [one for word in words if (one := _THREE_NUMBERS.match(word))]):
        return False
    first, second, last = np.array([one.group(1, 3, 4) for one in found], int).T
    if last.max() < 100 and len(set(last)) > max(len(set(first)), len(set(second))):
        doubt = "the year could be first or last"
    elif found[0][2] == "." or max(first) > 12 >= max(second) or (first == second).all():
        return True
    elif max(second) > 12 >= max(first):
        return False
    else:
        doubt = "the day and the month could be either way round"
    raise InputError(f"{place}: in dates like {words[0]!r}, {doubt}; write them like 2024-01-31")


def _moment(word: str, place: str, info: parser.parserinfo) -> datetime:
    text = re.sub(rf"^{_COMPACT.pattern}(?= |$)", _spelt_out, word)
    # A spreadsheet writes a month as Jan-24, and many loggers end a day with 24:00.
    text = re.sub(r"^([^\W\d]{3,9})[- ](\d\d)$", r"1 \1 \2", text)
    text, late = re.subn(r"(?<=[ T])24:00", "00:00", text)
    zones = {name: 3600 * hours for name, hours in _ZONES.items()}
    try:
        # dateutil only warns of a zone that it does not know.
        with warnings.catch_warnings(action="error"):
            moment = parser.parser(info).parse(text, datetime.min, tzinfos=zones)
    except (ValueError, OverflowError, Warning):
        moment = datetime.min
    if moment.year == datetime.min.year:
        raise InputError(f"{place}: {word[:40]!r} is no date; write it like 2024-01-31 13:00")
    return moment + late * _DAY


def _spelt_out(compact: re.Match[str]) -> str:
    year, month, _, *clock = compact.groups("00")
    return f"{year}-{month}-{compact[3] or '01'}" + f" {':'.join(clock)}" * bool(compact[4])


def _may_repeat(moment: datetime) -> bool:
    is_at_night = moment.weekday() == 6 and 1 <= moment.hour <= 3
    return moment.tzinfo is None and is_at_night and moment.month in (4, 9, 10, 11)
