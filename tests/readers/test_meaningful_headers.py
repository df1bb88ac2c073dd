"""A header that means something is applied, and never passed over as a title."""

import numpy as np
import pytest
from field_files import read_field

from lod_fenicsx.errors import InputError, LodWarning

pytestmark = pytest.mark.filterwarnings("error")

FIELD = [[1.5, 2, 3], [4, 5, 6]]
NORTH_FIRST = "4 5 6\n1.5 2 3\n"
ESRI = "ncols 3\nnrows 2\nxllcorner 5e5\nyllcorner 41e5\ncellsize 10\n"
GRASS = "north: 45:30N\nsouth: 45N\neast: 3\nwest: 0\nrows: 2\ncols: 3\n"
NPF = "BEGIN griddata\n  icelltype\n    CONSTANT 0\n  k\n    INTERNAL FACTOR 0.5\n8 10 12\n3 4 6\n"
CELLS = {"cells": [3, 2]}


def points(header, row="{x},{y},{k}", order=(4, 0, 5, 2, 1, 3)):
    cells = [divmod(n, 3) for n in order]
    rows = [
        row.format(x=round((i + 0.5) / 3, 3), y=j + 4.1e6, i=i + 1, j=j + 1, k=FIELD[j][i])
        for j, i in cells
    ]
    return "\n".join([header, *rows])


