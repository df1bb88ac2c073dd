"""The kernels on batched arrays, against plain NumPy."""

import numpy as np
import pytest
from scipy import sparse

from lod_fenicsx.kernels import batched
from lod_fenicsx.kernels.batched import BATCH, BatchedMatrix
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.mesh.subdivision import subdivide

# The second batch is not full.
CELLS = BATCH + 3
ELEMENT = element_on(subdivide("triangle", 3))
NODES, STENCIL = ELEMENT.node_count, stencil_of(ELEMENT)


def zeros(entries):
    return np.zeros((2, entries, BATCH))


def random_matrices(sides):
    """Unsymmetric matrices of all cells, batched and dense."""
    elements = np.random.default_rng(0).normal(size=(CELLS, len(ELEMENT.dofmap), 3, 3))
    matrix = BatchedMatrix(zeros(NODES + len(STENCIL.edges)), zeros(sides * len(STENCIL.edges)))
    assert batched.assemble_cells(STENCIL, elements, 0, matrix)
    at_nodes = np.eye(NODES)[ELEMENT.dofmap]
    return matrix, np.einsum("kai,ckab,kbj->cij", at_nodes, elements, at_nodes)


@pytest.mark.parametrize("sides", [1, 2], ids=["skew part", "both sides"])
def test_products_with_a_matrix_and_its_transpose(sides):
    matrix, dense = random_matrices(sides)
    values = np.random.default_rng(1).normal(size=(CELLS, NODES))
    batched.to_batches(values, x := zeros(NODES))
    for pairs, A in (STENCIL.edges, dense), (STENCIL.edges[:, ::-1].copy(), dense.mT):
        batched.multiply(pairs, matrix, x, y := zeros(NODES))
        expected = values + 2 * np.einsum("cij,cj->ci", A, values)
        np.testing.assert_allclose(batched.add_from_batches(values, 2.0, y), expected, atol=1e-13)


def test_compressed_rows_sum_the_symmetric_parts():
    matrix, dense = random_matrices(1)
    rng, size = np.random.default_rng(1), 15
    rows = np.full((2 * BATCH, NODES), size, np.int32)
    rows[:CELLS] = [rng.permutation(size + 1)[:NODES] for _ in range(CELLS)]
    by_batch = rows.reshape(2, BATCH, NODES).mT.copy()
    names = np.arange(size, dtype=np.int32)
    found = sparse.csr_array(
        batched.compressed_rows(STENCIL, matrix.symmetric, by_batch, names, False)
    )
    at_rows = np.eye(size + 1, size)[rows[:CELLS]]
    expected = (at_rows.mT @ (dense + dense.mT) @ at_rows).sum(axis=0) / 2
    assert found.has_canonical_format
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-13)


def test_copies_are_summed_and_spread():
    rng = np.random.default_rng(0)
    positions, terms = (
        rng.integers(20, size=(2, 4, BATCH), dtype=np.int32),
        rng.random((2, 6, BATCH)),
    )
    batched.sum_copies(positions, terms, sums := np.ones(20))
    np.testing.assert_allclose(sums, np.bincount(positions.ravel(), terms[:, :4].ravel(), 20))
    batched.spread_copies(positions, sums, out := zeros(6))
    assert (out[:, :4] == sums[positions]).all() and not out[:, 4:].any()
