"""The effective tensor without a mesh, against SciPy and against 60 decimal digits."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from contrasts import IMAGES, NU, Exact
from models import COMM
from scipy.ndimage import gaussian_filter
from voxels import Lattice, blobs, hooke, matrix_of, solved, voxel_sample

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.linear.voxels import aggregation
from lod_fenicsx.runtime.petsc_options import PetscOptions

BOUNDARIES = ["periodic", "linear", "insulated"]


def assert_within_the_estimate(outcome, found, expected, tolerance=5e-5, floor=1e-9):
    scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)).clip(min=0))
    assert outcome.errors.max() <= tolerance
    assert (np.abs(found - expected) <= (outcome.errors.max() + 1e-11) * scales + floor).all()


@pytest.mark.parametrize("shape", [(5, 4), (3, 4, 5), (21, 3, 2)])
@pytest.mark.parametrize("kind", ["plain", "oblique", "body"])
def test_products_are_those_of_the_assembled_matrix(shape, kind):
    rng, dim = np.random.default_rng(0), len(shape)
    oblique = (np.eye(dim) + 0.4)[None, :, None]
    tensor = {"plain": None, "oblique": oblique, "body": hooke(dim, 0.3)}[kind]
    image = rng.random(shape)
    matrix, lattice = matrix_of(image, "linear", tensor), Lattice(image, tensor)
    slab, count = matrix.space.slab, lattice.count
    values = rng.normal(size=(*lattice.shape, count))
    expected = (lattice.stiffness @ values.ravel()).reshape(values.shape)
    x, y = matrix.space.zeros(), matrix.space.zeros()
    own = slab.owned(x)
    planes = slice(slab.planes.start, slab.planes.start + own.shape[1])
    own[:] = values.T[:, planes].reshape(own.shape)
    found = slab.owned(matrix.multiply(x, y))
    np.testing.assert_allclose(found, expected.T[:, planes].reshape(own.shape), atol=1e-12)
    energy, _ = matrix.respond(np.zeros((count, dim)), x, y)
    assert energy == pytest.approx(np.vdot(values, expected))


@pytest.mark.parametrize("is_body", [False, True])
@pytest.mark.parametrize("shape", [(11, 9), (7, 6, 9)])
def test_the_cycle_is_symmetric_and_its_coarse_matrix_is_galerkins(shape, is_body, monkeypatch):
    image = 1e-3 + blobs(shape, 0, 0.4)
    matrix = matrix_of(image, "periodic", hooke(len(shape), 0.3) if is_body else None)
    matrix, space = replace(matrix, pins=np.zeros(int(COMM.rank == 0), int)), matrix.space
    motions = voxel_sample(image, "periodic", matrix.tensors[0])._motions()

    def inverse():
        return aggregation.Aggregation(matrix, motions, 1e-12, PetscOptions("test_"))

    rng = np.random.default_rng(COMM.rank)
    a, b = (matrix.multiply(rng.normal(size=space.zeros().shape), space.zeros()) for _ in range(2))
    cycle = inverse()
    there, back = space.dot(cycle(a, space.zeros()), b), space.dot(cycle(b, space.zeros()), a)
    assert there == pytest.approx(back, rel=1e-6)
    # With Galerkin's matrix and no smoothing steps, M⁻¹A is a projection.
    monkeypatch.setattr(aggregation, "_LENGTHENED", 1.0)
    cycle._steps *= 0
    once = matrix.multiply(cycle(a, space.zeros()), space.zeros())
    twice = matrix.multiply(cycle(once, space.zeros()), space.zeros())
    assert 1e-3 * space.dot(a, a) < space.dot(once, once)
    assert space.dot(twice - once, twice - once) < 1e-8 * space.dot(once, once)


def random_image(seed, most_side):
    """Pores, grains, fibres or a lognormal field, with a contrast of up to 1e8."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, most_side, 3) if seed % 4 else rng.integers(2, 4 * most_side, 2))
    contrast, kind = 10.0 ** rng.integers(0, 9), rng.integers(4)
    phase = blobs(shape, seed, rng.uniform(0.1, 0.8), rng.uniform(0.3, 1.5))
    if kind == 0:
        return phase * np.where(rng.random(shape) < 0.5, contrast, 1) / contrast
    if kind == 1:
        noise = gaussian_filter(rng.normal(size=shape), 1.0)
        return contrast ** ((noise - noise.max()) / np.ptp(noise))
    if kind == 2:
        phase = np.broadcast_to(rng.random((*shape[:-1], 1)) < 0.3, shape) * (1 - phase)
    return contrast ** (phase - 1)


