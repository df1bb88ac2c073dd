"""Bounds on u, against PETSc's own solver for them, Hertz's formula and Charny's."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from models import COMM, box, integral, left, max_abs, model
from ufl import grad

import lod_fenicsx as lod

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")
dx, LONG = ufl.dx(degree=2), pytest.mark.long


def by_petsc(F, u, bcs, lower, upper):
    w = fem.Function(u.function_space)
    options = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-12, "snes_atol": 1e-13}
    options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"snes_vi_zero_tolerance": 1e-14, "snes_max_it": 200}
    problem = NonlinearProblem(
        ufl.replace(F, {u: w}), w, bcs=bcs, petsc_options=options, petsc_options_prefix="vi_"
    )
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    return w


def obstacles(law="linear", cell_type="triangle", refinement=8):
    m = model(box(cell_type, 4), refinement, law, f=lambda x: 40 * np.sin(2 * np.pi * x[0]))
    lower, upper = (fem.Function(m.u.function_space) for _ in range(2))
    lower.interpolate(lambda x: np.where(x[1] < 0.6, -0.05, -1e20))
    upper.interpolate(lambda x: 0.04 + 0.2 * (x[1] - 0.5) ** 2)
    return m, lower, upper


@pytest.mark.parametrize(
    ("law", "cell_type", "solver"),
    [
        *(("linear", "triangle", name) for name in ("auto", "stars", "multigrid", "direct")),
        pytest.param("linear", "triangle", "amg", marks=LONG),
        pytest.param("cubic", "triangle", "auto", marks=LONG),
        pytest.param("linear", "hexahedron", "auto", marks=LONG),
    ],
)
def test_an_obstacle_problem_equals_that_of_petsc(law, cell_type, solver):
    m, lower, upper = obstacles(law, cell_type, 8 if cell_type == "triangle" else 4)
    exact = by_petsc(m.F, m.u, m.bcs, lower, upper)
    problem = m.problem(bounds=(lower, upper), tolerance=1e-5, linear_solver=solver)
    u = problem.solve().x.array
    assert m.error(m.u, exact) <= 1e-5
    assert ((lower.x.array <= u) & (u <= upper.x.array)).all()
    assert max_abs(u == lower.x.array) and max_abs(u == upper.x.array)
    assert sum(problem.boundary_fluxes()) == pytest.approx(integral(m.f * dx), abs=1e-9)


def test_a_number_is_a_bound_and_later_solves_follow_the_data():
    m = model(box("triangle", 4), 8, c=lambda x: 1 + 0 * x[0])
    problem = m.problem(bounds=(None, 0.03), petsc_options={"snes_type": "vinewtonrsls"})
    for source in (1, 3, 0.1, 2, 2.1):
        m.f.x.array[:] = source
        # Without the bound, the top is 0.07367 times the source.
        top = max_abs(problem.solve().x.array)
        assert top == (0.03 if source > 0.5 else pytest.approx(0.07367 * source, rel=2e-3))
        assert sum(problem.boundary_fluxes()) == pytest.approx(source)
        assert (problem.boundary_fluxes()[-1] > 0) == (source > 0.5)


@pytest.mark.parametrize("check", ["always", "adaptive"])
def test_a_closed_box_fills_up_to_its_bound_and_then_spills(check):
    m = model(box("triangle", 4), 8, fixed=())
    stored = m.u * ufl.TestFunction(m.u.function_space) * dx
    problem = lod.TransientProblem(stored, m.F, m.u, m.meshes, bounds=(None, 0.5), check=check)
    for time, level, spilled in ((0.4, 0.4, 0), (1, 0.5, 1)):
        problem.advance(time)
        assert max_abs(m.u.x.array - level) < 1e-6
        assert problem.boundary_fluxes() == pytest.approx([spilled], abs=1e-3)


@LONG
def test_the_contact_width_of_a_cylinder_is_that_of_hertz():
    """A quarter of a cylinder of radius 1 in plane strain, which only the plane carries."""
    coarse = mesh.create_unit_square(COMM, 16, 16, mesh.CellType.quadrilateral)
    a, b = (coarse.geometry.x[:, i] ** 2.5 for i in range(2))
    coarse.geometry.x[:, 0] = a * np.sqrt(1 - (1 - b) ** 2 / 2)
    coarse.geometry.x[:, 1] = 1 - (1 - b) * np.sqrt(1 - a**2 / 2)
    meshes = lod.NestedMesh(coarse, 16)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1, (2,)))
    u, v, lower = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    # The plane is lowered by the sag of the chords, so that the gap is that of the circle.
    x = V.tabulate_dof_coordinates()
    rim = fem.locate_dofs_topological(
        V, 1, mesh.locate_entities_boundary(meshes.fine, 1, lambda x: x[1] < 0.1 + 0 * x[0])
    )
    rim = rim[x[rim, 1] <= x[rim, 0]]
    lower.x.array[:] = -np.inf
    lower.x.array[2 * rim + 1] = np.sqrt(1 - x[rim, 0] ** 2) - 1
    axis = fem.locate_dofs_topological(V.sub(0), 1, mesh.locate_entities(meshes.fine, 1, left))
    weight, strain = 0.002, ufl.sym(grad(u))
    stress = (strain + 0.3 / 0.4 * ufl.tr(strain) * ufl.Identity(2)) / 1.3
    F = (ufl.inner(stress, grad(v)) + weight * v[1]) * dx
    bcs = [fem.dirichletbc(0.0, axis, V.sub(0))]
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs, bounds=(lower, None))
    touches = (problem.solve().x.array == lower.x.array)[1::2]
    force, width = 2 * integral(weight * dx(meshes.fine)), max_abs(x[touches, 0])
    print(f"half-width {width:.5f}, Hertz {np.sqrt(4 * force * 0.91 / np.pi):.5f}")
    assert width == pytest.approx(np.sqrt(4 * force * 0.91 / np.pi), rel=0.03)
    assert problem.boundary_fluxes()[-1][1] == pytest.approx(-force / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "bounds are 1 and 0. The lower must not be above the upper"),
        ({"bounds": (0.5, None)}, "the boundary value 0 lies outside"),
        ({"bounds": (np.nan, None)}, "or NaN"),
        ({"bounds": 1}, "must be a pair"),
        ({"bounds": ("0", None)}, "None, a number or a Function"),
        ({"bounds": (0, 1), "start": "basis"}, '"basis" cannot be combined with bounds'),
        ({"bounds": (0, 1), "mean": 0}, "mean cannot be combined with bounds"),
        ({"petsc_options": {"snes_type": "vinewtonrsls"}}, r"bounds=\(lower, upper\)"),
    ],
)
def test_bad_bounds_are_refused_by_name(options, message):
    with pytest.raises(lod.InputError, match=message):
        model(box("triangle", 4), 2).solve(**options)


def test_a_load_that_lifts_u_off_its_only_support_is_named():
    m = model(box("triangle", 4), 4, fixed=(), f=-1.0)
    assert max_abs(m.solve(bounds=(-2, None)).x.array + 2) == 0
    m.f.x.array[:] = 1
    with pytest.raises(lod.ConvergenceError, match="pull u away from the bounds"):
        m.solve(bounds=(-2, None))
