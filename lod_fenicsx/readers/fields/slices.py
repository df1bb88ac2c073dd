"""One picture as its file stores it, and the decoding of PNG, BMP and JPEG."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.readers.text import check_unpacked_size

_ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Slice:
    """A picture with row 0 on top.

    Attributes:
        pixels: The stored numbers, indexed [row, column, channel].
        palette: The 8-bit colour in which each number is shown, if the file says so.
        transparent: The pixels whose alpha or mask is 0, if the file has either.
        marked: The pixels that hold the file's no-data number, if it has one.
        geometry: Where the pixels are, if the file states that. Its faces are those of one pixel.
    """

    pixels: np.ndarray
    palette: np.ndarray | None = None
    transparent: np.ndarray | None = None
    marked: np.ndarray | None = None
    geometry: Geometry | None = None

    def __post_init__(self) -> None:
        if self.palette is not None and self.pixels.max() >= len(self.palette):
            raise ValueError("its palette is too short")


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undo one of the eight orientations that TIFF and Exif know."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::rows, ::columns]


def is_grey(pixels: np.ndarray) -> bool:
    """Whether all channels of each pixel are equal, apart from those that are NaN."""
    return bool(pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all(where=pixels == pixels))


def decode_picture(path: Path, data: bytes) -> list[Slice]:
    """Return the frames of a PNG, BMP or JPEG file."""
    from PIL import Image

    with Image.open(io.BytesIO(data), formats=["PNG", "BMP", "JPEG"]) as image:
        png = image.format == "PNG"
        # The further frames of a JPEG file are previews.
        frames = getattr(image, "n_frames", 1) if png else 1
        check_unpacked_size(path, frames * image.width * image.height * len(image.getbands()))
        if image.mode == "CMYK":
            raise InputError(f"{path} is in CMYK; save it in grey or RGB")
        depth = data[24] if png else 8
        palette = np.reshape(image.getpalette() or [], (-1, 3)) if image.mode == "P" else None
        # Pillow stretches grey levels of 2 and 4 bits to 8 bits.
        stretch = 255 // (2**depth - 1) if image.mode == "L" else 1
        if stretch > 1:
            palette = np.outer(np.arange(0, 256, stretch), [1, 1, 1])
        slices = []
        for frame in range(frames):
            image.seek(frame)
            if depth == 16 and len(image.getbands()) > 1:
                pixels = _all_16_bits(data, frames)
            else:
                pixels = np.atleast_3d(np.array(image))
            orientation = image.getexif().get(_ORIENTATION_TAG, 1)
            pixels = upright(pixels, orientation)
            pixels = pixels // stretch if stretch > 1 else pixels
            transparent = None
            marked = _key_mask(pixels, image.info.get("transparency"))
            if pixels.shape[-1] in (2, 4):
                pixels, transparent = pixels[..., :-1], pixels[..., -1] == 0
            slices.append(Slice(pixels, palette, transparent, marked))
    return slices


def _all_16_bits(data: bytes, frames: int) -> np.ndarray:
    """Decode a PNG with several 16-bit channels, of which Pillow would keep only the high byte."""
    import imagecodecs

    if frames > 1:
        raise ValueError("it is an animation with several channels of 16 bits")
    return imagecodecs.png_decode(data)


def _key_mask(pixels: np.ndarray, key: int | bytes | tuple[int, ...] | None) -> np.ndarray | None:
    """Return the mask of the pixels in the colour that a PNG file declares transparent."""
    if key is None or pixels.shape[-1] in (2, 4):
        return None
    if isinstance(key, bytes):
        return np.isin(pixels[..., 0], [index for index, alpha in enumerate(key) if alpha == 0])
    return (pixels == (bool(key) if pixels.dtype == bool else key)).all(axis=-1)
