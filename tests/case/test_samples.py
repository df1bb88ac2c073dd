"""Sample i of an ensemble is `solve` with that seed, whatever was solved before it."""

from pathlib import Path

import numpy as np
import pytest
from commands import command, grids, solve, table
from ensembles import FIELD, FINE, IN_TIME, NO_MESH_ERROR, SQUARE, WELL, ensemble, flat
from scipy import stats

from lod_fenicsx.case.random_fields import RandomParameter

COUNT = 3
A = "parameters.a={random='uniform', low=0.5, high=2}"
NAMED = "output.integrals={mass='u', flow='flux'}", "output.maxima={slope='abs(grad_u[0])'}"
PORES = "fields.k={random='uniform', low=0, high=1, cells=[8, 8]}", "fields.c=where(k > 0.25, 1, 0)"
BODY = (
    "equation={components=2, flux='hooke(grad_u, k, 0.3)', source=[0, -1]}",
    "boundary=[{on='xmin', value=[0, 0]}]",
    "output.maxima={stress='von_mises'}",
)
CASES = {
    "all outputs": (
        *SQUARE, *NAMED, "output.fields={square='u**2', k='k'}", "output.conservative_flux=true"
    ),
    "krylov": (*SQUARE, "mesh.refinement=32", "equation.conductivity=k * (1 + u**2)"),
    "parameters": (
        FINE, A, "parameters.b=2 * a", "equation.reaction=b * u",
        "boundary=[{on='xmin', value='a * y'}, {on='xmax', inflow='b'}]",
        "point_source=[{at=[0.6, 0.3], rate='-b'}]",
    ),
    "pores": (*SQUARE, *PORES, "equation.conductivity=c", "fields.f=0"),
    "paper's method": (FIELD,),
    "series": (*SQUARE, "fields.f=a * x", "series.parameters.a=[1, 5, 2]"),
    "in time": (*SQUARE, *IN_TIME, A, "fields.f=a * t", "time.initial=k", *NAMED),
}  # fmt: skip
LONG_CASES = {
    "mean": (FIELD, "method={mean=1, tolerance=1e-4}", "fields.f=x - 0.5"),
    "bounds": (*SQUARE, "boundary=[{on='xmin', value=0}, {on='xmax', at_most=0.3}]"),
    "body": (FIELD, FINE, *BODY),
    "lumped in some": (
        *SQUARE, "fields.k=0.03", A, "parameters.a.seed=3", "equation.reaction=a * grad_u[0]"
    ),
    "dry cells": (*SQUARE, "equation.conductivity=k * max(u - 0.3 * x, 0)"),
    "pores and a well in degree 2": (
        *CASES["pores"], "mesh.degree=2", "point_source=[{at=[0.5, 0.5], rate=1}]"
    ),
    "steady start": (
        *SQUARE, *IN_TIME, A, "time.initial=steady", "parameters.b=where(t < a / 20, 1, a)",
        "boundary.0.value=b", "equation.source=b * f", "output.fields_every=3",
    ),
    "tensor and exponent": (
        FINE, A, "parameters.K=matrix(a, 0.2, 0.2, 1)", "equation.conductivity=K * (1 + u**2)**a"
    ),
    "periodic": (*SQUARE, "mesh.periodic=['y']"),
    "axisymmetric": (*SQUARE, "mesh.axisymmetric=true", "boundary=[{on='xmax', value=0}]", *NAMED),
    "padded image": (*SQUARE, "mesh={refinement=4}", "fields.k.cells=[15, 13]"),
    "soil": (
        FINE, "parameters.n={random='uniform', low=1.3, high=2.5}", "mesh.cells=[1, 4]",
        "equation={storage='van_genuchten_water_content(u, 0.05, 0.4, 2, n)', "
        "flux='van_genuchten_mualem(u, grad_u + vector(0, 1), 0.1, 2, n)'}",
        "boundary=[{on='ymax', value=0}]", "time={end=0.1, initial=-1, outputs=2, step=0.01}",
    ),
    "reduced steps": (*SQUARE, *IN_TIME, "mesh.refinement=32"),
}  # fmt: skip


def solved_alone(row, settings):
    """The summary of `solve` with the seeds and parameters of a row of samples.csv."""
    given = [f"{key}={row[key]}" for key in row if key.startswith(("parameters.", "fields."))]
    return solve(*settings, *given, out=f"alone{row['sample']}")


