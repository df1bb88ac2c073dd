"""Solves with the Jacobian at a solution, or with its transpose, by the forward preconditioner."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from lod_fenicsx.errors import ConvergenceError, TensorError
from lod_fenicsx.linear.choice import Work
from lod_fenicsx.linear.factors import SparseLu
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.solver import Iterate, LinearSolver
from lod_fenicsx.precision import MOST_PASSES, ROW_ERROR
from lod_fenicsx.solver.solver import Solver

#: Is shown each iterate, and tells whether what the caller needs of it has settled.
Watch = Callable[[Iterate], bool]


class Linearized:
    """The problem linearized at a solution u, with the present data. It is collective.

    Args:
        sides: 1 at the nodes held at the upper bound and -1 at the lower, if there are bounds.

    Attributes:
        jacobian: J at u.
        iterations: The Krylov iterations of the last solve.
    """

    def __init__(self, solver: Solver, u: np.ndarray, sides: np.ndarray | None) -> None:
        self._solver, self._u, self._mean = solver, u, solver.discretization.mean
        self._tangent = tangent = solver.methods.fine.tangent
        self.space, self.linear, self.iterations = tangent.space, tangent.linear, 0
        self._nulls: dict[bool, np.ndarray] = {}
        if sides is not None:
            tangent.hold(self.space.batched(sides) != 0)
        try:
            if not (tangent.is_current and (solver.equation.is_linear or tangent.point is u)):
                tangent.renew(u)
            self.jacobian = tangent.jacobian
        except (ConvergenceError, TensorError):
            self.jacobian = tangent.jacobian_at(u)
            self._turn_to_factors()

    @property
    def free(self) -> np.ndarray:
        """Which entries of a batched vector are neither fixed, held nor inactive."""
        held = self.linear.held
        return self.space.free if held is None else self.space.free & ~held

    def solve(
        self,
        load: np.ndarray,
        start: np.ndarray,
        tolerance: float,
        is_adjoint: bool,
        watch: Watch | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve Jx = load, or Jᵀx = load. Return x and its residual. All vectors are batched.

        The relative errors in H¹ and in energy are within the tolerance. With a `mean`, an even
        source balances the load, and x has the mean zero.

        Args:
            start: The first guess, which has the values of x at the fixed and the held nodes.
        """
        if (mean := self._mean) is None:
            return self._solve(load, start, tolerance, is_adjoint, watch)
        space, other = self.space, self._null(not is_adjoint, tolerance)
        load = space.batched(mean.balanced(space.unbatched(load), other))
        x, residual = self._solve(load, start, tolerance, is_adjoint, watch)
        centred = mean.centred(space.unbatched(x), self._null(is_adjoint, tolerance))
        return space.batched(centred), residual

    def _null(self, is_adjoint: bool, tolerance: float) -> np.ndarray | float:
        """Return the function that J or Jᵀ takes to zero, on the parts that only a mean fixes."""
        if not self._solver.equation.has_lower_order:
            return 1.0
        if is_adjoint not in self._nulls:
            space = self.space
            ones = space.batched(space.fine.zeros() + 1)
            found = self._solve(space.zeros(), ones, tolerance, is_adjoint, None)[0]
            self._nulls[is_adjoint] = space.unbatched(found)
        return self._nulls[is_adjoint]

    def _solve(
        self,
        load: np.ndarray,
        start: np.ndarray,
        tolerance: float,
        is_adjoint: bool,
        watch: Watch | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.jacobian.transposed() if is_adjoint else self.jacobian
        is_accurate = _Rule(load, tolerance, watch)
        try:
            state = self._iterate(matrix, matrix, load, start, is_accurate)
        except ConvergenceError:
            self._turn_to_factors()
            state = self._iterate(matrix, matrix, load, start, is_accurate)
        self.iterations = state.iterations
        if matrix.product is None and self.linear.conditioning.advice(tolerance):
            # The assembled matrix is rounded too much, so the form itself gives the residual.
            exact = self._tangent.unrounded(matrix, self._u)
            for _ in range(MOST_PASSES):
                rule = _Rule(load, tolerance, None)
                state = self._iterate(matrix, exact, load, state.solution, rule)
                if not state.iterations:
                    break
        return state.solution, state.residual

    def _iterate(
        self, matrix: FineMatrix, exact: FineMatrix, load: np.ndarray, x: np.ndarray, rule: Watch
    ) -> Iterate:
        residual = exact.multiply(x)
        vectors = self.linear.start(matrix, np.subtract(load, residual, out=residual))
        vectors[0][:] = x
        return self.linear.solve(matrix, vectors, rule)

    def _turn_to_factors(self) -> None:
        """Take the LU factors of J, as the plain fine solve does where the iteration fails."""
        options, held = self._solver.task.options, self.linear.held
        self.linear = LinearSolver(options, Work(), SparseLu(self.space, options))
        self.linear.hold(held)
        with suppress(ConvergenceError):
            if self.linear.factor(self.jacobian):
                return
        raise ConvergenceError(
            "There is no derivative, since neither an iteration nor a factorization can solve with "
            "the Jacobian at this solution. It may be singular."
            + self._solver.methods.fine.advice()
        )


class Settling:
    """Estimates how much some outputs of an iteration will still change."""

    def __init__(self) -> None:
        self._last: list[np.ndarray] = []

    def rest(self, outputs: np.ndarray, state: Iterate) -> np.ndarray:
        """Return the estimate for each output, as `Correction` makes it for the outflows."""
        self._last = [*self._last[-2:], outputs]
        if len(self._last) < 3:
            return np.full(outputs.shape, math.inf)
        changes = [np.abs(b - a) for a, b in pairwise(self._last)]
        return np.maximum(*changes) / math.sqrt(state.least_eigenvalue)


class _Rule:
    """Accepts an iterate whose error bounds are a share of its own norms."""

    def __init__(self, load: np.ndarray, tolerance: float, watch: Watch | None) -> None:
        self._load, self._tolerance, self._watch = load, tolerance, watch
        self._largest = 0.0

    def __call__(self, state: Iterate) -> bool:
        space, tolerance = state.matrix.space, self._tolerance
        has_settled = self._watch is None or self._watch(state)
        error, x = state.error_bound(), state.matrix.in_units_of_u(state.solution)
        # A norm takes a pass over the mesh, and changes little after the first iteration.
        if state.iterations > 1 and error > 2 * tolerance * self._largest:
            return False
        size = space.norm(x)
        self._largest = max(self._largest, size)
        if error <= ROW_ERROR * self._largest:
            return True
        if not (has_settled and error <= tolerance * size):
            return False
        if space.scales is None:
            energy = space.dot(state.solution, self._load - state.residual)
            return state.energy_bound() <= tolerance**2 * abs(energy)
        # A field with a small part of x may be the only one that a control acts on.
        least = (space.field_seminorms(x) / space.scales.sizes).min()
        return error <= tolerance * max(least, tolerance * size)