FORMS = {
    "esri": (ESRI + NORTH_FIRST, {}),
    "esri in capitals below a title": ("Aquifer\n" + ESRI.upper() + NORTH_FIRST, CELLS),
    "esri wrapped": (ESRI + "4 5 6 1.5\n2 3\n", {}),
    "esri with decimal commas": (ESRI + "4,0 5,0 6,0\n1,5 2,0 3,0\n", {}),
    "esri skipped by hand": (ESRI + NORTH_FIRST, {"skip_rows": 5, "flip": ["y"]}),
    "grass": (GRASS + "type: float\nmultiplier: 0.5\n8 10 12\n3 4 6\n", {}),
    "modflow 6": ("INTERNAL FACTOR 0.5 IPRN 1\n8 10 12\n3 4 6\n", {}),
    "modflow 6 without a factor": ("internal\n" + NORTH_FIRST, {}),
    "modflow 6 package": (NPF + "  k33\n    CONSTANT 1.0\nEND griddata\n", {}),
    "modflow 2005": ("INTERNAL 0.5 (FREE) -1 #hk layer 1\n8 10 12\n3 4 6\n", {}),
    "modflow factor 0": ("INTERNAL 0 (FREE) -1\n" + NORTH_FIRST, {}),
    "modflow touching": ("INTERNAL 1 (2F3.1) -1\n4.05.0\n6.0\n1.52.0\n3.0\n", CELLS),
    "modflow fixed": ("        11       0.5(3I3)      -1\n  8 10 12\n  3  4  6\n", CELLS),
    "modflow bare": (NORTH_FIRST, {"format": "modflow"}),
    "points": (points("x,y,K"), {}),
    "points with units": (points("K [mD];Y (m);x_m", "{k};{y};{x}"), {"decimal": "."}),
    "points with z as the value": (points("% X Y Z", "{x} {y} {k}"), {}),
    "points in a section": (points("x,z,K"), CELLS),
    "points on one level": (points("x,y,z,K", "{x},{y},7,{k}"), {}),
    "points by index": (points("i,j,K", "{i},{j},{k}"), {}),
    "points beside text": (points("x,y,rock,K [mD]", "{x},{y},sand,{k}"), {"variable": "k"}),
    "points from R": (points('"x" "y" "K"', '"{k}" {x} {y} {k}'), {}),
    "points without a header": (points(""), {}),
    "points below a comment": (points("# x y K", "{x} {y} {k}"), {}),
    "a title about x and y": ("# x then y\n1.5 2 3\n4 5 6\n", CELLS),
    "a title like a control line": ("Constant 5 degrees Celsius\n1.5 2 3\n4 5 6\n", {}),
    "R csv": ('"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n', {}),
    "R table": ('"V1" "V2" "V3"\n"1" 1.5 2 3\n"2" 4 5 6\n', {}),
    "R csv with a window": (",a,b,c\n1,1.5,2,3\n2,4,5,6\n", {"window": {"x": [2, 4]}}),
    "pandas": (",0,1,2\n0,1.5,2,3\n1,4,5,6\n", {}),
    "pandas with points": (",0.0,1.0,2.0\n0.0,1.5,2,3\n1.0,4,5,6\n", {}),
    "pandas with a year": (",a,b,2020\n10,1.5,2,3\n20,4,5,6\n", {}),
    "pandas with fill": (",0,1,2\n0,1.5,2,3\n1,4,5,6\n", {"fill": 9}),
    "pandas with any index": (",0,1,2\n7,1.5,2,3\n7,4,5,6\n", {"fill": 9}),
    "labels below units": (",a,b,c\n[-],[mD],[mD],[mD]\n1,1.5,2,3\n2,4,5,6\n", {}),
    "labels beside an empty column": (",a,b,c,d\n1,1.5,2,3,\n2,4,5,6,\n", {}),
    "a margin is no label": (",a,b,c\n,1.5,2,3\n,4,5,6\n", {}),
    "points with remarks": (points("x,y,K,note", "{x},{y},{k},checked"), {}),
    "named rows": ("well,a,b,c\nsouth,1.5,2,3\nnorth,4,5,6\n", {}),
    "numbered rows": ("Row\ta\tb\tc\n1\t1.5\t2\t3\n2\t4\t5\t6\n", CELLS),
    "coordinates as labels": ("y\\x,10,20,30\n15,4,5,6\n5,1.5,2,3\n", {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(tmp_path, form):
    content, keys = FORMS[form]
    assert read_field(tmp_path / "k.txt", 2, content, **keys) == FIELD


GAPS = {
    "esri": ESRI + "NODATA_value 0\n4 0 6\n1.5 2 3\n",
    "esri default": ESRI + "4 -9999 6\n1.5 2 3\n",
    "esri rounded": ESRI + "NODATA_value -3.4028234663852886e+38\n4 -3.40282e+38 6\n1.5 2 3\n",
    "esri nan": ESRI + "NODATA_value nan\n4 nan 6\n1.5 2 3\n",
    "grass": GRASS + "4 * 6\n1.5 2 3\n",
    "grass word": GRASS + "null: void\n4 void 6\n1.5 2 3\n",
    "gslib": "3 2 1\n1\nk\n1.5\n2\n3\n4\n-999\n6\n",
    "eclipse": "DIMENS\n3 2 1 /\nACTNUM\n4*1 0 1 /\nPERMX\n1.5 2 3 4 5 6 /\n",
    "points": points("x,y,K", order=(0, 1, 2, 3, 5)),
    "NA": "1.5 2 3\n4 NA 6\n",
    "empty cell": "1.5,2,3\n4,,6\n",
}


@pytest.mark.parametrize("form", GAPS)
def test_cells_without_a_value_are_refused_or_filled(tmp_path, form):
    path = tmp_path / "k.txt"
    with pytest.raises(InputError, match="with fill"):
        read_field(path, 2, GAPS[form])
    assert read_field(path, fill=0) == [[1.5, 2, 3], [4, 0, 6]]
    assert read_field(path, fill=1, scale=2) == [[3, 4, 6], [8, 1, 12]]


def test_fill_at_the_edges_of_a_table(tmp_path):
    values = read_field(tmp_path / "k.csv", 2, ",2.5,\n4,7,\n,1,8\n", fill=0)
    assert values == [[0, 2.5, 0], [4, 7, 0], [0, 1, 8]]


def test_fill_with_phases_and_tensors(tmp_path):
    path = tmp_path / "k.npy"
    np.save(path, [[1, -1]])
    assert read_field(path, missing=-1, phases={1: 5}, fill=0) == [[5, 0]]
    np.save(path, [[[[2, 1], [1, 2]], np.full((2, 2), np.nan)]])
    assert read_field(path, tensor="full", fill=3) == [[[[2, 1], [1, 2]], [[3, 0], [0, 3]]]]


def test_a_phase_may_name_the_no_data_number(tmp_path):
    content = ESRI + "NODATA_value 0\n1 0 1\n1 1 1\n"
    assert read_field(tmp_path / "k.asc", 2, content, phases={0: 7, 1: 2})[1] == [2, 7, 2]


def test_layers_keep_their_order(tmp_path):
    path = tmp_path / "k.txt"
    layered = "k LAYERED\nINTERNAL\n" + NORTH_FIRST + "CONSTANT 7\n"
    assert read_field(path, 3, layered, cells=[3, 2, 2]) == [FIELD, [[7] * 3] * 2]
    volume = "order: sntb\n" + GRASS + "levels: 2\n" + "7 7 7\n" * 2 + "1.5 2 3\n4 5 6\n"
    assert read_field(path, 3, volume) == [FIELD, [[7] * 3] * 2]


def test_points_on_a_line_and_in_space(tmp_path):
    path = tmp_path / "k.csv"
    assert read_field(path, 1, "x,K\n0.75,2.5\n0.25,1.5\n") == [1.5, 2.5]
    block = np.arange(12.0).reshape(2, 3, 2)
    rows = [f"{i},{j},{k},{block[k, j, i]}\n" for i, j, k in np.ndindex(2, 3, 2)]
    assert read_field(path, 3, "i,j,k,perm\n" + "".join(rows)) == block.tolist()


REFUSALS = {
    "esri cut short": (ESRI + "4 5 6\n", {}, "3 values, but its header states 3×2"),
    "esri against cells": (ESRI + NORTH_FIRST, {"cells": [2, 3]}, "states 3×2×1"),
    "modflow elsewhere": ("OPEN/CLOSE hk.ref FACTOR 2\n", {}, 'format = "modflow"'),
    "modflow wrapped": ("INTERNAL 1 (2F4.1) 0\n 1.0 2.0\n 3.0 4.0\n", {}, "wraps.*cells"),
    "modflow implied point": (
        "INTERNAL 1 (3F3.1) 0\n 40 50 60\n 15 20 30\n",
        CELLS,
        "puts a point",
    ),
    "modflow two arrays": (("INTERNAL\n" + NORTH_FIRST) * 2, {}, r"cells = \[nx, ny, 2\]"),
    "points twice": (points("x,y,K", order=(0, 1, 2, 3, 4, 4)), {}, "lines 6 and 7 have the same"),
    "points uneven": ("x,y,K\n0,0,1\n1,0,1\n3,0,1\n", {"fill": 0}, "steps of x vary from 1 to 2"),
    "points with two values": (points("x,y,a,b", "{x},{y},1,2"), {}, "one of: a, b"),
    "window on labels": (FORMS["R csv"][0], {"window": {"x": [1, 2]}}, "start window.x at 2"),
    "unmarked labels": ("1 9 9\n2 9 9\n3 7 7\n4 7 7\n", {}, r"window = \{ x = \[2, 3\] \}"),
    "uneven labels": ("id,a,b\n7,9,9\n2,9,9\n3,7,7\n", {}, "what its first column is"),
    "empty row": ("1,2,3\n,,\n4,5,6\n", {"fill": 0}, "line 2 is empty"),
    "empty column": ("1,2,\n4,5,\n", {"fill": 0}, "last column is empty"),
    "infinite": ("1 2 3\n4 inf 6\n", {"fill": 0}, "line 2, column 2"),
    "only gaps": ("1 1\n1 1\n", {"fill": 0, "missing": 1}, "no value in any"),
}


@pytest.mark.parametrize("form", REFUSALS)
def test_refusal(tmp_path, form):
    content, keys, message = REFUSALS[form]
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "k.txt", 2, content, **keys)


def test_a_fill_in_the_wrong_unit_gets_a_warning(tmp_path):
    with pytest.warns(LodWarning, match="does not apply"):
        read_field(tmp_path / "k.txt", 2, GAPS["esri"], scale=1e-15, fill=1e-6)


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
    "Internal 5 samples",
]


@pytest.mark.parametrize("title", TITLES)
def test_a_title_that_resembles_a_header_drops_no_column(tmp_path, title):
    content = f"{title}\n10 5 3\n20 7 1\n30 4 4\n"
    assert read_field(tmp_path / "k.txt", 2, content) == [[10, 5, 3], [20, 7, 1], [30, 4, 4]]


@pytest.mark.parametrize("mark", [-9999, -32768, -8888, -99, 9999.9, 1e20, 9.96921e36])
def test_a_far_mark_is_no_value_unasked(tmp_path, mark):
    path = tmp_path / "k.txt"
    with pytest.raises(InputError, match=r"cell \[2, 2\].*mark of a gap.*fill"):
        read_field(path, 2, f"-1.5 2 3\n4 {mark} 6\n")
    assert read_field(path, fill=5) == [[-1.5, 2, 3], [4, 5, 6]]
    assert read_field(path, missing=False)[1][1] == mark


def test_a_mark_among_its_neighbours_is_a_value(tmp_path):
    assert read_field(tmp_path / "k.txt", 2, "999 640\n810 700\n")[0][0] == 999
