"""Random fields have the statistics they were asked for."""

import numpy as np
import pytest
from pydantic import ValidationError

from lod_fenicsx.case.random_fields import RandomField, random_raster
from lod_fenicsx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


def draw(upper, **keys):
    return random_raster(RandomField(**keys), np.zeros(len(upper)), upper).values


def test_uniform():
    values = draw([1, 1], random="uniform", low=1, high=4, cells=[300, 200], seed=1)
    assert values.shape == (200, 300)
    assert 1 <= values.min() < values.max() < 4
    assert (values.mean(), values.var()) == pytest.approx((2.5, 0.75), rel=0.02)


@pytest.mark.parametrize(("covariance", "power"), [("exponential", 1), ("gaussian", 2)])
def test_lognormal_mean_variance_and_correlation(covariance, power):
    keys = {"correlation_length": [0.02, 0.005], "covariance": covariance, "cells": [600, 400]}
    log = np.log(draw([3, 1], random="lognormal", sigma=2, median=5, **keys))
    g = (log - np.log(5)) / 2
    assert (g.mean(), g.var()) == pytest.approx((0, 1), abs=0.04)
    # One correlation length is 4 cells along x and 2 along y.
    assert np.mean(g[:, 4:] * g[:, :-4]) == pytest.approx(np.exp(-1), abs=0.03)
    assert np.mean(g[2:] * g[:-2]) == pytest.approx(np.exp(-1), abs=0.03)
    assert np.mean(g[1:] * g[:-1]) == pytest.approx(np.exp(-(0.5**power)), abs=0.03)
    assert abs(np.mean(g[0] * g[-1])) < 0.3


def test_correlation_length_as_long_as_the_box():
    keys = {"random": "lognormal", "correlation_length": 1, "covariance": "gaussian", "cells": [8]}
    g = np.log([draw([1], seed=seed, **keys) for seed in range(1000)])
    assert g[:, 0] @ g / len(g) == pytest.approx(np.exp(-((np.arange(8) / 8) ** 2)), abs=0.12)


def test_seed_decides():
    keys = {"random": "lognormal", "correlation_length": 0.3, "cells": [5, 1, 3]}
    first, again, other = (draw([1, 1, 1], seed=seed, **keys) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.allclose(first, other)


@pytest.mark.parametrize(
    "keys",
    [
        {"random": "uniform", "low": 2, "high": 1},
        {"random": "uniform", "low": 1, "high": 2, "sigma": 3},
        {"random": "uniform", "low": 1, "high": 2, "cells": [10**6, 10**6]},
        {"random": "lognormal"},
        {"random": "lognormal", "correlation_length": [1, 2, 3]},
    ],
)
def test_bad_keys(keys):
    with pytest.raises(ValidationError):
        RandomField(**{"cells": [4, 4], **keys})


def test_wrong_dimension_and_oversized_embedding():
    with pytest.raises(InputError, match="mesh is 3D"):
        draw([1, 1, 1], random="uniform", low=0, high=1, cells=[4, 4])
    with pytest.raises(InputError, match="lower cells"):
        draw([1, 1, 1], random="lognormal", correlation_length=1, cells=[256] * 3)
