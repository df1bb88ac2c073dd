"""The two-level preconditioner, against dense linear algebra and as a PETSc PC."""

import numpy as np
import pytest
import ufl
from dense import DenseOperators
from dolfinx import fem
from dolfinx.fem import petsc
from models import CELL_TYPES, COMM, DIMENSION, box, everywhere, irregular, left, model, rough
from petsc4py import PETSc
from random_cases import two_phase_model
from scipy import linalg

from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.linear.stars import local_factors
from lod_fenicsx.linear.stars import skeleton as skeleton_module
from lod_fenicsx.linear.stars.local_factors import factor_locally
from lod_fenicsx.linear.stars.modes import find_modes
from lod_fenicsx.linear.stars.skeleton import Skeleton
from lod_fenicsx.linear.stars.two_level import TwoLevel
from lod_fenicsx.runtime.petsc_options import PetscOptions


def dense_of(m, with_modes=True):
    def build(matrix):
        skeleton = Skeleton(matrix.space)
        modes = find_modes(skeleton, matrix) if with_modes else {}
        return TwoLevel(factor_locally(skeleton, matrix, modes), PetscOptions("test_")).apply

    return DenseOperators(m.inside(), build)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_it_is_symmetric_and_its_spectrum_is_bounded_by_the_overlap(cell_type, monkeypatch):
    monkeypatch.setattr(skeleton_module, "STAR_TILE_BYTES", 0)
    cells, refinement = {1: (9, 5), 2: (4, 4), 3: (2, 3)}[DIMENSION[cell_type]]
    m = model(irregular(cell_type, cells), refinement, c=rough(12, 1e4), fixed=[left])
    dense = dense_of(m)
    assert np.abs(dense.inverse - dense.inverse.T).max() < 1e-9 * np.abs(dense.inverse).max()
    # A cell lies in as many stars as it has vertices.
    spectrum = dense.spectrum()
    assert spectrum[0] > 0.1 and spectrum[-1] < dense.fine.element.vertex_count + 1e-3


def test_it_equals_its_formula():
    m = model(box("quadrilateral", 3), 4, fixed=[left])
    dense = dense_of(m, with_modes=False)
    A, x = dense.A, 3 * dense.points
    on_skeleton = np.isclose(x, x.round()).any(axis=1)
    s, i = np.flatnonzero(on_skeleton), np.flatnonzero(~on_skeleton)
    harmonic = np.eye(len(A))[:, s]
    harmonic[i] = -linalg.solve(A[np.ix_(i, i)], A[np.ix_(i, s)])
    S, stars, hats = harmonic.T @ A @ harmonic, np.zeros((len(s), len(s))), []
    for vertex in np.ndindex(4, 4):
        hat = np.maximum(1 - np.abs(x[s] - vertex), 0).prod(axis=1)
        inner = np.ix_(hat > 1e-9, hat > 1e-9)
        stars[inner] += linalg.inv(S[inner])
        hats += [hat] * (vertex[0] > 0)
    phi = np.array(hats).T
    Q = phi @ linalg.solve(phi.T @ S @ phi, phi.T)
    rest = np.eye(len(s)) - Q @ S
    expected = harmonic @ (Q + rest @ stars @ rest.T) @ harmonic.T
    expected[np.ix_(i, i)] += linalg.inv(A[np.ix_(i, i)])
    # The factors are stored in single precision.
    assert np.abs(dense.inverse - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_factors_that_are_taken_over_equal_new_ones(cell_type, monkeypatch):
    def bottom(x):
        return np.isclose(x[1], 0)

    def patch(x):
        # It ends inside a coarse cell, so some of its nodes are pinned.
        return bottom(x) & (x[0] < 0.3)

    factored, factor_stars = [], local_factors.factor_stars
    monkeypatch.setattr(
        local_factors, "factor_stars", lambda *args: factored.extend(args[1]) or factor_stars(*args)
    )
    earlier, examined = None, {}
    for fixed in ([everywhere], [left], [patch], [bottom], [left, patch], [left]):
        solver = model(box(cell_type, 5), 3, c=rough(15, 1e6), fixed=fixed).inside()
        space = BatchedSpace(solver.space)
        matrix = space.assemble(solver.equation.jacobian.elements, with_means=True)
        skeleton = Skeleton(space)
        factored.clear()
        new = factor_locally(skeleton, matrix, find_modes(skeleton, matrix))
        stars, is_first = COMM.allreduce(len(factored)), earlier is None
        earlier = factor_locally(skeleton, matrix, find_modes(skeleton, matrix, examined), earlier)
        assert is_first or COMM.allreduce(len(factored)) < 2 * stars
        residual = space.batched(np.random.default_rng(0).normal(size=solver.space.dofs.shape))
        found, expected = (
            TwoLevel(local, PetscOptions("test_")).apply(residual, space.zeros())
            for local in (earlier, new)
        )
        assert np.abs(found - expected).max(initial=0) <= 1e-9 * np.abs(expected).max(initial=0)


def test_modes_catch_the_fibres_that_hats_miss():
    def fibres(x):
        return np.where((abs(x[0] - 0.5) < 0.4) & (np.floor(16 * x[1]) % 3 == 1), 1e8, 1)

    m = model(box("triangle", 4), 4, c=fibres)
    assert dense_of(m, with_modes=False).spectrum()[0] < 1e-5
    assert dense_of(m).spectrum()[0] > 0.2


def linear_problem(m, scale=1.0, **options):
    V = m.u.function_space
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    c = fem.Constant(m.meshes.fine, scale) * m.c
    a, L = c * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=2), scale * m.f * v * ufl.dx
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True} | options
    linear = petsc.LinearProblem(a, L, bcs=m.bcs, petsc_options=options, petsc_options_prefix="cg_")
    m.problem(layers=0).basis.precondition(linear.solver.getPC())
    return linear


