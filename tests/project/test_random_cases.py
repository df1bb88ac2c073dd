"""Seeded random problems and commands. `make test-random` runs all of them."""

import json
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from combinations import KINDS, LAWS, combination
from commands import attempt, grids, on_ranks, summary, table
from models import CELL_TYPES
from random_cases import TOLERANCES, exact_solution, examine, image_case, random_case, true_errors

from lod_fenicsx import LodWarning


def check(cases, **options):
    nets, plain, told, worst, solvers = [], [], [], 0.0, Counter()
    by_default = []
    for case in cases:
        runs = examine(case, **options)
        by_default.append(max(runs["default"].get("errors", [np.inf])))
        for key in (*TOLERANCES, "default"):
            run, tolerance = runs[key], 1e-3 if key == "default" else key
            assert "failure" not in run, (case.description, tolerance, run)
            assert run["uncertainty"] < 0.1 * min(TOLERANCES), case.description
            # A warning says that rounding keeps the outflows from the tolerance.
            errors = run["errors"][:1] if run["warned"] else run["errors"]
            assert max(errors) <= tolerance, (case.description, tolerance, run)
            nets.append((run["fallback"], run["warned"]))
            worst = max(worst, max(errors) / tolerance)
            solvers[run["solver"]] += 1
        run = runs[None]
        assert "failure" not in run, (case.description, run)
        error = max(run["errors"])
        assert error >= 0.03 if run["warned"] else error <= 0.2, (case.description, run)
        plain.append([run["estimates"], run["errors"]])
        told.append(run["warned"])
    estimates, errors = np.array(plain).transpose(1, 2, 0)
    share, warned = np.mean(nets, axis=0)
    print(f"\n{len(nets)} solves: safety net in {share:.1%}, rounding warning in {warned:.1%}")
    print(f"largest true error over tolerance: {worst:.2f}; linear solvers: {dict(solvers)}")
    sizes, told = errors.max(axis=0), np.array(told)
    print(f"largest error with no option set: {max(by_default):.2g}")
    print(f"basis: quartiles and 90% of the error {np.quantile(sizes, [0.25, 0.5, 0.75, 0.9])}")
    print(f"warned in {told.mean():.0%}, from {sizes[told].min(initial=np.inf):.3f} on")
    print(f"largest error without a warning: {sizes[~told].max(initial=0):.3f}")
    assert share < 0.05
    # Estimates do not resolve errors below these.
    for name, estimate, error, least in zip(
        ("H1", "outflows"), estimates, errors, (1e-9, 1e-5), strict=True
    ):
        ratios = estimate[error > least] / error[error > least]
        print(f"{name}: estimate / error {ratios.min():.2f} to {ratios.max():.2f} in {len(ratios)}")
        assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.95 and ratios.min() > 0.1


@pytest.mark.parametrize("name", ["auto", "stars"])
@pytest.mark.slow
def test_a_few_cases_that_share_their_forms(name):
    cases = (random_case(seed, ["triangle"], ["linear", "cubic"]) for seed in range(10))
    check(cases, linear_solver=name)


@pytest.mark.long
@pytest.mark.timeout(3000)
@pytest.mark.parametrize("name", ["auto", "direct", "multigrid", "amg", "stars"])
def test_500_cases(name):
    check((random_case(seed) for seed in range(500)), linear_solver=name)


@pytest.mark.long
@pytest.mark.timeout(3000)
def test_rounds_in_the_basis_meet_the_tolerance_in_500_cases():
    worst, in_basis = 0.0, 0
    for case in map(random_case, range(500)):
        m, problem = case.model, case.model.problem(solve_in="basis", tolerance=1e-2)
        with warnings.catch_warnings(action="ignore", category=LodWarning):
            found = problem.solve().copy(), np.array(problem.boundary_fluxes())
            *exact, _ = exact_solution(m, m.solve(tolerance=1e-5))
        worst = max(worst, *true_errors(m, *found, *exact))
        assert worst <= 1e-2, case.description
        in_basis += problem.report.solve_in == "basis"
    print(f"\n{in_basis} stay in the basis, and the largest error is {worst:.2g}")
    assert in_basis >= 450


