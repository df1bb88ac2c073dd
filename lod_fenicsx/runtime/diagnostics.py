"""Diagnostics of a started job: its versions, its launcher, and its ranks and BLAS threads."""

import os
import platform
from importlib import import_module
from typing import Any

from mpi4py import MPI

from lod_fenicsx.runtime.stack import THREAD_VARIABLES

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


def launcher_problem() -> str | None:
    """Return a message if the launcher has started processes that cannot see each other."""
    variable = next((name for name in _LAUNCHERS if os.environ.get(name, "").isdecimal()), None)
    if MPI.COMM_WORLD.size > 1 or variable is None or int(os.environ[variable]) <= 1:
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
    """Return the versions of the software that decides a result."""
    from petsc4py import PETSc

    found = {"lod_fenicsx": installed_version("lod-fenicsx"), "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ufl", "mpi4py", "numpy"):
        found[name] = import_module(name).__version__
    # These packages are slow to import, and a run may not have needed them.
    found |= {name: installed_version(name) for name in ("scipy", "numba")}
    found["ffcx"] = installed_version("fenics-ffcx")
    return found | {"petsc": ".".join(map(str, PETSc.Sys.getVersion())), "mpi": _mpi_library()}


def describe_stack(comm: MPI.Comm) -> dict[str, Any]:
    """Return the versions, the ranks and the BLAS threads, with a list of problems. Collective."""
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    # SciPy loads its BLAS only now.
    import_module("scipy.linalg")
    blas = [
        {"library": os.path.basename(pool["filepath"]), "threads": pool["num_threads"]}
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_node = node.size
    node.Free()
    threads = max((pool["threads"] for pool in blas), default=1)
    cores = os.cpu_count() or 1

    problems = [problem] if (problem := launcher_problem()) else []
    if ranks_on_node * threads > cores:
        problems.append(
            f"{ranks_on_node} ranks with {threads} BLAS threads each share {cores} cores. "
            f"Use fewer ranks, or unset {', '.join(THREAD_VARIABLES)}."
        )
    return {
        "versions": versions(),
        "mpi": {"ranks": comm.size},
        "petsc_index_bits": 8 * PETSc.IntType().itemsize,
        "blas": blas,
        "problems": list(dict.fromkeys(p for ours in comm.allgather(problems) for p in ours)),
    }


def _mpi_library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def installed_version(distribution: str) -> str:
    """Return the version of a package, without importing the package."""
    from importlib import metadata

    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"
