"""`LinearProblem`, and the refusals of what a DOLFINx script may have beyond it."""

import re

import basix.ufl
import numpy as np
import pytest
import ufl
from curved import on_rim
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from models import COMM, left, right
from ufl import dot, grad

import lod_fenicsx as lod
from lod_fenicsx.linear.sparse import has_boomeramg

dx = ufl.dx(degree=2)


@pytest.fixture(scope="module")
def meshes():
    return lod.NestedMesh(mesh.create_unit_square(COMM, 4, 4), 4)


@pytest.mark.parametrize("method", [{"tolerance": 1e-8}, {"layers": 8, "source_correction": True}])
def test_a_loop_whose_forms_contain_their_own_result(meshes, method):
    V, found = fem.functionspace(meshes.fine, ("Lagrange", 1)), []
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    given = {"bcs": [fem.dirichletbc(0.0, on_rim(V), V)], "petsc_options_prefix": "linear_loop_"}
    given["petsc_options"] = {"ksp_type": "preonly", "pc_type": "lu"}
    for make in (
        LinearProblem,
        lambda a, L, **rest: lod.LinearProblem(a, L, meshes, **rest, **method),
    ):
        u = fem.Function(V)
        problem = make(*ufl.system((dot(grad(w), grad(v)) + (9 * u + 1) * -v) * dx), u=u, **given)
        assert (
            all(problem.solve() is u for _ in range(3)) and problem.solver.getConvergedReason() > 0
        )
        found.append(u.x.array)
    assert found[1] == pytest.approx(found[0], abs=1e-7)


def test_without_a_load_and_without_a_function(meshes):
    V = fem.functionspace(meshes.fine, ("Lagrange", 1))
    a = dot(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    problem = lod.LinearProblem(a, ufl.rhs(a), meshes, bcs=[fem.dirichletbc(2.0, on_rim(V), V)])
    assert np.allclose(problem.solve().x.array, 2)
    for forms, text in (
        [([[a]], [a]), "blocks"],
        [(a, a), "TestFunction alone"],
        [(fem.form(a), a), "before fem.form"],
    ):
        with pytest.raises(lod.InputError, match=text):
            lod.LinearProblem(*forms, meshes)


P1 = basix.ufl.element("Lagrange", "triangle", 1)


@pytest.mark.parametrize(
    ("element", "text"),
    [
        (("Lagrange", 3), "has degree 3"),
        (basix.ufl.mixed_element([P1, P1]), r'is mixed.*"Lagrange", 1, \(2,\)'),
        (("DG", 1), "is discontinuous"),
        (("RT", 1), "family RT"),
        (("Lagrange", 1), "terms in dS"),
    ],
)
def test_what_is_not_supported_is_refused_with_the_nearest_way(meshes, element, text):
    V = fem.functionspace(meshes.fine, element)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(grad(w), grad(v)) * dx + ufl.inner(ufl.jump(w), ufl.jump(v)) * ufl.dS
    with pytest.raises(lod.InputError, match=text):
        lod.LinearProblem(a, ufl.rhs(a), meshes)


def both(a, L, meshes, bcs, **options):
    """DOLFINx's problem and ours."""
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    theirs = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="both_", petsc_options=lu)
    return theirs, lod.LinearProblem(a, L, meshes, bcs=bcs, tolerance=1e-9, **options)


def assert_same(theirs, ours):
    assert ours.solve().x.array == pytest.approx(theirs.solve().x.array, abs=1e-8)


@pytest.fixture
def parts(meshes):
    """The Laplacian's integrand, v, x, and conditions on the left and on the right."""
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 1)), ufl.SpatialCoordinate(meshes.fine)
    v, sides = ufl.TestFunction(V), [fem.locate_dofs_geometrical(V, at) for at in (left, right)]
    bcs = [fem.dirichletbc(float(k), dofs, V) for k, dofs in enumerate(sides)]
    return dot(grad(ufl.TrialFunction(V)), grad(v)), v, x, bcs


