"""The outflows of a function that nearly solves the fine problem.

The outflow through condition i is -F(u; ψ_i), where ψ_i is 1 on that condition and 0 on the others.
For the exact solution, the values of ψ_i at the free nodes do not matter. Here they are a constant
w_i with Σ w_i = 1, so that the outflows balance the sources exactly for any u. A vector has
such outflows for each component: they are minus the reactions. What passes at the nodes that are
held at a bound makes further outflows, after those of the conditions.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from lod_fenicsx.convergence.load_steps import NEWTON_STEPS_PER_STEP
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.linear.matrix import BatchedSpace, FineMatrix
from lod_fenicsx.nonlinear.active_set import ActiveSet
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime.parallel import combined, largest, total

#: In time, an outflow below this share of what is being stored is measured against that share.
SMALL_FLOW = 0.1
#: Where no outflow can take up the rest, a step's balance must close to this share of its flow.
CLOSED = 1e-7
# A sum is taken to be exact up to this share of the terms that cancel in it.
_SUM_ERROR = 4 * EPSILON
# A dense product with so many entries takes less time than SciPy needs to start a sparse one.
_FEW = 10_000


class Outflows:
    """Tests batched residuals with the functions ψ_i. Its methods are collective.

    Attributes:
        conductor_rounding: The error that rounding u makes in the flux through a good conductor.
        most_flow: A cheap upper bound of the flow inside the domain.
        units: The factors by which `comparable` multiplies the components.
        count: How many numbers a call gives.
    """

    def __init__(self, space: BatchedSpace, active: ActiveSet | None = None) -> None:
        fine, self._comm = space.fine, space.comm
        self._skeleton = fine.element.skeleton_count
        cells, nodes = fine.fixed.indices
        self._fixed = cells, nodes
        self._entries = cells // BATCH, nodes, cells % BATCH
        self._fine, self._shares, has = fine, fine.fixed.indicators, fine.fixed.has_outflow
        if math.prod(self._shares.shape) <= _FEW:
            self._shares = self._shares.toarray()
        self._weights = has / has.sum(axis=0).clip(min=1)
        self._active, self.count = (
            active,
            has.size + (active.bounds.count * fine.components if active else 0),
        )
        self._space, self.units = space, np.ones(fine.components)
        self.conductor_rounding = self.most_flow = self._lower_order = 0.0

    def weigh(self, jacobian: FineMatrix, u: np.ndarray, has_lower_order: bool) -> None:
        """Choose the weights w_i, and find how much rounding u changes the outflows."""
        field = self._fine.composition.field
        if (scales := self._space.scales) is not None:
            extent = self._fine.topology.extent
            length = np.sqrt(extent.prod()) / extent.max()
            self.units = 1 / (scales.stiffnesses * scales.sizes * length)[field]
        if len(self._weights) > 1:
            self._choose_weights(jacobian, u)
        if len(self._weights):
            if scales is None:
                height = largest(self._comm, np.abs(u))
                self.most_flow = combined(self._comm, height * float(jacobian.diagonal.sum()))
            if has_lower_order:
                # The row sums are the mass, reaction and Robin terms, which enter the balance.
                space = jacobian.space
                parts = zip(*map(self._fine.by_field, (space.zeros() + 1, np.abs(u))), strict=True)
                self._lower_order = 0.0
                for ones, own in parts:
                    row_sums = self.in_units(np.abs(jacobian.multiply(ones)))
                    # One field's value is also a load on the others.
                    at_nodes = (
                        self._fine.by_node(own).max(axis=2).repeat(len(field), axis=1)
                        if scales
                        else own
                    )
                    self._lower_order += space.dot(space.batched(at_nodes), row_sums)

    def _choose_weights(self, jacobian: FineMatrix, u: np.ndarray) -> None:
        """In a good conductor, rounding u alone changes the flux at the boundary a lot.

        The condition where that is worst gets the most weight, and so takes its outflow from the
        balance. A single condition does that anyway.
        """
        values, diagonal = np.abs(u[self._fixed]), jacobian.diagonal[self._entries]
        if (scales := self._space.scales) is not None:
            # The fields differ in their units, which must cancel in both factors.
            sizes = scales.sizes[self._fine.composition.field]
            components = self._fixed[1] % len(sizes)
            values = values / sizes[components]
            diagonal = diagonal * (sizes * self.units)[components]
        # Where u is zero there is no such rounding, and the best conductor is chosen.
        terms = (values + (1e-3 * largest(self._comm, values) or 1e-100)) * diagonal
        scale = largest(self._comm, np.abs(terms))
        if 0 < scale < np.inf:
            squares, errors = (self._sums((t / scale) ** 2) for t in (terms, values * diagonal))
            squares += 1e-300 * self._fine.fixed.has_outflow
            self._weights = w = squares / squares.sum(axis=0).clip(min=1e-300)
            # An outflow has 1 - w of its own condition's error, and w of those of the others.
            errors = (1 - w) ** 2 * errors + w**2 * (errors.sum(axis=0) - errors)
            self.conductor_rounding = _SUM_ERROR * scale * np.sqrt(errors.sum())

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """-residual(ψ_i) for each condition and component."""
        if not self.count:
            return np.zeros(0)
        sums, weights = self._sums(residual[self._entries]), self._weights
        if self._active is not None:
            passed, is_held = self._at_bounds(self._active, residual)
            is_held &= ~self._fine.fixed.has_outflow.any(axis=0)
            sums = np.vstack([sums, passed])
            weights = np.vstack([weights, is_held / is_held.sum(axis=0).clip(min=1)])
        return -(sums + weights * (self._fine.sums(residual) - sums.sum(axis=0))).ravel()

    def closed_components(self) -> np.ndarray:
        """Those that have no outflow to take up the rest of their balance."""
        is_open = self._fine.fixed.has_outflow.any(axis=0)
        if self._active is not None:
            is_open |= self._at_bounds(self._active, self._active.sides)[1].any(axis=0)
        return ~is_open

    def _at_bounds(self, active: ActiveSet, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each part of the bounds and each component: the sum, and whether any node is held."""
        held, count = np.nonzero(active.sides), self._fine.components
        rows, size = active.parts[held] * count + held[1] % count, active.bounds.count * count
        own = [np.bincount(rows, weights, size) for weights in (residual[held], None)]
        sums, numbers = total(self._comm, np.array(own, float)).reshape(2, -1, count)
        return sums, numbers > 0

    def rounding(self, residual: np.ndarray) -> float:
        """The error that rounding alone leaves in the outflows of a function with this residual."""
        # Only on the skeleton do the cells' own terms stay large and cancel each other.
        terms = combined(
            self._comm, float(np.abs(self.in_units(residual)[:, : self._skeleton]).sum())
        )
        return self.conductor_rounding + _SUM_ERROR * (self._lower_order + terms)

    def comparable(self, outflows: np.ndarray) -> np.ndarray:
        """Those of several fields, each over the flow in its field. All errors refer to these."""
        if self._space.scales is None:
            return outflows
        return (outflows.reshape(-1, len(self.units)) * self.units).ravel()

    def in_units(self, residual: np.ndarray) -> np.ndarray:
        """The same for a batched residual."""
        if self._space.scales is None:
            return residual
        return residual * self._fine.constant(self.units)[:, None]

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        """Of terms at the fixed nodes, for each condition and component."""
        return total(self._comm, self._shares @ terms).reshape(self._weights.shape)


