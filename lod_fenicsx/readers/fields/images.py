"""Turn an image, or a stack of them, into one number for each pixel."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.layout import Stored, arrange, blank
from lod_fenicsx.readers.fields.maps import GRID_SUFFIXES, decode_map, has_world_file
from lod_fenicsx.readers.fields.slices import Slice, decode_picture, is_grey
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.fields.tiff import decode_tiff
from lod_fenicsx.readers.fields.values import phase_values
from lod_fenicsx.readers.text import check_unpacked_size, file_suffix, read_bytes, reading

_RGB_TO_NUMBER = np.array([1 << 16, 1 << 8, 1], dtype=np.uint32)
_BLACK_AND_WHITE = np.array([[0, 0, 0], [255, 255, 255]])


def read_images(path: Path, spec: FieldFile) -> Stored:
    """Read numbers indexed [page, row, column]. A `*` in the name makes a stack of files."""
    if spec.variable not in (None, "stored", "grey") or (spec.variable and spec.by_colour):
        raise InputError(f'{path}: variable must be "stored" or "grey", with phases by number')
    slices: list[Slice] = []
    size = 0
    for file in _stack_files(path) if "*" in path.name else [path]:
        data = read_bytes(file)
        with reading(file, "an image", "the library for this format"):
            if file_suffix(file) in GRID_SUFFIXES or has_world_file(file):
                pages = decode_map(file, spec)
            elif data[:2] in (b"II", b"MM"):
                pages = decode_tiff(file, data, spec)
            else:
                pages = decode_picture(file, data)
        slices += pages
        if any(page.pixels.shape[:2] != slices[0].pixels.shape[:2] for page in pages):
            raise InputError(f"{file} has an image of another size than the first; crop them alike")
        size += sum(page.pixels.nbytes for page in pages)
        check_unpacked_size(path, size)
    if not slices:
        raise InputError(f"{path} holds no image; check that it is whole")
    numbers, detail = _numbers(path, slices, spec)
    if (marked := _stacked_masks([s.marked for s in slices])) is not None:
        numbers = blank(numbers, marked, spec)
    transparent = _stacked_masks([s.transparent for s in slices])
    # Some programs leave the whole alpha channel at 0 without meaning anything by it.
    if transparent is not None and transparent.any() and not transparent.all():
        numbers = np.where(transparent, np.nan, numbers)
    array = arrange(path, numbers[0] if len(numbers) == 1 else numbers, spec)
    if geometry := slices[0].geometry:
        counts = zip(geometry.faces.items(), numbers.shape[::-1], strict=True)
        faces = {axis: f[0] + (f[1] - f[0]) * np.arange(n + 1) for (axis, f), n in counts}
        geometry = geometry._replace(faces=faces)
    return Stored([array], detail, "y", geometry)


def _stack_files(pattern: Path) -> list[Path]:
    def natural_order(file: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name)

    files = sorted(pattern.parent.glob(re.sub(r"\*+", "*", pattern.name)), key=natural_order)
    if not files:
        raise InputError(f"{pattern}: no file matches; check the name and the folder")
    return files


def _stacked_masks(masks: list[np.ndarray | None]) -> np.ndarray | None:
    some = next((mask for mask in masks if mask is not None), None)
    if some is None:
        return None
    return np.stack([np.zeros_like(some) if mask is None else mask for mask in masks])


def _numbers(path: Path, slices: list[Slice], spec: FieldFile) -> tuple[np.ndarray, str]:
    """Return the stored numbers, grey levels or colours of all slices, and their kind in words."""
    if spec.by_colour or len({s.pixels.dtype for s in slices}) > 1:
        # Beside deeper slices, white must not be 1.
        slices = [
            replace(s, palette=_BLACK_AND_WHITE)
            if s.pixels.dtype == bool and s.palette is None
            else s
            for s in slices
        ]
    if spec.by_colour:
        return np.stack([_colours(path, s) for s in slices]), "by colour"
    if all(is_grey(s.pixels) for s in slices) and _keeps_stored_numbers(path, slices, spec):
        return np.stack([s.pixels[..., 0] for s in slices]), ""
    shown = [_displayed(s) for s in slices]
    if all(map(is_grey, shown)):
        return np.stack([pixels[..., 0] for pixels in shown]), "by the greys of its palette"
    colours = np.unique(np.concatenate([np.unique(_colours(path, s)) for s in slices]))
    example = ", ".join(f'"#{colour:06x}" = ...' for colour in colours[:6])
    if len(colours) > 256:
        raise InputError(f"{path} has {len(colours)} colours; save it in grey")
    indices = ', or set variable = "stored"' * all(is_grey(s.pixels) for s in slices)
    raise InputError(
        f"{path} is in colour; give each colour a value: phases = {{ {example} }}{indices}"
    )


def _keeps_stored_numbers(path: Path, slices: list[Slice], spec: FieldFile) -> bool:
    """Whether the whole stack is read by the indices of its palette, and not by the colours."""
    if spec.variable or all(s.palette is None for s in slices):
        return spec.variable != "grey"
    pairs = set()
    for s in slices:
        used = np.unique(s.pixels[..., 0]).astype(np.intp)
        shown = np.outer(used, [1, 1, 1]) if s.palette is None else s.palette[used]
        pairs |= {(index, *colour) for index, colour in zip(used, shown.tolist(), strict=True)}
    table = np.array(sorted(pairs))
    indices, colours = table[:, 0], table[:, 1:]
    # Programs that give each slice its own palette number the same colour differently.
    own_palettes = len({None if s.palette is None else s.palette.tobytes() for s in slices}) > 1
    if own_palettes and min(len(set(indices)), len(np.unique(colours, axis=0))) < len(table):
        return False
    greys = colours[:, 0]
    if not is_grey(colours) or (greys == indices).all():
        return True
    if spec.phases:
        by_index, by_grey = (phase_values(numbers, spec.phases) for numbers in (indices, greys))
        has_index, has_grey = ~np.isnan(by_index), ~np.isnan(by_grey)
        # The phases need not cover the pixels outside a window.
        agree = (by_index == by_grey)[has_index].all()
        if has_grey.sum() > has_index.sum() and (has_grey.all() or agree):
            return False
        if agree or has_index.sum() > has_grey.sum():
            return True
    index, grey = table[(greys != indices).argmax(), :2]
    raise InputError(
        f"{path} shows its stored number {index} as the grey level {grey}; say which is meant with "
        'variable = "stored" or variable = "grey"'
    )


def _displayed(picture: Slice) -> np.ndarray:
    if picture.palette is None:
        return picture.pixels
    return picture.palette.astype(np.uint8)[picture.pixels[..., 0].astype(np.intp)]


def _colours(path: Path, picture: Slice) -> np.ndarray:
    pixels = _displayed(picture)
    if pixels.dtype == np.uint16 and pixels.shape[-1] == 3:
        pixels = (pixels >> 8).astype(np.uint8)
    if pixels.dtype != np.uint8 or pixels.shape[-1] not in (1, 3):
        raise InputError(
            f"{path} has {pixels.shape[-1]} band(s) of type {pixels.dtype}, which make no RGB "
            "colour; save one band alone, and name its phases by number"
        )
    return np.broadcast_to(pixels, (*pixels.shape[:-1], 3)) @ _RGB_TO_NUMBER
