"""Degrees 2 and 3: which solver is chosen, and that none passes with too large a true error."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from models import COMM, DIMENSION, integral, left, max_abs

import lod_fenicsx as lod
from lod_fenicsx.forms import cell_form
from lod_fenicsx.forms.cell_form import CellForm, CompilerOptions
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear import choice
from lod_fenicsx.linear.choice import PRECONDITIONERS, Robust, Work, candidates
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.mesh.subdivision import subdivide
from lod_fenicsx.nonlinear.goal import Goal
from lod_fenicsx.nonlinear.solver import FineSolver
from lod_fenicsx.runtime.petsc_options import PetscOptions

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


class Cantilever:
    """A box of height 1 that is held on the left, with seeded grains. Without ν, u is a scalar."""

    def __init__(self, cell_type, cells, length, refinement, nu, contrast, seed=0, degree=2):
        dim, rng = DIMENSION[cell_type], np.random.default_rng(seed)
        sides = np.array([length, 1.0, 1.0][:dim])
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        coarse = create(COMM, [0 * sides, sides], cells[:dim], mesh.CellType[cell_type])
        self.meshes = lod.NestedMesh(coarse, refinement)
        fine, counts = self.meshes.fine, refinement * np.array(cells[:dim])
        grains = np.where(rng.random(counts) < 0.4 / dim, contrast, 1.0)
        E = fem.Function(fem.functionspace(fine, ("DG", 0)))
        E.interpolate(lambda x: grains[tuple((x[:dim].T * counts / sides).astype(int).T)])
        shape = () if nu is None else (dim,)
        variant = basix.LagrangeVariant["equispaced" if degree > 2 else "unset"]
        V = fem.functionspace(fine, basix.ufl.element("P", cell_type, degree, variant, shape=shape))
        self.u, v, self.dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=2 * degree)
        g, load = ufl.grad(self.u), fem.Constant(fine, np.array(rng.normal(size=shape)))
        flux = E * g if nu is None else lod.laws.hooke(g, E, fem.Constant(fine, nu))
        self.F = (ufl.inner(flux, ufl.grad(v)) - ufl.inner(load, v)) * self.dx
        self.bcs = [fem.dirichletbc(np.zeros(shape), fem.locate_dofs_geometrical(V, left), V)]

    def exact(self, start=0.0):
        """Take Newton's steps with DOLFINx. They also remove the rounding of a slender beam."""
        J, self.u.x.array[:] = ufl.derivative(self.F, self.u), start
        step = LinearProblem(J, self.F, bcs=self.bcs, petsc_options=LU, petsc_options_prefix="two_")
        for _ in range(5):
            change = step.solve().x.array
            self.u.x.array[:] -= change
        assert max_abs(change) < 1e-7 * max_abs(self.u.x.array)
        return self.u.copy()

    def solve(self, **options):
        self.u.x.array[:] = 0.0
        problem = lod.MultiscaleProblem(self.F, self.u, self.meshes, bcs=self.bcs, **options)
        problem.solve()
        assert not problem.report.fallback
        return problem.report

    def error(self, exact):
        (difference := self.u.copy()).x.array[:] -= exact.x.array
        squares = [integral(ufl.grad(w) ** 2 * self.dx) for w in (difference, exact)]
        return math.sqrt(squares[0] / squares[1])


