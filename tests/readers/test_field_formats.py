"""Each raster format gives the right values the right way up."""

import gzip

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from pydantic import ValidationError
from scipy.io import savemat

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import FieldFile, read_raster

BLOCK = np.arange(1.0, 61).reshape(2, 5, 6)
PIXELS = BLOCK.astype(np.uint8)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(tmp_path):
    return lambda file, dim, **keys: read_raster(FieldFile(file=file, **keys), tmp_path, dim).values


def same(a, b):
    np.testing.assert_array_equal(a, np.asarray(b, dtype=float), strict=True)


def save_mat_73(name, array):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["k"] = array.T


WRITERS = {
    "k.npy": lambda name, array: np.save(name, np.asfortranarray(array, dtype=">f4")),
    "k.npz": lambda name, array: np.savez_compressed(name, k=array),
    "k.mat": lambda name, array: savemat(name, {"k": array, "note": "text"}),
    "k73.mat": save_mat_73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_arrays_plain_packed_and_cut_short(tmp_path, read, name):
    WRITERS[name](name, BLOCK)
    data = (tmp_path / name).read_bytes()
    same(read(name, 3), BLOCK)
    (tmp_path / f"{name.upper()}.GZ").write_bytes(gzip.compress(data))
    same(read(f"{name.upper()}.GZ", 2, layer=2), BLOCK[1])
    (tmp_path / name).write_bytes(data[:-40] if "73" in name else data[: len(data) // 2])
    with pytest.raises(InputError, match="cannot be read"):
        read(name, 3)


def test_window_flip_scale_and_axes(read):
    np.save("k.npy", BLOCK)
    same(read("k.npy", 3, window={"x": [2, 4]}, scale=2), 2 * BLOCK[..., 1:4])
    same(read("k.npy", 2, window={"y": [3, 3]}, flip=["y"]), BLOCK[::-1, 2])
    same(read("k.npy", 1, layer=1, window={"x": [2, 2]}), BLOCK[0, :, 1])
    same(read("k.npy", 3, axes="xyz"), BLOCK.T)
    same(read("k.npy", 3, axes="yxz"), BLOCK.transpose(2, 0, 1))


def test_tensors(read):
    np.savez("k.npz", a=BLOCK, b=2 * BLOCK, c=3 * BLOCK)
    same(read("k.npz", 3, variable=["a", "B", "c"]), BLOCK[..., None] * [1, 2, 3])
    section = read("k.npz", 2, variable=["a", "b", "c"], window={"y": [1, 1]})
    same(section, BLOCK[:, 0, :, None] * [1, 3])
    full = BLOCK[..., None, None] * [[3, 1], [2, 3]]
    same(read("k.npz", 2, layer=1, variable=[["c", "a"], ["b", "c"]]), full[0])
    np.save("full.npy", full[0])
    same(read("full.npy", 2, tensor="full"), full[0])
    with pytest.raises(InputError, match="one of: a, b, c"):
        read("k.npz", 3)
    with pytest.raises(InputError, match="2 components for a 3D mesh"):
        read("k.npz", 3, variable=["a", "b"])


@pytest.mark.parametrize(
    ("array", "dim", "keys", "message"),
    [
        (BLOCK, 2, {}, "6×5×2 cells, but the mesh is 2D; choose a layer"),
        (BLOCK[0], 3, {}, "mesh is 3D"),
        (BLOCK, 2, {"layer": 3}, "layer = 3 lies outside"),
        (BLOCK[0], 2, {"layer": 1}, "layer = 1 lies outside"),
        (BLOCK, 3, {"window": {"x": [1, 7]}}, "window.x lies outside"),
        (BLOCK, 3, {"cells": [2, 5, 6]}, "give axes"),
        (BLOCK, 3, {"cells": [2, 5, 7]}, "60 values"),
        (BLOCK, 3, {"variable": "k"}, "variable does not apply"),
        (BLOCK, 2, {"layer": 2, "missing": 38}, r"cell \[2, 2, 2\]"),
        (np.where(BLOCK == 9, np.nan, BLOCK), 3, {}, r"cell \[3, 2, 1\].*NaN"),
        (np.eye(2), 2, {"phases": {0: 1}}, r"phase\(s\) 1;"),
        (BLOCK * 1j, 3, {}, "real numbers"),
        (np.array([{}]), 1, {}, "cannot be read"),
        (np.empty((0, 3)), 2, {}, "real numbers"),
        (np.float64(1), 1, {}, "1 to 3 axes"),
    ],
)
def test_refusal(read, array, dim, keys, message):
    np.save("k.npy", array)
    with pytest.raises(InputError, match=message):
        read("k.npy", dim, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"layer": 0},
        {"layers": 1},
        {"window": {"x": [3, 2]}},
        {"variable": []},
        {"variable": [["a", "b"], ["c"]]},
        {"phases": {"pore": 1}},
        {"phases": {"1": 1, "1.0": 2}},
        {"scale": float("nan")},
    ],
)
def test_bad_keys(keys):
    with pytest.raises(ValidationError):
        FieldFile(file="k.npy", **keys)


def test_wrapped_text_and_spe10(tmp_path, read):
    (tmp_path / "k.dat").write_text(
        "\n".join(" ".join(map(str, BLOCK.flat[i : i + 7])) for i in range(0, 60, 7))
    )
    same(read("k.dat", 3, cells=[6, 5, 2]), BLOCK)
    np.savetxt("spe_perm.dat", np.reshape([BLOCK, 2 * BLOCK, 3 * BLOCK], (-1, 6)))
    same(read("spe_perm.dat", 2, cells=[6, 5, 2], layer=2), BLOCK[1])
    same(read("spe_perm.dat", 3, cells=[6, 5, 2], variable="kz"), 3 * BLOCK)
    with pytest.raises(InputError, match="180 values"):
        read("spe_perm.dat", 3)


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("6 5 2\n2", {}),
        ("grid (6x5x2)\n2", {}),
        ("SGSIM realizations\n2 6 5 2 0.5 0.5 0.5 1 1 1", {}),
        ("no size\n2", {"cells": [6, 5, 2]}),
    ],
)
def test_gslib(read, header, keys):
    rows = np.column_stack([np.where(BLOCK == 2, -999, 0.2).ravel(), BLOCK.ravel()])
    np.savetxt("k.out", rows, header=header + "\nporosity\nperm x", comments="")
    same(read("k.out", 3, variable="perm x", **keys), BLOCK)
    with pytest.raises(InputError, match=r"cell \[2, 1, 1\].*missing"):
        read("k.out", 3, variable="porosity", **keys)


