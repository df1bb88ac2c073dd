"""Rounds in the basis from a case file."""

import pytest
from commands import NONLINEAR, ONE_AND_TWO_RANKS, results_of, solve_each, solving, summary

MESH = "mesh={cells=[4, 4], refinement=4, degree=1}", "fields={k='2 + sin(40*x)*cos(30*y)', f=1}"
CASES = {
    "periodic": ("mesh.periodic=['x']", "boundary=[{on='ymin', value=0}]"),
    "series": ("equation.source=", "series.source=[1, 'x', 'sin(9*y)']"),
    "body": ("equation={components=2, flux='hooke(grad_u, k, 0.3)', source=[0, 1]}",),
}


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_the_summary_has_the_rounds_and_their_true_error_is_within_the_tolerance(ranks):
    rounds = "method={solve_in='basis', tolerance=1e-5}"
    runs = {name: [*MESH, *keys, rounds, "--reference"] for name, keys in CASES.items()}
    for found in solve_each(runs, ranks).values():
        assert found["solve_in"] == "basis" and len(found["cascade_errors"]) > 1
        assert found["errors"]["h1"] < 1e-5 and not found["warnings"]


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_a_series_of_unrelated_sources_stays_in_the_basis_and_its_file_serves_again(ranks):
    sources = [f"1 + sin({k % 5 + 1}*x + {k}) * cos({k % 3 + 1}*y)" for k in range(24)]
    keys = "mesh={cells=[8, 8], refinement=6}", MESH[1], "equation.source=", NONLINEAR
    keys += (
        f"series.source={sources}",
        "method={solve_in='basis', tolerance=0.05, check='adaptive'}",
    )
    for _ in range(2):
        (result,) = results_of([solving(*keys, "--reference", "--basis", "a.lod", out="a")], ranks)
        assert result.returncode == 0, result.stderr
        found = summary("a")
        solves = found["series"]
        assert {one["solve_in"] for one in solves} == {"basis"} and not found["warnings"]
        assert max(one["errors"]["h1"] for one in solves) < 0.05
        assert sum(not one["checked"] for one in solves) >= 8
    assert not any(one["computed_cells"] for one in solves)
