"""Later solves in the space that earlier ones have taught."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import COMM, box, left, model, right, with_boundary_data
from random_cases import exact_solution

from lod_fenicsx.forms import parts, symbolic
from lod_fenicsx.reduced.learner import MOST_FUNCTIONS


def cubic(**keys):
    return model(box("triangle", 8), 8, "cubic", f=8.0, **keys)


def source(k):
    return lambda x: 8 + 0.02 * k + 3 * np.sin(2 * x[0] + 0.03 * k) * x[1]


def test_nearby_solves_start_within_a_percent_also_from_a_file(tmp_path):
    m, path = cubic(), COMM.bcast(tmp_path) / "learned.lod"
    problem = m.problem(tolerance=1e-4)
    problem.solve()
    problem.save_basis(path)
    assert path.read_bytes()[8] == 3
    m.f.x.array[:] *= 1.2
    problem.solve()
    loaded = m.problem(tolerance=1e-4)
    loaded.load_basis(path)
    assert m.error(loaded.solve(), m.fine()) < 1e-4
    for report in (problem.report, loaded.report):
        assert report.checked and report.sweep_errors[0] < 0.01 and report.learned_functions > 0
    plain = m.problem()
    plain.load_basis(path)
    assert m.error(plain.solve().copy(), m.solve()) < 1e-9


def test_cells_too_small_for_sampling_still_get_reduced_solves():
    m = model(box("triangle", 4), 4, "cubic", f=8.0)
    problem = m.problem(tolerance=1e-2, check="adaptive")
    for k in range(8):
        m.f.interpolate(source(k))
        problem.solve()
    assert not problem.report.checked and m.error(m.u, m.fine()) < 1e-2


def test_the_number_of_learned_functions_is_bounded():
    m, rng = model(box("triangle", 4), 8), np.random.default_rng(0)
    problem = m.problem(tolerance=1e-3)
    for a, b in rng.uniform(0, 30, (14, 2)):
        m.f.interpolate(lambda x, a=a, b=b: np.sin(a * x[0] + b * x[1]))
        problem.solve()
    assert 4 * 25 < problem.report.learned_functions <= MOST_FUNCTIONS * 25


@pytest.mark.slow
def test_adaptive_checks_skip_most_solves_and_catch_a_sudden_source():
    m = with_boundary_data(cubic(fixed=[left, right]))
    problem, checked = m.problem(tolerance=1e-2, check="adaptive"), []
    for k in range(40):
        m.f.interpolate(source(k))
        problem.solve()
        checked.append(problem.report.checked)
        if k % 4 == 3:
            exact, outflows = exact_solution(m, m.u)[:2]
            assert m.error(m.u, exact) < 2e-2
            assert problem.boundary_fluxes() == pytest.approx(outflows, rel=2e-2)
            assert sum(problem.boundary_fluxes()) == pytest.approx(sum(outflows), rel=1e-9)
    assert sum(checked[20:]) <= 4
    # The coarse mesh hardly sees this one.
    m.f.interpolate(lambda x: source(40)(x) + 30 * np.sin(32 * np.pi * x[0]))
    problem.solve()
    assert problem.report.checked and m.error(m.u, m.fine()) < 1e-2


@pytest.mark.slow
def test_constants_of_the_law_and_boundary_values_may_change():
    m = model(box("triangle", 4), 8, "saturating", f=8.0, fixed=[left])
    k, h, v = *(fem.Constant(m.meshes.fine, 1.0) for _ in range(2)), m.F.arguments()[0]
    m.F += k * m.u**3 * v * ufl.dx(degree=2) + (m.u * abs(m.u) - h) * v * ufl.ds(degree=2)
    problem, checked = m.problem(tolerance=1e-2, check="adaptive"), 0
    for i in range(30):
        k.value, h.value = 1 + 0.03 * i, 1 - 0.02 * i
        m.g.interpolate(lambda x, i=i: 0.01 * i * np.cos(7 * x[1]))
        problem.solve()
        checked += problem.report.checked
        assert i % 5 or m.error(m.u, m.fine()) < 2e-2
    assert checked < 15


def test_a_form_is_split_into_its_load_and_the_rest():
    m = model(box("triangle", 2), 2)
    a, b = (fem.Constant(m.meshes.fine, value) for value in (2.0, 3.0))
    u, v = m.u, m.F.arguments()[0]
    u.interpolate(lambda x: x[0] + x[1] ** 2)
    flux = m.c * (ufl.grad(u) + ufl.as_vector([a, 1])) / 2
    F = (
        ufl.dot(flux, ufl.grad(v)) + ufl.conditional(m.c > 0.5, u**2 - ufl.sin(b), a) * v
    ) * ufl.dx(degree=2)
    rest, load = parts.split_load(symbolic.lowered(F), u)
    assert u not in load.coefficients() and not rest.constants()
    whole, *both = (fem.assemble_vector(fem.form(form)).array for form in (F, rest, load))
    np.testing.assert_allclose(sum(both), whole, atol=1e-14)
    assert parts.degree(load, [a]) == 1 < parts.degree(load, [b])


def test_only_polynomials_have_a_finite_degree():
    m = model(box("triangle", 2), 2)
    u, v = m.u, m.F.arguments()[0]
    g, dx = ufl.grad(u), ufl.dx(degree=2)
    for law, degree in [
        (ufl.exp(m.c), 1),
        (ufl.conditional(m.c > 0.5, u, 1) / m.c, 2),
        (1 + u**2, 3),
        (1 + ufl.dot(g, g) ** 2, 5),
        (ufl.conditional(u > 0.5, 2, 1), np.inf),
        (1 / (1 + u**2), np.inf),
        (u**1.5, np.inf),
    ]:
        assert parts.degree(symbolic.lowered(law * ufl.dot(g, ufl.grad(v)) * dx), [u]) == degree


def test_a_steep_smooth_switch_has_a_finite_jacobian():
    m = model(box("interval", 2), 4)
    s, v = 1e4 * (m.u - 50), m.F.arguments()[0]
    without = m.solve(tolerance=1e-8)
    m.F += (1 + ufl.tanh(s) + 1 / (1 + ufl.exp(-s))) * v * ufl.dx(degree=2)
    assert m.error(m.solve(tolerance=1e-8), without) < 1e-7
