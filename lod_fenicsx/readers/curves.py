"""Read a measured curve from two columns of a text, CSV or Excel file."""

import re
from collections.abc import Callable
from datetime import timedelta
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictFloat

from lod_fenicsx.curves import SORTED, first_unsorted
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.dates import CLOCK, EPOCH, SERIALS, UNITS, Calendar, is_date
from lod_fenicsx.readers.fields.numbers import gap_marks
from lod_fenicsx.readers.fields.table import Table, bare_name, split_table
from lod_fenicsx.readers.sheets import read_sheet
from lod_fenicsx.readers.text import file_suffix, read_text
from lod_fenicsx.runtime.progress import log

_CLOCK_HEADER = re.compile("(?i)time|hour|hh|clock|zeit|heure|hora|half|[ap]m|zone|tz")
_GAP_ADVICE = "gaps are filled from the rows around them, so write in any values that you know"


class CurveFile(BaseModel):
    """A table of a function y(x). Columns go by header name, or by number from 1."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    file: str
    sheet: str | None = None
    x: int | str | None = None
    y: int | str | None = None
    x_scale: Annotated[float, Field(gt=0)] = 1.0
    y_scale: float = 1.0
    skip_rows: Annotated[int, Field(ge=0)] = 0
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    interpolation: Literal["linear", "smooth", "step"] | None = None
    beyond: Literal["refuse", "constant", "linear"] | StrictFloat | None = None
    period: Annotated[float, Field(gt=0)] | None = None
    missing: StrictFloat | Literal[False] | None = None


def read_curve(
    spec: CurveFile,
    directory: Path,
    note: Callable[[str], None] = log.info,
    *,
    is_law: bool = True,
    calendar: Calendar | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scaled columns x and y, in rising order of x. With a calendar, x may be dates.

    `note` is called with a line that names the columns and their ranges.
    """
    table, source = open_table(spec, directory, calendar is not None)
    path = table.path
    chosen = _choose_columns(spec, table)
    table, y = y_column(table.with_rows_above(chosen), chosen, spec, is_law)
    x = x_column(table, chosen, spec, None if is_law else calendar)
    if len(x) < 2:
        raise InputError(f"{path} has one row of numbers; a curve needs at least two")
    if (row := first_unsorted(x)) is not None:
        before, word = table.words(chosen[0])[row - 1 : row + 1]
        raise InputError(f"{table.place(row)}: x = {word} follows {before}, but {SORTED}")
    if not is_law:
        _warn_of_absent_rows(table, x)
    with np.errstate(over="ignore"):
        x, y = (one[:: 1 if x[-1] > x[0] else -1] for one in (x * spec.x_scale, y * spec.y_scale))
    if not (np.isfinite([x, y]).all() and first_unsorted(x) is None):
        raise InputError(f"{path}: the scaled values are out of range; check x_scale and y_scale")
    rows = ([names[column] for column in chosen] for names in column_names(table))
    names = next((names for names in rows if all(map(bare_name, names))), ["", ""])
    if spec.x is None and spec.y is None and list(map(bare_name, names)) == ["h", "b"]:
        raise InputError(
            f"{path} has H before B, but a reluctivity needs H as a function of B; say which is "
            'meant, as in x = "B", y = "H"'
        )
    ranges = (
        f"{axis} = column {column + 1}{name and f' {name!r}'} from {v.min():g} to {v.max():g}"
        for axis, column, name, v in zip("xy", chosen, names, (x, y), strict=True)
    )
    note(f"{source}, {len(x)} rows, {', '.join(ranges)}")
    return x, y


def open_table(spec: CurveFile, directory: Path, with_dates: bool) -> tuple[Table, str]:
    """Return the table in a file or in a sheet, and what to call it."""
    path, source = directory / spec.file, spec.file
    if file_suffix(path) in (".xlsx", ".xlsm"):
        sheet, text = read_sheet(path, spec.sheet, spec.decimal, with_dates)
        source += f' (sheet "{sheet}")'
    elif spec.sheet is None:
        # Below its header, an RDB file of the USGS has a row of widths and types.
        text = re.sub(r"(?m)^\d*[sdn](\t\d*[sdn])+$", "", read_text(path, spec.encoding), count=1)
    else:
        raise InputError(f"{path} is no .xlsx file, so it has no sheets; remove the key sheet")
    return split_table(path, text, spec.decimal, spec.skip_rows, several_columns=True), source


def y_column(
    table: Table, chosen: list[int], spec: CurveFile, is_law: bool
) -> tuple[Table, np.ndarray]:
    """Return the table and its column y. If `missing` is a number, rows with a gap are dropped."""
    has_gaps = isinstance(spec.missing, float)
    y = table.columns(chosen[1:], beside=chosen[0], gaps=has_gaps)[:, 0]
    is_gap = np.isin(y, [] if spec.missing is False else gap_marks(y))
    if not has_gaps and is_gap.any():
        mark = y[is_gap][0]
        raise InputError(
            f"{table.place(is_gap.argmax())}: {mark:g} looks like the mark of a gap; if it is, "
            f"give missing = {mark:g}, and if it is a value, missing = false"
        )
    is_gap |= np.isnan(y) | (has_gaps & (y == spec.missing))
    if is_gap.all():
        raise InputError(f"{table.path}: every value is missing; check the column and the mark")
    if is_gap.any() and not is_law:
        first = table.line_numbers[is_gap.argmax()]
        warn(
            f"{table.path} has no value in {is_gap.sum()} row(s), the first in line {first}; "
            f"{_GAP_ADVICE}"
        )
    return table.only(~is_gap), y[~is_gap]


