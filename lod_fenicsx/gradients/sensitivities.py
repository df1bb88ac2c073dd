"""The matrix of sensitivities S = D - Q J⁻¹ B, by the cheapest of three ways.

A row of Q is the load of one quantity's adjoint, and a column of B is the change of the residual by
one parameter. J acts on the free nodes only. An outflow's indicator and a change of the Dirichlet
values are moved into Q, B and the direct part D.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.gradients.adjoint import Dependence
from lod_fenicsx.gradients.in_basis import basis_cost, layers_for, local_rows, products_in_basis
from lod_fenicsx.gradients.linearized import Linearized, Settling
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import Quantities
from lod_fenicsx.linear.solver import Iterate
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.solver.solver import Solver

# The rows from the basis are checked by 4 forward solves with random parameters. Those show the
# error of every row, and less than a third of it in only one case of 50.
_TRIALS, _UNDERRATED = 4, 3.0
# Each further layer divides the errors of the rows by at least this factor.
_GAIN_OF_A_LAYER = 5.0


class Sensitivities:
    """The parts of S at a solver's last solution. It is collective.

    Args:
        dependences: One for each terminal that the parameters change. Each has all the columns.
        sides: The `held_sides` of the solution.
    """

    def __init__(
        self,
        solver: Solver,
        partials: Partials,
        quantities: Quantities,
        dependences: Sequence[Dependence],
        sides: np.ndarray | None,
    ) -> None:
        self._solver, self._space, self._u = solver, solver.space, solver.solution.u
        self._linearized = Linearized(solver, self._u, sides)
        parts = [self._terms_of(one, partials, quantities, sides) for one in dependences]
        direct, self._sources, lifting = (
            sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)
        )
        loads, indicators = [quantities.probes], sparse.csr_array(quantities.probes.shape)
        for row in (*quantities.forms, *quantities.outflows):
            unit = np.eye(1, quantities.count, row)[0]
            if row in quantities.forms:
                loads.append(_as_row(quantities.load(self._u, unit), row, quantities.count))
            else:
                indicators += _as_row(quantities.indicator(unit, sides), row, quantities.count)
        self._loads = sum(loads[1:], loads[0]) - self._products(indicators, is_transposed=True)
        if lifting.nnz or indicators.nnz:
            direct += (self._loads @ lifting.T - indicators @ self._sources.T).toarray()
        self._sources += self._products(lifting, is_transposed=False)
        self._direct = total(self._space.comm, direct)

    def solve(self, tolerance: float, way: str | None = None) -> np.ndarray:
        """Return S, with each row within the tolerance. By default the way is the cheapest."""
        rows, columns = self._direct.shape
        found, pending = self._direct.copy(), np.arange(rows)
        local = local_rows(self._solver, self._linearized, self._loads)
        if way == "basis" or (way is None and min(len(local), columns) > 2 * _TRIALS):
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

        load, zeros = self._batched(self._loads[[row]].toarray()), self._linearized.space.zeros()
        return outputs(self._linearized.solve(load, zeros, tolerance, True, has_settled)[0])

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
        load, zeros = (
            self._batched(change[used] @ self._sources[used]),
            self._linearized.space.zeros(),
        )
        return outputs(self._linearized.solve(load, zeros, tolerance, False, has_settled)[0])

    def _in_basis(
        self, found: np.ndarray, rows: np.ndarray, tolerance: float, must_pay: bool
    ) -> np.ndarray:
        """Fill in rows from the paper's basis, while that pays. Return those that are accurate."""
        # One adjoint on the fine mesh shows what the others would cost there.
        columns, done, rows = found.shape[1], rows[:must_pay], rows[must_pay:]
        for row in done.tolist():
            found[row] = self._row(row, tolerance)
        iterations = self._linearized.iterations + 1
        layers = layers_for(tolerance, self._space.pattern.dim)
        mixes = np.random.default_rng(0).standard_normal((columns, _TRIALS))
        exact: np.ndarray | None = None
        while len(rows):
            cost = basis_cost(self._solver, layers) / iterations + _TRIALS * (exact is None)
            if must_pay and cost >= min(len(rows), columns):
                break
            products = None
            with suppress(ConvergenceError, InputError):
                parts = self._loads[rows], self._sources
                products = products_in_basis(self._solver, layers, *parts)
            if products is None:
                break
            found[rows] = self._direct[rows] - products
            sizes = np.full(len(found), math.inf)
            sizes[rows] = np.linalg.norm(found[rows], axis=1)
            if exact is None:
                sharp = tolerance / _UNDERRATED
                exact = np.column_stack([self._column(mix, sizes, sharp) for mix in mixes.T])
            errors = np.linalg.norm(found[rows] @ mixes - exact[rows], axis=1) / _TRIALS**0.5
            excess = _UNDERRATED * errors / (tolerance * sizes[rows]).clip(min=1e-300)
            is_accurate = excess <= 1
            log.info(
                f"Sensitivities: the LOD basis with {layers} layers gives {is_accurate.sum()} of "
                f"{len(rows)} rows within the tolerance."
            )
            done, rows, layers = np.append(done, rows[is_accurate]), rows[~is_accurate], layers + 1
            # Another layer must save more fine solves than it costs.
            cost = basis_cost(self._solver, layers) / iterations
            if np.count_nonzero((excess > 1) & (excess <= _GAIN_OF_A_LAYER)) <= cost:
                break
        return done

    def _terms_of(
        self,
        dependence: Dependence,
        partials: Partials,
        quantities: Quantities,
        sides: np.ndarray | None,
    ) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
        """Return one terminal's part of this rank's D, of Bᵀ, and of the fixed values' changes."""
        control, at = dependence.control, {self._solver.equation.u: self._u}
        changes, (partial,) = control.changes, dependence.partials
        assert changes is not None
        direct = np.zeros((quantities.count, columns := changes.shape[1]))
        for row, form in quantities.forms.items():
            if (own := partials.of(form, control.terminal)) is not None:
                own.add_to(terms := control.zeros(), at, 1.0)
                direct[row] = terms @ changes
        lifting = sparse.csr_array((columns, self._u.size))
        sources = lifting.copy() if partial is None else partial.matrix(at, changes)
        for way in dependence.prescribed:
            for j in way.parameters(changes):
                function = way.function(changes @ np.eye(1, columns, j)[0], sides)
                lifting += _as_row(function, j, columns)
        return direct, sources, lifting

    def _products(self, functions: sparse.csr_array, is_transposed: bool) -> sparse.csr_array:
        """Multiply each row with J, or with its transpose."""
        jacobian, space = self._linearized.jacobian, self._linearized.space
        matrix = jacobian.transposed() if is_transposed else jacobian
        found = sparse.csr_array(functions.shape)
        for row in np.flatnonzero(total(space.comm, np.diff(functions.indptr))).tolist():
            product = matrix.multiply(self._batched(functions[[row]].toarray()))
            found += _as_row(space.unbatched(product), row, functions.shape[0])
        return found

    def _times(self, rows: sparse.csr_array, function: np.ndarray) -> np.ndarray:
        return total(self._space.comm, rows @ self._linearized.space.unbatched(function).ravel())

    def _batched(self, values: np.ndarray) -> np.ndarray:
        return self._linearized.space.batched(values.reshape(self._u.shape))


def _as_row(values: np.ndarray, row: int, rows: int) -> sparse.csr_array:
    """Return the matrix that has these values in one row, and no others."""
    places = np.flatnonzero(values)
    first = len(places) * (np.arange(rows + 1) > row)
    return sparse.csr_array((values.ravel()[places], places, first), (rows, values.size))
