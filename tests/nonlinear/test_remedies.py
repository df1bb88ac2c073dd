"""What is tried when Newton's method fails."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hard_problems import add, dx, errors
from models import box, left, model, rough
from random_cases import random_case

import lod_fenicsx as lod
from lod_fenicsx.convergence import load_steps


@pytest.mark.parametrize("rate", [1e3, 1e5])
@pytest.mark.slow
def test_a_fast_surface_reaction_converges(rate):
    m = model(box("triangle", 8), 4, c=rough(32), f=0.0, fixed=[left])
    m.g.x.array[:] = 1
    x = ufl.SpatialCoordinate(m.meshes.fine)
    surface = ufl.conditional(x[0] > 0.5, 1, 0)
    add(m, lambda u, v, c: c(rate) * u**2 * v * surface * ufl.ds(degree=3))
    for options in ({}, {"tolerance": 1e-6}):
        problem = m.problem(estimate=True, **options)
        problem.solve()
        error = errors(m, problem)[0]
        assert error < options.get("tolerance", 0.5) and m.u.x.array.min() > -0.1
        if problem.report.sweeps == 0:
            assert problem.report.estimated_error == pytest.approx(error, rel=0.25)
        else:
            assert error < 1e-4


def test_load_steps_reach_what_full_newton_steps_overshoot():
    m = add(model(box("triangle", 4), 4, f=3e3), lambda u, v, c: ufl.exp(20 * u) * v * dx)
    options = {"snes_linesearch_type": "basic", "snes_error_if_not_converged": True}
    problem = m.problem(petsc_options=options)
    assert m.error(problem.solve().copy(), m.solve()) < 1e-8
    assert problem.report.sweeps == 0 and problem.report.converged


def test_a_poor_jacobian_gives_way_to_the_derived_one():
    m = model(box("triangle", 4), 4, "cubic", f=20.0)
    m.g.interpolate(lambda x: x[0])
    for factor in (-1.0, 1e7):
        J = fem.Constant(m.meshes.fine, factor) * ufl.derivative(m.F, m.u)
        assert m.error(m.solve(J=J), m.solve()) < 1e-9


def test_rounding_at_high_contrast_is_no_failure():
    problem = random_case(1402).model.problem(layers=2)
    problem.solve()
    assert problem.report.converged and problem.report.sweeps == 0


def test_a_tolerance_below_rounding_is_not_worked_around():
    with pytest.raises(lod.ConvergenceError, match="Rounding keeps the residual above"):
        model(box("triangle", 4), 4).solve(absolute_tolerance=1e-30)


def test_load_steps_shrink_where_the_path_is_steep_and_stop_at_its_end():
    def solver(end):
        def solve(share, start):
            is_near = share - start[0] < (0.02 if 0.3 < start[0] < 0.35 else 0.2)
            if not (is_near and share <= end):
                raise lod.ConvergenceError
            return np.array([share])

        return solve

    assert load_steps.in_load_steps(solver(1.0), np.zeros(1)) == [1.0]
    with pytest.raises(load_steps.DeadEnd) as end:
        load_steps.in_load_steps(solver(0.6), np.zeros(1))
    assert end.value.solution == [end.value.share] and 0.59 < end.value.share <= 0.6
