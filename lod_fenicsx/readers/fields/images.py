"""PNG and TIFF images, and stacks of them."""

import io
import logging
import re
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields.layout import arrange
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, read_bytes, reading


def read_images(path: Path, spec: FieldFile) -> list[np.ndarray]:
    """Pixel values, indexed [page, row, column]. A `*` in the name makes a stack of files."""
    stack: list[np.ndarray] = []
    for file in _stack_files(path) if "*" in path.name else [path]:
        data = read_bytes(file)
        with reading(file, "a PNG or TIFF image"):
            read = _read_tiff if data[:2] in (b"II", b"MM") else _read_with_pillow
            pages = _levels(file, *read(file, data), spec)
        if stack and pages.shape[1:] != stack[0].shape[1:]:
            raise InputError(f"{file} differs in size from the images before it; crop them alike")
        stack.append(pages)
        check_unpacked_size(path, sum(pages.nbytes for pages in stack))
    pixels = np.concatenate(stack)
    return [arrange(path, pixels[0] if len(pixels) == 1 else pixels, spec)]


def _stack_files(pattern: Path) -> list[Path]:
    def natural_order(file: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name)

    files = sorted(pattern.parent.glob(re.sub(r"\*+", "*", pattern.name)), key=natural_order)
    if not files:
        raise InputError(f"{pattern}: no file matches; check the name and the folder")
    return files


def _read_with_pillow(path: Path, data: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    """Pixels as [page, row, column, channel], and the palette if there is one."""
    from PIL import Image, ImageSequence

    with Image.open(io.BytesIO(data), formats=["PNG", "TIFF", "BMP"]) as image:
        frames = getattr(image, "n_frames", 1)
        check_unpacked_size(path, frames * image.width * image.height * len(image.getbands()))
        palette = np.reshape(image.getpalette() or [], (-1, 3)) if image.mode == "P" else None
        pages = [np.atleast_3d(np.array(frame)) for frame in ImageSequence.Iterator(image)]
    return np.stack(pages), palette


def _read_tiff(path: Path, data: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    def refuse_damage(record: logging.LogRecord) -> bool:
        # tifffile only logs a broken chain of pages, and returns those it reached.
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    damage: list[str] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse_damage)
    try:
        result = _decode_tiff(path, data)
    finally:
        logger.removeFilter(refuse_damage)
    if damage:
        raise ValueError(damage[0])
    return result


def _decode_tiff(path: Path, data: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    import tifffile
    from tifffile import PHOTOMETRIC

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        check_unpacked_size(path, sum(series.nbytes for series in file.series))
        if page.tags.valueof("Orientation", 1) != 1:
            raise InputError(f"{path} is stored rotated or mirrored; save it with row 0 on top")
        for series in file.series:
            stacked = [a for a, n in zip(series.axes, series.shape, strict=True) if n > 1]
            stacked = [axis for axis in stacked if axis not in "YXS"]
            if len(stacked) > 1 or "C" in stacked or page.photometric > PHOTOMETRIC.PALETTE:
                raise InputError(
                    f"{path} has the axes {series.axes} and colour model {page.photometric!r}; "
                    "save one grey channel at one time"
                )
        palette = None
        if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
            palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        try:
            parts = [
                np.moveaxis(s.asarray(), s.axes.index("S"), -1)
                if "S" in s.axes
                else s.asarray()[..., None]
                for s in file.series
            ]
        except (ValueError, NotImplementedError, ImportError):
            # Pillow has the codecs, such as LZW, for which tifffile needs another package.
            if page.compression == tifffile.COMPRESSION.NONE:
                raise
            pixels, palette = _read_with_pillow(path, data)
            inverted = page.photometric == PHOTOMETRIC.MINISWHITE and pixels.itemsize == 1
            return (~pixels if inverted else pixels), palette
    return np.concatenate([part.reshape(-1, *part.shape[-3:]) for part in parts]), palette


def _levels(
    path: Path, pixels: np.ndarray, palette: np.ndarray | None, spec: FieldFile
) -> np.ndarray:
    """One number for each pixel: its grey level, its palette index or its colour."""
    by_colour = any(key.startswith("#") for key in spec.phases or ())
    if palette is not None:
        used = palette[np.unique(pixels)]
        if by_colour or (used == used[:, :1]).all():
            pixels = palette.astype(np.uint8)[pixels[..., 0].astype(np.intp)]
    if pixels.shape[-1] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() != alpha.max():
            raise InputError(f"{path} is partly transparent; save it without an alpha channel")
    if not by_colour and (pixels == pixels[..., :1]).all(where=pixels == pixels):
        return pixels[..., 0]
    if pixels.dtype != np.uint8 or pixels.shape[-1] not in (1, 3):
        raise InputError(f"{path} is not an 8-bit RGB image; save it, and name its phases, in grey")
    rgb = np.broadcast_to(pixels, (*pixels.shape[:-1], 3))
    colours = rgb @ np.array([1 << 16, 1 << 8, 1], dtype=np.uint32)
    if not by_colour:
        example = ", ".join(f'"#{colour:06x}" = ...' for colour in np.unique(colours)[:6])
        raise InputError(f"{path} is in colour; give each colour a value: phases = {{ {example} }}")
    return colours
