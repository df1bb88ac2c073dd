"""GeoTIFF and the binary grids of GIS programs, through rasterio.

The text grids of ESRI and GRASS are left to `gis`. GDAL reads a word or an absent value in them
as 0, and passes over GRASS's multiplier.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.readers.fields.layout import is_no_data
from lod_fenicsx.readers.fields.slices import Slice, upright
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes

#: The suffixes of binary grids.
GRID_SUFFIXES = {".bil", ".bsq", ".bip", ".flt", ".adf", ".img", ".sdat", ".rst", ".grd", ".gpkg"}
# Some of GDAL's other drivers would fetch whatever address a file names.
_DRIVERS = ["GTiff", "ENVI", "EHdr", "AIG", "HFA", "SAGA", "RST", "GS7BG", "GSBG", "GPKG"]


def decode_map(path: Path, spec: FieldFile, page: int = 0, orientation: int = 1) -> list[Slice]:
    """The picture, or else each of its bands.

    Args:
        page: That of a TIFF file, if it is not the first.
        orientation: What applies if the file has no place on a map.
    """
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

    name = "/vsigzip/" * is_gzip(path) + str(path.absolute())
    name = f"GTIFF_DIR:{page + 1}:{name}" if page else name
    settings = rasterio.Env(GTIFF_HONOUR_NEGATIVE_SCALEY=True, RAW_CHECK_FILE_SIZE=True)
    with settings, warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        file = rasterio.io.DatasetReader(name, driver=_DRIVERS)
    with rasterio.Env(), file:
        sides = None
        if not any(remark.category is NotGeoreferencedWarning for remark in remarks):
            orientation, sides = _orientation(path, file.transform), (*file.res, file.res[0])
        pixels, palette, transparent, marked = _content(path, file, spec)
        is_coloured = any(kind.name == "red" for kind in file.colorinterp)
    pixels, marked = upright(pixels, orientation), upright(marked, orientation)
    transparent = None if transparent is None else upright(transparent, orientation)
    is_picture = is_coloured or spec.by_colour or (_are_equal(pixels) and not spec.layer)
    bands: list[Any] = [slice(None)] if is_picture else [[k] for k in range(pixels.shape[-1])]
    return [
        Slice(pixels[..., b], palette, transparent, marked[..., b].all(axis=-1), orientation, sides)
        for b in bands
    ]


def _content(path: Path, file: Any, spec: FieldFile) -> tuple[np.ndarray, Any, Any, np.ndarray]:
    """The fields of a `Slice`, in file order and with a mark for each band."""
    if not file.count:
        raise InputError(f"{path} holds several rasters or none; export one of them as GeoTIFF")
    size = file.count * file.width * file.height * np.dtype(file.dtypes[0]).itemsize
    check_unpacked_size(path, size)
    # GDAL would read the rest of such a file as zeros.
    if file.driver == "ENVI" and len(read_bytes(path)) < size:
        raise InputError(f"{path} is shorter than its header says; check that it is whole")
    bands = [
        k for k, kind in zip(file.indexes, file.colorinterp, strict=True) if kind.name != "alpha"
    ]
    pixels = np.moveaxis(file.read(bands), 0, -1)
    if pixels.dtype.kind == "c":
        raise InputError(f"{path} holds complex numbers; save their real part")
    is_masked = np.moveaxis(file.read_masks(bands), 0, -1) == 0
    transparent, marked, palette = None, np.zeros(pixels.shape, bool), None
    if len(bands) < file.count:
        transparent = file.read(file.count) == 0
    elif any(flag.name == "per_dataset" for flag in file.mask_flag_enums[0]):
        transparent = is_masked[..., 0]
    else:
        marked = is_masked
    if file.nodata is not None:
        # GDAL's mask leaves these out if the file has a mask of its own too.
        marked = marked | is_no_data(pixels, file.nodata)
    if file.colorinterp[0].name == "palette" and len(colours := file.colormap(1)) > 2:
        palette = np.array([colours[k][:3] for k in range(len(colours))])
    factors, offsets = (np.take(one, np.array(bands) - 1) for one in (file.scales, file.offsets))
    is_applied = not offsets.any() and np.isin(factors, (1, spec.scale)).all()
    if not (is_applied or spec.phases or spec.variable):
        if not spec.format:
            warn(
                f"{path} says that a stored number n stands for {factors[0]:g} * n + "
                f'{offsets[0]:g}, and that was applied. To confirm it, set format = "image"; for '
                'n itself, as releases up to c95bd91 read it, set variable = "stored"'
            )
        pixels, marked = pixels * factors + offsets, marked | (pixels == spec.missing)
    return pixels, palette, transparent, marked


def _are_equal(bands: np.ndarray) -> bool:
    return bool((bands == bands[..., :1]).all(where=bands == bands))


def _orientation(path: Path, transform: Any) -> int:
    """The one that puts the north on top."""
    east, north = transform.a, transform.e
    if abs(transform.b) + abs(transform.d) > 1e-9 * (abs(east) + abs(north)):
        warn(f"{path} is rotated on the map; x and y follow its rows and columns instead")
    if north > 0:
        return 3 if east < 0 else 4
    return 2 if east < 0 else 1
