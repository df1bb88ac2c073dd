"""Shares the samples of an ensemble among groups of ranks, which never wait for each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx import jit

from lod_fenicsx.errors import InputError
from lod_fenicsx.runtime.parallel import fail_together, is_shared

# A group that has done its own samples helps this many other groups.
_HELPED = 8
# A group waits this long for another group that compiles the same form. FFCx waits 10 s.
_COMPILE_SECONDS = 600


class Group(NamedTuple):
    """Consecutive ranks that solve samples together.

    Attributes:
        number: This group's place among the `total` groups.
    """

    comm: MPI.Comm
    number: int
    total: int

    def share(self, samples: list[int], claims: Path) -> Iterator[int]:
        """Yield this group's part of the samples. Collective over the group.

        Each group takes every n-th sample, and then those of its neighbours from their far end.
        A sample is claimed by creating a file in the folder `claims`. Unlike a message or a
        one-sided operation of MPI, that needs no answer from a rank that is busy.
        """
        for offset in range(min(self.total, 1 + _HELPED)):
            theirs = samples[(self.number + offset) % self.total :: self.total]
            for sample in reversed(theirs) if offset else theirs:
                if self.total > 1 and not self._claim(claims / str(sample)):
                    break
                yield sample

    def _claim(self, path: Path) -> bool:
        is_new = True
        with fail_together(self.comm):
            if self.comm.rank == 0:
                path.parent.mkdir(exist_ok=True)
                try:
                    path.touch(exist_ok=False)
                except FileExistsError:
                    is_new = False
        return self.comm.bcast(is_new)


@contextmanager
def failing_in_all_groups(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what a whole group has raised. Groups may communicate in the block."""
    failure = None
    try:
        yield
    except Exception as error:
        # After an error of one rank alone, the rest of its group would never arrive here.
        if not is_shared(error):
            raise
        failure = error
    with fail_together(comm):
        if failure is not None:
            raise failure


@contextmanager
def in_groups(comm: MPI.Comm, size: int) -> Iterator[Group]:
    """Yield this rank's group of `size` ranks. Collective."""
    if size < 1 or comm.size % size:
        raise InputError(
            f"--ranks-per-sample {size} does not divide the number of ranks, which is {comm.size}."
        )
    group = Group(comm.Split(comm.rank // size), comm.rank // size, comm.size // size)
    usual = jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"]
    if group.total > 1:
        jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = _COMPILE_SECONDS, usual[1]
    try:
        yield group
    finally:
        jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = usual
    group.comm.Free()
