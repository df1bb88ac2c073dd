"""Recompiles an FFCx cell kernel so that it works on several fine cells at once.

FFCx writes one arithmetic operation a line. Giving its variables a vector type of GCC and Clang
puts one cell in each SIMD lane, which is about four times faster. Whatever the rewriting does not
know fails to compile, and the caller keeps the scalar kernel.
"""

import ctypes
import hashlib
import re
import subprocess
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from llvmlite import binding

from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.runtime.stack import c_compiler

_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-fPIC", "-shared", "-w"]
_TEMPLATE = Path(__file__).with_name("vectorize.c")


@cache
def vector_kernel(
    module: Path, integral: int, reads: tuple[tuple[int, int, int], ...], shape: tuple[int, ...]
) -> Callable[..., None] | None:
    """Compile `tabulate` of vectorize.c, and cache it beside FFCx's module. None if that fails.

    Args:
        module: The file of FFCx's compiled form.
        integral: The integral's position in that form.
        reads: For each coefficient its (column, dofs per cell, block size).
        shape: (Coefficient values, vertices, dimension, entries) of one cell.
    """
    rows = "".join("{{{}, {}, {}}}, ".format(*read) for read in reads)
    names = "LANES", "COEFFICIENTS", "READS", "WIDTH", "VERTICES", "DIM", "ENTRIES"
    values = LANES, len(reads), rows, *shape
    source = "".join(f"#define {n} {v}\n" for n, v in zip(names, values, strict=True))
    source += _TEMPLATE.read_text()
    # Nodes of one cluster may share the cache, but not the processor.
    identity = [source, integral, _FLAGS, _processor(), Path(__file__).read_bytes()]
    digest = hashlib.sha1(repr(identity).encode()).hexdigest()
    stem = module.name.partition(".")[0]
    library = module.with_name(f"{stem}_lanes_{digest}.so")
    with suppress(OSError, subprocess.CalledProcessError, LookupError):
        if not library.exists():
            body = _kernel_body(module.with_name(f"{stem}.c").read_text(), integral)
            body = _in_lanes("".join(map(_factored, re.split("(?=// Section)", body))))
            _compile(source.replace("KERNEL_BODY", body), library)
        function = ctypes.CDLL(str(library)).tabulate
        function.argtypes, function.restype = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 11, None
        return function
    return None


@cache
def _processor() -> str:
    return binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()


def _kernel_body(code: str, integral: int) -> str:
    names = re.findall(r"&(\w+)", re.findall(r"form_integrals_\w+\[\d+\] = \{(.*?)\};", code)[0])
    start = rf"void tabulate_tensor_{names[integral]}\(.*?\)\s*\{{"
    pattern = start + r"(.*?)\n\}\s*(?:bool|ufcx_integral) \w*integral"
    return re.findall(pattern, code, re.DOTALL)[0]


def _factored(section: str) -> str:
    """Turn the terms A += φᵢ sⱼ, A += φᵢ tⱼ of a matrix into one, A += φᵢ (sⱼ + tⱼ).

    FFCx writes a term for each pair of derivatives, so this leaves a third of them in 3D. The
    loops are also swapped, so that the inner one runs along a row of A.
    """
    first: dict[str, str] = {}
    for line, start, own in re.findall(r"( (A\[.+\] \+= \S+) \* (temp_\d+)\[j\];)", section):
        if (kept := first.setdefault(start, own)) != own:
            section = section.replace(line, "").replace(f" {own}[j] = ", f" {kept}[j] += ")
    return re.sub(r"(for \(int j .*)(\s*\{\s*)(for \(int i .*)", r"\3\2\1", section)


def _in_lanes(body: str) -> str:
    rules = [
        (r"^\s*int (s[pv]_\w+) =", r"double \1 ="),
        (r"^\s*double (\w+\[)", r"lanes \1"),
        (
            r"^\s*double (\w+) = \(\{ double s_ = (.+?); (.+);",
            r"lanes \1 = ALL(\2); FOR_LANES \1[lane] = ({ double s_ = \1[lane]; \3;",
        ),
        (r"^\s*double (\w+) = (.+) \? (.+) : (.+);", r"lanes \1 = choose(\2, ALL(\3), ALL(\4));"),
        (r"^\s*double (\w+) = (\w+)\(([^(),]+)\);", r"lanes \1 = EACH(\2, \3);"),
        (r"^\s*double (\w+) = (\w+)\(([^(),]+), ([^(),]+)\);", r"lanes \1 = EACH2(\2, \3, \4);"),
        (r"^\s*double (\w+) = (.+);", r"lanes \1 = ALL(\2);"),
        (r"^\s*bool (\w+) = (\S+) (&|\|)\3 (\S+);", r"mask \1 = \2 \3 \4;"),
        (r"^\s*bool (\w+) = !(\w+);", r"mask \1 = ~\2;"),
        (r"^\s*bool (\w+) = (\S+) ([<>=!]=?) (\S+);", r"mask \1 = ALL(\2) \3 ALL(\4);"),
        (r"^\s*(fw\d+|temp_\d+\[\w+\]) = (.+);", r"\1 = ALL(\2);"),
    ]
    for pattern, replacement in rules:
        body = re.sub(pattern, replacement, body, flags=re.MULTILINE)
    return body


def _compile(source: str, library: Path) -> None:
    """Compile into a temporary file and rename it, since several ranks may compile at once."""
    partial = library.with_suffix(f".{uuid.uuid4().hex}")
    try:
        command = [*c_compiler(), *_FLAGS, "-x", "c", "-", "-o", str(partial), "-lm"]
        subprocess.run(command, input=source, text=True, capture_output=True, check=True)
        partial.replace(library)
    finally:
        partial.unlink(missing_ok=True)
