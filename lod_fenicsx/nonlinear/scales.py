"""The size of each of several fields, so that kelvins do not hide micrometres.

All norms of the fine solve then divide each field by its size, and take the largest result.
"""

import numpy as np

from lod_fenicsx.linear.matrix import Scales
from lod_fenicsx.nonlinear.goal import Goal
from lod_fenicsx.nonlinear.tangent import Tangent
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime.parallel import largest, total

# A field may start to move only after another has. Chains of up to so many fields are followed.
_LONGEST_CHAIN = 3
# A field that is nothing but rounding counts as at least this accurate, however rough the goal.
_OF_ROUNDING = 1e-3
# The rounding of a node's terms, with a margin, as a share of u.
_NODE_ERROR = 100 * EPSILON


class ScaleFinder:
    """Follows one run of Newton's method. A call is collective."""

    def __init__(self, tangent: Tangent, goal: Goal) -> None:
        self._tangent, self._share = tangent, min(goal.tolerance, _OF_ROUNDING)
        self._first = np.zeros(len(tangent.space.fine.composition.masks))

    def __call__(self, u: np.ndarray, residual: np.ndarray) -> Scales:
        """Those of the solution, as far as an iterate and a rough correction show them."""
        tangent, space, fine = self._tangent, self._tangent.space, self._tangent.space.fine
        jacobian, field, y = tangent.jacobian, fine.composition.field, space.batched(u)
        heights = np.array([largest(space.comm, np.abs(part)) for part in fine.by_field(u)])
        for _ in range(1 if tangent.linear.is_exact else min(len(heights), _LONGEST_CHAIN)):
            y -= (z := self._rough(residual))
            residual = residual - jacobian.multiply(z)
        # The first height counts too, or a field that vanishes would never be accepted.
        self._first = np.where(self._first > 0, self._first, heights)
        parts, extent = fine.by_field(y), fine.topology.extent
        heights = np.maximum(self._first, [largest(space.comm, np.abs(part)) for part in parts])

        # The rounding of one field is a load on the others, which may be all that those have.
        noise = space.batched(np.random.default_rng(space.comm.rank).uniform(-1, 1, u.shape))
        noise *= _NODE_ERROR * fine.constant(heights[field])[:, None]
        loads = (jacobian.multiply(noise - part) for part in fine.by_field(noise))
        echo = self._rough(np.sum([fine.by_field(one)[k] for k, one in enumerate(loads)], axis=0))
        own = NOISE * heights * np.sqrt(extent.prod()) / extent.min()
        roundings = np.maximum(own, space.field_seminorms(echo))
        seminorms = space.field_seminorms(y)
        sizes = np.maximum(seminorms, roundings / self._share)

        # A field that is flat has the stiffness that the matrix's diagonal shows.
        nodes = fine.dof_counts[1] / fine.components
        width = (extent.prod() / nodes) ** (1 / len(extent))
        diagonals = fine.sums(np.abs(jacobian.diagonal)) * width**2 / extent.prod()
        stiffnesses = np.bincount(field, diagonals) / np.bincount(field) / (2 * len(extent))
        middles = space.constant(np.mean(fine.value_range(space.unbatched(y)), axis=0))
        own_energies = [
            np.vdot(part, jacobian.multiply(part)) for part in fine.by_field(y - middles)
        ]
        energies = np.abs(total(space.comm, np.array(own_energies)))
        is_shaped = (seminorms >= sizes) & (energies > 0)
        np.divide(energies, seminorms**2, out=stiffnesses, where=is_shaped)
        stiffnesses[~(stiffnesses > 0)] = 1.0
        # One that is exactly zero so far gets as much energy as the largest.
        matching = np.sqrt(((stiffnesses * sizes**2).max() or 1.0) / stiffnesses)
        return Scales(np.where(sizes > 0, sizes, matching), stiffnesses, roundings)

    def _rough(self, residual: np.ndarray) -> np.ndarray:
        """M⁻¹ residual. Until there is a balance, M must not leak one field into another."""
        tangent, fine = self._tangent, self._tangent.space.fine
        if (
            tangent.space.balance is not None
            or tangent.linear.is_exact
            or fine.composition.is_coupled
        ):
            return tangent.precondition(residual)
        parts = enumerate(fine.by_field(residual))
        return np.sum([fine.by_field(tangent.precondition(part))[k] for k, part in parts], axis=0)
