"""Fields that are only numbers in text: tables, and the permeability file of SPE10."""

import math
from pathlib import Path

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields import labels
from lod_fenicsx.readers.fields.layout import Stored, arrange, choose
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import Table, split_table

_SPE10_CELLS = (60, 220, 85)
_SPE10_COMPONENTS = ["kx", "ky", "kz"]


def read_matrix(table: Table, spec: FieldFile) -> Stored:
    """A matrix, or with `cells` a list of numbers in lines of any length."""
    if labelled := labels.read_labelled(table, spec):
        return labelled
    values = table.numbers() if spec.cells else table.columns(range(table.width))
    if values.ndim == 2 and min(values.shape) == 1:
        values = values.ravel()
    elif values.ndim == 2 and not spec.cells:
        labels.check_unmarked(table.path, values, spec)
    return Stored([arrange(table.path, values, spec, wrapped=True)])


def read_spe10(path: Path, text: str, spec: FieldFile) -> Stored:
    """All kx, then all ky, then all kz, each with x running fastest."""
    names = [choose(path, name or "kx", _SPE10_COMPONENTS) for name in spec.names]
    cells = spec.cells or _SPE10_CELLS
    values = split_table(
        path, text, spec.decimal, spec.skip_rows, gaps=spec.fill is not None
    ).numbers()
    if values.size != 3 * math.prod(cells):
        raise InputError(
            f"{path} has {values.size} values, but kx, ky and kz on {describe(cells)} cells make "
            f'{3 * math.prod(cells)}; check that it is whole, or give cells, or format = "text"'
        )
    blocks = values.reshape(3, *cells[::-1])
    return Stored([blocks[_SPE10_COMPONENTS.index(name)] for name in names], ", ".join(names))
