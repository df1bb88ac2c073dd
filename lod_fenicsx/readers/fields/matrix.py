"""A matrix in a text file, with the labels that R, pandas and spreadsheets put round it."""

import math
import re
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.readers.fields.layout import Stored, arrange
from lod_fenicsx.readers.fields.numbers import MISSING, header_number, is_number
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import Table, bare_name

# The words that a header has above a column of labels. y/x says that the labels are coordinates.
_MAP_CORNERS = {"y\\x", "y/x"}
_CORNERS = {"", "row", "rows", "index", "id", "name", "label", "unnamed: 0", *_MAP_CORNERS}


def read_matrix(table: Table, spec: FieldFile) -> Stored:
    """Read a matrix, or with `cells` a list of numbers in lines of any length."""
    if labelled := _read_labelled(table, spec):
        return labelled
    values = table.numbers() if spec.cells else table.columns(range(table.width))
    if values.ndim == 2 and min(values.shape) == 1:
        values = values.ravel()
    elif values.ndim == 2 and not spec.cells:
        _check_unmarked(table.path, values, spec)
    return Stored([arrange(table.path, values, spec, wrapped=True)])


def _read_labelled(table: Table, spec: FieldFile) -> Stored | None:
    """Read the matrix without its first column if that holds labels, and else return None."""
    if table.width < 2 or len(table.lines) < 2:
        return None
    down, across = (spec.axes or "yx")[0], (spec.axes or "yx")[-1]
    corner, names = "", list[str]()
    if _starts_with_numbered_header(table):
        corner, *names = table.first_row()
        table = table.only([k > 0 for k in range(len(table.lines))])
    elif not _has_labels(table, spec):
        return None
    values = table.columns(range(1, table.width))
    labels = {down: table.words(0), across: names}
    if window := {str(axis): ends for axis, ends in spec.window.items()}.get(across):
        # A window counts the columns of the file, as it does where nothing marks the labels.
        if window[0] == 1:
            raise InputError(
                f"{table.path}: column 1 holds the labels of the rows; start window.{across} at 2"
            )
        values = np.pad(values, ((0, 0), (1, 0)))
        labels[across] = names and [str(header_number(names[0]) - _step(names)), *names]
    # Labels that fall are coordinates, as on a map that has the north on top.
    backwards = "".join(axis for axis in labels if _step(labels[axis]) < 0)
    geometry = None
    if min(values.shape) == 1:
        values, backwards = values.ravel(), "x" if backwards else ""
    elif bare_name(corner) in _MAP_CORNERS and all(map(_step, labels.values())):
        geometry = Geometry.of_centres({a: [*map(header_number, own)] for a, own in labels.items()})
    array = arrange(table.path, values, spec, wrapped=True)
    return Stored([array], "without its row labels", backwards, geometry)


def _check_unmarked(path: Path, values: np.ndarray, spec: FieldFile) -> None:
    """Refuse a first row or column that counts up like labels, but is not marked as labels."""
    for name, axis, lines, fix in (
        ("row", "y", values, "skip_rows"),
        ("column", "x", values.T, f"window = {{ x = [2, {values.shape[1]}] }}"),
    ):
        left_out = any(key == axis and first > 1 for key, (first, _) in spec.window.items())
        counts = np.diff(lines[:2]) == 1
        # Where the next line counts up as well, the field is a ramp.
        like_labels = len(lines[0]) > 3 and lines[0, 0] in (0, 1) and not counts[1].all()
        if like_labels and counts[0].all() and not (left_out or spec.format):
            raise _ambiguous(path, name, fix)


def _ambiguous(path: Path, name: str, fix: str) -> InputError:
    return InputError(
        f"{path} does not settle what its first {name} is; if it holds labels, set {fix}; if it "
        'holds values, set format = "text"'
    )


def _has_labels(table: Table, spec: FieldFile) -> bool:
    """Whether the first column holds labels. The size that the case expects decides first."""
    headers = [header for header in table.headers() if all(header.names[1:])]
    marked = [header for header in headers if bare_name(header.names[0]) in _CORNERS]
    has_names = not _starts_with_number(table) and _are_names(table.words(0))
    if not (marked or has_names or table.quotes_labels):
        return False
    if spec.cells:
        return math.prod(spec.cells) <= len(table.lines) * (table.width - 1)
    step = _step(table.words(0))
    if has_names or (table.quotes_labels and (marked or step == 1)):
        return True
    for (corner, *names), is_comment, is_delimited in marked:
        # Names such as "a b c" or "V1 V2 V3" differ only in a letter or a number.
        is_series = len({re.sub(r"^\w$|[\d.,+-]+", "", name) for name in names}) == 1 < len(names)
        # A row of units may have an empty corner, below a header that names that column.
        is_named = any(h.names[0] and h.is_delimited and not h.is_comment for h in headers)
        is_index = step if corner else not is_named or is_series
        if is_index and not is_comment and (is_delimited or is_series):
            return True
    is_a_title = all(h.is_comment and not h.is_delimited for h in marked) and abs(step) != 1
    if is_a_title or spec.format or spec.window.get("x", (1,))[0] > 1:
        return False
    raise _ambiguous(table.path, "column", f"window = {{ x = [2, {table.width}] }}")


def _starts_with_numbered_header(table: Table) -> bool:
    """Whether the first row of numbers is a header, with a corner above the labels."""
    if _starts_with_number(table):
        return False
    corner, *names = table.first_row()
    below = table.words(0)[1:]
    numbered = (_step(names) or names == ["0"]) and (_step(below) or _are_names(below))
    numbered = numbered or (len(names) > 1 and _counts_from(names, 0))
    if bare_name(corner) not in _CORNERS or not numbered:
        return False
    # pandas numbers the columns from 0, and R and spreadsheets number both axes from 1.
    is_pandas = _counts_from(names, 0) and (len(names) > 2 or _counts_from(below, 0))
    is_r = len(names) > 2 and _counts_from(names, 1) and _counts_from(below, 1)
    if corner or is_pandas or is_r or _are_names(below):
        return True
    raise InputError(
        f"{table.place(0)}, column 1: the value is missing, unless this row and this column are "
        "labels; write y/x there if they are, or else a number, or NaN with fill"
    )


def _starts_with_number(table: Table) -> bool:
    """Whether the first cell is a number. Only the first line is split, which keeps this cheap."""
    return is_number(table.lines[0].split(table.delimiter.strip(" ") or None)[0].strip())


def _counts_from(words: list[str], start: int) -> bool:
    return all(header_number(word) == n for n, word in enumerate(words, start))


def _are_names(words: list[str]) -> bool:
    return not any(word[:1] in "+-.0123456789" or MISSING.fullmatch(word) for word in words)


def _step(words: list[str]) -> float:
    """Return the step between evenly spaced numbers, and 0 for any other words."""
    steps = np.diff([*map(header_number, words)])
    return float(steps[0]) if steps.size and np.allclose(steps, steps[0], 0.1, 0) else 0.0
