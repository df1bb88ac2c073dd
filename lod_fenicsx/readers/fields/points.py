"""Tables with a row for each cell: its coordinates, and then its values."""

import math
import re
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.layout import Stored, choose, describe, grid_cells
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
# With so many times more rows than columns, faulty coordinates are likelier than a matrix.
_LONG_TABLE = 4


def has_coordinates(table: Table, spec: FieldFile, dim: int | None) -> bool:
    """Whether some columns are coordinates. A comment or the suffix alone does not prove that."""
    header, axes = _header(table, spec)
    if not header and file_suffix(table.path) == ".xyz":
        axes = _unnamed_axes(table)
    rows, width, columns = len(table.lines), table.width, sorted(axes.values())
    # A title may speak of x and y above a list that has just one number for each cell.
    if not axes or (spec.cells and rows == math.ceil(math.prod(spec.cells) / width)):
        return False
    # A matrix has no variables, and fits only a 2D mesh unless the case cuts or reshapes it.
    is_no_matrix = dim in (1, 3) and rows > 1 and not (spec.window or spec.cells)
    if spec.variable or is_no_matrix or (spec.cells and rows == math.prod(spec.cells)):
        return True
    first, last = spec.window.get("x", (0, 0))
    if columns[-1] + 1 < first <= last <= width or (header and len(axes) == 1 and spec.window):
        # A window is the way to pick columns of values from a matrix.
        has_one_value = sum(map(is_number, table.first_row())) == len(axes) + 1
        is_grid = has_one_value and _varying_axes(table, columns, spec) > 1
        if is_grid:
            warn(
                f"{table.path}: window.x counts the cells of its grid, not its columns. For the "
                'numbers of release 1c87bd3, set format = "text"; to keep the present ones, set '
                'format = "points"'
            )
        return is_grid
    # "x y k" lists the columns, while "x then y" is a sentence.
    are_adjacent = columns == list(range(len(columns)))
    is_list = not header or header.is_delimited or (header.fits and are_adjacent)
    is_header = bool(is_list and header and not header.is_comment)
    varying = 0
    if len(axes) >= (dim or 1) or (is_header and table.delimiter):
        if is_header or (is_list and rows > _LONG_TABLE * width):
            return True
        varying = _varying_axes(table, columns, spec)
        if varying > 1 or (varying and is_list and (rows > width or not dim)):
            return True
    if varying or (is_list and rows > width):
        warn(
            f"{table.path} was read as a matrix, since its columns do not clearly make a "
            'grid for this mesh; confirm that with format = "text", or else set format = "points"'
        )
    return False


def read_points(table: Table, spec: FieldFile) -> Stored:
    """The chosen columns on the grid of the coordinates, whatever the order of the rows."""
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
            "call the coordinates x, y and z"
        )
    grids = np.full((len(chosen), math.prod(shape)), np.nan)
    grids[:, cells] = numbers[len(columns) :]
    detail = f"{', '.join(chosen)} over {', '.join(names[c] for c in columns[::-1])}"
    return Stored(list(grids.reshape(-1, *shape)), detail)


def warn_of_unnamed(path: Path, matrix: np.ndarray, spec: FieldFile) -> None:
    """Point out a matrix whose first columns run through a grid, as coordinates do."""
    rows, width = matrix.shape
    if spec.format or spec.window or not 3 <= width <= 12 or rows < 6:
        return
    for count in (2, 3)[: width - 2]:
        sizes = [len(np.unique(column)) for column in matrix.T[:count]]
        fills = math.prod(sizes) == rows and max(sizes) < rows
        if fills and len(np.unique(matrix[:, :count], axis=0)) == rows:
            warn(
                f"{path}: the first {count} columns look like coordinates, but were read as "
                'values; name them x, y and z in a header, or else give format = "text"'
            )
            return


def _header(table: Table, spec: FieldFile) -> tuple[Header | None, dict[str, int]]:
    """The line that names coordinates, and the column of each axis."""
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


def _varying_axes(table: Table, columns: list[int], spec: FieldFile) -> int:
    """Along how many axes these columns run through a grid, or 0 if they do not."""
    try:
        indices = [_cell_indices(table, "", x) for x in table.columns(columns).T]
    except InputError:
        return 0
    shape, rows = [int(index.max()) + 1 for index in indices], len(table.lines)
    has_few_gaps = spec.fill is not None or rows >= max(math.prod(shape) / 2, 2 * table.width)
    is_filled = math.prod(shape) == rows or (has_few_gaps and max(shape) < rows)
    is_grid = is_filled and len(set(zip(*indices, strict=True))) == rows
    return sum(size > 1 for size in shape) if is_grid else 0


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
            "field has equal cells; interpolate the values onto a regular grid"
        )
    return indices[level_of_row]
