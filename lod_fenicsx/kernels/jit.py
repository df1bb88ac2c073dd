"""How the kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from lod_fenicsx.kernels.simd import LANES

# Numba recompiles a cached function when its own file changes, but not when a callee's file does.
# So each kernel's name gets a checksum of all the files.
_SOURCES = zlib.crc32(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))
# The compiler may reorder sums and fuse operations, but must keep the meaning of NaN and infinity.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    # The SIMD width is compiled in, and Python sizes the kernels' work arrays by it. Numba's own
    # key tells processors apart only as long as NUMBA_CPU_NAME is not set.
    function.__qualname__ += f"_{_SOURCES:08x}_{LANES}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable, as in some containers.
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too short to pay for a call."""
    return helper(function, forceinline=True)


def helper(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(
        function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS, **options
    )
