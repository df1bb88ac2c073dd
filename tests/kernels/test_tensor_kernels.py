"""The measures of a tensor's size, against NumPy's eigenvalues."""

import numpy as np
import pytest

from lod_fenicsx.kernels.tensors import definite_traces, eigenvalue_means


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_means_of_the_eigenvalues(dim):
    roots = np.random.default_rng(dim).normal(size=(50, dim, dim))
    tensors = roots @ roots.mT - 0.05 * np.eye(dim)
    values = np.linalg.eigvalsh(tensors)
    is_definite = values[:, 0] > 0
    assert 0 < is_definite.sum() < 50
    triangles = np.ascontiguousarray(tensors[:, *np.triu_indices(dim)][None])
    eigenvalue_means(triangles, dim, means := np.zeros((1, 50, 2)))
    np.testing.assert_allclose(means[0, :, 0], is_definite / (1 / values).mean(axis=1))
    np.testing.assert_allclose(means[0, :, 1], values.mean(axis=1))
    np.testing.assert_allclose(definite_traces(triangles, dim), is_definite * means[:, :, 1])
