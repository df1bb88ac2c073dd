import tomllib
from pathlib import Path

import fits
import numpy as np
import pytest
from commands import command, grids, on_ranks, summary, table
from fits import WELLS, ZONES, fit, fitting, five_zones, heads, values, write_rows
from pytest import approx
from scipy.special import exp1

from lod_fenicsx.calibration.response import Response
from lod_fenicsx.errors import ConvergenceError

pytestmark = pytest.mark.slow
WIDE = {"low": 1e-3, "high": 1e3}
TEN_TIMES_OFF = {name: k * 10.0 ** (-1) ** i for i, (name, k) in enumerate(ZONES.items())}


def zones_from_exact_heads(**start):
    write_rows([["x", "y", "value"], *np.column_stack([WELLS, heads(five_zones())])])
    fitting(five_zones(**start), dict.fromkeys(start, WIDE))


@pytest.fixture
def checked_jacobians(monkeypatch):
    """Compares the first Jacobian of a fit with central differences, and then ends the fit."""
    jacobian, errors = Response.jacobian, []

    def checked(self):
        found, here = jacobian(self), self._unknowns
        change = np.random.default_rng(0).normal(size=(len(here), 2)) * 1e-3
        expected = [(self.values(here + d) - self.values(here - d)) / 2 for d in change.T]
        errors.append(np.abs(found @ change - np.transpose(expected)).max() / np.ptp(expected))
        raise ConvergenceError("checked")

    monkeypatch.setattr(Response, "jacobian", checked)
    monkeypatch.setattr("lod_fenicsx.calibration.response.FIT_TOLERANCE", 1e-9)
    monkeypatch.setattr("lod_fenicsx.calibration.response._OF_FIELDS", 1e-5)
    return errors


def test_five_zones_are_recovered_and_the_fitted_case_runs():
    zones_from_exact_heads(**TEN_TIMES_OFF)
    found = fit("--plot")
    assert found["converged"] and found["format"] == 1 and found["solves"] < 25
    assert values(found) == approx(ZONES, rel=1e-3)
    assert Path("out/fit.png").stat().st_size > 10_000
    command("solve", "out/fitted.toml", "-o", "again")
    computed = [float(row["computed"]) for row in table("out/residuals.csv")]
    assert list(summary("again")["solution"]["probes"].values()) == approx(computed, rel=1e-3)


@pytest.mark.ranks
def test_two_ranks_find_the_same_zones_and_field():
    zones_from_exact_heads(**TEN_TIMES_OFF)
    field = "fit.fields.k={cells=[3, 2], sigma=0.05, correlation_length=0.5}"
    noisy = ["--set", field, "--set", "fit.observations.sigma=0.01", "--set", "parameters.k3=0.5"]
    lines = [["fit", "case.toml", "-o", "two"], ["fit", "case.toml", "-o", "field", *noisy]]
    assert [result.returncode for result in on_ranks(2, lines)] == [0, 0]
    assert values(fits.record("two")) == approx(ZONES, rel=1e-3)
    assert values(fits.record("field")) == approx(values(fit(*noisy)), rel=1e-3)


def test_a_soil_is_recovered_in_time():
    def column(alpha, n):
        return {
            "mesh": {"cells": [10], "refinement": 8},
            "parameters": {"alpha": alpha, "n": n},
            "equation": {
                "storage": "van_genuchten_water_content(u, 0.05, 0.4, alpha, n)",
                "flux": "van_genuchten_mualem(u, grad_u + vector(1), 0.02, alpha, n)",
            },
            "boundary": [{"on": "xmin", "value": 0}, {"on": "xmax", "inflow": 0.005}],
            "time": {"end": 24, "initial": "-x", "outputs": 8},
            "output": {"probes": {"top": [0.9], "middle": [0.5]}},
        }

    history = fits.solved(column(2.0, 1.8))["history"]
    rows = [[name, one["time"], head] for one in history for name, head in one["probes"].items()]
    write_rows([["name", "time", "value"], *rows])
    limits = {"alpha": {"low": 0.05, "high": 30}, "n": {"low": 1.1, "high": 4}}
    fitting(column(0.2, 3.9), limits)
    assert values(fit()) == approx({"alpha": 2.0, "n": 1.8}, rel=1e-3)


def test_the_pumping_test_gives_theis_values():
    command("example", "pumping")
    times = np.geomspace(0.002, 1, 12)
    theis = {
        n: 800 / (1000 * np.pi) * exp1(r**2 * 2e-7 / times)
        for n, r in [("near", 100), ("far", 300)]
    }
    rows = [[name, *row] for name, own in theis.items() for row in zip(times, own, strict=True)]
    write_rows([["name", "t", "drawdown"], *rows], "exact.csv")
    command("fit", "pumping.toml", "-o", "out", "--set", "fit.observations.file=exact.csv")
    assert values(fits.record()) == approx({"T": 250, "S": 2e-4}, rel=0.02)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("has_sigma", [True, False])
