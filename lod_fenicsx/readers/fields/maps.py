"""GeoTIFF and the binary grids of GIS programs, through rasterio.

The text grids of ESRI and GRASS are left to `gis`. GDAL reads a word or an absent value in them
as 0, and passes over GRASS's multiplier.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.placement import Geometry
from lod_fenicsx.readers.fields.layout import calibrated, is_no_data
from lod_fenicsx.readers.fields.slices import Slice, is_grey, upright
from lod_fenicsx.readers.fields.spec import FieldFile
from lod_fenicsx.readers.text import check_unpacked_size, is_gzip, read_bytes

#: The suffixes of binary grids.
GRID_SUFFIXES = {".bil", ".bsq", ".bip", ".flt", ".adf", ".img", ".sdat", ".rst", ".grd", ".gpkg"}
# Some of GDAL's other drivers would fetch whatever address a file names.
_DRIVERS = ["GTiff", "ENVI", "EHdr", "AIG", "HFA", "SAGA", "RST", "GS7BG", "GSBG", "GPKG"]
_DRIVERS += ["PNG", "JPEG", "BMP"]


def has_world_file(path: Path) -> bool:
    """Whether a file such as map.tfw beside map.tif places it."""
    short = f"{path.suffix[:2]}{path.suffix[-1:]}w"
    return bool(path.suffix) and any(path.with_suffix(end).is_file() for end in (short, ".wld"))


def decode_map(path: Path, spec: FieldFile, page: int = 0, orientation: int = 1) -> list[Slice]:
    """Return a map as one picture, or else each of its bands as a slice.

    Args:
        page: The index of the page to read in a TIFF file.
        orientation: The TIFF orientation to apply if the file is not georeferenced.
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
        geometry = None
        if not any(remark.category is NotGeoreferencedWarning for remark in remarks):
            orientation, geometry = _position(file)
        pixels, palette, transparent, marked = _content(path, file, spec)
        is_coloured = any(kind.name == "red" for kind in file.colorinterp)
    pixels, marked = upright(pixels, orientation), upright(marked, orientation)
    transparent = None if transparent is None else upright(transparent, orientation)
    is_picture = is_coloured or spec.by_colour or (is_grey(pixels) and not spec.layer)
    bands: list[Any] = [slice(None)] if is_picture else [[k] for k in range(pixels.shape[-1])]
    return [
        Slice(pixels[..., b], palette, transparent, marked[..., b].all(axis=-1), geometry)
        for b in bands
    ]


def _content(path: Path, file: Any, spec: FieldFile) -> tuple[np.ndarray, Any, Any, np.ndarray]:
    """Return the pixels, palette, transparent mask and each band's no-data mask, in file order."""
    if not file.count:
        raise InputError(f"{path} holds several rasters or none; export one of them as GeoTIFF")
    size = file.count * file.width * file.height * np.dtype(file.dtypes[0]).itemsize
    check_unpacked_size(path, size)
    # GDAL would read the rest of such a file as zeros.
    if file.driver == "ENVI" and len(read_bytes(path)) < size:
        raise InputError(f"{path} is shorter than its header says; check that it is whole")
    bands = [k for k, kind in enumerate(file.colorinterp, 1) if kind.name != "alpha"]
    pixels = np.moveaxis(file.read(bands), 0, -1)
    if pixels.dtype.kind == "c":
        raise InputError(f"{path} holds complex numbers; save their real part")
    is_masked = np.moveaxis(file.read_masks(bands), 0, -1) == 0
    transparent = None
    marked = np.zeros(pixels.shape, bool)
    palette = None
    if len(bands) < file.count:
        transparent = file.read(file.count) == 0
    elif any(flag.name == "per_dataset" for flag in file.mask_flag_enums[0]):
        transparent = is_masked[..., 0]
    else:
        marked = is_masked
    if file.nodata is not None:
        # GDAL's mask leaves out the no-data pixels if the file has a mask of its own too.
        marked = marked | is_no_data(pixels, file.nodata)
    if file.colorinterp[0].name == "palette" and len(colours := file.colormap(1)) > 2:
        palette = np.array([colours[k][:3] for k in range(len(colours))])
    factors, offsets = (np.take(one, np.array(bands) - 1) for one in (file.scales, file.offsets))
    return calibrated(path, pixels, factors, offsets, spec), palette, transparent, marked


def _position(file: Any) -> tuple[int, Geometry]:
    """Return the orientation with the north on top, and the geometry of the south-west pixel."""
    east, row_tilt, left, column_tilt, north, top = file.transform[:6]
    corner = min(left, left + east * file.width), min(top, top + north * file.height)
    geometry = Geometry.of_sides(
        (1, 1, 1),
        (*file.res, file.res[0]),
        corner,
        is_rotated=abs(row_tilt) + abs(column_tilt) > 1e-9 * (abs(east) + abs(north)),
        is_in_degrees=bool(file.crs and file.crs.is_geographic),
    )
    return ((1, 2), (4, 3))[north > 0][east < 0], geometry
