"""The nodes that are held at a bound: the primal-dual active set method.

Bounds make each Newton step a linear complementarity problem. A node is either free, with a zero
residual and a value within its bounds, or it is *held* at a bound, with a residual that presses it
there. The step is solved with a guess of the held nodes, which are treated as Dirichlet nodes. Then
the nodes that have passed a bound are held, and those that pull away are released, until none
changes. See Hintermüller, Ito and Kunisch (SIAM J. Optim. 13, 2002).
"""

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.matrix import BatchedSpace
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere


class ActiveSet:
    """Its methods are collective.

    Attributes:
        sides: For each node in batched form: 1 if it is held at the upper bound, -1 at the lower.
        parts: The outflow of each node, likewise.
        carries_u: Whether only the bounds fix the level of u, as for a body that rests on a plane.
    """

    def __init__(self, space: BatchedSpace, bounds: Bounds) -> None:
        self._space, self.bounds, self._grid = space, bounds, Grid(space, space.fine.element)
        self.sides, self.carries_u = space.zeros(), False
        parts = space.fine.zeros() if bounds.parts is None else bounds.parts[space.fine.dofs]
        self.parts = space.batched(parts).astype(int)

    def begin(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        """Read the bounds of a solve, and return u within them. Nodes that lie on one stay held."""
        space = self._space
        self._ends = self.bounds.read(space.fine, residual.fixed_values())
        self._lower, self._upper = (
            np.where(space.free, space.batched(end), side * np.inf)
            for end, side in zip(self._ends, (-1, 1), strict=True)
        )
        values = space.batched(u := self.clipped(u))
        gaps = values - self._lower, self._upper - values
        is_kept = np.abs(self.way(values)) <= NOISE * np.abs(values)
        self.sides = np.where(is_kept, self.sides, 0)
        if self.carries_u and not anywhere(space.comm, self.sides.any()):
            self.sides = np.where(gaps[0] < gaps[1], -1, 1) * np.isfinite(np.minimum(*gaps))
        return u

    def clipped(self, u: np.ndarray) -> np.ndarray:
        """The nearest fine function within the bounds."""
        return u.clip(*self._ends)

    def is_idle(self, u: np.ndarray) -> bool:
        """Whether no node is held, and a batched function is within the bounds."""
        is_outside = (u < self._lower) | (u > self._upper)
        return not anywhere(self._space.comm, self.sides.any() or is_outside.any())

    def way(self, u: np.ndarray) -> np.ndarray:
        """What takes the held nodes of a batched function to their bounds."""
        return np.where(self.sides > 0, self._upper, np.where(self.sides < 0, self._lower, u)) - u

    def revise(
        self, u: np.ndarray, residual: np.ndarray, diagonal: np.ndarray, share: float
    ) -> bool:
        """Hold and release nodes after a linear solve. Returns whether any has changed.

        Args:
            u, residual, diagonal: Its result with the linear residual, and the matrix's diagonal.
            share: A node stays as it is if it would move by less than this share of u's range.
        """
        comm = self._space.comm
        bottom, top = np.array(self._space.fine.value_range(self._space.unbatched(u)))
        slack = np.maximum(share * (top - bottom), NOISE / 100 * np.maximum(top, -bottom))
        slack = self._space.fine.constant(slack)[:, None]
        pulls = self.sides * self._grid.summed(residual) > slack * np.abs(
            self._grid.summed(diagonal)
        )
        sides = np.where(pulls, 0, self.sides)
        sides[u > self._upper + slack], sides[u < self._lower - slack] = 1, -1
        if not anywhere(comm, (sides != self.sides).any()):
            return False
        if self.carries_u and not anywhere(comm, sides.any()):
            raise ConvergenceError(
                "the loads pull u away from the bounds, and nothing else holds it"
            )
        self.sides = sides
        return True
