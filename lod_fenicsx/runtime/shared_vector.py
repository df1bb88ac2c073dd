"""Moves values between a distributed vector and the copies of its entries that ranks hold."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


class SharedVector:
    """The map between a distributed vector and one rank's copies. Its methods are collective.

    Args:
        owned: How many entries of the distributed vector lie on this rank.
        indices: The entries of which this rank holds a copy.
    """

    def __init__(self, comm: MPI.Comm, owned: int, indices: np.ndarray) -> None:
        self._whole = PETSc.Vec().createMPI((owned, PETSc.DETERMINE), comm=comm)
        self._copies = PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, wanted, self._copies, None)

    def spread(self, whole: PETSc.Vec) -> np.ndarray:
        """Return this rank's copies of the entries. The next call overwrites them."""
        self._scatter.scatter(whole, self._copies)
        return self._copies.array_r

    def sum_into(self, whole: PETSc.Vec, terms: np.ndarray) -> None:
        """Set each entry to the sum of all ranks' terms for it."""
        self._copies.array[:] = terms
        whole.set(0.0)
        self._scatter.scatter(self._copies, whole, addv=True, mode=PETSc.ScatterMode.REVERSE)