class Resolution:
    """Decides whether the outflows near one function u are zero. Calls are collective.

    They are zero where loads balance each other, as on a statically determinate support. Their
    errors then count relative to the flow inside the domain.

    Args:
        error: A bound of the energy of u's error.
    """

    def __init__(
        self,
        test: Outflows,
        jacobian: FineMatrix,
        u: np.ndarray,
        residual: np.ndarray,
        error: float,
    ) -> None:
        self._jacobian, self._u, self._error = jacobian, u, error
        self._rounding, self._most_flow = test.rounding(residual), test.most_flow

    def __call__(self, outflows: np.ndarray, noise: float = 0.0) -> tuple[float, float]:
        """The error that rounding leaves in them, and what their errors are relative to.

        Args:
            noise: A further error of these particular values.
        """
        size = largest_size(outflows)
        if self._jacobian.space.scales is not None:
            # Comparable outflows have a flow of 1 inside the domain.
            rounding = max(self._rounding, NOISE)
            return rounding, 1.0 if size <= noise + rounding else size
        if self._most_flow and size <= noise + max(self._rounding, NOISE * self._most_flow):
            rounding = max(self._rounding, NOISE * self._flow)
            if size <= noise + rounding:
                return rounding, max(self._flow, size)
        return self._rounding, size

    @cached_property
    def _flow(self) -> float:
        """The solution's energy over its range, or what the poorest conductor alone would carry."""
        matrix, space, fine = self._jacobian, self._jacobian.space, self._jacobian.space.fine
        bottom, top = np.array(fine.value_range(self._u))
        height, diagonal = float((top - bottom).max()), matrix.diagonal
        v = space.batched(self._u - fine.constant((top + bottom) / 2))
        # In a good conductor, rounding and a small error of u can have more energy than u itself.
        energy = space.dot(v, matrix.multiply(v) - _SUM_ERROR * diagonal * v)
        energy = max(math.sqrt(max(energy, 0.0)) - math.sqrt(self._error), 0.0) ** 2
        poorest = -largest(space.comm, -diagonal[diagonal > 0])
        poorest *= fine.dof_counts[1] ** (1 - 2 / fine.pattern.dim)
        return max(energy / height, poorest * height) if height > 0 else 0.0


