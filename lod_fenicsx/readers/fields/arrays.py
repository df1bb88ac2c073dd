"""NumPy and MATLAB files."""

import io
import math
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.layout import arrange, choose
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.hdf5 import import_h5py
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes, reading

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_npy(path: Path, spec: FieldFile) -> list[np.ndarray]:
    """One array. It is mapped, so that only the window is ever read."""
    with reading(path, "a NumPy array of numbers"):
        if is_gzip(path):
            array = np.lib.format.read_array(io.BytesIO(read_bytes(path)), allow_pickle=False)
        else:
            array = np.lib.format.open_memmap(path, mode="r")
    return [arrange(path, array, spec)]


def read_npz(path: Path, spec: FieldFile) -> list[np.ndarray]:
    """The chosen arrays of an archive."""
    with (
        reading(path, "a NumPy archive of numbers"),
        np.lib.npyio.NpzFile(io.BytesIO(read_bytes(path)), allow_pickle=False) as archive,
    ):
        assert archive.zip is not None
        check_unpacked_size(path, sum(entry.file_size for entry in archive.zip.infolist()))
        names = [choose(path, name, archive.files) for name in spec.names]
        return [arrange(path, np.asarray(archive[name]), spec) for name in names]


def read_mat(path: Path, spec: FieldFile) -> list[np.ndarray]:
    """The chosen variables, with their indices in MATLAB's order."""
    data = read_bytes(path)
    with reading(path, "a MATLAB file"):
        hdf5 = b"\x89HDF" in (data[:4], data[512:516])
        arrays = (_read_hdf5 if hdf5 else _read_classic)(path, io.BytesIO(data), spec)
    # MATLAB has no arrays with one axis.
    return [
        arrange(path, a.ravel() if a.ndim == 2 and 1 in a.shape and not spec.tensor else a, spec)
        for a in arrays
    ]


def _read_classic(path: Path, stream: io.BytesIO, spec: FieldFile) -> list[np.ndarray]:
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, kind in whosmat(stream) if kind in _MATLAB_NUMBERS}
    names = [choose(path, name, shapes) for name in spec.names]
    check_unpacked_size(path, sum(8 * math.prod(shapes[name]) for name in names))
    variables = loadmat(stream, variable_names=set(names))
    return [variables[name] for name in names]


def _read_hdf5(path: Path, stream: io.BytesIO, spec: FieldFile) -> list[np.ndarray]:
    h5py = import_h5py()

    with h5py.File(stream, "r") as file:
        datasets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        chosen = [datasets[choose(path, name, datasets)] for name in spec.names]
        check_unpacked_size(path, sum(dataset.nbytes for dataset in chosen))
        for dataset in chosen:
            if dataset.attrs.get("MATLAB_class") == b"char" or dataset.attrs.get("MATLAB_empty"):
                raise InputError(f"{path}: {dataset.name[1:]} is text or empty; choose an array")
        # Version 7.3 stores the axes in reverse.
        return [np.asarray(dataset).T for dataset in chosen]
