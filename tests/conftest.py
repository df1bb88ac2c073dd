import os
from pathlib import Path

# The DOLFINx wheel imports only after mpi4py.MPI, whichever test module comes first.
from mpi4py import MPI

import form_compiler
import pytest

from lod_fenicsx.cli.faults import end_job

pytest.register_assert_rewrite("commands", "stored")
form_compiler.configure()
form_compiler.find_plugins_once()
form_compiler.load_each_form_once()
# Some tests start three ranks. On two cores, Open MPI 4 and 5 do that only if they are told to.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")


@pytest.fixture(autouse=True)
def case_folder(request, monkeypatch):
    """Each test of a command runs in a folder of its own, which holds case.toml."""
    if request.path.parent.name in ("calibration", "case", "cli"):
        from commands import CASE

        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        monkeypatch.delenv("LOD_FENICSX_TRACEBACK", raising=False)
        Path("case.toml").write_text(CASE)


@pytest.fixture(autouse=True)
def as_if_large(request, monkeypatch):
    """The solvers' tests are all small, and would otherwise never reach a Krylov method."""
    folders = "gradients", "linear", "nonlinear", "reduced", "solver", "stepping"
    is_of_a_solver = request.path.parent.name in folders or request.path.stem == "test_mathematics"
    if is_of_a_solver and not request.node.get_closest_marker("small"):
        monkeypatch.setattr("lod_fenicsx.linear.choice._MOST_BAND_WORK", 0)


def pytest_runtest_logreport(report):
    """Under mpirun, the other ranks would wait for a failed one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(
            1, f"\nrank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n".encode()
        )
        end_job(MPI.COMM_WORLD, 1)
