"""Boundary data as a corrected fine function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import anywhere


@dataclass(frozen=True)
class BoundaryData:
    """Dirichlet values g = g_H + g_h, and Neumann loads.

    Attributes:
        coarse: g_H, which is g at the fixed coarse vertices and zero at the others.
        remainder: g_h, which is g - g_H at the fixed fine nodes and zero at the others.
        neumann: ∫ (flux·n) v over each local cell's part of the boundary.
    """

    coarse: np.ndarray
    remainder: np.ndarray
    neumann: np.ndarray

    @classmethod
    def split(cls, space: FineSpace, values: np.ndarray, neumann: np.ndarray) -> "BoundaryData":
        """From the values at the fixed nodes. Collective."""
        for kind, array in (("Dirichlet", values), ("Neumann", neumann)):
            if anywhere(space.comm, not np.isfinite(array).all()):
                raise InputError(f"The {kind} data has values that are NaN or infinite.")
        coarse, remainder = space.at_fixed_vertices(values), space.zeros()
        cells = np.flatnonzero(space.fixed_nodes.any(axis=1))
        at_corners = coarse[space.hierarchy.vertices[cells]]
        rest = values[cells] - at_corners @ space.pattern.hats
        # Data that the coarse mesh resolves leaves rounding errors, which need no patch solves.
        unresolved = np.abs(rest) > 2e-15 * np.abs(at_corners).max(axis=1, keepdims=True)
        remainder[cells] = np.where(space.fixed_nodes[cells] & unresolved, rest, 0.0)
        return cls(coarse, remainder, neumann)


class Remembered:
    """A function of one fine array that is evaluated again only when the array has changed."""

    def __init__(self, space: FineSpace, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._comm, self._function = space.comm, function
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        """Collective."""
        last = self._last
        if last is None or anywhere(self._comm, not np.array_equal(last[0], argument)):
            self._last = last = argument, self._function(argument)
        return last[1]


def corrected_lifting(basis: Basis, values: np.ndarray) -> np.ndarray:
    """The multiscale function with the given values at the fixed nodes. Collective."""
    data = BoundaryData.split(basis.space, values, basis.space.zeros())
    return basis.combine(data.coarse) + basis.corrected(data.remainder)
