"""Tables as people and spreadsheets save them give the clean file's values, or a clear refusal."""

import codecs
import gzip

import numpy as np
import pytest

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers import text
from lod_fenicsx.readers.curves import CurveFile, read_curve
from lod_fenicsx.readers.fields import FieldFile, read_raster

CLEAN = "0.5,2\n1.25,30.5\n2,1200.75\n"
VALUES = [[0.5, 2], [1.25, 30.5], [2, 1200.75]]
TITLED = "Température µ\n" + CLEAN
FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 mark": TITLED.encode("utf-16"),
    "utf-16-be mark": codecs.BOM_UTF16_BE + TITLED.encode("utf-16-be"),
    "utf-32 mark": TITLED.encode("utf-32"),
    "cp1252": ("# " + TITLED).encode("cp1252"),
    "shift-jis": ("# 透水係数\n" + CLEAN).encode("shift-jis"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "ctrl-z": CLEAN + "\x1a",
    "no final line end": CLEAN.strip(),
    "spaces": CLEAN.replace(",", "   "),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs at line ends": CLEAN.replace(",", "\t ").replace("\n", "\t\n"),
    "aligning tabs": "0.5\t\t2\n1.25\t30.5\n2\t\t1200.75\n",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": "0,5;2\n1,25;30,5\n2;1200,75\n",
    "decimal commas and tabs": "0,5\t2\n1,25\t30,5\n2\t1200,75\n",
    "decimal commas and spaces": "0,5 2\n1,25 30,5\n2 1200,75\n",
    "quoted decimal commas": '"0,5",2\n"1,25","30,5"\n2,"1200,75"\n',
    "thousands": '0.5,2\n1.25,30.5\n2,"1,200.75"\n',
    "german thousands": "0,5;2\n1,25;30,5\n2;1.200,75\n",
    "french thousands": "0,5;2\n1,25;30,5\n2;1\u202f200,75\n",
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title and header": "Steel 1010, run 2 of 2024\n\nB [T],H [A/m]\n" + CLEAN,
    "row of units": "strain,stress\n-,MPa\n" + CLEAN,
    "empty rows": "\n,\n" + CLEAN.replace("\n", "\n\n , \n"),
    "margins": ",0.5,2,,\n,1.25,30.5,,\n,2,1200.75,,\n",
    "comments": "% a\n0.5 2 # b\n# c\n1.25 30.5\n2 1200.75\n",
    "fortran": "5.0D-01 2.0D+00\n1.25d0 3.05D+01\n+2. .120075E+04\n",
}


def read(kind, folder, content, **keys):
    (folder / "T.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
    if kind == "curve":
        return np.transpose(read_curve(CurveFile(file="T.CSV", **keys), folder)).tolist()
    return read_raster(FieldFile(file="T.CSV", **keys), folder, 2).values.tolist()


both = pytest.mark.parametrize("kind", ["raster", "curve"])
pytestmark = pytest.mark.filterwarnings("error")


@both
@pytest.mark.parametrize("form", FORMS)
def test_saved_form(tmp_path, kind, form):
    assert read(kind, tmp_path, FORMS[form]) == VALUES


@both
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("B,H\n", "no rows of numbers"),
        (b"\x89PNG\0\0\1\2\3\4\5\6", "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
        ("NaN,2\n" + CLEAN, "line 1, column 1: the value is missing"),
        ("#N/A,2\n" + CLEAN, "line 1, column 1: the value is missing"),
        (CLEAN + "3,inf\n", "line 4, column 2"),
        (CLEAN + "3,1e999\n", "line 4, column 2"),
        (CLEAN + ",5000\n", "line 4, column 1"),
        ("0.5\t2\n\t30.5\n2\t40\n", "line 2"),
        ("1\t\t3\n4\t5\t\n", "line [12]|3 columns"),
        ("O.1,1\n" + CLEAN, "line 1, column 1: 'O.1'"),
        (CLEAN + "3\n", "line 4 has 1 value"),
        (CLEAN + "3,5000,5\n", "line 4 has 3 value"),
        ("1;1.200\n2;1.300\n", "line 1.*'1.200'.*decimal ="),
        ("1;1,200\n2;1,300\n", "line 1.*'1,200'.*decimal ="),
        ("0,5;2\n1.5;3\n", "mixes decimal marks"),
    ],
)
def test_refusal(tmp_path, kind, content, message):
    with pytest.raises(InputError, match=message):
        read(kind, tmp_path, content)


