"""Small MPI patterns: shared failure, and exchange between neighbours."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import LodError

_EXCHANGE_TAG = 7301
_SHARED = "raised_on_all_ranks"
_lasting: list[tuple[MPI.Comm, object]] = []


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return a private copy of `comm`, which all problems on the same ranks share.

    Each DOLFINx mesh has a communicator of its own. PETSc objects on a mesh's communicator would
    pin one more communicator per mesh, and MPI has only about 2000.
    """
    from petsc4py import PETSc

    for known, _ in _lasting:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    # PETSc frees its own copy with the last object on it, and makes a new one collectively. A rank
    # whose garbage collector has run earlier would wait there alone, so hold PETSc's copy too.
    private = comm.Dup()
    _lasting.append((private, PETSc.Comm(private).duplicate()))
    return private


@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    failure: BaseException | None = None
    try:
        yield
    except (LodError, OSError, MemoryError) as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        failure = failure if failure is not None and comm.rank == first else shared
        vars(failure)[_SHARED] = True
        raise failure


def is_shared(error: BaseException) -> bool:
    """Whether all ranks are known to have raised this error."""
    return isinstance(error, LodError) or _SHARED in vars(error)


def wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    """Poll a condition, and return whether it came true within the time limit."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def total(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return the sum of an array over all ranks."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def combined(comm: MPI.Comm, value: float | np.floating, op: MPI.Op = MPI.SUM) -> float:
    """Return the sum of a number over all ranks, or another reduction.

    mpi4py's own `allreduce` pickles the number, which takes longer than a small problem's sums.
    """
    if comm.size == 1:
        return float(value)
    comm.Allreduce(MPI.IN_PLACE, result := np.array(value, float), op)
    return float(result)


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Whether the condition holds on some rank."""
    return combined(comm, bool(condition)) > 0


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the largest entry of an array on any rank."""
    return combined(comm, np.asarray(values, float).max(initial=-np.inf), MPI.MAX)


def exchange(
    comm: MPI.Comm, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]
) -> None:
    """Send contiguous arrays to some ranks, and fill the given buffers from some ranks."""
    requests = [comm.Irecv(buffer, rank, _EXCHANGE_TAG) for rank, buffer in incoming.items()]
    requests += [comm.Isend(array, rank, _EXCHANGE_TAG) for rank, array in outgoing.items()]
    MPI.Request.Waitall(requests)


def request(comm: MPI.Comm, wanted: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Tell some ranks which indices this rank wants, and return the indices that others want."""
    counts = np.zeros(comm.size, dtype=np.int64)
    for rank, indices in wanted.items():
        counts[rank] = len(indices)
    asked = np.empty_like(counts)
    comm.Alltoall(counts, asked)
    incoming = {int(rank): np.empty(asked[rank], np.int64) for rank in np.flatnonzero(asked)}
    outgoing = {
        rank: np.ascontiguousarray(indices, np.int64)
        for rank, indices in wanted.items()
        if len(indices)
    }
    exchange(comm, outgoing, incoming)
    return incoming
