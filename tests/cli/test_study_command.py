"""`study`."""

from pathlib import Path

import numpy as np
import pytest
from commands import NONLINEAR, command, message, solve, table, write_two_regions
from launch import cli
from PIL import Image
from pytest import approx

from lod_fenicsx.case import study
from lod_fenicsx.lod.galerkin import LodSolver
from lod_fenicsx.lod.newton import NewtonFailure

STUDY = ["study", "case.toml", "-o", "study"]


def errors(row):
    return {name: float(row[name]) for name in study.ERRORS}


def test_table_rates_plot_and_one_fine_solve():
    result = command(*STUDY, "--set", "mesh.refinement=8", "--cells", 8, 2, 4, "--layers", 1, 3)
    assert result.stdout.count("the fine solution") == 1
    rows = table("study/study.csv")
    curves = [("galerkin", "1"), ("galerkin", "3"), ("coarse_fem", ""), ("best_approximation", "")]
    expected = [(*curve, cells) for curve in curves for cells in "248"]
    assert [(row["method"], row["layers"], row["cells"]) for row in rows] == expected
    assert errors(rows[4]) == approx(
        solve("mesh.refinement=8", "method.layers=3", "--reference")["errors"]
    )
    rate = float(rows[5]["h1_rate"])
    assert rate == approx(np.log2(float(rows[4]["h1"]) / float(rows[5]["h1"]))) and rate > 1
    assert f"{rate:.2f}" in result.stdout and rows[3]["h1_rate"] == ""
    assert float(rows[8]["h1_rate"]) == approx(1, abs=0.1)
    for i in range(3):
        assert float(rows[9 + i]["l2"]) <= min(float(rows[i + j]["macro_l2"]) for j in (0, 3, 6))
    assert Image.open("study/study.png").size == (1100, 462)


def test_levels_share_one_fine_mesh_of_tetrahedra():
    rough = "fields.k=2 + sin(20*x + 30*y*z)"
    command(
        *STUDY, "--set", "mesh={cells=[1, 1, 1], refinement=6}", "--set", rough, "--cells", 2, 3
    )
    alone = solve("mesh={cells=[3, 3, 3], refinement=2}", rough, "--reference")
    assert errors(table("study/study.csv")[1]) == approx(alone["errors"], rel=1e-9)


def test_linearization_points():
    settings = NONLINEAR, "fields.f=50"
    command(*STUDY, *(f"--set={s}" for s in settings), "--linearize-at", "zero", "lod")
    zero, lod, *_ = table("study/study.csv")
    alone = solve(*settings, "method.linearize_at=lod", "--reference")
    assert errors(lod) == approx(alone["errors"])
    assert float(lod["h1"]) != approx(float(zero["h1"]), rel=1e-3)


@pytest.mark.parametrize("on_a_file", [False, True])
@pytest.mark.long
def test_interrupted_study_goes_on_with_other_ranks(monkeypatch, on_a_file):
    words = ["--set", write_two_regions()] if on_a_file else ["--cells", 2, 4]
    words += ["--layers", 1, 2]
    command("study", "-o", "whole", *words)
    compute = study._CoarseMesh.compute

    def until_two_layers(level, task, method):
        if task["layers"] == 2:
            raise MemoryError
        return compute(level, task, method)

    monkeypatch.setattr(study._CoarseMesh, "compute", until_two_layers)
    assert "Out of memory" in message(command(*STUDY, *words, status=2))
    assert not Path("study/study.csv").exists()
    log = cli(*STUDY, *words, ranks=2).stdout
    assert (log.count("Already done"), log.count("the fine solution")) == (1, 0)
    for row, whole in zip(table("study/study.csv"), table("whole/study.csv"), strict=True):
        assert errors(row) == approx(errors(whole), rel=1e-9)


def test_changed_data_or_a_damaged_store_is_computed_again():
    words = [*STUDY, "--set", "fields.k={file='k.txt'}"]
    Path("k.txt").write_text("1 2\n3 4\n")
    command(*words)
    first = table("study/study.csv")
    for path in Path("study").glob("saved-*/*"):
        if path.name != "fine.json":
            path.write_bytes(path.read_bytes()[:-9])
    assert "the fine solution" in command(*words).stdout
    assert errors(table("study/study.csv")[0]) == approx(errors(first[0]))
    Path("k.txt").write_text("1 2\n3 40\n")
    assert "Already done" not in command(*words).stdout


def test_refusals():
    on_a_file = command(*STUDY, "--set", write_two_regions(), "--cells", 2, status=2)
    assert "--cells needs a box" in message(on_a_file)
    assert "[series]" in message(command(*STUDY, "--set", "series.source=[1, 2]", status=2))
    assert "be positive" in message(command(*STUDY, "--set", "fields.k=-1", status=2))
    assert not Path("study").exists()


def test_a_row_that_is_not_that_of_its_basis_is_named(monkeypatch):
    def fail(*_):
        raise NewtonFailure("Newton's method did not converge.")

    monkeypatch.setattr(LodSolver, "solve_in_steps", fail)
    text = command(*STUDY, "--layers", 1).stderr
    assert "galerkin, cells 4, layers 1" in text and "failed in the basis" in text


def test_a_padded_image_whose_last_hats_have_no_unknowns():
    image = "fields.k={random='uniform', low=1, high=2, cells=[5, 5], seed=1}"
    result = command(*STUDY, "--set", "mesh={refinement=2}", "--set", image)
    assert "failed" not in result.stderr
    *_, coarse, best = table("study/study.csv")
    assert float(best["l2"]) < float(coarse["l2"]) < 0.5
