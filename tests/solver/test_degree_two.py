"""Lagrange elements of degree 2, against DOLFINx and exact solutions."""

import numpy as np
import pytest
import ufl
from curved import ball, mapped, unit_box
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from models import (
    CELL_TYPES,
    COMM,
    DIMENSION,
    box,
    integral,
    irregular,
    left,
    max_abs,
    model,
    right,
    rough,
    with_boundary_data,
)

import lod_fenicsx as lod
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.nonlinear.goal import Goal, History

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DX = ufl.dx(degree=4)


def quadratic(coarse, refinement, law="linear", **more):
    return model(coarse, refinement, law, degree=4, order=2, **more)


def seminorm(w):
    return np.sqrt(integral(ufl.inner(ufl.grad(w), ufl.grad(w)) * DX))


def distance(u, reference):
    difference = u.copy()
    difference.x.array[:] -= reference.x.array
    return seminorm(difference) / seminorm(reference)


def plainly(a, L, bcs):
    return LinearProblem(a, L, bcs=bcs, petsc_options=LU, petsc_options_prefix="two_").solve()


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_each_linear_solver_gives_the_solution_of_dolfinx(cell_type):
    refinement = 2 if DIMENSION[cell_type] == 3 else 3
    coarse = irregular(cell_type, 6 // DIMENSION[cell_type])
    m = with_boundary_data(quadratic(coarse, refinement, "saturating", fixed=(left, right)))
    exact = m.fine()
    for name in ("auto", "direct", "multigrid", "stars", "amg"):
        m.u.x.array[:] = 0
        options = {"tolerance": 1e-6, "linear_solver": name}
        problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **options)
        assert distance(problem.solve(), exact) < 1e-6 and not problem.report.fallback
        inflow = integral(m.f * DX + m.q * ufl.ds(degree=2))
        assert sum(problem.boundary_fluxes()) == pytest.approx(inflow, abs=1e-5)


