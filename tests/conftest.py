# The DOLFINx wheel imports only after mpi4py.MPI, whichever test module comes first.
from mpi4py import MPI  # noqa: F401
