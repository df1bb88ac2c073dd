"""Keeps MPICH from ways of passing messages that fail in containers or between hosts.

MPI reads its settings from the environment when it starts, so `choose` must run first. A variable
that the user has set is kept.
"""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from lod_fenicsx.errors import warn

# By default MPICH reads another rank's memory directly, and UCX opens its files through /proc.
# The kernel forbids both between user namespaces. These settings use named shared memory instead.
BETWEEN_NAMESPACES = {"MPIR_CVAR_CH4_CMA_ENABLE": "0", "UCX_POSIX_USE_PROC_LINK": "n"}
_NETWORK_MODULE = "MPIR_CVAR_CH4_NETMOD"


def choose() -> None:
    """Set MPICH's variables for this job, or warn if the program has started MPI already."""
    has_started = "mpi4py.MPI" in sys.modules
    # A rank cannot know the others' namespaces yet, so any user namespace counts.
    if not has_started and _is_in_a_user_namespace():
        for name, value in BETWEEN_NAMESPACES.items():
            os.environ.setdefault(name, value)
    # libfabric fails on a machine without a network, so a job on one host keeps UCX.
    if _NETWORK_MODULE in os.environ or not _spans_hosts():
        return
    if not has_started:
        # If mpi4py cannot be imported, the check of the stack says so.
        with suppress(ImportError, RuntimeError):
            _start_with_libfabric()
    elif _prefers_faulty_ucx(mpi := sys.modules["mpi4py.MPI"]) and mpi.COMM_WORLD.rank == 0:
        warn(
            "This MPICH can hang when ranks on several hosts talk through UCX over TCP. Set "
            f"{_NETWORK_MODULE}=ofi for the job, or import lod_fenicsx before mpi4py.MPI."
        )


def _is_in_a_user_namespace() -> bool:
    try:
        return Path("/proc/self/uid_map").read_text().split() != ["0", "0", str(2**32 - 1)]
    except OSError:
        return False


def _spans_hosts() -> bool:
    """Whether the job runs on several hosts, as far as MPICH's launcher or srun tells."""
    if "MPI_LOCALNRANKS" in os.environ:
        return os.environ["MPI_LOCALNRANKS"] != os.environ.get("PMI_SIZE")
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"


def _prefers_faulty_ucx(mpi: Any) -> bool:
    """Whether this is an MPICH 5 that has both UCX and libfabric (OFI), as conda-forge's has.

    Through UCX over TCP, it now and then never completes a receive from MPI_ANY_SOURCE, which
    PETSc and MUMPS both use. That was seen in 5.0.1 and 5.0.2.
    """
    return bool(re.search(r"(?s)MPICH Version:\s+5\..*ch4:ucx ofi", mpi.Get_library_version()))


def _start_with_libfabric() -> None:
    """Start MPI, with libfabric if the library has it. Any other MPICH would refuse the setting."""
    import mpi4py

    if starts_itself := mpi4py.rc.initialize:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, mpi4py.rc.finalize is not False
    from mpi4py import MPI

    if _prefers_faulty_ucx(MPI):
        os.environ[_NETWORK_MODULE] = "ofi"
    if starts_itself and not MPI.Is_initialized():
        MPI.Init_thread()
