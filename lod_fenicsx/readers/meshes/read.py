"""Choose the reader of a mesh file."""

from pathlib import Path

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.assemble import MeshData, assemble
from lod_fenicsx.readers.meshes.gmsh import read_gmsh
from lod_fenicsx.readers.meshes.vtu import read_vtu
from lod_fenicsx.readers.meshes.xdmf import read_xdmf
from lod_fenicsx.readers.text import file_suffix, reading

_READERS = {
    ".msh": ("a Gmsh mesh", read_gmsh),
    ".xdmf": ("an XDMF mesh", read_xdmf),
    ".xmf": ("an XDMF mesh", read_xdmf),
    ".vtu": ("a VTU mesh", read_vtu),
}


def read_mesh(path: Path) -> MeshData:
    """Read and check a mesh of one cell type."""
    if file_suffix(path) not in _READERS:
        raise InputError(f"{path}: unknown mesh format; save the mesh as .msh, .xdmf or .vtu")
    kind, reader = _READERS[file_suffix(path)]
    with reading(path, kind):
        return assemble(path, reader(path))
