"""The quick estimate on voxels, against elements of degree 3."""

import numpy as np
import pytest
from models import COMM
from refined_images import refined_tensor, seeded_cases, seeded_image
from voxels import voxel_sample

from lod_fenicsx.homogenization.public import homogenize
from lod_fenicsx.runtime.progress import Stopwatch

pytestmark = pytest.mark.filterwarnings("ignore::lod_fenicsx.LodWarning")


def estimated(images, tensors, boundary, lower_bound=False, show=None):
    sample = voxel_sample(images, boundary, tensors, estimates=True)
    return homogenize(sample, Stopwatch(), None, (), lower_bound, show)


def ratios(shapes, seeds, split):
    """The estimates over the true errors, for scalars also with the lower bound."""
    for _, boundary, images, tensors in seeded_cases(shapes, seeds):
        true = refined_tensor(images, tensors, boundary, 3, split).diagonal()
        for lower_bound in {False, len(images) == 1}:
            found = estimated(images, tensors, boundary, lower_bound)
            own = found.tensor.diagonal()
            error = np.abs(1 - true[own > 0] / own[own > 0]).max() ** 0.5
            yield found.mesh_error["energy"] / error


def test_the_estimate_is_near_the_true_error():
    found = list(ratios([(8, 8)], range(3), 1))
    assert len(found) == 51 and min(found) > 1 / 3 and max(found) < 3


@pytest.mark.long
@pytest.mark.timeout(3000)
@pytest.mark.parametrize(("shape", "split"), [((20, 20), 2), ((6, 6, 6), 1)])
def test_the_estimate_on_many_images(shape, split):
    found = list(ratios([shape], range(4), split))
    print(f"\nEstimate over true error: {min(found):.2f} to {max(found):.2f}")
    assert min(found) > 1 / 3 and max(found) < 3


@pytest.mark.parametrize(("kind", "is_body"), [("pores", False), ("rubber", True)])
def test_the_field_sums_to_the_estimate_which_ignores_shifts_and_axes(kind, is_body):
    images, tensors = seeded_image(kind, (5, 4, 6), is_body, 1)
    squares = []
    found = estimated(images, tensors, "periodic", show=lambda f: squares.append(f.mesh_error**2))
    share = max(COMM.allreduce(one.sum()) for one in squares)
    assert found.mesh_error["tensor"] == pytest.approx(share) and share > 0.01
    moved = np.roll(images, (2, 1, 3), (1, 2, 3)).transpose(0, 3, 1, 2)
    assert estimated(moved, tensors, "periodic").mesh_error["tensor"] == pytest.approx(share, 1e-3)


@pytest.mark.parametrize("boundary", ["periodic", "insulated"])
def test_layers_have_no_error(boundary):
    found = estimated(np.tile([1.0, 1, 30, 4], (3, 5, 1)), None, boundary)
    assert found.mesh_error["energy"] < 1e-4


def test_the_lower_bound_shows_the_error_of_a_checkerboard():
    """Its true conductivity is the geometric mean of the two."""
    found = estimated(1e4 ** ((np.indices((8, 8)) // 4).sum(axis=0) % 2), None, "periodic", True)
    assert found.mesh_error["tensor"] == pytest.approx(1 - 100 / found.tensor[0, 0], rel=0.02)
