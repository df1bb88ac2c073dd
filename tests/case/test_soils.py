"""Seepage faces and ponding in case files, against Charny's formula and the balance."""

from pathlib import Path

import numpy as np
import pytest
from commands import attempt, command, grids, on_ranks, refusal, solve, solving, summary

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
COLUMN = """
[mesh]
size = [100]
cells = [10]
refinement = 10
[parameters]
dry = 0.078
wet = 0.43
a = 0.036
n = 1.56
ks = 24.96
[equation]
storage = "van_genuchten_water_content(u, dry, wet, a, n)"
flux = "van_genuchten_mualem(u, grad_u + vector(1), ks, a, n)"
[[boundary]]
on = "xmax"
inflow = "where(t < 0.2, 3 * ks, -5)"
at_most = 0
at_least = -1e4
[time]
end = 2
initial = -1000
outputs = [0.15, 1, 2]
"""
AQUIFER = """
mesh = { size = [1000, 1000], cells = [8, 8], refinement = 8 }
fields.base = "15 * exp(-((x - 500)**2 + (y - 500)**2) / 200**2)"
equation = { conductivity = "10 * max(u - base, 0)", storage = "0.2 * max(u - base, 0)" }
boundary = [{ on = "xmin", value = 5 }]
time = { end = 3650, initial = 20, outputs = 5 }
method.tolerance = 0.01
output.probes.far = [1000, 500]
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


def test_rain_ponds_and_then_the_soil_limits_evaporation():
    Path("case.toml").write_text(COLUMN)
    found = solve()
    wet, *_, dry = found["history"][-3:]
    assert -3 * 24.96 < wet["boundary_flux"]["xmax"] < -24.96
    assert dry["min"] == -1e4 and 0 < dry["boundary_flux"]["xmax"] < 5
    assert max(abs(entry["imbalance"]) for entry in found["history"]) < 1e-6


def test_lumped_storage_keeps_the_soil_ahead_of_a_front_at_its_head():
    Path("case.toml").write_text(COLUMN)
    settings = "time.end=0.02", "time.outputs=1"
    assert solve(*settings)["solution"]["min"] < -1100
    lumped = solve(*settings, "equation.lumped=true")["solution"]
    assert lumped["min"] == pytest.approx(-1000, abs=1e-3)


@pytest.mark.long
def test_an_aquifer_that_runs_dry_names_the_cure():
    Path("case.toml").write_text(AQUIFER)
    assert "There are dry cells" in command(*solving(), status=1).stderr
    cured = solve("equation.conductivity=10 * max(u - base, 1e-3)")
    assert cured["solution"]["probes"]["far"] == pytest.approx(6.6, abs=0.05)


@pytest.mark.ranks
def test_two_ranks_agree_with_one():
    Path("column.toml").write_text(COLUMN)
    lines = [solving(out="dam"), ["solve", "column.toml", "-o", "column"]]
    assert [result.returncode for result in on_ranks(2, lines)] == [0, 0]
    assert discharge(summary("dam")) == pytest.approx(discharge(solve()), rel=2e-3)
    command("solve", "column.toml", "-o", "alone")
    ours, alone = (summary(name)["history"][-1] for name in ("column", "alone"))
    assert ours["stored"] == pytest.approx(alone["stored"], rel=2e-3)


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