@pytest.mark.parametrize(
    "cell_type",
    [*CELL_TYPES[1:3], *(pytest.param(name, marks=pytest.mark.slow) for name in CELL_TYPES[3:])],
)
@pytest.mark.parametrize("nu", [0.3, 0.4999])
def test_a_body_has_the_solution_of_dolfinx(cell_type, nu):
    dim = DIMENSION[cell_type]
    meshes = lod.NestedMesh(irregular(cell_type, 6 // dim), 2)
    V = fem.functionspace(meshes.fine, ("Lagrange", 2, (dim,)))
    E = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
    E.interpolate(rough(4, 100))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = lod.laws.hooke(ufl.grad(w), E, fem.Constant(meshes.fine, nu))
    a, L = ufl.inner(stress, ufl.grad(v)) * DX, v[1] * DX
    bcs = [fem.dirichletbc(np.zeros(dim), fem.locate_dofs_geometrical(V, left), V)]
    exact = plainly(a, L, bcs)
    for name in ("auto", "direct", "multigrid", "stars", "amg"):
        problem = lod.LinearProblem(a, L, meshes, bcs=bcs, tolerance=1e-5, linear_solver=name)
        assert distance(problem.solve(), exact) < 1e-5 and not problem.report.fallback
        assert problem.boundary_fluxes()[0] == pytest.approx(np.eye(dim)[1], abs=1e-5)


def error_on(meshes, solution):
    """The H¹ error for a solution that vanishes on the boundary."""
    fine = meshes.fine
    V, exact = fem.functionspace(fine, ("Lagrange", 2)), solution(ufl.SpatialCoordinate(fine))
    w, v, dim = ufl.TrialFunction(V), ufl.TestFunction(V), fine.topology.dim
    fine.topology.create_connectivity(dim - 1, dim)
    rim = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(fine.topology))
    a, L = ufl.dot(ufl.grad(w), ufl.grad(v)) * DX, -ufl.div(ufl.grad(exact)) * v * DX
    u = lod.LinearProblem(a, L, meshes, bcs=[fem.dirichletbc(0.0, rim, V)], tolerance=1e-6).solve()
    return np.sqrt(integral(ufl.grad(u - exact) ** 2 * ufl.dx(degree=6)))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_error_has_order_two(cell_type):
    def bump(x):
        return np.prod([ufl.sin(ufl.pi * x[i]) for i in range(len(x))])

    errors = [error_on(lod.NestedMesh(box(cell_type, 2), r), bump) for r in (3, 6)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "cell_type",
    [*CELL_TYPES[1:3], *(pytest.param(name, marks=pytest.mark.slow) for name in CELL_TYPES[3:])],
)
def test_curved_fine_cells_keep_order_two(cell_type):
    """The box has an arched roof. On straight fine cells the order would fall to 1.5."""

    def arched(x):
        return np.column_stack([x[:, 0], x[:, 1] * (1 + x[:, 0] * (1 - x[:, 0])), *x.T[2:]])

    def bump(x):
        flat = [x[0], x[1] / (1 + x[0] * (1 - x[0])), *([x[2]] if len(x) == 3 else [])]
        return np.prod([ufl.sin(ufl.pi * s) for s in flat])

    coarse = mapped(unit_box(cell_type, [2] * DIMENSION[cell_type]), arched, degree=3)
    sizes = (8, 16) if DIMENSION[cell_type] == 2 else (3, 6)
    errors = [error_on(lod.NestedMesh(coarse, r, geometry_degree=2), bump) for r in sizes]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_periodic_sides_and_a_mean():
    meshes = lod.NestedMesh(box("triangle", 3), 6, periodic=("x", "y"))
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 2)), ufl.SpatialCoordinate(meshes.fine)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wave = ufl.sin(2 * ufl.pi * (x[0] + x[1]) + 1)
    a, L = ufl.dot(ufl.grad(w), ufl.grad(v)) * DX, 8 * np.pi**2 * wave * v * DX
    u = lod.LinearProblem(a, L, meshes, mean=3.0, tolerance=1e-6).solve()
    assert integral(u * DX) == pytest.approx(3, abs=1e-9)
    assert integral((u - 3 - wave) ** 2 * ufl.dx(degree=6)) ** 0.5 < 5e-3


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_pores_take_no_part(cell_type):
    def porous(x):
        is_pore = (abs(x[0] - 0.5) < 0.25) & (abs(x[1] - 0.5) < 0.25)
        is_island = (abs(x[0] - 0.5) < 0.125) & (abs(x[1] - 0.5) < 0.125)
        return 1.0 * (~is_pore | is_island)

    m = quadratic(box(cell_type, 2), 4, c=porous, f=0.0, fixed=(left, right))
    m.g.interpolate(lambda x: x[0])
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, tolerance=1e-7)
    problem.solve()
    m.c.x.array[m.c.x.array == 0] = 1e-10
    conductance = integral(m.c * ufl.grad(m.fine()) ** 2 * DX)
    assert problem.boundary_fluxes() == pytest.approx([conductance, -conductance], rel=1e-6)


def test_an_obstacle():
    """-u'' = -8 above -1/4 leaves the obstacle at x = 1/4, as a parabola."""
    m = quadratic(box("triangle", 4), 4, c=lambda x: 1 + 0 * x[0], f=-8.0, fixed=(left, right))
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, bounds=(-0.25, None))
    x = m.u.function_space.tabulate_dof_coordinates()[:, 0]
    exact = 4 * np.maximum(abs(x - 0.5) - 0.25, 0) ** 2 - 0.25
    assert max_abs(problem.solve().x.array - exact) < 1e-4
    assert problem.boundary_fluxes() == pytest.approx([-2, -2, -4], abs=1e-3)


