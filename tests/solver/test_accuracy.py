"""Estimates and tolerances beside the basis, and source correctors."""

import numpy as np
import pytest
from dolfinx import fem
from models import (
    CELL_TYPES,
    COMM,
    DIMENSION,
    box,
    irregular,
    left,
    max_abs,
    model,
    rough,
    with_boundary_data,
)
from petsc4py import PETSc


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.slow
def test_estimate_and_tolerance_on_every_cell_type(cell_type):
    n, refinement, layers = (3, 4, 1) if DIMENSION[cell_type] == 3 else (6, 6, 2)
    m = with_boundary_data(
        model(irregular(cell_type, n), refinement, "saturating", f=3.0, fixed=[left])
    )
    fine, problem = m.fine(), m.problem(layers=layers, estimate=True)
    ratio = 1 / m.error(problem.solve(), fine) * problem.report.estimated_error
    print(f"{cell_type}: estimate / error {ratio:.3f}")
    assert 0.5 < ratio < 2
    field = problem.error_field()
    owned = field.x.array[: field.function_space.dofmap.index_map.size_local]
    assert np.sqrt(COMM.allreduce(owned @ owned)) == pytest.approx(problem.report.estimated_error)
    assert m.error(m.solve(layers=layers, tolerance=1e-5), fine) < 1e-5


def test_the_error_field_shows_where_the_error_sits():
    well = lambda x: 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.7) < 0.02)  # noqa: E731
    m = model(box("triangle", 8), 8, f=well)
    fine, problem = m.fine(), m.problem(layers=2, estimate=True)
    error, field = m.error(problem.solve(), fine), problem.error_field()
    distance = np.linalg.norm(
        field.function_space.tabulate_dof_coordinates()[:, :2] - [0.3, 0.7], axis=1
    )
    assert max_abs(field.x.array[distance < 0.1]) > 5 * max_abs(field.x.array[distance > 0.3])
    assert m.error(m.solve(layers=2, source_correction=True), fine) < 0.1 * error


@pytest.mark.parametrize(
    "options",
    [
        {"formulation": "petrov_galerkin"},
        {"low_memory": True},
        {"source_correction": True},
        {"linearization": "kacanov", "linearize_at": "coarse_fem"},
        {"corrector_solver": "petsc", "layers": 1},
    ],
    ids=str,
)
def test_estimate_and_tolerance_combine_with_the_variants(options):
    m = with_boundary_data(model(box("triangle", 4), 5, "saturating", f=5.0, fixed=[left]))
    fine, problem = m.fine(), m.problem(estimate=True, **options)
    assert 0.5 < 1 / m.error(problem.solve(), fine) * problem.report.estimated_error < 2
    assert m.error(m.solve(tolerance=1e-6, **options), fine) < 1e-6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("interpolation", ["l2", "weighted"])
def test_a_tolerance_is_met_even_from_a_poor_basis(seed, interpolation):
    m = model(box("triangle", 6), 6, c=rough(18, 10.0 ** (4 + seed), seed), fixed=[left])
    fine = m.fine()
    for tolerance in (1e-1, 1e-3):
        u = m.solve(layers=1, interpolation=interpolation, tolerance=tolerance)
        assert m.error(u, fine) < tolerance


def test_zero_layers_cannot_pass_for_converged():
    """No patch can change the skeleton, so the estimate must see more than the patches do."""
    m = model(box("triangle", 4), 6)
    fine, problem = m.fine(), m.problem(layers=0, estimate=True)
    error = m.error(problem.solve(), fine)
    assert problem.report.estimated_error == pytest.approx(error, rel=0.1)
    assert m.error(m.solve(layers=0, tolerance=1e-3), fine) < 1e-3


@pytest.mark.parametrize("value", [0.0, 300.0])
def test_a_constant_solution_meets_any_tolerance(value):
    m = model(box("triangle", 4), 4, "saturating", f=0.0)
    m.g.x.array[:] = value
    problem = m.problem(tolerance=1e-8)
    assert max_abs(problem.solve().x.array - value) <= 1e-12 * value
    assert problem.report.sweeps == 0


def test_the_matrix_holds_the_basis_functions():
    m = model(irregular("triangle", 4), 3, fixed=[left])
    basis = m.problem(layers=1).basis
    matrix, column = basis.matrix(), fem.Function(m.u.function_space)
    assert matrix.getSize() == (m.u.function_space.dofmap.index_map.size_global, 20)
    for k in (0, 7, 19):
        unit = matrix.createVecRight()
        unit.setValue(k, 1.0, PETSc.InsertMode.INSERT_VALUES)
        unit.assemble()
        matrix.mult(unit, column.x.petsc_vec)
        column.x.scatter_forward()
        assert max_abs(column.x.array - basis.function(basis.points[k]).x.array) < 1e-13
