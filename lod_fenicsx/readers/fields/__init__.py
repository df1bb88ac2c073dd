"""Coefficient fields on grids, from files."""

from lod_fenicsx.readers.fields.read import read_raster
from lod_fenicsx.readers.fields.spec import FieldFile

__all__ = ["FieldFile", "read_raster"]
