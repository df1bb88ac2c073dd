"""Chooses where to linearize, and builds and updates the basis."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError, TensorError, warn
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.correctors.problems import CorrectorProblems
from lod_fenicsx.lod.galerkin import LodSolution, LodSolver
from lod_fenicsx.lod.indicator import ElementCorrectors
from lod_fenicsx.lod.linearization import Linearization, suits
from lod_fenicsx.runtime.progress import Stopwatch, log

# The cascade goes on while its estimated error falls by this share in each step, and warns if the
# error rises by as much.
_CASCADE_GAIN = 0.02


class BasisKeeper:
    """Holds a problem's current basis. Its methods are collective.

    Attributes:
        solved_patches: How many cells' correctors have been computed so far.
    """

    def __init__(self, solver: LodSolver, watch: Stopwatch) -> None:
        self._solver, self._setup = solver, solver.setup
        self._watch = watch
        self._method = solver.setup.method
        self._latest: Linearization | None = None
        self.basis: Basis | None = None
        self._correctors: ElementCorrectors | None = None
        self.solved_patches = 0
        # Reading the point now refuses an unusable one before any work is done.
        self.own_point()

    @property
    def problems(self) -> CorrectorProblems:
        """The patch problems of the basis, or those of the setup if there is no basis yet."""
        return (self.basis or self._setup).problems

    def adopt(self, basis: Basis | None) -> None:
        """Use a basis from elsewhere."""
        self.basis, self._correctors = basis, None

    def own_point(self) -> np.ndarray | None:
        """Return the current values of `linearize_at`, if that is a Function."""
        at = self._method.linearize_at
        return None if isinstance(at, str) else self._setup.space.read(at, "linearize_at")

    def first_linearization(self) -> Linearization:
        """Linearize at `linearize_at` if that is a Function, and otherwise at zero.

        A law that has no positive tensor at zero, as with an absolute temperature, is linearized
        at the first guess, or else at the middle of the boundary values.
        """
        point = self.own_point()
        return self.linearize(self._rest_point if point is None else point)

    def first_operator(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the element matrices of `first_linearization`, which are positive definite."""
        return self.first_linearization().operator

    def point(self, basis: Basis) -> np.ndarray:
        """Return the u* for a new basis that replaces `basis`."""
        point = self.own_point()
        return basis.linearization.point if point is None else point

    def linearize(self, point: np.ndarray) -> Linearization:
        """Linearize the present coefficients at `point`, unless that has been done already."""
        for known in (self.basis and self.basis.linearization, self._latest):
            if known and known.is_current(point) and known.is_at(point):
                return known
        self._latest = self._setup.linearize(point)
        return self._latest

    def follow_the_data(self) -> None:
        """Before a solve, update the basis if that was asked for, or check the coefficient."""
        if self.basis is None:
            return
        if self._method.update_tolerance is not None:
            self.rebuild(self.point(self.basis), self._method.update_tolerance)
            return
        # Linearizing also checks that a changed coefficient is still positive.
        old = self.basis.linearization
        present = self.linearize(old.point)
        if old.held and not suits(present, old.strengths):
            # Such a basis would be worse than one that knows nothing of these terms.
            self.rebuild(old.point, None)

    def current(self, residual: Residual, guess: np.ndarray) -> Basis:
        """Return the basis, built first if there is none."""
        if self.basis is not None:
            return self.basis
        try:
            return self.rebuild(self._first_point(residual, guess), self._method.update_tolerance)
        except BaseException:
            # The basis at u* = 0 may have been built as a first step. It must not be kept as if it
            # were the one that was asked for.
            self.basis = self._correctors = None
            raise

    def rebuild(self, point: np.ndarray, tolerance: float | None) -> Basis:
        """Linearize at `point`: on all cells, or where the indicator exceeds `tolerance`."""
        old = self.basis
        with self._watch.stage("basis"):
            if old is not None and tolerance is not None and old.linearization.is_current(point):
                is_settled = self._correctors is None or tolerance >= self._correctors.tolerance
                return old if is_settled else self._update(old, old.linearization, tolerance)
            new = self.linearize(point)
            problems = self._setup.wider_problems if new.has_high_contrast else self._setup.problems
            if tolerance is None or self._method.low_memory:
                self.adopt(Basis.build(problems, new, self._method.low_memory))
            elif old is None:
                self._correctors = ElementCorrectors(problems, new)
                self.basis = self._correctors.basis(new)
            else:
                return self._update(old, new, tolerance)
        self.solved_patches += len(self._setup.space.topology.cells)
        assert self.basis is not None
        return self.basis

    def indicator(self, basis: Basis, point: np.ndarray) -> np.ndarray:
        """Return E_{Q,T} of all cells, between their correctors' tensor and the one at `point`."""
        if self._correctors is None and basis.linearization.is_current(point):
            return np.zeros(len(basis.space.topology.cells))
        return self._element_correctors(basis).indicator(self.linearize(point))

    def cascade(
        self,
        solution: LodSolution,
        residual: Residual,
        estimate: Callable[[LodSolution, float], float],
    ) -> tuple[LodSolution, list[float]]:
        """Rebuild at the latest solution while that pays. Returns the best, and all estimates.

        Args:
            estimate: Gives a solution's error, known to within some share.
        """
        solver, errors = self._solver, [estimate(solution, _CASCADE_GAIN / 2)]
        for step in range(1, self._method.cascade + 1):
            if solution.basis.linearization.is_current(solution.upscaled):
                break
            try:
                basis = self.rebuild(solution.upscaled, self._method.update_tolerance)
                with self._watch.stage("solve"):
                    new = solver.solve(basis, residual, solution.newton.u)
            except (ConvergenceError, InputError) as error:
                self._keep(solution, f"failed in step {step} ({error})")
                break
            errors.append(estimate(new, _CASCADE_GAIN / 2))
            log.info(f"Cascade {step}: solver's error {errors[-1]:.2e}")
            if errors[-1] > (1 + _CASCADE_GAIN) * errors[-2]:
                rise = f"its estimated error rose from {errors[-2]:.3g} to {errors[-1]:.3g}"
                self._keep(solution, f"drifts away from the solution in step {step}: {rise}")
                break
            if errors[-1] > errors[-2]:
                self.adopt(solution.basis)
                break
            solution = new
            if errors[-1] > (1 - _CASCADE_GAIN) * errors[-2]:
                break
        return solution, errors

    def _first_point(self, residual: Residual, guess: np.ndarray) -> np.ndarray:
        solver, at = self._solver, self._method.linearize_at
        if (point := self.own_point()) is not None:
            return point
        with self._watch.stage("basis"):
            if at == "coarse_fem":
                return solver.solve_coarse_fem(residual, guess)
            point = self.first_linearization().point
        if at == "zero":
            return point
        basis = self.rebuild(point, self._method.update_tolerance)
        with self._watch.stage("basis"):
            u = solver.solve(basis, residual, guess).upscaled
        if at == "lod":
            return u
        return solver.space.prolong(basis.linearization.interpolation(u))

    @cached_property
    def _rest_point(self) -> np.ndarray:
        space, u = self._setup.space, self._setup.equation.u
        try:
            # At zero, an aquifer above the datum would be nothing but its film.
            is_aquifer = self._setup.equation.film is not None
            return self.linearize(space.zeros() + is_aquifer * space.fixed.middle_value()).point
        except TensorError:
            if self._setup.stiffness.reads(u):
                for point in (space.read(u), space.zeros() + space.fixed.middle_value()):
                    with suppress(TensorError):
                        return self.linearize(point).point
            raise

    def _element_correctors(self, basis: Basis) -> ElementCorrectors:
        if self._correctors is None:
            self._correctors = ElementCorrectors(basis.problems, basis.linearization)
        return self._correctors

    def _update(self, old: Basis, new: Linearization, tolerance: float) -> Basis:
        basis, count = self._element_correctors(old).update(old, new, tolerance)
        self.basis = old if count == 0 and new is old.linearization else basis
        self.solved_patches += count
        return self.basis

    def _keep(self, solution: LodSolution, event: str) -> None:
        self.adopt(solution.basis)
        warn(
            f"The cascade {event}. The solution before that step is kept. Set tolerance to "
            'remove the linearization error, or try linearization = "kacanov".'
        )
