"""Recognize the format of a field file, and call its reader."""

import re
from collections.abc import Callable, Set
from pathlib import Path
from typing import NamedTuple

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import (
    arrays,
    eclipse,
    gis,
    gslib,
    hdf5_arrays,
    images,
    matlab,
    matrix,
    modflow,
    netcdf,
    octave,
    points,
    spe10,
    volumes,
)
from lod_fenicsx.readers.fields.layout import Stored
from lod_fenicsx.readers.fields.maps import GRID_SUFFIXES
from lod_fenicsx.readers.fields.spec import FieldFile, Format
from lod_fenicsx.readers.fields.table import MissingValue, split_table
from lod_fenicsx.readers.text import file_suffix, is_binary, read_head, read_text


class _Reader(NamedTuple):
    """The function that reads a format, the keys that it takes, and the format's suffixes."""

    read: Callable[..., Stored]
    keys: Set[str]
    suffixes: tuple[str, ...] = ()


# Not every format takes these keys. A key that a format would silently ignore is refused.
_KEYS = ("variable", "tensor", "axes", "dtype", "ignore", "skip_rows", "decimal", "encoding")
_ARRAY_KEYS = {"variable", "tensor", "axes"}
_TABLE_KEYS = {"skip_rows", "decimal", "encoding"}
_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp")
_VTK_SUFFIXES = (".vti", ".pvti", ".vtr", ".pvtr", ".vtk", ".vtu")
# A reader takes the path and the `FieldFile`. If it has the key `encoding`, it takes the text too.
# The readers of "text" and "points" take a `Table` and the `FieldFile`.
_READERS: dict[Format, _Reader] = {
    "text": _Reader(matrix.read_matrix, {"axes", *_TABLE_KEYS}),
    "points": _Reader(points.read_points, {"variable", *_TABLE_KEYS}),
    "esri": _Reader(gis.read_grid, _TABLE_KEYS),
    "grass": _Reader(gis.read_grid, _TABLE_KEYS),
    "modflow": _Reader(modflow.read_modflow, {"variable", "ignore", *_TABLE_KEYS}),
    "spe10": _Reader(spe10.read_spe10, {"variable", *_TABLE_KEYS}),
    "eclipse": _Reader(
        eclipse.read_eclipse, {"variable", "ignore", "encoding"}, (".grdecl", ".inc")
    ),
    "gslib": _Reader(gslib.read_gslib, {"variable", "decimal", "encoding"}, (".gslib", ".sgems")),
    "octave": _Reader(octave.read_octave, _ARRAY_KEYS | _TABLE_KEYS),
    "npy": _Reader(arrays.read_npy, {"tensor", "axes"}, (".npy",)),
    "npz": _Reader(arrays.read_npz, _ARRAY_KEYS, (".npz",)),
    "mat": _Reader(matlab.read_mat, _ARRAY_KEYS, (".mat",)),
    "hdf5": _Reader(hdf5_arrays.read_hdf5, _ARRAY_KEYS, (".h5", ".hdf5", ".dream3d")),
    "netcdf": _Reader(netcdf.read_netcdf, _ARRAY_KEYS),
    "raw": _Reader(arrays.read_raw, {"axes", "dtype"}),
    "image": _Reader(images.read_images, {"variable"}, _IMAGE_SUFFIXES),
    "vtk": _Reader(volumes.read_vtk_image, {"variable", "tensor"}, _VTK_SUFFIXES),
    "metaimage": _Reader(volumes.read_metaimage, set(), (".mhd", ".mha")),
    "nrrd": _Reader(volumes.read_nrrd, set(), (".nrrd", ".nhdr")),
}


