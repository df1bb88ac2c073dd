"""The nodes that are held at a bound: the primal-dual active set method.

Bounds make each Newton step a linear complementarity problem. A node is either free, with a zero
residual and a value within its bounds, or it is *held* at a bound, with a residual that presses it
there. The step is solved with a guess of the held nodes, which are treated as Dirichlet nodes. Then
the nodes that have passed a bound are held, and those that pull away are released, until none
changes. See Hintermüller, Ito and Kunisch (SIAM J. Optim. 13, 2002).
"""

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.bounds import Bounds
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.grid import Grid
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import anywhere


class ActiveSet:
    """The held nodes of a problem with bounds. Its methods are collective.

    Attributes:
        sides: For each node in batched form: 1 if it is held at the upper bound, -1 at the lower.
        parts: For each node in batched form, the number of the outflow that it counts to.
        ends: The lower and the upper bound of the present solve, as fine functions.
    """

    def __init__(self, space: BatchedSpace, bounds: Bounds) -> None:
        self._space, self._grid = space, Grid(space, space.fine.element)
        self.bounds, self.sides = bounds, space.zeros()
        self._is_only_support = False
        parts = space.fine.zeros() if bounds.parts is None else bounds.parts[space.fine.dofs]
        self.parts = space.batched(parts).astype(int)

    def check_anchored(self, equation: Equation) -> None:
        """Refuse a u whose level nothing fixes. The bounds may, as for a body on a plane."""
        fine = self._space.fine
        try:
            equation.check_anchored(fine)
        except InputError:
            is_bounded = np.isfinite(self.bounds.read(fine, fine.fixed.values())).any(axis=0)
            bcs = [*fine.fixed.bcs, fine.fixed.condition(is_bounded, equation.u)]
            self._is_only_support = True
            equation.check_anchored(FineSpace(fine.V, fine.hierarchy, bcs, fine.composition))

    def begin(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        """Read the bounds of a solve, and return u within them. Nodes that lie on one stay held."""
        space = self._space
        self.ends = self.bounds.read(space.fine, residual.fixed_values())
        self._lower, self._upper = (
            np.where(space.free, space.batched(end), side * np.inf)
            for end, side in zip(self.ends, (-1, 1), strict=True)
        )
        values = space.batched(u := u.clip(*self.ends))
        is_kept = np.abs(self.gaps(values)) <= NOISE * np.abs(values)
        self.sides = np.where(is_kept, self.sides, 0)
        if self._is_only_support and not anywhere(space.comm, self.sides.any()):
            below, above = values - self._lower, self._upper - values
            self.sides = np.where(below < above, -1, 1) * np.isfinite(np.minimum(below, above))
        return u

    def hold(self, sides: np.ndarray) -> None:
        """Take other `sides`."""
        self.sides = sides

    def has_no_effect_on(self, u: np.ndarray) -> bool:
        """Whether no node is held, and a batched function is within the bounds."""
        is_outside = (u < self._lower) | (u > self._upper)
        return not anywhere(self._space.comm, self.sides.any() or is_outside.any())

    def gaps(self, u: np.ndarray) -> np.ndarray:
        """Return the change that takes the held nodes of a batched function to their bounds."""
        return np.where(self.sides > 0, self._upper, np.where(self.sides < 0, self._lower, u)) - u

    def revise(
        self, u: np.ndarray, residual: np.ndarray, diagonal: np.ndarray, share: float
    ) -> bool:
        """Hold and release nodes after a linear solve. Return whether any node has changed.

        Args:
            u, residual, diagonal: The solve's result, its linear residual, and J's diagonal.
            share: A node stays as it is if it would move by less than this share of u's range.
        """
        space, summed = self._space, self._grid.summed
        bottom, top = np.array(space.fine.value_range(space.unbatched(u)))
        slack = np.maximum(share * (top - bottom), NOISE / 100 * np.maximum(top, -bottom))
        slack = space.fine.constant(slack)[:, None]
        pulls = self.sides * summed(residual) > slack * np.abs(summed(diagonal))
        sides = np.where(pulls, 0, self.sides)
        sides[u > self._upper + slack], sides[u < self._lower - slack] = 1, -1
        if not anywhere(space.comm, (sides != self.sides).any()):
            return False
        if self._is_only_support and not anywhere(space.comm, sides.any()):
            raise ConvergenceError(
                "the loads pull u away from the bounds, and nothing else holds it"
            )
        self.sides = sides
        return True
