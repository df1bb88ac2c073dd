"""Sweeps: corrections that take a multiscale solution to any distance from the fine one."""

from dataclasses import dataclass

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.correctors.interpolation import HIGH_CONTRAST
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.runtime import progress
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
_MOST_FOR_CONTRAST = 30.0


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
    contrast = basis.linearization.contrast
    while True:
        margin = _margin(history, steps, contrast)
        # The pass that is expected to be the last needs no new basis.
        last = len(history) > 1 and margin * history[-1] ** 2 / history[-2] < tolerance
        current = estimate(solver, u, basis, renew_basis=not last)
        history.append(current.error)
        progress.note(f"Sweep {len(steps)}: estimated error {current.error:.2e}")
        if current.error * _margin(history, steps, contrast) <= tolerance:
            return SweepResult(u, basis, current, tuple(history), True)
        if best is None or current.error < best[2].error:
            best = u, basis, current
        stalled = len(history) > _PATIENCE and best[2].error > 0.5 * min(history[:-_PATIENCE])
        basis = current.basis
        contrast = max(contrast, basis.linearization.contrast)
        try:
            if stalled or len(steps) == _MOST_SWEEPS:
                break
            new = _search(solver, u, basis, current.correction, updates)
        except ConvergenceError:
            break
        step, size = solver.space.seminorms(new - u, new)
        steps.append(step / (size or 1.0))
        updates, u = [new - u, *updates][:_MEMORY], new
    return SweepResult(*best, tuple(history), False)


def _margin(history: list[float], steps: list[float], contrast: float) -> float:
    """A bound of true error / estimate: the largest of what the sweeps so far suggest.

    Conjugate gradients contract by ρ at the condition number ((1 + ρ) / (1 - ρ))², and the steps
    after an estimate show how far off it was. Neither sees an island of high conductivity that
    is wider than a patch, so high contrast raises the margin further.
    """
    for_contrast = np.clip(np.sqrt(contrast / HIGH_CONTRAST), 1.0, _MOST_FOR_CONTRAST)
    if not steps or len(history) < 2:
        return for_contrast * _UNTESTED_MARGIN
    rate = min(np.max(np.divide(history[1:], history[:-1])), 0.9)
    travelled = np.sqrt(np.cumsum(np.square(steps[::-1])))[::-1]
    shortfall = np.max(travelled / history[: len(steps)])
    return for_contrast * max(_LEAST_MARGIN, ((1 + rate) / (1 - rate)) ** 2, 1.5 * shortfall)


def _search(
    solver: LodSolver,
    u: np.ndarray,
    basis: Basis,
    correction: np.ndarray,
    updates: list[np.ndarray],
) -> np.ndarray:
    """The Galerkin solution in u + span(basis, correction, updates)."""
    space, interpolate = solver.space, basis.linearization.interpolation
    # What the basis already spans would make the Jacobian nearly singular.
    updates = [update - basis.combine(interpolate(update)) for update in updates]
    candidates = [correction, *updates] + [space.zeros()] * (_MEMORY - len(updates))
    span = basis.span.with_directions(candidates)
    return solver.newton.solve(Ansatz(span, u, np.zeros(len(span.layout.vertices)))).u
