"""Recognize the format of a field file, and call its reader."""

import re
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import arrays, eclipse, gslib, images, plain
from lod_fenicsx.readers.fields.spec import FieldFile, Format
from lod_fenicsx.readers.text import file_suffix, read_text

_SUFFIXES: dict[str, Format] = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".png": "image",
    ".tif": "image",
    ".tiff": "image",
    ".bmp": "image",
    ".grdecl": "eclipse",
    ".inc": "eclipse",
    ".gslib": "gslib",
    ".sgems": "gslib",
}
_BINARY_READERS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "image": images.read_images,
}
_TEXT_READERS = {
    "text": plain.read_table,
    "spe10": plain.read_spe10,
    "eclipse": eclipse.read_eclipse,
    "gslib": gslib.read_gslib,
}
# A key that a format would silently ignore is refused.
_FORMATS_OF_KEY = {
    "variable": {"spe10", "eclipse", "gslib", "npz", "mat"},
    "tensor": {"npy", "npz", "mat"},
    "axes": {"text", "npy", "npz", "mat"},
    "ignore": {"eclipse"},
    "skip_rows": {"text", "spe10"},
    "decimal": {"text", "spe10", "gslib"},
    "encoding": set(_TEXT_READERS),
}


def load(path: Path, spec: FieldFile) -> tuple[Format, list[np.ndarray]]:
    """The format, and an array in file order for each of `spec.names`."""
    kind = spec.format or _SUFFIXES.get(file_suffix(path))
    text = "" if kind in _BINARY_READERS else read_text(path, spec.encoding)
    kind = kind or _text_format(path, text)
    for key, formats in _FORMATS_OF_KEY.items():
        if getattr(spec, key) and kind not in formats:
            raise InputError(
                f'{path} is read as format = "{kind}", to which {key} does not apply; remove the '
                "key or give another format"
            )
    if kind in _BINARY_READERS:
        return kind, _BINARY_READERS[kind](path, spec)
    return kind, _TEXT_READERS[kind](path, text, spec)


def _text_format(path: Path, text: str) -> Format:
    if path.name.lower().startswith("spe_perm."):
        return "spe10"
    keyword = r"^[ \t]*(RUNSPEC|GRID|DIMENS|SPECGRID|INCLUDE|EQUALS|PERM[XYZ]|PORO)\b"
    closed = "/" in text and re.search(r"(?<![^\s\d.'])/(?!\S)", text)
    if closed and (file_suffix(path) == ".data" or re.search(keyword, text, re.MULTILINE)):
        return "eclipse"
    header = gslib.match_header(text)
    # A single column of data that starts with "1" and "nan" looks like a GSLIB header with one
    # variable, but is none.
    if header and not re.match(r"(?i)(nan|na|n/a|inf|null)\s", text[header.end() :][:5]):
        return "gslib"
    return "text"