@pytest.mark.parametrize("check", ["always", "adaptive"])
def test_steps_in_time_are_those_of_dolfinx(check):
    m = quadratic(box("triangle", 3), 4)
    V, steps = m.u.function_space, 30
    v, old = ufl.TestFunction(V), fem.Function(V)
    options = {"step": 0.01, "scheme": "euler", "tolerance": 1e-4, "check": check}
    problem = lod.TransientProblem(m.u * v * DX, m.F, m.u, m.meshes, bcs=m.bcs, **options)
    problem.advance(0.01 * steps)
    F = ufl.replace(m.F + 100 * (m.u - old) * v * DX, {m.u: ufl.TrialFunction(V)})
    plain = LinearProblem(*ufl.system(F), bcs=m.bcs, petsc_options=LU, petsc_options_prefix="two_")
    for _ in range(steps):
        old.x.array[:] = plain.solve().x.array
    assert distance(m.u, old) < 1e-4


def test_a_series_with_reduced_solves():
    m = quadratic(box("triangle", 3), 4, "saturating")
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, check="adaptive")
    for load in np.linspace(1, 2, 20):
        m.f.x.array[:] = load
        assert distance(problem.solve(), m.fine()) < 1e-3
    assert problem.report.learned_functions


def test_the_plain_solve_takes_the_load_of_a_step():
    m = quadratic(box("triangle", 2), 2)
    solver, exact = m.inside(tolerance=1e-6), m.fine()
    load = -Residual(solver.equation)(solver.space.zeros())
    residual, start = Residual(solver.equation, (load,)), solver.space.zeros()
    best = solver.methods.fine.plainly(residual, [start], Goal(1e-6), History()).best
    assert distance(solver.space.write(best.u / 2), exact) < 1e-9


def test_what_needs_degree_one_is_refused_by_name(tmp_path):
    m = quadratic(box("triangle", 2), 2)
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs)
    for ask in (
        lambda: m.problem(),
        lambda: m.problem(tolerance=0.1, start="basis"),
        lambda: problem.basis,
        lambda: problem.load_basis(tmp_path / "basis"),
    ):
        with pytest.raises(lod.InputError, match="paper's basis has degree 1"):
            ask()
    with pytest.raises(lod.InputError, match="lumped scheme needs u of degree 1"):
        lod.lumped(m.F, m.u)
    linear = model(lod.NestedMesh(ball("triangle", 1), 2, geometry_degree=2), None)
    with pytest.raises(lod.InputError, match="geometry_degree = 2 need u of degree 2"):
        linear.problem()


@pytest.mark.slow
@pytest.mark.parametrize("refinement", [1, pytest.param(5, marks=pytest.mark.long)])
def test_the_hyperelastic_beam_of_the_dolfinx_tutorial(refinement):
    """The problem of Dokken and Wells: 20 × 5 × 5 hexahedra, bent in nine load steps."""
    counts = [20 // refinement, 5 // refinement, 5 // refinement]
    coarse = mesh.create_box(COMM, [[0, 0, 0], [20, 1, 1]], counts, mesh.CellType.hexahedron)
    meshes = lod.NestedMesh(coarse, refinement)
    V = fem.functionspace(meshes.fine, ("Lagrange", 2, (3,)))
    u, v, pull = fem.Function(V), ufl.TestFunction(V), fem.Constant(meshes.fine, 0.0)
    G, shear, lame = ufl.variable(ufl.Identity(3) + ufl.grad(u)), 1e4 / 2.6, 3e3 / 0.52
    swelling = ufl.ln(ufl.det(G))
    energy = shear / 2 * (ufl.inner(G, G) - 3) - shear * swelling + lame / 2 * swelling**2
    tip = mesh.locate_entities_boundary(meshes.fine, 2, lambda x: np.isclose(x[0], 20))
    ds = ufl.ds(subdomain_data=mesh.meshtags(meshes.fine, 2, tip, 1), degree=4)
    F = ufl.inner(ufl.diff(energy, G), ufl.grad(v)) * DX + pull * v[2] * ds(1)
    bcs, exact = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, left), V)], u.copy()
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs, tolerance=1e-6)
    options = {"petsc_options": LU | {"snes_linesearch_type": "none"}, "petsc_options_prefix": "a_"}
    plain = NonlinearProblem(ufl.replace(F, {u: exact}), exact, bcs=bcs, **options)
    for pull.value in 1.5 * np.arange(1, 10):
        assert distance(problem.solve(), plain.solve()) < 1e-6