@pytest.mark.long
@pytest.mark.timeout(3000)
@pytest.mark.parametrize("name", ["auto", "direct", "multigrid", "amg", "stars"])
def test_images_in_3d(name):
    check(map(image_case, range(18)), linear_solver=name)


@pytest.mark.long
@pytest.mark.parametrize("name", ["auto", "direct", "multigrid", "amg", "stars"])
def test_a_sample_for_several_ranks(name):
    cases = [*(random_case(seed, ["triangle"], ["cubic"]) for seed in range(4)), image_case(6)]
    check(cases, linear_solver=name)


def outcomes(cases, name, ranks, **method):
    """The result of each case's last command, or of its first that failed."""
    lines = [case.lines(name, **method) for case in cases]
    flat = [words for some in lines for words in some]
    results = iter(
        on_ranks(ranks, flat, timeout=60 + 20 * len(flat))
        if ranks > 1
        else [attempt(*w) for w in flat]
    )
    own = [[next(results) for _ in some] for some in lines]
    return [next((one for one in some if one.returncode), some[-1]) for some in own]


def numbers(case, name):
    """Groups of numbers that a command has written, each with a common scale."""
    out = case.folder(name)
    if case.kind == "effective":
        found = json.loads(Path(out, "effective.json").read_text())
        return {key: found.get(key, []) for key in ("tensor", "responses")}
    if case.kind == "study":
        return {"errors": [[row["h1"], row["l2"]] for row in table(f"{out}/study.csv")]}
    found, fields = summary(out), []
    for grid in grids(out):
        # Each rank's piece has its own copy of the nodes that it shares.
        centres = grid.point_data_to_cell_data()
        order = np.lexsort(grid.cell_centers().points.round(9).T)
        active = grid["active"] if "active" in grid.cell_data else np.ones(grid.n_cells)
        fields.append(centres["solution"][order][active[order] > 0].ravel())
    entries = found.get("history") or [one["solution"] for one in found.get("series", [found])]
    return {
        "solution": np.concatenate(fields),
        "outflows": [list(entry["boundary_flux"].values()) for entry in entries],
    }


def distance(case, name, other):
    """The largest relative difference between the results of two commands."""
    worst, found = 0.0, numbers(case, name)
    for key, values in numbers(case, other).items():
        a, b = np.array(found[key], float), np.array(values, float)
        assert a.shape == b.shape and np.isfinite([a, b]).all(), key
        # Loads are about 1. Errors are relative already, and so need no scale.
        scale = 1.0 if key == "errors" else max(np.abs(b).max(initial=0), 1e-3)
        worst = max(worst, np.abs(a - b).max(initial=0) / scale)
    return worst


def check_command(case, result, ranks, alone):
    """Compare a command's result with that on one rank, and with the fine solution."""
    assert result.returncode == alone.returncode, result.stderr
    if result.returncode:
        error = result.stderr.splitlines()[-1]
        assert result.returncode == 2, error
        assert any(word in error for word in case.grounds_for_refusal()), error
        return
    assert "encountered in" not in result.stderr
    tolerance = case.tolerance or (5e-5 if case.kind == "effective" else None)
    bound = 2 * tolerance if tolerance else 1e-6
    if case.kind in ("steady", "series"):
        errors = check_against_the_reference(case, ranks)
        if not tolerance and "inactive" in case.traits:
            # Beside inactive cells, the spectral modes are nearly dependent. So rounding decides
            # on a part of the method's error, and only that error bounds the difference.
            bound += max(errors + check_against_the_reference(case, 1))
    elif tolerance and case.kind == "time":
        # Adaptive steps need not be the same in two runs.
        bound += case.tables["time"].get("step_tolerance", 0)
        assert distance(case, ranks, "exact") < bound
        history = summary(case.folder(ranks))["history"]
        assert all(entry["estimated_error"] <= tolerance for entry in history)
    assert distance(case, ranks, 1) < bound


