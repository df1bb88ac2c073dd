"""Eclipse keywords are applied or refused, never skipped."""

import numpy as np
import pytest

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import FieldFile, read_raster

HEAD = "RUNSPEC\nTITLE\nGRID\nDIMENS\n2 1 2 /\nOIL\nTABDIMS\n/\nGRID\nPERMX\n1 2 3 4 /\n"
pytestmark = pytest.mark.filterwarnings("error")


def read(folder, deck, **keys):
    (folder / "CASE.DATA").write_text(deck)
    return read_raster(FieldFile(file="CASE.DATA", **keys), folder, 2).values


@pytest.mark.parametrize(
    ("tail", "expected"),
    [
        ("", [1, 2, 3, 4]),
        ("PERMX -- a/b\n2*5 -- it's 1/2\n1.0D+01 .5/ text 7\n", [5, 5, 10, 0.5]),
        ("permx\n2* 9 1* /\n", [1, 2, 9, 4]),
        ("MULTIPLY\n'PERMX' 2 /\n/\nADD\nPERMX -1 2 2 4* /\n/\n", [2, 3, 6, 7]),
        ("BOX\n1 2 1 1 2 2 /\nPERMX\n7 8 /\nENDBOX\nADD\nPERMX 1 /\n/\n", [2, 3, 8, 9]),
        ("BOX\n1 1 1 1 1 2 /\nEQUALS\nPERMX 9 /\n/\n", [9, 2, 9, 4]),
        ("EQUALS\nPORO 0.2 1 1 1 1 1 1 /\nPERMX 9 /\n/\n", [9, 2, 3, 4]),
        ("PERMY\n4*7 /\nCOPY\nPERMY PERMX 2 2 1 1 2 2 /\n/\n", [1, 2, 3, 7]),
        ("MINVALUE\nPERMX 2 /\n/\nMAXVALUE\nPERMX 3 /\n/\n", [2, 2, 3, 3]),
        ("MAPUNITS\nMETRES /\nTOPS\n2*9 /\nDXV\n2*3 /\nPROPS\nSWOF\n1 /\n", [1, 2, 3, 4]),
        ("INCLUDE\n'sub/a.inc' /\nADD\nPERMX 1 /\n/\n", [11, 21, 31, 41]),
        ("PROPS\nINCLUDE\n'gone.inc' /\nCOPY\nPERMX SWL /\n/\n", [1, 2, 3, 4]),
        ("INCLUDE\nsub/b.inc/\n", [10, 20, 30, 40]),
    ],
)
def test_keywords(tmp_path, tail, expected):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/a.inc").write_text("INCLUDE\n'sub\\b.inc' /\n")
    (tmp_path / "sub/b.inc").write_text("MULTIPLY\nPERMX 10 /\n/\n", encoding="utf-16")
    assert read(tmp_path, HEAD + tail).tolist() == np.reshape(expected, (2, 2)).tolist()


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("MULTIREG\nPERMX 2 1 /\n/\n", "line 12: the keyword MULTIREG"),
        ("OPERATE\nPERMX 6* MULTA PERMX 2 1 /\n/\n", "OPERATE"),
        ("EDIT\nMULTZ\n4*0.5 /\n", "MULTZ"),
        ("EQUALS\nMULTX 0 /\n/\n", "MULTX"),
        ("PROPS\nMULTIPLY\nPERMX 2 /\n/\n", "PERMX after"),
        ("COORD\n1 /\n", "Cartesian"),
        ("ACTNUM\n1 0 1 1 /\n", r"cell \[2, 1, 1\].*inactive"),
        ("PERMX\n3*1 /\n", "3 values for 4 cells"),
        ("PERMX\n999999999*1 /\n", "999999999 values"),
        ("PERMX\n1 2 3 4\n", "ends inside PERMX"),
        ("PERMX\n1 2 3 4\nPERMY\n", "line 14: 'PERMY'"),
        ("PERMX\n1,5 2 3 4 /\n", "'1,5'"),
        ("MULTIPLY\nPERMZ 2 /\n/\n", "before it has values"),
        ("BOX\n1 3 1 1 1 1 /\n", "not within"),
        ("BOX\n1 1 1 1 1 1 /\nADD\nPERMX 1 2 2 /\n/\n", "partly defaulted"),
        ("INCLUDE\n'CASE.DATA' /\n", "includes itself"),
        ("INCLUDE\n'gone.inc' /\n", "line 13: INCLUDE names .*gone.inc"),
    ],
)
def test_refusal(tmp_path, tail, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, HEAD + tail)


def test_ignore_and_tensor_of_a_vertical_section(tmp_path):
    tail = "MULTZ\n4*0.5 /\nACTNUM\n4*0 /\nPERMY\n4*8 /\nPERMZ\n4*9 /\n"
    names = ["PERMX", "PERMY", "PERMZ"]
    values = read(tmp_path, HEAD + tail, ignore=["multz", "ACTNUM"], variable=names, flip=["y"])
    assert values.tolist() == [[[3, 9], [4, 9]], [[1, 9], [2, 9]]]


def test_cells_must_agree_with_the_deck(tmp_path):
    with pytest.raises(InputError, match="states 2×1×2 cells"):
        read(tmp_path, HEAD, cells=[4, 1, 1])
