"""Rasters that rasterio and netCDF4 write are read as those libraries read them."""

import gzip
import warnings

import netCDF4
import numpy as np
import pytest
import rasterio
from field_files import read_field
from rasterio.transform import Affine

from lod_fenicsx.errors import InputError

FILL = -77.0
NORTH_UP = Affine(30, 0, 500, 0, -30, 900)
FIELD = np.array([[1, 2, 3], [4, 5, 6]], "f4")
TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]
GRIDS = {"EHdr": "bil", "ENVI": "img", "HFA": "img", "SAGA": "sdat", "GS7BG": "grd", "RST": "rst"}
GRIDS |= {"AAIGrid": "asc", "GPKG": "gpkg"}


def write(path, values, driver="GTiff", transform=NORTH_UP, then=lambda file: None, **options):
    bands = values.reshape(-1, *values.shape[-2:])
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        path, "w", driver, dtype=values.dtype, transform=transform, **size, **options
    ) as file:
        file.write(bands)
        then(file)


def as_rasterio_reads(path):
    with rasterio.open(path) as file:
        values = np.ma.masked_invalid(file.read(1, masked=True).astype(float))
        values = values * file.scales[0] + file.offsets[0]
        rows, columns = (int(np.sign(side)) for side in (file.transform.e, file.transform.a))
    return values.filled(FILL)[::rows, ::columns]


def drawn(random, dtype):
    values = random.uniform(1, 100, random.integers(2, 40, 2)).astype(dtype)
    gaps = random.random(values.shape) < 0.2
    gaps[0, :2] = True, False
    return values, gaps


@pytest.mark.parametrize("seed", range(120))
def test_any_geotiff(tmp_path, seed):
    random, path = np.random.default_rng(seed), tmp_path / "k.tif"
    values, gaps = drawn(random, dtype := random.choice(TYPES))
    codecs = ["none", "lzw", "deflate", "zstd", "packbits", "lzma", "lerc", "lerc_zstd"]
    options = {"compress": random.choice(codecs[: 6 if dtype == "i8" else 8])}
    options |= {"tiled": True, "blockxsize": 16, "blockysize": 16} if seed % 3 == 0 else {}
    options |= {"endianness": "big"} if seed % 7 == 0 and "lerc" not in options["compress"] else {}
    marks = [0, 127] if dtype[0] != "f" else [0, -9999.9, 1e20, np.nan, -3.4028234663852886e38]
    kind, is_packed = random.choice(["none", "number", "mask", "sidecar"]), random.random() < 0.3
    if kind == "number":
        values[gaps] = options["nodata"] = random.choice(marks)

    def then(file):
        if kind in ("mask", "sidecar"):
            file.write_mask(~gaps)
        if is_packed:
            file.scales, file.offsets = [0.25], [-3.0]
        if seed % 5 == 0:
            file.build_overviews([2])

    east, north = random.choice([30, -30], 2)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "mask"):
        write(path, values, transform=Affine(east, 0, 5, 0, north, 9), then=then, **options)
    wanted = as_rasterio_reads(path)
    assert (wanted == FILL).sum() == gaps.sum() * (kind != "none")
    assert read_field(path, fill=FILL, format="image") == wanted.tolist()


@pytest.mark.parametrize("driver", GRIDS)
@pytest.mark.parametrize(("dtype", "mark"), [("i2", -9999), ("f4", -9999.9), ("f4", 1e20)])
def test_the_grids_of_gis_programs(tmp_path, driver, dtype, mark):
    values, gaps = drawn(np.random.default_rng(0), dtype)
    values[gaps], path = mark, tmp_path / f"k.{GRIDS[driver]}"
    write(path, values, driver, nodata=mark)
    wanted = as_rasterio_reads(path)
    # GDAL writes these two with a mark of their own.
    assert (wanted == FILL).any() or driver in ("GS7BG", "GPKG")
    assert np.array(read_field(path, fill=FILL, missing=False)) == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("driver", ["GTiff", "EHdr", "ENVI", "HFA", "SAGA", "GS7BG", "RST"])
def test_a_grid_that_is_cut_short_is_refused(tmp_path, driver):
    path = tmp_path / f"k.{GRIDS.get(driver, 'tif')}"
    write(path, np.full((100, 100), 3, "f4"), driver)
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(InputError):
        read_field(path)


def test_a_scale_applies_once_and_the_stored_numbers_can_be_had(tmp_path):
    path = tmp_path / "k.tif"
    write(path, FIELD, then=lambda file: setattr(file, "scales", [0.5]))
    with pytest.raises(InputError, match="would apply it twice"):
        read_field(path, scale=0.5)
    with warnings.catch_warnings(action="error"):
        assert read_field(path, missing=5, fill=9) == [[2, 9, 3], [0.5, 1, 1.5]]
        assert read_field(path, variable="stored")[0] == [4, 5, 6]
        assert read_field(path, phases={"1-4": 0, "5-6": 1})[0] == [0, 1, 1]


def test_bands_are_layers_and_colours_need_phases(tmp_path):
    write(path := tmp_path / "k.tif", np.stack([FIELD, 2 * FIELD]))
    assert read_field(path, layer=2)[0] == [8, 10, 12]
    colours = np.array([[[255, 0]], [[0, 0]], [[0, 255]], [[255, 0]]], "u1")
    write(path, colours, photometric="rgb", alpha="yes")
    assert read_field(path, phases={"#ff0000": 7}, fill=1) == [[7, 1]]
    write(path, FIELD.astype("c8"))
    with pytest.raises(InputError, match="complex"):
        read_field(path)


