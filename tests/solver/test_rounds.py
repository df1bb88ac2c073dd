"""The paper's method in rounds: to a tolerance, and as a cascade."""

import numpy as np
import pytest
from models import (
    CELL_TYPES,
    COMM,
    DIMENSION,
    box,
    irregular,
    model,
    paper_case,
    rough,
    with_boundary_data,
)

import lod_fenicsx as lod
from lod_fenicsx.lod.galerkin import LodSolver

slow = pytest.mark.slow


def cubic():
    return model(box("triangle", 8), 4, "cubic", c=rough(32), f=50.0)


def in_rounds(m, tolerance, **options):
    problem = m.problem(solve_in="basis", tolerance=tolerance, **options)
    problem.solve()
    return problem


@pytest.mark.long
@pytest.mark.parametrize("case", ["periodic_f1", "periodic_f2", "random", "richards"])
def test_the_papers_laws_need_few_rounds(case):
    m, fine = paper_case(case)
    for tolerance, most in ((1e-2, 4), (1e-4, 8)):
        report = in_rounds(m, tolerance).report
        assert report.solve_in == "basis" and len(report.cascade_errors) <= most
        assert m.error(m.u, fine) < tolerance


@pytest.mark.parametrize("solver", ["condensed", pytest.param("petsc", marks=slow)])
def test_a_strong_law_reaches_any_tolerance(solver):
    m = cubic()
    fine = m.fine()
    assert m.error(m.solve(layers=2), fine) > 0.1
    for tolerance in (1e-2, 1e-7):
        report = in_rounds(m, tolerance, layers=2, corrector_solver=solver).report
        assert (report.solve_in, report.sweeps, report.corrector_solver) == ("basis", 0, solver)
        error = m.error(m.u, fine)
        assert error < tolerance and report.estimated_error == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("cell_type", [pytest.param(name, marks=slow) for name in CELL_TYPES])
def test_the_outflows_meet_the_tolerance_with_boundary_data(cell_type):
    cells = 4 if DIMENSION[cell_type] == 2 else 2
    m = with_boundary_data(model(irregular(cell_type, cells), 3, "saturating", f=5.0))
    exact = m.problem(tolerance=1e-9)
    fine = exact.solve().copy()
    problem = in_rounds(m, 1e-5)
    assert problem.report.solve_in == "basis" and m.error(m.u, fine) < 1e-5
    assert problem.boundary_fluxes() == pytest.approx(exact.boundary_fluxes(), rel=1e-5)


@slow
def test_small_patches_get_layers_and_their_basis_can_be_loaded(tmp_path):
    path = COMM.bcast(tmp_path / "basis.lod")
    m = model(box("triangle", 8), 4, "linear", c=rough(32), f=1.0)
    fine = m.fine()
    problem = in_rounds(m, 1e-5, layers=0)
    assert problem.report.solve_in == "basis" and problem.report.layers > 0
    assert m.error(m.u, fine) < 1e-5
    problem.save_basis(path)
    again = m.problem(solve_in="basis", tolerance=1e-5, layers=0)
    again.load_basis(path)
    assert m.error(again.solve(), fine) < 1e-5 and again.report.layers >= problem.report.layers


@slow
def test_later_solves_follow_the_source_and_the_coefficient():
    m = cubic()
    problem = in_rounds(m, 1e-4)
    for data in (m.f, m.c):
        data.interpolate(lambda x: 1 + 20 * x[0] * np.sin(9 * x[1]) ** 2)
        found = problem.solve().copy()
        assert problem.report.solve_in == "basis" and m.error(found, m.fine()) < 1e-4
        m.u.x.array[:] = found.x.array


@slow
def test_each_step_of_a_cascade_gains():
    m = cubic()
    fine = m.fine()
    errors = [m.error(m.solve(layers=2, cascade=count), fine) for count in range(5)]
    assert (np.diff(np.log(errors)) < np.log(0.5)).all() and errors[-1] < 1e-4
    problem = m.problem(layers=2, cascade=4)
    problem.solve()
    assert problem.report.cascade_errors == pytest.approx(errors, rel=0.5)


def fails(*_):
    raise lod.ConvergenceError("no step")


@pytest.mark.parametrize(
    ("improve", "options", "cause"),
    [
        (fails, {}, "Round 2 in the basis has failed (no step)"),
        (lambda _, basis, residual, last: last, {}, "have stalled"),
        (LodSolver.improve, {"cascade": 1}, "end at cascade = 1"),
    ],
)
@slow
def test_the_fine_solve_finishes_and_the_report_says_why(improve, options, cause, monkeypatch):
    monkeypatch.setattr(LodSolver, "improve", improve)
    m = cubic()
    fine = m.fine()
    report = in_rounds(m, 1e-6, **options).report
    assert report.solve_in == "fine" and cause in report.reason and m.error(m.u, fine) < 1e-6


@slow
def test_the_report_says_why_the_first_round_has_failed(monkeypatch):
    monkeypatch.setattr(LodSolver, "solve", fails)
    report = in_rounds(cubic(), 1e-3).report
    assert report.solve_in == "fine" and report.reason.endswith("in the basis. no step")


@slow
def test_a_cascade_that_fails_keeps_its_last_round(monkeypatch):
    monkeypatch.setattr(LodSolver, "improve", fails)
    m = cubic()
    plain = m.solve(layers=2)
    with pytest.warns(lod.LodWarning, match="the cascade ends there"):
        assert m.error(m.solve(layers=2, cascade=2), plain) < 1e-12
