"""Cases written for release 1c87bd3 keep their numbers, or are told which keys restore them."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from commands import attempt, message, on_ranks, solving, summary
from field_files import read_field
from PIL import Image

from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.readers.curves import CurveFile, read_curve

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")

# The first column is evenly spaced, as labels are.
FIELD = [[10, 5, 3], [20, 7, 1], [30, 4, 4]]
ROWS = "10 5 3\n20 7 1\n30 4 4\n"
CSV = ROWS.replace(" ", ",")
NORTH_FIRST = "30 4 4\n20 7 1\n10 5 3\n"
FALLING = "2.5,30,4,4\n1.5,20,7,1\n0.5,10,5,3\n"
WINDOW = {"window": {"x": [2, 4]}}
FLIP = {"flip": ["y"]}
ESRI = "ncols 3\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
GRASS = "north: 3\nsouth: 0\neast: 3\nwest: 0\nrows: 3\ncols: 3\nmultiplier: 0.5\n"
GRID = "".join(f"{i} {j} {k}\n" for (j, i), k in np.ndenumerate(FIELD))


def picture(pixels, palette=None, orientation=1):
    image, exif, stream = Image.fromarray(np.uint8(pixels)), Image.Exif(), io.BytesIO()
    if palette:
        image.putpalette([level for level in palette for _ in "RGB"])
    exif[274] = orientation
    image.save(stream, "PNG", exif=exif)
    return stream.getvalue()


def south_up_map():
    stream = io.BytesIO()
    tifffile.imwrite(stream, np.uint8(FIELD), extratags=[(34264, "d", 16, np.eye(4).ravel())])
    return stream.getvalue()


PALETTE = picture(np.arange(9).reshape(3, 3), palette=np.ravel(FIELD[::-1]).tolist())


def advised(text, condition):
    """The keys that a message says to set after these words."""
    listed = re.search(rf"{condition}, set (.*?)(;|$)", str(text))[1]
    return tomllib.loads(f"keys = {{ {listed} }}")["keys"]


TITLES = [
    "# row major order",
    "% index of refraction",
    "# ID 42 sandstone",
    "Row major order of the cells",
    "# y/x order of the cells",
    "# x then y",
    "x then y",
    "# x direction permeability",
    "# i j ordering",
    "# x y grid",
]
KEPT = {
    **{title: ("k.txt", f"{title}\n{ROWS}", {}) for title in TITLES},
    "a title above commas": ("k.csv", "# row major order\n" + CSV, {}),
    "a column named index": ("k.csv", "index,a,b\n" + CSV, {"cells": [3, 3]}),
    "a list of any line length": (
        "k.txt",
        "# x then y\n10 5 3\n20 7 1\n30\n4 4\n",
        {"cells": [3, 3]},
    ),
    "a matrix named xyz": ("k.xyz", ROWS, {}),
    "a title above a falling column": ("k.txt", "# row major order\n" + NORTH_FIRST, FLIP),
    **{
        f"falling labels below {corner!r}, {skip} skipped": (
            "k.csv",
            f"{corner},a,b,c\n{FALLING}",
            WINDOW | FLIP | {"skip_rows": skip},
        )
        for corner in ("y/x", "row", "")
        for skip in (0, 1)
    },
    "columns picked beside coordinates": (
        "k.csv",
        "x,y,a,b,c\n0,0,10,5,3\n0,1,20,7,1\n0,2,30,4,4\n",
        {"window": {"x": [3, 5]}},
    ),
    "a GSLIB title": ("k.txt", "Internal\n1\nk\n" + ROWS.replace(" ", "\n"), {"cells": [3, 3]}),
    "a fault named like a keyword": (
        "k.grdecl",
        f"DIMENS\n3 3 1 /\nFAULTS\nSKIP-1 6*1 X /\n/\nPERMX\n{ROWS}/\n",
        {},
    ),
    "greys in phases": ("k.png", PALETTE, {"phases": {str(k): k for k in np.ravel(FIELD)}}),
}


@pytest.mark.parametrize("form", KEPT)
def test_the_old_numbers_come_without_a_word(tmp_path, form):
    name, content, keys = KEPT[form]
    assert read_field(tmp_path / name, 2, content, **keys) == FIELD


def test_other_shapes_keep_their_numbers(tmp_path):
    path, line = tmp_path / "k.txt", [10, 20, 30]
    assert read_field(path, 2, "# row major order\n10 5 3\n20 7 1\n") == FIELD[:2]
    assert read_field(path, 1, "x y k\n0 0 10\n1 0 20\n2 0 30\n", window={"x": [3, 3]}) == line
    assert read_field(path, 1, "row,a,b,c\n" + FALLING, window={"x": [2, 2]}, flip=["x"]) == line
    assert read_field(tmp_path / "k.xyz", 1, "10\n20\n30\n") == line
    octave = "# name: k\n# type: matrix\n# rows: 3\n# columns: 3\n" + ROWS
    assert read_field(path, 1, octave, cells=[9]) == np.ravel(FIELD).tolist()
    short_rows = "INTERNAL 1 (10F3.0) -1\n 30  4  4\n 20  7  1\n 10  5  3\n"
    assert read_field(path, 2, short_rows) == FIELD
    in_a_window = {"phases": {10: 1, 20: 4, 30: 3}, "window": {"x": [1, 1]}}
    assert read_field(tmp_path / "k.png", 1, PALETTE, **in_a_window) == [1, 4, 3]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Internal 5 samples\n" + ROWS, {}),
        ("ncols 3\nnrows 3\ndx 1\n" + ROWS, {}),
        (ESRI + NORTH_FIRST, FLIP | {"axes": "yx"}),
    ],
)
def test_what_only_resembles_a_header_is_a_title(tmp_path, content, keys):
    path = tmp_path / "k.txt"
    with pytest.warns(LodWarning, match="read as a plain table.*skip_rows"):
        assert read_field(path, 2, content, **keys) == FIELD
    assert read_field(path, skip_rows=content.count("\n") - 3, **keys) == FIELD


# The file, the keys of the old case, and the numbers that 1c87bd3 read with them.
CONFLICTS = {
    "esri": ("k.asc", ESRI + NORTH_FIRST, FLIP, FIELD),
    "esri, flipped both ways": (
        "k.asc",
        ESRI + NORTH_FIRST,
        {"flip": ["x", "y"]},
        np.fliplr(FIELD),
    ),
    "esri on an interval": (
        "k.asc",
        ESRI + NORTH_FIRST,
        {"window": {"x": [1, 1]}, "flip": ["x"]},
        [10, 20, 30],
    ),
    "grass": ("k.txt", GRASS + NORTH_FIRST, FLIP | {"scale": 0.5}, np.multiply(FIELD, 0.5)),
    "modflow": ("k.txt", "INTERNAL FACTOR 2\n" + ROWS, {"scale": 2}, np.multiply(FIELD, 2)),
    "modflow in other units": (
        "k.txt",
        "INTERNAL 2 (FREE) -1\n" + NORTH_FIRST,
        FLIP | {"scale": 6},
        np.multiply(FIELD, 6),
    ),
    "grey palette": ("k.png", PALETTE, {}, FIELD),
    "exif": ("k.png", picture(FIELD, orientation=4), FLIP, FIELD),
    "south-up map": ("k.tif", south_up_map(), FLIP | {"window": {"y": [1, 2]}}, FIELD[:2]),
    "coordinates as labels": ("k.csv", "y/x,a,b,c\n" + FALLING, WINDOW, FIELD[::-1]),
    "a column of a grid": ("k.txt", "x y k\n" + GRID, {"window": {"x": [3, 3]}}, np.ravel(FIELD)),
}


@pytest.mark.parametrize("form", CONFLICTS)
def test_the_warning_gives_the_keys_that_restore_the_old_numbers(tmp_path, form):
    name, content, keys, old = CONFLICTS[form]
    path, dim, old = tmp_path / name, np.ndim(old), np.asarray(old).tolist()
    with pytest.warns(LodWarning) as caught:
        assert read_field(path, dim, content, **keys) != old
    (warning,) = caught
    assert read_field(path, dim, **keys | advised(warning.message, "release 1c87bd3")) == old


def test_the_present_numbers_can_be_confirmed(tmp_path):
    for form, confirmation in [
        ("esri", {"format": "esri"}),
        ("modflow in other units", {"format": "modflow"}),
        ("grey palette", {"variable": "stored"}),
        ("coordinates as labels", FLIP),
    ]:
        name, content, keys, _ = CONFLICTS[form]
        with pytest.warns(LodWarning):
            present = read_field(tmp_path / name, 2, content, **keys)
        assert read_field(tmp_path / name, **keys | confirmation) == present
    with pytest.raises(InputError, match='"stored" or "grey"'):
        read_field(tmp_path / "k.png", variable="red")


def test_a_factor_before_phases(tmp_path):
    path, keys = tmp_path / "k.txt", {"phases": {1: 10, 2: 20, 4: 40}}
    with pytest.warns(LodWarning, match='before phases.*set format = "text"'):
        assert read_field(path, 2, "INTERNAL FACTOR 2\n1 2\n1 2\n", **keys) == [[20, 40]] * 2
    with pytest.warns(LodWarning, match="skip_rows"):
        assert read_field(path, format="text", **keys) == [[10, 20]] * 2


# The file, and whether it is refused or read with a warning.
DOUBTFUL_COLUMNS = {
    "a title or a header": ("row major order\n" + ROWS, True),
    "a header in a comment": ("# id k1 k2\n" + ROWS, True),
    "a map in a comment": ("# y/x west east\n" + NORTH_FIRST, True),
    "whole numbers in quotes": ('"10",5,3\n"20",7,1\n"30",4,4\n', True),
    "a title of keys and values": ("ID,42,sandstone\n" + CSV, False),
    "a row of units": ("k,phi,T\n,%,K\n" + CSV, False),
    "a comment with commas": ("# row, major, order\n" + CSV, False),
    "a comment above a count": ("# id sand clay\n1 5 3\n2 7 1\n3 4 4\n", False),
}


@pytest.mark.parametrize("form", DOUBTFUL_COLUMNS)
def test_a_doubtful_first_column_is_never_dropped(tmp_path, form):
    content, is_refused = DOUBTFUL_COLUMNS[form]
    path = tmp_path / "k.txt"
    whole = read_field(path, 2, content, format="text")
    assert np.shape(whole) == (3, 3)
    if is_refused:
        with pytest.raises(InputError) as refusal:
            read_field(path)
        text = refusal.value
    else:
        with pytest.warns(LodWarning) as caught:
            assert read_field(path) == whole
        text = caught[0].message
    assert read_field(path, **advised(text, "holds values")) == whole
    assert read_field(path, **advised(text, "holds labels")) == [row[1:] for row in FIELD]


@pytest.mark.parametrize("corner", ["", "row"])
def test_falling_labels_beside_a_window_need_a_decision(tmp_path, corner):
    path = tmp_path / "k.csv"
    with pytest.raises(InputError, match=r'add "y" to flip.*format = "text"'):
        read_field(path, 2, f"{corner},a,b,c\n{FALLING}", **WINDOW)
    assert read_field(path, format="text", **WINDOW) == FIELD[::-1]
    assert read_field(path) == FIELD


@pytest.mark.parametrize("keys", [{}, {"fill": 1}])
@pytest.mark.parametrize(
    "content", [",2.25,3.5\n4,1,6\n7,8,9\n", ",2,3,4\n5,6,7,8\n9,1,1,1\n", ",0,1\n1,0,1\n0,1,1\n"]
)
def test_an_empty_first_cell_is_no_corner(tmp_path, content, keys):
    path = tmp_path / "k.csv"
    with pytest.raises(InputError, match="line 1, column 1: the value is missing"):
        read_field(path, 2, content, **keys)
    assert len(read_field(path, 2, "NaN" + content, fill=1)) == 3
    assert len(read_field(path, 2, "y/x" + content)) == 2


def test_a_comment_or_a_suffix_needs_a_grid_to_mean_points(tmp_path):
    for name, header in ("k.xyz", ""), ("k.txt", "# x y k\n"), ("k.txt", "# x y hydraulic k\n"):
        assert read_field(tmp_path / name, 2, header + GRID) == FIELD
        with pytest.raises(InputError, match="missing from the table"):
            read_field(tmp_path / name, 2, header + GRID.split("\n", 1)[1])
    path, scattered = tmp_path / "k.xyz", [[n**2, n**3, n] for n in range(2, 22)]
    np.savetxt(path, scattered[:5])
    with pytest.warns(LodWarning, match="read as a matrix"):
        assert read_field(path) == scattered[:5]
    np.savetxt(path, scattered)
    with pytest.raises(InputError, match=r'steps of .* vary.*format = "text"'):
        read_field(path)
    assert read_field(path, format="text") == scattered


def test_a_title_with_numbers_is_no_row_of_a_curve(tmp_path):
    def read(title, **keys):
        (tmp_path / "c.txt").write_text(f"{title}\n2 4 7 0 0\n3 7 8 0 0\n")
        return np.transpose(read_curve(CurveFile(file="c.txt", **keys), tmp_path)).tolist()

    assert read("Steel 1010", x=2, y=3) == [[4, 7], [7, 8]]
    with pytest.warns(LodWarning, match="passed over as a title.*skip_rows = 1"):
        assert read("1010 steel curve", x=1, y=2) == [[2, 4], [3, 7]]
    with pytest.raises(InputError, match=r"may be a title or data.*skip_rows = 1"):
        read("sample 1 2 from Berea", x=2, y=3)
    assert read("sample 1 2 from Berea", x=2, y=3, skip_rows=1) == [[4, 7], [7, 8]]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks)])
def test_solutions_and_messages_of_the_command(tmp_path, monkeypatch, ranks):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(
        "mesh = { cells = [3, 3], refinement = 2 }\nmethod = { tolerance = 1e-10 }\n"
        "equation = { conductivity = 'k', source = 1 }\nboundary = [{ on = 'ymin', value = 0 }]\n"
    )
    files = {
        "plain.txt": (ROWS, ""),
        "title.txt": ("# row major order\n" + ROWS, ""),
        "map.csv": ("y/x,a,b,c\n" + FALLING, ", window={x=[2, 4]}, flip=['y']"),
        "matrix.xyz": (ROWS, ""),
        "esri.asc": (ESRI + NORTH_FIRST, ", flip=['y']"),
        "gap.csv": (CSV.removeprefix("10"), ""),
    }
    lines = []
    for name, (content, keys) in files.items():
        Path(name).write_text(content)
        lines.append(solving(f"fields.k={{file='{name}'{keys}}}", out=f"out-{name}"))
    results = on_ranks(ranks, lines, timeout=120) if ranks > 1 else [attempt(*w) for w in lines]
    assert [result.returncode for result in results] == [0, 0, 0, 0, 0, 2]
    assert "the value is missing" in message(results[-1])
    plain, *kept, turned = (summary(f"out-{name}") for name in list(files)[:-1])
    for result in kept:
        assert result["solution"]["max"] == pytest.approx(plain["solution"]["max"], rel=1e-9)
        assert not result["warnings"]
    (warning,) = turned["warnings"]
    assert advised(warning, "release 1c87bd3") == {"format": "esri", "flip": []}