#: The coarse cells, the length, ν and the contrast.
HARD = {
    "scalar": ((3, 3, 2), 1, None, 1e6),
    "grains": ((3, 3, 2), 1, 0.3, 1e6),
    "nearly rubber": ((3, 3, 2), 1, 0.494, 1),
    "rubber": ((3, 3, 2), 1, 0.4999, 100),
    "beam": ((40, 1, 1), 40, 0.45, 1),
    "flat cells": ((8, 1, 1), 100, 0.3, 10),
    "rubber beam": ((50, 1, 1), 100, 0.4999, 1),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize(
    ("cell_type", "refinement"),
    [("quadrilateral", 4), slow("triangle", 3), slow("tetrahedron", 1), slow("hexahedron", 1)],
)
def test_no_solver_passes_above_its_tolerance(cell_type, refinement, case):
    cells, length, nu, contrast = HARD[case]
    body = Cantilever(cell_type, cells, length, refinement, nu, contrast)
    exact = body.exact()
    for name in ("auto", *PRECONDITIONERS):
        for tolerance in (3e-2, 1e-5):
            body.solve(tolerance=tolerance, linear_solver=name)
            assert body.error(exact) < tolerance, name


@pytest.mark.parametrize(
    ("cell_type", "refinement", "components", "robust", "names"),
    [
        ("triangle", 1, 2, Robust(), ["multigrid", "stars"]),
        ("triangle", 2, 2, Robust("direct", 1), ["multigrid", "direct", "stars"]),
        ("quadrilateral", 5, 2, Robust(), ["stars"]),
        ("hexahedron", 2, 3, Robust("stars", 96), ["multigrid", "stars"]),
        ("hexahedron", 5, 3, Robust("direct", 200), ["amg", "direct", "stars"]),
        ("hexahedron", 8, 1, Robust("stars", 2048), ["multigrid", "stars"]),
    ],
)
def test_the_order(cell_type, refinement, components, robust, names):
    element = element_on(subdivide(cell_type, refinement), components, 2)
    found = [one.name for one in candidates(Work(), element, 10**6, robust=robust)]
    assert found == names
    assert candidates(Work(), element, 100, robust=robust)[0].name == robust.name


@pytest.mark.parametrize(
    ("cell_type", "refinement", "nu", "name"),
    [
        ("quadrilateral", 1, 0.3, "multigrid"),
        ("quadrilateral", 2, 0.4999, "direct"),
        ("quadrilateral", 8, 0.4999, "stars"),
        slow("hexahedron", 2, 0.3, "multigrid"),
        slow("hexahedron", 2, 0.4999, "direct"),
    ],
)
def test_the_law_decides(cell_type, refinement, nu, name, monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    assert Cantilever(cell_type, (2, 2, 2), 1, refinement, nu, 3).solve().linear_solver == name


def test_without_room_for_factors_multigrid_solves_rubber(monkeypatch):
    monkeypatch.setattr("lod_fenicsx.linear.solver.spare_bytes", lambda _: 0)
    body = Cantilever("quadrilateral", (4, 4), 1, 4, 0.4999, 10)
    exact, report = body.exact(), body.solve()
    assert report.linear_solver == "multigrid" and report.krylov_iterations > choice.MOST_ITERATIONS
    assert body.error(exact) <= report.estimated_error < 1e-3


def test_newton_bends_a_rubber_beam_in_few_steps():
    """It would take 15 straight steps."""
    body = Cantilever("quadrilateral", (16, 2), 8, 2, 0.3, 1)
    u, v = body.u, body.F.arguments()[0]
    stress = lod.laws.neo_hooke(ufl.grad(u), 1.0, 50.0)
    body.F = (ufl.inner(stress, ufl.grad(v)) + v[1] / 1024) * body.dx
    report, found = body.solve(), u.copy()
    assert max_abs(found.x.array) > 1 and 0 < report.sweeps <= 8
    body.exact(found.x.array)
    assert body.error(found) < 1e-3


@pytest.mark.parametrize("nu", [None, 0.3, 0.4999])
@pytest.mark.parametrize("cell_type", ["quadrilateral", slow("tetrahedron")])
def test_degree_three(cell_type, nu):
    refinement = 2 if DIMENSION[cell_type] == 2 else 1
    body = Cantilever(cell_type, (2, 2, 1), 1, refinement, nu, 100, degree=3)
    exact, V = body.exact(), body.u.function_space
    hierarchy = hierarchy_of(body.meshes)
    element = element_on(hierarchy.pattern, V.value_size, 3)
    space = FineSpace(V, hierarchy.with_element(element), body.bcs)
    equation = Equation(Forms(body.F, body.u), space, CompilerOptions())
    for name in ("auto", *PRECONDITIONERS):
        solver = FineSolver(equation, PetscOptions("test_"), Work(name), None)
        outcome = solver.reach(Residual(equation), space.zeros(), Goal(1e-5))
        space.write(outcome.best.u, body.u)
        assert not outcome.fallback and body.error(exact) < 1e-5


@pytest.mark.parametrize(("cell_type", "degree"), [("quadrilateral", 2), slow("hexahedron", 3)])
def test_the_matrices_in_lanes_are_those_of_ffcx(cell_type, degree, monkeypatch):
    body = Cantilever(cell_type, (3, 1, 1), 2, 1, 0.3, 100, degree=degree)
    u, v = body.u, body.F.arguments()[0]
    u.interpolate(lambda x: np.sin(x[0] + 2 * x[1:2] * x[: len(u)]))
    J = ufl.derivative(body.F + ufl.dot(ufl.grad(u) * u, v) * body.dx, u)
    hierarchy, found = hierarchy_of(body.meshes), []
    for start in (0, math.inf):
        monkeypatch.setattr(cell_form, "VECTORIZE_FROM", start)
        form = CellForm(J, hierarchy)
        assert all((one.in_lanes is not None) == (start == 0) for one in form.integrals)
        found.append(form.elements(np.arange(hierarchy.cell_count)))
    assert max_abs(found[0] - found[1]) < 1e-13 * max_abs(found[1])


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_column_of_rubber_is_seen_to_buckle(cell_type):
    """The weight is about twice that under which the column buckles."""
    column = Cantilever(cell_type, (20, 2), 10, 2, 0.3, 1)
    u, (v,), fine = column.u, column.F.arguments(), column.meshes.fine
    weight, bulk = fem.Constant(fine, np.array([-5e-3, 0])), fem.Constant(fine, 1.0)
    stress = lod.laws.neo_hooke(ufl.grad(u), 1.0, bulk)
    F = (ufl.inner(stress, ufl.grad(v)) - ufl.dot(weight, v)) * column.dx
    for bulk.value in (500, 5000):
        u.x.array[:] = 0
        with pytest.warns(UserWarning, match="would buckle"):
            lod.MultiscaleProblem(F, u, column.meshes, bcs=column.bcs).solve()
