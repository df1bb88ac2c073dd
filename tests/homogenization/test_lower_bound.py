"""The two bounds of a scan's conductivity, the paths through it, and the moduli of a body."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from voxels import blobs, finite_volumes, hooke, sample, voxel_sample

import lod_fenicsx as lod
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.moduli import moduli_of
from lod_fenicsx.homogenization.public import homogenize
from lod_fenicsx.runtime.progress import Stopwatch

pytestmark = pytest.mark.filterwarnings("ignore::lod_fenicsx.LodWarning")
BOUNDARIES = ["periodic", "linear", "insulated"]


def properties(image, boundary, tensor=None, tolerance=1e-7):
    return homogenize(voxel_sample(image, boundary, tensor), Stopwatch(), tolerance)


def random_image(seed):
    """With pores and three phases."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 7 if seed % 2 else 11, 2 + seed % 2)
    values = np.append(0, 10 ** rng.uniform(-2, 2, 3))
    return rng.choice(values, shape, p=[0.25, 0.35, 0.2, 0.2])


def split(image, times):
    return np.kron(image, np.ones((times,) * image.ndim))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("seed", range(6))
def test_the_lower_bound_is_that_of_a_network_of_resistors(seed, boundary):
    image = random_image(seed)
    factors = np.array([1, 7, 0.2][: image.ndim]) ** (seed > 2)
    found = properties(image, boundary, np.diag(1.0 * factors)[None, :, None])
    expected = finite_volumes(image, boundary, factors)
    np.testing.assert_allclose(found.lower_bound, expected, atol=2e-7 * expected.max() + 1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.long) for k in range(4, 40))]
)
def test_splitting_the_voxels_narrows_the_interval_from_both_ends(seed, boundary):
    image = random_image(10 + seed)
    coarse, fine = properties(image, boundary), properties(split(image, 3), boundary)
    ends = [coarse.lower_bound, fine.lower_bound, fine.tensor, coarse.tensor]
    for low, high in pairwise(ends):
        assert np.linalg.eigvalsh(high - low).min() >= -1e-6 * coarse.tensor.max()
    widths = [np.trace(one.tensor - one.lower_bound) for one in (coarse, fine)]
    assert widths[1] < 0.95 * widths[0] or widths[0] < 1e-6


@pytest.mark.parametrize("boundary", ["periodic", "insulated"])
@pytest.mark.parametrize("seed", range(3))
def test_both_bounds_are_exact_for_laminates(seed, boundary):
    layers = 10 ** np.random.default_rng(seed).uniform(-2, 2, 7)
    layers[3] *= seed > 0
    image = np.moveaxis(np.tile(layers, (4, 3, 1)), 2, seed)
    expected = np.full(3, layers.mean())
    expected[seed] = 1 / np.mean(1 / layers) if layers.all() else 0
    found = properties(image, boundary)
    for tensor in found.tensor, found.lower_bound:
        np.testing.assert_allclose(tensor, np.diag(expected), atol=1e-7 * expected.max())


@pytest.mark.parametrize(
    ("shape", "cell_type", "boundary"),
    [
        ((12, 8), "quadrilateral", "periodic"),
        ((12, 8), "triangle", "insulated"),
        pytest.param((4, 6, 4), "hexahedron", "linear", marks=pytest.mark.long),
        pytest.param((4, 6, 4), "tetrahedron", "periodic", marks=pytest.mark.long),
    ],
)
def test_python_gives_it_on_request(shape, cell_type, boundary):
    image = blobs(shape, 1, 0.8) * (1 + 5 * blobs(shape, 2))
    problem, _ = sample(image, 2, cell_type=cell_type)
    assert lod.effective(*problem, boundary).lower_bound is None
    found = lod.effective(*problem, boundary, lower_bound=True)
    np.testing.assert_allclose(found.lower_bound, finite_volumes(image, boundary), atol=3e-4)


