"""The mesh's error with each feature of the solvers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import box, integral, left, max_abs, model, right

import lod_fenicsx as lod

DX = ufl.dx(degree=4)


def uniform(x):
    return 1 + 0 * x[0]


def solved(m, **options):
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **options)
    problem.solve()
    return problem


def check(problem, truth, sharpness=0.1):
    quick, full = problem.mesh_error(), problem.mesh_error(full=True)
    assert (quick.kind, quick.boundary_flux, full.kind) == ("quick", None, "full")
    assert full.energy == pytest.approx(truth, rel=sharpness) and 0.5 < quick.energy / truth < 2
    return full


def h1_error(u, exact):
    return (integral(ufl.grad(u - exact) ** 2 * DX) / integral(ufl.grad(exact) ** 2 * DX)) ** 0.5


@pytest.mark.parametrize("law", ["linear", "saturating"])
def test_the_changes_are_those_of_a_solve_of_degree_two(law):
    models = [
        model(box("triangle", 4), 4, law, fixed=(left, right), degree=4, order=p) for p in (1, 2)
    ]
    for m in models:
        m.g.interpolate(lambda x: x[0])
    first, second = (solved(m, tolerance=1e-6) for m in models)
    found = first.mesh_error(full=True)
    changes = np.subtract(second.boundary_fluxes(), first.boundary_fluxes())
    assert found.boundary_flux == pytest.approx(changes, rel=0.05)
    assert integral(found.richer**2 * DX) == pytest.approx(integral(second.u**2 * DX), rel=1e-3)
    squares = found.field.x.array[: found.field.function_space.dofmap.index_map.size_local] ** 2
    assert first.u.function_space.mesh.comm.allreduce(squares.sum()) == pytest.approx(
        found.energy**2
    )


@pytest.mark.filterwarnings("ignore::lod_fenicsx.LodWarning")
def test_the_solvers_error_does_not_count():
    m = model(box("triangle", 2), 16, c=uniform)
    truth = solved(m, tolerance=1e-8).mesh_error(full=True).energy
    paper = solved(m, layers=1)
    assert paper.report.estimated_error > 4 * truth
    check(paper, truth, sharpness=0.02)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_solution_in_the_space_has_no_error(order, slope):
    m = model(box("triangle", 2), 3, c=uniform, f=0.0, degree=2 * order, order=order)
    m.g.interpolate(lambda x: 293 + slope * x[0])
    problem = solved(m, tolerance=1e-9)
    assert max(problem.mesh_error(full).energy for full in (False, True)) < 1e-2 ** (1 + 3 * slope)


def test_periodic_sides_and_a_mean():
    meshes = lod.NestedMesh(box("triangle", 3), 6, periodic=("x", "y"))
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 1)), ufl.SpatialCoordinate(meshes.fine)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wave = ufl.sin(2 * ufl.pi * (x[0] + x[1]) + 1)
    a, L = ufl.dot(ufl.grad(w), ufl.grad(v)) * DX, 8 * np.pi**2 * wave * v * DX
    problem = lod.LinearProblem(a, L, meshes, mean=3.0)
    found = check(problem, h1_error(problem.solve(), wave))
    assert found.boundary_flux == [] and integral(found.richer * DX) == pytest.approx(3, abs=1e-9)


def test_pores_are_like_a_tiny_coefficient():
    def porous(x):
        return 1.0 * ((abs(x[0] - 0.5) > 0.25) | (abs(x[1] - 0.5) > 0.25))

    m = model(box("triangle", 4), 4, c=porous, f=0.0, fixed=(left, right))
    m.g.interpolate(lambda x: x[0])
    problem = solved(m)
    found = [problem.mesh_error(full).energy for full in (False, True)]
    m.c.x.array[m.c.x.array == 0] = 1e-6
    problem.solve()
    assert found == pytest.approx([problem.mesh_error(f).energy for f in (False, True)], rel=0.05)


def test_nodes_on_a_bound_stay_there():
    """-u'' = -8 above -1/4 has parabolas on the outer quarters, each on 4 cells."""
    m = model(box("triangle", 4), 4, c=uniform, f=-8.0, fixed=(left, right))
    found = check(solved(m, bounds=(-0.25, None)), 1 / 8)
    assert found.boundary_flux == pytest.approx([0, 0, 0], abs=0.2)
    assert max_abs(np.minimum(found.richer.x.array + 0.25, 0)) < 1e-3


def test_each_field_is_measured_in_its_own_unit():
    meshes = lod.NestedMesh(box("interval", 2), 5)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1, (2,)))
    u, v, g = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    F = (1e9 * u[0].dx(0) * v[0].dx(0) + u[1].dx(0) * v[1].dx(0) - 1e-6 * v[1]) * DX
    g.interpolate(lambda x: np.array([1e3 * x[0], 0 * x[0]]))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, end)) for end in (left, right)]
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs)
    problem.solve()
    check(problem, 1 / 10)


@pytest.mark.parametrize(("order", "end"), [(1, 0.02), (1, 0.1), (2, 0.02)])
def test_in_time_it_is_that_of_the_present_solution(order, end):
    m = model(box("triangle", 3), 4, c=uniform, f=0.0, fixed=(), degree=2 * order, order=order)
    x, v = ufl.SpatialCoordinate(m.meshes.fine), ufl.TestFunction(m.u.function_space)
    m.u.interpolate(lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    problem = lod.TransientProblem(m.u * v * DX, m.F, m.u, m.meshes, step=end / 40, tolerance=1e-6)
    with pytest.raises(lod.InputError, match="no time step yet"):
        problem.mesh_error()
    problem.advance(end)
    height = fem.Constant(m.meshes.fine, np.exp(-2 * np.pi**2 * end))
    exact = height * ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])
    check(problem, h1_error(m.u, exact), sharpness=0.2)


def test_the_lumped_scheme_has_the_quick_estimate():
    m = model(box("interval", 4), 8, c=lambda x: 0.01 + 0 * x[0], f=0.0, fixed=(left, right))
    m.g.interpolate(lambda x: x[0])
    v, x = ufl.TestFunction(m.u.function_space), ufl.SpatialCoordinate(m.meshes.fine)
    m.F = lod.lumped(m.F + m.u.dx(0) * v * DX, m.u)
    problem = solved(m)
    assert 0.5 < problem.mesh_error().energy / h1_error(m.u, ufl.exp(100 * (x[0] - 1))) < 2
    with pytest.raises(lod.InputError, match=r"no full estimate .* lumped scheme"):
        problem.mesh_error(full=True)
    m.F -= v * DX
    with pytest.raises(lod.InputError, match="lump their sum"):
        solved(m).mesh_error()