def test_the_intervals_hold_the_truth_in_90_to_99_of_100_fits(has_sigma):
    exact, hits = heads(five_zones()), []
    fitting(five_zones(), dict.fromkeys(ZONES, WIDE))
    for seed in range(100):
        noisy = exact + np.random.default_rng(seed).normal(0, 0.005, len(exact))
        write_rows([["x", "y", "value"], *np.column_stack([WELLS, noisy])])
        found = fit(*["--set", "fit.observations.sigma=0.005"] * has_sigma)["parameters"]
        hits.append(
            [one["interval"][0] <= ZONES[k] <= one["interval"][1] for k, one in found.items()]
        )
    print(counts := np.sum(hits, axis=0))
    assert ((counts >= 90) & (counts <= 99)).all()


def test_the_standard_errors_are_those_of_a_linear_regression():
    """Without a source, u = a + (b - a) x."""
    x, rng = np.linspace(0.1, 0.9, 12), np.random.default_rng(1)
    measured = 2 + 3 * x + rng.normal(0, 0.1, len(x))
    write_rows([["x", "value"], *zip(x, measured, strict=True)])
    sides = [{"on": "xmin", "value": "a"}, {"on": "xmax", "value": "b"}]
    case = {"mesh": {"cells": [4], "refinement": 2}, "equation": {"conductivity": 1}}
    fitting(case | {"parameters": {"a": 0, "b": 1}, "boundary": sides}, {"a": {}, "b": {}})
    design = np.column_stack([1 - x, x])
    expected, (squares,), *_ = np.linalg.lstsq(design, measured)
    covariance = np.linalg.inv(design.T @ design)
    for words, variance in [((), squares / 10), (("--set", "fit.observations.sigma=0.1"), 0.01)]:
        found = fit(*words)
        assert list(values(found).values()) == approx(expected, rel=1e-4)
        errors = [entry["standard_error"] for entry in found["parameters"].values()]
        assert errors == approx(np.sqrt(variance * covariance.diagonal()), rel=1e-4)
        assert found["correlations"]["a"]["b"] == approx(covariance[0, 1] / covariance[0, 0])
    found = fit("--set", "fit.observations.sigma=0.001")
    assert "times as large as sigma" in found["warnings"][0]
    assert found["parameters"]["a"]["standard_error"] ** 2 == approx(
        squares / 10 * covariance[0, 0], rel=1e-3
    )


def test_parameters_that_act_alike_or_not_at_all_or_end_at_a_limit_are_named():
    zones_from_exact_heads()
    case = five_zones(k1=2.0, twin=1.0, idle=1.0, k4=5.0)
    case["fields"]["k"] = case["fields"]["k"].replace("k1", "k1 * twin")
    case["output"]["integrals"] = {"other": "idle * u"}
    fitting(case, {"k1": WIDE, "twin": WIDE, "k2": WIDE, "idle": {}, "k4": {"high": 6}})
    found = fit()
    assert found["undetermined"] == [["k1", "twin"], ["idle"]]
    entries = found["parameters"]
    assert [k for k, entry in entries.items() if entry["standard_error"]] == ["k2"]
    assert entries["k4"]["limit"] == "high" and entries["k4"]["value"] == approx(6, rel=1e-3)
    assert len(found["warnings"]) == 3


def test_a_trial_point_that_fails_shortens_the_step():
    """The first step of a linear scale takes the conductivity to zero."""
    write_rows([["x", "y", "value"], *np.column_stack([WELLS, heads(five_zones())])])
    case = five_zones(k3=3.0)
    case["fields"]["k"] = case["fields"]["k"].replace("k3", "(k3 - 0.1) * 1.5")
    fitting(case, {"k3": {}})
    found = fit()
    assert found["failed_solves"] and values(found) == approx({"k3": 0.3}, rel=1e-3)


def test_a_fit_that_has_not_converged_says_so_everywhere(monkeypatch):
    zones_from_exact_heads(**TEN_TIMES_OFF)
    seen, solve = [], Response.values

    def watched(self, unknowns):
        seen.extend([fits.record()] if Path("out/fit.json").exists() else [])
        return solve(self, unknowns)

    monkeypatch.setattr(Response, "values", watched)
    monkeypatch.setattr("lod_fenicsx.calibration.search._MOST_RUNS", 4)
    found = fit(status=1)
    misfits = [one["misfit"] for one in (*seen, found)]
    assert len(misfits) == 4 and misfits == sorted(misfits, reverse=True)
    assert not any(one["converged"] for one in (*seen, found))
    assert found["parameters"]["k1"]["standard_error"] is None
    assert "NOT converged" in (text := Path("out/fitted.toml").read_text())
    assert tomllib.loads(text)["parameters"]["k1"] == values(found)["k1"]