def x_column(
    table: Table, chosen: list[int], spec: CurveFile, calendar: Calendar | None
) -> np.ndarray:
    """Return the column x, with any dates converted to times."""
    columns = [chosen[0], *(k for k in clock_columns(table, chosen[0]) if k != chosen[1])]
    words = [" ".join(parts) for parts in zip(*map(table.words, columns), strict=True)]
    if len(columns) > 1:
        # A workbook appends 00:00:00 to a date, even if the next column has the time of day.
        words = [re.sub(r"[T ]00:00:00(?= \d\d?:)", "", word) for word in words]
    if re.match(r"\d+:\d\d", words[0]):
        raise InputError(f"{table.place(0)}: {words[0]!r} has no day; give dates, or elapsed times")
    if not all(is_date(word, calendar is not None) for word in words[:2]):
        x = table.columns(chosen[:1], beside=chosen[1])[:, 0]
        days = np.ptp(x) * UNITS["day"] / UNITS[calendar.unit if calendar else "day"]
        is_serial = SERIALS[0] < x.min() < x.max() < SERIALS[1] and days <= (spec.period or days)
        if not is_serial or spec.x_scale != 1 or not (calendar or spec.period):
            return x
        # A serial date has few digits, and stands for a whole second.
        words = [str(EPOCH + timedelta(seconds=round(one * UNITS["day"]))) for one in x]
    if calendar is None:
        raise InputError(
            f"{table.place(0)}: {table.words(chosen[0])[0]!r} is a date; say when t = 0 is with "
            'time.start and time.unit, as in start = 2024-01-01 and unit = "day"'
        )
    if spec.x_scale != 1:
        raise InputError(f"{table.path} has dates, whose unit is time.unit; remove x_scale")
    return calendar.times(words, [table.place(row) for row in range(len(words))])


def clock_columns(table: Table, column: int) -> list[int]:
    """Return the columns after a date that hold its time of day, its AM or PM, and its zone."""
    row = table.first_row()
    later = range(column + 1, len(row)) if column < len(row) and is_date(row[column], True) else ()
    return [*takewhile(lambda k: CLOCK.fullmatch(row[k]), later)]


def _warn_of_absent_rows(table: Table, x: np.ndarray) -> None:
    """Warn of a gap in a record whose rows are otherwise evenly spaced."""
    counts = np.diff(x) / (np.median(np.diff(x)) or np.inf)
    is_usual, is_whole = np.abs(counts - 1) < 0.01, np.abs(counts - counts.round()) < 0.01
    # Where lines were left out, the user has been told.
    is_gap = (counts > 1.5) & (np.diff(table.line_numbers) == 1)
    if is_whole.all() and is_usual.mean() > 0.6:
        for row in np.flatnonzero(is_gap[1:-1])[:1] + 2:
            warn(
                f"{table.path} has {is_gap.sum()} gap(s), such as {counts[row - 1] - 1:.0f} "
                f"row(s) before line {table.line_numbers[row]}; {_GAP_ADVICE}"
            )


def column_names(table: Table) -> list[list[str]]:
    """Return the column names in each header. Between blanks, one name may span a whole date."""
    clocks = [k for column in range(table.width) for k in clock_columns(table, column)]
    found = []
    for header in table.headers(table.width - len(clocks) * (table.delimiter == " ")):
        names = list(header.names)
        for k in clocks if not header.is_delimited else ():
            if not _CLOCK_HEADER.search("".join(names[k : k + 1])):
                names.insert(k, "")
        if header.is_delimited or len(names) == table.width:
            found.append(names)
    return found


def _choose_columns(spec: CurveFile, table: Table) -> list[int]:
    x, y = (None if key is None else find_column(key, table) for key in (spec.x, spec.y))
    if x is None or y is None:
        clocks = clock_columns(table, x or 0)
        used = [k for k in range(table.width) if k not in clocks and any(table.words(k))]
        if len(used) < 2:
            raise InputError(f"{table.path} has one column; a curve needs one for x and one for y")
        if len(used) > 2:
            raise InputError(
                f"{table.path} has {table.width} columns; choose two by number or name, as in "
                "x = 1, y = 2"
            )
        x = used[y == used[0]] if x is None else x
        y = used[x == used[0]] if y is None else y
    if x == y:
        raise InputError(f"{table.path}: x and y are both column {x + 1}; choose two columns")
    return [x, y]


def find_column(key: int | str, table: Table) -> int:
    if isinstance(key, int):
        if not 1 <= key <= table.width:
            raise InputError(f"{table.path} has columns 1 to {table.width}, and no column {key}")
        return key - 1
    headers = column_names(table)
    for normalize in (str.strip, str.casefold, bare_name, lambda s: bare_name(s).split(" ")[0]):
        for names in headers:
            found = [i for i, name in enumerate(names) if normalize(name) == normalize(key)]
            if len(found) == 1 and normalize(key) in (key.strip(), key.strip().casefold()):
                return found[0]
    known = f"the header {headers[0]}" if headers else "no header with one name for each column"
    raise InputError(
        f'{table.path} has {known}, and no single column "{key}"; give its name or its number'
    )