def check_against_the_reference(case, name):
    """Each solve meets its tolerance, or else estimates its error. Returns the errors."""
    found = summary(case.folder(name))
    solves = found.get("series", [found])
    for solve in solves:
        error, estimate = solve["errors"]["h1"], solve["estimated_error"]
        if case.tolerance:
            assert error <= case.tolerance
            own, fine = (
                np.array(list(solve[key]["boundary_flux"].values()))
                for key in ("solution", "reference")
            )
            slack = case.tolerance * np.abs(fine).max(initial=0) + 1e-7
            assert np.abs(own - fine).max(initial=0) <= slack
        elif estimate is not None and error > 1e-6:
            assert error / 3 < estimate < 3 * error
    return [solve["errors"]["h1"] for solve in solves]


def check_commands(cases, counts):
    """Returns how many of the cases that worked had each trait."""
    in_time = [case for case in cases if case.tolerance and case.kind == "time"]
    outcomes(in_time, "exact", 1, tolerance=1e-8, check="always")
    results = {ranks: outcomes(cases, ranks, ranks) for ranks in counts}
    for ranks in counts:
        for case, result, alone in zip(cases, results[ranks], results[1], strict=True):
            try:
                check_command(case, result, ranks, alone)
            except AssertionError as error:
                raise AssertionError(f"on {ranks} ranks: {case}") from error
    worked = [case for case, alone in zip(cases, results[1], strict=True) if not alone.returncode]
    print(f"\n{len(worked)} of {len(cases)} commands work, and the others are refused by name")
    assert len(worked) > 0.7 * len(cases)
    return Counter(trait for case in worked for trait in case.traits)


@pytest.mark.ranks
@pytest.mark.slow
def test_a_few_commands_that_share_their_forms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = [combination(seed, ["interval"], ["linear"], [""]) for seed in range(10)]
    assert {*KINDS, "periodic", "inactive"} <= check_commands(cases, (1, 2)).keys()


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.timeout(3000)
@pytest.mark.parametrize(
    ("ranks", "seeds"), [(2, range(150)), (3, range(150, 200))], ids=["2", "3"]
)
def test_random_commands_work_or_are_refused_by_name(ranks, seeds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Where there are fewer cores than ranks, MPICH's ranks then sleep while they wait.
    monkeypatch.setenv("MPIR_CVAR_ENABLE_HEAVY_YIELD", str(int(ranks > 2)))
    traits = check_commands([combination(seed) for seed in seeds], (1, ranks))
    print(dict(traits))
    wanted = *KINDS, *CELL_TYPES, *LAWS, "periodic", "inactive", "tolerance", "no tolerance"
    assert all(traits[trait] >= 3 for trait in wanted) and traits["curved"] and traits["two fields"]


def bounded(case):
    """The same case, with u at most 0.02 on a closed side. None if it has no such side."""
    *others, last = case.tables.get("boundary", [{}])
    if "inflow" not in last or "mean" in case.tables["method"] or case.kind == "study":
        return None
    most = [0.02] * len(last["inflow"]) if isinstance(last["inflow"], list) else 0.02
    method = {"tolerance": 1e-4} | case.tables["method"]
    tables = case.tables | {"boundary": [*others, last | {"at_most": most}], "method": method}
    return replace(case, tables=tables, flags=[f for f in case.flags if f != "--reference"])


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.timeout(1500)
def test_bounds_work_with_random_options_or_are_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drawn = (combination(seed, ["interval", "triangle", "quadrilateral"]) for seed in range(90))
    cases = [*filter(None, map(bounded, drawn))]
    outcomes(cases, "exact", 1, tolerance=1e-8)
    worked = 0
    for case, *results in zip(cases, outcomes(cases, 1, 1), outcomes(cases, 2, 2), strict=True):
        for ranks, result in enumerate(results, 1):
            if result.returncode:
                grounds = [*case.grounds_for_refusal(), "cannot be combined with bounds"]
                assert any(word in result.stderr for word in grounds), (case, result.stderr)
            else:
                bound = 2 * case.tolerance + case.tables.get("time", {}).get("step_tolerance", 0)
                assert distance(case, ranks, "exact") < bound, case
                worked += 1
    print(f"{worked // 2} of {len(cases)} commands work")
    assert worked > len(cases)
