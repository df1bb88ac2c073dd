"""Recognize the format of a field file, and call its reader."""

import re
from pathlib import Path

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields import (
    arrays,
    eclipse,
    gis,
    gslib,
    hdf5_arrays,
    images,
    matlab,
    modflow,
    netcdf,
    octave,
    plain,
    points,
    volumes,
)
from lod_fenicsx.readers.fields.layout import Stored
from lod_fenicsx.readers.fields.maps import GRID_SUFFIXES
from lod_fenicsx.readers.fields.spec import FieldFile, Format
from lod_fenicsx.readers.fields.table import MissingValue, split_table
from lod_fenicsx.readers.text import file_suffix, is_binary, read_head, read_text

_SUFFIXES: dict[str, Format] = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".dream3d": "hdf5",
    ".jpg": "image",
    ".jpeg": "image",
    ".png": "image",
    ".tif": "image",
    ".tiff": "image",
    ".bmp": "image",
    ".grdecl": "eclipse",
    ".inc": "eclipse",
    ".gslib": "gslib",
    ".sgems": "gslib",
}
_VOLUME_SUFFIXES: dict[str, Format] = {
    ".vti": "vtk",
    ".pvti": "vtk",
    ".vtk": "vtk",
    ".mhd": "metaimage",
    ".mha": "metaimage",
    ".nrrd": "nrrd",
    ".nhdr": "nrrd",
}
_BINARY_READERS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": matlab.read_mat,
    "hdf5": hdf5_arrays.read_hdf5,
    "netcdf": netcdf.read_netcdf,
    "raw": arrays.read_raw,
    "image": images.read_images,
    "vtk": volumes.read_vtk_image,
    "metaimage": volumes.read_metaimage,
    "nrrd": volumes.read_nrrd,
}
_TEXT_READERS = {
    "esri": gis.read_grid,
    "grass": gis.read_grid,
    "modflow": modflow.read_modflow,
    "octave": octave.read_octave,
    "spe10": plain.read_spe10,
    "eclipse": eclipse.read_eclipse,
    "gslib": gslib.read_gslib,
}
_TABLES = {"text", "points"}
_NORTH_FIRST = {"esri", "grass", "modflow"}
_NAMED_ARRAYS = {"npz", "mat", "octave", "hdf5", "netcdf"}
# A key that a format would silently ignore is refused.
_FORMATS_OF_KEY = {
    "variable": {"spe10", "eclipse", "gslib", "points", "modflow", "image", "vtk", *_NAMED_ARRAYS},
    "tensor": {"npy", "vtk", *_NAMED_ARRAYS},
    "axes": {"text", "npy", "raw", *_NAMED_ARRAYS},
    "dtype": {"raw"},
    "ignore": {"eclipse", "modflow"},
    "skip_rows": {"spe10", "octave", *_TABLES, *_NORTH_FIRST},
    "decimal": {"spe10", "gslib", "octave", *_TABLES, *_NORTH_FIRST},
    "encoding": {*_TEXT_READERS, *_TABLES},
}


def load(path: Path, spec: FieldFile, dim: int | None) -> tuple[Format, Stored]:
    """The format, and what its reader found for a mesh with `dim` axes."""
    kind = _format_by_name(path, spec)
    if kind in _BINARY_READERS:
        _check_keys(path, spec, kind)
        return kind, _BINARY_READERS[kind](path, spec)
    text = read_text(path, spec.encoding)
    kind = kind or _text_format(path, text, spec)
    if kind == "text" and (stated := _stated_format(text, spec.skip_rows)) in _NORTH_FIRST:
        warn(
            f'{path} starts like the format "{stated}", but is read as a plain table; pass over '
            f'those lines with skip_rows, or apply them with format = "{stated}"'
        )
    try:
        if kind in _TABLES:
            return _load_table(path, text, spec, dim)
        _check_keys(path, spec, kind)
        return kind, _TEXT_READERS[kind](path, text, spec)
    except MissingValue as error:
        raise InputError(f"{error}, or give such cells a value with fill") from None


