"""Volumes that state their voxels' sides: VTK's grids, MetaImage and NRRD."""

import math
import re
import zlib
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.mesh.raster import describe
from lod_fenicsx.readers.fields.layout import Stored, calibrated, choose, grid_cells
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import (
    check_unpacked_size,
    is_gzip,
    read_bytes,
    read_head,
    reading,
    temporary_copy,
)
from lod_fenicsx.readers.vtk_library import HIDDEN, numeric_arrays, read_with, reader_for

# The size in bytes of each MetaImage type that VTK reads correctly.
_META_BYTES = {"CHAR": 1, "SHORT": 2, "INT": 4, "FLOAT": 4, "DOUBLE": 8}


def read_vtk_image(path: Path, spec: FieldFile) -> Stored:
    """Read an image or a rectilinear grid. With point data, each point is a voxel."""
    with reading(path, "a VTK grid"), _unpacked(path) as file:
        return _from_vtk(path, spec, read_with(reader_for(b"<VTKFile" in read_head(path)), file))


def read_metaimage(path: Path, spec: FieldFile) -> Stored:
    """Read a .mhd header with its data file, or both in one .mha file."""
    from vtkmodules.vtkIOImage import vtkMetaImageReader

    with reading(path, "a MetaImage"), _unpacked(path) as file:
        header = _checked_header(path, file)
        image = read_with(vtkMetaImageReader(), file)
        # VTK drops the signs of the spacing, and the directions.
        dim = int(header["NDims"])
        steps = np.eye(3)
        turn = np.array(header.get("TransformMatrix", "").split() or steps[:dim, :dim], float)
        signs = np.sign(np.array(header.get("ElementSpacing", "1").split(), float))
        steps[:dim, :dim] = turn.reshape(dim, dim).T * signs
        image.SetDirectionMatrix(*steps.ravel())
        image.SetSpacing(*np.abs(image.GetSpacing()))
        stored = _from_vtk(path, spec, image)
        slope, offset = (
            float(header.get(f"ElementToIntensityFunction{key}", usual))
            for key, usual in (("Slope", 1), ("Offset", 0))
        )
        return replace(stored, arrays=[calibrated(path, stored.arrays[0], slope, offset, spec)])


def read_nrrd(path: Path, spec: FieldFile) -> Stored:
    """Read a .nrrd file, or a .nhdr header with its data file.

    VTK's own reader takes a short first axis for components, and silently gives wrong numbers
    for text, and for gzip that is big-endian or in a file of its own.
    """
    import nrrd

    with reading(path, "NRRD"), _unpacked(path) as file, file.open("rb") as stream:
        header = nrrd.read_header(stream)
        cells = tuple(np.ravel(header.get("sizes", ())).tolist())
        if name := header.get("data file", header.get("datafile")):
            _check_data_file(path, path.parent / name)
        if len(cells) > 3 or set(header.get("kinds", ())) - {"domain", "space", "none", "???"}:
            raise InputError(f"{path} has several channels or times; save one of them alone")
        check_unpacked_size(path, math.prod(cells))
        try:
            values = nrrd.read_data(header, stream, str(path), index_order="C")
        except (nrrd.NRRDError, ValueError) as error:
            stated = f"{describe(cells)} voxels of type {header.get('type')}"
            raise InputError(f"{path} states {stated}, but cannot be read so ({error})") from None
        steps = np.diag(np.nan_to_num(header.get("spacings", np.ones(len(cells))), nan=1.0))
        steps, first = header.get("space directions", steps).T, header.get("space origin")
        stored = _with_geometry(path, spec, [values], steps, first)
        has_sides = "spacings" in header or "space directions" in header
        return stored if has_sides else replace(stored, geometry=None)


def _from_vtk(path: Path, spec: FieldFile, image: Any) -> Stored:
    if image is None or not (image.IsA("vtkImageData") or image.IsA("vtkRectilinearGrid")):
        raise InputError(
            f"{path} holds no rectilinear grid; resample it to one, or give it as mesh.file too"
        )
    points = np.array(image.GetDimensions())
    found = dict[str, Any]()
    for kind, data, cells in (
        ("point", image.GetPointData(), points),
        ("cell", image.GetCellData(), (points - 1).clip(min=1)),
    ):
        arrays = numeric_arrays(data)
        is_hidden = np.asarray(arrays.pop("vtkGhostType", 0)) & HIDDEN[kind] > 0
        found |= {name: (values, cells, is_hidden) for name, values in arrays.items()}
    names = [choose(path, name, found) for name in spec.names]
    fields = []
    for name in names:
        values, cells, is_hidden = found[name]
        if len(values) != cells.prod():
            raise InputError(
                f"{path} states {describe(cells.tolist())} voxels, but has {len(values)} values"
            )
        shape = {None: (), "diagonal": (3,), "full": (3, 3)}[spec.tensor]
        if values.size != len(values) * math.prod(shape):
            raise InputError(
                f'{path}: "{name}" has {values.size // len(values)} component(s); a scalar has 1, '
                'tensor = "diagonal" takes 3, and tensor = "full" takes 9'
            )
        values = np.where(is_hidden, np.nan, values.T).T if is_hidden.any() else values
        fields.append(values.reshape(*cells[::-1], *shape))
    detail = ", ".join(names)
    is_on_points = (cells == points).all()
    if image.IsA("vtkImageData"):
        steps = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3)) * image.GetSpacing()
        first = image.GetOrigin() + steps @ np.add(image.GetExtent()[::2], (not is_on_points) / 2)
        return replace(_with_geometry(path, spec, fields, steps, first), detail=detail)
    grid_cells(path, spec, tuple(cells.tolist()))
    coordinates = image.GetXCoordinates(), image.GetYCoordinates(), image.GetZCoordinates()
    lines = {a: np.array(memoryview(x), float) for a, x in zip("xyz", coordinates, strict=True)}
    faces = Geometry({axis: np.sort(line) for axis, line in lines.items() if len(line) > 1})
    backwards = "".join(axis for axis, line in lines.items() if line[0] > line[-1])
    return Stored(fields, detail, backwards, Geometry.of_centres(lines) if is_on_points else faces)


