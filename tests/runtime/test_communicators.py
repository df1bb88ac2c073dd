from launch import python

# Python's garbage collector can have this effect, since it runs at different times on each rank.
FREED_ON_ONE_RANK = """
from mpi4py import MPI
from petsc4py import PETSc
from lod_fenicsx.runtime.parallel import lasting_comm

comm = lasting_comm(MPI.COMM_WORLD)
last = PETSc.Vec().createMPI(2, comm=comm)
if comm.rank == 0:
    last.destroy()
print(PETSc.Vec().createMPI(4, comm=comm).getLocalSize())
"""


def test_ranks_stay_together_when_one_has_freed_its_last_petsc_object():
    assert python("-c", FREED_ON_ONE_RANK, ranks=2, timeout=60).stdout.count("2") == 2
