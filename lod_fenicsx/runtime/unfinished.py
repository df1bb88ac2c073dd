"""Keeps track of half-written files, so that a signal can remove them before the process ends.

A signal is handled on a thread of its own while the main thread goes on. So the main thread
registers a clean-up first, and then creates its file or folder inside `creating`. Either the
clean-up finds the file, or the file is never created.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

#: Hold this lock while creating what a registered clean-up removes.
creating = threading.Lock()
_cleanups: list[Callable[[], None]] = []


@contextmanager
def on_signal(cleanup: Callable[[], None]) -> Iterator[None]:
    """Run `cleanup` if a signal ends the process inside this block. It must not communicate."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


def clean_up_for_good() -> None:
    """Run the registered clean-ups, and keep the main thread from creating anything more."""
    creating.acquire()
    for cleanup in _cleanups[::-1]:
        with suppress(OSError):
            cleanup()
