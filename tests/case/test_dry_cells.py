"""Aquifers whose cells are dry, at any datum."""

import pytest
from commands import ONE_AND_TWO_RANKS, message, results_of, solve_each, solving
from pytest import approx

BANK = (
    "method={}",
    "mesh={size=[50, 10], cells=[10, 2], refinement=5}",
    "fields={base='datum + 0.1 * x'}",
    "equation={conductivity='10 * max(u - base, 0)', storage='0.2 * max(u - base, 0)'}",
    "boundary=[{on='xmin', value='datum + 2 + 4 * min(t / 10, 1)'}]",
    "time={end=200, initial='datum + 2', outputs=1}",
)
HILL = "datum + 15 * exp(-((x - 500)**2 + (y - 200)**2) / 200**2) + x / 200"
ISLAND = (
    "method={}",
    "mesh={size=[1000, 500], cells=[8, 4], refinement=4}",
    f"fields={{base='{HILL}', r=0}}",
    "equation={conductivity='10 * max(u - base, 0)', source='r'}",
    "boundary=[{on='xmin', value='datum + 4'}, {on='xmax', value='datum + 9'}]",
)


@ONE_AND_TWO_RANKS
@pytest.mark.slow
def test_a_flooded_bank_takes_in_its_volume_in_few_steps(ranks):
    cases = {str(datum): (*BANK, f"parameters.datum={datum}") for datum in (0, 1600, -400)}
    cases["storing"] = (*cases["1600"], "equation.storage=0.2 * u")
    for name, found in solve_each(cases, ranks).items():
        # A cell that stores below its base too must fill from the initial head.
        volume = 400 if name == "storing" else 310
        assert found["history"][-1]["cumulative_flux"]["xmin"] == approx(-volume, rel=1e-4)
        assert found["steps"] < (400 if name == "storing" else 150) and found["warnings"] == []


@ONE_AND_TWO_RANKS
@pytest.mark.slow
def test_steady_flow_round_a_dry_hill_is_the_same_at_any_datum(ranks):
    cases = {str(datum): (*ISLAND, f"parameters.datum={datum}") for datum in (0, 1600)}
    cases["formula"] = (*cases["1600"], f"equation.conductivity=10 * max(u - ({HILL}), 0)")
    cases["rain"] = (*cases["1600"], "fields.r=1e-4")
    found = {name: one["solution"] for name, one in solve_each(cases, ranks).items()}
    assert (found["0"]["min"], found["0"]["max"]) == approx((4, 9))
    for name in "1600", "formula":
        assert found[name]["boundary_flux"] == approx(found["0"]["boundary_flux"], rel=2e-3)
    assert sum(found["rain"]["boundary_flux"].values()) == approx(50, rel=1e-3)


@ONE_AND_TWO_RANKS
def test_a_steady_ridge_follows_dupuit_on_its_wet_side(ranks):
    ridge = "mesh={size=[1000], cells=[8], refinement=16}", "parameters.datum=1600"
    fields = "fields={base='datum + where(x > 500, 20, 0)', r='where(x < 500, 1e-3, 0)'}"
    case = *ISLAND, *ridge, fields, "output.probes.foot=[500]"
    case = *case, "boundary=[{on='xmin', value='datum + 4'}]"
    found = solve_each({"out": case}, ranks)["out"]["solution"]
    assert found["probes"]["foot"] - 1600 == approx((16 + 1e-4 * 500**2) ** 0.5, rel=1e-3)


@ONE_AND_TWO_RANKS
@pytest.mark.slow
def test_a_sink_in_dry_cells_is_refused_with_its_cure(ranks):
    steady = *ISLAND, "parameters.datum=0", "fields.r=-1e-5"
    in_time = *BANK, "parameters.datum=0", "equation.source=where(x > 45, -0.01, 0)"
    cured = *steady, "equation.source=r * min(max(u - base, 0) / 0.1, 1)"
    *refused, solved = results_of([solving(*case) for case in (steady, in_time, cured)], ranks)
    assert all("A sink draws water from dry cells" in message(result) for result in refused)
    assert solved.returncode == 0, solved.stderr
