"""The software below the package: DOLFINx, MPI and BLAS.

Nothing of it is imported at module level, because this module reports what is missing.
"""

import os
import platform
import shlex
import sys
import sysconfig
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

DOLFINX_SERIES = "0.11"
OLDEST_PETSC = (3, 20)

_HOW_TO_INSTALL = (
    f"lod_fenicsx needs DOLFINx {DOLFINX_SERIES} with petsc4py {OLDEST_PETSC[0]}.{OLDEST_PETSC[1]} "
    "or newer and real double-precision scalars. "
    f"With conda, install `fenics-dolfinx={DOLFINX_SERIES} 'petsc=*=real*'` from conda-forge. "
    "On a cluster, load its DOLFINx module first. "
    "Otherwise, on Linux x86-64 with Python 3.12 or newer, run "
    f"`pip install 'dolfinx-solver-real=={DOLFINX_SERIES}.*'` in a virtual environment of its own."
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The first variable that is set names the launcher. Slurm comes last, because an mpirun inside a
# job step sets the true size.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a PMI launcher (MPICH, Intel MPI or srun)",
    "SLURM_STEP_NUM_TASKS": "srun",
}
# Where srun may have set one of those variables, the variable that holds the process's number.
_SRUN_RANKS = {"PMI_SIZE": "PMI_RANK", "SLURM_STEP_NUM_TASKS": "SLURM_PROCID"}


def start() -> None:
    """Start MPI, or raise an ImportError that says what to install."""
    # Importing PETSc is collective, and a program may first use the package on one rank only.
    if _import("mpi4py.MPI").COMM_WORLD.size > 1 or not find_spec("dolfinx"):
        check_stack()


def check_stack() -> None:
    """Import DOLFINx and PETSc, or raise an ImportError that says what to install."""
    # The DOLFINx wheel finds the MPI library only once mpi4py has loaded it.
    _import("mpi4py.MPI")
    dolfinx = _import("dolfinx")
    if dolfinx.__version__.split(".")[:2] != DOLFINX_SERIES.split("."):
        raise ImportError(f"This is DOLFINx {dolfinx.__version__}. {_HOW_TO_INSTALL}")
    if not dolfinx.has_petsc4py:
        raise ImportError(f"This DOLFINx was built without petsc4py. {_HOW_TO_INSTALL}")
    scalars = dolfinx.default_scalar_type.__name__
    if scalars != "float64":
        raise ImportError(f"This DOLFINx was built for {scalars} scalars. {_HOW_TO_INSTALL}")
    petsc = import_module("petsc4py.PETSc").Sys.getVersion()
    if petsc < OLDEST_PETSC:
        raise ImportError(f"This is PETSc {'.'.join(map(str, petsc))}. {_HOW_TO_INSTALL}")


def _import(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ImportError(f"DOLFINx cannot be imported ({cause}). {_HOW_TO_INSTALL}") from error


def prefer_own_compiler() -> None:
    """Compile forms with a conda environment's compiler, even if it has not been activated."""
    prefix = Path(sys.base_prefix)
    compiler = prefix / "bin" / c_compiler()[0]
    if (prefix / "conda-meta").is_dir() and compiler.is_file():
        os.environ.setdefault("CC", shlex.quote(str(compiler)))


def c_compiler() -> list[str]:
    """The command that compiles forms."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def limit_blas_threads() -> None:
    """Give each rank one BLAS thread, unless the user has chosen a number.

    NumPy, SciPy, Basix and PETSc each bring an OpenBLAS, and a thread per core on every rank
    makes them fight over the cores.
    """
    if any(os.environ.get(name) for name in _THREAD_VARIABLES):
        return
    # A library reads these when it is loaded. Those loaded already must be told directly.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


def launcher_problem(comm: "MPI.Comm") -> str | None:
    """Why the processes of this job cannot see each other, if so. `comm` is the world."""
    variable = next((name for name in _LAUNCHERS if os.environ.get(name, "").isdecimal()), None)
    if comm.size > 1 or variable is None or int(os.environ[variable]) <= 1:
        return None
    # `srun --pty` gives its terminal to the first task, whose commands run alone on purpose. A true
    # launch from that shell inherits the port, but is still refused by its other tasks.
    in_shell = "SLURM_PTY_PORT" in os.environ and variable in _SRUN_RANKS
    if in_shell and os.environ.get(_SRUN_RANKS[variable], "0") == "0":
        return None
    advice = "Use the mpirun of that library, which is usually next to this Python"
    if variable == "SLURM_STEP_NUM_TASKS":
        advice += ", or choose the matching plugin from `srun --mpi=list`"
    return (
        f"{_LAUNCHERS[variable]} started {os.environ[variable]} processes, but each runs alone: "
        f"the launcher does not match the MPI library in use, {_mpi_library()}. {advice}."
    )


def versions() -> dict[str, str]:
    """The versions that decide a result."""
    from petsc4py import PETSc

    found = {"lod_fenicsx": installed_version("lod-fenicsx"), "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ufl", "mpi4py", "numpy"):
        found[name] = import_module(name).__version__
    # These are slow to import, and a run may not have needed them.
    found |= {name: installed_version(name) for name in ("scipy", "numba")}
    found["ffcx"] = installed_version("fenics-ffcx")
    return found | {"petsc": ".".join(map(str, PETSc.Sys.getVersion())), "mpi": _mpi_library()}


def describe_stack(comm: "MPI.Comm") -> dict[str, Any]:
    """Versions, MPI and BLAS threads, with a list of what is wrong with them. Collective."""
    from mpi4py import MPI

    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    # SciPy loads its BLAS only now.
    import_module("scipy.linalg")
    blas = [
        {
            "library": os.path.basename(pool["filepath"]),
            "version": pool["version"],
            "threads": pool["num_threads"],
        }
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_node = node.size
    node.Free()
    threads, cores = max((pool["threads"] for pool in blas), default=1), os.cpu_count() or 1

    problems = [problem] if (problem := launcher_problem(comm)) else []
    if ranks_on_node * threads > cores:
        problems.append(
            f"{ranks_on_node} ranks with {threads} BLAS threads each share {cores} cores. "
            f"Use fewer ranks, or unset {', '.join(_THREAD_VARIABLES)}."
        )
    return {
        "versions": versions(),
        "mpi": {"library": _mpi_library(), "ranks": comm.size, "ranks_on_node": ranks_on_node},
        "petsc_index_bits": 8 * PETSc.IntType().itemsize,
        "blas": blas,
        "blas_threads": threads,
        "problems": list(dict.fromkeys(p for ours in comm.allgather(problems) for p in ours)),
    }


def _mpi_library() -> str:
    name, version = import_module("mpi4py.MPI").get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def installed_version(distribution: str) -> str:
    """The version of a package, without importing it."""
    from importlib import metadata

    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"
