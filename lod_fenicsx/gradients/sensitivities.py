"""The matrix of sensitivities S = D - Q J⁻¹ B, by the cheapest of three ways.

A row of Q is the load of one quantity's adjoint, and a column of B is the change of the residual by
one parameter. J acts on the free nodes only. An outflow's indicator and a change of the Dirichlet
values are moved into Q, B and the direct part D.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.gradients.adjoint import Dependence
from lod_fenicsx.gradients.in_basis import basis_cost, layers_for, local_rows, products_in_basis
from lod_fenicsx.gradients.linearized import Linearized, Settling
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import PlacedQuantities, as_row
from lod_fenicsx.gradients.terms import DataTerms
from lod_fenicsx.linear.solver import Iterate
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.solver import Solver

# The rows from the basis are checked by at least this many forward solves with random parameters.
_TRIALS = 8
# A row passes its check although it is just beyond the tolerance with this probability.
_RISK = 1e-4
# A further layer is expected to divide the errors by this factor, until its gain has been seen.
_GAIN_OF_A_LAYER = 10.0


class Sensitivities:
    """The parts of S at a solution. It is collective.

    Args:
        dependences: One for each terminal that the parameters change. Each has all the columns.
        u, sides: The solution, and its `held_sides`.
    """

    def __init__(
        self,
        solver: Solver,
        partials: Partials,
        quantities: PlacedQuantities,
        dependences: Sequence[Dependence],
        u: np.ndarray,
        sides: np.ndarray | None,
    ) -> None:
        self._solver, self._space, self._u = solver, solver.space, u
        self._linearized = Linearized(solver, self._u, sides)
        terms = DataTerms.of(partials, quantities, dependences, u, sides)
        direct, (self._sources,), lifting = terms
        loads, indicators = quantities.loads(u, sides)
        self._loads = loads - self._products(indicators, is_transposed=True)
        if lifting.nnz or indicators.nnz:
            direct += (self._loads @ lifting.T - indicators @ self._sources.T).toarray()
        self._sources += self._products(lifting, is_transposed=False)
        self._direct = total(self._space.comm, direct)

    def solve(self, tolerance: float, way: str | None = None) -> np.ndarray:
        """Return S, with each row within the tolerance. By default the way is the cheapest."""
        rows, columns = self._direct.shape
        found, pending = self._direct.copy(), np.arange(rows)
        local = local_rows(self._solver, self._linearized, self._loads)
        if way == "basis" or (way is None and min(len(local), columns) > _TRIALS):
            pending = np.setdiff1d(pending, self._in_basis(found, local, tolerance, way is None))
        if way == "forward" or (way is None and columns < len(pending)):
            log.info(f"Sensitivities: a linear solve for each of {columns} parameters.")
            return self._by_columns(tolerance)
        log.info(f"Sensitivities: an adjoint solve for {len(pending)} of {rows} quantities.")
        for count, row in enumerate(pending.tolist(), 1):
            found[row] = self._row(row, tolerance)
            progress.advance("Sensitivities", count, len(pending))
        return found

    def _row(self, row: int, tolerance: float) -> np.ndarray:
        """Return a row of S, from its adjoint on the fine mesh."""
        settling = Settling()

        def outputs(z: np.ndarray) -> np.ndarray:
            return self._direct[row] - self._times(self._sources, z)

        def has_settled(state: Iterate) -> bool:
            rest = settling.rest(now := outputs(state.solution), state)
            return bool(np.linalg.norm(rest) <= tolerance / 2 * np.linalg.norm(now))

        load = self._batched(self._loads[[row]].toarray())
        return outputs(self._linearized.solve(load, 0 * load, tolerance, True, has_settled)[0])

    def _by_columns(self, tolerance: float) -> np.ndarray:
        """Return S from a solve for each column. The columns so far give a row's least size."""
        rows, columns = self._direct.shape
        found, squares = np.empty((rows, columns)), np.zeros(rows)
        for j in range(columns):
            unit = np.eye(1, columns, j)[0]
            found[:, j] = self._column(unit, np.sqrt(squares / columns), tolerance)
            squares += found[:, j] ** 2
            progress.advance("Sensitivities", j + 1, columns)
        return found

    def _column(self, change: np.ndarray, floors: np.ndarray, tolerance: float) -> np.ndarray:
        """Return S times a change. The errors are relative to each entry, or to its floor."""
        settling, direct = Settling(), self._direct @ change

        def outputs(x: np.ndarray) -> np.ndarray:
            return direct - self._times(self._loads, x)

        def has_settled(state: Iterate) -> bool:
            rest = settling.rest(now := outputs(state.solution), state)
            return bool((rest <= tolerance / 2 * np.maximum(np.abs(now), floors)).all())

        used = np.flatnonzero(change)
        load = self._batched(change[used] @ self._sources[used])
        return outputs(self._linearized.solve(load, 0 * load, tolerance, False, has_settled)[0])

    def _in_basis(
        self, found: np.ndarray, rows: np.ndarray, tolerance: float, must_pay: bool
    ) -> np.ndarray:
        """Fill in rows from the paper's basis, while that pays. Return those that are accurate."""
        columns, done = found.shape[1], rows[:0]
        layers = layers_for(tolerance, self._space.pattern.dim)

        def cost() -> float:
            """Return the basis's cost in fine solves like the last one."""
            return basis_cost(self._solver, layers) / (max(self._linearized.iterations, 1) + 1)

        if must_pay and cost() + _TRIALS >= min(len(rows), columns):
            # One adjoint on the fine mesh shows what the others would cost there.
            found[rows[0]], done, rows = self._row(int(rows[0]), tolerance), rows[:1], rows[1:]
        # A solve's true error is about a tenth of its bound, and only adds to a trial's.
        trials = _Trials(partial(self._column, tolerance=tolerance), found.shape)
        gain, before = _GAIN_OF_A_LAYER, None
        while len(rows):
            if must_pay and cost() + _TRIALS * (not trials.count) >= min(len(rows), columns):
                break
            products = None
            with suppress(ConvergenceError, InputError):
                parts = self._loads[rows], self._sources
                products = products_in_basis(self._solver, self._u, layers, *parts)
            if products is None:
                break
            found[rows] = self._direct[rows] - products
            excess = trials.excess(found, rows, tolerance)
            is_accurate = excess <= 1
            log.info(
                f"Sensitivities: the LOD basis with {layers} layers gives {is_accurate.sum()} of "
                f"{len(rows)} rows within the tolerance."
            )
            done, rows, layers = np.append(done, rows[is_accurate]), rows[~is_accurate], layers + 1
            gain = gain if before is None else float(np.median(before / excess.clip(min=1e-300)))
            before = excess[~is_accurate]
            # Another layer must save more fine solves than it costs.
            if np.count_nonzero(before <= gain) <= cost():
                break
        return done

    def _products(self, functions: sparse.csr_array, is_transposed: bool) -> sparse.csr_array:
        """Multiply each row with J, or with its transpose."""
        jacobian, space = self._linearized.jacobian, self._linearized.space
        matrix = jacobian.transposed() if is_transposed else jacobian
        found = sparse.csr_array(functions.shape)
        for row in np.flatnonzero(total(space.comm, np.diff(functions.indptr))).tolist():
            product = matrix.multiply(self._batched(functions[[row]].toarray()))
            found += as_row(space.unbatched(product), row, functions.shape[0])
        return found

    def _times(self, rows: sparse.csr_array, function: np.ndarray) -> np.ndarray:
        return total(self._space.comm, rows @ self._linearized.space.unbatched(function).ravel())

    def _batched(self, values: np.ndarray) -> np.ndarray:
        return self._linearized.space.batched(values.reshape(self._u.shape))


