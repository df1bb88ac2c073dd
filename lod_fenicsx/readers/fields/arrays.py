"""NumPy files, and raw voxels."""

import io
import math
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, arrange, choose
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes, reading


def read_npy(path: Path, spec: FieldFile) -> Stored:
    """Read one array. The file is memory-mapped, so that only the window is ever loaded."""
    with reading(path, "a NumPy array of numbers"):
        if is_gzip(path):
            array = np.lib.format.read_array(io.BytesIO(read_bytes(path)), allow_pickle=False)
        else:
            array = np.lib.format.open_memmap(path, mode="r")
    return Stored([arrange(path, array, spec)])


def read_npz(path: Path, spec: FieldFile) -> Stored:
    """Read the chosen arrays of a NumPy archive."""
    with (
        reading(path, "a NumPy archive of numbers"),
        np.lib.npyio.NpzFile(io.BytesIO(read_bytes(path)), allow_pickle=False) as archive,
    ):
        assert archive.zip is not None
        check_unpacked_size(path, sum(entry.file_size for entry in archive.zip.infolist()))
        names = [choose(path, name, archive.files) for name in spec.names]
        arrays = [arrange(path, np.asarray(archive[name]), spec) for name in names]
    return Stored(arrays, ", ".join(names))


def read_raw(path: Path, spec: FieldFile) -> Stored:
    """Read voxels without a header, with x running fastest."""
    if not spec.cells:
        raise InputError(
            f"{path} is read as raw voxels, which state neither size nor type; give them as in "
            'cells = [nx, ny, nz], dtype = "uint8"'
        )
    # With one byte for each voxel there is no byte order to ask for.
    dtype = np.dtype(spec.dtype or "uint8")
    count = math.prod(spec.cells)
    # Voxels may start like gzip by chance, so a file of the right size is taken as raw.
    packed = is_gzip(path) and (
        path.suffix.lower() == ".gz" or path.stat().st_size != count * dtype.itemsize
    )
    with reading(path, "raw voxels"):
        data = np.frombuffer(read_bytes(path), np.uint8) if packed else np.memmap(path, mode="r")
    if data.size != count * dtype.itemsize:
        fitting = {
            count: '"uint8" or "int8"',
            2 * count: '"<u2" or "<i2" (">" for big-endian)',
            4 * count: '"<f4" or "<i4" (">" for big-endian)',
            8 * count: '"<f8" (">" for big-endian)',
        }.get(data.size)
        fix = f"its size fits dtype = {fitting}" if fitting else "correct cells, or remove a header"
        raise InputError(
            f"{path} has {data.size} bytes, but {describe(spec.cells)} voxels of type "
            f"{dtype.name} take {count * dtype.itemsize}; {fix}"
        )
    return Stored([arrange(path, data.view(dtype), spec)], spec.dtype or dtype.name)
