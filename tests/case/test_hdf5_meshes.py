"""Meshes in HDF5 files, read by a process that has loaded PETSc and its own HDF5."""

import meshio
import pytest
from commands import solving, summary
from launch import cli, python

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
