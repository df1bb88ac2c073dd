"""`tolerance` on the problems that are hard for a multiscale method, and its safety net."""

import numpy as np
import pytest
import ufl
from hard_problems import HARD, across, add, dx, errors, wall
from models import box, left, max_abs, model, right, rough, with_boundary_data
from random_cases import exact_solution

import lod_fenicsx as lod
from lod_fenicsx.linear import solver as linear_solver


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_need_no_safety_net(name):
    m = HARD[name]()
    for tolerance in (1e-2, 1e-6):
        problem = m.problem(tolerance=tolerance)
        problem.solve()
        report = problem.report
        assert max(errors(m, problem)) < tolerance
        assert max(report.estimated_error, report.estimated_flux_error) < tolerance
        assert report.converged and not report.fallback


@pytest.mark.parametrize("name", ["fibres", "wall", "small time step"])
def test_the_plain_solutions_estimates_can_be_trusted(name):
    m = HARD[name]()
    problem = m.problem(estimate=True, layers=2)
    problem.solve()
    estimates = problem.report.estimated_error, problem.report.estimated_flux_error
    assert estimates == pytest.approx(errors(m, problem), rel=0.2)


def test_a_wall_has_the_outflow_of_layers_in_series():
    problem = wall().problem(tolerance=1e-4)
    problem.solve()
    expected = 32 / (31 + 1e6)
    assert problem.boundary_fluxes() == pytest.approx([-expected, expected], rel=1e-4)


def test_outflows_balance_the_source_at_any_tolerance():
    m = model(box("triangle", 4), 4, "saturating", f=3.0, fixed=[left, right])
    problem = m.problem(tolerance=0.3)
    problem.solve()
    assert sum(problem.boundary_fluxes()) == pytest.approx(3, rel=1e-12)


def test_without_layers_no_patch_is_solved_until_the_basis_is_used():
    m = model(box("triangle", 8), 4, "saturating", f=5.0)
    problem = m.problem(tolerance=1e-4)
    problem.solve()
    report = problem.report
    assert (report.layers, report.computed_cells, report.interpolation) == (0, 0, "l2")
    assert report.newton_iterations == report.sweeps == len(report.residual_norms) - 1 > 0
    assert report.linearization_error == pytest.approx(problem.linearization_error())
    assert problem.solver.getConvergedReason() > 0
    assert problem.basis.dimension == 49
    with_layers = m.problem(tolerance=1e-4, layers=2)
    with_layers.solve()
    assert with_layers.report.computed_cells == 128
    assert with_layers.report.sweep_errors[0] < 0.3 < report.sweep_errors[0]


def test_later_solves_see_every_change():
    m = with_boundary_data(model(box("triangle", 4), 6, "cubic", f=5.0, fixed=[left]))
    problem = m.problem(tolerance=1e-5)
    changes = [
        lambda: None,
        lambda: m.f.interpolate(lambda x: 40 * x[1]),
        lambda: m.g.interpolate(lambda x: np.cos(9 * x[1])),
        lambda: m.c.interpolate(lambda x: rough(24, 1e4, seed=7)(x) * 1e3),
        lambda: m.u.interpolate(lambda x: 30 * np.sin(20 * x[0])),
        lambda: m.f.interpolate(lambda x: 0 * x[0]),
    ]
    for change in changes:
        change()
        problem.solve()
        assert errors(m, problem)[0] < 1e-5 and not problem.report.fallback
    m.c.x.array[:3] = -1
    with pytest.raises(lod.InputError, match="not positive definite"):
        problem.solve()