@both
def test_decimal_key_settles_thousands(tmp_path, kind):
    assert read(kind, tmp_path, "1;1.200\n2;1.300\n", decimal=",") == [[1, 1200], [2, 1300]]
    assert read(kind, tmp_path, "1;1.200\n2;1.300\n", decimal=".") == [[1, 1.2], [2, 1.3]]


def test_one_comma_a_row_is_ambiguous_for_a_raster_only(tmp_path):
    with pytest.raises(InputError, match="separate columns or be decimal"):
        read("raster", tmp_path, "1,5\n2,7\n")
    assert read("raster", tmp_path, "1,5\n2,7\n", decimal=",", cells=[2, 1]) == [[1.5, 2.7]]
    assert read("curve", tmp_path, "1,5\n2,7\n") == [[1, 5], [2, 7]]


def test_spaces_between_tabs_are_ambiguous(tmp_path):
    with pytest.raises(InputError, match="separate columns or group thousands"):
        read("raster", tmp_path, "100 200\t300\n400 500\t600\n")


def test_column_labels(tmp_path):
    content = "0,1,2,3\n.5,.5,.5,.5\n.7,.7,.7,.7\n"
    with pytest.raises(InputError, match="what its first row is"):
        read("raster", tmp_path, content)
    assert read("raster", tmp_path, content, skip_rows=1) == [[0.5] * 4, [0.7] * 4]


def test_curve_columns_and_scales(tmp_path):
    content = "No;H [kA/m];B [mT];note\n1;0,5;100;first try\n2;1,5;200;\n3;2,5;400;ok\n"
    expected = [[0.1, 500], [0.2, 1500], [0.4, 2500]]
    for x, y in ("b", "H [kA/m]"), (3, 2):
        assert read("curve", tmp_path, content, x=x, y=y, x_scale=1e-3, y_scale=1e3) == expected
    assert read("curve", tmp_path, "# H (A/m) B (T)\n5 1\n4 2\n", x="B") == [[1, 5], [2, 4]]
    assert read("curve", tmp_path, "1,5,run a\n2,6,run b\n", x=1, y=2) == [[1, 5], [2, 6]]
    for keys, message in [
        ({}, "choose two"),
        ({"x": "T", "y": 2}, 'no single column "T"'),
        ({"x": "B [T]", "y": 2}, "no single column"),
        ({"x": 0, "y": 2}, "no column 0"),
        ({"x": 2, "y": 2}, "both column 2"),
    ]:
        with pytest.raises(InputError, match=message):
            read("curve", tmp_path, content, **keys)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x y\n0 0\n\n1 1\n1 2\n1 3\n", "line 6: x = 1 follows 1"),
        ("0 0\n2 3\n1 2\n3 4\n", "line 3: x = 1 follows 2"),
        ("0 1\n1 -8888\n2 3\n", "line 2: -8888 looks like the mark of a gap"),
        ("0 0\n", "at least two"),
        ("0\n1\n", "one column"),
    ],
)
def test_bad_curve(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read("curve", tmp_path, content)


def test_another_code_page_is_given(tmp_path):
    path = tmp_path / "case.toml"
    path.write_bytes('on = "вход"\r\n'.encode("cp1251"))
    assert text.read_text(path, "cp1251") == 'on = "вход"\n'
    for encoding, message in ("klingon", "unknown encoding"), ("utf-8", "cannot be read as utf-8"):
        with pytest.raises(InputError, match=message):
            text.read_text(path, encoding)


def test_missing_file_directory_and_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"1" * 1001, mtime=0))
    for name, message in ("none", "no such file"), ("", "directory"), ("big.gz", "limit"):
        with pytest.raises(InputError, match=message):
            text.read_text(tmp_path / name)
