"""The labels that R, pandas and spreadsheets put round a matrix."""

import json
import math
import re
from enum import IntEnum
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.layout import Stored, arrange
from lod_fenicsx.readers.fields.numbers import MISSING, is_number, to_number
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import Header, Table, bare_name

# What the header has above a column of labels. That of a map says that they are coordinates.
_MAP_CORNERS = {"y\\x", "y/x"}
_CORNERS = {"", "row", "rows", "index", "id", "name", "label", "unnamed: 0", *_MAP_CORNERS}


class _Evidence(IntEnum):
    """How clearly a file says that its first column holds labels."""

    NONE = 0
    HINT = 1  # The column is read as values, with a warning.
    UNCLEAR = 2  # The file is refused until the case decides.
    DECLARED = 3


def read_labelled(table: Table, spec: FieldFile, dim: int | None) -> Stored | None:
    """The matrix without its first column, if the file declares that to be labels."""
    if table.width < 2 or len(table.lines) < 2:
        return None
    down, across = (spec.axes or "yx")[0], (spec.axes or "yx")[-1]
    window = {str(axis): ends for axis, ends in spec.window.items()}.get(across)
    if _starts_with_numbered_header(table):
        columns_fall = _step(table.first_row()[1:]) < 0
        table = table.without_first_row()
        rows_fall = _step(table.words(0)) < 0
    elif evidence := _evidence(table):
        columns_fall, rows_fall = False, _step(table.words(0)) < 0
        flip = "x" if dim == 1 else down
        if window and window[0] > 1:
            rows_fall = rows_fall and _reverses_beside_a_window(table, spec, evidence, flip)
        elif not _leaves_out_labels(table, spec, evidence, dim):
            fix = f"window.{across} = [2, {table.width}]"
            if rows_fall:
                fix += f', flip = {json.dumps(sorted({flip} ^ {*spec.flip}))}, format = "text"'
            _doubt(table, spec, evidence, fix)
            return None
    else:
        return None
    if table.width < 2:
        raise InputError(f"{table.path} has labels, but no values beside them; check the file")
    values = table.columns(range(1, table.width))
    if window:
        # A window counts the columns of the file, as it does where nothing marks the labels.
        if window[0] == 1:
            raise InputError(
                f"{table.path}: column 1 holds the labels of the rows; start window.{across} at 2"
            )
        values = np.pad(values, ((0, 0), (1, 0)))
    # Labels that fall are coordinates, as on a map that has the north on top.
    backwards = down * rows_fall + across * columns_fall
    if min(values.shape) == 1:
        values, backwards = values.ravel(), "x" if backwards else ""
    array = arrange(table.path, values, spec, wrapped=True)
    return Stored([array], "without its row labels", backwards)


def warn_of_unmarked(path: Path, values: np.ndarray, spec: FieldFile) -> None:
    """Point out a first row or column that only its numbers betray as labels."""
    for name, axis, lines, fix in (
        ("row", "y", values, "skip_rows leaves it out"),
        ("column", "x", values.T, f"window = {{ x = [2, {values.shape[1]}] }} leaves it out"),
    ):
        left_out = any(key == axis and first > 1 for key, (first, _) in spec.window.items())
        counts = np.diff(lines[:2]) == 1
        # Where the next line counts up as well, the field is a ramp.
        like_labels = len(lines[0]) > 3 and lines[0, 0] in (0, 1) and not counts[1].all()
        if like_labels and counts[0].all() and not left_out:
            warn(f"{path}: the first {name} counts up like labels, but was read as values; {fix}")


def _leaves_out_labels(table: Table, spec: FieldFile, evidence: _Evidence, dim: int | None) -> bool:
    """The size that the case expects decides before the file does."""
    if spec.cells:
        return math.prod(spec.cells) <= len(table.lines) * (table.width - 1)
    return evidence is _Evidence.DECLARED or (dim == 1 and not spec.window)


def _doubt(table: Table, spec: FieldFile, evidence: _Evidence, fix: str) -> None:
    if spec.format or spec.cells:
        return
    choice = f'if it holds labels, set {fix}; if it holds values, set format = "text"'
    if evidence is _Evidence.UNCLEAR:
        raise InputError(f"{table.path} does not settle what its first column is; {choice}")
    warn(f"{table.path}: the first column looks like labels, but was read as values; {choice}")


def _reverses_beside_a_window(
    table: Table, spec: FieldFile, evidence: _Evidence, axis: str
) -> bool:
    """Whether labels that fall reverse the rows, although the case's window leaves them out.

    Release 1c87bd3 needed such a window, and then a `flip`, which must not be undone.
    """
    if axis in spec.flip or spec.format:
        return False
    problem = f"{table.path}: the labels in the first column fall"
    choice = (
        f'to put the first row at the highest {axis}, add "{axis}" to flip; to keep the order of '
        'the file, as in release 1c87bd3, set format = "text"'
    )
    if evidence is _Evidence.HINT:
        warn(f"{problem}, but the rows were not reversed; {choice}")
        return False
    if not any(bare_name(header.names[0]) in _MAP_CORNERS for header in table.headers()):
        raise InputError(f"{problem}, and may or may not be coordinates; {choice}")
    warn(f"{problem}, so the rows were reversed; {choice}")
    return True


