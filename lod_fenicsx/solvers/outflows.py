"""The outflows of a function that nearly solves the fine problem.

The outflow through condition i is -F(u; ψ_i), where ψ_i is 1 on that condition and 0 on the others.
For the exact solution, the values of ψ_i at the free nodes do not matter. Here they are a constant
w_i with Σ w_i = 1, so that the outflows balance the sources exactly for any u. A vector has
such outflows for each component: they are minus the reactions.
"""

import numpy as np

from lod_fenicsx.kernels.batched import BATCH
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.schwarz.matrix import BatchedSpace, FineMatrix

#: In time, an outflow below this share of what is being stored is measured against that share.
SMALL_FLOW = 0.1
#: Where no outflow can take up the rest, a step's balance must close to this share of its flow.
CLOSED = 1e-7
# A sum is taken to be exact up to this share of the terms that cancel in it.
_ROUNDING = 4 * np.finfo(float).eps


class Outflows:
    """Tests batched residuals with the functions ψ_i. All methods are collective.

    Attributes:
        conductor_rounding: The error that rounding u makes in the flux through a good conductor.
    """

    def __init__(self, space: BatchedSpace) -> None:
        fine, self._comm = space.fine, space.comm
        self._skeleton = fine.pattern.skeleton_count
        cells, nodes = fine.fixed_places
        self._fixed = cells, nodes
        self._entries = cells // BATCH, nodes, cells % BATCH
        self._fine, self._shares, has = fine, fine.indicators, fine.has_outflow
        self._weights = has / has.sum(axis=0).clip(min=1)
        self.conductor_rounding = self._lower_order = 0.0

    def weigh(self, jacobian: FineMatrix, u: np.ndarray, has_lower_order: bool) -> None:
        """Choose the weights w_i, and find how much rounding u changes the outflows.

        In a good conductor, rounding u alone changes the flux at the boundary a lot. The condition
        where that is worst gets the most weight, and so takes its outflow from the balance.
        """
        if len(self._weights):
            values = np.abs(u[self._fixed])
            # Where u is zero there is no such rounding, and the best conductor is chosen.
            values += 1e-3 * largest(self._comm, values) or 1e-100
            terms = values * jacobian.diagonal[self._entries]
            scale = largest(self._comm, np.abs(terms))
            if 0 < scale < np.inf:
                squares = total(self._comm, self._shares @ (terms / scale) ** 2)
                squares = squares.reshape(self._weights.shape) + 1e-300 * self._fine.has_outflow
                self._weights = squares / squares.sum(axis=0).clip(min=1e-300)
                self.conductor_rounding = (
                    _ROUNDING * scale * np.sqrt(np.vdot(1 - self._weights, squares))
                )
            if has_lower_order:
                # The row sums are the mass, reaction and Robin terms, which enter the balance.
                space = jacobian.space
                row_sums = jacobian.multiply(space.zeros() + 1)
                self._lower_order = space.dot(space.batched(np.abs(u)), np.abs(row_sums))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """-residual(ψ_i) for each condition and component."""
        if not len(self._weights):
            return np.zeros(0)
        sums = total(self._comm, self._shares @ residual[self._entries]).reshape(
            self._weights.shape
        )
        return -(sums + self._weights * (self._fine.sums(residual) - sums.sum(axis=0))).ravel()

    def rounding(self, residual: np.ndarray) -> float:
        """The error that rounding alone leaves in the outflows of a function with this residual."""
        # Only on the skeleton do the cells' own terms stay large and cancel each other.
        terms = np.abs(residual[:, : self._skeleton]).sum()
        return self.conductor_rounding + _ROUNDING * (
            self._lower_order + self._comm.allreduce(float(terms))
        )