def test_a_slow_descent_from_a_high_guess_does_not_pass_for_convergence():
    """Each Newton step on an exponential law lowers u by 1, which is a tiny share of u = 1000."""
    m = add(model(box("triangle", 4), 4, f=0.0), lambda u, v, c: ufl.exp(u - 970) * v * dx)
    m.g.interpolate(lambda x: 960 + 10 * x[0])
    problem = m.problem(tolerance=0.1)
    m.u.interpolate(lambda x: 960 + 10 * x[0] + 500 * x[0] * x[1] * (1 - x[0]) * (1 - x[1]))
    problem.solve()
    assert errors(m, problem)[0] < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_tolerance_holds_for_a_steep_law(seed):
    """Saturated steel: far above the solution, a Newton step removes a tenth of the error."""
    m = model(box("triangle", 5), 6, c=rough(15, 100, seed), f=4e4, fixed=[left, right])
    steel = lod.Curve(
        [0, 0.5, 1, 1.3, 1.5, 1.7, 1.9, 2.1], [0, 1e2, 250, 6e2, 2e3, 8e3, 3e4, 1.5e5]
    )
    v, g = ufl.TestFunction(m.u.function_space), ufl.grad(m.u)
    flux = m.c * steel.secant(lod.laws.magnitude(g)) * g
    m.F = (ufl.dot(flux, ufl.grad(v)) - m.f * v) * ufl.dx(degree=1)
    exact = exact_solution(m, m.solve(tolerance=1e-6))[0]
    for tolerance in (0.1, 0.03, 0.01):
        assert m.error(m.solve(tolerance=tolerance), exact) < tolerance


def test_the_safety_net_finishes_the_job_and_says_so(monkeypatch):
    monkeypatch.setattr(linear_solver, "MOST_ITERATIONS", 1)
    m = across(box("triangle", 4), rough(), 4, "saturating")
    problem = m.problem(tolerance=1e-8)
    problem.solve()
    assert problem.report.fallback and problem.report.converged
    assert max(errors(m, problem)) < 1e-8
    problem = m.problem(estimate=True)
    problem.solve()
    assert problem.report.fallback
    assert problem.report.estimated_error == pytest.approx(errors(m, problem)[0], rel=1e-6)


def test_a_failed_solve_in_the_basis_does_not_stop_a_tolerance():
    m = model(box("triangle", 4), 4, "cubic", f=50.0)
    assert m.error(m.solve(tolerance=1e-6, petsc_options={"snes_max_it": 1}), m.fine()) < 1e-6
    m = model(box("triangle", 4), 4, "quadratic_in_u", f=20.0)
    assert m.error(m.solve(tolerance=1e-6, petsc_options={"snes_type": "ngmres"}), m.fine()) < 1e-6


def test_a_tolerance_below_rounding_is_an_error_whose_numbers_agree():
    m = model(box("triangle", 4), 4, "saturating")
    problem = m.problem(tolerance=1e-20)
    with pytest.raises(lod.ToleranceError, match=r"above tolerance = 1e-20\. Rounding") as error:
        problem.solve()
    report = problem.report
    assert not report.converged and report.fallback
    assert report.estimated_error == min(report.sweep_errors) > 1e-20
    assert f"{report.estimated_error:.2e}" in str(error.value)
    assert m.error(m.u, m.fine()) < 1e-12


def test_a_problem_without_a_solution_leaves_u():
    m = model(box("triangle", 4), 4, f=100.0)
    v, g = ufl.TestFunction(m.u.function_space), ufl.grad(m.u)
    m.F = (ufl.dot(g, ufl.grad(v)) / ufl.sqrt(1 + ufl.dot(g, g)) - m.f * v) * ufl.dx(degree=1)
    with pytest.raises(lod.ConvergenceError, match="plain fine solve failed too"):
        m.solve(tolerance=1e-2)
    assert max_abs(m.u.x.array) == 0


def test_constant_solutions_meet_any_tolerance():
    m = model(box("triangle", 4), 4, "saturating", f=0.0, fixed=[])
    add(m, lambda u, v, c: c(1e4) * (u - 0.3) * v * ufl.ds(degree=2))
    problem = m.problem(tolerance=1e-8)
    assert max_abs(problem.solve().x.array - 0.3) < 1e-10 and not problem.report.fallback


@pytest.mark.parametrize("wave", [0.0, 1e-3])
def test_the_level_is_right_where_the_solution_is_nearly_constant(wave):
    m = model(box("triangle", 2), 4, f=lambda x: 30 + wave * np.cos(np.pi * x[0]), fixed=())
    m.F += (m.u + m.u**3) * m.F.arguments()[0] * ufl.dx(degree=2)
    assert np.abs(m.solve(tolerance=1e-2).x.array - 3).max(initial=0) < 1e-4