def test_a_field_is_fitted_down_to_the_noise():
    x, y = np.meshgrid(*[(np.arange(8) + 0.5) / 8] * 2)
    np.save("true.npy", true := np.sin(5 * x) * np.cos(3 * y) + 0.3)
    np.save("start.npy", np.full((2, 2), 0.3))
    wells = np.random.default_rng(0).uniform(0, 1, (80, 2))
    case = five_zones() | {"equation": {"conductivity": "exp(k)", "source": 4}}
    case["output"]["probes"] = {f"w{k}": point.tolist() for k, point in enumerate(wells)}
    exact = heads(case | {"fields": {"k": {"file": "true.npy"}}})
    noisy = exact + np.random.default_rng(1).normal(0, 0.002, len(exact))
    write_rows([["x", "y", "value", "sigma"], *np.column_stack([wells, noisy, 0 * noisy + 0.002])])
    prior = {"k": {"cells": [8, 8], "sigma": 1, "correlation_length": 0.4}}
    fitting(case | {"fields": {"k": {"file": "start.npy"}}}, {}, fields=prior)
    # The 64 cells can take up all but a fifth of the 80 squares of the noise.
    assert 0.3 < fit("--plot")["misfit"] < 1.1 and Path("out/fitted.png").exists()
    assert np.corrcoef(np.load("out/k_change.npy").ravel(), true.ravel())[0, 1] > 0.9
    command("solve", "out/fitted.toml", "-o", "again", "--set", "method.tolerance=1e-7")
    computed = [float(row["computed"]) for row in table("out/residuals.csv")]
    assert list(summary("again")["solution"]["probes"].values()) == approx(computed, rel=1e-5)
    assert grids("again")[0]["k"].mean() == approx(0.3 + np.load("out/k_change.npy").mean())


EVERYWHERE = {
    "mesh": {"cells": [3, 3], "refinement": 2},
    "parameters": {"a": 1.0, "b": 2.0, "c": 0.5, "twice": "2 * a"},
    "fields": {"f": "b * x", "k": "exp(f) + c"},
    "equation": {"conductivity": "k * (1 + u**2)", "source": "twice", "reaction": "b * u"},
    "boundary": [{"on": "xmin", "value": "c * y"}, {"on": "ymax", "inflow": "a - c * u"}],
    "point_source": [{"at": [0.6, 0.3], "rate": "b**2"}],
    "output": {"probes": {"p": [0.7, 0.7]}, "integrals": {"heat": "c * k * u"}},
}
IN_TIME = {
    "parameters": EVERYWHERE["parameters"] | {"tide": "a * sin(3 * t)"},
    "equation": EVERYWHERE["equation"] | {"storage": "c * k * u", "source": "twice + tide"},
    "time": {"end": 0.5, "step": 0.1, "outputs": 1, "initial": "b * x"},
}
VARIANTS = {
    "steady": {},
    "bound": {"boundary": [*EVERYWHERE["boundary"], {"on": "xmax", "at_most": "a * 0.3 + y"}]},
    "degree_2": {"mesh": {"cells": [3, 3], "refinement": 1, "degree": 2}},
    "in_time": IN_TIME,
    "steady_start": IN_TIME | {"time": IN_TIME["time"] | {"initial": "steady"}},
    "tidal_boundary": IN_TIME
    | {"boundary": [{"on": "xmin", "value": "tide"}, {"on": "ymax", "inflow": "tide * u"}]},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_jacobian_follows_parameters_and_fields_everywhere(name, checked_jacobians):
    case, names = EVERYWHERE | VARIANTS[name], ["p", "heat", "xmin", "ymax"]
    names += ["xmax"] * (name == "bound")
    times = [[0.2], [0.5]] if "time" in case else [[]]
    rows = [[one, 1.0, 1.0, *time] for time in times for one in names]
    rows += [["p", 1.0, 1.0, 0.0]] * ("time" in case)
    write_rows([["name", "value", "sigma", *["time"] * len(times[0])], *rows])
    prior = {"f": {"cells": [2, 3], "sigma": 1, "correlation_length": 0.4}}
    fitting(case, {"a": {}, "b": {"low": 0.1}, "c": {"low": 0, "high": 3}}, fields=prior)
    assert "checked" in command("fit", "case.toml", status=1).stderr
    assert checked_jacobians[0] < 1e-5


def test_a_body_is_fitted_to_displacements_and_a_reaction():
    def body(E, nu):
        pulled = {"on": "xmax", "component": 0, "value": 0.01}
        return {
            "mesh": {"cells": [3, 3], "refinement": 2},
            "parameters": {"E": E, "nu": nu},
            "equation": {"components": 2, "flux": "hooke(grad_u, E, nu)"},
            "boundary": [{"on": "xmin", "value": [0, 0]}, pulled],
            "output": {"probes": {"corner": [1, 1]}},
        }

    found = fits.solved(body(200.0, 0.3))["solution"]
    shrink, force = found["probes"]["corner"][1], found["boundary_flux"]["xmax"][0]
    rows = [["", 1, 1, 1, shrink, 1e-6], ["xmax.0", "", "", "", force, 1e-3]]
    write_rows([["name", "x", "y", "component", "value", "sigma"], *rows])
    fitting(body(20.0, 0.1), {"E": {"low": 1}, "nu": {"low": 0, "high": 0.45}})
    assert values(fit()) == approx({"E": 200, "nu": 0.3}, rel=1e-3)
