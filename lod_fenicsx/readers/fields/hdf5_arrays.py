"""The arrays of an HDF5 file."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.readers.fields.layout import Stored, arrange, blank, choose, is_no_data
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes, reading

_NO_DATA_ATTRIBUTES = {"_fillvalue", "missing_value", "nodata", "nodata_value"}
_VOXEL_KEYS = "SPACING", "ORIGIN"


@contextmanager
def datasets(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the datasets of a file and of its groups, by their paths."""
    import h5py

    # A stream needs no file lock, which many cluster file systems lack.
    stream = io.BytesIO(read_bytes(path)) if is_gzip(path) else path.open("rb")
    with stream, h5py.File(stream, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        yield {name: item for name in names if isinstance(item := file[name], h5py.Dataset)}


def read_hdf5(path: Path, spec: FieldFile) -> Stored:
    """Read the chosen datasets, indexed as NumPy arrays are."""
    with reading(path, "an HDF5 file"), datasets(path) as found:
        arrays = {
            name: item
            for name, item in found.items()
            if item.ndim and item.dtype.kind in "biuf" and not item.is_scale
        }
        # DREAM.3D gives the data of its voxels a last axis of components, even if there is one.
        voxels = {name: item for name, item in arrays.items() if item.shape[3:] == (1,)}
        names = [_chosen(path, name and name.lstrip("/"), arrays, voxels) for name in spec.names]
        check_unpacked_size(path, sum(arrays[name].nbytes for name in names))
        is_plain = names[0] not in voxels or bool(spec.tensor)
        values = (_values(arrays[name], spec) for name in names)
        fields = [arrange(path, one if is_plain else one[..., 0], spec) for one in values]
        first = arrays[names[0]]
        axes = spec.axes or "zyx"[spec.rank * bool(spec.tensor) - first.ndim :]
        scales = {a: own[0][:] for a, own in zip(axes, first.dims, strict=False) if len(own)}
        backwards = "".join(axis for axis, scale in scales.items() if scale[0] > scale[-1])
        cells = fields[0].shape[:3][::-1]
        geometry = _dream3d_geometry(first, cells) or Geometry.of_centres(scales)
        return Stored(fields, ", ".join(names), backwards, geometry)


def _chosen(path: Path, name: str | None, arrays: dict[str, Any], voxels: dict[str, Any]) -> str:
    """Choose a dataset. DREAM.3D's `voxels` need no full path, and go before other arrays."""
    if name is None:
        return choose(path, None, voxels or arrays)
    ending = [key for key in voxels if key.casefold().endswith(f"/{name.casefold()}")]
    is_path = name.casefold() in map(str.casefold, arrays)
    return choose(path, None, ending) if ending and not is_path else choose(path, name, arrays)


def _dream3d_geometry(dataset: Any, cells: tuple[int, ...]) -> Geometry | None:
    """Return the image geometry that holds a dataset, in DREAM.3D 6 or in DREAM3D-NX."""
    group = dataset.parent.parent
    stated = (group.get(f"_SIMPL_GEOMETRY/{k}", group.attrs.get(f"_{k}")) for k in _VOXEL_KEYS)
    # As text, a number in single precision gets back the digits that the user has typed.
    sides, corner = (
        [float(str(x)) for x in one[:]] if np.shape(one) == (3,) else [] for one in stated
    )
    return Geometry.of_sides(cells, sides, corner) if sides else None


def _values(dataset: Any, spec: FieldFile) -> np.ndarray:
    attributes = dataset.attrs
    values = unpacked(np.asarray(dataset), np.zeros(dataset.shape, bool), attributes, spec)
    by_columns = "MATLAB_class" in attributes or "OCTAVE_NEW_FORMAT" in dataset.parent.attrs
    return values.T if by_columns else values


def unpacked(
    values: np.ndarray, marked: np.ndarray, attributes: Mapping[str, Any], spec: FieldFile
) -> np.ndarray:
    """Apply the attributes by which NetCDF and GIS programs mark more gaps and pack numbers."""
    for key in attributes:
        if key.lower() in _NO_DATA_ATTRIBUTES:
            for number in np.ravel(attributes[key]):
                marked |= is_no_data(values, float(number))
    values = blank(values, marked, spec)
    if "scale_factor" in attributes or "add_offset" in attributes:
        factor = np.ravel(attributes.get("scale_factor", 1))[0]
        values = values * np.float64(factor) + np.ravel(attributes.get("add_offset", 0))[0]
    return values
