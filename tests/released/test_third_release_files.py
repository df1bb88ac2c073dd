"""What release e2666b5 stored still opens: runs in state format 2, bases and a study's rows."""

import json
import shutil
from pathlib import Path

import pytest
from commands import command, on_ranks, summary, table
from pytest import approx
from stored import assert_kept, assert_same_keys_and_case, leaves

SAMPLES = Path(__file__).parent / "samples" / "e2666b5"
LATER = ["--set=time.end=0.4", "--set=time.outputs=4"]
# For each run, its settings and the error of its later outputs. A release may choose other steps
# where they are not fixed.
RUNS = {
    "record": ([], 1e-7),
    "basis": (["--set=method.formulation=galerkin"], 1e-7),
    "lumped": ([], 2e-3),
}


@pytest.fixture(autouse=True)
def copy_of_the_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


def stored(path):
    return json.loads((SAMPLES / path).read_text())


def resuming(name, *settings):
    return ["solve", f"time/{name}.toml", "-o", f"time/{name}", "--resume", *settings, *LATER]


def resumed(name, result):
    """The later outputs of a run that has kept its earlier ones, and those of the release."""
    assert result.returncode == 0 and "Going on from t = 0.2" in result.stdout, result.stderr
    new, old = summary(f"time/{name}")["history"], stored(f"time/{name}.json")["history"]
    assert leaves(old[:2]).items() <= leaves(new).items()
    assert [row["imbalance"] for row in new] == approx([0] * 4, abs=1e-6)
    return new[2:], old[2:]


def assert_resumed(name, result):
    for row, old in zip(*resumed(name, result), strict=True):
        results = {key: old[key] for key in ("time", "stored", "cumulative_flux")}
        assert_kept(row, results, rel=RUNS[name][1])


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_goes_on(name):
    assert_resumed(name, command(*resuming(name, *RUNS[name][0])))


@pytest.mark.slow
@pytest.mark.ranks
def test_two_ranks_resume_the_runs():
    results = on_ranks(2, [resuming(name, *settings) for name, (settings, _) in RUNS.items()])
    for name, result in zip(RUNS, results, strict=True):
        assert_resumed(name, result)


@pytest.mark.parametrize("name", ["basis", "front"])
def test_a_stored_run_goes_on_under_the_present_defaults(name):
    later, _ = resumed(name, command(*resuming(name)))
    assert [row["time"] for row in later] == approx([0.3, 0.4])


@pytest.mark.parametrize("name", ["scalar", "learned"])
def test_a_stored_basis_gives_the_released_numbers(name):
    command("solve", f"bases/{name}.toml", "-o", "out", "--basis", f"bases/{name}.lod")
    new, old = summary("out"), stored(f"bases/{name}.json")
    assert new["basis_file"]["loaded"] and new["computed_cells"] == 0
    # The run that wrote the file had loaded none, so its summary may have other layers.
    del old["case"]["method"]["layers"]
    assert_same_keys_and_case(new, old)
    assert_kept(new["solution"], old["solution"], rel=1e-7, abs=1e-11)


def test_a_stored_study_computes_nothing_again():
    result = command("study", "study/case.toml", "-o", "study/out", "--cells", 2, 4, "--layers", 1)
    assert "Computing" not in result.stdout
    assert table("study/out/study.csv") == table(SAMPLES / "study/out/study.csv")
