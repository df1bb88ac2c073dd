"""What the run-time compilers, Numba and FFCx, need from a command.

The compilers are imported late, since commands that solve nothing use this module too.
"""

import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.runtime import unfinished
from lod_fenicsx.runtime.stack import c_compiler

_MOVE_CACHE = (
    "Set XDG_CACHE_HOME to a folder that all nodes see, and in which you may write and run files."
)
# The words of FFCx and DOLFINx for a cached form that is incomplete, or that a rank cannot load.
_CACHE_FAULTS = ("Unable to find JIT module", "JIT cache load failed")


def compilation_notice(say: Callable[[str], None]) -> AbstractContextManager[None]:
    """Return a context that tells the user once if Numba has to compile a kernel."""
    from numba.core import event

    class Notice(event.Listener):
        said = False

        def on_start(self, _: event.Event) -> None:
            if not self.said:
                self.said = True
                say("Compiling kernels. This takes up to a minute, and later runs reuse them.")

        def on_end(self, _: event.Event) -> None:
            """Numba requires this method."""

    return event.install_listener("numba:compile", Notice())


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


def form_cache() -> Path:
    """Return the folder of the compiled forms."""
    return _configured_cache().absolute()


def _configured_cache() -> Path:
    from dolfinx import jit

    return jit.get_options()["cache_dir"]


def form_problems(comm: MPI.Comm) -> list[str]:
    """Return what keeps rank 0 from compiling a form, or others from loading it. Collective."""
    with ExitStack() as cleanup:
        folder, problem = comm.bcast(_try_new_form(cleanup) if comm.rank == 0 else None)
        if problem is None and comm.rank > 0:
            if folder.parent == form_cache() and folder.is_dir():
                problem = _try_form(folder)
            else:
                problem = f"Not all ranks share the form cache {folder.parent}. {_MOVE_CACHE}"
        return list(dict.fromkeys(filter(None, comm.allgather(problem))))


def compiler_fault(error: Exception) -> str | None:
    """Return the cause and the fix, if a compiler's installation or cache has caused the error."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__")
        cache: Any = frame.f_locals.get("self")
        if module == "numba.core.caching" and type(cache).__name__ == "IndexDataCacheFile":
            return (
                f"The cache of compiled kernels cannot be used ({error}). Remove the .nbi and .nbc "
                f"files in {cache._cache_path}, or set NUMBA_CACHE_DIR to another folder."
            )
        if module == "dolfinx.jit":
            return _form_fault(error)
    return None


def _form_fault(error: Exception) -> str | None:
    # On several ranks DOLFINx keeps only the text of the error, so try afresh to find the cause.
    with ExitStack() as cleanup:
        problem = _try_new_form(cleanup)[1]
    cause, cache = " ".join(str(error).split()), _configured_cache()
    if problem is None and any(words in cause for words in (str(cache), *_CACHE_FAULTS)):
        return (
            f"The form cache cannot be used ({cause}). If no other run is compiling, remove "
            f"{form_cache()}. If that does not help: {_MOVE_CACHE}"
        )
    return problem


def _try_new_form(cleanup: ExitStack) -> tuple[Path | None, str | None]:
    """Compile a form in a fresh folder of the cache. Return the folder and any problem."""
    try:
        form_cache().mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=form_cache(), ignore_cleanup_errors=True)
    except OSError as error:
        return None, _unusable_cache(error.strerror)
    cleanup.enter_context(unfinished.on_signal(scratch.cleanup))
    folder = Path(cleanup.enter_context(scratch))
    return folder, _try_form(folder)


def _try_form(folder: Path) -> str | None:
    """Compile a small form into a folder or load it from there, and return any problem."""
    import basix.ufl
    import ufl
    from dolfinx import jit

    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    try:
        jit.ffcx_jit(MPI.COMM_SELF, 1 * ufl.dx(mesh), jit_options={"cache_dir": folder})
    except (OSError, ImportError) as error:
        return _unusable_cache(error)
    except Exception:
        compiler = c_compiler()[0]
        state = "cannot compile a form" if shutil.which(compiler) else "is missing"
        return (
            f"The C compiler '{compiler}' {state}. Forms are compiled at run time, with Python's "
            "headers: install both (on Debian, gcc and python3-dev), load a compiler's module, "
            "or name a compiler in CC."
        )
    return None


def _unusable_cache(cause: object) -> str:
    return f"The form cache {form_cache()} cannot be used ({cause}). {_MOVE_CACHE}"
