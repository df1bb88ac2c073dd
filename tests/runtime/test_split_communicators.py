"""The halves of a split communicator solve different problems side by side.

Run as a script, this file is the ranks' side of the test.
"""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import lod_fenicsx as lod

METHODS = "fine solve", "paper", "time steps"


def solve(comm, half, method):
    """Return two norms of a solution. Each half has its own mesh and source."""
    meshes = lod.NestedMesh(mesh.create_unit_square(comm, 4 + 2 * half, 4), 4)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    source = fem.Constant(meshes.fine, 1.0 + 2 * half)
    k = 2 + ufl.sin(30 * ufl.SpatialCoordinate(meshes.fine)[0])
    dx = ufl.dx(degree=2)
    F = (k * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(0.0, left, V)]
    if method == "fine solve":
        # A problem this small would be factored, and never reach the Krylov method.
        lod.MultiscaleProblem(F, u, meshes, bcs=bcs, tolerance=1e-10, linear_solver="stars").solve()
    elif method == "paper":
        lod.MultiscaleProblem(F, u, meshes, bcs=bcs, layers=2, estimate=False).solve()
    else:
        problem = lod.TransientProblem(u * v * dx, F, u, meshes, bcs=bcs, step=0.1, tolerance=1e-10)
        problem.advance(0.3 + 0.2 * half)
    return [u.x.petsc_vec.norm(), u.x.petsc_vec.max()[1]]


def solve_side_by_side(world):
    """Each half takes the methods in an order of its own, so a call on all ranks would hang."""
    half = world.rank % 2
    comm = world.Split(half)
    found = {method: solve(comm, half, method) for method in METHODS[half:] + METHODS[:half]}
    if results := world.gather(found):
        print(json.dumps(results))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "ranks", [pytest.param(2, marks=pytest.mark.slow), pytest.param(4, marks=pytest.mark.long)]
)
def test_each_half_finds_what_a_lone_process_finds(ranks):
    from launch import python

    alone = [{method: solve(MPI.COMM_SELF, half, method) for method in METHODS} for half in (0, 1)]
    results = json.loads(python("-m", "mpi4py", __file__, ranks=ranks, timeout=200).stdout)
    assert len(results) == ranks
    for rank, found in enumerate(results):
        for method in METHODS:
            assert found[method] == pytest.approx(alone[rank % 2][method], rel=1e-8)


if __name__ == "__main__":
    solve_side_by_side(MPI.COMM_WORLD)