def test_a_packed_geotiff_and_a_file_that_names_another(tmp_path):
    write(path := tmp_path / "k.tif", FIELD, nodata=2)
    packed = gzip.compress(path.read_bytes())
    assert read_field(tmp_path / "k.tif.gz", content=packed, fill=0) == [[4, 5, 6], [1, 0, 3]]
    virtual = '<VRTDataset rasterXSize="3" rasterYSize="2"><VRTRasterBand/></VRTDataset>'
    with pytest.raises(InputError, match="cannot be read"):
        read_field(tmp_path / "k.img", content=virtual, format="image")


def netcdf(path, values, names="yx", form="NETCDF4", attributes=None, axes=None, **options):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in zip(names, values.shape, strict=True):
            file.createDimension(name, size)
        for name, (coordinates, own) in (axes or {}).items():
            file.createVariable(name, "f8", name).setncatts(own)
            file[name][:] = coordinates
        variable = file.createVariable("k", options.pop("dtype", "f4"), tuple(names), **options)
        variable.setncatts(attributes or {})
        variable[:] = values


@pytest.mark.parametrize("seed", range(120))
def test_any_netcdf_variable(tmp_path, seed):
    random, path = np.random.default_rng(seed), tmp_path / "k.nc"
    form = random.choice(["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
    dtype = random.choice(["i1", "i2", "i4", "f4", "f8"] if "CLASSIC" in form else TYPES)
    values, gaps = drawn(random, dtype)
    options, attributes, number = {"dtype": dtype}, {}, np.dtype(dtype).type
    if "4" in form[:7]:
        options["compression"] = random.choice([None, "zlib"])
    match random.integers(5):
        case 0:
            options["fill_value"] = 120
        case 1:
            attributes["missing_value"] = number(121)
        case 2:
            attributes["valid_range"] = np.array([10, 90], dtype)
        case 3 if dtype[0] == "i":
            attributes["_Unsigned"], gaps = "true", False
            values = -values
    if "_Unsigned" not in attributes and random.random() < 0.4:
        attributes |= {"scale_factor": 0.5, "add_offset": 2.0}
        values = values * 0.5 + 2
    netcdf(path, np.ma.array(values, mask=gaps), "yx", form, attributes, **options)
    with netCDF4.Dataset(path) as file:
        wanted = file["k"][:].astype(float).filled(FILL)
    if np.dtype(dtype).itemsize == 1:
        # netCDF4 1.7.6 does not find the gaps that it writes in bytes without a declared mark.
        wanted = np.where(gaps, FILL, wanted)
    assert (wanted == FILL).sum() >= np.sum(gaps)
    keys = {"format": "hdf5"} if seed % 2 else {}
    assert np.array(read_field(path, fill=FILL, **keys)) == pytest.approx(wanted, rel=1e-7)


def test_dimensions_say_which_axis_is_which_and_how_it_runs(tmp_path):
    path = tmp_path / "k.nc"
    netcdf(path, FIELD.T, ["lon", "lat"], axes={"lat": ([50, 40], {})})
    assert read_field(path) == FIELD[::-1].tolist()
    netcdf(
        path, FIELD.T, "ab", axes={"a": ([0, 1, 2], {"axis": "X"}), "b": ([0, 1], {"axis": "Y"})}
    )
    assert read_field(path) == FIELD.tolist()
    depth = {"depth": ([0, 5], {"positive": "down"})}
    netcdf(path, FIELD.reshape(1, 2, 1, 3), ["time", "depth", "y", "x"], axes=depth)
    assert read_field(path) == FIELD[::-1].tolist()
    netcdf(path, FIELD.T[None], ["time", "x", "y"])
    assert read_field(path) == FIELD.tolist()
    netcdf(path, FIELD.T, ["x", "z"])
    assert read_field(path) == FIELD.tolist()
    netcdf(path, np.stack([FIELD.T, 2 * FIELD.T]), ["time", "x", "y"])
    assert read_field(path, layer=2) == (2 * FIELD).tolist()
    with pytest.raises(InputError, match="2 times; choose one with layer"):
        read_field(path, 3)


def test_a_byte_of_255_is_a_gap_unless_the_case_says_otherwise(tmp_path):
    netcdf(path := tmp_path / "k.nc", np.array([[0, 255]], "u1"), dtype="u1")
    with pytest.raises(InputError, match="with fill"):
        read_field(path)
    assert (
        read_field(path, missing=False) == read_field(path, phases={0: 0, 255: 255}) == [[0, 255]]
    )
    assert read_field(path, fill=3) == [[0, 3]]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_netcdf_file_that_is_cut_short_is_refused(tmp_path, form):
    netcdf(path := tmp_path / "k.nc", np.ones((100, 100)), form=form)
    packed = gzip.compress(path.read_bytes())
    assert np.min(read_field(tmp_path / "k.nc.gz", content=packed)) == 1
    with pytest.raises(InputError, match="cannot be read"):
        read_field(path, content=path.read_bytes()[:-40])
