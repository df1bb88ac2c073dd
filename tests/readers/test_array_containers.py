"""Raw voxels, HDF5 arrays, MATLAB structs and Octave's text files."""

import gzip

import h5py
import numpy as np
import pytest
from field_files import read_field
from pydantic import ValidationError
from scipy.io import savemat

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import FieldFile

pytestmark = pytest.mark.filterwarnings("error")

BLOCK = np.arange(24.0).reshape(2, 3, 4)
CELLS = [4, 3, 2]
MATRIX = "# name: K\n# type: matrix\n# rows: 2\n# columns: 3\n 1 2 3\n 4 5 6\n\n\n"


@pytest.mark.parametrize("dtype", ["uint8", ">u2", "<i4", ">f8"])
def test_raw_voxels(tmp_path, dtype):
    data = BLOCK.astype(dtype).tobytes()
    for name, content in ("k.vol", data), ("k.raw.gz", gzip.compress(data, mtime=0)):
        assert read_field(tmp_path / name, 3, content, cells=CELLS, dtype=dtype) == BLOCK.tolist()


def test_raw_bytes_need_no_type(tmp_path):
    for data in b"\x57\xb6", b"\0\xff", b"\0\1":
        assert read_field(tmp_path / "k.raw", 1, data, cells=[2]) == list(data)
    assert read_field(tmp_path / "k.raw", 1, b"\x1f\x8b", cells=[2], dtype="u1") == [31, 139]
    assert read_field(tmp_path / "k.raw", 2, "1 2\n3 4\n") == [[1, 2], [3, 4]]


def test_raw_refusals(tmp_path):
    data = BLOCK.astype("<f4").tobytes()
    for name, keys, message in [
        ("k.raw", {}, "cells = .*dtype ="),
        ("k.raw", {"cells": CELLS}, 'fits dtype = "<f4"'),
        ("k.raw", {"cells": [5, 3, 2], "dtype": "<f4"}, "96 bytes.*take 120"),
        ("k.dat", {"cells": CELLS}, "give dtype and cells"),
        ("k.npy", {"dtype": "<f4"}, "dtype does not apply"),
    ]:
        with pytest.raises(InputError, match=message):
            read_field(tmp_path / name, 3, data, **keys)
    for dtype in "complex64", "8 bit", "O":
        with pytest.raises(ValidationError, match="no type of real numbers"):
            FieldFile(file="k.raw", dtype=dtype)


def test_hdf5_groups(tmp_path):
    path = tmp_path / "k.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("rock/perm", data=BLOCK.astype(">f4"), compression="gzip")
        file["title"], file["time"] = "sandstone", 3.0
    assert read_field(path, 3) == BLOCK.tolist()
    with h5py.File(path, "a") as file:
        file["poro"] = 2 * BLOCK
    assert read_field(path, 3, variable="/rock/perm", axes="xyz") == BLOCK.T.tolist()
    with pytest.raises(InputError, match="one of: poro, rock/perm"):
        read_field(path, 3)


def test_hdf5_attributes_and_coordinates(tmp_path):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["k"], file["lat"] = np.array([[2, -1], [4, 6]], "i2"), [50.0, 40.0]
        file["k"].attrs.update(_FillValue=-1, scale_factor=0.5, add_offset=10)
        file["lat"].make_scale()
        file["k"].dims[0].attach_scale(file["lat"])
    assert read_field(tmp_path / "k.h5", fill=0) == [[12, 13], [11, 0]]


def save_73(path, variables):
    def store(group, entries):
        for name, value in entries.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                group[name] = value.T
                group[name].attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as file:
        store(file, variables)


@pytest.mark.parametrize("save", [savemat, save_73], ids=["classic", "7.3"])
def test_matlab_structs(tmp_path, save):
    path = tmp_path / "rock.mat"
    perm = BLOCK.reshape(-1, 1) * [1, 2, 3]
    save(path, {"rock": {"perm": perm, "fine": {"poro": BLOCK}}})
    assert read_field(path, 3, variable="rock.fine.poro") == BLOCK.tolist()
    values = read_field(path, 3, variable="rock.perm", cells=CELLS, tensor="diagonal")
    assert values == (BLOCK[..., None] * [1, 2, 3]).tolist()
    with pytest.raises(InputError, match=r"one of: .*rock\.perm"):
        read_field(path, 3, variable="rock")
    save(path, {"rock": {"perm": perm}, "k": BLOCK})
    assert read_field(path, 3) == BLOCK.tolist()


@pytest.mark.parametrize("name", ["k.mat", "k.txt"])
def test_octave_text(tmp_path, name):
    path = tmp_path / name
    assert read_field(path, 2, "# Created by Octave 9\n" + MATRIX) == [[1, 2, 3], [4, 5, 6]]
    content = (
        "# name: rock\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        "# name: notes\n# type: cell\n# rows: 1\n# columns: 1\n"
        "# name: <cell-element>\n# type: string\n# elements: 1\n# length: 4\nsand\n\n\n"
        "# name: perm\n# type: int32 matrix\n# ndims: 3\n 2 3 4\n"
        + "".join(f" {value:g}\n" for value in BLOCK.ravel(order="F"))
        + MATRIX
    )
    assert read_field(path, 3, content, variable="rock.perm") == BLOCK.tolist()
    assert read_field(path, variable="K") == [[1, 2, 3], [4, 5, 6]]


def test_other_text_under_the_suffix_mat(tmp_path):
    path = tmp_path / "k.mat"
    assert read_field(path, 2, "   1.0e+00   2.0e+00\n" * 2) == [[1, 2], [1, 2]]
    for content, message in [
        (MATRIX.replace(" 4 5 6", ""), "3 values for its size of 2×3"),
        (MATRIX.replace("matrix", "sparse matrix"), r"save full\("),
        (b"Octave-1-L\0\1\0\0\0K", "save -v7"),
    ]:
        with pytest.raises(InputError, match=message):
            read_field(path, 2, content)


@pytest.mark.parametrize("keys", [{}, {"format": "mat"}])
def test_a_matrix_that_matlab_has_saved_as_text(tmp_path, keys):
    expected = read_field(tmp_path / "k.txt", content="1 2 3\n4 5 6\n")
    assert read_field(tmp_path / "k.mat", content="1 2 3\n4 5 6\n", **keys) == expected
