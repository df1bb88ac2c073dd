"""Tables with a row for each cell: its coordinates, and then its values."""

import math
import re

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, choose, grid_cells
from lod_fenicsx.readers.fields.numbers import is_number
from lod_fenicsx.readers.fields.spec import MAX_VALUES, FieldFile
from lod_fenicsx.readers.fields.table import Header, Table, bare_name
from lod_fenicsx.readers.text import file_suffix

_AFTER_AXIS = r"(c|[ _.-]?(coord\w*|cent(re|er)|pos\w*)|[ _/]([ckmuµ]?m|ft))?"
_COORDINATES = {
    "x": re.compile(rf"(coord\w*?[ _]?)?x{_AFTER_AXIS}|easting|lon|long|longitude|points[:_]0"),
    "y": re.compile(rf"(coord\w*?[ _]?)?y{_AFTER_AXIS}|northing|lat|latitude|points[:_]1"),
    "z": re.compile(rf"(coord\w*?[ _]?)?z{_AFTER_AXIS}|points[:_]2"),
}
_INDICES = {"x": re.compile("i|ix"), "y": re.compile("j|iy"), "z": re.compile("k|iz")}
# Above this ratio of rows to columns, points with faulty coordinates are likelier than a matrix.
_LONG_TABLE = 4


def has_coordinates(table: Table, spec: FieldFile) -> bool:
    """Whether some columns are coordinates. Without a plain header they must make a grid."""
    header, axes = _header(table, spec)
    rows, width = len(table.lines), table.width
    is_hinted = bool(axes) or file_suffix(table.path) == ".xyz"
    axes = axes or _unnamed_axes(table)
    # A title may speak of x and y above a list that has just one number for each cell.
    if not axes or rows == -(-math.prod(spec.cells or [0]) // width):
        return False
    # "x y k" lists the columns, while "x then y" is a sentence.
    is_list = not header or header.is_delimited or sorted(axes.values()) == [*range(len(axes))]
    is_plain = header is not None and not header.is_comment
    if is_hinted and (spec.variable or (is_list and (is_plain or rows > _LONG_TABLE * width))):
        return True
    try:
        indices = [_cell_indices(table, "", x) for x in table.columns([*axes.values()]).T]
    except InputError:
        return False
    shape = [int(index.max()) + 1 for index in indices]
    is_whole = len(set(zip(*indices, strict=True))) == rows >= math.prod(shape) / (1 + is_hinted)
    return is_whole and (max(shape) < rows >= 6 or (is_hinted and is_list and rows > width))


def read_points(table: Table, spec: FieldFile) -> Stored:
    """Put the chosen columns on the grid of the coordinates, whatever the order of the rows."""
    path = table.path
    header, axes = _header(table, spec)
    if not (axes := axes or _unnamed_axes(table)):
        raise InputError(f"{path} has {table.width} columns; name them in a header, as x y k")
    names = header.names if header else [*axes, "value"]
    others = {name: i for i, name in enumerate(names) if name and i not in axes.values()}
    if len(others) > 1 and spec.variable is None:
        others = {name: i for name, i in others.items() if any(map(is_number, table.words(i)))}
    bare = {bare_name(name): name for name in others}
    unique = bare if len(bare) == len(others) else {}
    chosen = [
        choose(path, name and unique.get(name.casefold(), name), others) for name in spec.names
    ]

    columns = [axes[axis] for axis in "zyx" if axis in axes]
    numbers = table.columns(columns + [others[name] for name in chosen]).T
    indices = [_cell_indices(table, names[c], x) for c, x in zip(columns, numbers, strict=False)]
    shape = tuple(int(index.max()) + 1 for index in indices)
    if math.prod(shape) > min(MAX_VALUES, 100 * len(table.lines)):
        raise InputError(
            f"{path}: its {len(table.lines)} points do not fill a grid of {describe(shape[::-1])} "
            "cells; interpolate them onto a regular grid"
        )
    grid_cells(path, spec, (*shape[::-1], 1, 1)[:3])
    cells = np.ravel_multi_index(indices, shape)
    if (repeated := np.bincount(cells)[cells] > 1).any():
        first, second = np.flatnonzero(cells == cells[repeated.argmax()])[:2]
        raise InputError(
            f"{path}: lines {table.line_numbers[first]} and {table.line_numbers[second]} have the "
            f"same {', '.join(names[c] for c in columns[::-1])}; keep one row for each cell, and "
            'call the coordinates x, y and z. If the file is a plain matrix, set format = "text"'
        )
    grids = np.full((len(chosen), math.prod(shape)), np.nan)
    grids[:, cells] = numbers[len(columns) :]
    detail = f"{', '.join(chosen)} over {', '.join(names[c] for c in columns[::-1])}"
    geometry = None
    words = [bare_name(names[column]) for column in columns]
    if not _INDICES["x"].fullmatch(words[-1]) and not _INDICES["y"].fullmatch(words[0]):
        ends = zip("zyx"[-len(shape) :], numbers, shape, strict=False)
        centres = {axis: np.linspace(x.min(), x.max(), count) for axis, x, count in ends}
        geometry = Geometry.of_centres(centres, is_in_degrees=words[-1].startswith("lon"))
    return Stored(list(grids.reshape(-1, *shape)), detail, geometry=geometry)


def _header(table: Table, spec: FieldFile) -> tuple[Header | None, dict[str, int]]:
    """Return the header that names coordinates, if any, and the column of each axis."""
    wanted = {name.casefold() for name in spec.names if name}
    for header in table.headers():
        names = header.names
        if [name.lower() for name in names[:3]] == ["a", "b", "c"]:
            # The letters of a spreadsheet's columns reach i, j and x, y as well.
            continue
        for patterns in (_COORDINATES, _INDICES):
            axes = {
                axis: column
                for axis, pattern in patterns.items()
                for column, name in enumerate(map(bare_name, names))
                if pattern.fullmatch(name) and name not in wanted
            }
            if axes and len(axes) == sum(map(bool, names)):
                # In x, y, z and in i, j, k without a further column, the last one is the value.
                axes.popitem()
            if len(axes) > 1 or (patterns is _COORDINATES and axes == {"x": 0}):
                return header, axes
    return None, {}


def _unnamed_axes(table: Table) -> dict[str, int]:
    return dict(zip("xyz", range(table.width - 1), strict=False)) if table.width <= 4 else {}


def _cell_indices(table: Table, name: str, coordinates: np.ndarray) -> np.ndarray:
    if np.isnan(coordinates).any():
        line = table.line_numbers[np.isnan(coordinates).argmax()]
        raise InputError(f"{table.path}, line {line}: {name} is missing; write a number")
    levels, level_of_row = np.unique(coordinates, return_inverse=True)
    steps = np.diff(levels)
    # Computed coordinates of the same grid line differ in their last digits.
    noise = max(1e-3 * steps.max(initial=0), 1e-12 * abs(levels).max())
    indices = np.concatenate([[0], np.cumsum(steps > noise)])
    step = np.ptp(levels) / max(indices[-1], 1)
    # Printed coordinates are rounded, so they may miss their place by a part of a cell.
    if indices[-1] and abs(levels - levels[0] - step * indices).max() > 0.1 * step:
        real = steps[steps > noise]
        raise InputError(
            f"{table.path}: the steps of {name} vary from {real.min():g} to {real.max():g}, but a "
            "table of points must have equal cells; interpolate the values onto a regular grid"
        )
    return indices[level_of_row]
