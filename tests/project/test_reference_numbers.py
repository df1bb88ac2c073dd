"""Against an independent implementation. `make reference` runs every row."""

import numpy as np
import pytest
from launch import DATA, needs_data
from models import max_abs, paper_case, reference_rows, spe10_model

ERRORS, SPE10 = reference_rows("errors.csv"), reference_rows("spe10.csv")
CASES = ["periodic_f1", "periodic_f2", "random_cubic", "richards"]
QUICK = ["periodic_f1"]


def long_unless(is_quick):
    return () if is_quick else pytest.mark.long


def row_id(row):
    results = {"h1", "l2", "macro_l2", "fine_flux", "lod_flux"}
    return "-".join(value for key, value in row.items() if value and key not in results)


def error_cases():
    for row in ERRORS:
        quick = row["coarse_cells"] == "16" and row["layers"] != "3" and row["case"] in QUICK
        yield pytest.param(row, "condensed", id=row_id(row), marks=long_unless(quick))
        if row["case"] == "periodic_f1" and row["method"] == "galerkin":
            yield pytest.param(row, "petsc", id=row_id(row) + "-petsc", marks=pytest.mark.long)


@pytest.mark.parametrize(("row", "solver"), list(error_cases()))
def test_errors(row, solver, record_property):
    m, fine = paper_case(row["case"], int(row["coarse_cells"]))
    if row["method"] == "coarse_fem":
        inside = m.inside(layers=0)
        u = coarse = inside.space.write(inside.solve_coarse_fem(inside.space.zeros()))
    else:
        problem = m.problem(
            layers=int(row["layers"]),
            formulation=row["method"],
            linearization=row["linearization"],
            linearize_at=row["point"],
            corrector_solver=solver,
        )
        u = problem.solve()
        coarse = problem.basis.coarse_part(u)
    found = m.error(u, fine), m.error(u, fine, m.l2_norm), m.error(coarse, fine, m.l2_norm)
    expected = [float(row[key]) for key in ("h1", "l2", "macro_l2")]
    record_property("deviation", float(np.abs(np.divide(found, expected) - 1).max()))
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "row",
    [pytest.param(r, marks=long_unless(r["case"] in QUICK)) for r in reference_rows("fine.csv")],
    ids=lambda row: row["case"],
)
def test_fine_solutions(row):
    m, fine = paper_case(row["case"], 16)
    found = m.seminorm(fine), m.l2_norm(fine), max_abs(fine.x.array)
    assert found == pytest.approx(
        [float(row[k]) for k in ("h1_seminorm", "l2_norm", "max")], rel=1e-8
    )


def spe10_layer(layer, cells=(6, 22)):
    return spe10_model(np.loadtxt(DATA / "fields" / f"spe10_layer{layer}.txt"), cells)


@needs_data
@pytest.mark.parametrize(
    "row", [pytest.param(r, marks=long_unless(r["coarse_x"] == "6")) for r in SPE10], ids=row_id
)
def test_spe10(row, record_property):
    m = spe10_layer(row["layer"], (int(row["coarse_x"]), int(row["coarse_y"])))
    problem = m.problem(layers=int(row["layers"]), interpolation=row["interpolation"])
    found = m.error(problem.solve(), m.fine()), problem.boundary_fluxes()[1]
    expected = float(row["h1"]), float(row["lod_flux"])
    record_property("deviation", float(np.abs(np.divide(found, expected) - 1).max()))
    assert found == pytest.approx(expected, rel=1e-4)


def check_tolerance(m, fine, tolerance):
    problem = m.problem(layers=2, tolerance=tolerance)
    error, report = m.error(problem.solve(), fine), problem.report
    print(f"tolerance {tolerance}: error {error:.2e}, sweeps {report.sweeps}")
    assert error < tolerance and not report.fallback
    assert 0.5 < report.estimated_error / error < 2


def check_estimate(m, fine):
    problem = m.problem(layers=2, estimate=True)
    ratio = 1 / m.error(problem.solve(), fine) * problem.report.estimated_error
    print(f"estimate / error {ratio:.3f}")
    assert 0.9 < ratio < 1.1
    return problem.report


@pytest.mark.parametrize(
    "case", [CASES[0], *(pytest.param(c, marks=pytest.mark.long) for c in CASES[1:])]
)
def test_estimates_and_tolerances_on_the_papers_cases(case):
    m, fine = paper_case(case, 16)
    check_estimate(m, fine)
    for tolerance in (1e-2, 1e-4, 1e-6):
        check_tolerance(m, fine, tolerance)


@needs_data
@pytest.mark.parametrize("layer", [1, 36])
def test_estimates_and_tolerances_on_spe10(layer):
    m = spe10_layer(layer)
    fine = m.fine()
    assert check_estimate(m, fine).interpolation == "weighted"
    for tolerance in (1e-2, 1e-4, 1e-6):
        check_tolerance(m, fine, tolerance)
