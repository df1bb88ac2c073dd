"""The size of each of several fields, so that kelvins do not hide micrometres.

All norms of the fine solve then divide each field by its size, and take the largest result.
"""

from collections.abc import Iterable

import numpy as np

from lod_fenicsx.linear.space import Scales
from lod_fenicsx.nonlinear.goal import Goal
from lod_fenicsx.nonlinear.tangent import Tangent
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime.parallel import largest, total

# A field may start to move only after another has. Chains of up to 3 fields are followed.
_LONGEST_CHAIN = 3
# A field that is nothing but rounding counts as at least this accurate, however rough the goal.
_OF_ROUNDING = 1e-3
# The rounding of a node's terms, with a margin, as a share of u.
_NODE_ERROR = 100 * EPSILON


class ScaleFinder:
    """Finds the fields' scales during one run of Newton's method. A call is collective."""

    def __init__(self, tangent: Tangent, goal: Goal) -> None:
        self._tangent, self._space = tangent, tangent.space
        self._share = min(goal.tolerance, _OF_ROUNDING)
        self._first_heights = np.zeros(len(tangent.space.fine.composition.masks))

    def __call__(self, u: np.ndarray, residual: np.ndarray) -> Scales:
        """Return the solution's scales, as far as an iterate and a rough correction show them."""
        tangent, space, fine = self._tangent, self._space, self._space.fine
        jacobian, field = tangent.jacobian, fine.composition.field
        y, heights = space.batched(u), self._heights(u)
        for _ in range(1 if tangent.linear.is_exact else min(len(heights), _LONGEST_CHAIN)):
            y -= (z := self._rough(residual))
            residual = residual - jacobian.multiply(z)
        # The first height counts too, or a field that vanishes would never be accepted.
        self._first_heights = np.where(self._first_heights > 0, self._first_heights, heights)
        extent = fine.topology.extent
        heights = np.maximum(self._first_heights, self._heights(y))

        # The rounding of one field is a load on the others, which may be their only load.
        noise = space.batched(np.random.default_rng(space.comm.rank).uniform(-1, 1, u.shape))
        noise *= _NODE_ERROR * fine.constant(heights[field])[:, None]
        loads = (jacobian.multiply(noise - part) for part in fine.by_field(noise))
        response = self._rough(self._own_parts(loads))
        own = NOISE * heights * np.sqrt(extent.prod()) / extent.min()
        roundings = np.maximum(own, space.field_seminorms(response))
        seminorms = space.field_seminorms(y)
        sizes = np.maximum(seminorms, roundings / self._share)

        # A field that is flat has the stiffness that the matrix's diagonal shows.
        nodes = fine.dof_counts[1] / fine.components
        width = (extent.prod() / nodes) ** (1 / len(extent))
        diagonals = fine.sums(np.abs(jacobian.diagonal)) * width**2 / extent.prod()
        stiffnesses = np.bincount(field, diagonals) / np.bincount(field) / (2 * len(extent))
        middles = space.constant(np.mean(fine.value_range(space.unbatched(y)), axis=0))
        local = [np.vdot(part, jacobian.multiply(part)) for part in fine.by_field(y - middles)]
        energies = np.abs(total(space.comm, np.array(local)))
        is_shaped = (seminorms >= sizes) & (energies > 0)
        np.divide(energies, seminorms**2, out=stiffnesses, where=is_shaped)
        stiffnesses[~(stiffnesses > 0)] = 1.0
        # A field that is exactly zero so far gets as much energy as the largest.
        matching = np.sqrt(((stiffnesses * sizes**2).max() or 1.0) / stiffnesses)
        return Scales(np.where(sizes > 0, sizes, matching), stiffnesses, roundings)

    def _rough(self, residual: np.ndarray) -> np.ndarray:
        """Return M⁻¹ residual. Until there is a balance, M must not mix one field into another."""
        tangent, space = self._tangent, self._space
        is_balanced = space.balance is not None or space.fine.composition.is_coupled
        if is_balanced or tangent.linear.is_exact:
            return tangent.precondition(residual)
        return self._own_parts(map(tangent.precondition, space.fine.by_field(residual)))

    def _own_parts(self, vectors: Iterable[np.ndarray]) -> np.ndarray:
        """Return the vector whose k-th field comes from the k-th of the vectors."""
        return np.sum([self._space.fine.by_field(one)[k] for k, one in enumerate(vectors)], axis=0)

    def _heights(self, u: np.ndarray) -> np.ndarray:
        space = self._space
        return np.array([largest(space.comm, np.abs(part)) for part in space.fine.by_field(u)])
