"""Chooses where to linearize, and builds and updates the basis."""

import warnings
from pathlib import Path

import numpy as np

from lod_fenicsx.basis import storage
from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.indicator import ElementCorrectors
from lod_fenicsx.basis.lifting import BoundaryData
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.errors import ConvergenceError, InputError, LodWarning
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solvers.estimate import estimate_solution
from lod_fenicsx.solvers.lod import LodSolver, Solution

# The cascade goes on while its estimated error falls by this share in each step, and warns if the
# error rises by as much.
_GAIN = 0.02


class BasisKeeper:
    """Holds a problem's current basis. All methods are collective.

    Attributes:
        solved_patches: How many cells' correctors have been computed so far.
    """

    def __init__(self, solver: LodSolver, watch: Stopwatch) -> None:
        self._solver, self._setup, self._watch = solver, solver.setup, watch
        self._method = solver.setup.method
        self._latest: Linearization | None = None
        self.basis: Basis | None = None
        self._correctors: ElementCorrectors | None = None
        self.solved_patches = 0
        # Reading the point now refuses an unusable one before any work is done.
        self.own_point()

    def adopt(self, basis: Basis) -> None:
        """Use a basis from elsewhere."""
        self.basis, self._correctors = basis, None

    def own_point(self) -> np.ndarray | None:
        """The current values of `linearize_at`, if that is a Function."""
        at = self._method.linearize_at
        return None if isinstance(at, str) else self._solver.space.read(at, "linearize_at")

    def point(self, basis: Basis) -> np.ndarray:
        """Where a basis that replaces this one is linearized."""
        point = self.own_point()
        return basis.linearization.point if point is None else point

    def linearize(self, point: np.ndarray) -> Linearization:
        """The tensor of the present coefficients at `point`. It is computed only if it is new."""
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
        else:
            # The basis stays as it is, but a changed coefficient must still be positive.
            self.linearize(self.basis.linearization.point)

    def load(self, path: Path) -> None:
        """Use a saved basis. A file that is damaged, or made for another problem, is refused."""
        own = None if self._method.cascade else self.own_point()

        def linearize(stored_point: np.ndarray) -> Linearization:
            return self.linearize(stored_point if own is None else own)

        with self._watch.stage("basis"):
            self.adopt(storage.load_basis(path, self._setup.problems, self._method, linearize))

    def current(self, guess: np.ndarray) -> Basis:
        """The basis, built first if there is none."""
        if self.basis is not None:
            return self.basis
        try:
            return self.rebuild(self._first_point(guess), self._method.update_tolerance)
        except BaseException:
            # The basis at u* = 0 may have been built as a first step. It must not be kept as if it
            # were the one that was asked for.
            self.basis = self._correctors = None
            raise

    def rebuild(self, point: np.ndarray, tolerance: float | None) -> Basis:
        """Linearize at `point`: on all cells, or on those whose indicator exceeds `tolerance`."""
        solver, old = self._solver, self.basis
        count = len(solver.space.topology.cells)
        with self._watch.stage("basis"):
            if old is not None and tolerance is not None and old.linearization.is_current(point):
                is_settled = self._correctors is None or tolerance >= self._correctors.tolerance
                return old if is_settled else self._update(old, old.linearization, tolerance)
            new = self.linearize(point)
            if tolerance is None or self._method.low_memory:
                self.adopt(Basis.build(self._setup.problems, new, self._method.low_memory))
            elif old is None:
                self._correctors = ElementCorrectors(self._setup.problems, new)
                self.basis = self._correctors.basis(new)
            else:
                return self._update(old, new, tolerance)
        self.solved_patches += count
        assert self.basis is not None
        return self.basis

    def indicator(self, basis: Basis, point: np.ndarray) -> np.ndarray:
        """E_{Q,T} of all cells, between their correctors' tensor and the current one at `point`."""
        if self._correctors is None and basis.linearization.is_current(point):
            return np.zeros(len(basis.space.topology.cells))
        return self._element_correctors(basis).indicator(self.linearize(point))

    def cascade(self, solution: Solution, data: BoundaryData) -> tuple[Solution, list[float]]:
        """Rebuild at the latest solution while that pays. Returns the best, and all estimates."""
        solver, errors = self._solver, [self._estimate(solution, data)]
        for step in range(1, self._method.cascade + 1):
            if solution.basis.linearization.is_current(solution.upscaled):
                break
            try:
                basis = self.rebuild(solution.upscaled, self._method.update_tolerance)
                with self._watch.stage("solve"):
                    new = solver.solve(basis, data, solution.newton.u)
            except (ConvergenceError, InputError) as error:
                self._keep(solution, f"failed in step {step} ({error})")
                break
            errors.append(self._estimate(new, data))
            progress.note(f"Cascade {step}: estimated error {errors[-1]:.2e}")
            if errors[-1] > (1 + _GAIN) * errors[-2]:
                rise = f"its estimated error rose from {errors[-2]:.3g} to {errors[-1]:.3g}"
                self._keep(solution, f"drifts away from the solution in step {step}: {rise}")
                break
            if errors[-1] > errors[-2]:
                self.adopt(solution.basis)
                break
            solution = new
            if errors[-1] > (1 - _GAIN) * errors[-2]:
                break
        return solution, errors

    def _first_point(self, guess: np.ndarray) -> np.ndarray:
        solver, at, point = self._solver, self._method.linearize_at, self.own_point()
        if point is not None:
            return point
        if at == "zero":
            return solver.space.zeros()
        data = solver.boundary_data()
        if at == "coarse_fem":
            with self._watch.stage("basis"):
                return solver.solve_coarse_fem(data, guess).u
        basis = self.rebuild(solver.space.zeros(), self._method.update_tolerance)
        with self._watch.stage("basis"):
            u = solver.solve(basis, data, guess).upscaled
        if at == "lod":
            return u
        return solver.space.hierarchy.prolong(basis.linearization.interpolation(u))

    def _element_correctors(self, basis: Basis) -> ElementCorrectors:
        if self._correctors is None:
            self._correctors = ElementCorrectors(basis.problems, basis.linearization)
        return self._correctors

    def _update(self, old: Basis, new: Linearization, tolerance: float) -> Basis:
        basis, count = self._element_correctors(old).update(old, new, tolerance)
        self.basis = old if count == 0 and new is old.linearization else basis
        self.solved_patches += count
        return self.basis

    def _estimate(self, solution: Solution, data: BoundaryData) -> float:
        with self._watch.stage("estimate"):
            return estimate_solution(self._solver, solution, data).error

    def _keep(self, solution: Solution, event: str) -> None:
        self.adopt(solution.basis)
        warnings.warn(
            f"The cascade {event}. The solution before that step is kept. Set tolerance to "
            'remove the linearization error, or try linearization = "kacanov".',
            LodWarning,
            stacklevel=4,
        )
