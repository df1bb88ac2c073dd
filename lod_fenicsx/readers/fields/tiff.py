"""TIFF files, with what ImageJ and OME add to them. A GeoTIFF is handed to `maps`."""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.readers.fields.layout import calibrated
from lod_fenicsx.readers.fields.maps import decode_map
from lod_fenicsx.readers.fields.slices import Slice, upright
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size

# ImageJ stores signed 16-bit values without a sign, and this calibration to restore it.
_IMAGEJ_SIGNED = (1.0, -32768.0)
_MAP_TAGS = ("ModelPixelScaleTag", "ModelTransformationTag", "GDAL_METADATA", "GDAL_NODATA")
_LERC = 34887
# The units of length in micrometres, under the names that ImageJ and OME have for them.
_UNITS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "inch": 25400}
_UNITS |= dict.fromkeys(("um", "µm", "μm", "\\u00B5m", "micron", "microns"), 1)


def decode_tiff(path: Path, data: bytes, spec: FieldFile) -> list[Slice]:
    """Return the pages in file order, without previews and masks."""
    import tifffile

    with _refusing_damage(), tifffile.TiffFile(io.BytesIO(data)) as file:
        pages = [page.aspage() for page in file.pages]
        full = [page for page in pages if not page.is_reduced] or pages
        masks = [page for page in full if page.is_mask]
        pictures = [page for page in full if not page.is_mask]
        check_unpacked_size(path, sum(series.nbytes for series in file.series))
        _refuse_several_stacks(path, file, spec)
        if _is_for_gdal(path, file.pages.first):
            places = [(page.index, _orientation(page)) for page in pictures]
            return [one for place in places for one in decode_map(path, spec, *place)]
        calibration = _calibration(file)
        slices = []
        for number, page in enumerate(pictures):
            # ImageJ describes only the first page of a large stack.
            stored = file.series[0].asarray() if len(pages) == 1 else page.asarray()
            if calibration == _IMAGEJ_SIGNED and stored.dtype == np.uint16:
                stored = (stored ^ 0x8000).view(np.int16)
            planes, depth, rows, columns, samples = page.shaped
            stored = np.moveaxis(stored.reshape(-1, planes, depth, rows, columns, samples), 1, -1)
            mask = masks[number].asarray() if len(masks) == len(pictures) else None
            for pixels in stored.reshape(-1, rows, columns, planes * samples):
                slices.append(_slice(path, page, pixels, mask))
        if slices:
            slices[0] = replace(slices[0], geometry=_voxel_geometry(path, file))
    factor, offset = (1.0, 0.0) if calibration == _IMAGEJ_SIGNED else calibration
    return [replace(s, pixels=calibrated(path, s.pixels, factor, offset, spec)) for s in slices]


def _is_for_gdal(path: Path, page: Any) -> bool:
    """Whether the file has map tags, a sidecar file or LERC's mask, which only GDAL applies."""
    has_sidecar = any(path.with_name(path.name + end).is_file() for end in (".aux.xml", ".msk"))
    return has_sidecar or page.compression == _LERC or any(tag in page.tags for tag in _MAP_TAGS)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Raise the errors that tifffile only logs, as when it stops at a broken chain of pages."""
    damage: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if damage:
        raise ValueError(damage[0])


def _refuse_several_stacks(path: Path, file: Any, spec: FieldFile) -> None:
    # Scripts often label the slices of an ImageJ stack as channels. ImageJ itself gives true
    # channels their own colours and display ranges.
    imagej = file.imagej_metadata
    as_slices = spec.layer or (imagej and not {"LUTs", "Ranges"} & imagej.keys())
    for series in file.series:
        sizes = zip(series.axes, series.shape, strict=True)
        stacked = [axis for axis, size in sizes if size > 1 and axis not in "YXS"]
        if len(stacked) > 1:
            raise InputError(f"{path} has the axes {series.axes}; save one channel at one time")
        if stacked == ["C"] and not as_slices:
            raise InputError(
                f"{path} has several channels; choose one with layer, or save them as slices"
            )


def _calibration(file: Any) -> tuple[float, float]:
    """Return the factor and the offset that ImageJ declares for the stored numbers."""
    imagej = file.imagej_metadata or {}
    if imagej.get("cf") == 0:
        return float(imagej.get("c1", 1)), float(imagej.get("c0", 0))
    return 1.0, 0.0


def _voxel_geometry(path: Path, file: Any) -> Geometry | None:
    """Return one voxel's geometry from OME's or ImageJ's tags. The default depth is the width."""
    tags, imagej = file.pages.first.tags, file.imagej_metadata or {}
    ome = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata or ""))
    if "X" in ome:
        sides, units = [ome.get(a) for a in "XYZ"], [ome.get(f"{a}Unit", "um") for a in "XYZ"]
    else:
        per_unit = [tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "XY"]
        sides = [*(b / a if a else 0 for a, b in per_unit), imagej.get("spacing")]
        units = [imagej.get(f"{axis}unit", imagej.get("unit")) for axis in ("", "y", "z")]
    stated = {unit for unit, side in zip(units, sides, strict=True) if side}
    if len(stated) > 1 and not stated <= _UNITS.keys():
        raise InputError(f"{path} has voxel sides in the units {units}; save it with one unit")
    x, y, z = (
        abs(float(side or 0)) * _UNITS.get(unit, 1) / _UNITS.get(units[0], 1)
        for side, unit in zip(sides, units, strict=True)
    )
    lengths = (y or x, x, z or x) if _orientation(file.pages.first) > 4 else (x, y or x, z or x)
    # Every TIFF has a resolution, which means nothing if it has no unit and its pixels are square.
    is_meant = units[0] not in (None, "pixel") or len(set(lengths)) > 1
    is_sound = np.isfinite(lengths).all() and min(lengths) > 0
    return Geometry.of_sides((1, 1, 1), lengths) if is_meant and is_sound else None


def _slice(path: Path, page: Any, pixels: np.ndarray, mask: np.ndarray | None) -> Slice:
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    decoded_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if page.photometric > PHOTOMETRIC.PALETTE and not decoded_to_rgb:
        raise InputError(f"{path} has the colour model {page.photometric!r}; save it in grey")
    orientation = _orientation(page)
    pixels = upright(pixels, orientation)
    transparent = None if mask is None else upright(mask, orientation) == 0
    if pixels.shape[-1] in (2, 4):
        last = pixels[..., -1]
        if any(extra != EXTRASAMPLE.UNSPECIFIED for extra in page.extrasamples[-1:]):
            pixels, transparent = pixels[..., :-1], last == 0
        elif last.min() == last.max():
            pixels = pixels[..., :-1]
    palette = None
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
    return Slice(pixels, palette, transparent)


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))
