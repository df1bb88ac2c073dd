"""The error against the fine solution, estimated by patch solves of the residual."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.basis.basis import Basis, add_hats
from lod_fenicsx.basis.lifting import BoundaryData
from lod_fenicsx.correctors.linearization import Linearization, TensorError
from lod_fenicsx.correctors.problems import Loads
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.solvers.lod import LodSolver, Solution
from lod_fenicsx.spaces.blocks import CellBlocks

# A basis is kept while its tensor is within this factor of the current one everywhere.
_SAME_TENSOR = 1.02
# Cells are skipped whose residuals together make up less than this share of its square.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """An approximation w of the fine solution minus u.

    Attributes:
        correction: w.
        cell_errors: |w|₁ on each local cell, relative to |u|₁ on the whole domain.
        error: |w|₁ / |u|₁.
        basis: A basis for the next step.
    """

    correction: np.ndarray
    cell_errors: np.ndarray
    error: float
    basis: Basis

    @classmethod
    def of(cls, correction: np.ndarray, u: np.ndarray, basis: Basis) -> "Estimate":
        """Collective."""
        squares = basis.space.squared_seminorms(correction, u)
        error, size = np.sqrt(total(basis.space.comm, squares.sum(axis=1)))
        # A constant has no seminorm to be relative to, only rounding errors.
        extent = np.ptp(basis.space.topology.points, axis=0)
        flat = largest(basis.space.comm, np.abs(u)) * np.sqrt(extent.prod()) / extent.min()
        if max(error, size) <= 1e-11 * flat:
            return cls(correction, np.zeros(len(u)), 0.0, basis)
        size = size or error
        return cls(correction, np.sqrt(squares[0]) / size, float(error / size), basis)


def estimate(solver: LodSolver, u: np.ndarray, basis: Basis, renew_basis: bool = False) -> Estimate:
    """Solve each patch, with the tensor at u, for its share of the residual. Collective.

    Args:
        u: A Galerkin solution in `basis`.
        renew_basis: Also build the basis of that tensor, from the same factorizations.
    """
    space, problems = solver.space, solver.setup.problems
    linearization = _tangent(solver, u, basis.linearization)
    # Only the assembled residual vanishes at the solution. The cells' own terms do not.
    load = -space.shared_out(solver.setup.equation.residual_vectors(u))
    load[space.fixed_nodes] = 0.0
    ratio = linearization.traces / basis.linearization.traces
    changed = renew_basis and largest(space.comm, np.maximum(ratio, 1 / ratio)) > _SAME_TENSOR
    if changed and basis.stored is not None:
        blocks = problems.solve(linearization, Loads(hats=True, extra=load[:, None]))
        correction, blocks = _split_off_last_rows(blocks)
        return Estimate.of(correction, u, Basis(problems, linearization, add_hats(space, blocks)))
    weights = (load**2).sum(axis=1) / linearization.traces.min(axis=1) ** 2
    reference = total(
        space.comm, ((load**2).sum(axis=1) / linearization.traces.max(axis=1) ** 2).sum()
    )
    load[weights < _NEGLIGIBLE * reference / len(space.topology.cells)] = 0.0
    correction = problems.correct(linearization, load)
    return Estimate.of(correction, u, Basis(problems, linearization, None) if changed else basis)


def galerkin_solution(solver: LodSolver, solution: Solution, data: BoundaryData) -> np.ndarray:
    """The Galerkin solution in the same basis, which estimates and sweeps start from."""
    if not solver.petrov:
        return solution.newton.u
    return solver.solve(solution.basis, data, solution.upscaled, petrov=False).newton.u


def estimate_solution(solver: LodSolver, solution: Solution, data: BoundaryData) -> Estimate:
    """The error of a solution of either formulation. Collective."""
    u = galerkin_solution(solver, solution, data)
    result = estimate(solver, u, solution.basis)
    if not solver.petrov:
        return result
    return Estimate.of(u + result.correction - solution.newton.u, u, solution.basis)


def _tangent(solver: LodSolver, u: np.ndarray, fallback: Linearization) -> Linearization:
    """Newton's tensor at u, or the nearest thing to it that is positive definite."""
    for form in dict.fromkeys([solver.setup.equation.newton_stiffness, solver.setup.stiffness]):
        if form is fallback.form and fallback.is_current(u):
            return fallback
        with suppress(TensorError):
            return solver.setup.linearize(u, form)
    return fallback


def _split_off_last_rows(blocks: CellBlocks) -> tuple[np.ndarray, CellBlocks]:
    """Each cell's last row, and the others, which are moved up in place."""
    first = blocks.first - np.arange(len(blocks.first))
    last = blocks.first[1:] - 1
    rows = blocks.values[last]
    for i in range(1, len(blocks.cells)):
        blocks.values[first[i] : first[i + 1]] = blocks.values[blocks.first[i] : last[i]]
    return rows, CellBlocks(
        blocks.cells, first, np.delete(blocks.labels, last), blocks.values[: first[-1]]
    )
