"""Reads the field files that a test has written."""

import numpy as np

from lod_fenicsx.readers.fields import FieldFile, read_raster


def read_field(path, dim=2, content=None, **keys):
    """The values as nested lists, from the lowest corner. `content` is written first."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    values = read_raster(FieldFile(file=path.name, **keys), path.parent, dim).values
    assert values.dtype == np.float64
    return values.tolist()