def _load_table(path: Path, text: str, spec: FieldFile, dim: int | None) -> tuple[Format, Stored]:
    several = spec.format == "points" or (not spec.format and file_suffix(path) == ".xyz")
    gaps = spec.fill is not None
    table = split_table(
        path, text, spec.decimal, spec.skip_rows, several_columns=several, gaps=gaps
    )
    kind = spec.format or ("points" if points.has_coordinates(table, spec, dim) else "text")
    _check_keys(path, spec, kind)
    if kind == "text":
        return kind, plain.read_matrix(table, spec, dim)
    try:
        return kind, points.read_points(table, spec)
    except InputError as error:
        if spec.format or spec.variable or isinstance(error, MissingValue):
            raise
        raise InputError(f'{error}. If the file is a plain matrix, set format = "text"') from None


def _check_keys(path: Path, spec: FieldFile, kind: Format) -> None:
    for key, formats in _FORMATS_OF_KEY.items():
        if getattr(spec, key) and kind not in formats:
            raise InputError(
                f'{path} is read as format = "{kind}", to which {key} does not apply; remove the '
                "key or give another format"
            )


def _format_by_name(path: Path, spec: FieldFile) -> Format | None:
    """The format that the keys or the suffix settle. `None` leaves it to the text."""
    suffix = file_suffix(path)
    kind = spec.format or _SUFFIXES.get(suffix) or ("raw" if spec.dtype else None)
    # With the keys of a table, releases read the text among these files as one.
    if not (kind or spec.skip_rows or spec.decimal or spec.encoding or spec.axes):
        kind = _VOLUME_SUFFIXES.get(suffix)
    if kind not in (None, "mat", "hdf5"):
        return kind
    head = read_head(path)
    if kind != "mat" and netcdf.recognize(path, head):
        return "netcdf"
    if kind == "hdf5":
        return kind
    if kind == "mat":
        # Octave, and MATLAB with -ascii, write text under this suffix.
        return kind if is_binary(head) or head.startswith(b"MATLAB") else None
    binary = is_binary(head) and not spec.encoding
    # Text has numbers with separators, and no control characters.
    like_text = re.search(rb"\d\0*[\s,;]", head) and not re.search(rb"[\x01-\x08]", head)
    if suffix == ".raw" and (binary or not like_text):
        return "raw"
    if suffix in GRID_SUFFIXES and (binary or not like_text):
        return "image"
    if binary:
        raise InputError(
            f"{path} is a binary file of no known format. For raw voxels give dtype and cells; "
            'for another suffix give format, such as "image" or "hdf5"; or export it as CSV or TIFF'
        )
    return None


def _stated_format(text: str, skip_rows: int) -> Format | None:
    """The format of a header that a plain table would pass over as a title."""
    if octave.recognize(text, skip_rows):
        return "octave"
    return gis.recognize(text, skip_rows) or (
        "modflow" if modflow.recognize(text, skip_rows) else None
    )


def _text_format(path: Path, text: str, spec: FieldFile) -> Format:
    if path.name.lower().startswith("spe_perm."):
        return "spe10"
    keyword = r"^[ \t]*(RUNSPEC|GRID|DIMENS|SPECGRID|INCLUDE|EQUALS|PERM[XYZ]|PORO)\b"
    closed = "/" in text and re.search(r"(?<![^\s\d.'])/(?!\S)", text)
    if closed and (file_suffix(path) == ".data" or re.search(keyword, text, re.MULTILINE)):
        return "eclipse"
    header = gslib.match_header(text)
    # The first line of a GSLIB file is a title, whatever it says.
    stated = _stated_format(text, spec.skip_rows or bool(header and not header[3]))
    if stated == "octave":
        return stated
    # Only a plain table has the key axes, and a title may resemble the header of a format.
    if stated and not spec.axes:
        reader = modflow if stated == "modflow" else gis
        if reader.is_declared(text, spec.skip_rows):
            return stated
    # A single column of data that starts with "1" and "nan" looks like a GSLIB header with one
    # variable, but is none.
    if header and not re.match(r"(?i)(nan|na|n/a|inf|null)\s", text[header.end() :][:5]):
        return "gslib"
    return "text"
