"""The entry point of the `lod-fenicsx` command.

Importing the package starts MPI and may fail, so the code that explains a failure or a signal
in that time has to live outside it.
"""

import os
import signal
import sys
import time

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
# After this many seconds, rank 0 is taken to be stuck or not to have got the signal.
_STUCK_SECONDS = 25.0


def main() -> int:
    """Import the package, run the command line, and return the exit status."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupted)
    # PETSc would take over these signals on import, and report them as crashes.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler 1 {os.environ.get('PETSC_OPTIONS', '')}"
    failure = None
    try:
        from lod_fenicsx.cli import main as command
    except Exception as error:
        if os.environ.get("LOD_FENICSX_TRACEBACK"):
            raise
        failure = " ".join(str(error).split()) or repr(error)
    # One node of a cluster may lack what the others have.
    if (mpi := sys.modules.get("mpi4py.MPI")) is not None:
        failure = next(filter(None, mpi.COMM_WORLD.allgather(failure)), None)
    if failure is None:
        return command.main()
    _say(failure)
    if mpi is not None:
        # No rank may end before rank 0 has printed.
        mpi.COMM_WORLD.Barrier()
    return 2


def _interrupted(number: int, _: object) -> None:
    _say(f"interrupted by {signal.Signals(number).name}.")
    if not _is_first_rank():
        # The launcher would kill rank 0 when this rank ends, perhaps before rank 0 has printed.
        time.sleep(_STUCK_SECONDS)
    os._exit(128 + number)


def _say(message: str) -> None:
    if _is_first_rank():
        os.write(2, f"error: {message}\n".encode(errors="replace"))


def _is_first_rank() -> bool:
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"
