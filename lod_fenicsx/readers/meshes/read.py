"""Choose the reader of a mesh file."""

from pathlib import Path

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes.abaqus import read_abaqus
from lod_fenicsx.readers.meshes.assemble import MeshData, assemble
from lod_fenicsx.readers.meshes.elements import Elements
from lod_fenicsx.readers.meshes.facet_file import with_facets
from lod_fenicsx.readers.meshes.gmsh import read_gmsh
from lod_fenicsx.readers.meshes.other_formats import read_other_format
from lod_fenicsx.readers.meshes.vtk import read_vtk
from lod_fenicsx.readers.meshes.xdmf import read_xdmf
from lod_fenicsx.readers.text import file_suffix, reading

_READERS = {
    ".msh": ("a Gmsh mesh", read_gmsh),
    ".xdmf": ("an XDMF mesh", read_xdmf),
    ".xmf": ("an XDMF mesh", read_xdmf),
    ".vtu": ("a VTU mesh", read_vtk),
    ".vtk": ("a VTK mesh", read_vtk),
    ".inp": ("an Abaqus mesh", read_abaqus),
}


def read_mesh(path: Path, *, facet_file: Path | None = None, curved: bool = True) -> MeshData:
    """Read and check a mesh of one cell type.

    Args:
        facet_file: A file whose tagged facets replace those in `path`.
        curved: False straightens the cells to their vertices.
    """
    elements = _read_elements(path)
    if elements.blocks and not elements.points.size:
        raise InputError(f"{path} must hold the points of exactly one mesh; save the mesh alone")
    if facet_file is not None and elements.dim > 0:
        tags = _read_elements(facet_file)
        with reading(facet_file, f"facet tags for {path.name}"):
            elements = with_facets(elements, facet_file, tags)
    with reading(path, "a mesh"):
        return assemble(path, elements, facet_file, curved)


def _read_elements(path: Path) -> Elements:
    kind, reader = _READERS.get(file_suffix(path), ("a mesh", read_other_format))
    with reading(path, kind):
        return reader(path)
