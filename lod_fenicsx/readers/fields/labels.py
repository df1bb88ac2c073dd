"""The labels that R, pandas and spreadsheets put round a matrix."""

from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.layout import Stored, arrange
from lod_fenicsx.readers.fields.numbers import MISSING, is_number, to_number
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import Table, bare_name
from lod_fenicsx.readers.text import warn

# What the header has above a column of labels.
_CORNERS = {"", "row", "rows", "index", "id", "name", "label", "unnamed: 0", "y\\x", "y/x"}


def read_labelled(table: Table, spec: FieldFile) -> Stored | None:
    """The matrix without its first column, if the file marks that as labels."""
    if table.width < 2 or len(table.lines) < 2:
        return None
    columns_fall = False
    if _starts_with_numbered_header(table):
        columns_fall = _step(table.first_row()[1:]) < 0
        table = table.without_first_row()
    elif not _has_labels(table):
        return None
    if table.width < 2:
        raise InputError(f"{table.path} has labels, but no values beside them; check the file")
    values = table.columns(range(1, table.width))
    down, across = (spec.axes or "yx")[0], (spec.axes or "yx")[-1]
    if window := {str(axis): ends for axis, ends in spec.window.items()}.get(across):
        # A window counts the columns of the file, as it does where nothing marks the labels.
        if window[0] == 1:
            raise InputError(
                f"{table.path}: column 1 holds the labels of the rows; start window.{across} at 2"
            )
        values = np.pad(values, ((0, 0), (1, 0)))
    # Labels that fall are coordinates, as on a map that has the north on top.
    backwards = down * (_step(table.words(0)) < 0) + across * columns_fall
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


def _starts_with_numbered_header(table: Table) -> bool:
    """Whether an empty corner has evenly spaced numbers beside it and below it."""
    if is_number(table.lines[0].split(table.delimiter)[0].strip()):
        return False
    corner, *names = table.first_row()
    below = table.words(0)[1:]
    from_pandas = names == [str(number) for number in range(max(len(names), 2))]
    numbered = (_step(names) or names == ["0"]) and (_step(below) or _are_names(below))
    return bare_name(corner) in _CORNERS and bool(from_pandas or numbered)


def _has_labels(table: Table) -> bool:
    if table.quotes_labels:
        return True
    corners = [names[0] for names in table.headers() if all(names[1:])]
    # A title may start with such a word too, and so may a row of units with an empty cell.
    named = any(bare_name(corner) in _CORNERS for corner in corners)
    if named and (_step(table.words(0)) or not any(corners)):
        return True
    first = table.lines[0].split(table.delimiter)[0].strip()
    return not is_number(first) and _are_names(table.words(0))


def _are_names(words: list[str]) -> bool:
    return not any(word[:1] in "+-.0123456789" or MISSING.fullmatch(word) for word in words)


def _step(words: list[str]) -> float:
    """The step between evenly spaced numbers, and 0 for any other words."""
    steps = np.diff([to_number(word.replace(",", ".")) for word in words])
    return float(steps[0]) if steps.size and np.allclose(steps, steps[0], 0.1, 0) else 0.0
