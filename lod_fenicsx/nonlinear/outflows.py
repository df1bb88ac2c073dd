"""The outflows of a function that nearly solves the fine problem.

The outflow through condition i is -F(u; ψ_i), where ψ_i is 1 on that condition and 0 on the others.
For the exact solution, the values of ψ_i at the free nodes do not matter. Here they are a constant
w_i with Σ w_i = 1, so that the outflows balance the sources exactly for any u. A vector has
such outflows for each component: they are minus the reactions. What passes at the nodes that are
held at a bound makes further outflows, after those of the conditions.
"""

import math
from functools import cached_property

import numpy as np

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.nonlinear.active_set import ActiveSet
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime.parallel import combined, largest, total

#: In time, an outflow below this share of what is being stored is measured against that share.
SMALL_FLOW = 0.1
#: Where no outflow can take up the rest, a step's balance must close to this share of its flow.
CLOSED = 1e-7
# A sum is taken to be exact up to this share of the terms that cancel in it.
_SUM_ERROR = 4 * EPSILON
# A dense product with up to 10,000 entries takes less time than SciPy needs to start a sparse one.
_FEW = 10_000


class Outflows:
    """Tests batched residuals with the functions ψ_i. Its methods are collective.

    Attributes:
        conductor_rounding: The error that rounding u makes in the flux through a good conductor.
        most_flow: A cheap upper bound of the flow inside the domain.
        units: The factors by which `comparable` multiplies the components.
        count: The number of outflows.
        active: The held nodes, if there are bounds.
    """

    def __init__(self, space: BatchedSpace, active: ActiveSet | None = None) -> None:
        self._space, self._comm, self.active = space, space.comm, active
        self._fine = fine = space.fine
        cells, nodes = fine.fixed.indices
        self._entries = cells // BATCH, nodes, cells % BATCH
        self._shares, has = fine.fixed.indicators, fine.fixed.has_outflow
        if math.prod(self._shares.shape) <= _FEW:
            self._shares = self._shares.toarray()
        self._weights = has / has.sum(axis=0).clip(min=1)
        self.count = has.size + (active.bounds.count * fine.components if active else 0)
        self.units = np.ones(fine.components)
        self.conductor_rounding = self.most_flow = self._lower_order = 0.0

    def weigh(self, jacobian: FineMatrix, u: np.ndarray, has_lower_order: bool) -> None:
        """Choose the weights w_i, and find how much rounding u changes the outflows."""
        space, fine, scales = self._space, self._fine, self._space.scales
        if scales is not None:
            length = np.sqrt(fine.topology.extent.prod()) / fine.topology.extent.max()
            self.units = 1 / (scales.stiffnesses * scales.sizes * length)[fine.composition.field]
        if not len(self._weights):
            return
        if len(self._weights) > 1:
            self._choose_weights(jacobian, u)
        if scales is None:
            height = largest(self._comm, np.abs(u))
            self.most_flow = combined(self._comm, height * float(jacobian.diagonal.sum()))
        if has_lower_order:
            # The row sums are the mass, reaction and Robin terms, which enter the balance.
            self._lower_order = 0.0
            for ones, size in zip(*map(fine.by_field, (space.zeros() + 1, np.abs(u))), strict=True):
                row_sums = self.in_units(np.abs(jacobian.multiply(ones)))
                if scales is not None:
                    # One field's value is also a load on the others.
                    size = fine.by_node(size).max(axis=2).repeat(fine.components, axis=1)
                self._lower_order += space.dot(space.batched(size), row_sums)

    def _choose_weights(self, jacobian: FineMatrix, u: np.ndarray) -> None:
        """Give the most weight to the condition whose flux is changed most by rounding u.

        That change is large in a good conductor, which so takes its outflow from the balance.
        """
        values, diagonal = np.abs(u[self._fine.fixed.indices]), jacobian.diagonal[self._entries]
        if (scales := self._space.scales) is not None:
            # The fields differ in their units, which must cancel in both factors.
            sizes = scales.sizes[self._fine.composition.field]
            components = self._entries[1] % len(sizes)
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
        """Return -residual(ψ_i) for each condition and component."""
        if not self.count:
            return np.zeros(0)
        sums, weights = self._sums(residual[self._entries]), self._weights
        if self.active is not None:
            passed, is_held = self._at_bounds(self.active, residual)
            is_held &= ~self._fine.fixed.has_outflow.any(axis=0)
            sums = np.vstack([sums, passed])
            weights = np.vstack([weights, is_held / is_held.sum(axis=0).clip(min=1)])
        return -(sums + weights * (self._fine.sums(residual) - sums.sum(axis=0))).ravel()

    def closed_components(self) -> np.ndarray:
        """Mark the components that have no outflow to take up the rest of their balance."""
        is_open = self._fine.fixed.has_outflow.any(axis=0)
        if self.active is not None:
            is_open |= self._at_bounds(self.active, self.active.sides)[1].any(axis=0)
        return ~is_open

    def _at_bounds(self, active: ActiveSet, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum at the held nodes, and whether there are any, by part and component."""
        held, count = np.nonzero(active.sides), self._fine.components
        rows, size = active.parts[held] * count + held[1] % count, active.bounds.count * count
        own = [np.bincount(rows, weights, size) for weights in (residual[held], None)]
        sums, numbers = total(self._comm, np.array(own, float)).reshape(2, -1, count)
        return sums, numbers > 0

    def rounding(self, residual: np.ndarray) -> float:
        """Return the rounding error in the outflows of a function with this residual."""
        # Only on the skeleton do the cells' own terms stay large and cancel each other.
        on_skeleton = self.in_units(residual)[:, : self._fine.element.skeleton_count]
        terms = combined(self._comm, np.abs(on_skeleton).sum())
        return self.conductor_rounding + _SUM_ERROR * (self._lower_order + terms)

    def comparable(self, outflows: np.ndarray) -> np.ndarray:
        """Divide each outflow of several fields by its field's flow. All errors are of these."""
        if self._space.scales is None:
            return outflows
        return (outflows.reshape(-1, len(self.units)) * self.units).ravel()

    def in_units(self, residual: np.ndarray) -> np.ndarray:
        """Scale a batched residual as `comparable` scales outflows."""
        if self._space.scales is None:
            return residual
        return residual * self._fine.constant(self.units)[:, None]

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        """Sum terms at the fixed nodes, for each condition and component."""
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
        outflows: Outflows,
        jacobian: FineMatrix,
        u: np.ndarray,
        residual: np.ndarray,
        error: float,
    ) -> None:
        self._jacobian, self._u, self._error = jacobian, u, error
        self._rounding, self._most_flow = outflows.rounding(residual), outflows.most_flow

    def __call__(self, outflows: np.ndarray, noise: float = 0.0) -> tuple[float, float]:
        """Return the rounding error of the outflows, and the scale of their relative errors.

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


def relative_change(
    outflows: np.ndarray, better: np.ndarray, rounding: float, scale: float | None = None
) -> float:
    """Return the outflows' largest error over `scale` or the largest better one. Rounding is 0."""
    change = largest_size(outflows - better)
    scale = largest_size(better) if scale is None else scale
    return 0.0 if change <= rounding else change / (scale or change)


def largest_size(values: np.ndarray) -> float:
    """Return the largest magnitude among outflows, which all ranks hold."""
    return float(np.abs(values).max(initial=0.0))
