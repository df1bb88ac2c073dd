"""Fields that are only numbers in text: tables, and the permeability file of SPE10."""

import math
import warnings
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.readers.fields.layout import arrange, choose, describe
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import split_table

_SPE10_CELLS = (60, 220, 85)
_SPE10_COMPONENTS = ["kx", "ky", "kz"]


def read_table(path: Path, text: str, spec: FieldFile) -> list[np.ndarray]:
    """A matrix, or with `cells` a list of numbers in lines of any length."""
    table = split_table(path, text, spec.decimal, spec.skip_rows)
    values = table.numbers() if spec.cells else table.matrix()
    if values.ndim == 2 and min(values.shape) == 1:
        values = values.ravel()
    elif values.ndim == 2 and not spec.cells:
        for name, line in ("row", values[0]), ("column", values[:, 0]):
            if len(line) > 3 and line[0] in (0, 1) and (np.diff(line) == 1).all():
                if (values == values.round()).all():
                    continue
                warnings.warn(
                    f"{path}: the first {name} counts up like labels, but was read as values; "
                    "skip_rows and window leave labels out",
                    LodWarning,
                    stacklevel=2,
                )
    return [arrange(path, values, spec, wrapped=True)]


def read_spe10(path: Path, text: str, spec: FieldFile) -> list[np.ndarray]:
    """All kx, then all ky, then all kz, each with x running fastest."""
    names = [choose(path, name or "kx", _SPE10_COMPONENTS) for name in spec.names]
    cells = spec.cells or _SPE10_CELLS
    values = split_table(path, text, spec.decimal, spec.skip_rows).numbers()
    if values.size != 3 * math.prod(cells):
        raise InputError(
            f"{path} has {values.size} values, but kx, ky and kz on {describe(cells)} cells make "
            f'{3 * math.prod(cells)}; check that it is whole, or give cells, or format = "text"'
        )
    blocks = values.reshape(3, *cells[::-1])
    return [blocks[_SPE10_COMPONENTS.index(name)] for name in names]
