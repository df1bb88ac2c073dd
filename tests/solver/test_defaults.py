"""With no option set, an answer is right or comes with a warning."""

import warnings

import numpy as np
import pytest
import ufl
from hard_problems import HARD, dx, errors, fibres, island, strips, wall
from models import box, integral, left, max_abs, model, right, rough

import lod_fenicsx as lod


def default_problem(m, **options):
    return m.problem(estimate="auto", **options)


def solve(problem):
    """The warnings of one solve."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.solve()
    assert all(w.filename == __file__ for w in caught)
    return [str(w.message) for w in caught]


def test_every_solve_in_the_basis_is_estimated_unless_told_not_to():
    m = model(box("triangle", 8), 4, "saturating", fixed=[left])
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, solve_in="basis")
    for source, factor in ((1, 1), (2, 1), (2, 3)):
        m.f.x.array[:] = source
        m.c.x.array[:] *= factor
        assert solve(problem) == [] and problem.report.solve_in == "basis"
        assert problem.report.estimated_error == pytest.approx(m.error(m.u, m.fine()), rel=0.25)
    (problem := m.problem(estimate=False)).solve()
    with pytest.raises(lod.InputError, match="estimate=False"):
        problem.error_field()


def test_a_large_error_gets_a_warning_with_its_figure_and_its_cure():
    m = model(box("triangle", 8), 4, "cubic", c=rough(32), f=200.0)
    problem = default_problem(m)
    (warning,) = solve(problem)
    assert f"{problem.report.estimated_error:.1%} in H1" in warning and "Set tolerance" in warning
    assert solve(m.problem(estimate=False)) == solve(m.problem(tolerance=0.01)) == []


def test_a_wrong_outflow_gets_a_warning_even_where_u_looks_right():
    m = wall()
    problem = default_problem(m, layers=2)
    (warning,) = solve(problem)
    assert errors(m, problem)[0] < 0.03 and errors(m, problem)[1] > 1
    assert "in the outflows" in warning


def test_advection_is_not_silently_wrong():
    m = HARD["advection"]()
    problem = default_problem(m)
    assert bool(solve(problem)) == (max(errors(m, problem)) > 0.1)


def test_jumps_between_coarse_cells_get_the_weighted_interpolation():
    m = strips()
    problem = default_problem(m)
    assert solve(problem) == [] and problem.report.interpolation == "weighted"
    assert max(errors(m, problem)) < 0.05 < m.error(m.solve(interpolation="l2"), m.fine())


@pytest.mark.parametrize("make", [wall, island, fibres])
def test_a_layer_and_spectral_modes_hold_what_the_patches_cut_off(make):
    m = make()
    problem, bare = default_problem(m), m.problem(interpolation="weighted")
    bare.solve()
    without = max(errors(m, bare))
    m.u.x.array[:] = 0
    assert solve(problem) == []
    assert max(errors(m, problem)) < min(0.05, without / 5)
    assert (problem.report.layers, bare.report.layers) == (3, 2)
    assert problem.report.dofs["coarse"] > bare.report.dofs["coarse"] == problem.basis.dimension
    assert sum(problem.boundary_fluxes()) == pytest.approx(
        0, abs=1e-3 * problem.boundary_fluxes()[1]
    )


def test_modes_come_back_with_a_saved_basis(tmp_path):
    m = wall()
    path, first = m.meshes.fine.comm.bcast(tmp_path) / "basis.lod", m.problem()
    expected = first.solve().copy()
    first.save_basis(path)
    second = m.problem()
    second.load_basis(path)
    assert m.error(second.solve(), expected) < 1e-8
    assert second.boundary_fluxes()[1] == pytest.approx(32 / (31 + 1e6), rel=1e-3)


def test_a_load_inside_the_flux_gets_its_corrector():
    m = model(box("triangle", 8), 4, c=rough(32), f=0.0)
    m.F += m.c * ufl.TestFunction(m.u.function_space).dx(0) * dx
    fine, problem = m.fine(), m.problem()
    effective = [integral(m.c * (u.dx(0) + 1) * dx) for u in (problem.solve(), fine)]
    assert effective[0] == pytest.approx(effective[1], rel=2e-3)
    assert m.error(m.solve(layers=50), fine) < 1e-9
    m.c.x.array[:] *= 7
    assert m.error(problem.solve(), fine) < 0.1


def test_gravity_in_a_soil_gets_its_corrector():
    bottom = lambda x: np.isclose(x[1], 0)  # noqa: E731
    m = model(box("triangle", 8), 4, c=rough(32), f=0.0, fixed=[bottom])
    v = ufl.TestFunction(m.u.function_space)
    flux = m.c * ufl.exp(m.u) * (ufl.grad(m.u) + ufl.as_vector([0, 1]))
    m.F = ufl.dot(flux, ufl.grad(v)) * dx
    # Water at rest has the pressure head -y.
    m.g.interpolate(lambda x: -x[1])
    assert m.error(m.solve(), m.g) < 1e-9


@pytest.mark.parametrize("guess", [0.0, 600.0])
def test_a_law_that_is_undefined_at_zero_is_linearized_elsewhere(guess):
    m = model(box("triangle", 8), 4, c=rough(32), f=0.0, fixed=[left, right])
    v = ufl.TestFunction(m.u.function_space)
    m.F = m.c * (300 / m.u) ** 1.3 * ufl.dot(ufl.grad(m.u), ufl.grad(v)) * dx
    m.g.interpolate(lambda x: 1000 - 700 * x[0])
    for options, bound in (({}, 0.1), ({"tolerance": 1e-6}, 1e-6)):
        problem = m.problem(**options)
        m.u.x.array[:] = guess
        problem.solve()
        assert max(errors(m, problem)) < bound and not problem.report.fallback


def test_radiation_fixes_the_level_of_a_law_that_is_undefined_at_zero():
    m = model(box("triangle", 4), 4, f=0.0, fixed=[])
    v = ufl.TestFunction(m.u.function_space)
    m.F = m.c * (300 / m.u) ** 1.3 * ufl.dot(ufl.grad(m.u), ufl.grad(v)) * dx
    m.F += 1e-8 * (m.u**4 - 400.0**4) * v * ufl.ds(degree=2)
    problem = m.problem()
    m.u.x.array[:] = 600
    assert max_abs(problem.solve().x.array - 400) < 1e-6


def test_a_new_coefficient_in_an_old_basis_is_noticed():
    m = model(box("triangle", 8), 4, c=rough(32, 100), f=0.0, fixed=[left, right])
    m.g.interpolate(lambda x: 1 - x[0])
    problem, updated = default_problem(m), default_problem(m, update_tolerance=0.1)
    assert solve(problem) == solve(updated) == []
    m.c.interpolate(rough(32, 100, seed=5))
    (warning,) = solve(problem)
    assert "coefficient has changed" in warning and "update_tolerance" in warning
    assert solve(updated) == [] and max(errors(m, updated)) < 0.1


@pytest.mark.parametrize("options", [{}, {"formulation": "petrov_galerkin"}, {"tolerance": 1e-6}])
def test_outflows_stay_when_the_users_functions_change(options):
    m = model(box("triangle", 4), 4, fixed=[left, right])
    problem = m.problem(**options)
    problem.solve()
    for function in (m.f, m.c, m.g, m.u):
        function.x.array[:] = 7
    assert sum(problem.boundary_fluxes()) == pytest.approx(1, rel=1e-9)
