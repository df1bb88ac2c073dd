"""Read a measured curve from two columns of a text, CSV or Excel file."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.dates import CLOCK, Calendar, are_compact_dates, is_date
from lod_fenicsx.readers.fields.numbers import MISSING, is_number, to_number
from lod_fenicsx.readers.fields.table import Table, bare_name, split_table
from lod_fenicsx.readers.sheets import read_sheet
from lod_fenicsx.readers.text import file_suffix, read_text
from lod_fenicsx.runtime import progress

_BRIDGED = "gaps are filled from the rows around them, so write in any values that you know"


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
    interpolation: Literal["smooth", "step"] | None = None
    period: Annotated[float, Field(gt=0)] | None = None
    missing: float | None = None


def read_curve(
    spec: CurveFile,
    directory: Path,
    log: Callable[[str], None] = progress.note,
    *,
    is_law: bool = True,
    calendar: Calendar | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The scaled columns: x strictly increasing, and for a law y monotone.

    `log` is told which they are. With a calendar, x may be dates.
    """
    path = directory / spec.file
    source = spec.file
    if file_suffix(path) in (".xlsx", ".xlsm"):
        sheet, text = read_sheet(path, spec.sheet, spec.decimal, calendar is not None)
        source += f' (sheet "{sheet}")'
    elif spec.sheet is None:
        text = read_text(path, spec.encoding)
    else:
        raise InputError(f"{path} is no .xlsx file, so it has no sheets; remove the key sheet")
    table = split_table(path, text, spec.decimal, spec.skip_rows, several_columns=True)
    if header := _header_below_titles(table):
        table = split_table(path, text, spec.decimal, header - 1, several_columns=True)
    chosen = _choose_columns(spec, table)
    table = _without_gaps(table.with_rows_above(chosen), chosen[1], spec.missing, is_law)
    if (x := _times(table, chosen[0], calendar)) is None:
        x, y = table.columns(chosen).T
    elif spec.x_scale == 1:
        (y,) = table.columns(chosen[1:]).T
    else:
        raise InputError(f"{path} has dates, whose unit is time.unit; remove x_scale")
    if len(x) < 2:
        raise InputError(f"{path} has one row of numbers; a curve needs at least two")

    def refuse(bad_steps: np.ndarray, name: str, column: np.ndarray, rule: str) -> None:
        if bad_steps.any():
            row = int(bad_steps.argmax()) + 1
            raise InputError(
                f"{path}, line {table.line_numbers[row]}: {name} = {column[row]:.12g} follows "
                f"{column[row - 1]:.12g}, but {rule}"
            )

    refuse(x[1:] <= x[:-1], "x", x, "x must increase strictly; sort the rows and remove repeats")
    rising = y[-1] >= y[0]
    rule = f"y must be monotone and {'rises' if rising else 'falls'} overall; correct that row"
    if is_law:
        refuse(y[1:] < y[:-1] if rising else y[1:] > y[:-1], "y", y, rule)
    else:
        _warn_of_a_mark(table, y)
        _warn_of_absent_rows(table, x)
    with np.errstate(over="ignore"):
        x, y = x * spec.x_scale, y * spec.y_scale
    if not (np.isfinite([x, y]).all() and (x[1:] > x[:-1]).all()):
        raise InputError(f"{path}: the scaled values are out of range; check x_scale and y_scale")
    names = _column_names(table, chosen)
    if spec.x is None and spec.y is None and list(map(bare_name, names)) == ["h", "b"]:
        warn(
            f"{path}: x is H and y is B, in the order of the columns, but a reluctivity needs H as "
            'a function of B; say which is meant, as in x = "B", y = "H"'
        )
    ranges = (
        f"{axis} = column {column + 1}{name and f' {name!r}'} from {_ends(v, is_law)}"
        for axis, column, name, v in zip("xy", chosen, names, (x, y), strict=True)
    )
    log(f"{source}, {len(x)} rows, {', '.join(ranges)}")
    return x, y


def _header_below_titles(table: Table) -> int | None:
    """The line of a row of names, if titles such as "Station,10384" above it look like data."""
    rows = list(zip(*map(table.words, range(table.width)), strict=True))
    for index, row in enumerate(rows):
        if re.search(r"\d", row[0]):
            break
        if index and not any(is_number(word) or MISSING.fullmatch(word) for word in row):
            return table.line_numbers[index]
    return None


def _times(table: Table, column: int, calendar: Calendar | None) -> np.ndarray | None:
    """Those of a column of dates, with the clock times beside it. None if it has numbers."""
    words, places = table.words(column), [f"{table.path}, line {n}" for n in table.line_numbers]
    if CLOCK.fullmatch(words[0]):
        raise InputError(f"{places[0]}: {words[0]!r} has no day; give dates, or the elapsed time")
    if not (is_date(words[0]) or (calendar and are_compact_dates(words))):
        return None
    if calendar is None:
        raise InputError(
            f"{places[0]}: {words[0]!r} is a date; say when t = 0 is with time.start and "
            'time.unit, as in start = 2024-01-01 and unit = "day"'
        )
    if _has_clock_times(table, column + 1):
        days = (re.sub(r"[T ]00:00:00$", "", word) for word in words)
        days = (re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day) for day in days)
        words = [f"{day} {clock}" for day, clock in zip(days, table.words(column + 1), strict=True)]
    return calendar.times(words, places)


