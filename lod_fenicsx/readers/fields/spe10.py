"""The permeability file of SPE10, which holds only numbers."""

import math
from pathlib import Path

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, choose
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.table import split_table

_CELLS = (60, 220, 85)
_COMPONENTS = ["kx", "ky", "kz"]


def read_spe10(path: Path, text: str, spec: FieldFile) -> Stored:
    """Read the chosen components. The file has all kx, all ky and all kz, each with x fastest."""
    names = [choose(path, name or "kx", _COMPONENTS) for name in spec.names]
    cells = spec.cells or _CELLS
    table = split_table(path, text, spec.decimal, spec.skip_rows, gaps=spec.fill is not None)
    values = table.numbers()
    if values.size != 3 * math.prod(cells):
        raise InputError(
            f"{path} has {values.size} values, but kx, ky and kz on {describe(cells)} cells make "
            f'{3 * math.prod(cells)}; check that it is whole, or give cells, or format = "text"'
        )
    blocks = values.reshape(3, *cells[::-1])
    return Stored([blocks[_COMPONENTS.index(name)] for name in names], ", ".join(names))
