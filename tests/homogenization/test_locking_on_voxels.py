"""Rubber and fluids on voxels, against closed forms and elements of higher degree."""

import numpy as np
import pytest
from refined_images import lame_tensors, refined_tensor
from voxels import blobs, voxel_sample

from lod_fenicsx.homogenization.public import homogenize
from lod_fenicsx.linear.voxels import mixed
from lod_fenicsx.runtime.progress import Stopwatch

pytestmark = pytest.mark.filterwarnings("ignore:The sample gives way")


def filled(grains, nu=0.4999, filler=(2e4, 3e4)):
    """λ and μ of a filler in a solid whose shear modulus is 1."""
    return np.array(
        [np.where(grains, *pair) for pair in zip(filler, (2 * nu / (1 - 2 * nu), 1), strict=True)]
    )


def ball(side, dim):
    return ((np.indices((side,) * dim) - (side - 1) / 2) ** 2).sum(axis=0) < (0.3 * side) ** 2


def sample_of(images, boundary="periodic", **options):
    return voxel_sample(images, boundary, lame_tensors(images.ndim - 1), **options)


def properties(images, **options):
    return homogenize(sample_of(images, **options), Stopwatch(), None, (), False)


@pytest.mark.parametrize("boundary", ["periodic", "linear"])
@pytest.mark.parametrize("shape", [(9, 8), (4, 5, 3)])
@pytest.mark.parametrize("filler", [(2e4, 3e4), (0, 0), (3, 0)])
def test_without_seepage_it_is_selective_integration(shape, boundary, filler, monkeypatch):
    monkeypatch.setattr(mixed, "_SEEPAGE", 0.0)
    lam, mu = images = filled(blobs(shape, 2, 0.2), filler=filler)
    ordinary, tensors = np.minimum(lam, 4 * mu), lame_tensors(len(shape))[[0, 1, 0]]
    parts = np.array([ordinary, mu, lam - ordinary])
    expected = refined_tensor(parts, tensors, boundary, 1, points=[2, 2, 1])
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    for tolerance in (1e-2, 1e-5):
        found = sample_of(images, boundary).solve(tolerance)
        assert found.errors.max() <= tolerance
        assert (np.abs(found.tensor - expected) <= (found.errors.max() + 1e-9) * scales).all()


@pytest.mark.parametrize("filler", [(2e4, 3e4), (2e3, 0)])
def test_a_fibre_in_rubber_has_the_moduli_of_degree_three(filler):
    images = filled(ball(24, 2), filler=filler)
    expected = 1 / np.linalg.inv(refined_tensor(images, lame_tensors(2), "periodic", 3)).diagonal()
    found = properties(images)
    assert found.moduli["young"] + found.moduli["shear"] == pytest.approx(expected, rel=0.08)
    assert (found.element, found.is_upper_bound) == ("degree 1 with B-bar", False)
    assert properties(images, may_lock=True).moduli["young"][0] > 1.1 * expected[0]


def test_iterations_do_not_grow_with_the_bulk_modulus():
    counts = [
        max(one.iterations for one in sample_of(filled(ball(10, 3), nu)).solve(5e-5).results)
        for nu in (0.499, 0.49999)
    ]
    assert counts[1] < min(2 * counts[0], 250)


def test_ordinary_solids_keep_plain_elements_and_nothing_jumps_beyond_them():
    grains = blobs((12, 12), 0, 0.3)
    below, above = (properties(filled(grains, nu)) for nu in (0.4, 0.400001))
    assert below.is_upper_bound and not above.is_upper_bound
    assert np.array_equal(below.tensor, properties(filled(grains, 0.4), may_lock=True).tensor)
    assert above.tensor == pytest.approx(below.tensor, abs=1e-4 * below.tensor.max())


def test_layers_of_rubbers_are_exact():
    lam, mu = layers = np.array([[5e3, 5e3, 9, 9, 4e3, 4e3], [1, 1, 1, 1, 3, 3]])
    found, m = properties(np.tile(layers[:, None], (1, 4, 1))).tensor, lam + 2 * mu
    across = 1 / np.mean(1 / m)
    along = np.mean(4 * mu * (lam + mu) / m) + across * np.mean(lam / m) ** 2
    assert found.diagonal() == pytest.approx([along, across, 1 / np.mean(1 / mu)], rel=1e-7)


def test_an_anisotropic_solid_stays_definite():
    """Its bulk modulus is high by Voigt's average, but it shrinks easily along one direction."""
    stiff = np.diag([1.0, 0.8])
    tensors = np.array([np.multiply.outer(stiff, stiff), lame_tensors(2)[1]])
    images = filled(blobs((8, 8), 0, 0.3), filler=(0.1, 0.2))
    found = voxel_sample(images, "periodic", tensors).solve(5e-5).tensor.diagonal()
    assert (found > 0.95 * refined_tensor(images, tensors, "periodic", 2).diagonal()).all()


@pytest.mark.parametrize("grains", [ball(12, 2), ball(6, 3), np.zeros((4, 4))])
def test_a_suspension_has_the_bulk_modulus_of_wood_and_no_shear_modulus(grains):
    images = np.array([np.where(grains, 7.7, 2.2), 44.0 * grains])
    found = properties(images).moduli
    wood = 1 / np.mean(1 / (images[0] + 2 * images[1] / grains.ndim))
    assert found["bulk"] == pytest.approx(wood, rel=1e-4) and not any(
        found["young"] + found["shear"]
    )
