"""Both estimates, against solutions of degree 3 on finer meshes."""

from mpi4py import MPI

import numpy as np
import pytest
from mesh_errors import Sample, sample

import lod_fenicsx as lod


def estimates(p, comm=MPI.COMM_WORLD):
    meshes = p.meshes(comm=comm)
    a, L, bcs = p.forms(meshes, p.degree)
    problem = lod.LinearProblem(a, L, meshes, bcs=bcs)
    problem.solve()
    return np.array([problem.mesh_error(full).energy for full in (False, True)])


@pytest.mark.long
def test_a_hundred_seeded_problems():
    ratios = np.array([estimates(p) / p.true_error() for p in map(sample, range(100))])
    factors = np.maximum(ratios, 1 / ratios)
    print(f"quick, full: from {ratios.min(axis=0)} to {ratios.max(axis=0)}")
    assert ((factors <= [3, 2]).sum(axis=0) >= 95).all() and ratios.min() >= 0.2


@pytest.mark.parametrize(
    "seed", [7, 9, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 22, 38, 89))]
)
def test_one_of_each_kind_on_any_number_of_ranks(seed):
    p = sample(seed)
    found = estimates(p)
    assert (abs(np.log(found / p.true_error())) < np.log([3, 2])).all()
    assert found == pytest.approx(estimates(p, MPI.COMM_SELF), rel=0.02)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_flat_cells_do_not_hide_the_error_along_them(cell_type):
    """A parabola on 12 cells is missed by 1/24. Jacobi's step alone would see a seventh of that."""
    p = Sample("flat", cell_type, 1, (10.0, 1.0), np.ones((12, 12)), None, "source")
    quick, full = 24 * estimates(p)
    assert 0.5 < quick < 1.1 and full == pytest.approx(1, abs=0.01)
