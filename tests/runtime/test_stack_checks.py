"""What users are told about a wrong stack, and the limit on BLAS threads."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lod_fenicsx.runtime import diagnostics, stack

ROOT = Path(__file__).parents[2]
# By path, because importing the package would run the checks already.
LOAD = f"import runpy; globals().update(runpy.run_path({stack.__file__!r}))\n"
# What a shell from `srun -n 4 --pty bash` has.
SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40405", "SLURM_PROCID": "0"}


def python(code, launcher=(), **variables):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    command = [*launcher, sys.executable, "-c", LOAD + code]
    return subprocess.run(
        command, env=environment | variables, capture_output=True, text=True, timeout=120
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("raise ModuleNotFoundError('no dolfinx')", "cannot be imported (no dolfinx)"),
        ("__version__ = '0.9.0'", "This is DOLFINx 0.9.0"),
        ("has_petsc4py = False", "without petsc4py"),
        ("default_scalar_type = type('complex128', (), {})", "complex128 scalars"),
        ("default_scalar_type = type('float64', (), {})", "This is PETSc 3.19.6"),
    ],
)
def test_wrong_stack_says_what_to_install(tmp_path, change, message):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").touch()
    (tmp_path / "mpi4py" / "MPI.py").touch()
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py" / "__init__.py").touch()
    (tmp_path / "petsc4py" / "PETSc.py").write_text("class Sys: getVersion = lambda: (3, 19, 6)")
    (tmp_path / "dolfinx.py").write_text(
        "import sys; assert 'mpi4py.MPI' in sys.modules\n"
        f"__version__, has_petsc4py = '0.11.0', True\n{change}"
    )
    last_line = python("check_stack()", PYTHONPATH=str(tmp_path)).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError")
    assert message in last_line
    assert "pip install 'dolfinx-solver-real" in last_line


REPORT = """
from mpi4py import MPI
import json
from lod_fenicsx.runtime.diagnostics import describe_stack
report = describe_stack(MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0: print(json.dumps(report))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_one_blas_thread_whether_loaded_before_or_after(ranks):
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    report = json.loads(python("check_stack(); limit_blas_threads()" + REPORT, launcher).stdout)
    assert {pool["threads"] for pool in report["blas"]} == {1}
    assert report["mpi"]["ranks"] == ranks
    assert report["versions"]["dolfinx"].startswith("0.11")
    assert ranks > os.cpu_count() or report["problems"] == []


def test_the_users_thread_count_stands():
    code = "import os; limit_blas_threads(); print(os.environ.get('OPENBLAS_NUM_THREADS'))"
    assert python(code, OMP_NUM_THREADS="2").stdout.strip() == "None"


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "Open MPI's mpirun started 4"),
        ({"SLURM_STEP_NUM_TASKS": "8"}, "srun --mpi=list"),
        ({"SLURM_NTASKS": "8"}, None),
        ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "8"}, None),
        (SHELL, None),
        (SHELL | {"PMI_SIZE": "4", "PMI_RANK": "0"}, None),
        (SHELL | {"SLURM_PROCID": "1"}, "srun started 4"),
        (SHELL | {"PMI_SIZE": "2", "PMI_RANK": "1"}, "a PMI launcher"),
        (SHELL | {"OMPI_COMM_WORLD_SIZE": "2"}, "Open MPI's mpirun started 2"),
    ],
)
def test_foreign_launcher(monkeypatch, variables, message):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    problem = diagnostics.launcher_problem()
    assert message in problem if message else problem is None


def test_install_without_a_usable_python_says_what_to_install(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "environment.yml"):
        shutil.copy(ROOT / name, tmp_path)
    result = subprocess.run(
        ["bash", tmp_path / "scripts" / "install.sh"],
        env=os.environ | {"PYTHON": "false"},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert result.returncode == 1
    assert "Python 3.12 or newer" in result.stderr
    assert not (tmp_path / ".venv").exists()
