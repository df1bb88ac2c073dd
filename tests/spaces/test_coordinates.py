"""Φx, Φᵀr and ΦᵀJΦ in the paper's basis, against dense NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import box, left, model

from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.spaces.coordinates import Ansatz, Coordinates, FullQuadrature


def dense(span):
    """The functions as columns, by label."""
    fine = span.layout.fine
    columns = np.zeros((fine.dofs.max() + 1, len(span.layout.vertices)))
    for blocks in span.blocks():
        columns[fine.dofs[blocks.cells[blocks.row_cells]], blocks.labels[:, None]] = blocks.values
    return columns


@pytest.mark.parametrize("low_memory", [False, True])
def test_the_full_quadrature_projects_the_assembled_forms(low_memory):
    m = model(box("triangle", 3, MPI.COMM_SELF), 4, "cubic", fixed=[left])
    solver, rng = m.inside(layers=1, low_memory=low_memory), np.random.default_rng(0)
    equation, span = solver.equation, solver.basis().span
    phi, dofs, owned = dense(span), equation.space.dofs, span.layout.owned
    offset, start, x = (0.1 * rng.random(size) for size in (*phi.shape, len(owned)))
    coords = Coordinates(Ansatz(span, offset[dofs], start))
    coefficients = start.copy()
    coefficients[owned] = x
    m.u.x.array[:] = offset + phi @ coefficients
    np.testing.assert_allclose(coords.function(x), m.u.x.array[dofs], atol=1e-14)

    def jacobian(cells, u):
        return equation.jacobian.elements(cells, {equation.u: u})

    system, tests = FullQuadrature(coords, Residual(equation).on_cells, jacobian), phi[:, owned]
    F = fem.assemble_vector(fem.form(m.F)).array
    J = fem.assemble_matrix(fem.form(ufl.derivative(m.F, m.u))).to_dense()
    np.testing.assert_allclose(system.residual(x), tests.T @ F, atol=1e-12)
    np.testing.assert_allclose(coords.tested(system.vectors), tests.T @ F, atol=1e-12)
    matrix = system.jacobian(x)
    columns = np.transpose([coords.projection.times(matrix, unit) for unit in np.eye(len(x))])
    np.testing.assert_allclose(columns, tests.T @ J @ tests, atol=1e-11)


def test_a_space_with_a_search_direction_is_read_at_chosen_nodes():
    m, rng = model(box("triangle", 3, MPI.COMM_SELF), 4), np.random.default_rng(0)
    basis = m.inside(layers=1).basis()
    dofs = basis.space.dofs
    span = basis.span.with_directions([rng.random(dofs.max() + 1)[dofs]])
    nodes = rng.integers(dofs.shape[1], size=(len(dofs), 4))
    coefficients = rng.random(len(span.layout.vertices))
    expected = (dense(span) @ coefficients)[np.take_along_axis(dofs, nodes, axis=1)]
    np.testing.assert_allclose(span.at_nodes(nodes).combine(coefficients), expected, atol=1e-13)
