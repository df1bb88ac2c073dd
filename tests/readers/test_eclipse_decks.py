"""Eclipse keywords are applied or refused, never skipped."""

import numpy as np
import pytest

from lod_fenicsx.errors import InputError, LodWarning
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
        ("EDIT ==== a/b\nADD\nPERMX 1 /\n/\nPROPS=====\nSWOF\n1 /\n", [2, 3, 4, 5]),
        ("PROPS\nSWOF\n1 /\nSCHEDULE of the wells\nMULTIPLY\nPERMX 2 /\n/\n", [1, 2, 3, 4]),
        (
            "SKIP\nPERMX\n4*7 /\nINCLUDE\n'gone.inc' /\nPROPS\nENDSKIP\nPERMX\n9 3* /\n",
            [9, 2, 3, 4],
        ),
        ("ADD\nSKIP100\nPERMX 5 /\nENDSKIP\nSKIP300\nPERMX 1 /\nENDSKIP\n/\n", [2, 3, 4, 5]),
        ("MULTIREG\nPORO 2 1 /\n/\nPROPS\nREFINE\n'L' /\nPERMX\n7 /\nENDFIN\n", [1, 2, 3, 4]),
        ("MULTIREG\nPERMX 2 1 /\n/\nPERMX\n4*7 /\n", [7, 7, 7, 7]),
        ("ENDINC\nPERMX\n4*7 /\n", [1, 2, 3, 4]),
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
        ("PERMY\n4*1 /\nADDREG\nPERMY 2 1 /\n/\nCOPY\nPERMY PERMX /\n/\n", "ADDREG.*PERMX depends"),
        ("EQUALREG\nACTNUM 0 1 /\n/\n", "ACTNUM depends"),
        ("IMPORT\n'k.bin' /\n", "IMPORT.*PERMX depends"),
        ("SKIP\nPERMX\n4*7 /\n", "line 12: SKIP is never closed"),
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


def test_text_after_the_first_sections(tmp_path):
    deck = "RUNSPEC  of the model\nDIMENS\n2 1 1 /\nWATER\nGRID      =======\nPERMX\n1 4 /\n"
    assert read(tmp_path, deck).tolist() == [[1, 4]]


def test_compositional_decks_skip_the_other_block(tmp_path):
    tail = "SKIP300\nPERMX\n4*7 /\nENDSKIP\nSKIP100\nADD\nPERMX 1 /\n/\nENDSKIP\n"
    assert read(tmp_path, HEAD.replace("OIL", "COMPS\n3 /") + tail).tolist() == [[2, 3], [4, 5]]


def test_local_grids_leave_the_global_one_alone(tmp_path):
    local = "CARFIN\n'L' 1 1 1 1 1 1 2 2 1 /\nNXFIN\n2 /\nEQUALS\nPERMX 77 /\n/\n"
    deck = HEAD + 2 * local + "ENDFIN\nADD\nPERMX 1 /\n/\n"
    with pytest.raises(InputError, match="line 12: a local grid is not read"):
        read(tmp_path, deck)
    assert read(tmp_path, deck, ignore=["CARFIN", "ENDFIN"]).tolist() == [[2, 3], [4, 5]]


def test_advice_never_changes_the_values(tmp_path):
    deck = HEAD + "JFUNC\nBOTH 1 /\nPERMX 5 6 7 8 /\n"
    with pytest.raises(InputError, match='add "JFUNC" to the list ignore'):
        read(tmp_path, deck)
    assert read(tmp_path, deck, ignore=["JFUNC"]).tolist() == [[5, 6], [7, 8]]
    for tail in "ACTNUM\n1 0 1 1 /\n", "MULTIREG\nPERMX 2 1 /\n/\n":
        with pytest.raises(InputError) as refusal:
            read(tmp_path, HEAD + tail)
        assert "ignore" not in str(refusal.value)
    with pytest.warns(LodWarning, match="PERMX differs from the simulator's"):
        assert read(tmp_path, HEAD + tail, ignore=["MULTIREG"]).tolist() == [[1, 2], [3, 4]]


def test_fill_points_out_active_cells_without_a_value(tmp_path):
    deck = HEAD + "EQUALS\nPORO 0.5 1 1 1 1 1 2 /\n/\n"
    with pytest.warns(LodWarning, match="no PORO in 2 active"):
        assert read(tmp_path, deck, variable="PORO", fill=0).tolist() == [[0.5, 0], [0.5, 0]]


def test_cells_must_agree_with_the_deck(tmp_path):
    with pytest.raises(InputError, match="states 2×1×2 cells"):
        read(tmp_path, HEAD, cells=[4, 1, 1])
