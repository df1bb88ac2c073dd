"""The coarse Newton loop and Anderson mixing, against dense NumPy."""

import numpy as np
import pytest
from models import COMM
from petsc4py import PETSc

from lod_fenicsx.convergence.anderson import AndersonMixing
from lod_fenicsx.convergence.loop import NewtonLoop, Reason, StoppingRule
from lod_fenicsx.lod.stopping import ToleranceRule
from lod_fenicsx.runtime.petsc_options import PetscOptions

SELF = PETSc.COMM_SELF.tompi4py()
A = 4 * np.eye(5) + np.random.default_rng(0).uniform(-0.5, 0.5, (5, 5))
B = np.arange(1.0, 6.0)


class Cubic:
    """Ax + x³ = B."""

    evaluations = 0

    def residual(self, x):
        self.evaluations += 1
        return A @ x + x**3 - B

    def jacobian(self, x):
        matrix = PETSc.Mat().createAIJ((5, 5), nnz=5, comm=SELF)
        matrix.setValues(range(5), range(5), A + np.diag(3 * x**2))
        matrix.assemble()
        return matrix


def newton_iterates(count):
    iterates = [np.zeros(5)]
    for _ in range(count):
        x = iterates[-1]
        iterates.append(x - np.linalg.solve(A + np.diag(3 * x**2), Cubic().residual(x)))
    return iterates


def plain_loop():
    options = PetscOptions("loop_", {"snes_linesearch_type": "basic"})
    loop = NewtonLoop(SELF, options, lambda ksp: options.choose_solver(ksp, "lu"), atol=1e-11)
    loop.resize(Cubic().jacobian(B))
    return loop


@pytest.mark.parametrize("reuse", [False, True])
def test_the_loop_finds_newtons_solution(reuse):
    loop, rule = plain_loop(), ToleranceRule()
    assert loop.solve(Cubic(), rule, np.zeros(5), reuse) == Reason.CONVERGED_FNORM_ABS
    np.testing.assert_allclose(loop.x.array_r, newton_iterates(10)[-1], atol=1e-11)
    assert (loop.jacobians < len(rule.norms) - 1) == reuse


def test_a_verdict_on_a_step_costs_no_further_evaluation():
    steps = []

    class ThreeSteps(StoppingRule):
        def before_step(self, loop, x, step):
            steps.append(x - step)
            return Reason.CONVERGED_ITS if len(steps) == 3 else Reason.CONVERGED_ITERATING

    loop, system = plain_loop(), Cubic()
    assert loop.solve(system, ThreeSteps(), np.zeros(5), reuse=False) == Reason.CONVERGED_ITS
    assert system.evaluations == loop.jacobians == 3
    np.testing.assert_allclose(steps, newton_iterates(3)[1:], rtol=1e-12)


def test_anderson_mixing_solves_a_linear_system_once_its_steps_span_the_space():
    mixing, x = AndersonMixing(COMM), np.zeros(5)
    for _ in range(7):
        x = x - mixing.mix(x, (A @ x - B) / 4)
    np.testing.assert_allclose(x, np.linalg.solve(A, B), rtol=1e-7)


def test_the_loop_recovers_from_an_interrupt():
    class Interrupted(Cubic):
        def residual(self, x):
            raise KeyboardInterrupt

    loop = plain_loop()
    with pytest.raises(KeyboardInterrupt):
        loop.solve(Interrupted(), ToleranceRule(), np.zeros(5), reuse=False)
    assert loop.solve(Cubic(), ToleranceRule(), np.zeros(5), reuse=False) > 0
    np.testing.assert_allclose(loop.x.array_r, newton_iterates(10)[-1], atol=1e-11)
