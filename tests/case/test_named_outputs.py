"""`output.integrals`, `output.maxima` and `output.fields`, and `normal` in an inflow."""

from pathlib import Path

import numpy as np
import pytest
from commands import (
    ACROSS,
    ONE_AND_TWO_RANKS,
    command,
    grids,
    refusal,
    solve,
    solve_each,
    solving,
    table,
    write_two_regions,
)
from pytest import approx

PLAIN = ACROSS, "method={tolerance=1e-10}", "fields={k='a', f=0}"
NAMED = (
    "output.integrals={energy='dot(flux, grad_u) / 2', flow='-flux', none=0}",
    "output.maxima={moment='u + x + x*y', place=['x', '-y'], two=2}",
    "output.fields={velocity='-flux / 0.25', k='2 * k'}",
)


@ONE_AND_TWO_RANKS
def test_a_series_with_inactive_cells(ranks):
    keys = *PLAIN, *NAMED, "series.parameters.a=[2, 4]", "fields.k=a * (y < 0.5)"
    found = solve_each({"out": keys}, ranks)["out"]["solution"]
    assert found["integrals"] == {"energy": approx(1), "flow": approx([2, 0], abs=1e-8), "none": 0}
    # A maximum is taken 1e-5 of a cell from the node.
    assert found["maxima"]["place"] == approx([1, 0], abs=1e-6)
    assert (found["maxima"]["moment"], found["maxima"]["two"]) == approx((1.5, 2))
    rows = table("out/series.csv")
    assert [float(row["integral energy"]) for row in rows] == approx([0.5, 1])
    assert float(rows[0]["maximum place [0]"]) == approx(1)
    grid = grids()[-1]
    assert grid["velocity"][:, 0] == approx(16 * grid["active"])
    assert grid["output:k"] == approx(2 * grid["k"])


@pytest.mark.slow
def test_the_history_has_them_and_is_resumed():
    keys = *PLAIN, "boundary=[{on='xmin', inflow=0}]", "fields.f=1", "equation.storage=u"
    keys += "time={end=1, step=0.5, outputs=2}", "output.integrals={heat='u * t'}"
    keys += "output.maxima={top='u + x * t'}", "output.fields={rise='u / t'}"
    assert "integral heat" in command(*solving(*keys, "--plot")).stdout
    assert Path("out/history.png").exists()
    history = solve(*keys, "time.end=2", "output.fields={}", "--resume")["history"]
    assert [entry["integrals"]["heat"] for entry in history] == approx([0.25, 1, 4])
    assert [float(row["maximum top"]) for row in table("out/history.csv")] == approx([1, 2, 4])
    assert grids()[0]["rise"] == approx(1)
    result = command(*solving(*keys, "output.maxima={}", "time.end=3", "--resume"), status=2)
    assert "output.maxima differs" in result.stderr


@pytest.mark.slow
def test_a_jump_in_the_law_makes_no_false_peak():
    law = "equation.conductivity=where(x < 0.5, 1, 100)"
    found = solve(*PLAIN, law, "output.maxima={q='magnitude(flux)'}", "--reference")
    assert [found[key]["maxima"]["q"] for key in ("solution", "reference")] == approx(
        [2 / 1.01] * 2
    )


@pytest.mark.slow
def test_the_normal_in_a_series_and_names_of_the_case_go_first():
    sides = "boundary=[{on='all', inflow=0}, {on='xmin', value=0}]"
    inflows = "series.boundary.all=['normal[0]', 'dot(vector(3, 0), normal)']"
    found = solve(*PLAIN, sides, inflows)["series"]
    assert [one["solution"]["max"] for one in found] == approx([1, 3])
    own = "parameters={a=1, normal=2, flux=5}", "output.integrals={f='flux'}"
    found = solve(*PLAIN, *own, "boundary=[{on='xmin', value=0}, {on='xmax', inflow='normal'}]")
    assert found["solution"]["max"] == approx(2) and found["solution"]["integrals"]["f"] == approx(
        5
    )


@pytest.mark.long
def test_a_matrix_has_a_column_for_each_entry():
    body = "equation={components=2, flux='hooke(grad_u, 1, 0)'}", "output.integrals={s='stress'}"
    result = command(*solving(*PLAIN, *body, "boundary=[{on='all', value=['x', '2 * y']}]"))
    assert "integral s [1] [1]" in result.stdout
    assert grids()[0]["stress"].mean(axis=0) == approx(np.diag([1, 2, 0]).ravel(), abs=1e-8)


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        ("output.integrals={e='flx'}", "output.integrals.e = 'flx': unknown name"),
        ("output.maxima={s='von_mises'}", "output.maxima.s: von_mises is known only if"),
        ("output.fields={n='normal'}", "unknown name 'normal'"),
        ("output.fields={''='u'}", "at least 1 character"),
        ("output.fields={n=true}", "output.fields.n: must be a number or a formula"),
    ],
)
def test_bad_formulas_are_refused(setting, text):
    assert text in refusal(setting)


def test_a_surface_inside_has_no_normal():
    entries = "boundary=[{on='west', value=0}, {on=12, inflow='normal[0]'}]"
    assert "no normal points outward" in refusal(write_two_regions(), entries)


def test_petrov_galerkin_gives_the_energy_of_its_upscaled_solution():
    case = "mesh={cells=[4, 4], refinement=8}", *NAMED[:1]
    case += ("fields={k='where(sin(16*pi*x) * sin(16*pi*y) > 0, 10, 1)', f=1}",)
    fine, upscaled = (
        solve(*case, f"method={{{method}}}")["solution"]["integrals"]["energy"]
        for method in ("tolerance=1e-6", "formulation='petrov_galerkin'")
    )
    assert upscaled == approx(fine, rel=0.1)
