"""Rounds in the basis from a case file."""

import pytest
from commands import ONE_AND_TWO_RANKS, solve_each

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
