"""Read a measured curve from two columns of a text, CSV or Excel file."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.table import Table, bare_name, split_table
from lod_fenicsx.readers.sheets import read_sheet
from lod_fenicsx.readers.text import file_suffix, read_text
from lod_fenicsx.runtime import progress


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


def read_curve(
    spec: CurveFile,
    directory: Path,
    log: Callable[[str], None] = progress.note,
    *,
    is_law: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The scaled columns: x strictly increasing, and for a law y monotone.

    `log` is told which they are.
    """
    path = directory / spec.file
    source = spec.file
    if file_suffix(path) in (".xlsx", ".xlsm"):
        sheet, text = read_sheet(path, spec.sheet, spec.decimal)
        source += f' (sheet "{sheet}")'
    elif spec.sheet is None:
        text = read_text(path, spec.encoding)
    else:
        raise InputError(f"{path} is no .xlsx file, so it has no sheets; remove the key sheet")
    table = split_table(path, text, spec.decimal, spec.skip_rows, several_columns=True)
    chosen = _choose_columns(spec, table)
    table = table.with_rows_above(chosen)
    x, y = table.columns(chosen).T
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