def close_balance(
    residual: Residual,
    jacobian: FineMatrix,
    u: np.ndarray,
    flow: float,
    freedom: tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """u plus the constants that balance the components without an outflow, and its residual.

    Args:
        freedom: Those components, and what cuts a function off at the bounds.
    """
    fine, vectors, (closed, within) = jacobian.space.fine, residual(u), freedom
    units = np.eye(fine.components)[closed]
    if not len(units):
        return u, vectors
    rest, slopes = units @ fine.sums(vectors), None
    size = fine.sums(np.abs(vectors) + np.abs(sum(residual.loads))).sum()
    for _ in range(NEWTON_STEPS_PER_STEP):
        if np.abs(rest).max() <= max(CLOSED * flow / 10, 1e-15 * size):
            break
        if slopes is None:
            # The batched form pads the cells with zeros, which add nothing to a sum.
            products = (jacobian.multiply(jacobian.space.constant(unit)) for unit in units)
            slopes = units @ np.transpose([fine.sums(product) for product in products])
        shift = -np.linalg.lstsq(slopes, rest)[0]
        trial = residual(shifted := within(u + fine.constant(shift @ units)))
        after = units @ fine.sums(trial)
        if not np.abs(after).max() < np.abs(rest).max():
            break
        # Broyden's update, which for one component is the secant method.
        length = math.hypot(*shift)
        slopes = slopes + np.outer(after / length, shift / length)
        u, vectors, rest = shifted, trial, after
    return u, vectors


def relative_change(
    outflows: np.ndarray, better: np.ndarray, rounding: float, scale: float | None = None
) -> float:
    """The largest error of the outflows, or 0 if it is rounding.

    It is relative to `scale`, by default the largest better outflow.
    """
    change = largest_size(outflows - better)
    scale = largest_size(better) if scale is None else scale
    return 0.0 if change <= rounding else change / (scale or change)


def largest_size(values: np.ndarray) -> float:
    """The largest magnitude among some outflows, which all ranks hold."""
    return float(np.abs(values).max()) if values.size else 0.0
