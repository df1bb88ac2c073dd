from functools import partial

import derivatives as d
import numpy as np
import pytest
import ufl
from dolfinx import fem

import lod_fenicsx as lod

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no quantity changes")]
LONG = partial(pytest.param, marks=pytest.mark.long)
CASES = {
    "advection": d.advection,
    "upwind": partial(d.advection, is_lumped=True),
    "neo_hooke": d.body,
    "neo_hooke_of_degree_2": partial(d.body, degree=2),
    "two_fields": d.two_fields,
    "periodic": d.periodic,
    "mean": d.floating,
    "mean_of_a_symmetric_law": partial(d.floating, reads_u=False),
    "inactive_cells": d.porous,
    "seepage": d.seepage,
    "dry_cells": d.dry_cells,
    "well": d.well,
}
RARE = {
    "soil_of_degree_2": partial(d.soil, degree=2),
    "soil_on_tetrahedra": partial(d.soil, cell="tetrahedron", size=(2, 3)),
    "soil_on_hexahedra": partial(d.soil, cell="hexahedron", size=(2, 3)),
    "neo_hooke_in_3d": partial(d.body, cell="hexahedron", size=(2, 2)),
}


@pytest.mark.parametrize("solver", ["auto", "direct", "multigrid", "stars", "amg"])
def test_taylor_remainders_have_order_2(solver):
    d.assert_order_2(d.soil(linear_solver=solver))


@pytest.mark.small
def test_taylor_remainders_have_order_2_with_a_banded_matrix():
    d.assert_order_2(case := d.soil())
    assert "small" in case.problem.report.reason


@pytest.mark.parametrize("name", [*CASES, *map(LONG, RARE)])
@pytest.mark.parametrize("seed", [0, *map(LONG, range(1, 6))])
def test_central_differences_agree(name, seed):
    d.assert_as_differences((CASES | RARE)[name](seed))


@pytest.mark.parametrize(
    "options",
    [{}, {"solve_in": "basis"}, {"low_memory": True}, {"check": "adaptive"}, {"start": "basis"}],
    ids=str,
)
def test_a_gradient_meets_the_problems_tolerance(options):
    weights, found = [1.0, -2.0, 0.5, 1.0], []
    for case in d.soil(size=(8, 4)), d.soil(size=(8, 4), tolerance=1e-3, **options):
        case.moved(0, 0.3)
        case.run()
        found.append(case.gradient(weights))
    for sharp, rough in zip(*found, strict=True):
        assert d.distance(rough, sharp) <= 1e-3


@pytest.mark.parametrize("contrast", [1e6, 1e10])
def test_the_reaction_in_a_good_conductor_is_right(contrast):
    """Two layers in series. The drop across the left is its share of the resistance."""
    box = d.Box(size=(8, 4))
    k, left = box.field(1, 0), box.constant(1, 1)
    k.interpolate(lambda x: np.where(abs(x[0] - 0.5) < 0.25, 1.0, contrast))
    F = k * ufl.dot(ufl.grad(box.u), ufl.grad(box.v)) * box.dx
    bcs = [
        fem.dirichletbc(left, box.side(0, 0), box.V),
        fem.dirichletbc(0.0, box.side(0, 1), box.V),
    ]
    case = box.case(F, bcs, [lod.Probe((0.625, 0.3)), lod.Outflow(1)], [left], tolerance=1e-3)
    case.run()
    assert case.gradient([1, 0])[0] == pytest.approx(0.25, rel=1e-3)
    assert case.gradient([0, 1])[0] == pytest.approx(2.0, rel=1e-3)


def test_a_linear_problem_has_the_derivatives_of_its_closed_form():
    """-k u'' = f with u(0) = g and no flux at 1 has u(1) = g + f / 2k, and the outflow f."""
    box = d.Box(cell="quadrilateral")
    k, f, g = (fem.Constant(box.fine, value) for value in (2.0, 3.0, 0.5))
    a = k * ufl.dot(ufl.grad(ufl.TrialFunction(box.V)), ufl.grad(box.v)) * box.dx
    bcs = [fem.dirichletbc(g, box.side(0, 0), box.V)]
    problem = lod.LinearProblem(a, f * box.v * box.dx, box.meshes, bcs=bcs, tolerance=1e-9)
    problem.solve()
    quantities = [lod.Probe((1, 0.3, 0)), lod.Outflow(0)]
    assert problem.values(quantities) == pytest.approx([1.25, 3.0])
    found = problem.gradient(quantities, [k, f, g])
    assert [one.shape for one in found] == [()] * 3
    assert found == pytest.approx([-3 / 8, 1 / 4 + 1, 1.0])


def test_the_adjoint_uses_the_forward_preconditioner(monkeypatch):
    (case := d.soil(tolerance=1e-3)).run()
    monkeypatch.delattr("lod_fenicsx.linear.solver.LinearSolver.set_up")
    monkeypatch.delattr("lod_fenicsx.linear.solver.LinearSolver.factor")
    assert np.isfinite(case.slopes(None)).all()


def test_factors_take_over_from_an_iteration_that_fails(monkeypatch):
    (case := d.advection()).run()
    expected = case.slopes(None)
    monkeypatch.setattr("lod_fenicsx.linear.solver.MOST_ITERATIONS", 1)
    monkeypatch.setattr("lod_fenicsx.linear.solver.EPSILON", 1.0e-3)
    monkeypatch.setattr("lod_fenicsx.linear.solver._MOST_ROUNDED", np.inf)
    before = case.problem._solver.methods.fine.linear.iterations
    assert case.slopes(None) == pytest.approx(expected, rel=1e-8)
    assert case.problem._solver.methods.fine.linear.iterations - before < 8
