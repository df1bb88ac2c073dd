"""GSLIB (Geo-EAS) grids, as GSLIB and SGeMS write them."""

import math
import re
from itertools import islice
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, choose, grid_cells
from lod_fenicsx.readers.fields.numbers import to_number
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import split_table

_HEADER = re.compile(r"\s*?(.*)\n\s*([1-9]\d{0,5})((?:[ \t]+[-+.\deE]+)*)[ \t]*\n\s*(?=[^\W\d])")
_NO_DATA = (-999.0, -9999.0, -99999.0, -9966699.0)


def match_header(text: str) -> re.Match[str] | None:
    """Match the title, the number of variables and the rest of its line at the start of `text`."""
    return _HEADER.match(text, 0, 4096)


def read_gslib(path: Path, text: str, spec: FieldFile) -> Stored:
    """Read the chosen columns. Each row is a cell, with x running fastest."""
    header = match_header(text)
    if not header:
        raise InputError(
            f"{path} does not start as GSLIB does, with a title, the number of variables and "
            'their names; for a plain table give format = "text"'
        )
    count = int(header[2])
    lines = list(islice(re.compile(r"\S.*").finditer(text, header.end()), count))
    names = [line[0].strip() for line in lines]
    cells = grid_cells(path, spec, _stated_cells(header[1], header[3], spec))
    skip_rows = text.count("\n", 0, lines[-1].end()) + 1
    gaps = spec.fill is not None
    table = split_table(path, text, spec.decimal, skip_rows, several_columns=count > 1, gaps=gaps)
    values = table.numbers()
    if values.size != count * math.prod(cells):
        raise InputError(
            f"{path} has {values.size} values, but {count} variable(s) on {describe(cells)} cells "
            f"make {count * math.prod(cells)}; check that it holds one whole realization"
        )
    values = values.reshape(*cells[::-1], count)
    for column, name in enumerate(names):
        axis = {"z": 0, "y": 1, "x": 2}.get(name.lower())
        if axis is not None and (np.diff(values[..., column], axis=axis) <= 0).any():
            raise InputError(
                f"{path}: the column {name} does not increase along its axis; sort the rows so "
                "that x runs fastest, then y, then z"
            )
    if spec.missing is not False:
        values[np.isin(values, _NO_DATA) | (abs(values) >= 1e21)] = np.nan
    chosen = [choose(path, name, names) for name in spec.names]
    # The size may be followed by the centre of the first cell, and by the cells' sides.
    stated = np.array([*map(to_number, header[3].split()[3:9])])
    geometry = None
    if len(stated) == 6 and (stated[3:] > 0).all():
        geometry = Geometry.of_sides(cells, stated[3:], stated[:3] - stated[3:] / 2)
    fields = [values[..., names.index(name)] for name in chosen]
    return Stored(fields, ", ".join(chosen), geometry=geometry)


def _stated_cells(title: str, after_count: str, spec: FieldFile) -> tuple[int, ...] | None:
    size = r"([1-9]\d{0,8})"
    found = (
        re.match(rf"\s*{size}\s+{size}\s+{size}(?!\S)", after_count)
        or re.search(rf"\({size}\s*x\s*{size}\s*x\s*{size}\)", title)
        # The numbers in a title need not be the grid's size, so the key `cells` overrules them.
        or (None if spec.cells else re.match(rf"\s*{size}\s+{size}\s+{size}(?!\S)", title))
    )
    return tuple(map(int, found.groups())) if found else None
