"""Case files with sets inside the domain, point sources and a mean, and the default estimate."""

import numpy as np
import pytest
from commands import ACROSS, NONLINEAR, command, grids, on_ranks, refusal, solve, solving, summary
from pytest import approx

DEFAULT = "method.estimate="
WELL = "(x - 0.4)**2 + (y - 0.55)**2 < 0.005"
WITH_WELL = f"boundary=[{{on='xmin', value=0}}, {{on='{WELL}', value='1 + x'}}]"
PAIR = "point_source=[{at=[0.31, 0.5], rate='2 * a'}, {at=[1, 1], rate='-2 * a'}]"
CLOSED = "boundary=[{on='all', inflow=0}]", "fields.f=0", "method.mean=3", DEFAULT
WALL = (
    "fields.k=where(floor(32*x) == 13, 1e-6, 1)",
    "fields.f=0",
    "mesh.cells=[8, 8]",
    ACROSS,
    DEFAULT,
)


def test_a_condition_that_misses_the_boundary_names_nodes_inside():
    result = solve(WITH_WELL, "method.tolerance=1e-6", "--reference")
    flows = result["solution"]["boundary_flux"]
    assert flows == approx(result["reference"]["boundary_flux"], rel=1e-5) and flows[WELL] < 0
    (grid,) = grids()
    x, y, _ = grid.points.T
    inside = (x - 0.4) ** 2 + (y - 0.55) ** 2 < 0.005
    assert inside.any() and grid["solution"][inside] == approx(1 + x[inside])


def test_inside_takes_a_set_that_reaches_the_boundary():
    entries = "boundary=[{on='xmin', value=0}, {on='x >= 0.6875', value=1, inside=true}]"
    result = solve(entries, "fields.k=1", "fields.f=0", "method.layers=4")
    assert result["solution"]["boundary_flux"]["xmin"] == approx(1 / 0.6875)


def test_a_point_source_between_the_nodes_gives_the_greens_function():
    settings = "mesh.cells=[4]", "fields.k=1", "fields.f=0", "method.layers=4"
    solve(*settings, "point_source=[{at=[0.3], rate=2}]")
    (grid,) = grids()
    x = grid.points[:, 0]
    assert grid["solution"] == approx(2 * np.minimum(x, 0.3) * (1 - np.maximum(x, 0.3)), abs=1e-12)


def test_a_closed_box_takes_a_mean_and_a_series_of_rates():
    result = solve(*CLOSED, PAIR, "fields.k=1", "series.parameters.a=[1, 3]", "--reference")
    first, second = result["series"]
    assert second["solution"]["h1_seminorm"] == approx(3 * first["solution"]["h1_seminorm"])
    assert second["estimated_error"] == approx(second["errors"]["h1"], rel=0.25)
    assert second["errors"]["l2"] < 0.02
    grid = grids()[1].integrate_data()
    assert [grid["solution"][0], grid["reference"][0]] == approx([3, 3])


@pytest.mark.ranks
@pytest.mark.slow
def test_two_ranks_agree():
    cases = [(WITH_WELL, PAIR), (*CLOSED, PAIR, NONLINEAR), WALL]
    for result in on_ranks(2, [solving(*case, out=f"two{k}") for k, case in enumerate(cases)]):
        assert result.returncode == 0, result.stderr
    for k, case in enumerate(cases):
        one, two = solve(*case)["solution"], summary(f"two{k}")["solution"]
        assert two.pop("boundary_flux") == approx(one.pop("boundary_flux"), rel=1e-7)
        assert two == approx(one, rel=1e-7)


def test_a_wall_is_right_by_default_and_warns_with_the_papers_basis():
    result = command(*solving(*WALL))
    assert "estimated error h1" in result.stdout and summary()["warnings"] == []
    assert summary()["solution"]["boundary_flux"]["xmax"] == approx(32 / (31 + 1e6), rel=1e-3)
    assert summary()["case"]["method"]["layers"] is None
    (warning,) = solve(*WALL, "method.layers=2", "series.parameters.a=[1, 2]")["warnings"]
    assert "in the outflows. Set method.tolerance" in warning


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("boundary=[{on='x > 2', value=0}]", "no node of the fine mesh"),
        ("boundary=[{on='xmin', value=0, inside=true}]", "must be a condition"),
        (f"boundary=[{{on='{WELL}', inflow=1}}]", "matches no facet"),
        ("boundary=[{on='x < 1', inflow=1, inside=true}]", "inside needs a value"),
        ("point_source=[{at=[0.5, 1.1], rate=1}]", "point_source.0.at: the point (0.5, 1.1) lies"),
        ("point_source=[{at=[0.5], rate=1}]", "needs 2 coordinates"),
        ("point_source=[{at=[0.5, 0.5], rate='u'}]", "point_source.0.rate"),
        ("point_source={at=[0.5, 0.5], rate=1}", "[[point_source]]"),
        ("method.mean=0", "must sum to zero"),
    ],
)
def test_bad_input_is_refused_by_name(setting, words):
    assert words in refusal(setting)


def test_a_mean_beside_a_boundary_value_is_refused():
    assert "already fixes the level" in refusal("method.mean=0", "boundary=[{on='all', value=0}]")
