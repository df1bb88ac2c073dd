"""Cells whose coefficient is zero, against an independent solver."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import COMM, PAPER, left, max_abs, right
from scipy.ndimage import label
from voxels import Lattice, blobs, hooke, paint, sample

import lod_fenicsx as lod
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.runtime.petsc_options import PetscOptions

OPTIONS = [
    {"tolerance": 1e-8},
    {"tolerance": 1e-8, "layers": 1},
    {"tolerance": 1e-8, "low_memory": True, "corrector_solver": "petsc", "layers": 1},
    {"tolerance": 1e-8, "formulation": "petrov_galerkin", "interpolation": "l2"},
    {"tolerance": 1e-8, "source_correction": True, "linearize_at": "coarse_fem"},
]


def across(u):
    V = u.function_space
    sides = [fem.locate_dofs_geometrical(V, side) for side in (left, right)]
    return [fem.dirichletbc(value, dofs, V) for value, dofs in zip((2.0, 1.0), sides, strict=True)]


def joined_to_the_sides(image):
    pieces = label(image, np.ones((3,) * image.ndim))[0]
    return np.isin(pieces, pieces[[0, -1]]) * (image > 0)


def exact(image, source=0.0):
    """The values on the lattice, the outflows, and the nodes that take part."""
    kept = joined_to_the_sides(image)
    lattice = Lattice(image * kept)
    x, load = lattice.x[:, 0], source * lattice.mass(1.0 * kept).sum(axis=1)
    u = lattice.solve(lattice.stiffness, load, 2 - x, lattice.copies((), (x == 0) | (x == 1)))
    rest = load - lattice.stiffness @ u
    return lattice, u, [rest[x == 0].sum(), rest[x == 1].sum()], lattice.stiffness.diagonal() > 0


def assert_solved(problem, image, source=0.0, accuracy=1e-6):
    lattice, u, outflows, is_used = exact(image, source)
    nodes = lattice.at_dofs(problem.u.function_space)
    assert max_abs((problem.u.x.array - u[nodes])[is_used[nodes]]) < accuracy
    assert problem.boundary_fluxes() == pytest.approx(outflows, abs=accuracy)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@pytest.mark.parametrize("shape", [(32, 32), (12, 12, 8)], ids=str)
def test_pores_and_closed_pores_take_no_part(shape, options):
    image = blobs(shape, 5, 0.6 if len(shape) == 2 else 0.3, 0.8)
    image[4:12, 4:12] = 0
    image[6:8, 7:9] = len(shape) == 2
    (F, u, meshes), _ = sample(image, 4)
    F -= ufl.TestFunction(u.function_space) * ufl.dx(degree=2)
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=across(u), **PAPER | options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem.solve()
    has_closed = bool((joined_to_the_sides(image) != image).any())
    assert ["no steady state" in str(one.message) for one in caught] == [True] * has_closed
    assert not problem.report.fallback
    assert_solved(problem, image, 1.0)


def test_the_plain_method_converges_and_knows_its_error():
    image = blobs((48, 48), 1, 0.8, 0.8)
    lattice, exact_u, outflows, _ = exact(image)
    (F, u, meshes), _ = sample(image, 6)
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=across(u), solve_in="basis")
    problem.solve()
    assert problem.boundary_fluxes() == pytest.approx(outflows, rel=2e-3)
    assert max_abs(u.x.array - 1.5) < 0.51
    if COMM.size == 1:
        error = u.x.array[np.argsort(lattice.at_dofs(u.function_space))] - exact_u
        error = np.sqrt(error @ lattice.stiffness @ error / outflows[1])
        assert problem.report.estimated_error == pytest.approx(error, rel=0.25) and error < 0.04


def test_the_pores_may_change_between_solves():
    images = [
        np.ones((16, 16)),
        blobs((16, 16), 0, 0.8),
        blobs((16, 16), 1, 0.8),
        np.ones((16, 16)),
    ]
    (F, u, meshes), k = sample(0 * images[0], 4)
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=across(u), tolerance=1e-8, layers=1)
    snes = problem.solver
    for image in images:
        paint(k, image)
        problem.solve()
        assert_solved(problem, image)
    assert problem.solver is snes


def test_a_blocked_sample_says_so():
    image = np.ones((16, 16))
    image[6] = 0
    (F, u, meshes), _ = sample(image, 4)
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=across(u), tolerance=1e-6)
    with pytest.warns(lod.LodWarning, match="does not percolate") as caught:
        problem.solve()
    assert len(caught) == 1
    assert_solved(problem, image, accuracy=1e-9)


def test_a_saved_basis_belongs_to_its_pores(tmp_path):
    path, image = COMM.bcast(tmp_path) / "basis", blobs((16, 16), 0, 0.8)
    (F, u, meshes), k = sample(image, 4)
    first, second, third = (
        lod.MultiscaleProblem(F, u, meshes, bcs=across(u), estimate=False, **PAPER)
        for _ in range(3)
    )
    first.save_basis(path)
    second.load_basis(path)
    first.solve(), second.solve()
    assert second.report.computed_cells == 0
    assert second.boundary_fluxes() == pytest.approx(first.boundary_fluxes(), rel=1e-9)
    assert max_abs(second.indicator().x.array) == 0
    paint(k, image * (1 + blobs((16, 16), 4)))
    assert 0 < max_abs(second.indicator().x.array) < 10
    paint(k, blobs((16, 16), 1, 0.8))
    with pytest.raises(lod.InputError, match="was built for"):
        third.load_basis(path)


@pytest.mark.parametrize("options", [{"check": "always"}, {"check": "adaptive"}], ids=str)
def test_closed_pores_store_what_enters_them(options):
    image = blobs((32, 32), 5, 0.6, 0.8)
    (F, u, meshes), _ = sample(image, 4)
    v, lattice = ufl.TestFunction(u.function_space), Lattice(image)
    u.x.array[:] = 1.0
    problem = lod.TransientProblem(
        u * v * ufl.dx(degree=2),
        F - v * ufl.dx(degree=2),
        u,
        meshes,
        bcs=across(u),
        tolerance=1e-3,
        step=0.01,
        scheme="euler",
        **options,
    )
    problem.advance(0.6)
    x, mass = lattice.x[:, 0], lattice.mass(image)
    copies, values = lattice.copies((), (x == 0) | (x == 1)), np.ones(len(x))
    for _ in range(60):
        load, start = mass @ (1 + 100 * values), np.where(x == 0, 2.0, values)
        values = lattice.solve(lattice.stiffness + 100 * mass, load, start, copies)
    nodes = lattice.at_dofs(u.function_space)
    assert max_abs((u.x.array - values[nodes])[mass.diagonal()[nodes] > 0]) < 2e-3
    assert (problem.report.checked_steps < 60) == (options["check"] == "adaptive")


def test_cells_cannot_wake_up_in_time():
    (F, u, meshes), k = sample(blobs((16, 16), 0, 0.8), 4)
    t, v = fem.Constant(meshes.fine, 0.0), ufl.TestFunction(u.function_space)
    forms = u * v * ufl.dx(degree=2), ufl.replace(F, {k: k + t})
    problem = lod.TransientProblem(*forms, u, meshes, bcs=across(u), time=t, tolerance=1e-2)
    with pytest.raises(lod.InputError, match="must stay the same"):
        problem.advance(1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_porous_body_with_loose_and_hinged_pieces(seed):
    image = blobs((24, 24), seed, 0.72, 0.5)
    (F, u, meshes), _ = sample(image, 4, lambda k, g: lod.laws.hooke(g, k, 0.3), 2)
    V, lattice = u.function_space, Lattice(image, hooke(2, 0.3))
    sides = [fem.locate_dofs_geometrical(V, side) for side in (left, right)]
    bcs = [fem.dirichletbc(np.array([1.0 * k, 0]), dofs, V) for k, dofs in enumerate(sides)]
    x = lattice.x[:, 0]
    start, copies = (lattice.x * [1, 0]).ravel(), lattice.copies((), (x == 0) | (x == 1))
    forces = -(lattice.stiffness @ lattice.solve(lattice.stiffness, 0, start, copies)).reshape(
        -1, 2
    )
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs, tolerance=1e-6)
    problem.solve()
    assert not problem.report.fallback
    np.testing.assert_allclose(problem.boundary_fluxes()[0], forces[x == 0].sum(axis=0), atol=1e-6)


def test_the_mean_and_the_plain_fine_solve():
    image = blobs((16, 16), 0, 0.8)
    (F, u, meshes), k = sample(image, 4, periodic=("x", "y"))
    F += k * ufl.TestFunction(u.function_space).dx(0) * ufl.dx(degree=2)
    problem = lod.MultiscaleProblem(F, u, meshes, tolerance=1e-8, mean=3.0)
    problem.solve()
    for _ in range(2):
        flux = COMM.allreduce(fem.assemble_scalar(fem.form(k * (1 + u.dx(0)) * ufl.dx(degree=2))))
        assert flux == pytest.approx(Lattice(image).tensor("periodic")[0, 0], rel=1e-7)
        mean = COMM.allreduce(fem.assemble_scalar(fem.form(k * u * ufl.dx(degree=2))))
        assert mean == pytest.approx(3 * image.mean())
        space, u.x.array[:] = problem._solver.space, 0.0
        solve_fine(F, u, space.fixed.bcs, PetscOptions("plain_"), space=space)


def test_what_is_still_refused():
    image = np.ones((8, 8))
    image[[0, -1]] = 0
    (F, u, meshes), k = sample(image, 4)
    with pytest.raises(lod.InputError, match="touch only cells whose coefficient is zero"):
        lod.MultiscaleProblem(F, u, meshes, bcs=across(u)).solve()
    with pytest.raises(lod.InputError, match="singular"):
        lod.MultiscaleProblem(F, u, meshes).solve()
    for values in (0 * image, np.where(image.T, 1.0, 0.0) - 2 * (np.indices((8, 8)) == 3).all(0)):
        paint(k, values)
        with pytest.raises(lod.InputError, match="not positive definite"):
            lod.MultiscaleProblem(F, u, meshes, bcs=across(u)).solve()