class _Trials:
    """Bounds the errors of all rows of S at once, by its products with random parameters.

    For k normal vectors, the sum of the squares of a row's errors is its squared error times χ²(k).

    Args:
        column: Gives S times a vector, with errors that are small beside each row's given size.
    """

    def __init__(self, column: Callable[..., np.ndarray], shape: tuple[int, ...]) -> None:
        self._column, self._random = column, np.random.default_rng(0)
        self._mixes, self._exact = np.zeros((shape[1], 0)), np.zeros((shape[0], 0))

    @property
    def count(self) -> int:
        """The number of forward solves so far."""
        return self._mixes.shape[1]

    def excess(self, found: np.ndarray, rows: np.ndarray, tolerance: float) -> np.ndarray:
        """Return some rows' bounds over the tolerance. Add trials while they save solves."""
        sizes = np.full(len(found), math.inf)
        sizes[rows] = np.linalg.norm(found[rows], axis=1)
        wanted = max(self.count, _TRIALS)
        while True:
            mixes = self._random.standard_normal((wanted - self.count, found.shape[1]))
            self._exact = np.column_stack([self._exact, *(self._column(m, sizes) for m in mixes)])
            self._mixes = np.column_stack([self._mixes, *mixes])
            errors = np.linalg.norm(found[rows] @ self._mixes - self._exact[rows], axis=1)
            errors /= (tolerance * sizes[rows]).clip(min=1e-300)
            now, then = (errors / np.sqrt(chdtri(k * wanted, 1 - _RISK) / k) for k in (1, 2))
            if np.count_nonzero((now > 1) & (then <= 1)) <= wanted:
                return now
            wanted *= 2
