import os
import time

# The DOLFINx wheel imports only after mpi4py.MPI, whichever test module comes first.
from mpi4py import MPI


def pytest_runtest_logreport(report):
    """Under mpirun, the other ranks would wait for a failed one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(
            1, f"\nrank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n".encode()
        )
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)
