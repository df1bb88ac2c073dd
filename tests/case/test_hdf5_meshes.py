import json

import pytest
from launch import cli, python

WRITE = """
from mpi4py import MPI
from dolfinx import io, mesh
with io.XDMFFile(MPI.COMM_WORLD, "square.xdmf", "w") as file:
    file.write_mesh(mesh.create_unit_square(MPI.COMM_WORLD, 3, 3))
"""
CASE = """
mesh = { file = "square.xdmf", refinement = 2 }
equation = { conductivity = 1 }
boundary = [{ on = "xmin", value = 1 }, { on = "xmax", value = 0 }]
method = { layers = 6 }
"""


@pytest.mark.long
def test_a_mesh_that_dolfinx_wrote_is_read_in_a_process_that_has_loaded_petsc(tmp_path):
    python("-c", WRITE, cwd=tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    result = cli("solve", "case.toml", "-o", "out", cwd=tmp_path, ranks=2)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["solution"]["boundary_flux"]["xmax"] == pytest.approx(1, rel=1e-10)
    assert result.stderr == ""