def assert_as_solve(settings, accuracy=1e-9):
    found = ensemble(COUNT, *settings)
    rows = table("out/samples.csv")
    alone = [solved_alone(row, settings) for row in rows]
    for row, summary in zip(rows, alone, strict=True):
        expected = flat(summary["solution"])
        expected = {key: np.nan if value is None else value for key, value in expected.items()}
        assert {key: float(row[key]) for key in expected} == pytest.approx(
            expected, rel=accuracy, abs=accuracy, nan_ok=True
        )
    for name in {"history", "series"} & found.keys():
        for entry, *own in zip(found[name], *(one[name] for one in alone), strict=True):
            outputs = [flat(one.get("solution", one)) for one in own]
            keys = outputs[0].keys() - {"time", "date", "steps", "estimated_error", "has_fields"}
            for key in (key for key in keys if outputs[0][key] is not None):
                mean = np.mean([one[key] for one in outputs])
                assert entry["statistics"][key]["mean"] == pytest.approx(mean, accuracy, accuracy)
    steps = zip(grids("out", "ensemble"), *(grids(f"alone{k}") for k in range(COUNT)), strict=True)
    for moments, *own in steps:
        for name in (name for name in moments.array_names if name.startswith("mean")):
            source = name.removeprefix("mean:") if name != "mean" else "solution"
            source = f"output:{source}" if f"output:{source}" in own[0].array_names else source
            values = np.array([grid[source] for grid in own])
            size = accuracy * np.nanmax(abs(values))
            np.testing.assert_allclose(moments[name], values.mean(axis=0), 0, size)
            np.testing.assert_allclose(
                moments[f"std{name[4:]}"], values.std(axis=0, ddof=1), 0, size
            )
    return found, alone


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) for name in CASES]
    + [pytest.param(name, marks=pytest.mark.long) for name in LONG_CASES],
)
def test_each_sample_equals_solve(name):
    _, alone = assert_as_solve([*(CASES | LONG_CASES)[name], WELL, NO_MESH_ERROR])
    assert len({one["solution"]["l2_norm"] for one in alone}) == COUNT
    names = set(grids("out", "ensemble")[-1].array_names)
    if name == "all outputs":
        assert {"mean:square", "std:k", "mean:conservative_flux", "mean:facet_flux"} < names
    if name == "body":
        assert "std:von_mises" in names
    if name == "lumped in some":
        # Sample 0 needs the lumped scheme, and a later sample must not inherit it.
        peclet = [float(row["parameters.a"]) / 16 / 0.03 for row in table("out/samples.csv")]
        assert peclet[0] > 2 > min(peclet)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("dam", ()),
        ("wells", ()),
        ("plate", (A, "equation.flux=hooke(grad_u, E, a / 5)")),
        ("heating", ("parameters.pitch={random='uniform', low=3e-4, high=5e-4}", "time.end=80")),
    ],
)
def test_the_samples_of_an_example_equal_solve(name, settings):
    command("example", name)
    Path(f"{name}.toml").replace("case.toml")
    assert_as_solve([*settings, "mesh.refinement=4", NO_MESH_ERROR])


@pytest.mark.slow
def test_the_mesh_error_is_that_of_solve():
    settings = *SQUARE, WELL
    found, alone = ensemble(2, *settings), solve(*settings, "output.mesh_error=full", out="alone")
    assert found["mesh_error"] == {"sample": 0} | alone["mesh_error"]


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"random": "uniform", "low": -1, "high": 3}, stats.uniform(-1, 4)),
        ({"random": "normal", "mean": 2, "sigma": 3}, stats.norm(2, 3)),
        ({"random": "lognormal", "median": 5, "sigma": 0.5}, stats.lognorm(0.5, scale=5)),
    ],
)
def test_parameters_have_their_distribution_and_are_independent(keys, law):
    spec = RandomParameter(**keys)
    a, b = (np.array([spec.draw(name, k) for k in range(2000)]) for name in "ab")
    assert stats.kstest(a, law.cdf).pvalue > 0.01
    for x, y in ((a, b), (a[1:], a[:-1]), (a[1:], b[:-1])):
        assert abs(stats.spearmanr(x, y).statistic) < 3 / 2000**0.5
    assert spec.quantile(0.5) == pytest.approx(law.median())
    assert RandomParameter(**keys, seed=7).draw("a", 3) == a[10]


@pytest.mark.slow
def test_solve_takes_the_median_of_a_parameter():
    random = solve("parameters.a={random='lognormal', median=3, sigma=2}")
    assert random["solution"] == solve("parameters.a=3")["solution"]
    assert random["case"]["parameters"]["a"]["sigma"] == 2
