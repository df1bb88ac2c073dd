"""Transposed solves equal SciPy's, and reuse the set-up of the forward solve."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
import voxels
from dolfinx import fem
from models import COMM, left, max_abs
from scipy import sparse
from scipy.sparse.linalg import spsolve
from ufl import dot, grad, inner

import lod_fenicsx as lod
from lod_fenicsx.forms.activity import conducting_cells
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.linear.assembled import Assembled
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.linear.factors import Band, SparseLu
from lod_fenicsx.linear.multigrid import Multigrid
from lod_fenicsx.linear.rounding import Action
from lod_fenicsx.linear.solver import LinearSolver
from lod_fenicsx.linear.space import BatchedSpace, Scales
from lod_fenicsx.linear.stars.preconditioner import Stars
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.discretization import Discretization
from lod_fenicsx.solver.task import checked_task

SIDE, TOLERANCE = 16, 1e-8
dx, WIND = ufl.dx(degree=2), ufl.as_vector([8.0, 3.0])


def scalar(k, u, v):
    return k * (dot(grad(u), grad(v)) + dot(WIND, grad(u)) * v) * dx


def vector(k, u, v):
    return (inner(lod.laws.hooke(grad(u), k, 0.3), grad(v)) + k * dot(grad(u) * WIND, v) / 4) * dx


def fields(k, u, v):
    """An advected field strains steel, and not the reverse. Their units are 19 digits apart."""
    d, w = ufl.as_vector([u[0], u[1]]), ufl.as_vector([v[0], v[1]])
    stress = lod.laws.hooke(grad(d) - 1.2e-5 * u[2] * ufl.Identity(2), 2e11 * k, 0.3)
    return inner(stress, grad(w)) * dx + scalar(1e-8 * k, u[2], v[2])


def bottom_and_well(x):
    """The well lies inside a coarse cell."""
    return np.isclose(x[1], 0) | np.isclose(x[0], 13 / SIDE) & np.isclose(x[1], 14 / SIDE)


@cache
class Case:
    """A form's matrix from the package, and from DOLFINx on the lattice of all ranks' nodes."""

    def __init__(self, form, is_porous):
        """A porous case has inactive cells, periodic sides, a well and held nodes."""
        image = 1 + 4 * voxels.blobs((SIDE, SIDE), 0)
        image[4:8, 3:9] *= not is_porous
        count = {scalar: 1, vector: 2, fields: 3}[form]
        options = {"periodic": ("x",)} if is_porous else {}
        (_, u, meshes), k = voxels.sample(image, 4, None, count * (count > 1), **options)
        V, where = u.function_space, bottom_and_well if is_porous else left
        F = form(k, u, ufl.TestFunction(V))
        bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, where))]
        task = checked_task(Forms(F, u), meshes, bcs, {"tolerance": 1e-6})
        equation = Discretization(task).equation
        if is_porous:
            hierarchy = replace(task.hierarchy, active=conducting_cells(equation))
            equation = Discretization(replace(task, hierarchy=hierarchy)).equation
        self.equation = equation
        self.space = space = BatchedSpace(fine := equation.space)
        self.matrix = space.assemble(equation.jacobian.elements, with_means=True)
        self.positive = space.assemble(equation.positive_part.elements, with_means=True)
        assert not self.matrix.is_symmetric and (fine.inactive_nodes is not None) == is_porous
        assert fine.composition.has_several == (form is fields)

        x = V.tabulate_dof_coordinates().T
        i, j = np.rint(SIDE * x[:2]).astype(int)
        nodes = (i % SIDE if is_porous else i) * (SIDE + 1) + j
        names = (count * nodes[:, None] + np.arange(count)).ravel()
        self._names, self._size = names[fine.dofs], count * (SIDE + 1) ** 2
        self._copies = self._summed(np.ones(fine.dofs.shape))
        self.field = np.resize(fine.composition.field, self._size)
        local = fem.assemble_matrix(fem.form(ufl.derivative(F, u))).to_scipy(ghosted=True)
        local = sparse.csr_array(local)[: len(names), : len(names)].tocoo()
        terms = local.data, (names[local.row], names[local.col])
        self.A = COMM.allreduce(sparse.csr_array(terms, shape=(self._size,) * 2))

        is_held = ((i > 9) & (i < 14) & (j == 8) & is_porous).repeat(count)[fine.dofs]
        self.held = space.batched(is_held) > 0 if is_porous else None
        is_fixed = where(x).repeat(count)[fine.dofs] | is_held
        self.free = np.flatnonzero((self._summed(1.0 * is_fixed) == 0) & (self.A.diagonal() != 0))
        self.sizes = np.ones(1)
        if form is fields:
            self.sizes = np.array([1e-5, 1.0])
            space.rescale(Scales(self.sizes, np.array([2e11, 1e-8]), 1e-12 * self.sizes))

    def load(self, is_transposed):
        """A random load, on the first field alone for the adjoint problem.

        The adjoint's load is not zero at inactive nodes, as for a mean of u over the whole box.
        """
        values = np.random.default_rng(0).random(self._size)
        if is_transposed:
            return values * (self.field == 0)
        return values * self.sizes[self.field] * self.A.diagonal()

    def solve(self, solver, matrix):
        """Return the last iterate, by the same stopping rule for a matrix and its transpose."""

        def is_accurate(state):
            size = self.space.norm(matrix.in_units_of_u(state.solution))
            return state.error_bound() <= TOLERANCE * size

        load = self.load(matrix.is_transposed) / self._copies.clip(min=1)
        vectors = solver.start(matrix, self.space.batched(load[self._names]))
        return solver.solve(matrix, vectors, is_accurate)

    def exact(self, is_transposed):
        """Return SciPy's solution in batched form."""
        A = (self.A.T if is_transposed else self.A)[self.free][:, self.free]
        scale, x = sparse.diags_array(A.diagonal() ** -0.5), np.zeros(self._size)
        load = scale @ self.load(is_transposed)[self.free]
        x[self.free] = scale @ spsolve((scale @ A @ scale).tocsc(), load)
        return self.space.batched(x[self._names])

    def check(self, state):
        """Compare an iterate with SciPy's solution, in the stopping rule's norm and by field."""
        space, matrix = self.space, state.matrix
        exact = self.exact(matrix.is_transposed)
        error = state.solution - exact
        found, size = (space.norm(matrix.in_units_of_u(one)) for one in (error, exact))
        pairs = zip(space.fine.by_field(error), space.fine.by_field(exact), strict=True)
        worst = max(max_abs(part) / max_abs(whole) for part, whole in pairs)
        assert found <= TOLERANCE * size and worst < 10 * TOLERANCE

    def _summed(self, values):
        sums = np.bincount(self._names.ravel(), values.ravel(), self._size)
        return COMM.allreduce(sums.astype(float))


