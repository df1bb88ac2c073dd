"""Seepage faces in case files, against Charny's formula and the balance."""

from pathlib import Path

import numpy as np
import pytest
from commands import attempt, grids, on_ranks, refusal, solve, solving, summary

DAM = """
[mesh]
size = [10, 10]
cells = [8, 8]
refinement = 4
[parameters]
length = 10
high = 10
low = 2
a = 10
n = 3
[fields]
k = 1
[equation]
flux = "van_genuchten_mualem(u - y, grad_u, k, a, n)"
[[boundary]]
on = "xmin"
value = "high"
[[boundary]]
on = "xmax"
at_most = "y"
[[boundary]]
on = "x == length and y < low"
value = "low"
[method]
tolerance = 1e-3
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(DAM)


def discharge(found):
    fluxes = found["solution"]["boundary_flux"]
    assert sum(fluxes.values()) == pytest.approx(0, abs=1e-9)
    return -fluxes["xmin"]


def test_a_dam_with_a_seepage_face_has_the_discharge_of_charny():
    assert discharge(solve()) == pytest.approx(4.8, rel=0.025)
    (grid,) = grids()
    x, y, _ = grid.points.T
    pressure = (grid["solution"] - y)[(x > 9.999) & (y > 2)]
    assert pressure.max() < 1e-6
    assert y[(x > 9.999) & (y > 2)][pressure > -1e-6].max() == pytest.approx(3.9, abs=0.35)


@pytest.mark.long
def test_a_penalty_for_the_seepage_face_converges_without_advice():
    Path("case.toml").write_text(DAM.replace('at_most = "y"', 'inflow = "-1000 * max(u - y, 0)"'))
    assert discharge(solve("mesh.refinement=8")) == pytest.approx(4.83, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(20))
def test_dams_of_any_shape_converge_from_the_default_guess(seed):
    random = np.random.default_rng(seed).uniform
    high = round(random(4, 20), 2)
    length, low = round(high * random(0.5, 3), 2), round(high * random(0.05, 0.6), 2)
    values = {"length": length, "high": high, "low": low, "a": 100 / high, "n": random(2, 5)}
    settings = [f"parameters.{key}={value}" for key, value in values.items()]
    settings += [f"mesh.size=[{length}, {high}]", "mesh.refinement=8"]
    ratio = discharge(solve(*settings)) / ((high**2 - low**2) / (2 * length))
    print(f"discharge over Charny's: {ratio:.4f}")
    assert ratio == pytest.approx(1, abs=0.025)
    soil = f"random='lognormal', cells=[32, 32], seed={seed}, correlation_length={high / 8}"
    assert discharge(solve(*settings, f"fields.k={{{soil}}}", out="rough")) > 0


@pytest.mark.ranks
def test_two_ranks_agree_with_one():
    assert [result.returncode for result in on_ranks(2, [solving(out="dam")])] == [0]
    assert discharge(summary("dam")) == pytest.approx(discharge(solve()), rel=2e-3)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ('at_most = "y"\nat_least = "2 * y - 5"', "The lower must not be above the upper"),
        ("at_most = 1", "another entry has the value 2 there"),
        ("at_most = 1\nvalue = 0", "a value leaves no room"),
        ('at_most = "u"', "boundary.at_most (on = 'xmax')"),
    ],
)
def test_bad_bounds_are_named(entry, words):
    Path("case.toml").write_text(DAM.replace('at_most = "y"', entry))
    assert words in refusal()


def test_what_needs_a_basis_or_the_plain_solve_is_refused_with_bounds():
    assert "--reference cannot be combined with at_most" in refusal("--reference")
    assert 'method.start = "basis" cannot be combined' in refusal("method.start=basis")
    assert "cannot hold at_most" in attempt("study", "case.toml", "--cells", "4").stderr