def _with_geometry(
    path: Path, spec: FieldFile, arrays: list[np.ndarray], steps: np.ndarray, first: Any
) -> Stored:
    """Return arrays of voxels with the geometry that their steps and first centre give.

    Args:
        steps: A column for each of the file's axes: the vector from one voxel to the next.
        first: The centre of the first voxel, or None.
    """
    sides = np.linalg.norm(steps, axis=0)
    is_thick = np.greater(cells := arrays[0].shape[: len(sides)][::-1], 1)
    grid_cells(path, spec, (*cells, 1, 1)[:3])
    if not (np.isfinite(sides) & (sides > 0))[is_thick].all():
        raise InputError(f"{path} states the voxel sides {sides.tolist()}; they must be positive")
    along = steps.diagonal()
    is_rotated = bool((np.abs(along) < (1 - 1e-6) * sides)[is_thick].any())
    is_reversed = (along < 0) & (not is_rotated)
    sides = np.where(sides > 0, sides, 1)
    lowest = sides * np.where(is_reversed, np.subtract(cells, 0.5), 0.5)
    corner = () if first is None else first[: len(sides)] - lowest
    geometry = Geometry.of_sides(cells, sides, corner, is_rotated=is_rotated)
    return Stored(arrays, "", "".join(compress("xyz", is_reversed)), geometry)


def _checked_header(path: Path, file: Path) -> dict[str, str]:
    """Read and check a MetaImage header. VTK crashes on some, and silently pads short data."""
    with file.open("rb") as stream:
        header = {}
        while "ElementDataFile" not in header and (line := stream.readline(4096)):
            key, _, value = line.decode(errors="replace").partition("=")
            header[key.strip()] = value.strip()
        start = stream.tell()
    for key in ("NDims", "DimSize", "ElementType", "ElementDataFile"):
        if not header.get(key):
            raise InputError(f"{path} has no line {key}; check that it is a whole MetaImage header")
    cells, kind = tuple(map(int, header["DimSize"].split())), header["ElementType"]
    if not len(cells) == int(header["NDims"]) <= 3 or min(cells) < 1:
        raise InputError(f"{path}: DimSize must have NDims positive numbers, and at most 3")
    if (size := _META_BYTES.get(re.sub("^MET_U?", "", kind))) is None:
        raise InputError(f"{path}: VTK cannot read the type {kind}; save it with up to 32 bits")
    size *= math.prod(cells) * int(header.get("ElementNumberOfChannels", 1))
    check_unpacked_size(path, size)
    name = header["ElementDataFile"]
    skipped = int(header.get("HeaderSize", 0))
    if name.startswith("LIST") or "%" in name:
        raise InputError(f"{path} has a file for each slice; save it as one volume")
    if name.upper() != "LOCAL":
        file, start = file.parent / name, max(skipped, 0)
        _check_data_file(path, file)
    if header.get("BinaryData", "True")[0] in "Ff0":
        raise InputError(f"{path} has its voxels as text; save it with BinaryData = True")
    found = file.stat().st_size - start
    if header.get("CompressedData", "False")[0] in "Tt1":
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)
        found = len(unpacker.decompress(file.read_bytes()[start:], size + 1))
    if found < size or (found > size and skipped >= 0):
        raise InputError(
            f"{path} states {describe(cells)} voxels of type {kind}, which take {size} bytes, but "
            f"its data have {found}; correct DimSize or ElementType, or check that they are whole"
        )
    return header


def _check_data_file(header: Path, file: Path) -> None:
    if not file.is_file():
        raise InputError(f"{header} is only a header, and its data file {file.name} is missing")


def _unpacked(path: Path) -> AbstractContextManager[Path]:
    return temporary_copy(path, read_bytes(path)) if is_gzip(path) else nullcontext(path)
