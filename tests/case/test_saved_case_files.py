"""Case files as people save and type them give the clean file's case, or name the cause."""

import os
from pathlib import Path

from mpi4py import MPI

import pytest
from commands import CASE, command, message, refusal, summary
from launch import ROOT, cli

from lod_fenicsx.case.inputs import read_inputs

TEXT = "# Wärme bei 20 °C\n" + CASE
SAME = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "code page": TEXT.encode("cp1252"),
    "stray byte": b"# \xe9\n" + TEXT.encode(),
    "other scripts": f"# Топе 怀惑 ✅\n{TEXT}".encode(),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "mixed line ends": TEXT.replace("\n", "\r\n", 5).encode(),
    "no last line end": TEXT.rstrip().encode(),
    "blank lines and spaces": TEXT.replace("\n", "  \n \n").encode(),
    "tabs": TEXT.replace(" = ", "\t=\t").encode(),
    "comments after values": TEXT.replace("\n", " # note\n").encode(),
}


def resolved(path):
    return read_inputs(MPI.COMM_SELF, Path(path)).case.resolved()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_same_case(form):
    Path("saved.toml").write_bytes(SAME[form])
    assert resolved("saved.toml") == resolved("case.toml")


@pytest.mark.parametrize(
    ("clean", "typed", "words"),
    [
        ("a = 1.0", "a = 1,5", "a = 1,5 (use a decimal point)"),
        ("a = 1.0", "a = 1.0D+00", "write exponents with e"),
        ("a = 1.0", "a = .5", "digits on both sides"),
        ("a = 1.0", "a = 5.", "digits on both sides"),
        ("a = 1.0", "a = '1,5'", "1.5 for a decimal"),
        ("a = 1.0", "a =\u00a01.0", "no-break spaces"),
        ("a = 1.0", "a = 1.0\na = 2.0", "line 8"),
        ('"k"', "“k”", "straight quotes"),
        ('"k"', "k * u", "put formulas and words in quotes"),
        ('"k"', '"k − 1"', "invalid character '−'"),
        ("false", "False", "true and false in lower case"),
        ("f = 1", 'f = { file = "data\\perm.txt" }', "write paths with /"),
        ("refinement = 4", 'refinement = "4"', "must be a valid integer, not the text '4'"),
        ("[mesh]", "[mesh]\ncell_type = 'TRIANGLE'", "mesh.cell_type: must be 'interval', 'tri"),
        ("[mesh]", "[Mesh]", "Did you mean mesh?"),
        ("[mesh]", "```toml\n[mesh]", "remove the code fences"),
        (TEXT, "", "case.toml is empty"),
    ],
    ids=lambda value: value[:20],
)
def test_typing_slips_name_the_cause(clean, typed, words):
    Path("case.toml").write_text(TEXT.replace(clean, typed), "utf-8")
    assert words in refusal()


def test_paths_are_relative_to_the_case_file(monkeypatch):
    folder = Path("données (copy 2)")
    folder.mkdir()
    (folder / "k.TXT").write_text("2 2\n2 2\n")
    (folder / "CASE.TOML").write_text(CASE.replace('"1 + a*x"', '{ file = "k.TXT" }'))
    command("solve", folder / "CASE.TOML")
    outside = summary("results/CASE")["solution"]
    monkeypatch.chdir(folder)
    command("solve")
    assert summary("results/CASE")["solution"] == outside
    Path("other.toml").touch()
    assert "Name the case file" in message(command("solve", status=2))


def test_the_manuals_case_runs():
    manual = (ROOT / "docs" / "case-files.md").read_text("utf-8")
    blocks = [block.partition("```")[0] for block in manual.split("```toml\n")[1:]]
    case, series = blocks[0] + blocks[2] + blocks[3], blocks[4]
    Path("case.toml").write_text(case + series)
    command("solve", "-o", "out")
    # The source gives 1, and the point takes 2.
    assert sum(summary()["series"][0]["solution"]["boundary_flux"].values()) == pytest.approx(-1)


def test_ascii_locale():
    boundary = '\n[[boundary]]\non = "x < µ"\nvalue = 0\n'
    Path("case.toml").write_text(CASE.replace("a = 1.0", 'a = 1.0\n"µ" = 2') + boundary, "utf-8")
    variables = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "outflow x < \\xb5" in cli("solve", "-o", "out", env=os.environ | variables).stdout
    assert summary()["solution"]["boundary_flux"] == {"x < µ": pytest.approx(1)}
