"""The variables of a NetCDF file, through netCDF4."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.readers.fields.hdf5_arrays import unpacked
from lod_fenicsx.readers.fields.layout import Stored, arrange, choose
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import (
    check_unpacked_size,
    file_suffix,
    is_gzip,
    read_bytes,
    read_head,
    reading,
)

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_AXES = {"x": "x|lon(gitude)?|east(ing)?", "y": "y|lat(itude)?|north(ing)?", "z": "z|depth|height"}


def recognize(path: Path, head: bytes) -> bool:
    """Whether a file that starts so is NetCDF. Its newer form is HDF5 with a mark of its own."""
    is_marked = b"_NCProperties" in head or file_suffix(path) in (".nc", ".nc4")
    return head.startswith(_CLASSIC) or (head.startswith(b"\x89HDF") and is_marked)


def read_netcdf(path: Path, spec: FieldFile) -> Stored:
    """The chosen variables. Their dimensions say which axis is which, unless the case does."""
    import netCDF4

    with reading(path, "a NetCDF file", "netCDF4"):
        # From a file, the library would read the rest of a classic one that is cut short as zeros.
        in_memory = is_gzip(path) or read_head(path).startswith(_CLASSIC)
        content = read_bytes(path) if in_memory else None
        with netCDF4.Dataset(path.absolute(), memory=content) as file:
            found = dict(_variables(file))
            names = [choose(path, name and name.lstrip("/"), found) for name in spec.names]
            check_unpacked_size(path, sum(found[n].size * found[n].dtype.itemsize for n in names))
            fields = []
            for name in names:
                dimensions, values = list(found[name].get_dims()), _values(path, found[name], spec)
                if len(dimensions) == 4 and len(values) == 1 and not spec.tensor:
                    # This is a single time.
                    dimensions, values = dimensions[1:], values[0]
                dimensions = dimensions[: len(dimensions) - spec.rank * bool(spec.tensor)]
                axes = spec.axes or _named_axes(dimensions, spec)
                fields.append(arrange(path, values, spec.model_copy(update={"axes": axes})))
            axes_in_order = zip(axes or "zyx"[-len(dimensions) :], dimensions, strict=False)
            backwards = "".join(axis for axis, one in axes_in_order if _falls(path, one, spec))
            return Stored(fields, ", ".join(names), backwards)


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers by their paths, without the coordinates."""
    for name, variable in group.variables.items():
        is_number = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"
        if is_number and variable.ndim and variable.dimensions != (name,):
            yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _variables(inner)


def _values(path: Path, variable: Any, spec: FieldFile) -> np.ndarray:
    """The library finds the gaps. It would unpack in single precision, so that is done here."""
    from netCDF4 import default_fillvals

    attributes, marked = variable.__dict__, np.ma.getmaskarray(variable[...])
    variable.set_auto_maskandscale(False)
    values = variable[...]
    if str(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(values.dtype.str.replace("i", "u"))
    is_declared = any(re.match("_FillValue|missing_value|valid_", key) for key in attributes)
    if values.itemsize == 1 and not is_declared:
        # The library writes a gap in bytes as this mark, but its versions differ in reading it.
        mark = default_fillvals[variable.dtype.str[1:]]
        marked = values.astype(int) == mark
        if spec.fill is None and marked.any():
            if not spec.phases:
                warn(
                    f"{path}: {mark} may be a value or NetCDF's default mark of a gap. It was "
                    "read as a value; give fill to read it as a gap"
                )
            marked = np.zeros_like(marked)
    return unpacked(values, marked, attributes, spec)


def _coordinates(dimension: Any) -> Any:
    found = dimension.group().variables.get(dimension.name)
    return found if found is not None and found.dimensions == (dimension.name,) else None


def _named_axes(dimensions: list[Any], spec: FieldFile) -> str | None:
    """Their letters, if all of them say which they are."""
    axes = ""
    for dimension in dimensions:
        name = str(getattr(_coordinates(dimension), "axis", dimension.name)).lower()
        axes += next((axis for axis, words in _AXES.items() if re.fullmatch(words, name)), "?")
    is_whole = sorted(axes) == list("xyz"[: len(axes)])
    return axes if is_whole and len(spec.cells or axes) == len(axes) else None


def _falls(path: Path, dimension: Any, spec: FieldFile) -> bool:
    """Whether its cells run from the highest coordinate down."""
    if (variable := _coordinates(dimension)) is None or variable.dtype is str or len(variable) < 2:
        return False
    steps = np.diff(np.asarray(variable[:], float))
    if np.ptp(steps) > 0.01 * np.abs(steps).max():
        warn(f"{path}: the steps of {dimension.name} differ, but the cells are taken as equal")
    # A case that names the format "hdf5" counts such layers in file order, as releases did.
    is_depth = str(getattr(variable, "positive", "")).lower() == "down" and spec.format != "hdf5"
    return bool(steps.sum() < 0) != is_depth
