"""Chooses where to linearize, and builds and updates the basis."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from lod_fenicsx.errors import TensorError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.correctors.problems import CorrectorProblems
from lod_fenicsx.lod.galerkin import LodSolver
from lod_fenicsx.lod.indicator import ElementCorrectors
from lod_fenicsx.lod.linearization import Linearization, suits
from lod_fenicsx.runtime.progress import Stopwatch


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
        self._widened: CorrectorProblems | None = None
        self.solved_patches = 0
        # Reading the point now refuses an unusable one before any work is done.
        self.own_point()

    @property
    def problems(self) -> CorrectorProblems:
        """The patch problems of the basis, or of the next one if that is the first or is wider."""
        return self._widened or (self.basis or self._setup).problems

    def widen(self) -> None:
        """Give all later bases another layer, if that fits and the patches can still grow."""
        if self.problems.patches_can_grow:
            self._widened = self._setup.problems_with(self.problems.layers + 1) or self._widened

    def adopt(self, basis: Basis | None) -> None:
        """Use a basis from elsewhere."""
        self.basis, self._correctors = basis, None
        if self._widened is not None and basis is not None:
            self._widened = basis.problems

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
        old = self.basis if self.basis and self.basis.problems is self.problems else None
        with self._watch.stage("basis"):
            if old is not None and tolerance is not None and old.linearization.is_current(point):
                is_settled = self._correctors is None or tolerance >= self._correctors.tolerance
                return old if is_settled else self._update(old, old.linearization, tolerance)
            new = self.linearize(point)
            problems = self._setup.wider_problems if new.has_high_contrast else self._setup.problems
            problems = self._widened or problems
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
