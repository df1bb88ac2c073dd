"""Images give the numbers that they store, the right way up."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from field_files import read_field
from PIL import Image, ImageOps
from pydantic import ValidationError

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import FieldFile

pytestmark = pytest.mark.filterwarnings("error")

PIXELS = np.array([[0, 1, 2], [3, 3, 1]], np.uint8)
FIELD = PIXELS[::-1].tolist()
STACK = np.arange(30, dtype=np.uint8).reshape(5, 2, 3)


def with_palette(indices, greys):
    image = Image.fromarray(np.array(indices, np.uint8))
    image.putpalette([grey for grey in greys for _ in range(3)])
    return image


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zstd"])
@pytest.mark.parametrize("dtype", ["<i1", ">i2", ">u2", "<u4", ">i4", ">f4", ">f8"])
def test_tiff_types(tmp_path, dtype, compression):
    limits = np.finfo("f4") if "f" in dtype else np.iinfo(dtype)
    pixels = np.array([[limits.min, 1], [4, limits.max]], dtype)
    tifffile.imwrite(tmp_path / "k.tif", pixels, byteorder=dtype[0], compression=compression)
    assert read_field(tmp_path / "k.tif", missing=False) == pixels[::-1].tolist()


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_png_keeps_16_bits(tmp_path, channels):
    pixels = np.repeat(PIXELS[..., None] * np.uint16(1001), channels, axis=-1)
    if channels != 3:
        pixels[..., -1] = 65535
    values = read_field(tmp_path / "k.png", 2, bytes(imagecodecs.png_encode(pixels)))
    assert values == (1001 * np.array(FIELD)).tolist()
    assert read_field(tmp_path / "k.png", variable="stored") == values


def test_png_of_4_bits(tmp_path):
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", 2, 1, 4, 0, 0, 0, 0),
        b"IDAT" + zlib.compress(b"\0\x1f"),
        b"IEND",
    ]
    data = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )
    assert read_field(tmp_path / "k.png", 2, data, phases={1: 5, 15: 7}) == [[5, 7]]
    assert read_field(tmp_path / "k.png", phases={17: 5, 255: 7}) == [[5, 7]]


@pytest.mark.parametrize("name", ["k.png", "k.tif"])
def test_transparent_pixels_have_no_value(tmp_path, name):
    alpha = np.array([[255, 0, 255], [128, 255, 255]], np.uint8)
    Image.fromarray(np.dstack([PIXELS, alpha])).save(tmp_path / name)
    with pytest.raises(InputError, match=r"cell \[2, 1\].*transparent.*fill"):
        read_field(tmp_path / name)
    assert read_field(tmp_path / name, fill=9) == [[3, 3, 1], [0, 9, 2]]


def test_transparent_colour_of_a_png(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "k.png", transparency=3)
    assert read_field(tmp_path / "k.png", fill=9) == [[9, 9, 1], [0, 1, 2]]
    assert read_field(tmp_path / "k.png", phases={"0-2": 1, 3: 5}) == [[5, 5, 1], [1, 1, 1]]


@pytest.mark.parametrize("name", ["k.png", "k.tif", "k.bmp"])
def test_inverted_palette(tmp_path, name):
    with_palette([[0, 255, 0]], range(255, -1, -1)).save(tmp_path / name)
    with pytest.raises(InputError, match="stored number 0 as the grey level 255"):
        read_field(tmp_path / name, phases={0: 1, 255: 9})
    assert read_field(tmp_path / name, phases={0: 1, 255: 9}, variable="stored") == [[1, 9, 1]]
    assert read_field(tmp_path / name, phases={"#ffffff": 1, "#000000": 9}) == [[1, 9, 1]]


def test_one_rule_for_all_slices(tmp_path):
    stack = tmp_path / "s*.png"
    for number, indices in enumerate([[[0, 0]], [[0, 1]]]):
        image = Image.fromarray(np.array(indices, np.uint8))
        image.putpalette([255, 255, 255, 255, 0, 0])
        image.save(tmp_path / f"s{number}.png")
    assert read_field(stack, 3) == [[[0, 0]], [[0, 1]]]
    # An optimizer gives each slice the smallest palette and depth.
    with_palette([[0, 0]], [255]).save(tmp_path / "s0.png")
    with_palette([[0, 1]], [0, 255]).save(tmp_path / "s1.png")
    Image.fromarray(np.array([[True, False]])).save(tmp_path / "s2.png")
    assert read_field(stack, 3) == [[[255, 255]], [[0, 255]], [[255, 0]]]


def test_pages_of_mixed_compression_keep_their_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "k.tif") as file:
        for number, page in enumerate(STACK):
            file.write(page, compression="lzw" if number % 2 else None, metadata=None)
    assert read_field(tmp_path / "k.tif", 3) == STACK[:, ::-1].tolist()


@pytest.mark.parametrize(
    "options", [{}, {"truncate": True}, {"compression": "lzw"}], ids=["plain", "one page", "lzw"]
)
def test_imagej_stack(tmp_path, options):
    tifffile.imwrite(tmp_path / "k.tif", STACK, imagej=True, photometric="minisblack", **options)
    assert read_field(tmp_path / "k.tif", 3) == STACK[:, ::-1].tolist()


def test_imagej_channels_and_sign(tmp_path):
    path = tmp_path / "k.tif"
    tifffile.imwrite(
        path, STACK[:2], imagej=True, metadata={"axes": "CYX", "Ranges": (0, 5, 6, 11)}
    )
    with pytest.raises(InputError, match="choose one with layer"):
        read_field(path, 3)
    assert read_field(path, layer=2) == STACK[1, ::-1].tolist()
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(path, np.array([[32763, 32775]], np.uint16), imagej=True, metadata=signed)
    assert read_field(path) == [[-5, 7]]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_tag(tmp_path, orientation):
    image = Image.fromarray(PIXELS)
    exif = image.getexif()
    exif[274] = orientation
    image.save(tmp_path / "k.png", exif=exif)
    tifffile.imwrite(tmp_path / "k.tif", PIXELS, extratags=[(274, "H", 1, orientation)])
    with Image.open(tmp_path / "k.png") as saved:
        shown = np.array(ImageOps.exif_transpose(saved))[::-1].tolist()
    assert read_field(tmp_path / "k.png") == read_field(tmp_path / "k.tif") == shown


@pytest.mark.parametrize(("east", "north"), [(1, -1), (1, 1), (-1, 1), (-1, -1)])
def test_geotiff_directions(tmp_path, east, north):
    matrix = np.diag([30.0 * east, 30.0 * north, 0, 1]).ravel().tolist()
    stored = np.array(FIELD, np.uint8)[::north, ::east]
    tifffile.imwrite(tmp_path / "k.tif", stored, extratags=[(34264, "d", 16, matrix)])
    assert read_field(tmp_path / "k.tif") == FIELD


@pytest.mark.parametrize(
    ("dtype", "mark"), [("i2", "-9999"), ("f4", "-3.40282e+38"), ("f4", "0.1")]
)
def test_geotiff_no_data_beside_an_overview(tmp_path, dtype, mark):
    pixels = np.where(PIXELS == 2, float(mark), PIXELS).astype(dtype)
    with tifffile.TiffWriter(tmp_path / "k.tif") as file:
        tags = [(42113, "s", 0, mark), (33550, "d", 3, (30, 30, 0))]
        file.write(pixels, extratags=tags, metadata=None)
        file.write(pixels[:1, :2], subfiletype=1, metadata=None)
    with pytest.raises(InputError, match=r"cell \[3, 1\].*fill"):
        read_field(tmp_path / "k.tif")
    assert read_field(tmp_path / "k.tif", fill=9) == [[3, 3, 1], [0, 1, 9]]


def test_geotiff_mask_scale_and_bands(tmp_path):
    path = tmp_path / "k.tif"
    with tifffile.TiffWriter(path) as file:
        file.write(PIXELS, metadata=None)
        file.write(PIXELS != 2, subfiletype=4, photometric="mask", metadata=None)
    assert read_field(path, fill=9) == [[3, 3, 1], [0, 1, 9]]
    gdal = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
    tifffile.imwrite(path, PIXELS, extratags=[(42112, "s", 0, gdal)])
    assert read_field(path)[0] == [1.5, 1.5, 0.5]
    bands = np.dstack([PIXELS, 2 * PIXELS])
    tifffile.imwrite(path, bands, photometric="minisblack", extrasamples=["unspecified"])
    with pytest.raises(InputError, match="save one band alone"):
        read_field(path)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_with_ranges(tmp_path, mode):
    pixels = np.kron([[40, 200], [200, 200]], np.ones((5, 5))).astype(np.uint8)
    Image.fromarray(pixels).convert(mode).save(tmp_path / "k.JPG")
    with pytest.raises(InputError, match="covers a range"):
        read_field(tmp_path / "k.JPG", phases={40: 1, 200: 0})
    values = read_field(tmp_path / "k.JPG", phases={"0-119": 1, "120-255": 0})
    assert values == (pixels[::-1] == 40).tolist()


def test_ranges_include_their_ends(tmp_path):
    path = tmp_path / "k.npy"
    np.save(path, [-5, -1, 1e-5, 2, 89, 90])
    phases = {"-5--1": 1, "1e-5": 2, "1e-3 - 89": 3, "90-inf": 4}
    assert read_field(path, 1, phases=phases) == [1, 1, 2, 3, 3, 4]
    for bad, message in ({"0-90": 1, "90-255": 2}, "overlap"), ({"9-1": 1}, "low to high"):
        with pytest.raises(ValidationError, match=message):
            FieldFile(file="k.npy", phases=bad)
