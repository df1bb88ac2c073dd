"""Sweeps: corrections that take a multiscale solution to any distance from the fine one."""

from dataclasses import dataclass

import numpy as np

from lod_fenicsx import progress
from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.parallel import largest, total
from lod_fenicsx.solvers.coarse_system import Ansatz
from lod_fenicsx.solvers.estimate import Estimate, estimate
from lod_fenicsx.solvers.lod import LodSolver

_MOST_SWEEPS = 60
# Earlier updates that serve as search directions.
_MEMORY = 3
# The sweeps stagnate if so many of them together do not halve the estimate.
_PATIENCE = 5
# The true error is taken to be at most this many estimates: before any sweep has shown how they
# compare, and at least.
_UNTESTED_MARGIN, _LEAST_MARGIN = 10.0, 2.0


@dataclass(frozen=True)
class SweepResult:
    """The best solution.

    Attributes:
        basis: The basis in which u was solved, on which its residual vanishes.
        history: The estimates before each sweep and after the last.
    """

    u: np.ndarray
    basis: Basis
    estimate: Estimate
    history: tuple[float, ...]
    reached: bool


def sweep(solver: LodSolver, u: np.ndarray, basis: Basis, tolerance: float) -> SweepResult:
    """Correct the Galerkin solution u until its error is below `tolerance`. Collective."""
    history: list[float] = []
    steps: list[float] = []
    updates: list[np.ndarray] = []
    best: tuple[np.ndarray, Basis, Estimate] | None = None
    while True:
        margin = _margin(history, steps)
        # The pass that is expected to be the last needs no new basis.
        last = len(history) > 1 and margin * history[-1] ** 2 / history[-2] < tolerance
        current = estimate(solver, u, basis, renew_basis=not last)
        history.append(current.error)
        progress.note(f"Sweep {len(steps)}: estimated error {current.error:.2e}")
        if current.error * _margin(history, steps) <= tolerance:
            return SweepResult(u, basis, current, tuple(history), True)
        if best is None or current.error < best[2].error:
            best = u, basis, current
        stalled = len(history) > _PATIENCE and best[2].error > 0.5 * min(history[:-_PATIENCE])
        basis = current.basis
        try:
            if stalled or len(steps) == _MOST_SWEEPS:
                break
            new = _search(solver, u, basis, [current.correction, *updates])
        except ConvergenceError:
            break
        step, size = solver.space.seminorms(new - u, new)
        steps.append(step / (size or 1.0))
        updates, u = [new - u, *updates][:_MEMORY], new
    return SweepResult(*best, tuple(history), False)


def _margin(history: list[float], steps: list[float]) -> float:
    """A bound of true error / estimate, from how far the sweeps went beside their estimates.

    The error before sweep k is at most its step plus the error after it. With a steady ratio c
    and the contraction ρ, that gives c ≤ step / (estimate (1 - ρ)).
    """
    known = list(zip(steps, history, history[1:], strict=False))[-3:]
    if not known:
        return _UNTESTED_MARGIN
    ratios = [step / before / max(1 - after / before, 0.05) for step, before, after in known]
    return max(_LEAST_MARGIN, 1.5 * max(ratios))


def _search(
    solver: LodSolver, u: np.ndarray, basis: Basis, candidates: list[np.ndarray]
) -> np.ndarray:
    """The Galerkin solution in u + span(basis, candidates)."""
    space, interpolate = solver.space, basis.linearization.interpolation
    directions: list[np.ndarray] = []
    for k, candidate in enumerate(candidates):
        # What the basis or another direction already spans would make the Jacobian singular.
        direction = candidate - basis.combine(interpolate(candidate)) if k else candidate.copy()
        for other in directions:
            overlap, length = total(
                space.comm, np.array([np.vdot(other, v) for v in (direction, other)])
            )
            direction -= overlap / length * other
        size = largest(space.comm, np.abs(direction))
        if size > 1e-6 * largest(space.comm, np.abs(candidate)):
            directions.append(direction / size)
    fixed = np.zeros(len(space.fixed_vertices))
    ansatz = Ansatz(basis, u, fixed, np.stack(directions, axis=1))
    guess = np.zeros(len(fixed) + len(directions))
    return solver.newton_with(len(directions)).solve(ansatz, guess).u
