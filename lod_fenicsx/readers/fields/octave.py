"""The text files that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored
from lod_fenicsx.readers.fields.matlab import choose_variables, stored_variables
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import reading

_VARIABLE = re.compile(r"(?m)^[#%]\Wname:\W(\S+)\s*\n[#%]\Wtype:\W(?:global )?(.*\S)")
_DENSE = re.compile(r"((float|bool|u?int\d+) )?matrix")


def recognize(text: str, skip_rows: int) -> bool:
    """Whether a variable is declared as Octave does, with its size."""
    found = _VARIABLE.search(text, 0, 4096)
    if not found or text.count("\n", 0, found.start()) < skip_rows:
        return False
    return bool(re.search(r"[#%]\W(rows|ndims):", text))


def read_octave(path: Path, text: str, spec: FieldFile) -> Stored:
    """Read the chosen matrices, with their indices in Octave's order."""
    parts = _VARIABLE.split(text)
    entries = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    with reading(path, "an Octave text file"):
        matrices = {
            name: (kind, body)
            for entry in entries
            for name, kind, body in _members(*entry, entries)
            if kind.endswith(("matrix", "range"))
        }
        names = choose_variables(path, spec, matrices)
        arrays = [_matrix(path, name, *matrices[name]) for name in names]
    # A lone matrix is written row by row, so `cells` may cut it up as it does a plain table.
    is_table = len(matrices) == 1 and arrays[0].ndim == 2 and not spec.tensor
    return stored_variables(path, names, arrays, spec, wrapped=is_table)


def _members(
    name: str, kind: str, body: str, following: Iterator[tuple[str, str, str]]
) -> Iterator[tuple[str, str, str]]:
    """Yield a variable, or the members of a cell or struct, which follow it in the file."""
    if kind == "cell":
        count = math.prod(_shape(body)[0])
    elif kind.endswith("struct") or kind == "class":
        count = int(re.findall(r"[#%] length: (\d+)", body)[0])
    else:
        yield name, kind, body
        return
    for number in range(1, count + 1):
        entry = next(following, None)
        if entry is None:
            raise ValueError(f"it ends inside {name}")
        member = f"{name}{{{number}}}" if kind == "cell" else f"{name}.{entry[0]}"
        yield from _members(member, *entry[1:], following)


def _shape(body: str) -> tuple[tuple[int, ...], str, bool]:
    """Return a variable's shape, the text of its values, and whether they come row by row."""
    if size := re.match(r"\s*[#%] rows: (\d+)\s*[#%] columns: (\d+)", body):
        return (int(size[1]), int(size[2])), body[size.end() :], True
    if size := re.match(r"\s*[#%] ndims: \d+\s*\n(.*)", body):
        return tuple(map(int, size[1].split())), body[size.end() :], False
    raise ValueError("a variable does not state its size")


def _matrix(path: Path, name: str, kind: str, body: str) -> np.ndarray:
    if not _DENSE.fullmatch(kind):
        raise InputError(f"{path}: {name} is a {kind}; save full(real({name})) with save -v7")
    shape, text, by_rows = _shape(body)
    values = np.array(re.sub("[#%].*", "", text).replace("NA", "nan").split(), dtype=float)
    if values.size != math.prod(shape):
        raise ValueError(f"{name} has {values.size} values for its size of {describe(shape)}")
    return values.reshape(shape, order="C" if by_rows else "F")
