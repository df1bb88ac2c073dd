"""The arrays of an HDF5 file."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.readers.fields.layout import Stored, arrange, blank, choose, is_no_data
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes, reading

_NO_DATA_ATTRIBUTES = {"_fillvalue", "missing_value", "nodata", "nodata_value"}


@contextmanager
def datasets(path: Path) -> Iterator[dict[str, Any]]:
    """The datasets of a file and of its groups, by their paths."""
    import h5py

    found = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            found[name] = item

    # A stream needs no file lock, which many cluster file systems lack.
    stream = io.BytesIO(read_bytes(path)) if is_gzip(path) else path.open("rb")
    with stream, h5py.File(stream, "r") as file:
        file.visititems(collect)
        yield found


def read_hdf5(path: Path, spec: FieldFile) -> Stored:
    """The chosen datasets, indexed as NumPy arrays are."""
    with reading(path, "an HDF5 file"), datasets(path) as found:
        arrays = {
            name: item
            for name, item in found.items()
            if item.ndim and item.dtype.kind in "biuf" and not item.is_scale
        }
        names = [choose(path, name and name.lstrip("/"), arrays) for name in spec.names]
        check_unpacked_size(path, sum(arrays[name].nbytes for name in names))
        fields = [arrange(path, _values(arrays[name], spec), spec) for name in names]
        return Stored(fields, ", ".join(names), _falling_axes(arrays[names[0]], spec))


def _values(dataset: Any, spec: FieldFile) -> np.ndarray:
    """Apply the attributes by which netCDF and GIS programs mark gaps and pack numbers."""
    values, attributes = np.asarray(dataset), dataset.attrs
    marked = np.zeros(values.shape, bool)
    for key in attributes:
        if key.lower() in _NO_DATA_ATTRIBUTES:
            for number in np.ravel(attributes[key]):
                marked |= is_no_data(values, float(number))
    values = blank(values, marked, spec)
    if "scale_factor" in attributes or "add_offset" in attributes:
        factor = np.ravel(attributes.get("scale_factor", 1))[0]
        values = values * np.float64(factor) + np.ravel(attributes.get("add_offset", 0))[0]
    by_columns = "MATLAB_class" in attributes or "OCTAVE_NEW_FORMAT" in dataset.parent.attrs
    return values.T if by_columns else values


def _falling_axes(dataset: Any, spec: FieldFile) -> str:
    """The axes whose attached coordinates decrease."""
    axes = spec.axes or "zyx"[spec.rank * bool(spec.tensor) - dataset.ndim :]
    return "".join(
        axis
        for axis, scales in zip(axes, dataset.dims, strict=False)
        if len(scales) and scales[0].size > 1 and scales[0][0] > scales[0][-1]
    )
