"""The binary files of MATLAB. The fields of a struct are variables such as `rock.perm`."""

import io
import math
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.hdf5_arrays import datasets
from lod_fenicsx.readers.fields.layout import Stored, arrange, choose
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, read_bytes, read_head, reading

_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat(path: Path, spec: FieldFile) -> Stored:
    """Read the chosen variables, with their indices in MATLAB's order."""
    head = read_head(path)
    if head.startswith(b"Octave-1-"):
        raise InputError(f"{path} is in Octave's own binary format; write it with save -v7")
    with reading(path, "a MATLAB file"):
        is_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
        names, arrays = (_read_hdf5 if is_hdf5 else _read_classic)(path, spec)
    return stored_variables(path, names, arrays, spec)


def choose_variables(path: Path, spec: FieldFile, available: Collection[str]) -> list[str]:
    """Return the names that `spec` asks for. The default is a lone array outside any struct."""
    plain = [name for name in available if "." not in name]
    default = plain[0] if len(plain) == 1 else None
    return [choose(path, name or default, available) for name in spec.names]


def stored_variables(
    path: Path,
    names: list[str],
    arrays: list[np.ndarray],
    spec: FieldFile,
    *,
    wrapped: bool = False,
) -> Stored:
    """Arrange MATLAB's arrays, in which even a vector has two axes."""
    arrays = [a.ravel() if a.ndim == 2 and 1 in a.shape and not spec.tensor else a for a in arrays]
    fields = [arrange(path, array, spec, wrapped=wrapped) for array in arrays]
    return Stored(fields, ", ".join(names))


def _read_classic(path: Path, spec: FieldFile) -> tuple[list[str], list[np.ndarray]]:
    from scipy.io import loadmat, whosmat

    stream = io.BytesIO(read_bytes(path))
    listed = whosmat(stream)
    shapes = {name: shape for name, shape, kind in listed if kind in _NUMBERS}
    variables: dict[str, np.ndarray] = {}
    # Only loading a struct shows its fields, so that is left until one may be needed.
    if not all(name in shapes or (name is None and len(shapes) == 1) for name in spec.names):
        for name in (name for name, _, kind in listed if kind == "struct"):
            variables |= dict(_fields(name, loadmat(stream, variable_names=[name])[name]))
    names = choose_variables(path, spec, [*shapes, *variables])
    if plain := shapes.keys() & names:
        check_unpacked_size(path, sum(8 * math.prod(shapes[name]) for name in plain))
        variables |= loadmat(stream, variable_names=plain)
    return names, [variables[name] for name in names]


def _fields(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for number, struct in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for key in value.dtype.names:
                yield from _fields(f"{prefix}.{key}", struct[key])
    elif value.dtype.kind in "biufc" and value.size:
        yield name, value


def _read_hdf5(path: Path, spec: FieldFile) -> tuple[list[str], list[np.ndarray]]:
    with datasets(path) as found:
        arrays = {
            name.replace("/", "."): item
            for name, item in found.items()
            # MATLAB keeps the contents of cell arrays in "#refs#".
            if not name.startswith("#")
            and item.dtype.kind in "biufcV"
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
            and not item.attrs.get("MATLAB_empty")
            and "MATLAB_sparse" not in item.parent.attrs
        }
        names = choose_variables(path, spec, arrays)
        check_unpacked_size(path, sum(arrays[name].nbytes for name in names))
        # Version 7.3 stores the axes in reverse.
        return names, [np.asarray(arrays[name]).T for name in names]
