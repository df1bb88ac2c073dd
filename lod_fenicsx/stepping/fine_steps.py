"""Time steps that see the whole fine mesh: to a tolerance, or in the paper's basis."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lod_fenicsx.correctors.linearization import TensorError
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.solvers.correction import TINY, Goal, Measured
from lod_fenicsx.solvers.fine_newton import History
from lod_fenicsx.solvers.outflows import CLOSED, SMALL_FLOW
from lod_fenicsx.solvers.solver import Solver
from lod_fenicsx.stepping.equation import Storage
from lod_fenicsx.stepping.levels import Fine, Formula, Level

# A shorter time step is cheaper than more Newton steps than these.
_MOST_NEWTON_STEPS = 15
_MOST_SHIFTS = 8
# A check has a margin of 2, so it need only know the error to this share.
_SHARPNESS = 0.4


class Comparison(NamedTuple):
    """A step's solution beside the fine one.

    Attributes:
        level: The fine solution.
        residual: That of the other solution, on each local cell.
        stored: Its storage, likewise.
        error: Its relative H¹ error, if earlier steps have erred alike.
    """

    level: Level
    residual: np.ndarray
    stored: np.ndarray
    error: float


class FineSteps:
    """All methods are collective, and solve the step that `prepare` has set.

    Attributes:
        counts: The work so far, under the names of `Report`.
    """

    def __init__(self, solver: Solver, storage: Storage) -> None:
        self._solver, self._storage, self._equation = solver, storage, solver.equation
        self._fine, self.counts = solver.space, Counter[str]()

    def first_level(self, u: np.ndarray, time: float) -> Level:
        """The initial values, for the present data."""
        stored = self._storage(u)
        amount = self._fine.comm.allreduce(float(stored.sum()))
        if not math.isfinite(amount):
            raise InputError("storage is NaN or infinite at the initial values of u.")
        gauge, outflows = u[:, self._fine.pattern.gauge_nodes], np.zeros(len(self._fine.bcs))
        return Level(time, gauge, amount, outflows, own=Fine(u, stored))

    def prepare(self, formula: Formula, levels: Sequence[Level]) -> None:
        """Make the equation that of the step after these levels."""
        self._formula, self._flow = formula, levels[-1].flow
        self._storage.rate.value = formula.rate
        stored = [level.fine.stored for level in levels[-formula.depth :]]
        self._equation.load = formula.history(stored)

    def in_basis(self, guess: np.ndarray, is_estimated: bool) -> Level:
        """By the paper's method."""
        solver = self._solver
        self._fine.write(guess, self._equation.u)
        solver.solve(may_estimate=is_estimated)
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

    def compare(self, u: np.ndarray, outflows: np.ndarray, duration: float) -> Comparison:
        """Measure the error of u, which is about to have lasted for `duration`."""
        space, rate = self._solver.accuracy.newton.space, self._formula.rate
        residual, stored = self._equation.residual_vectors(u), self._storage(u)
        goal = self._solver.accuracy.goal_of_estimate(u, outflows.tolist())
        level = self._finished(
            self._reach(u, replace(goal, tolerance=_SHARPNESS, flux_floor=self._flux_floor))
        )
        change = level.fine.u - u
        sizes = [space.seminorm(space.batched(f)) for f in (change, level.fine.u)]
        if sizes[0] <= self._fine.rounding_seminorm(u):
            return Comparison(level, residual, stored, 0.0)
        # The share of the error's energy that is stored lives on into the next step. So errors that
        # are made again and again sum to a geometric series.
        terms = [-np.vdot(change, residual), rate * np.vdot(change, level.fine.stored - stored)]
        whole, kept = total(self._fine.comm, np.array(terms))
        steps = max(duration * rate, 1.0)
        repeats = min(whole / (whole - kept), steps) if whole > max(kept, 0) else steps
        return Comparison(level, residual, stored, max(repeats, 1.0) * sizes[0] / max(sizes))

    def seminorm(self, u: np.ndarray) -> float:
        """|u|₁."""
        space = self._solver.accuracy.newton.space
        return space.seminorm(space.batched(u))

    @property
    def _flux_floor(self) -> float:
        return (self._solver.setup.method.tolerance or 0.0) * self._flow / 4

    def _reach(self, guess: np.ndarray, goal: Goal) -> Measured:
        history = History(_MOST_NEWTON_STEPS)
        try:
            return self._solver.accuracy.newton.reach(guess, goal, history)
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
        if (
            not self._fine.bcs
            or not self._fine.free_dof_count < self._fine.V.dofmap.index_map.size_global
        ):
            u, residual = self._shifted(u, residual)
        outflows = newton.outflows(newton.space.batched(residual))
        return self._level(u, residual, outflows, (measured.error, measured.flux_error))

    def _shifted(self, u: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without outflows to close the balance, a constant is added to u until it closes."""
        comm, history = self._fine.comm, self._equation.load
        assert history is not None
        slope = self._solver.accuracy.newton.slope_of_sum()
        terms = [residual.sum(), np.abs(residual).sum() + np.abs(history).sum()]
        rest, size = total(comm, np.array(terms))
        for _ in range(_MOST_SHIFTS):
            if abs(rest) <= max(CLOSED * self._flow / 10, 1e-15 * size) or not slope > 0:
                break
            shift = -rest / slope
            trial = self._equation.residual_vectors(u + shift)
            after = comm.allreduce(float(trial.sum()))
            if not abs(after) < abs(rest):
                break
            u, residual, slope, rest = u + shift, trial, (after - rest) / shift, after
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
        terms = [stored.sum(), (residual - rates).sum(), np.abs(rates).sum()]
        amount, sink, storing = total(self._fine.comm, np.array(terms))
        if not math.isfinite(amount + sink):
            raise ConvergenceError("the residual is NaN or infinite")
        flow = max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * storing)
        gauge, inflow = u[:, self._fine.pattern.gauge_nodes], -sink - outflows.sum()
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