def test_it_preconditions_an_ordinary_dolfinx_solve_at_any_contrast():
    counts = []
    for contrast in (1e-8, 1, 1e2, 1e5, 1e8):
        m = two_phase_model("triangle", 12, 5, contrast)
        linear = linear_problem(m)
        # At the highest contrast, even a direct solve of the assembled matrix is 2e-7 off.
        assert m.error(linear.solve(), m.fine()) < max(1e-7, 1e-14 * contrast)
        counts.append(linear.solver.getIterationNumber())
    assert max(counts) <= 2 * min(counts) <= 40


def test_it_follows_the_matrix_and_survives_a_negative_one():
    m = model(box("triangle", 6), 5, c=rough(30, 1e4), fixed=[left])
    fine, counts = m.fine(), []
    for scale in (1.0, 1e-6, -1.0):
        linear = linear_problem(m, scale, ksp_type="gmres")
        assert m.error(linear.solve(), fine) < 1e-7
        counts.append(linear.solver.getIterationNumber())
    assert abs(counts[0] - counts[1]) <= 1


@pytest.mark.parametrize(
    "options",
    [
        {"lod_coarse_pc_type": "lu"},
        {"lod_local_pc_asm_overlap": 1},
        {"lod_local_sub_pc_type": "cholesky"},
        {"lod_local_pc_type": "jacobi"},
    ],
    ids=str,
)
def test_its_parts_take_options(options):
    m = model(box("triangle", 6), 4, fixed=[left])
    linear = linear_problem(m)
    with PetscOptions("cg_", options).applied():
        assert m.error(linear.solve(), m.fine()) < 1e-7
        assert all(PETSc.Options().used(f"cg_{key}") for key in options)


def iterations_to_a_true_error(m, target):
    linear, iterate, errors = linear_problem(m, ksp_rtol=1e-13), m.u.copy(), []
    exact = linear.solve().copy()

    def measure(ksp, *_):
        ksp.buildSolution(iterate.x.petsc_vec)
        iterate.x.scatter_forward()
        errors.append(m.error(iterate, exact))
        return 2 * (errors[-1] < target)

    linear.solver.setConvergenceTest(lambda *state: int(measure(*state)))
    linear.solve()
    return len(errors) - 1


@pytest.mark.parametrize(
    ("cell_type", "cells", "refinement"),
    [
        ("triangle", 8, 8),
        pytest.param("triangle", 32, 8, marks=pytest.mark.long),
        pytest.param("quadrilateral", 16, 16, marks=pytest.mark.long),
        pytest.param("hexahedron", 8, 4, marks=pytest.mark.long),
        pytest.param("tetrahedron", 6, 5, marks=pytest.mark.long),
    ],
)
@pytest.mark.slow
def test_iterations_do_not_grow_with_the_contrast(cell_type, cells, refinement):
    in_h1, with_outflows = {}, {}
    for power in range(-8, 9):
        m = two_phase_model(cell_type, cells, refinement, 10.0**power)
        in_h1[power] = iterations_to_a_true_error(m, 1e-6)
        problem = m.problem(tolerance=1e-6, linear_solver="stars")
        problem.solve()
        assert not problem.report.fallback
        with_outflows[power] = problem.report.krylov_iterations
    print(f"\n{cell_type} from 1e-8 to 1e8: CG {[*in_h1.values()]}")
    print(f"with outflows and checks: {[*with_outflows.values()]}")
    assert max(in_h1.values()) <= 2 * min(in_h1.values())
    # The outflow through a conductor needs one more digit of u for each power of ten.
    assert all(count <= 2 * with_outflows[0] + max(p, 0) for p, count in with_outflows.items())
