"""`LinearProblem`, and the refusals of what a DOLFINx script may have beyond it."""

import basix.ufl
import numpy as np
import pytest
import ufl
from curved import on_rim
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from models import COMM
from ufl import dot, grad

import lod_fenicsx as lod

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
        (("Lagrange", 2), "has degree 2.* 2 times the refinement"),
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