@pytest.mark.parametrize(
    ("name", "dtype", "options"),
    [
        ("k.PNG", np.uint8, {}),
        ("k.png", np.uint16, {}),
        ("k.tif", np.float32, {}),
        ("k.TIFF", np.uint8, {"compression": "tiff_lzw"}),
        ("k.tif", np.uint16, {"compression": "tiff_lzw"}),
    ],
)
def test_image_has_row_0_on_top(read, name, dtype, options):
    Image.fromarray(BLOCK[0].astype(dtype)).save(name, **options)
    same(read(name, 2), BLOCK[0, ::-1])
    same(read(name, 2, window={"y": [1, 2]}), BLOCK[0, 1::-1])


def test_stacks(tmp_path, read):
    pages = [Image.fromarray(page) for page in PIXELS]
    pages[0].save("lzw.tif", save_all=True, append_images=pages[1:], compression="tiff_lzw")
    pages[0].save("pages.tif", save_all=True, append_images=pages[1:])
    tifffile.imwrite("imagej.tif", PIXELS, imagej=True, metadata={"axes": "ZYX"})
    for number, page in zip((9, 10), pages, strict=True):
        page.save(f"slice{number}.png")
        tifffile.imwrite("appended.tif", np.array(page), append=True)
    for name in "lzw.tif", "pages.tif", "imagej.tif", "appended.tif", "slice*.png":
        same(read(name, 3), BLOCK[:, ::-1])
    data = (tmp_path / "pages.tif").read_bytes()
    (tmp_path / "cut.tif").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="cannot be read"):
        read("cut.tif", 2)


@pytest.mark.parametrize("name", ["k.png", "k.tif"])
def test_colours_palettes_and_bits(read, name):
    labels = Image.fromarray(np.array([[0, 1], [1, 1]], np.uint8))
    labels.putpalette([255, 0, 0, 0, 0, 255])
    expected = [[7, 7], [5, 7]]
    labels.save(name)
    same(read(name, 2, phases={0: 5, 1: 7}), expected)
    for mode in "P", "RGB", "RGBA":
        labels.convert(mode).save(name)
        same(read(name, 2, phases={"#ff0000": 5, "#0000FF": 7}), expected)
    with pytest.raises(InputError, match=r'in colour.*"#0000ff"'):
        read(name, 2)
    labels.putpalette([9, 9, 9, 200, 200, 200])
    for mode in "P", "RGB", "LA":
        labels.convert(mode).save(name)
        same(read(name, 2, phases={9: 5, 200: 7}), expected)
    Image.fromarray(np.array(labels) > 0).save(name)
    same(read(name, 2, phases={0: 5, 1: 7}), expected)
