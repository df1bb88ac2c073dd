"""Multigrid's transfers and kernels, against plain NumPy."""

from itertools import pairwise

import numpy as np
import pytest
from dense import DenseOperators
from models import CELL_TYPES, COMM, DIMENSION, box, irregular, left, model, rough

from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.multigrid import Multigrid, MultigridLevel, elements_below
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.runtime.petsc_options import PetscOptions


def cycle(matrix):
    return Multigrid(PetscOptions("test_")).build(matrix, Conditioning()).apply


def dense(element, batched, cell):
    """One cell's matrix."""
    values = batched[cell // 8, :, cell % 8]
    (i, j), matrix = stencil_of(element).edges.T, np.diag(values[: element.node_count])
    matrix[i, j] = matrix[j, i] = values[element.node_count :]
    return matrix


def finest_level(m, is_free=True):
    solver = m.inside()
    space = BatchedSpace(solver.space)
    values = space.assemble(solver.equation.jacobian.elements).values.symmetric
    fine, coarse = elements_below(solver.space.element)[:2]
    level = MultigridLevel(Grid(space, fine), Grid(space, coarse), values, space.free & is_free)
    return level, space, values, (fine, coarse)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_levels_are_nested(cell_type):
    elements = elements_below(element_on(subdivide(cell_type, 12)))
    assert [element.lattice.refinement for element in elements] == [12, 6, 3, 1]
    for fine, coarse in pairwise(elements):
        up = fine.interpolation_from(coarse)
        np.testing.assert_allclose(up @ coarse.hats.T, fine.hats.T, atol=1e-14)
        # Each fine child takes its values from the nodes of one coarse child.
        sources = up.toarray()[fine.dofmap].any(axis=1)
        parents = {frozenset(child) for child in coarse.dofmap}
        assert {frozenset(np.flatnonzero(nodes)) for nodes in sources} == parents


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_coarse_matrix_is_galerkins(cell_type):
    m = model(box(cell_type, 2), 4, c=rough(8, 100), fixed=[left])
    m.fix(lambda x: np.abs(x[0] - 0.625) + x[1] + x[2] < 1e-9, 0)
    level, space, values, (fine, coarse) = finest_level(m)
    found, up = level.coarse_matrix(0.25), fine.interpolation_from(coarse).toarray()
    for cell, is_fixed in enumerate(space.fine.fixed.nodes):
        A, P = dense(fine, values, cell), up * ~is_fixed[:, None]
        expected = P.T @ (A + 0.25 * np.diag(A.diagonal())) @ P
        np.testing.assert_allclose(dense(coarse, found, cell), expected, atol=1e-13 * A.max())


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_inside_the_cells_the_cycle_is_gauss_seidel_round_a_coarse_correction(cell_type):
    element = element_on(subdivide(cell_type, 5))
    inside = np.arange(element.node_count) >= element.skeleton_count
    m = model(box(cell_type, 2), 5, c=rough(5, 100))
    level, space, values, _ = finest_level(m, inside[:, None])
    loads = np.random.default_rng(COMM.rank).normal(size=space.fine.dofs.shape)
    apply = level.cycle_over(lambda load, out: np.multiply(load, 0.01, out=out))
    found = space.unbatched(apply(space.batched(loads), space.zeros()))
    for cell, b in enumerate(loads[:, inside]):
        A, P = dense(element, values, cell)[np.ix_(inside, inside)], element.hats.T[inside]
        x = np.linalg.solve(np.tril(A), b)
        x += 0.01 * P @ P.T @ (b - A @ x)
        x += np.linalg.solve(np.triu(A), b - A @ x)
        np.testing.assert_allclose(found[cell, inside], x, atol=1e-12 * abs(x).max())
    assert not found[:, ~inside].any()


@pytest.mark.parametrize("refinement", [1, 3, 4])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_it_is_symmetric_and_its_spectrum_lies_between_a_tenth_and_one(cell_type, refinement):
    cells = {1: 9, 2: 3, 3: 2}[DIMENSION[cell_type]]
    m = model(irregular(cell_type, cells), refinement, c=rough(8, 3), fixed=[left])
    operators = DenseOperators(m.inside(), cycle)
    inverse, spectrum = operators.inverse, operators.spectrum()
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-11 * inverse.max())
    assert spectrum[0] > 0.1 and spectrum[-1] < 1 + 1e-9
