"""Periodic boxes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import CELL_TYPES, DIMENSION, PAPER, box, integral, max_abs
from voxels import Lattice, blobs, paint, sample

import lod_fenicsx as lod
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.runtime.petsc_options import PetscOptions


def channel(image, refinement=4):
    """Periodic in x, with a source, a value at y = 0 and an inflow through all that is boundary."""
    (F, u, meshes), k = sample(image, refinement, periodic=("x",))
    V, v = u.function_space, ufl.TestFunction(u.function_space)
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    F -= k * v * ufl.dx(degree=2) + v * ufl.ds(degree=1)
    return F, u, meshes, [fem.dirichletbc(1.0, bottom, V)], k


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 1e-8}, {"layers": 4, "source_correction": True}, "plain"],
    ids=str,
)
def test_against_an_independent_solver(options):
    image = 1 + 9 * blobs((16, 16), 0)
    (F, u, meshes, bcs, _), lattice = channel(image), Lattice(image)
    problem = lod.MultiscaleProblem(
        F, u, meshes, bcs=bcs, **PAPER | ({} if options == "plain" else options)
    )
    if options == "plain":
        outflows = solve_fine(F, u, bcs, PetscOptions("plain_"), space=problem._solver.space)
    else:
        outflows = problem.solve() and problem.boundary_fluxes()
    x, y = lattice.x.T
    load = lattice.mass(image).sum(axis=1) + (y == 1) * np.where((x == 0) | (x == 1), 0.5, 1) / 16
    exact = lattice.solve(lattice.stiffness, load, np.ones(len(x)), lattice.copies([0], y == 0))
    assert max_abs(u.x.array - exact[lattice.at_dofs(u.function_space)]) < 1e-7
    assert outflows == pytest.approx([2 + image.mean()])


@pytest.mark.parametrize("solver", ["condensed", "petsc"])
def test_the_patches_are_periodic(solver):
    """A shift by whole coarse cells only shifts the solution in the basis."""
    image = 1 + 9 * blobs((24, 24), 1)
    F, u, meshes, bcs, k = channel(image)
    norms = []
    for shift in (0, 8):
        paint(k, np.roll(image, shift, 0))
        options = {"layers": 1, "estimate": False, "corrector_solver": solver}
        lod.MultiscaleProblem(F, u, meshes, bcs=bcs, **options).solve()
        norms.append(integral(k * u**2 * ufl.dx))
    assert norms[0] == pytest.approx(norms[1], rel=1e-10)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("cells", [2, 3])
@pytest.mark.slow
def test_a_wave_on_the_torus(cell_type, cells):
    dim = DIMENSION[cell_type]
    meshes = lod.NestedMesh(box(cell_type, cells), 12 // cells, periodic="xyz"[:dim])
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 1)), ufl.SpatialCoordinate(meshes.fine)
    u, v, wave = fem.Function(V), ufl.TestFunction(V), ufl.sin(2 * np.pi * sum(x) + 1)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 4 * np.pi**2 * dim * wave * v) * ufl.dx(degree=3)
    problem = lod.MultiscaleProblem(F, u, meshes, mean=2.0, tolerance=1e-8, layers=1)
    problem.solve()
    assert problem.report.dofs == {"coarse": cells**dim, "fine": 12**dim}
    assert integral((u - 2 - wave) ** 2 * ufl.dx(degree=3)) < (0.06 * dim**1.5) ** 2
    plain, space = u.copy(), problem._solver.space
    solve_fine(
        ufl.replace(F, {u: plain}), plain, space.fixed.bcs, PetscOptions("plain_"), space=space
    )
    assert max_abs(plain.x.array - u.x.array) < 1e-6


def test_steps_in_time_conserve_mass_on_the_torus():
    (F, u, meshes), _ = sample(1 + blobs((16, 16), 0), 4, periodic=("x", "y"))
    u.interpolate(lambda x: 1 + np.sin(2 * np.pi * x[0]))
    storage = u * ufl.TestFunction(u.function_space) * ufl.dx(degree=2)
    lod.TransientProblem(storage, F, u, meshes, tolerance=1e-2).advance(1.0)
    assert integral(u * ufl.dx) == pytest.approx(1) and max_abs(u.x.array - 1) < 1e-3


def test_a_periodic_body_cannot_rotate():
    image = np.ones((8, 8))
    (F, u, meshes), _ = sample(image, 4, lambda k, g: lod.laws.hooke(g, k, 0.25), 2, periodic="x")
    V, x = u.function_space, ufl.SpatialCoordinate(meshes.fine)
    F -= (2 * x[1] - 1) * ufl.TestFunction(V)[0] * ufl.ds(degree=1)
    with pytest.raises(lod.InputError, match=r"along x, a translation along y\. Give"):
        lod.MultiscaleProblem(F, u, meshes).solve()
    corner = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x, 0).all(axis=0))
    bcs = [fem.dirichletbc(np.zeros(2), corner, V)]
    lod.MultiscaleProblem(F, u, meshes, bcs=bcs, tolerance=1e-8).solve()
    assert integral((u[0] - 2.5 * x[1]) ** 2 * ufl.dx) < 1e-14


def test_values_that_are_not_periodic_are_refused():
    F, u, meshes, bcs, _ = channel(np.ones((8, 8)))
    g = fem.Function(u.function_space)
    g.interpolate(lambda x: 1 + x[0])
    bcs = [fem.dirichletbc(g, bcs[0].dof_indices()[0])]
    with pytest.raises(lod.InputError, match=r"not periodic: 1 at \(0, 0\), but 2 on the opposite"):
        lod.MultiscaleProblem(F, u, meshes, bcs=bcs).solve()