@pytest.mark.parametrize(
    "law",
    [
        lambda k, g: k * ufl.as_matrix([[1, 0.5], [0.5, 1]]) * g,
        lambda k, g: (k + ufl.SpatialCoordinate(k.function_space.mesh)[0]) * g,
    ],
    ids=["oblique", "smooth"],
)
def test_where_finite_volumes_are_no_bound_there_is_none(law):
    problem, _ = sample(1 + blobs((8, 8), 1), 2, law)
    with pytest.warns(lod.LodWarning, match="no lower_bound"):
        assert lod.effective(*problem, lower_bound=True).lower_bound is None


def test_a_mesh_also_warns_of_corners_and_of_copies_that_miss_each_other():
    with pytest.warns(lod.LodWarning, match="Along x and y, all paths .* an edge or a corner"):
        lod.effective(*sample(np.eye(8), 2)[0], "insulated")
    channel = np.zeros((8, 8))
    channel[:5, 1], channel[4, 1:5], channel[4:, 4] = 1, 1, 1
    with pytest.warns(lod.LodWarning, match="along x, but it does not meet itself"):
        assert not lod.effective(*sample(channel, 2)[0]).tensor.any()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_moduli_of_an_isotropic_solid(dim):
    found = properties(np.full((3,) * dim, 7.0), "periodic", hooke(dim, 0.3), 5e-5).moduli
    shear, lame = 7 / 2.6, 7 * 0.3 / 1.3 / 0.4
    young, poisson = (7, 0.3) if dim == 3 else (7 / 0.91, 0.3 / 0.7)
    planes = 2 * dim - 3
    assert found["young"] + found["poisson"] == pytest.approx([young] * dim + [poisson] * planes)
    assert [*found["shear"], found["isotropic_shear"]] == pytest.approx([shear] * (planes + 1))
    assert found["bulk"] == pytest.approx(lame + 2 * shear / dim)


def test_the_moduli_of_backus_laminate():
    young = np.array([1, 1, 30, 4, 30, 30, 2.0])
    mu, lam = young / 2.6, young * 0.3 / 1.3 / 0.4
    m = lam + 2 * mu
    c33, c44, c66 = 1 / np.mean(1 / m), 1 / np.mean(1 / mu), mu.mean()
    c13 = c33 * np.mean(lam / m)
    c11 = np.mean(4 * mu * (lam + mu) / m) + c13**2 / c33
    c12 = c11 - 2 * c66
    s = np.linalg.inv([[c11, c12, c13], [c12, c11, c13], [c13, c13, c33]])
    found = properties(np.tile(young, (4, 5, 1)), "periodic", hooke(3, 0.3), 5e-5).moduli
    normal, mixed, shears = 2 * c11 + c33, c12 + 2 * c13, np.array([c44, c44, c66])
    reuss = 15 / (4 * np.trace(s) - 4 * np.triu(s, 1).sum() + 3 * (1 / shears).sum())
    expected = {
        "young": 1 / s.diagonal(),
        "shear": shears,
        "poisson": -np.array([s[1, 2], s[0, 2], s[0, 1]]) / s[0, 0],
        "bulk": ((normal + 2 * mixed) / 9 + 1 / s.sum()) / 2,
        "isotropic_shear": ((normal - mixed + 3 * shears.sum()) / 15 + reuss) / 2,
    }
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, rel=1e-5), key


def test_a_suspension_has_only_a_bulk_modulus():
    pressure, loads = np.array([1, 1, 1, 0, 0, 0]), Loads.of_strains(3)
    noise = 1e-5 * np.cos(np.add.outer(*[np.arange(6.0) ** 2] * 2)) * np.outer(pressure, pressure)
    found = moduli_of(3 * np.outer(pressure, pressure) + noise, loads, 1e-5, True)
    assert found["young"] + found["shear"] == [0] * 6 and found["poisson"] == [None] * 3
    assert [found["bulk"], found["isotropic_shear"]] == pytest.approx([3, 0], abs=1e-4)
    with pytest.warns(lod.LodWarning, match="nearly singular"):
        moduli_of(np.outer(pressure, pressure) + 1e-3 * np.eye(6), loads, 1e-5, False)
