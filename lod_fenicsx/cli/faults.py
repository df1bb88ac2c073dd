"""Ends all ranks with one message, whichever rank meets an error or a signal."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

from lod_fenicsx.cli.compilers import release_unfinished_form
from lod_fenicsx.errors import ConvergenceError, InputError

NOT_CONVERGED, BAD_INPUT, INTERNAL_ERROR = 1, 2, 3
# How long a failed rank waits for the others to fail too.
_GRACE_SECONDS = 3.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Faults:
    """Building it is collective.

    Attributes:
        cleanups: Called before the process ends early. They must not communicate.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup()
        self.cleanups: list[Callable[[], None]] = [release_unfinished_form]
        self._interrupted = False

    def watch_signals(self) -> None:
        """From now on, Ctrl-C, SIGTERM and a closed terminal end the process."""
        # A Python handler would have to wait for the main thread, which may be stuck in MPI.
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer)
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for number in _SIGNALS:
            signal.signal(number, lambda *_: None)
        for number in (signal.SIGPIPE, *[signal.SIGHUP] * under_nohup):
            signal.signal(number, signal.SIG_IGN)
        threading.Thread(target=self._watch, args=(reader,), daemon=True).start()

    def report(self, error: Exception) -> int:
        """Print the error once, and return the exit status. Abort if other ranks go on."""
        status, message = _explain(error)
        together = self._all_ranks_arrive()
        # A signal also breaks what the main thread is doing, such as a call of the C compiler.
        time.sleep(0.01)
        while self._interrupted:
            time.sleep(1)
        if self._comm.rank == 0 or not together:
            if os.environ.get("LOD_FENICSX_TRACEBACK"):
                traceback.print_exception(error)
            where = "" if together else f" on rank {self._comm.rank}"
            line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
            print(f"error{where}: {line}", file=sys.stderr, flush=True)
        self._clean_up()
        if not together:
            # mpirun drops output that it has not forwarded when the abort arrives.
            time.sleep(0.1)
            self._comm.Abort(status)
        return self._comm.bcast(status)

    def _all_ranks_arrive(self) -> bool:
        # Higher ranks wait longer, so that the lowest failed rank is the one that speaks.
        deadline = time.monotonic() + _GRACE_SECONDS + 0.3 * min(self._comm.rank, 30)
        barrier = self._comm.Ibarrier()
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True

    def _watch(self, reader: int) -> None:
        number = 0
        while number not in _SIGNALS:
            number = os.read(reader, 1)[0]
        self._interrupted = True
        self._clean_up()
        if self._comm.rank > 0:
            # If rank 0 has the signal too, its exit ends this one before it speaks.
            time.sleep(_GRACE_SECONDS)
        with suppress(OSError):
            os.write(2, f"error: interrupted by {signal.Signals(number).name}.\n".encode())
        # The main threads may have written on meanwhile.
        time.sleep(0.1)
        self._clean_up()
        os._exit(128 + number)

    def _clean_up(self) -> None:
        for cleanup in self.cleanups:
            with suppress(OSError):
                cleanup()


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, ConvergenceError):
        return NOT_CONVERGED, str(error)
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, OSError):
        return BAD_INPUT, f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError):
        advice = "Lower mesh.refinement or method.layers, set method.low_memory, or use more nodes."
        return BAD_INPUT, f"Out of memory. {advice}"
    return INTERNAL_ERROR, (
        f"unexpected {type(error).__name__}: {' '.join(str(error).split())[:500]} "
        "(set LOD_FENICSX_TRACEBACK=1 to see where)"
    )
