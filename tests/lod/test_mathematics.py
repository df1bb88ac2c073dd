"""What the theory of the method predicts."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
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

GLOBAL = 50
SOLVERS = ["condensed", "petsc"]
MESHES = {"structured": box, "unstructured": irregular}
both_meshes = pytest.mark.parametrize("kind", MESHES)
all_cells = pytest.mark.parametrize("cell_type", CELL_TYPES)
solids_are_long = pytest.mark.parametrize(
    "cell_type",
    [pytest.param(c, marks=pytest.mark.long if DIMENSION[c] == 3 else ()) for c in CELL_TYPES],
)
both_operators = pytest.mark.parametrize("interpolation", ["l2", "weighted"])


def small(cell_type, kind="unstructured", **options):
    n, refinement = (2, 4) if DIMENSION[cell_type] == 3 else (4, 4)
    return model(MESHES[kind](cell_type, n), refinement, **options)


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@all_cells
@both_meshes
@both_operators
def test_the_interpolation_is_a_projection_that_kills_every_corrector(
    cell_type, kind, interpolation
):
    m = small(cell_type, kind, fixed=[left])
    basis = m.problem(layers=1, interpolation=interpolation).basis
    m.g.interpolate(lambda x: np.sin(40 * x[0] + 9 * x[1]) + x[2])
    once = basis.coarse_part(m.g)
    assert max_abs(once.x.array) > 0.01
    assert max_abs(basis.coarse_part(once).x.array - once.x.array) < 1e-13
    for point in basis.points:
        corrector = basis.corrector(point)
        assert max_abs(corrector.x.array) > 1e-3
        assert max_abs(basis.coarse_part(corrector).x.array) < 1e-12


def test_the_interpolation_averages_projections_on_distorted_cells():
    """Against a discontinuous projection by DOLFINx on the coarse mesh."""
    coarse = irregular("quadrilateral", 3)
    errors = []
    for refinement in (8, 16):
        m = model(coarse, refinement, fixed=[left])
        m.g.interpolate(lambda x: x[0] ** 2 * x[1])
        basis = m.problem(layers=0).basis
        result = basis.coarse_part(m.g)
        D = fem.functionspace(coarse, ("DG", 1))
        x, w, v = ufl.SpatialCoordinate(coarse), ufl.TrialFunction(D), ufl.TestFunction(D)
        mass = fem.assemble_matrix(fem.form(w * v * ufl.dx(degree=6))).to_scipy().toarray()
        load = fem.assemble_vector(fem.form(x[0] ** 2 * x[1] * v * ufl.dx(degree=6))).array
        count = D.dofmap.index_map.size_local
        projected = np.linalg.solve(mass[:count, :count], load[:count])
        point = basis.points[np.argmin(np.linalg.norm(basis.points - 0.4, axis=1))]
        at = lambda space: np.isclose(space.tabulate_dof_coordinates()[:, :2], point).all(axis=1)  # noqa: B023, E731
        expected = np.mean(np.concatenate(COMM.allgather(projected[at(D)[:count]])))
        errors.append(max_abs(result.x.array[at(m.u.function_space)] - expected))
    assert errors[0] < 1e-3
    assert errors[1] == pytest.approx(errors[0] / 4, rel=0.02)


@both_meshes
def test_correctors_decay_exponentially(kind):
    m = model(MESHES[kind]("triangle", 12), 4, c=rough(48))
    ideal = m.problem(layers=12).basis.corrector([0.5, 0.5])
    errors = [m.error(m.problem(layers=k).basis.corrector([0.5, 0.5]), ideal) for k in (1, 2, 3, 4)]
    assert all(0 < after < 0.5 * before for before, after in pairwise(errors))


@solids_are_long
@both_meshes
@pytest.mark.parametrize("solver", SOLVERS)
def test_global_patches_give_the_coarse_part_of_the_fine_solution(cell_type, kind, solver):
    m = small(cell_type, kind)
    fine = m.fine()
    for formulation in ("galerkin", "petrov_galerkin"):
        problem = m.problem(layers=GLOBAL, corrector_solver=solver, formulation=formulation)
        problem.solve()
        parts = [problem.basis.coarse_part(u).x.array for u in (m.u, fine)]
        assert max_abs(parts[0] - parts[1]) < 1e-11 * max_abs(parts[1])
        assert m.error(m.u, fine) > 1e-3


@solids_are_long
@both_operators
@pytest.mark.parametrize("solver", SOLVERS)
def test_global_patches_are_exact_for_boundary_data(cell_type, interpolation, solver):
    m = with_boundary_data(small(cell_type, f=0.0, fixed=[left]))
    options = {"layers": GLOBAL, "corrector_solver": solver, "interpolation": interpolation}
    fine = m.fine()
    assert m.error(m.solve(**options), fine) < 1e-9
    problem = m.problem(formulation="petrov_galerkin", **options)
    problem.solve()
    assert m.error(problem.upscaled(), fine) < 1e-9


@all_cells
def test_global_patches_with_source_correction_are_exact(cell_type):
    m = with_boundary_data(small(cell_type, f=rough(7, 100, seed=3), fixed=[left]))
    fine = m.fine()
    assert m.error(m.solve(layers=GLOBAL, source_correction=True), fine) < 1e-9
    problem = m.problem(layers=GLOBAL, source_correction=True, formulation="petrov_galerkin")
    problem.solve()
    assert m.error(problem.upscaled(), fine) < 1e-9


@solids_are_long
@pytest.mark.parametrize(("refinement", "layers"), [(1, 1), (2, 0), (2, 1), (3, 0), (3, 1), (5, 1)])
@pytest.mark.slow
def test_both_solvers_agree_even_with_redundant_constraints(cell_type, refinement, layers):
    n = 2 if cell_type == "tetrahedron" else 3 if cell_type == "hexahedron" else 5
    m = with_boundary_data(
        model(irregular(cell_type, n), refinement, c=rough(16, 1e4), fixed=[left])
    )
    for interpolation in ("l2", "weighted"):
        solutions = [
            m.solve(layers=layers, corrector_solver=s, interpolation=interpolation) for s in SOLVERS
        ]
        assert m.error(*solutions) < 1e-8
    if refinement == 1:
        assert m.error(solutions[0], m.fine()) < 1e-9


@both_meshes
@pytest.mark.parametrize("law", ["cubic", "quadratic_in_u"])
def test_newton_converges_quadratically(kind, law):
    problem = model(MESHES[kind]("triangle", 4), 4, law, f=6.0).problem(absolute_tolerance=1e-14)
    problem.solve()
    norms = np.array(problem.report.residual_norms)
    norms = norms[norms > 1e-13]
    assert len(norms) >= 4
    assert np.log(norms[-1] / norms[-2]) / np.log(norms[-2] / norms[-3]) > 1.8
    assert problem.solver.getFunctionNorm() < 1e-14


@pytest.mark.parametrize(
    ("cell_type", "fine_cells", "sizes", "layers"),
    [
        ("interval", 512, [4, 8, 16], 3),
        ("triangle", 64, [4, 8, 16], 3),
        ("quadrilateral", 64, [4, 8, 16], 3),
        pytest.param("tetrahedron", 24, [3, 4, 6], 2, marks=pytest.mark.long),
        pytest.param("hexahedron", 24, [3, 4, 6], 2, marks=pytest.mark.long),
    ],
)
def test_first_order_convergence_on_a_rough_coefficient(cell_type, fine_cells, sizes, layers):
    errors = []
    for n in sizes:
        m = model(box(cell_type, n), fine_cells // n, c=rough(min(fine_cells, 64) // 2))
        errors.append(m.error(m.solve(layers=layers), m.fine()))
    rate = -slope(sizes, errors)
    print(f"{cell_type}: rate {rate:.2f}")
    assert rate > 0.95


def test_the_closed_form_in_one_dimension_is_approached():
    eps, sizes, errors = 1 / 64, [4, 8, 16, 32], []
    for n in sizes:
        m = model(
            box("interval", n), 16384 // n, c=lambda x: 1 / (2 - np.cos(2 * np.pi * x[0] / eps))
        )
        x = ufl.SpatialCoordinate(m.meshes.fine)[0]
        # The flux is 1/2 - x, because 1/a is symmetric about the middle.
        exact = (0.5 - x) * (2 - ufl.cos(2 * np.pi * x / eps))
        squares = [
            integral(e**2 * ufl.dx(degree=4)) for e in (m.solve(layers=6).dx(0) - exact, exact)
        ]
        errors.append(np.sqrt(squares[0] / squares[1]))
    print(f"closed form: errors {errors}, rate {-slope(sizes, errors):.2f}")
    assert -slope(sizes, errors) > 0.95
    assert errors[-1] < 1 / sizes[-1]


@pytest.mark.parametrize("options", [{}, {"formulation": "petrov_galerkin"}, {"tolerance": 1e-2}])
def test_outflows_balance_the_sources(options):
    top = lambda x: np.isclose(x[1], 1)  # noqa: E731
    m = with_boundary_data(model(irregular("triangle", 5), 4, "saturating", fixed=[left, top]))
    problem = m.problem(layers=1, **options)
    problem.solve()
    supplied = integral(m.f * ufl.dx + m.q * ufl.ds)
    assert sum(problem.boundary_fluxes()) == pytest.approx(supplied, rel=1e-9)


def test_the_outflows_error_is_the_square_of_the_energy_error():
    m = model(irregular("triangle", 6), 5, c=rough(30, 100), f=0.0, fixed=[left, right])
    m.g.interpolate(lambda x: 1 - x[0])
    fine, problem = m.fine(), m.problem(layers=1)
    problem.solve()
    energy = lambda w: integral(m.c * ufl.dot(ufl.grad(w), ufl.grad(w)) * ufl.dx)  # noqa: E731
    assert problem.boundary_fluxes()[1] - energy(fine) == pytest.approx(
        energy(m.u - fine), rel=1e-7
    )


@pytest.mark.slow
def test_reaction_and_robin_terms_converge_and_sweeps_take_advection():
    errors = []
    for n in (4, 8, 16):
        m = model(box("triangle", n), 64 // n, fixed=[])
        u, v = m.u, ufl.TestFunction(m.u.function_space)
        m.F += (u + u**3) * v * ufl.dx(degree=2) + 0.1 * (u - 2) * v * ufl.ds(degree=2)
        errors.append(m.error(m.solve(layers=3), m.fine()))
    assert -slope((4, 8, 16), errors) > 0.95
    m.F += 2 * u.dx(0) * v * ufl.dx(degree=2)
    assert m.error(m.solve(layers=2, tolerance=1e-6), m.fine()) < 1e-6


def test_a_single_fixed_vertex_anchors_a_neumann_problem():
    m = model(box("triangle", 4), 4, f=lambda x: x[0] - 0.5, fixed=[])
    V = m.u.function_space
    m.bcs = [fem.dirichletbc(2.0, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)]
    assert m.error(m.solve(layers=GLOBAL, source_correction=True), m.fine()) < 1e-9


def test_a_mesh_without_free_vertices_is_solved_by_its_lifting():
    m = with_boundary_data(model(mesh.create_unit_square(COMM, 1, 1), 6, f=0.0))
    assert m.error(m.solve(), m.fine()) < 1e-9


@pytest.mark.parametrize("linearization", ["newton", "kacanov"])
def test_the_linearization_error_is_the_flux_defect(linearization):
    m = model(irregular("triangle", 4), 4, "saturating", f=10.0)
    point = fem.Function(m.u.function_space)
    point.interpolate(lambda x: x[0] * x[1])
    problem = m.problem(linearization=linearization, linearize_at=point)
    problem.solve()
    g, at = ufl.grad(m.u), ufl.variable(ufl.grad(point))
    if linearization == "newton":
        flux = lod.laws.saturating(at, m.c)
        linear = flux + ufl.diff(flux, at) * (g - at)
    else:
        linear = m.c * (1 + 1 / ufl.sqrt(1 + ufl.dot(at, at))) * g
    defect = lod.laws.saturating(g, m.c) - linear
    expected = np.sqrt(integral(ufl.dot(defect, defect) * ufl.dx(degree=1)))
    assert problem.report.linearization_error == pytest.approx(expected, rel=1e-10)
    assert problem.linearization_error() == problem.report.linearization_error


@solids_are_long
@pytest.mark.slow
def test_global_patches_work_without_any_dirichlet_data(cell_type):
    """The stiffness matrix of such a patch is singular, and only the constraints fix its level."""
    m = small(cell_type, fixed=[])
    m.F += (m.u - 2) * ufl.TestFunction(m.u.function_space) * ufl.ds(degree=2)
    problem = m.problem(layers=GLOBAL, corrector_solver="condensed", tolerance=1e-9)
    assert m.error(problem.solve(), m.fine()) < 1e-9
    corrector = problem.basis.corrector(problem.basis.points[0])
    assert max_abs(problem.basis.coarse_part(corrector).x.array) < 1e-12
