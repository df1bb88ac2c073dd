"""Numbers as programs and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Digits in groups of three, for each decimal mark.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity|∞)|n/?a|n\.a\.|null|none|missing|[-–—?.*]+|#[A-Z/0]+[!?]|#N/[AV]|#NV",
    re.IGNORECASE,
)
# The usual marks of gaps: nines or other repeated digits, and the ends of the integer types.
_MARK = re.compile(
    r"-99|-?99+\.9+|-?999+|-([1-8])\1\1+|([1-8])\2{3,}|-?3276[78]|65535|-?214748364[78]|4294967295"
)


def gap_marks(values: np.ndarray) -> list[float]:
    """Return the numbers such as -9999 or 1e30 that lie far outside all other values."""
    marks, others = list[float](), values
    while others.size and len(marks) < 8:
        low, high = float(np.fmin.reduce(others, None)), float(np.fmax.reduce(others, None))
        words = {v: f"{v:.7g}" if v % 1 else f"{v:.0f}" for v in (low, high)}
        found = [v for v, word in words.items() if abs(v) >= 1e19 or _MARK.fullmatch(word)]
        if not found:
            reach = max(high - low, abs(low), abs(high))
            return [v for v in marks if max(low - v, v - high) > reach or v < 0 <= low]
        marks, others = marks + found, others[~np.isin(others, found)]
    return []


def to_number(word: str, decimal: str = ".") -> float:
    """Return the value of `word`, or NaN if it is not a finite number."""
    if decimal == ",":
        if "." in word and not _GROUPED[","].fullmatch(word):
            return math.nan
        word = word.replace(".", "").replace(",", ".")
    if not _NUMBER.fullmatch(word):
        if not _GROUPED["."].fullmatch(word):
            return math.nan
        word = re.sub("[, '’]", "", word)
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else math.nan


def header_number(word: str) -> float:
    """Return the value of a word in a header or label, where a point or a comma is decimal."""
    return to_number(word.replace(",", "."))


def is_number(word: str) -> bool:
    """Whether `word` is a finite number with either decimal mark."""
    return not all(math.isnan(to_number(word, mark)) for mark in ".,")


def detect_decimal(path: Path, words: Iterable[tuple[int, str]], semicolons: bool) -> str:
    """Return the decimal mark of `words`, which come with their line numbers.

    A mark before exactly three digits may group thousands, so it proves nothing. Such a point is
    still taken as decimal, except between semicolons, where decimal commas are the custom.
    """
    proven: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    groups_digits = False
    for line, word in words:
        for mark, other in (".,", ",."):
            if mark not in word or (mark in proven and other not in word):
                continue
            if not math.isnan(to_number(word, mark)):
                unclear = _GROUPED[other].fullmatch(word)
                (doubtful if unclear else proven).setdefault(mark, (line, word))
                groups_digits |= other in word
    if len(proven) == 2:
        (line, word), (other_line, other_word) = proven.values()
        raise InputError(
            f"{path} mixes decimal marks: {word!r} on line {line} and {other_word!r} on line "
            f"{other_line}; use one of them throughout"
        )
    mark = next(iter(proven), "" if semicolons else ".")
    doubtful.pop(mark, None)
    if doubtful and not groups_digits:
        line, word = min(doubtful.values())
        raise InputError(
            f"{path}, line {line}: the mark in {word!r} may be decimal or may group thousands; "
            'say which is the decimal mark with decimal = "," or decimal = "."'
        )
    return mark or "."
