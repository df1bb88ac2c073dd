"""`effective` against closed forms, an independent solver, and what theory demands."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import DATA, needs_data
from models import CELL_TYPES, DIMENSION, box, irregular
from voxels import Lattice, blobs, hooke, paint, sample

import lod_fenicsx as lod

BOUNDARIES = ["periodic", "linear", "insulated"]


def elastic(k, g):
    return lod.laws.hooke(g, k, 0.3)


def two_materials(k, g):
    return lod.laws.hooke(g, k, 0.3 - 0.2 * (k - 1) / 9)


def assert_close(found, expected, share=5e-5):
    scales = np.sqrt(np.abs(np.diag(expected))) + 1e-4
    np.testing.assert_array_less(np.abs(found - expected), share * np.outer(scales, scales))


def assert_ordered(*tensors):
    for low, high in pairwise(tensors):
        assert np.linalg.eigvalsh(high - low).min() > -1e-4 * np.abs(high).max()


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_laminate_conducts_by_its_two_means(cell_type):
    meshes, dim = lod.NestedMesh(box(cell_type, 2), 3), DIMENSION[cell_type]
    V = fem.functionspace(meshes.fine, ("Lagrange", 1))
    u, k = fem.Function(V), fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
    k.interpolate(lambda x: np.where(np.abs(x[0] - 1 / 3) < 1 / 6, 10.0, 1.0))
    F = k * ufl.dot(ufl.grad(u), ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)
    for boundary in ("periodic", "insulated"):
        found = lod.effective(F, u, meshes, boundary)
        assert_close(np.asarray(found), np.diag([1 / 0.7, 4, 4][:dim]))
    assert [phase.fraction for phase in found.phases] == pytest.approx([2 / 3, 1 / 3])
    assert (found.voigt[0, 0], found.reuss[0, 0]) == pytest.approx((4, 1 / 0.7))
    assert found.porosity is None and not u.x.array.any()


def test_the_elastic_laminate_has_the_moduli_of_backus():
    image = np.broadcast_to(np.repeat([1.0, 10.0], 2)[:, None, None], (4, 4, 4))
    found = lod.effective(*sample(image, 2, two_materials, 3)[0])
    expected = np.diag([2.37915408, 5.77319206, 5.77319206, 2.46503497, 0.70921986, 0.70921986])
    expected[0, 1:3] = expected[1:3, 0] = 0.64199396
    expected[1, 2] = expected[2, 1] = 0.84312213
    assert found.order == ("xx", "yy", "zz", "yz", "xz", "xy")
    assert_close(found.tensor, expected)


@needs_data
def test_the_published_periodic_image():
    pixels = np.fromfile(DATA / "benchmarks/chfem_2D_100x100.raw", np.uint8).reshape(100, 100).T
    image = np.where(pixels, 10.0, 1.0)
    assert lod.effective(*sample(image, 10)[0]).tensor[0, 0] == pytest.approx(1.175475, abs=2e-5)
    found = lod.effective(*sample(image, 10, two_materials, 2)[0]).tensor
    assert found[[0, 0, 2], [0, 1, 2]] == pytest.approx([1.510875, 0.634290, 0.444851], abs=2e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_images_in_conduction(seed):
    rng = np.random.default_rng(seed)
    shape, refinement = ((12, 8, 8), 4) if seed % 3 == 2 else ((30, 24), rng.choice([1, 2, 3, 6]))
    low = [0.0, 0.1, 0.0, 1e-6][seed % 4]
    image = low + blobs(shape, seed, rng.uniform(0.4, 0.8) * (0.5 if len(shape) == 3 else 1))
    problem, k = sample(image, refinement)
    with warnings_of_blocking():
        found = {boundary: lod.effective(*problem, boundary) for boundary in BOUNDARIES}
        paint(k, np.roll(image, rng.integers(1, 8, image.ndim), range(image.ndim)))
        shifted = lod.effective(*problem)
    for boundary, one in found.items():
        assert_close(one.tensor, Lattice(image).tensor(boundary))
        assert np.array_equal(one.tensor, one.tensor.T) and one.estimated_error <= 5e-5
        assert_ordered(one.reuss, one.tensor, one.voigt)
    assert_ordered(found["periodic"].tensor, found["linear"].tensor)
    assert_close(shifted.tensor, found["periodic"].tensor)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_random_images_in_elasticity(seed):
    rng = np.random.default_rng(seed)
    shape, refinement = ((8, 8, 8), 4) if seed % 4 == 3 else ((24, 20), rng.choice([2, 4]))
    image = [0.0, 0.05, 0.0][seed % 3] + blobs(shape, seed, rng.uniform(0.55, 0.85), 0.7)
    (problem, k), lattice = (
        sample(image, refinement, elastic, len(shape)),
        Lattice(image, hooke(len(shape), 0.3)),
    )
    with warnings_of_blocking():
        periodic, linear = (lod.effective(*problem, boundary) for boundary in BOUNDARIES[:2])
        paint(k, np.roll(image, rng.integers(1, 8, image.ndim), range(image.ndim)))
        shifted = lod.effective(*problem)
    for one in (periodic, linear):
        assert_close(one.tensor, lattice.tensor(one.boundary))
        assert np.array_equal(one.tensor, one.tensor.T)
    assert_ordered(periodic.reuss, periodic.tensor, linear.tensor, linear.voigt)
    assert_close(shifted.tensor, periodic.tensor)


def warnings_of_blocking():
    return warnings.catch_warnings(action="ignore", category=lod.LodWarning)


@pytest.mark.parametrize("boundary", ["periodic", "insulated"])
def test_a_blocked_sample_gives_zero_and_says_so(boundary):
    image = np.ones((12, 12))
    image[5] = 0.0
    with pytest.warns(lod.LodWarning, match="does not percolate along x:"):
        found = lod.effective(*sample(image, 4)[0], boundary, gradients=[[1, 0], [0, 2]])
    assert_close(found.tensor, np.diag([0, 11 / 12]))
    assert found.tensor[0, 0] == 0 and found.percolates == (False, True)
    assert found.porosity == pytest.approx(11 / 12)
    assert found.tortuosity == pytest.approx((np.inf, 1))
    np.testing.assert_allclose(found.responses, [[0, 0], [0, 11 / 6]], atol=1e-9)


def test_a_diagonal_channel_conducts_only_along_itself():
    image = 1.0 * (np.subtract(*np.indices((12, 12))) % 12 < 3)
    found = lod.effective(*sample(image, 4)[0])
    assert_close(found.tensor, Lattice(image).tensor("periodic"))
    assert found.percolates == (True, True) and abs(found.tensor @ [1, -1]).max() < 1e-4


def test_nothing_but_closed_pores():
    image = np.zeros((8, 8))
    for image[3, 3] in (0.0, 1.0):
        with pytest.warns(lod.LodWarning, match="along x or y"):
            found = lod.effective(*sample(image, 4)[0], gradients=[[1, 0]])
        assert not found.tensor.any() and not found.responses[0].any()


def test_separate_plates_bear_only_loads_along_them():
    image = np.ones((12, 12))
    image[[2, 7]] = 0.0
    with pytest.warns(lod.LodWarning, match="zero for xx, xy"):
        found = lod.effective(*sample(image, 4, elastic, 2)[0])
    assert_close(found.tensor, np.diag([0, 10 / 12 / (1 - 0.3**2), 0]))


def test_an_unsymmetric_law_and_one_that_is_no_elasticity():
    image, hall = 1 + 4 * blobs((16, 16), 0), np.array([[1.0, 0.5], [-0.5, 1.0]])
    found = lod.effective(*sample(image, 4, lambda k, g: k * ufl.as_matrix(hall) * g)[0])
    assert_close(found.tensor, Lattice(image, hall[None, :, None]).tensor("periodic"))
    assert found.voigt is None
    found = lod.effective(*sample(image, 4, components=2)[0])
    assert found.order == ("0x", "0y", "1x", "1y")
    assert_close(found.tensor, np.kron(np.eye(2), Lattice(image).tensor("periodic")))


def test_a_tolerance_and_the_units_of_a_permeability():
    image = 1e-13 * (0.01 + blobs((24, 24), 3))
    found = lod.effective(*sample(image, 6)[0], tolerance=1e-10)
    assert_close(1e13 * found.tensor, Lattice(1e13 * image).tensor("periodic"), 1e-10)


def test_a_continuous_field_has_bounds_but_no_phases():
    image = np.exp(np.random.default_rng(0).normal(size=(12, 12)))
    found = lod.effective(*sample(image, 4)[0])
    assert not found.phases
    assert (found.voigt[0, 0], 1 / found.reuss[1, 1]) == pytest.approx(
        (image.mean(), (1 / image).mean())
    )


def test_bad_input():
    image = np.ones((8, 8))
    (F, u, meshes), k = sample(image, 4)
    v = ufl.TestFunction(u.function_space)
    for match, form, options in [
        ("Did you mean periodic", F, {"boundary": "periodc"}),
        ("tolerance must be a positive", F, {"tolerance": 0}),
        ("has a source, a reaction", F - v * ufl.dx, {}),
        ("has a source, a reaction", F + u * v * ufl.ds, {}),
        ("gradients.0 must be 2 numbers", F, {"gradients": [1, 0]}),
        ("along one axis", F, {"gradients": [[1, 1]], "boundary": "insulated"}),
    ]:
        with pytest.raises(lod.InputError, match=match):
            lod.effective(form, u, meshes, **options)
    with pytest.raises(lod.InputError, match="for a scalar u"):
        lod.effective(*sample(image, 4, elastic, 2)[0], "insulated")
    image[2, 3] = -1
    paint(k, image)
    with pytest.raises(lod.InputError, match=r"not positive definite at \(0.3125, 0.4375\)"):
        lod.effective(F, u, meshes)
    with pytest.raises(lod.InputError, match="periodic in x needs at least 2 coarse cells"):
        lod.NestedMesh(box("triangle", 1), 4, periodic=("x",))
    with pytest.raises(lod.InputError, match="must list axes among x, y, not"):
        lod.NestedMesh(box("triangle", 2), 4, periodic=("z",))
    with pytest.raises(lod.InputError, match="cannot be periodic in y"):
        lod.NestedMesh(irregular("triangle", 4), 2, periodic=("y",))
