"""What importing the package loads, and what it leaves working."""

import re
import tomllib

import pytest
from launch import ROOT, python

HEAVY = {"dolfinx", "petsc4py", "numba", "scipy", "matplotlib", "pyvista", "vtkmodules", "h5py"}
SOLVER = "import lod_fenicsx; lod_fenicsx.MultiscaleProblem; import dolfinx.fem.petsc"
FILE_LIBRARIES = "import h5py, netCDF4, rasterio"
USE_ALL_THREE = """
from mpi4py import MPI
from dolfinx import io, mesh
import numpy
with io.XDMFFile(MPI.COMM_SELF, "square.xdmf", "w") as file:
    file.write_mesh(mesh.create_unit_square(MPI.COMM_SELF, 3, 3))
with h5py.File("square.h5") as file:
    assert file["Mesh/mesh/geometry"].shape == (16, 2)
with netCDF4.Dataset("rain.nc", "w", format="NETCDF4") as file:
    file.createDimension("day", 2)
    file.createVariable("rain", "f8", "day", zlib=True)[:] = 1.5, 2.5
with rasterio.open("k.tif", "w", "GTiff", 2, 2, 1, dtype="float32", compress="zstd") as file:
    file.write(numpy.ones((1, 2, 2), "f4"))
with netCDF4.Dataset("rain.nc") as file:
    print(file["rain"][:].sum())
"""


@pytest.mark.parametrize(
    "imports", [(SOLVER, FILE_LIBRARIES), (FILE_LIBRARIES, SOLVER)], ids=["after", "before"]
)
def test_h5py_and_netcdf4_work_beside_the_hdf5_of_petsc(tmp_path, imports):
    result = python("-c", "\n".join([*imports, USE_ALL_THREE]), cwd=tmp_path)
    assert result.stdout == "4.0\n"


def packages_loaded_by(*words, cwd):
    code = (
        "import atexit, sys, lod_fenicsx_entry\n"
        "atexit.register(lambda: print(*sys.modules))\n"
        "sys.exit(lod_fenicsx_entry.main())"
    )
    return set(python("-c", code, *words, cwd=cwd).stdout.splitlines()[-1].split())


@pytest.mark.parametrize("words", ["--help", "solve --help", "example", "example periodic"])
def test_help_and_examples_load_no_solver(tmp_path, words):
    loaded = packages_loaded_by(*words.split(), cwd=tmp_path)
    assert "lod_fenicsx.cli.main" in loaded and not loaded & HEAVY


def test_the_conda_environment_has_every_dependency():
    """pip would otherwise add a wheel, which may bring a second HDF5."""
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.findall(r"(?m)^  - (\S+)", (ROOT / "environment.yml").read_text())
    from_conda = {line.replace("-base>", ">") for line in listed}
    left_to_pip = [line for line in wanted if line.lower() not in from_conda]
    assert [line.partition(">")[0] for line in left_to_pip] == ["imagecodecs", "pynrrd", "tomli-w"]


def test_the_libraries_of_formats_are_imported_only_for_their_files(tmp_path):
    code = "import sys, lod_fenicsx.case.run; print(*sys.modules)"
    assert not {"rasterio", "netCDF4"} & {*python("-c", code, cwd=tmp_path).stdout.split()}