def test_each_form_gets_the_degree_that_dolfinx_gives_it(meshes, parts):
    laplace, v, x, bcs = parts
    k = ufl.conditional(x[0] + 0.3 * x[1] < 0.43, 100.0, 1.0)
    assert_same(*both(k * laplace * ufl.dx, ufl.sin(3 * x[0]) * v * ufl.dx, meshes, bcs[:1]))


def test_each_solve_reads_the_conditions(meshes, parts):
    laplace, v, _, (on_left, on_right) = parts
    theirs, ours = both(laplace * dx, v * dx, meshes, given := [on_left])
    assert_same(theirs, ours)
    given.append(on_right)
    assert_same(theirs, ours)
    theirs.bcs = ours.bcs = [on_right]
    assert_same(theirs, ours)
    assert ours.boundary_fluxes() == pytest.approx([1])
    ours.bcs = on_left
    with pytest.raises(lod.InputError, match="not a single one"):
        ours.solve()


def test_a_point_source_on_fixed_nodes_is_refused(meshes, parts):
    laplace, v, _, bcs = parts
    corner = mesh.locate_entities(meshes.fine, 0, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    dP = ufl.Measure("dP", subdomain_data=mesh.meshtags(meshes.fine, 0, corner, 3))
    with pytest.raises(lod.InputError, match=r"dP\(3\) lies on nodes that bcs fix"):
        lod.LinearProblem(laplace * dx, v * dP(3), meshes, bcs=bcs[:1])
    problem = lod.LinearProblem(laplace * dx, v * dP(3), meshes, bcs=bcs[1:])
    problem.solve()
    assert problem.boundary_fluxes() == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize("method", [{"linear_solver": "direct"}, {"solve_in": "basis"}], ids=str)
def test_a_factorization_package_that_petsc_lacks_is_refused(meshes, parts, method):
    laplace, v, _, bcs = parts
    options = {f"{start}pc_factor_mat_solver_type": "no_such" for start in ("", "fine_")}
    with pytest.raises(lod.InputError, match=r"PETSc refused an option.*no_such"):
        lod.LinearProblem(
            laplace * dx, v * dx, meshes, bcs=bcs, petsc_options=options, **method
        ).solve()


@pytest.mark.skipif(COMM.size > 1, reason="PETSc's own factorization is sequential")
def test_petscs_own_factors_take_a_tiny_coefficient(meshes, parts):
    laplace, v, _, bcs = parts
    tiny, own = fem.Constant(meshes.fine, 1e-20), {"pc_factor_mat_solver_type": "petsc"}
    problem = lod.LinearProblem(
        tiny * laplace * dx, tiny * v * dx, meshes, bcs=bcs, petsc_options=own, solve_in="basis"
    )
    problem.solve()
    assert problem.solver.getConvergedReason() > 0 and problem.report.solve_in == "basis"


@pytest.mark.skipif(not has_boomeramg(), reason="needs hypre")
def test_a_smoother_for_all_directions_replaces_the_defaults(meshes, parts, tmp_path):
    laplace, v, _, bcs = parts
    view = COMM.bcast(tmp_path / "view.txt")
    options = {"fine_pc_hypre_boomeramg_relax_type_all": "Chebyshev", "fine_ksp_view": f":{view}"}
    lod.LinearProblem(
        laplace * dx, v * dx, meshes, bcs=bcs, petsc_options=options, linear_solver="amg"
    ).solve()
    if COMM.rank == 0:
        assert set(re.findall(r"Relax (?:down|up) +(\S+)", view.read_text())) == {"Chebyshev"}


@pytest.mark.parametrize("reaction", [1e3, 3e3, 1e4, 3e4])
def test_a_reaction_that_ends_the_coarsening_leaves_the_cycle_symmetric(meshes, parts, reaction):
    laplace, v, _, bcs = parts
    mass = fem.Constant(meshes.fine, reaction) * ufl.TrialFunction(v.ufl_function_space()) * v
    options = {"bcs": bcs, "linear_solver": "amg", "tolerance": 1e-9}
    problem = lod.LinearProblem((laplace + mass) * dx, v * dx, meshes, **options)
    problem.solve()
    assert not problem.report.fallback and problem.report.krylov_iterations < 25
