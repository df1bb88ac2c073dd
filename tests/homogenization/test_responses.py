"""The nonlinear mean flux against closed forms."""

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from voxels import blobs, sample

import lod_fenicsx as lod

LAYERS = np.broadcast_to(np.repeat([1.0, 10.0], 4)[:, None], (8, 8))


def cubic(k, g):
    return k * (1 + ufl.dot(g, g)) * g


def slope_for(flux):
    return brentq(lambda s: s + s**3 - flux, 0, flux, xtol=1e-14)


def test_the_hencky_laminate():
    shears = [0.13945413, 0.66276021, 4.76855905]
    problem = sample(LAYERS, 4, lambda mu, g: lod.laws.hencky(g, 5.0, mu), 2)[0]
    found = lod.effective(*problem, gradients=[[0, 0, shear] for shear in shears])
    np.testing.assert_allclose(found.responses, [[0, 0, 0.5], [0, 0, 2], [0, 0, 10]], 1e-5, 1e-7)


@pytest.mark.parametrize("boundary", ["periodic", "insulated"])
def test_layers_in_series_and_in_parallel(boundary):
    fluxes = [0.1, 0.2, 0.3, 0.4, 5.0, 2000.0, 1.0]
    gradients = [[(slope_for(q) + slope_for(q / 10)) / 2, 0] for q in fluxes] + [[0, -2], [0, 0]]
    found = lod.effective(*sample(LAYERS, 4, cubic)[0], boundary, gradients=gradients)
    expected = [[q, 0] for q in fluxes] + [[0, -55], [0, 0]]
    np.testing.assert_allclose(found.responses, expected, 5e-5, 1e-9)


def test_a_uniform_sample_gives_its_law():
    found = lod.effective(*sample(np.full((8, 8), 3.0), 4, cubic)[0], gradients=[[1, 2], [0.1, 0]])
    np.testing.assert_allclose(found.responses, [[18, 36], [0.303, 0]], 1e-9, 1e-12)
    assert found.porosity == pytest.approx(1) and found.tortuosity == pytest.approx((1, 1))


@pytest.mark.parametrize("boundary", ["periodic", "linear", "insulated"])
@pytest.mark.parametrize("low", [0.0, 0.05])
def test_the_default_gives_four_digits(boundary, low):
    problem = sample(low + blobs((32, 32), 1, 0.7), 8, cubic)[0]
    gradients = [[0.25 * k, 0] for k in range(1, 9)] + [[0, 1]]
    found, exact = (
        np.array(lod.effective(*problem, boundary, gradients=gradients, tolerance=t).responses)
        for t in (5e-5, 1e-10)
    )
    assert (np.abs(found - exact).max(axis=1) < 5e-5 * np.abs(exact).max(axis=1)).all()


def test_a_conductivity_that_depends_on_u():
    """Kirchhoff's transform makes the problem linear."""
    (F, u, meshes), k = sample(1 + 4 * blobs((32, 32), 2), 8)
    F = ufl.replace(F, {k: k * (1 + 2 * u)})
    found = lod.effective(F, u, meshes, "insulated", gradients=[[1, 0], [0, 3]])
    np.testing.assert_allclose(found.responses, found.tensor * [2, 12], 1e-3)
    with pytest.raises(lod.InputError, match="depends on u itself"):
        lod.effective(F, u, meshes, gradients=[[1, 0]])


def test_a_rotation_of_a_rubber_causes_no_stress():
    problem = sample(1 + blobs((8, 8), 0), 4, lambda k, g: lod.laws.neo_hooke(g, k, 3 * k), 2)[0]
    turn, stretch = np.array([[0.6, -0.8], [0.8, 0.6]]), np.diag([1.3, 0.9])
    gradients = [matrix - np.eye(2) for matrix in (turn, stretch, turn @ stretch)]
    rigid, plain, turned = lod.effective(*problem, gradients=gradients).responses
    assert np.abs(rigid).max() < 1e-6 and plain[0, 0] > 1
    np.testing.assert_allclose(turned, turn @ plain, atol=2e-4)
