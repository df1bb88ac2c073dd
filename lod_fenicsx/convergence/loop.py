"""The one Newton loop on coarse unknowns: a PETSc SNES that is handed a system and a stopping rule.

The loop can keep a factored Jacobian for many steps and solves, and then applies Anderson mixing.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.convergence.anderson import AndersonMixing
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.runtime import petsc_versions
from lod_fenicsx.runtime.petsc_options import PetscOptions, explained

Reason = PETSc.SNES.ConvergedReason
#: The Euclidean norms of x, of the last step and of the residual.
IterateNorms = tuple[float, float, float]

#: The default of `snes_max_it`. It is twice PETSc's, since steps with an old Jacobian are slower.
MOST_SNES_STEPS = 100


class CoarseSystem(Protocol):
    """Equations in this rank's coarse unknowns x, by full or by sampled quadrature. Collective."""

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return this rank's entries of the residual."""

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """Return the residual's derivative, which the caller must not change."""


class StoppingRule:
    """Decides when the loop ends, by a `Reason`, and when it renews the Jacobian. Collective."""

    def after_residual(self, loop: "NewtonLoop", iteration: int, norms: IterateNorms) -> int:
        """Judge an iterate by its residual."""
        return Reason.CONVERGED_ITERATING

    def wants_jacobian(self) -> bool:
        """Whether the next step needs a new Jacobian, although there is an old one."""
        return False

    def after_jacobian(self, loop: "NewtonLoop") -> None:
        """Take note of a new Jacobian."""

    def before_step(self, loop: "NewtonLoop", x: np.ndarray, step: np.ndarray) -> int:
        """Judge x by its step J⁻¹f. A verdict here is only for a loop without a line search."""
        return Reason.CONVERGED_ITERATING

    def scales(self) -> np.ndarray | float:
        """Return the factors that give all unknowns the same units in Anderson mixing."""
        return 1.0


class NewtonLoop:
    """Owns a SNES and its callbacks. Its methods are collective.

    Args:
        choose_solver: Sets the default linear solver, which `options` may then change.

    Attributes:
        x, f: The iterate and its residual.
        diagonal: The magnitudes on the Jacobian's diagonal, or None while there is no Jacobian.
        is_fresh: Whether the Jacobian was assembled for the present step.
        jacobians: How many Jacobians the loop has assembled in all its solves.
        linear_reason: The KSP's reason for its last failure.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        options: PetscOptions,
        choose_solver: Callable[[PETSc.KSP], None],
        atol: float = 0.0,
        line_search: str | None = None,
    ) -> None:
        self.options = options
        self.diagonal: np.ndarray | None = None
        self.jacobians = self.linear_reason = 0
        self._mixing = AndersonMixing(comm)
        self._matrix: PETSc.Mat = None
        self._is_unfinished = False
        self.snes = snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=0.0, atol=atol, stol=0.0, max_it=MOST_SNES_STEPS)
        petsc_versions.allow_any_growth(snes)
        # The callbacks hold this object weakly. A reference cycle through PETSc would leave its
        # collective objects to the garbage collector, which runs at different times on each rank.
        this = weakref.proxy(self)
        snes.setConvergenceTest(lambda _, iteration, norms: this._test(iteration, norms))
        snes.setLineSearchPreCheck(lambda x, step: this._before_step(x, step))
        choose_solver(ksp := snes.getKSP())
        ksp.setTolerances(rtol=1e-8)
        if line_search:
            # Older versions of petsc4py can set the line search only by an option.
            options = replace(
                options, values={"snes_linesearch_type": line_search, **options.values}
            )
        options.configure(snes)
        # The caller raises a failure, once it has tried its remedies.
        snes.setErrorIfNotConverged(False)
        ksp.setErrorIfNotConverged(False)

    def resize(self, matrix: PETSc.Mat) -> None:
        """Keep the Jacobians in this matrix from now on. The SNES keeps its settings."""
        if self._matrix is not None:
            self.snes.reset()
            # petsc4py does not free parallel objects, such as the old factors, until it is told to.
            PETSc.garbage_cleanup(matrix.comm)
        self.forget_jacobian()
        self.x, self.f = matrix.createVecs()
        self._matrix, this = matrix, weakref.proxy(self)
        self.snes.setFunction(lambda _, x, f: this._residual(x, f), self.f)
        self.snes.setJacobian(lambda _, x, *__: this._jacobian(x), matrix)

    def forget_jacobian(self) -> None:
        """Make the next solve begin with a new Jacobian."""
        self.diagonal = None

    def solve(
        self, system: CoarseSystem, rule: StoppingRule, start: np.ndarray, reuse: bool
    ) -> int:
        """Iterate from `start`, and return the SNES's reason, which is negative for a failure.

        Args:
            reuse: Keep the Jacobian until the rule wants a new one, and mix the steps.
        """
        if self._is_unfinished:
            # An exception in a callback, such as an interrupt, has left x locked.
            self.resize(self._matrix)
        self._is_unfinished = True
        self._system = system
        self._rule = rule
        self._reuse = reuse
        self.x.array[:] = start
        ksp = self.snes.getKSP()
        with explained(lambda why: ConvergenceError(f"The coarse solve failed: {why}")):
            self.options.run(ksp, self._iterate)
        self._is_unfinished = False
        # The system's fine vectors would hold memory until the next solve.
        del self._system, self._rule
        if (reason := self.snes.getConvergedReason()) == Reason.DIVERGED_LINEAR_SOLVE:
            self.linear_reason = ksp.getConvergedReason()
            # PETSc would go on using a factorization that has failed.
            ksp.reset()
        return reason

    def _iterate(self) -> None:
        self.is_fresh, self._verdict = False, Reason.CONVERGED_ITERATING
        self._mixing.clear()
        self.snes.solve(None, self.x)

    def _residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        # The SNES asks for one more residual before `_test` can report a verdict on a step.
        if not self._verdict:
            f.array[:] = self._system.residual(x.array_r)

    def _jacobian(self, x: PETSc.Vec) -> None:
        self.is_fresh = not self._reuse or self.diagonal is None or self._rule.wants_jacobian()
        if self.is_fresh:
            matrix = self._system.jacobian(x.array_r)
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.diagonal = np.abs(matrix.getDiagonal().array_r)
            self.jacobians += 1
            self._mixing.clear()
            self._rule.after_jacobian(self)

    def _before_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        at, newton_step = x.array_r, step.array_r
        self._verdict = self._rule.before_step(self, at, newton_step)
        if is_mixed := self._reuse and not self._verdict:
            scales = self._rule.scales()
            step.array[:] = self._mixing.mix(at * scales, newton_step * scales) / scales
        return is_mixed

    def _test(self, iteration: int, norms: IterateNorms) -> int:
        if iteration > 0 and self.diagonal is None and np.isfinite(norms[2]):
            # Some SNES types never ask for the Jacobian, but a rule may need its diagonal.
            self._jacobian(self.x)
        return self._verdict or self._rule.after_residual(self, iteration, norms)
