"""Meshes in HDF5 files, read by a process that has loaded PETSc and its own HDF5."""

from pathlib import Path

from mpi4py import MPI

import meshio
import pytest
from commands import solving, summary
from dolfinx import io, mesh
from launch import cli, python

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes import read_mesh

WRITE = """
from mpi4py import MPI
from dolfinx import io, mesh
with io.XDMFFile(MPI.COMM_WORLD, "square.xdmf", "w") as file:
    file.write_mesh(mesh.create_unit_square(MPI.COMM_WORLD, 3, 3))
"""
UNIT_FLOW = (
    "parameters.a=0",
    "fields.f=0",
    "boundary=[{on='xmin', value=1}, {on='xmax', value=0}]",
    "method.layers=6",
)


def assert_unit_flow(file, ranks):
    result = cli(*solving(f"mesh={{file='{file}', refinement=4}}", *UNIT_FLOW), ranks=ranks)
    assert summary()["solution"]["boundary_flux"]["xmax"] == pytest.approx(1, rel=1e-10)
    assert result.stderr == ""


@pytest.mark.long
def test_a_mesh_that_dolfinx_wrote():
    python("-c", WRITE)
    assert_unit_flow("square.xdmf", ranks=2)


def test_an_exodus_mesh_in_netcdf4():
    points = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
    meshio.write_points_cells("square.exo", points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    with open("square.exo", "rb") as file:
        assert file.read(4) == b"\x89HDF"
    assert_unit_flow("square.exo", ranks=1)


def test_tags_that_dolfinx_wrote_as_text():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    square.topology.create_connectivity(1, 2)
    left = mesh.locate_entities_boundary(square, 1, lambda x: x[0] == 0)
    tags = mesh.meshtags(square, 1, left, 7)
    tags.name = "facets"
    with io.XDMFFile(MPI.COMM_SELF, "text.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(square)
        file.write_meshtags(tags, square.geometry)
    assert read_mesh(Path("text.xdmf")).facet_tags.tolist() == [7, 7]


def test_forms_that_meshio_lacks_a_word_for(monkeypatch):
    """Gmsh writes bulk data without its first line, and MED's cells with nine nodes."""
    corners = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)]
    points = [(x, y, 0.0) for x, y in corners]
    meshio.write_points_cells("m.bdf", points, [("quad", [[0, 1, 2, 3]])])
    Path("m.bdf").write_text(Path("m.bdf").read_text().replace("BEGIN BULK\n", ""))
    monkeypatch.setitem(meshio.med._med.meshio_to_med_type, "quad9", "QU9")
    meshio.write_points_cells("m.med", points, [("quad9", [list(range(9))])])
    assert [len(read_mesh(Path(name)).cells) for name in ("m.bdf", "m.med")] == [1, 1]
    monkeypatch.setitem(meshio.med._med.meshio_to_med_type, "quad9", "XY9")
    meshio.write_points_cells("m.med", points, [("quad9", [list(range(9))])])
    with pytest.raises(InputError, match="a limit of meshio"):
        read_mesh(Path("m.med"))
