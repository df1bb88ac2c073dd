"""Start-up of the software below the package: MPI, DOLFINx, PETSc, BLAS and the C compiler.

None of these libraries is imported at module level, because this module reports what is missing.
"""

import os
import shlex
import sys
import sysconfig
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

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
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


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
    """Return the command that compiles forms."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def limit_blas_threads() -> None:
    """Give each rank one BLAS thread, unless the user has chosen a number.

    NumPy, SciPy, Basix and PETSc each bring an OpenBLAS, and a thread per core on every rank
    makes them fight over the cores.
    """
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return
    # A library reads these variables when it is loaded. A loaded library must be told directly.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")
