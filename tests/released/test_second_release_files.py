"""Command lines and case files of release c95bd91 keep working, and what it stored still opens."""

import json
import re
import shutil
from pathlib import Path

import pytest
from commands import command, grids, on_ranks, summary, table
from pytest import approx
from stored import assert_kept, assert_same_keys_and_case, leaves

from lod_fenicsx.cli.arguments import parse_arguments

SAMPLES = Path(__file__).parent / "samples" / "c95bd91"
FLAGS = {
    "": "--version solve study effective example info",
    "solve": "-o --output --set --reference --plot --basis --resume",
    "study": "-o --output --set --cells --layers --linearize-at",
    "effective": "-o --output --set --boundary --plot",
    "example": "-o --output",
}
EXAMPLES = "aquifer composite heating infiltration periodic random richards tension wells"
BASIS_FORMATS = {"reaction": 2, "learned": 3, "body": 4}
LATER = ["--set=time.end=0.4", "--set=time.outputs=4"]
FIXED_STEPS = ["--set=time.step=0.02", "--set=method.tolerance=1e-9", "--set=method.check=always"]
# For each run, its settings and the error of its later outputs. A release may choose other steps
# where they are not fixed, so the outputs then agree only to twice the case's tolerance.
RUNS = {"stopped": (FIXED_STEPS, 1e-7), "finished": ([], 2e-3)}
EFFECTIVE_NUMBERS = "tensor voigt reuss phases porosity tortuosity responses gradients"


@pytest.fixture(autouse=True)
def copy_of_the_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


def stored(path):
    return json.loads((SAMPLES / path).read_text())


def loading(name):
    return ["solve", f"bases/{name}.toml", "-o", name, "--basis", f"bases/{name}.lod"]


def assert_loaded(name):
    new, old = summary(name), stored(f"bases/{name}.json")
    assert new["basis_file"]["loaded"] and new["computed_cells"] == 0
    assert_same_keys_and_case(new, old)
    for step, old_step in zip(new.get("series", [new]), old.get("series", [old]), strict=True):
        assert_kept(step["solution"], old_step["solution"], rel=1e-9, abs=1e-11)
    # The first solve of the series has learned functions only if they come from the file.
    assert name != "learned" or new["series"][0]["learned_functions"] > 0
    content = Path(f"bases/{name}.lod").read_bytes()
    assert content == (SAMPLES / f"bases/{name}.lod").read_bytes()
    assert content[8] == BASIS_FORMATS[name]


def resuming(name):
    return ["solve", "time/case.toml", "-o", f"time/{name}", "--resume", *RUNS[name][0], *LATER]


def assert_resumed(name, result):
    assert result.returncode == 0 and "Going on from t = 0.2" in result.stdout, result.stderr
    new, old = summary(f"time/{name}"), stored(f"time/{name}.json")
    assert_same_keys_and_case(new, old)
    assert leaves(old["history"][:2]).items() <= leaves(new["history"]).items()
    for row, old_row in zip(new["history"][2:], old["history"][2:], strict=True):
        assert old_row.keys() <= row.keys()
        results = {key: old_row[key] for key in ("time", "max", "stored", "probes")}
        assert_kept(row, results, rel=RUNS[name][1])
        assert row["imbalance"] == approx(0, abs=1e-9)
    columns = table(SAMPLES / "time/finished/history.csv")[0]
    rows = table(f"time/{name}/history.csv")
    assert len(rows) == 4 and [column for column in rows[0] if column in columns] == list(columns)
    highest = [grid["solution"].max() for grid in grids(f"time/{name}")]
    assert highest == approx([row["max"] for row in new["history"]])


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name, capsys):
    with pytest.raises(SystemExit):
        parse_arguments([*name.split(), "--help"])
    assert set(FLAGS[name].split()) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


@pytest.mark.parametrize("name", BASIS_FORMATS)
def test_a_stored_basis_gives_the_released_numbers(name):
    command(*loading(name))
    assert_loaded(name)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_goes_on(name):
    assert_resumed(name, command(*resuming(name)))


@pytest.mark.long
@pytest.mark.ranks
def test_two_ranks_load_the_bases_and_resume_the_runs():
    results = on_ranks(2, [*map(resuming, RUNS), *map(loading, BASIS_FORMATS)])
    for name, result in zip(RUNS, results, strict=False):
        assert_resumed(name, result)
    for name in BASIS_FORMATS:
        assert_loaded(name)
        assert summary(name)["ranks"] == 2


@pytest.mark.parametrize("boundary", ["periodic", "linear", "insulated"])
def test_effective_replaces_its_stored_result_by_the_same_numbers(boundary):
    path = Path("effective", boundary, "effective.json")
    command("effective", "effective/case.toml", "-o", path.parent, "--boundary", boundary)
    new, old = json.loads(path.read_text()), stored(path)
    assert new["seconds"] != old["seconds"]
    assert_same_keys_and_case(new, old)
    assert all(new[key] == old[key] for key in ("order", "boundary", "percolates"))
    assert_kept(new, {key: old[key] for key in EFFECTIVE_NUMBERS.split()}, abs=1e-8)


def test_the_examples_keep_their_names():
    assert set(EXAMPLES.split()) <= set(command("example").stdout.split())
