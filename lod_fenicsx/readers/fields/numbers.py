"""Numbers as programs and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from lod_fenicsx.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Digits in groups of three, for each decimal mark.
GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity|∞)|n/?a|n\.a\.|null|none|missing|[-–—?.*]+|#[A-Z/0]+[!?]|#N/[AV]|#NV",
    re.IGNORECASE,
)


def to_number(word: str, decimal: str = ".") -> float:
    """The value of `word`, or NaN if it is not a finite number."""
    if decimal == ",":
        if "." in word and not GROUPED[","].fullmatch(word):
            return math.nan
        word = word.replace(".", "").replace(",", ".")
    if not _NUMBER.fullmatch(word):
        if not GROUPED["."].fullmatch(word):
            return math.nan
        word = re.sub("[, '’]", "", word)
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else math.nan


def is_number(word: str) -> bool:
    """Whether `word` is a finite number with either decimal mark."""
    return not all(math.isnan(to_number(word, mark)) for mark in ".,")


def detect_decimal(path: Path, words: Iterable[tuple[int, str]], semicolons: bool) -> str:
    """The decimal mark of `words`, which come with their line numbers.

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
                unclear = GROUPED[other].fullmatch(word)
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
