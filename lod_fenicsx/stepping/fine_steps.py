"""Time steps that see the whole fine mesh: to a tolerance, or in the paper's basis."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lod_fenicsx.correctors.linearization import TensorError
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.schwarz.matrix import FineMatrix
from lod_fenicsx.solvers.correction import TINY, Goal, Measured
from lod_fenicsx.solvers.fine_newton import History
from lod_fenicsx.solvers.outflows import CLOSED, SMALL_FLOW
from lod_fenicsx.solvers.solver import Solver
from lod_fenicsx.stepping.build_up import BuildUp, built_up
from lod_fenicsx.stepping.equation import Storage
from lod_fenicsx.stepping.levels import Fine, Formula, Level
from lod_fenicsx.stepping.state import State

# A shorter time step is cheaper than more Newton steps, or more Krylov iterations in one of them.
_MOST_NEWTON_STEPS, _MOST_ITERATIONS = 15, 30
_MOST_SHIFTS = 8
# A check has a margin of 2, so it need only know the error to this share.
_SHARPNESS = 0.4


class FineSteps:
    """All methods are collective, and solve the step that `prepare` has set.

    Attributes:
        counts: The work so far, under the names of `Report`.
    """

    def __init__(self, solver: Solver, storage: Storage) -> None:
        self._solver, self._storage, self._equation = solver, storage, solver.equation
        self._fine, self.counts = solver.space, Counter[str]()
        # The slope of the storage is kept for as long as the Jacobian of this number.
        self._mass: tuple[int, FineMatrix] | None = None

    def first_level(self, u: np.ndarray, time: float) -> Level:
        """The initial values, for the present data."""
        stored = self._storage(u)
        amount = self._fine.sums(stored)
        if not np.isfinite(amount).all():
            raise InputError("storage is NaN or infinite at the initial values of u.")
        gauge, outflows = (
            u[:, self._fine.pattern.gauge_nodes],
            np.zeros(self._fine.has_outflow.size),
        )
        return Level(time, gauge, amount, outflows, 0 * amount, own=Fine(u, stored))

    def prepare(self, formula: Formula, levels: Sequence[Level]) -> None:
        """Make the equation that of the step after these levels."""
        self._formula, self._flow = formula, levels[-1].flow
        self._storage.rate.value = formula.rate
        stored = [level.fine.stored for level in levels[-formula.depth :]]
        self._equation.load = formula.history(stored)

    def in_basis(self, guess: np.ndarray, is_output: bool) -> Level:
        """By the paper's method."""
        solver = self._solver
        self._fine.write(guess, self._equation.u)
        solver.solve(is_output)
        assert solver.report is not None
        for key in (
            "newton_iterations",
            "jacobians",
            "computed_cells",
            "sweeps",
            "krylov_iterations",
        ):
            self.counts[key] += getattr(solver.report, key)
        u, estimate = solver.solution.u, solver.estimate
        errors = (estimate.error, estimate.flux_error) if estimate else None
        return self._level(
            u, self._equation.residual_vectors(u), np.array(solver.outflows()), errors
        )

    def solve(self, guess: np.ndarray, accuracy: float) -> Level:
        """To a relative accuracy in H¹."""
        return self._finished(self._reach(guess, Goal(accuracy, flux_floor=self._flux_floor)))

    def improve(self, u: np.ndarray, outflows: np.ndarray, residual: np.ndarray) -> Level:
        """The fine solution, as far as that is needed to know the error of u."""
        goal = self._solver.accuracy.goal_of_estimate(u, outflows.tolist())
        goal = replace(goal, tolerance=_SHARPNESS, flux_floor=self._flux_floor)
        return self._finished(self._reach(u, goal, residual))

    def build_up(
        self,
        before: BuildUp,
        level: Level,
        last_error: np.ndarray,
        source: np.ndarray,
        smooth: np.ndarray | None,
    ) -> tuple[float, float, BuildUp]:
        """The relative error of a reduced solution that `improve` has just seen, that of its last
        step alone, and the whole error as a function.

        Args:
            last_error: The fine solution of the step minus the reduced one.
            source: Minus the mean residual since `before`.
            smooth: The shape of the error within the learned space.
        """
        space, size = self._solver.accuracy.newton.space, self.seminorm(level.u)
        functions = [space.batched(f) for f in (last_error, smooth) if f is not None]
        error, left, _ = self._built_up(before, level, space.batched(source), functions)
        own = space.norm(functions[0])
        worst = max(error, own)
        scale = math.inf if worst <= self._fine.rounding_seminorm(level.u) else max(size, worst)
        return worst / scale, own / scale, left

    def inspect(self, level: Level, formula: Formula, state: State) -> tuple[float, BuildUp | None]:
        """The rough relative error of a reduced level or of its outflows, and that of u as a
        function. The first is infinite if it cannot be found. This needs no `prepare`."""
        newton, self._storage.rate.value = self._solver.accuracy.newton, formula.rate
        stored = [one.stored for one in state.levels[-formula.depth :]]
        self._equation.load = formula.history(stored)
        residual = newton.residual(level.u)
        try:
            size = newton.tangent.follow(level.u)
            source = -state.reduced_share(level.time) * residual
            error, left, rest = self._built_up(state.build_up, level, source, [])
        except (ConvergenceError, TensorError):
            return math.inf, None
        error = 0.0 if error <= self._fine.rounding_seminorm(level.u) else error / max(size, error)
        # An event in a good conductor may change the outflows far more than u.
        better = newton.outflows(residual + source + rest)
        change = np.abs(better - level.outflows).max(initial=0.0)
        if change > newton.outflows.rounding(residual):
            error = max(error, change / (level.flow or change))
        return error, left

    def _built_up(
        self, before: BuildUp, level: Level, source: np.ndarray, functions: list[np.ndarray]
    ) -> tuple[float, BuildUp, np.ndarray]:
        """The size of the error that has built up, that error, and the residual of its equation.

        The residuals and functions are batched.
        """
        tangent = self._solver.accuracy.newton.tangent
        space, rate = tangent.space, float(tangent.value_of(self._storage.rate))
        if self._mass is None or self._mass[0] != tangent.jacobians:
            self._mass = tangent.jacobians, self._storage.mass(space, level.u)
        error, rest = built_up(
            tangent,
            self._mass[1],
            (rate, 1 / (level.time - before.time)),
            source,
            functions,
            None if before.error is None else space.batched(before.error),
        )
        # A check's fine step undoes the last error, but the next reduced one drops that gain again.
        left = BuildUp(level.time, space.plus(self._fine.zeros(), 1.0, error))
        return space.norm(error), left, rest

    def residual(self, u: np.ndarray) -> np.ndarray:
        """That of the step, on each local cell."""
        return self._equation.residual_vectors(u)

    def seminorm(self, u: np.ndarray) -> float:
        """|u|₁."""
        space = self._solver.accuracy.newton.space
        return space.seminorm(space.batched(u))

    @property
    def _flux_floor(self) -> float:
        return (self._solver.setup.method.tolerance or 0.0) * self._flow / 4

    def _reach(self, guess: np.ndarray, goal: Goal, residual: np.ndarray | None = None) -> Measured:
        history = History(_MOST_NEWTON_STEPS, _MOST_ITERATIONS)
        try:
            return self._solver.accuracy.newton.reach(guess, goal, history, residual)
        except ConvergenceError:
            # Rounding may stop the iteration short of the step's goal, but within the tolerance.
            best, tolerance = history.best, self._solver.setup.method.tolerance or 0.0
            if best is None or best.error > min(TINY, tolerance):
                raise
            return best
        except InputError as error:
            if isinstance(error, TensorError) or "residual is NaN" not in str(error):
                raise
            raise ConvergenceError("the residual is NaN or infinite") from None
        finally:
            self.counts.update(
                sweeps=max(len(history.errors) - 1, 0),
                newton_iterations=max(len(history.errors) - 1, 0),
                krylov_iterations=history.iterations,
                jacobians=history.jacobians,
            )

    def _finished(self, measured: Measured) -> Level:
        """The level of u with its last correction, whose balance is exact."""
        newton = self._solver.accuracy.newton
        u = newton.space.plus(measured.u, 1.0, measured.correction)
        residual = self._equation.residual_vectors(u)
        if not self._fine.has_outflow.any(axis=0).all():
            u, residual = self._shifted(u, residual)
        outflows = newton.outflows(newton.space.batched(residual))
        return self._level(u, residual, outflows, (measured.error, measured.flux_error))

    def _shifted(self, u: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without outflows to close the balance, a constant is added to u until it closes."""
        fine, history, tangent = (
            self._fine,
            self._equation.load,
            self._solver.accuracy.newton.tangent,
        )
        assert history is not None
        units = np.eye(fine.components)[~fine.has_outflow.any(axis=0)]
        # The batched form pads the cells with zeros, which add nothing to a sum.
        columns = [
            fine.sums(tangent.jacobian.multiply(tangent.space.constant(unit))) for unit in units
        ]
        slopes, rest = units @ np.transpose(columns), units @ fine.sums(residual)
        size = fine.sums(np.abs(residual) + np.abs(history)).sum()
        for _ in range(_MOST_SHIFTS):
            if np.abs(rest).max() <= max(CLOSED * self._flow / 10, 1e-15 * size):
                break
            shift = -np.linalg.lstsq(slopes, rest)[0]
            shifted = u + fine.constant(shift @ units)
            trial = self._equation.residual_vectors(shifted)
            after = units @ fine.sums(trial)
            if not np.abs(after).max() < np.abs(rest).max():
                break
            # Broyden's update, which for one component is the secant method.
            length = math.hypot(*shift)
            slopes = slopes + np.outer(after / length, shift / length)
            u, residual, rest = shifted, trial, after
        return u, residual

    def _level(
        self,
        u: np.ndarray,
        residual: np.ndarray,
        outflows: np.ndarray,
        errors: tuple[float, float] | None,
    ) -> Level:
        stored, formula = self._storage(u), self._formula
        rates = formula.rate * stored - self._equation.load
        amount, sink, storing = map(self._fine.sums, (stored, residual - rates, np.abs(rates)))
        if not np.isfinite(amount + sink).all():
            raise ConvergenceError("the residual is NaN or infinite")
        flow = max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * storing.sum())
        gauge, inflow = (
            u[:, self._fine.pattern.gauge_nodes],
            -sink - outflows.reshape(-1, len(sink)).sum(axis=0),
        )
        own = Fine(u, stored)
        return Level(
            formula.time,
            gauge,
            amount,
            outflows,
            inflow,
            flow,
            own,
            None,
            errors is not None,
            errors,
        )
