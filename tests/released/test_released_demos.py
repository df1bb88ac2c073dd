"""The demos of release 0.1.0, taken from git, run unchanged against the present package."""

import csv
import json
import shutil
import subprocess

import pytest
from launch import ROOT, python, run

COMMIT = "1c87bd3"

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def demos(tmp_path_factory):
    git = ["git", "-C", ROOT]
    lookup = [*git, "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    if not shutil.which("git") or subprocess.run(lookup, capture_output=True).returncode:
        pytest.skip(f"needs commit {COMMIT} in the clone")
    folder = tmp_path_factory.mktemp("released")
    run(*git, "archive", "--output", folder / "demos.tar", COMMIT, "demos")
    run("tar", "-xf", "demos.tar", cwd=folder)
    return folder / "demos"


def column(path, name):
    with path.open(newline="") as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def test_quickstart(demos, tmp_path):
    assert python(demos / "quickstart.py", ranks=2, cwd=tmp_path).stdout.splitlines() == [
        "outflow 0.5000, correctors computed on 512 cells",
        "outflow 1.0000, correctors computed on 0 cells",
    ]


@pytest.mark.parametrize(
    ("name", "options", "side"),
    [
        ("spe10", "layer --extent 30 60 --refinement 5", "ymax"),
        ("spe10", "block --depth 4 --extent 4 16 --refinement 4", "ymax"),
        ("composite", "--pixels 64 --cells 8", "xmax"),
        ("magnetostatics", "--sectors 64 --refinement 4", "rim"),
    ],
)
def test_demos_that_write_a_case_file(demos, tmp_path, name, options, side):
    python(demos / f"{name}.py", "-o", tmp_path, *options.split(), "--reference", ranks=2)
    summary = json.loads((tmp_path / "summary.json").read_text())
    outflow, fine = (summary[part]["boundary_flux"][side] for part in ("solution", "reference"))
    assert summary["converged"] and outflow == pytest.approx(fine, rel=0.02)


@pytest.mark.parametrize(
    ("name", "options", "table"),
    [
        ("monte_carlo", "--samples 4 --cells 12", "samples.csv"),
        ("infiltration", "--cells 8 --refinement 8 --steps 4", "balance.csv"),
    ],
)
def test_demos_of_the_python_api(demos, tmp_path, name, options, table):
    python(demos / f"{name}.py", "-o", tmp_path, *options.split(), "--reference", ranks=2)
    errors = column(tmp_path / table, "h1_error")
    assert len(errors) == 4 and max(errors) < 0.06


@pytest.mark.parametrize(("name", "figures"), [("periodic", 3), ("random", 2), ("richards", 2)])
def test_paper(demos, tmp_path, name, figures):
    python(demos / "paper.py", name, "-o", tmp_path, "--fine", 64, "--cells", 4, 8, "--layers", 2)
    assert len(list(tmp_path.glob("paper-*.png"))) == figures
    tables = list(tmp_path.glob("*-layers.csv"))
    assert tables
    for table in tables:
        coarser, finer = column(table, "macro_l2")[:2]
        assert 0 < finer < coarser
