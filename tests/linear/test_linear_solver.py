"""The linear layer with a preconditioner of the test's own."""

import numpy as np
import pytest
import voxels
from dolfinx import fem, la
from hard_problems import across, errors
from in_time import heated
from models import box, rough

import lod_fenicsx as lod
from lod_fenicsx.linear import solver as linear
from lod_fenicsx.linear.choice import PRECONDITIONERS, Work
from lod_fenicsx.linear.preconditioner import Inverse
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.runtime.petsc_options import PetscOptions


class Jacobi:
    def shift(self, fine):
        return 0.0

    def build(self, matrix, conditioning):
        space, fine = matrix.space, matrix.space.fine

        def summed(residual):
            whole = fem.Function(fine.V)
            np.add.at(whole.x.array, fine.dofs, space.unbatched(residual))
            whole.x.scatter_reverse(la.InsertMode.add)
            return fine.read(whole)

        weights = ~fine.fixed.nodes / summed(matrix.diagonal.copy())

        def apply(residual, out):
            return space.batched(weights * summed(residual), out)

        # The least eigenvalue of D⁻¹A is 1/κ, and `number` gives κ up to a small factor.
        return Inverse(apply, 0.25 / conditioning.number)


@pytest.fixture
def jacobi(monkeypatch):
    for name in PRECONDITIONERS:
        monkeypatch.setitem(PRECONDITIONERS, name, lambda *_: Jacobi())


@pytest.mark.usefixtures("jacobi")
def test_the_bounds_hold_at_every_iteration():
    m = across(box("triangle", 3), rough(12, 100), 4)
    solver, exact = m.inside(tolerance=0.1), m.fine()
    space, exact = BatchedSpace(solver.space), solver.space.read(exact)
    matrix = space.assemble(solver.equation.jacobian.elements, with_means=True)
    error = space.batched(exact * ~solver.space.fixed.nodes)
    krylov, load = linear.LinearSolver(PetscOptions("test_"), Work()), matrix.multiply(error)
    krylov.set_up(matrix)

    def is_accurate(state):
        rest = error - state.solution
        assert space.seminorm(rest) <= state.error_bound()
        assert space.dot(rest, matrix.multiply(rest)) <= state.energy_bound()
        return state.error_bound() < 1e-4 * space.seminorm(error)

    vectors = space.zeros(), load, krylov.precondition(load, space.zeros())
    assert krylov.solve(matrix, vectors, is_accurate).iterations > 30


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_a_solve_meets_its_tolerance_with_jacobi(tolerance, request):
    m = across(box("triangle", 3), rough(12, 10), 4, "saturating")
    stars = m.problem(tolerance=tolerance, linear_solver="stars")
    stars.solve()
    request.getfixturevalue("jacobi")
    problem = m.problem(tolerance=tolerance)
    problem.solve()
    assert not problem.report.fallback and max(errors(m, problem)) < tolerance
    assert problem.report.krylov_iterations > 3 * stars.report.krylov_iterations


@pytest.mark.usefixtures("jacobi")
def test_time_steps_and_effective_properties_take_jacobi_too():
    h = heated(cells=2, refinement=4)
    (exact,) = h.euler(0.02, [0.2])
    assert h.m.error(h.problem(step=0.02, scheme="euler").advance(0.2), exact) < 1e-2
    layers = np.where(np.indices((8, 8))[0] < 2, 5.0, 1.0)
    tensor = lod.effective(*voxels.sample(layers, 4)[0], "insulated").tensor
    assert np.sort(tensor.diagonal()) == pytest.approx([1.25, 2], rel=5e-5)
