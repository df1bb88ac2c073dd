"""Read the measurements of a fit from a text, CSV or Excel file with named columns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictFloat

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers import curves
from lod_fenicsx.readers.dates import Calendar
from lod_fenicsx.readers.fields.table import Table, bare_name
from lod_fenicsx.runtime.progress import log

_COLUMNS = ("x", "y", "z", "name", "component", "time", "value", "sigma")
_OTHER_NAMES = {"t": "time", "date": "time", "datetime": "time"}


class ObservationFile(BaseModel):
    """A table of measurements. `value` names their column, and `sigma` serves rows without one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    file: str
    value: str = "value"
    sigma: Annotated[float, Field(gt=0)] | None = None
    sheet: str | None = None
    skip_rows: Annotated[int, Field(ge=0)] = 0
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: StrictFloat | Literal[False] | None = None


@dataclass(frozen=True)
class Observations:
    """The rows of a table of measurements.

    Attributes:
        places: The file and the line of each row, for messages.
        points: The coordinates. They are NaN in a row that gives only a name.
        components: NaN where none is given.
        times, sigmas: None if the table has none.
    """

    places: list[str]
    names: list[str]
    points: np.ndarray
    components: np.ndarray
    times: np.ndarray | None
    values: np.ndarray
    sigmas: np.ndarray | None


def read_observations(
    spec: ObservationFile, directory: Path, dim: int, calendar: Calendar | None
) -> Observations:
    """Return the rows that have a value. Dates become times by the calendar."""
    common = spec.model_dump(exclude={"value", "sigma"})
    as_curve = curves.CurveFile(**common)
    table, source = curves.open_table(as_curve, directory, calendar is not None)
    columns = _named_columns(table, bare_name(spec.value))
    table = table.with_rows_above([columns["value"]])
    count, value = len(table.lines), columns["value"]
    # A well that was not read on some day is usual, so empty cells need no key.
    table = table.only(~np.isnan(table.columns([value], value, gaps=True)[:, 0]))
    if not table.lines:
        raise InputError(f"{table.path}: every value is missing; check the column")
    table, values = curves.y_column(table, [value, value], as_curve, is_law=True)
    places = [table.place(row) for row in range(len(values))]

    def numbers(name: str) -> np.ndarray:
        if name not in columns:
            return np.full(len(values), np.nan)
        return table.columns([columns[name]], value, gaps=True)[:, 0]

    points = np.column_stack([numbers(axis) for axis in "xyz"])
    names = table.words(columns["name"]) if "name" in columns else [""] * len(values)
    for row, (point, name) in enumerate(zip(points, names, strict=True)):
        if np.nan_to_num(point[dim:]).any():
            raise InputError(f"{places[row]} has a {'xyz'[dim]}, but the mesh is {dim}D")
        if np.isnan(point[:dim]).any() and not (name and np.isnan(point).all()):
            raise InputError(f"{places[row]} needs either {', '.join('xyz'[:dim])} or a name")
    sigmas = np.where(np.isnan(numbers("sigma")), spec.sigma or np.nan, numbers("sigma"))
    has_sigmas = "sigma" in columns or spec.sigma is not None
    for row in np.flatnonzero(has_sigmas & ~(sigmas > 0))[:1]:
        raise InputError(f"{places[row]}: sigma must be a positive number")
    times = _times(table, columns, as_curve, calendar) if "time" in columns else None
    skipped = f", and {count - len(values)} without a value" * (count > len(values))
    log.info(f"fit.observations: {source}, {len(values)} rows{skipped}")
    rest = numbers("component"), times, values, sigmas if has_sigmas else None
    return Observations(places, names, points[:, :dim], *rest)


def _named_columns(table: Table, value: str) -> dict[str, int]:
    """Return the place of each known column, from the nearest header that names the values."""
    headers = curves.column_names(table)
    for header in headers:
        names = [bare_name(name) for name in header]
        names = ["value" if name == value else _OTHER_NAMES.get(name, name) for name in names]
        if value in map(bare_name, header):
            # The time of day after a date is a part of that column.
            clocks = [k for j in range(len(names)) for k in curves.clock_columns(table, j)]
            known = [(name, k) for k, name in enumerate(names) if name in _COLUMNS]
            known = [(name, k) for name, k in known if k not in clocks]
            if len(dict(known)) < len(known):
                raise InputError(f"{table.path} has two columns for one thing in {header}")
            return dict(known)
    found = f"the header {headers[0]}" if headers else "no header with a name for each column"
    raise InputError(
        f'{table.path} has {found}, and no column "{value}". It needs that, and x, y and z or '
        'name. Another name for the values is given as in value = "head"'
    )


def _times(
    table: Table, columns: dict[str, int], spec: curves.CurveFile, calendar: Calendar | None
) -> np.ndarray:
    """Return the times. Each is read once, since those of several wells repeat in any order."""
    own = [columns["time"], *curves.clock_columns(table, columns["time"])]
    words = [" ".join(parts) for parts in zip(*map(table.words, own), strict=True)]
    _, first, which = np.unique(words, return_index=True, return_inverse=True)
    once = table.only(np.isin(np.arange(len(words)), first))
    times = curves.x_column(once, [columns["time"], columns["value"]], spec, calendar)
    return times[first.argsort().argsort()][which]
