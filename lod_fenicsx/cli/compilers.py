"""What the run-time compilers, Numba and FFCx, need from a command."""

import sys
import threading
from collections.abc import Callable
from pathlib import Path

from numba.core import event


class CompilationNotice(event.Listener):
    """Says once why a run is slow. Numba sends the event only if its cache has no entry."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._said = say, False

    def on_start(self, _: event.Event) -> None:
        if not self._said:
            self._said = True
            self._say("Compiling kernels. This takes up to a minute, and later runs reuse them.")

    def on_end(self, _: event.Event) -> None:
        """Numba requires this method."""


def release_unfinished_form() -> None:
    """Remove the source of the form that the main thread is compiling, if there is one.

    FFCx takes a source without a library for another process's work. Left behind, it would make
    every later run with that form wait and fail.
    """
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame is not None:
        name = frame.f_globals.get("__name__"), frame.f_code.co_name
        if name == ("ffcx.codegeneration.jit", "_compile_objects"):
            source = Path(frame.f_locals["cache_dir"], f"{frame.f_locals['module_name']}.c")
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)
        frame = frame.f_back