@pytest.fixture
def set_ups(monkeypatch):
    """The class of each preconditioner that is built, and of each factorization."""
    calls = []

    def count(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *args: calls.append(kind) or method(*args))

    for kind in Assembled, Multigrid, Stars:
        count(kind, "build")
    for kind in Band, SparseLu:
        count(kind, "factor")
    return calls


def ready_solver(case, name, monkeypatch):
    work = Work(name)
    if name == "band":
        work = Work(band=Band(case.space))
    elif name == "stalled":
        work = Work("stars", is_upwind=True)
        monkeypatch.setattr("lod_fenicsx.linear.solver.MOST_ITERATIONS", 1)
    solver = LinearSolver(PetscOptions("test_"), work)
    solver.hold(case.held)
    if not solver.factor(case.matrix):
        solver.set_up(case.positive)
    return solver


SET_UPS = {
    "band": [Band],
    "stalled": [Stars, SparseLu],
    "direct": [Assembled],
    "amg": [Multigrid],
    "multigrid": [Multigrid],
    "stars": [Stars],
}


@pytest.mark.parametrize("name", SET_UPS)
@pytest.mark.parametrize("is_porous", [False, True], ids=["solid", "porous"])
@pytest.mark.parametrize("form", [scalar, vector, fields])
def test_a_transposed_solve_reuses_the_set_up(form, is_porous, name, set_ups, monkeypatch):
    case = Case(form, is_porous)
    solver, transpose = ready_solver(case, name, monkeypatch), case.matrix.transposed()
    case.check(forward := case.solve(solver, case.matrix))
    assert set_ups == SET_UPS[name]
    case.check(adjoint := case.solve(solver, transpose))
    case.check(case.solve(solver, transpose.transposed()))
    assert set_ups == SET_UPS[name] and transpose.values is case.matrix.values
    assert adjoint.iterations <= 2 * forward.iterations


def test_factors_that_a_transposed_solve_turns_to_serve_the_matrix_too(set_ups, monkeypatch):
    case = Case(scalar, False)
    solver = ready_solver(case, "stalled", monkeypatch)
    for matrix in case.matrix.transposed(), case.matrix:
        case.check(case.solve(solver, matrix))
        assert set_ups == [Stars, SparseLu]


@pytest.mark.parametrize("form", [scalar, fields])
def test_products_without_the_matrix_are_transposed_too(form, monkeypatch):
    case = Case(form, False)
    equation, fine = case.equation, case.space.fine
    action = Action(equation, equation.jacobian_form, fine.hierarchy)
    matrix = action.in_place_of(case.matrix, fine.zeros())
    solver = ready_solver(case, "stars", monkeypatch)
    for one in matrix.transposed(), matrix:
        case.check(case.solve(solver, one))


def test_the_factors_of_a_transpose_invert_it():
    case = Case(fields, False)
    matrix, x = case.matrix.transposed(), case.exact(True)
    found = Band(case.space).factor(matrix).apply(matrix.multiply(x), case.space.zeros())
    assert max_abs(found - x) < 1e-9 * max_abs(x)
