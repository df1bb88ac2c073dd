"""Volumes that state their voxels' sides: VTK's images, MetaImage and NRRD."""

import math
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.layout import Sides, Stored, choose, describe, grid_cells
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes, read_head, reading
from lod_fenicsx.readers.vtk_library import HIDDEN, complaints_raised, numeric_arrays

# The bytes of those types of MetaImage that VTK reads rightly.
_META_BYTES = {"CHAR": 1, "SHORT": 2, "INT": 4, "FLOAT": 4, "DOUBLE": 8}


def read_vtk_image(path: Path, spec: FieldFile) -> Stored:
    """A .vti, .pvti or legacy .vtk file. With point data, each point is a voxel."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPImageDataReader

    head = read_head(path)
    reader: Any = vtkXMLPImageDataReader() if b"PImageData" in head else vtkXMLImageDataReader()
    if b"<VTKFile" not in head:
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
    with reading(path, "a VTK image"), _unpacked(path) as file:
        return _from_vtk(path, spec, _output(reader, file))


def read_metaimage(path: Path, spec: FieldFile) -> Stored:
    """A .mhd header with its data file, or both in one .mha file."""
    from vtkmodules.vtkIOImage import vtkMetaImageReader

    with reading(path, "a MetaImage"), _unpacked(path) as file:
        _check_metaimage(path, file)
        return _from_vtk(path, spec, _output(vtkMetaImageReader(), file))


def read_nrrd(path: Path, spec: FieldFile) -> Stored:
    """A .nrrd file, or a .nhdr header with its data file.

    VTK's own reader takes a short first axis for components, and gives wrong numbers without a
    word for text, and for gzip that is big-endian or in a file of its own.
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
        return _stored(path, spec, [values], header.get("space directions", steps).T)


def _output(reader: Any, file: Path) -> Any:
    reader.SetFileName(str(file))
    with complaints_raised(file):
        reader.Update()
    return reader.GetOutput()


def _from_vtk(path: Path, spec: FieldFile, image: Any) -> Stored:
    if image is None or not image.IsA("vtkImageData"):
        raise InputError(
            f"{path} holds no image of equal voxels; resample it to one, or give it as mesh.file"
        )
    points, found = np.array(image.GetDimensions()), dict[str, Any]()
    for kind, data, cells in (
        ("point", image.GetPointData(), points),
        ("cell", image.GetCellData(), (points - 1).clip(min=1)),
    ):
        arrays = numeric_arrays(data)
        is_hidden = np.asarray(arrays.pop("vtkGhostType", 0)) & HIDDEN[kind] > 0
        found |= {name: (values, cells, is_hidden) for name, values in arrays.items()}
    names, fields = [choose(path, name, found) for name in spec.names], []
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
    directions = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3))
    return _stored(path, spec, fields, directions * image.GetSpacing(), ", ".join(names))


def _stored(
    path: Path, spec: FieldFile, arrays: list[np.ndarray], steps: np.ndarray, detail: str = ""
) -> Stored:
    """`steps` has a column for each of the file's axes: the way from one voxel to the next."""
    sides = np.linalg.norm(steps, axis=0)
    is_thick = np.greater(cells := arrays[0].shape[: len(sides)][::-1], 1)
    grid_cells(path, spec, (*cells, 1, 1)[:3])
    if not (np.isfinite(sides) & (sides > 0))[is_thick].all():
        raise InputError(f"{path} states the voxel sides {sides.tolist()}; they must be positive")
    along = steps.diagonal()
    if is_turned := (np.abs(along) < (1 - 1e-6) * sides)[is_thick].any():
        warn(f"{path} is rotated in space; x, y and z follow its rows, columns and slices instead")
    backwards = "".join(
        a for a, step in zip("xyz", along, strict=False) if step < 0 and not is_turned
    )
    # With `cells`, releases read the text among these files as a list of numbers in a unit box.
    stated = Sides(tuple(np.where(sides > 0, sides, 1).tolist()), apply=not spec.cells)
    return Stored(arrays, detail, backwards, sides=stated)


def _check_metaimage(path: Path, file: Path) -> None:
    """VTK crashes on some headers, and fills up data that end early without a word."""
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
    for key, usual in (("Slope", 1), ("Offset", 0)):
        if float(header.get(f"ElementToIntensityFunction{key}", usual)) != usual:
            warn(f"{path}: its ElementToIntensityFunction{key} was not applied; do so in a formula")
    size *= math.prod(cells) * int(header.get("ElementNumberOfChannels", 1))
    check_unpacked_size(path, size)
    name, skipped = header["ElementDataFile"], int(header.get("HeaderSize", 0))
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


def _check_data_file(header: Path, file: Path) -> None:
    if not file.is_file():
        raise InputError(f"{header} is only a header, and its data file {file.name} is missing")


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    if not is_gzip(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(read_bytes(path))
        yield copy
