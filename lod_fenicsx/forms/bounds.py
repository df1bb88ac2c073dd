"""Bounds on u, as a program or a case gives them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import fail_together, largest


@dataclass(frozen=True, eq=False)
class Bounds:
    """The two bounds of u: each a number, or a Function that is infinite where u is free.

    Attributes:
        parts: For each local dof, the outflow to which all that passes there is counted.
        count: The number of those outflows.
    """

    lower: float | fem.Function
    upper: float | fem.Function
    parts: np.ndarray | None = None
    count: int = 1

    @classmethod
    def of(cls, given: Any, u: fem.Function) -> "Bounds | None":
        """Check the keyword `bounds`, and return None if it bounds nothing."""
        if given is None:
            return None
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"bounds must be a pair (lower, upper), not {given!r}.")
        for one in given:
            is_own = isinstance(one, fem.Function) and one.function_space == u.function_space
            if not (one is None or is_own or (isinstance(one, Real) and not isinstance(one, bool))):
                raise InputError(
                    f"A bound must be None, a number or a Function in u's space, not {one!r}."
                )
        lower, upper = given
        if lower is None and upper is None:
            return None
        return cls(-np.inf if lower is None else lower, np.inf if upper is None else upper)

    def read(self, space: FineSpace, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Check the present bounds, and return both as fine functions. Collective."""
        lower, upper = _values(self.lower, space, -1), _values(self.upper, space, 1)
        slack, fixed = NOISE * max(largest(space.comm, np.abs(dirichlet)), 0), space.fixed.indices
        is_outside = (dirichlet < lower[fixed] - slack) | (dirichlet > upper[fixed] + slack)
        is_empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)

        def there(cell: np.ndarray, node: np.ndarray) -> str:
            point = space.hierarchy.node_at(cell, node // space.components)
            bounds = f"{lower[cell, node]:g} and {upper[cell, node]:g}"
            return f"At {point_text(point)}, the bounds are {bounds}"

        with fail_together(space.comm):
            if is_empty.any():
                raise InputError(
                    f"{there(*np.argwhere(is_empty)[0])}. The lower must not be above the upper, "
                    "or NaN."
                )
            for k in np.flatnonzero(is_outside)[:1]:
                raise InputError(
                    f"{there(fixed[0][k], fixed[1][k])}, and the boundary value {dirichlet[k]:g} "
                    "lies outside them."
                )
        return lower, upper


def _values(bound: float | fem.Function, space: FineSpace, side: int) -> np.ndarray:
    if not isinstance(bound, fem.Function):
        return np.full(space.dofs.shape, float(bound))
    bound.x.scatter_forward()
    # Of two periodic sides, the tighter bound holds.
    return -side * space.glued(-side * bound.x.array[space.dofs])
