"""The text grids of ESRI and GRASS: a header of keys, and then rows from the north."""

import math
import re
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, blank, grid_cells, is_no_data
from lod_fenicsx.readers.fields.numbers import header_number, is_number
from lod_fenicsx.readers.fields.spec import FieldFile, Format
from lod_fenicsx.readers.fields.table import split_table

_ENTRY = re.compile(
    r"(?i)[\s\"]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?|north|south"
    r"|east|west|top|bottom|rows|cols|levels|null|type|multiplier|version|order)"
    r"[\s\":=,;]+([^\s\";]+?)[\s\",;]*"
)
_HEADER_LINES = 50


def recognize(text: str, skip_rows: int) -> Format | None:
    """Return the format whose header `text` has, if any."""
    keys = _header(text, skip_rows)[0].keys()
    if keys >= {"ncols", "nrows"} and len(keys) > 2:
        return "esri"
    return "grass" if keys >= {"north", "south", "rows", "cols"} else None


def read_grid(path: Path, text: str, spec: FieldFile) -> Stored:
    """Read the values, times the header's multiplier. The rows may be wrapped."""
    header, end = _header(text, spec.skip_rows)
    grass = "north" in header
    sizes = [header.get(key, "") for key in (("cols", "rows") if grass else ("ncols", "nrows"))]
    sizes.append(header.get("levels", "1"))
    if not all(re.fullmatch(r"[1-9]\d{0,8}(\.0*)?", size) for size in sizes):
        raise InputError(
            f"{path} has no ESRI or GRASS header with whole numbers of columns and rows; correct "
            'it, or for a plain table give format = "text"'
        )
    cells = grid_cells(path, spec, tuple(int(float(size)) for size in sizes))

    default = "*" if grass else "-9999"
    null = header.get("null") or header.get("nodata_value") or header.get("nodata", default)
    if not is_number(null):
        text = re.sub(rf"(?<!\S){re.escape(null)}(?!\S)", "nan", text)
    values = split_table(path, text, spec.decimal, end, gaps=True).numbers()
    if values.size != math.prod(cells):
        raise InputError(
            f"{path} has {values.size} values, but its header states {describe(cells[:2])} cells"
            f"{f' on {cells[2]} levels' if cells[2] > 1 else ''}; check that the file is whole"
        )
    values = blank(values, is_no_data(values, header_number(null)), spec)
    factor = header_number(header.get("multiplier", "1"))
    if math.isnan(factor):
        raise InputError(f"{path}: the multiplier is not a number; correct it")
    # A GRASS volume says whether it runs north to south, and bottom to top.
    order = header.get("order", "nsbt").lower()
    backwards = "y" * order.startswith("ns") + "z" * order.endswith("tb")
    with np.errstate(over="ignore"):
        values = factor * values.reshape(cells[::-1])
    detail = f"times {factor:g}" if factor != 1 else ""
    return Stored([values], detail, backwards, _geometry(path, header, cells))


def _geometry(path: Path, header: dict[str, str], cells: tuple[int, ...]) -> Geometry | None:
    """Return the geometry that the header states, or None if it lacks the cells' sides."""
    sides, corner = [], []
    is_in_degrees = False
    ends = ("west", "east"), ("south", "north"), ("bottom", "top")
    for axis, count, keys in zip("xyz", cells, ends, strict=True):
        if (side := header.get(f"d{axis}", header.get("cellsize"))) and axis != "z":
            sides.append(header_number(side))
            if low := header.get(f"{axis}llcorner", header.get(f"{axis}llcenter")):
                corner.append(header_number(low) - sides[-1] / 2 * (f"{axis}llcenter" in header))
        elif header.keys() >= {*keys}:
            # GRASS writes degrees as 45:30N.
            is_in_degrees |= header[keys[0]][-1].isalpha()
            first, last = (_degrees(header[key]) for key in keys)
            sides, corner = [*sides, (last - first) / count], [*corner, first]
    if not (np.isfinite(corner).all() and np.greater(sides, 0).all()):
        raise InputError(f"{path}: its header states no proper corner or cell size; correct it")
    if len(sides) < 2:
        return None
    return Geometry.of_sides(cells, sides, corner, is_in_degrees=is_in_degrees)


def _degrees(word: str) -> float:
    parts = map(header_number, word.rstrip("NESWnesw").split(":"))
    return sum(part / 60**k for k, part in enumerate(parts)) * (-1 if word[-1] in "SWsw" else 1)


def _header(text: str, skip_rows: int) -> tuple[dict[str, str], int]:
    """Return the header's entries by their keys in lower case, and the number of its last line."""
    entries, end = {}, skip_rows
    lines = text.split("\n", min(skip_rows, len(text)) + _HEADER_LINES)[skip_rows:-1]
    for number, line in enumerate(lines, skip_rows + 1):
        if len(line) < 200 and (entry := _ENTRY.fullmatch(line)):
            entries[entry[1].lower()], end = entry[2], number
    return entries, end