def _has_clock_times(table: Table, column: int) -> bool:
    return bool(CLOCK.fullmatch(table.words(column)[0]))


def _without_gaps(table: Table, column: int, mark: float | None, is_law: bool) -> Table:
    """Given a mark, the rows with it or with no value are left out."""
    if mark is None:
        return table
    is_kept = [
        not MISSING.fullmatch(word) and mark not in (to_number(word, "."), to_number(word, ","))
        for word in table.words(column)
    ]
    if not any(is_kept):
        raise InputError(f"{table.path}: every value is missing; check the column and the mark")
    if not all(is_kept) and not is_law:
        warn(
            f"{table.path} has no value in {is_kept.count(False)} row(s), the first in line "
            f"{table.line_numbers[is_kept.index(False)]}; {_BRIDGED}"
        )
    lines, numbers = [*compress(table.lines, is_kept)], [*compress(table.line_numbers, is_kept)]
    return replace(table, lines=lines, line_numbers=numbers)


def _warn_of_a_mark(table: Table, y: np.ndarray) -> None:
    """Gaps are often marked by nines or by a huge number, far from all measured values."""
    is_odd = np.array([bool(re.fullmatch(r"-?99+(\.9+)?", f"{v:.12g}")) for v in y])
    is_odd |= np.abs(y) >= 1e19
    if len(others := y[~is_odd]):
        is_odd &= (np.abs(y) > 3 * np.abs(others).max()) | ((y < 0) & (others.min() >= 0))
        for row in np.flatnonzero(is_odd)[:1]:
            warn(
                f"{table.path}, line {table.line_numbers[row]}: {y[row]:g} is taken as measured, "
                f"but looks like the mark of a gap; if it is, give missing = {y[row]:g}"
            )


def _warn_of_absent_rows(table: Table, x: np.ndarray) -> None:
    """Of a longer interval amid a record that has its rows at equal ones."""
    counts = np.diff(x) / np.median(np.diff(x))
    is_usual, is_whole = np.abs(counts - 1) < 0.01, np.abs(counts - counts.round()) < 0.01
    # Where lines were left out, the user has been told.
    is_gap = (counts > 1.5) & (np.diff(table.line_numbers) == 1)
    if is_whole.all() and is_usual.mean() > 0.6:
        for row in np.flatnonzero(is_gap[1:-1])[:1] + 2:
            warn(
                f"{table.path} has {is_gap.sum()} gap(s), such as {counts[row - 1] - 1:.0f} "
                f"row(s) before line {table.line_numbers[row]}; {_BRIDGED}"
            )


def _ends(values: np.ndarray, is_monotone: bool) -> str:
    first, last = values[[0, -1]] if is_monotone else (values.min(), values.max())
    return f"{first:g} to {last:g}"


def _column_names(table: Table, chosen: list[int]) -> list[str]:
    """The names in the nearest header that is more than a row of units in brackets."""
    rows = ([header.names[column] for column in chosen] for header in table.headers())
    return next((names for names in rows if all(map(bare_name, names))), ["", ""])


def _choose_columns(spec: CurveFile, table: Table) -> list[int]:
    width = table.width
    if width < 2:
        raise InputError(f"{table.path} has one column; a curve needs one for x and one for y")
    x, y = (None if key is None else _find_column(key, table) for key in (spec.x, spec.y))
    if width == 3 and x in (None, 0) and y in (None, 2) and _has_clock_times(table, 1):
        return [0, 2]
    if width > 2 and (x is None or y is None):
        raise InputError(
            f"{table.path} has {width} columns; choose two by number or name, as in x = 1, y = 2"
        )
    if x is None:
        x = 1 if y == 0 else 0
    if y is None:
        y = 1 - x
    if x == y:
        raise InputError(f"{table.path}: x and y are both column {x + 1}; choose two columns")
    return [x, y]


def _find_column(key: int | str, table: Table) -> int:
    if isinstance(key, int):
        if not 1 <= key <= table.width:
            raise InputError(f"{table.path} has columns 1 to {table.width}, and no column {key}")
        return key - 1
    headers = [header.names for header in table.headers()]
    for normalize in (str.strip, bare_name):
        for names in headers:
            found = [i for i, name in enumerate(names) if normalize(name) == normalize(key)]
            if len(found) == 1 and normalize(key) in (key.strip(), key.strip().casefold()):
                return found[0]
    known = f"the header {headers[0]}" if headers else "no header"
    raise InputError(
        f'{table.path} has {known}, and no single column "{key}"; give its name or its number'
    )
