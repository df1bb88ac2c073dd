"""Small problems, on which each Jacobian is factored and nothing else is built."""

import hard_problems
import numpy as np
import pytest
from hard_problems import across, errors
from in_time import heated
from models import CELL_TYPES, DIMENSION, box, irregular, model, rough

import lod_fenicsx as lod
from lod_fenicsx.linear.factors import Band
from lod_fenicsx.linear.space import BatchedSpace

pytestmark = pytest.mark.small


def test_the_factors_invert_an_unsymmetric_matrix():
    m = across(irregular("triangle", 3), rough(8), 3, "quadratic_in_u")
    m.u.interpolate(lambda x: np.sin(5 * x[0] + x[1]))
    solver = m.inside()
    space = BatchedSpace(solver.space)
    matrix, band = space.assemble(solver.equation.jacobian.elements), Band(space)
    x = space.batched(solver.space.read(m.u)) * space.free
    found = band.factor(matrix).apply(matrix.multiply(x), space.zeros())
    assert not matrix.is_symmetric and band.width < band.size / 3
    np.testing.assert_allclose(found, x, atol=1e-11)


@pytest.mark.parametrize("law", ["saturating", "quadratic_in_u"])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.slow
def test_a_step_takes_one_solve(cell_type, law):
    cells, refinement = {1: (9, 10), 2: (4, 6), 3: (2, 3)}[DIMENSION[cell_type]]
    m = across(irregular(cell_type, cells), rough(8), refinement, law)
    problem = m.problem(tolerance=1e-6)
    problem.solve()
    report = problem.report
    assert report.linear_solver == "direct" and "the problem is small" in report.reason
    assert report.krylov_iterations == report.sweeps + 1
    assert not report.fallback and max(errors(m, problem)) < 1e-6


@pytest.mark.parametrize("case", ["block", "fibres", "wall", "island", "flat_cells"])
def test_hard_coefficients(case):
    m = getattr(hard_problems, case)()
    problem = m.problem(tolerance=1e-2)
    problem.solve()
    assert not problem.report.fallback and max(errors(m, problem)) < 1e-2


def test_factors_that_rounding_spoils_are_not_taken_for_exact():
    island = lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.2, 1e13, 1.0)  # noqa: E731
    problem = across(box("quadrilateral", 4), island, 4).problem(tolerance=1e-3)
    problem.solve()
    assert problem.report.linear_solver == "stars"


@pytest.mark.parametrize("name", ["auto", "stars"])
def test_a_coefficient_that_turns_negative_is_refused(name):
    m = model(box("triangle", 4), 4)
    problem = m.problem(tolerance=1e-3, linear_solver=name)
    problem.solve()
    m.c.interpolate(lambda x: np.where(x[0] < 0.3, -2.0, 1.0))
    for one in (problem, m.problem(tolerance=1e-3, linear_solver=name)):
        with pytest.raises(lod.InputError, match="not positive definite"):
            one.solve()


def test_time_steps_are_all_fine_and_keep_their_balance():
    h = heated(cells=2, refinement=8, fixed=(), b=1.0)
    (exact,) = h.euler(0.02, [0.2])
    problem, entered = h.problem(step=0.02, scheme="euler"), 0.0
    for k in range(1, 11):
        problem.advance(0.02 * k)
        entered -= 0.02 * h.sink()
        assert problem.report.checked and not problem.report.learned_functions
    assert h.m.error(h.m.u, exact) < 1e-3 and h.stored() == pytest.approx(entered, rel=1e-6)


def test_no_patch_is_looked_for(monkeypatch):
    m = model(box("triangle", 4), 4)
    monkeypatch.delattr("lod_fenicsx.mesh.topology.CoarseTopology.patches")
    assert m.error(m.solve(tolerance=1e-6), m.fine()) < 1e-6