def load(path: Path, spec: FieldFile) -> tuple[Format, Stored]:
    """Return the format of a file, and the arrays that its reader found."""
    kind = _format_by_name(path, spec)
    if kind and "encoding" not in _READERS[kind].keys:
        _check_keys(path, spec, kind)
        return kind, _READERS[kind].read(path, spec)
    text = read_text(path, spec.encoding)
    kind = kind or _text_format(path, text, spec)
    try:
        if kind in ("text", "points"):
            return _load_table(path, text, spec)
        _check_keys(path, spec, kind)
        return kind, _READERS[kind].read(path, text, spec)
    except MissingValue as error:
        raise InputError(f"{error}, or give such cells a value with fill") from None


def _load_table(path: Path, text: str, spec: FieldFile) -> tuple[Format, Stored]:
    several = spec.format == "points" or (not spec.format and file_suffix(path) == ".xyz")
    gaps = spec.fill is not None
    table = split_table(
        path, text, spec.decimal, spec.skip_rows, several_columns=several, gaps=gaps
    )
    # MATLAB with -ascii writes a plain table, so the format "mat" leaves the kind of table open.
    kind = spec.format
    if kind in (None, "mat"):
        kind = "points" if points.has_coordinates(table, spec) else "text"
    _check_keys(path, spec, kind)
    return kind, _READERS["text" if kind == "text" else "points"].read(table, spec)


def _check_keys(path: Path, spec: FieldFile, kind: Format) -> None:
    for key in _KEYS:
        if getattr(spec, key) and key not in _READERS[kind].keys:
            raise InputError(
                f'{path} is read as format = "{kind}", to which {key} does not apply; remove the '
                "key or give another format"
            )


def _format_by_name(path: Path, spec: FieldFile) -> Format | None:
    """Return the format that the keys, the suffix or the first bytes show, or None for text."""
    suffix = file_suffix(path)
    named = next((kind for kind, reader in _READERS.items() if suffix in reader.suffixes), None)
    kind = spec.format or named or ("raw" if spec.dtype else None)
    if kind not in (None, "mat", "hdf5"):
        return kind
    head = read_head(path)
    if kind != "mat" and netcdf.recognize(path, head):
        return "netcdf"
    if kind is not None:
        # Octave, and MATLAB with -ascii, write text under the suffix .mat.
        return kind if kind == "hdf5" or is_binary(head) or head.startswith(b"MATLAB") else None
    binary = is_binary(head) and not spec.encoding
    # Text has numbers with separators, and no control characters.
    like_text = re.search(rb"\d\0*[\s,;]", head) and not re.search(rb"[\x01-\x08]", head)
    if suffix in (".raw", *GRID_SUFFIXES) and (binary or not like_text):
        return "raw" if suffix == ".raw" else "image"
    if binary:
        raise InputError(
            f"{path} is a binary file of no known format. For raw voxels give dtype and cells; "
            'for another suffix give format, such as "image" or "hdf5"; or save text as UTF-8'
        )
    return None


def _text_format(path: Path, text: str, spec: FieldFile) -> Format:
    if path.name.lower().startswith("spe_perm."):
        return "spe10"
    keyword = r"^[ \t]*(RUNSPEC|GRID|DIMENS|SPECGRID|INCLUDE|EQUALS|PERM[XYZ]|PORO)\b"
    closed = "/" in text and re.search(r"(?<![^\s\d.'])/(?!\S)", text)
    if closed and (file_suffix(path) == ".data" or re.search(keyword, text, re.MULTILINE)):
        return "eclipse"
    header = gslib.match_header(text)
    # The first line of a GSLIB file is a title, whatever it says.
    skip_rows = spec.skip_rows or bool(header and not header[3])
    if octave.recognize(text, skip_rows):
        return "octave"
    if stated := gis.recognize(text, skip_rows) or modflow.recognize(text, skip_rows):
        return stated
    # A single column of data that starts with "1" and "nan" looks like a GSLIB header with one
    # variable, but is none.
    if header and not re.match(r"(?i)(nan|na|n/a|inf|null)\s", text[header.end() :][:5]):
        return "gslib"
    return "text"
