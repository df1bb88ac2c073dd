"""Coarse meshes and their tags from files."""

from lod_fenicsx.readers.meshes.assemble import MeshData
from lod_fenicsx.readers.meshes.read import read_mesh

__all__ = ["MeshData", "read_mesh"]
