"""`[series]`: many solves on one basis."""

import json

import pytest
from commands import grids, numbers, refusal, solve, table, write_two_regions
from pytest import approx

SIDES = "boundary=[{on='xmin', value=0}, {on='xmax', inflow=0}]"


def test_sources_parameters_and_boundary_values_equal_separate_solves():
    sources, levels, values = [1, "a * x", "k"], [1.0, 2.0, -3.0], [0, "y", "a"]
    common = "fields.k=2 + y", "method.source_correction=true"
    found = solve(
        *common,
        f"series.source={sources}",
        f"series.parameters.a={levels}",
        f"series.boundary.all={values}",
    )
    rows, steps = table("out/series.csv"), grids()
    assert [entry["computed_cells"] for entry in found["series"]] == [32, 0, 0]
    assert found["solution"] == found["series"][-1]["solution"] and found["warnings"] == []
    assert [row["source"] for row in rows] == ["1", "a * x", "k"]
    assert len(steps) == len(grids(name="coarse")) == 3
    for i, source in enumerate(sources):
        boundary = f"boundary=[{{on='all', value={values[i]!r}}}]"
        alone = solve(*common, f"equation.source={source}", f"parameters.a={levels[i]}", boundary)
        assert numbers(found["series"][i]["solution"]) == approx(numbers(alone["solution"]))
        assert float(rows[i]["outflow all"]) == approx(alone["solution"]["boundary_flux"]["all"])
        assert steps[i]["solution"] == approx(grids()[0]["solution"], abs=1e-10)


def test_inflows_as_numbers_and_formulas():
    common = SIDES, "fields.k=1", "fields.f=0", "method.layers=9"
    found = solve(*common, "series.boundary.xmax=[2, '6*y', -1]")
    outflows = [entry["solution"]["boundary_flux"] for entry in found["series"]]
    assert outflows == [approx({"xmin": q, "xmax": -q}) for q in (2, 3, -1)]
    assert found["series"][0]["solution"]["max"] == approx(2)


def test_changing_coefficient_warns_and_is_written():
    found = solve("series.parameters.a=[0, 50, 100]")
    (warning,) = found["warnings"]
    assert "method.update_tolerance" in warning
    for a, step in zip([0, 50, 100], grids(), strict=True):
        assert step["coefficient"] == approx(1 + a * step.cell_centers().points[:, 0])


def test_updated_basis_equals_a_new_one():
    found = solve("series.parameters.a=[0, 50]", "method.update_tolerance=0")
    assert found["warnings"] == []
    assert numbers(found["solution"]) == approx(numbers(solve("parameters.a=50")["solution"]))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["series.parameters.a=[0, 0, -1.1]"], "Step 2 of the series: equation.conductivity"),
        (["series.source=[1, 'log(x - 0.5)']"], "series.source.1 is NaN"),
        (["series.source=[1, 'xx']"], "series.source.1 = 'xx': unknown name"),
        (["series.source=[1]", "series.parameters.a=[1, 2]"], "must have one length"),
        (["series.parameters.aa=[1]"], "Did you mean a?"),
        (["series.boundary.xmin=[1]"], "series.boundary.xmin names no entry"),
        (["series.parameters.a=[1, 2]", "boundary=[{on='x < a', value=0}]"], "cannot use a"),
        ([SIDES, f"series.boundary.xmax={['y'] * 51}"], "more than 50 formulas"),
    ],
)
def test_refusals(settings, words):
    assert words in refusal(*settings)


def test_names_stay_text_in_csv_json_and_xml():
    name = 'mid<&"dle>'
    sides = f"boundary=[{{on={json.dumps(name)}, value=1}}, {{on='=east', value=0}}]"
    series = "series.boundary={'=east'=['-1+1', '+x']}"
    found = solve(write_two_regions(), sides, series, "fields.µ=2", "fields.solution=3")
    assert list(found["solution"]["boundary_flux"]) == [name, "=east"]
    rows = table("out/series.csv")
    assert [row["boundary.=east"] for row in rows] == ["'-1+1", "'+x"]
    assert float(rows[1][f"outflow {name}"]) == found["solution"]["boundary_flux"][name]
    last = grids()[1]
    assert (set(last["µ"]), set(last["field:solution"])) == ({2}, {3})