def _starts_with_numbered_header(table: Table) -> bool:
    """Whether the first row of numbers is a header, with a corner above the labels."""
    if is_number(table.lines[0].split(table.delimiter)[0].strip()):
        return False
    corner, *names = table.first_row()
    below = table.words(0)[1:]
    numbered = (_step(names) or names == ["0"]) and (_step(below) or _are_names(below))
    if bare_name(corner) not in _CORNERS or not (numbered or (names[1:] and _count(names, 0))):
        return False
    if corner or _are_default_labels(names, below):
        return True
    raise InputError(
        f"{table.path}, line {table.line_numbers[0]}, column 1: the value is missing, unless this "
        "row and this column are labels; write y/x there if they are, or else a number, or NaN "
        "with fill"
    )


def _are_default_labels(names: list[str], below: list[str]) -> bool:
    """Whether the numbers round an empty corner are labels, and not a matrix with a gap."""
    if not all(is_number(word) or MISSING.fullmatch(word) for word in below):
        return True
    # pandas numbers the columns from 0, and R and spreadsheets number both axes from 1.
    if _count(names, 0):
        return len(names) > 2 or _count(below, 0)
    return len(names) > 2 and _count(names, 1) and _count(below, 1)


def _evidence(table: Table) -> _Evidence:
    first = table.lines[0].split(table.delimiter)[0].strip()
    if not is_number(first) and _are_names(table.words(0)):
        return _Evidence.DECLARED
    headers = [header for header in table.headers() if all(header.names[1:])]
    marked = [header for header in headers if bare_name(header.names[0]) in _CORNERS]
    if not marked and not table.quotes_labels:
        return _Evidence.NONE
    below = table.words(0)
    found = max((_of_header(table, header, below) for header in marked), default=_Evidence.NONE)
    if table.quotes_labels:
        if _count(below, 1) or not all(map(is_number, below)):
            return _Evidence.DECLARED
        return max(found, _Evidence.UNCLEAR if "".join(below).isdecimal() else _Evidence.HINT)
    if _step(below) or not any(header.names[0] for header in headers):
        return found
    # Both releases read an uneven column as values, whatever its name.
    return _Evidence.HINT if found is _Evidence.DECLARED else _Evidence.NONE


def _of_header(table: Table, header: Header, below: list[str]) -> _Evidence:
    """What a line says that starts like a header above labels, as "row major order" does too."""
    corner, *names = header.names
    # Names such as "a b c" or "V1 V2 V3" differ only in a letter or a number.
    stems = {re.sub(r"^\w$|[\d.,+-]+", "", name) for name in names}
    is_series = len(stems) == 1 < len(names) == len(set(names))
    numbers = sum(map(is_number, names))
    is_plain = header.fits and (is_series or bare_name(corner) in _MAP_CORNERS)
    is_list = is_plain or (header.fits and (not numbers or not corner or names == ["0"]))
    is_header = is_plain or (is_list and header.is_delimited)
    is_skipped = header.number <= table.skip_rows
    if header.is_comment:
        if is_plain and not is_skipped:
            return _Evidence.UNCLEAR
        is_suspect = is_plain or header.is_delimited or abs(_step(below)) == 1
        return _Evidence.HINT if is_suspect else _Evidence.NONE
    if not is_list:
        return _Evidence.HINT if header.fits or abs(_step(below)) == 1 else _Evidence.NONE
    if not corner and not is_series:
        # A row of units may have an empty corner, below a header that names that column.
        above = (h for h in table.headers() if h.number < header.number and not h.is_comment)
        if any(h.is_delimited and h.names[0] for h in above):
            return _Evidence.HINT
    if is_header and (corner or numbers < len(names) or _are_default_labels(names, below)):
        return _Evidence.DECLARED
    return _Evidence.HINT if is_skipped else _Evidence.UNCLEAR


def _count(words: list[str], start: int) -> bool:
    return all(to_number(word.replace(",", ".")) == n for n, word in enumerate(words, start))


def _are_names(words: list[str]) -> bool:
    return not any(word[:1] in "+-.0123456789" or MISSING.fullmatch(word) for word in words)


def _step(words: list[str]) -> float:
    """The step between evenly spaced numbers, and 0 for any other words."""
    steps = np.diff([to_number(word.replace(",", ".")) for word in words])
    return float(steps[0]) if steps.size and np.allclose(steps, steps[0], 0.1, 0) else 0.0
