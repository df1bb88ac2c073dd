"""The variables of a NetCDF file, through netCDF4."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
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
_AXES["t"] = "t|time"


def recognize(path: Path, head: bytes) -> bool:
    """Whether the first bytes show NetCDF. Its newer form is HDF5 with an attribute of its own."""
    is_marked = b"_NCProperties" in head or file_suffix(path) in (".nc", ".nc4")
    return head.startswith(_CLASSIC) or (head.startswith(b"\x89HDF") and is_marked)


def read_netcdf(path: Path, spec: FieldFile) -> Stored:
    """Read the chosen variables. Their dimensions name the axes, unless the case gives `axes`."""
    import netCDF4

    with reading(path, "a NetCDF file", "netCDF4"):
        # From disk, the library would read the rest of a truncated classic file as zeros.
        in_memory = is_gzip(path) or read_head(path).startswith(_CLASSIC)
        content = read_bytes(path) if in_memory else None
        with netCDF4.Dataset(path.absolute(), memory=content) as file:
            found = dict(_variables(file))
            names = [choose(path, name and name.lstrip("/"), found) for name in spec.names]
            check_unpacked_size(path, sum(found[n].size * found[n].dtype.itemsize for n in names))
            fields = []
            for name in names:
                values = _values(found[name], spec)
                named = _axes(path, found[name], spec)
                shape = [1 if one is None else len(one) for one in named.values()]
                components = values.shape[values.ndim - spec.rank * bool(spec.tensor) :]
                axes = "".join(named) if len(spec.cells or named) == len(named) else spec.axes
                own = spec.model_copy(update={"axes": axes})
                fields.append(arrange(path, values.reshape(*shape, *components), own))
            coordinates = {a: c for a, one in named.items() if (c := _coordinates(one)) is not None}
            return Stored(fields, ", ".join(names), *_geometry(coordinates))


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays of numbers with their paths, without the coordinates."""
    bounds = [getattr(variable, "bounds", None) for variable in group.variables.values()]
    for name, variable in group.variables.items():
        is_number = isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"
        if is_number and variable.ndim and variable.dimensions != (name,) and name not in bounds:
            yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _variables(inner)


def _values(variable: Any, spec: FieldFile) -> np.ndarray:
    """Read a variable. netCDF4 finds the gaps, but would unpack only in single precision."""
    from netCDF4 import default_fillvals

    variable.set_auto_maskandscale(True)
    attributes = variable.__dict__
    marked = np.ma.getmaskarray(variable[...])
    variable.set_auto_maskandscale(False)
    values = variable[...]
    if str(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(values.dtype.str.replace("i", "u"))
    is_declared = any(re.match("_FillValue|missing_value|valid_", key) for key in attributes)
    if values.itemsize == 1 and not is_declared:
        # The library writes a gap in bytes as this mark, but its versions differ in reading it.
        marked = values.astype(int) == default_fillvals[variable.dtype.str[1:]]
        marked &= spec.missing is not False and (spec.fill is not None or not spec.phases)
    return unpacked(values, marked, attributes, spec)


def _coordinates(dimension: Any) -> Any:
    found = dimension and dimension.group().variables.get(dimension.name)
    is_own = hasattr(found, "dimensions") and found.dimensions == (dimension.name,)
    return found if is_own and found.dtype is not str else None


def _axes(path: Path, variable: Any, spec: FieldFile) -> dict[str, Any]:
    """Return the dimensions in space by their axes, in file order. An absent axis has None."""
    dimensions, letters = list[Any](), list[str]()
    for one in variable.get_dims()[: variable.ndim - spec.rank * bool(spec.tensor)]:
        name = str(getattr(_coordinates(one), "axis", one.name)).lower()
        letter = next((axis for axis, words in _AXES.items() if re.fullmatch(words, name)), "?")
        if letter == "t" and len(one) > 1 and not (spec.layer or spec.axes or spec.window):
            raise InputError(f"{path} has {len(one)} times; choose one with layer")
        if len(one) > 1 or letter in "xyz" or (letter == "?" and (letters or variable.ndim < 4)):
            dimensions, letters = [*dimensions, one], [*letters, letter]
    if not 1 <= len(letters) <= 3 or len(spec.axes or letters) != len(letters):
        raise InputError(
            f"{path} has the dimensions {variable.dimensions}, but a field has 1 to 3 axes in "
            'space; check axes, or give tensor = "diagonal" or "full" if the last are components'
        )
    if spec.axes or len(set(letters) & {*"xyz"}) < sum(letter in "xyz" for letter in letters):
        return dict(zip(spec.axes or "zyx"[-len(letters) :], dimensions, strict=True))
    # Dimensions that do not say which axis they are take the others, with x last.
    others = [axis for axis in "xyz" if axis not in letters]
    letters = [a if a in "xyz" else others.pop(0) for a in letters[::-1]][::-1]
    absent = {axis: None for axis in others if axis < max(letters)}
    return dict(zip(letters, dimensions, strict=True)) | absent


def _geometry(coordinates: dict[str, Any]) -> tuple[str, Geometry | None]:
    """Return the axes that run from the highest coordinate down, and the cells' geometry."""
    backwards = ""
    centres, faces = {}, {}
    for axis, variable in coordinates.items():
        sign = -1 if str(getattr(variable, "positive", "")).lower() == "down" else 1
        centres[axis] = own = sign * np.asarray(variable[:], float)
        backwards += axis * bool(own[0] > own[-1])
        bounds = variable.group().variables.get(getattr(variable, "bounds", None))
        if bounds is not None and bounds.shape == (len(own), 2):
            ends = np.sort(sign * np.asarray(bounds[:], float), axis=None)
            faces[axis] = np.append(ends[::2], ends[-1])
    units = "".join(str(getattr(one, "units", "")) for one in coordinates.values())
    # Coordinates without a unit that run 0, 1, 2 along every axis only count the cells.
    counts = (np.ptp(own) == len(own) - 1 and own.min() in (0, 1) for own in centres.values())
    if all(counts) and not (units or faces):
        return backwards, None
    faces = Geometry.of_centres(centres).faces | faces
    return backwards, Geometry(faces, is_in_degrees="degree" in units)
