import os

# The DOLFINx wheel imports only after mpi4py.MPI, whichever test module comes first.
from mpi4py import MPI

from lod_fenicsx.cli.faults import end_job


def pytest_runtest_logreport(report):
    """Under mpirun, the other ranks would wait for a failed one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(
            1, f"\nrank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n".encode()
        )
        end_job(MPI.COMM_WORLD, 1)
