"""Curves from workbooks, their first rows, and the columns that they take."""

import numpy as np
import openpyxl
import pytest

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.curves import CurveFile, read_curve

pytestmark = pytest.mark.filterwarnings("error")

POINTS = [[0, 0], [1.234, 100], [1.5, 1200.75]]


def read(path, content=None, **keys):
    if content is not None:
        path.write_text(content)
    return np.transpose(read_curve(CurveFile(file=path.name, **keys), path.parent)).tolist()


def save(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook(tmp_path):
    rows = [["Steel; batch 7"], [], [None, "B [T]", "H\n[A/m]"], *([None, *p] for p in POINTS)]
    path = save(tmp_path / "bh.xlsx", notes=[["measured in", 2024]], steel=rows)
    assert read(path) == read(path, x="B", y="H") == read(path, decimal=",") == POINTS
    assert read(save(path, steel=[[0, 0], ["1,5", "2,5"]])) == [[0, 0], [1.5, 2.5]]


def test_workbook_refusals(tmp_path):
    path = save(tmp_path / "bh.xlsx", steel=POINTS, iron=[["B", "H"], [], *POINTS, [None, 2e3]])
    assert read(path, sheet="Steel") == POINTS
    for keys, message in [
        ({}, "set sheet to one of: steel, iron"),
        ({"sheet": "tin"}, 'no sheet "tin"'),
        ({"sheet": "iron"}, "line 6, column 1: the value is missing"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, **keys)
    with pytest.raises(InputError, match="cannot be read as an Excel workbook"):
        read(path, "B,H\n")


@pytest.mark.parametrize("delimiter", [",", ";", "\t"], ids=["comma", "semicolon", "tab"])
@pytest.mark.parametrize("row", ["0,,cold", ",1,cold", "0,n/a,", "0,one,", "0"])
def test_first_row_is_checked(tmp_path, row, delimiter):
    content = f"T,k,note\n{row}\n0.5,2,mid\n1,3,hot\n".replace(",", delimiter)
    with pytest.raises(InputError, match="line 2"):
        read(tmp_path / "k.csv", content, x="T", y="k")
    assert read(tmp_path / "k.csv", x=1, y=2, skip_rows=2) == [[0.5, 2], [1, 3]]


def test_first_row_with_gaps_in_other_columns_counts(tmp_path):
    content = "T,k,c,rho,note\n0,1,,,cold\n0.5,2,7,8,mid\n1,3,7,8,hot\n"
    assert read(tmp_path / "k.csv", content, x="T", y="k") == [[0, 1], [0.5, 2], [1, 3]]


def test_h_before_b_needs_a_choice(tmp_path):
    with pytest.raises(InputError, match='x = "B", y = "H"'):
        read(tmp_path / "bh.csv", "H (A/m),B (T)\n0,0\n100,0.5\n")
    assert read(tmp_path / "bh.csv", x="B", y="H") == [[0, 0], [0.5, 100]]
