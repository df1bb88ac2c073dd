"""Ends all ranks with one message, whichever rank meets an error or a signal.

A launcher kills all ranks as soon as one of them ends with a failure. So exactly one rank prints
the message, and no rank ends before that. The time limits here do not put the ranks in order. They
only end a job in which the rank that should print is stuck.
"""

import array
import fcntl
import os
import signal
import stat
import sys
import termios
import threading
import time
import traceback
from contextlib import suppress
from typing import NoReturn

from mpi4py import MPI

from lod_fenicsx.cli.compilers import compiler_fault, release_unfinished_form
from lod_fenicsx.errors import ConvergenceError, InputError, printable
from lod_fenicsx.runtime import unfinished
from lod_fenicsx.runtime.parallel import is_shared, wait_until

NOT_CONVERGED, BAD_INPUT, INTERNAL_ERROR = 1, 2, 3
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# After this many seconds, a waiting rank takes the other ranks to be stuck. Slurm allows a job
# 30 seconds between SIGTERM and SIGKILL.
_STUCK_SECONDS = 25.0
# An unforeseen error usually strikes one rank alone, which waits this long for the others.
_LONE_SECONDS = 2.0


class Faults:
    """The reporter of a job's errors and signals. Its construction is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup()
        self._interrupted = False
        # Only the thread that holds this lock prints the final message.
        self._message_lock = threading.Lock()

    def watch_signals(self) -> None:
        """From now on, Ctrl-C, SIGTERM and a closed terminal end the job."""
        # A Python handler runs only on the main thread, which may be stuck in MPI. So a thread of
        # its own learns of the signal through a pipe, and does the work.
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer)
        under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        for number in _SIGNALS:
            signal.signal(number, self._note_signal)
        for number in (signal.SIGPIPE, *[signal.SIGHUP] * under_nohup):
            signal.signal(number, signal.SIG_IGN)
        threading.Thread(target=self._watch, args=(reader,), daemon=True).start()

    def report(self, error: Exception) -> int:
        """Print the error once, and return the exit status. Abort if other ranks go on."""
        # A signal also breaks what the main thread is doing, such as a call of the C compiler.
        # Such an error is only a consequence, and the signal's thread will end the process.
        self._yield_to_a_signal()
        patience = _STUCK_SECONDS if is_shared(error) else _LONE_SECONDS
        together = wait_until(self._comm.Ibarrier().Test, patience)
        # An explanation may try the compiler, so only a rank that prints looks for it.
        prints = self._comm.rank == 0 or not together
        status, message = _explain(error) if prints else (INTERNAL_ERROR, "")
        self._yield_to_a_signal()
        with self._message_lock:
            if prints:
                if os.environ.get("LOD_FENICSX_TRACEBACK"):
                    traceback.print_exception(error)
                where = "" if together else f" on rank {self._comm.rank}"
                print(f"error{where}: {printable(message)}", file=sys.stderr, flush=True)
            if not together:
                end_job(self._comm, status)
            # The broadcast holds the other ranks back until rank 0 has printed.
            return self._comm.bcast(status)

    def _note_signal(self, *_: object) -> None:
        self._interrupted = True

    def _yield_to_a_signal(self) -> None:
        """Block for ever if a signal has come, since the signal's thread ends the process."""
        if self._interrupted:
            threading.Event().wait()

    def _watch(self, reader: int) -> None:
        number = 0
        while number not in _SIGNALS:
            number = os.read(reader, 1)[0]
        self._interrupted = True
        where = ""
        if self._comm.rank > 0:
            # Launchers pass a signal to all ranks, and rank 0 then ends the job. This rank goes
            # on from here only if rank 0 is stuck or has not got the signal.
            with suppress(OSError):
                release_unfinished_form()
            time.sleep(_STUCK_SECONDS)
            where = f" on rank {self._comm.rank}"
        self._message_lock.acquire()
        unfinished.clean_up_for_good()
        with suppress(OSError):
            os.write(2, f"error{where}: interrupted by {signal.Signals(number).name}.\n".encode())
        with suppress(OSError):
            release_unfinished_form()
        end_job(self._comm, 128 + number)


def end_job(comm: MPI.Comm, status: int) -> NoReturn:
    """End all ranks from this rank, once the launcher has read this rank's output."""
    if comm.size > 1:
        # A launcher drops the output that it has not yet read when the abort arrives.
        wait_until(lambda: not (_unread_bytes(1) or _unread_bytes(2)), _STUCK_SECONDS)
        comm.Abort(status)
    os._exit(status)


def _unread_bytes(descriptor: int) -> int:
    """Return how many bytes this process has written to a pipe that are not yet read."""
    count = array.array("i", [0])
    with suppress(OSError):
        if stat.S_ISFIFO(os.fstat(descriptor).st_mode):
            fcntl.ioctl(descriptor, termios.FIONREAD, count)
    return count[0]


def _explain(error: Exception) -> tuple[int, str]:
    """Return the exit status and the message for an error."""
    if isinstance(error, ConvergenceError):
        return NOT_CONVERGED, str(error)
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if fault := compiler_fault(error):
        return BAD_INPUT, fault
    if isinstance(error, OSError):
        return BAD_INPUT, f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError):
        notes = getattr(error, "__notes__", ["Take a smaller mesh or image, or use more nodes."])
        return BAD_INPUT, f"Out of memory. {notes[0]}"
    return INTERNAL_ERROR, (
        f"unexpected {type(error).__name__}: {' '.join(str(error).split())[:500]} "
        "(set LOD_FENICSX_TRACEBACK=1 to see where)"
    )
