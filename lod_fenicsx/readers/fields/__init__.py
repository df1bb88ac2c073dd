"""Coefficient fields on regular grids, from files or from a seed."""

from lod_fenicsx.readers.fields.random import RandomField, random_raster
from lod_fenicsx.readers.fields.raster import Raster
from lod_fenicsx.readers.fields.read import read_raster
from lod_fenicsx.readers.fields.spec import FieldFile

__all__ = ["FieldFile", "RandomField", "Raster", "random_raster", "read_raster"]
