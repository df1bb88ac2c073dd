"""The weights of sampled quadrature, against SciPy's non-negative least squares."""

import numpy as np
import pytest
from scipy.optimize import nnls

from lod_fenicsx.kernels.cubature import Integrands, choose_weights


@pytest.mark.parametrize("seed", range(3))
def test_sampling_weights_are_the_positive_least_squares_fit_on_their_children(seed):
    rng, children = np.random.default_rng(seed), np.arange(120, dtype=np.int32).reshape(40, 3)
    vectors, functions = rng.normal(0.5, 1, (1, 3, 40, 3)), rng.random((4, 120))
    integrands = Integrands(vectors, children, np.array([0, 4]), functions)
    terms = np.einsum("ska,fka->fsk", vectors[0], functions[:, children])
    terms = (terms / np.abs(terms).sum(axis=(1, 2), keepdims=True)).reshape(12, 40)
    for most in (5, 20):
        weights = np.zeros((1, 40))
        choose_weights(integrands, most, 1e-9, weights)
        (used,) = weights[0].nonzero()
        assert len(used) <= most
        np.testing.assert_allclose(weights[0, used], nnls(terms[:, used], terms.sum(1))[0], 1e-6)
    np.testing.assert_allclose(terms @ weights[0], terms.sum(1), 1e-6)
