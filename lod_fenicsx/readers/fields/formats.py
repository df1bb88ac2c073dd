"""Recognize the format of a field file, and call its reader."""

import re
from pathlib import Path

from lod_fenicsx.errors import InputError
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

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5", ".dream3d"),
    "image": (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp"),
    "eclipse": (".grdecl", ".inc"),
    "gslib": (".gslib", ".sgems"),
    "vtk": (".vti", ".pvti", ".vtr", ".pvtr", ".vtk", ".vtu"),
    "metaimage": (".mhd", ".mha"),
    "nrrd": (".nrrd", ".nhdr"),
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


def load(path: Path, spec: FieldFile) -> tuple[Format, Stored]:
    """The format, and what its reader found."""
    kind = _format_by_name(path, spec)
    if kind in _BINARY_READERS:
        _check_keys(path, spec, kind)
        return kind, _BINARY_READERS[kind](path, spec)
    text = read_text(path, spec.encoding)
    kind = kind or _text_format(path, text, spec)
    try:
        if kind in _TABLES:
            return _load_table(path, text, spec)
        _check_keys(path, spec, kind)
        return kind, _TEXT_READERS[kind](path, text, spec)
    except MissingValue as error:
        raise InputError(f"{error}, or give such cells a value with fill") from None


def _load_table(path: Path, text: str, spec: FieldFile) -> tuple[Format, Stored]:
    several = spec.format == "points" or (not spec.format and file_suffix(path) == ".xyz")
    gaps = spec.fill is not None
    table = split_table(
        path, text, spec.decimal, spec.skip_rows, several_columns=several, gaps=gaps
    )
    kind = spec.format or ("points" if points.has_coordinates(table, spec) else "text")
    _check_keys(path, spec, kind)
    return kind, (plain.read_matrix if kind == "text" else points.read_points)(table, spec)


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
    named = next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes), None)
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