def check_random_image(seed, most_side):
    image, rng = random_image(seed, most_side), np.random.default_rng(seed)
    tensor = hooke(image.ndim, NU) if seed % 3 == 0 else None
    boundary = BOUNDARIES[rng.integers(3 if tensor is None else 2)]
    expected, worst = Lattice(image, tensor).tensor(boundary), 0.0
    for tolerance in (1e-1, 1e-2, 1e-5):
        outcome, found = solved(image, boundary, tensor, tolerance)
        assert_within_the_estimate(outcome, found, expected, tolerance, 1e-13)
        scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)).clip(min=0)) + 1e-7
        worst = max(worst, (np.abs(found - expected) / scales).max() / tolerance)
    return worst


@pytest.mark.parametrize("seed", range(24))
def test_random_images_of_high_contrast(seed):
    assert check_random_image(seed, 9) < 1


@pytest.mark.long
@pytest.mark.timeout(3000)
def test_300_larger_random_images():
    # Rounding stops these two bodies at the tightest tolerance. The command then takes a mesh.
    refusals = {72: "rounding has stopped the iteration", 108: "mean flux at this contrast"}
    for seed, message in refusals.items():
        with pytest.raises(ConvergenceError, match=message):
            check_random_image(seed, 16)
    errors = [check_random_image(seed, 16) for seed in range(300) if seed not in refusals]
    print(f"\nLargest true error over tolerance: {max(errors):.2g}")
    assert max(errors) < 1


EXTREME = list(product(["particles", "layers", "grains"], [1e-16, 1e-8, 1e8, 1e12, 1e16]))
# In a periodic box the tensor needs the mean flux, which rounding hides in these cases. The command
# then takes a mesh.
REFUSED = [("layers", 1e-16), *(case for case in EXTREME if case[1] >= 1e12)]


@pytest.mark.parametrize(
    ("name", "contrast", "boundary"),
    [(*case, "insulated") for case in EXTREME]
    + [(*case, "periodic") for case in EXTREME if case not in REFUSED],
)
def test_an_extreme_contrast_is_right(name, contrast, boundary):
    image = np.where(IMAGES[name], contrast, 1.0)
    outcome, found = solved(image, boundary)
    assert_within_the_estimate(outcome, found, Exact(image).tensor(boundary), floor=0)


@pytest.mark.parametrize(("name", "contrast"), REFUSED)
def test_a_contrast_that_hides_the_mean_flux_is_refused(name, contrast):
    with pytest.raises(ConvergenceError, match="Rounding hides the mean flux at this contrast"):
        solved(np.where(IMAGES[name], contrast, 1.0), "periodic")


def test_grains_take_no_more_iterations_at_a_higher_contrast():
    grains = blobs((24, 24, 24), 1, 0.1)
    outcomes = [solved(contrast**grains, "insulated")[0] for contrast in (1, 1e3, 1e7)]
    counts = [max(result.iterations for result in outcome.results) for outcome in outcomes]
    assert counts[0] <= 1 and counts[1] < 40 and counts[2] < 2 * counts[1]


def test_pieces_wind_through_an_edge_of_the_box():
    image = np.eye(6)
    outcome, found = solved(image, "periodic")
    assert outcome.spans.all() and found.all()
    assert_within_the_estimate(outcome, found, Lattice(image).tensor("periodic"))
    image[2, 2] = 0
    outcome, found = solved(image, "periodic")
    assert not outcome.spans.any() and not found.any()
