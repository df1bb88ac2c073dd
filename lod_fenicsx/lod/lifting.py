"""Boundary data as a corrected fine function.

Dirichlet values g are split into their coarse interpolant g_H and a fine remainder g_h. The lifting
is (id - Q_m)(g_H + g_h), which has the values g and the fine scales of the coefficient. The
hat functions are zero at pinned nodes, so the values of a well belong to g_h alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from mpi4py import MPI

import numpy as np

from lod_fenicsx.errors import NotFiniteError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.runtime.parallel import anywhere, total

Result = TypeVar("Result")


@dataclass(frozen=True)
class BoundaryData:
    """Dirichlet values g = g_H + g_h, and Neumann loads.

    Attributes:
        fixed: Which coarse vertices are fixed.
        coarse: g_H, which is g at the fixed coarse vertices and zero at the others.
        remainder: g_h, which is g - g_H at the fixed fine nodes and zero at the others.
        neumann: ∫ (flux·n) v over each local cell's part of the boundary.
    """

    fixed: np.ndarray
    coarse: np.ndarray
    remainder: np.ndarray
    neumann: np.ndarray

    @classmethod
    def of(cls, residual: Residual) -> "BoundaryData":
        """Return the present data of a problem. Collective."""
        space, given = residual.equation.space, residual.fixed_values()
        neumann = residual.equation.boundary_loads()
        if anywhere(space.comm, not np.isfinite(neumann).all()):
            raise NotFiniteError("The Neumann data has values that are NaN or infinite.")
        return cls(space.fixed.vertices, *split_dirichlet(space, given), neumann)

    def with_coarse_values(self, values: np.ndarray) -> np.ndarray:
        """Return values at the coarse vertices, with g_H at the fixed vertices."""
        return np.where(self.fixed, self.coarse, values)


def split_dirichlet(space: FineSpace, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return g_H and g_h, for the values of g at `fixed.indices`. Collective."""
    values = space.zeros()
    values[space.fixed.indices] = given
    coarse, remainder = space.fixed.at_vertices(values), space.zeros()
    cells = np.flatnonzero(space.fixed.nodes.any(axis=1))
    at_corners = coarse[space.topology.cell_vertices[cells]]
    rest = values[cells] - at_corners @ space.element.hats * ~space.fixed.pinned[cells]
    # If the coarse mesh resolves the data, the rest is rounding error. Setting it to zero saves the
    # patch solves for it.
    unresolved = np.abs(rest) > 2e-15 * np.abs(at_corners).max(axis=1, keepdims=True)
    unresolved |= space.fixed.pinned[cells]
    remainder[cells] = np.where(space.fixed.nodes[cells] & unresolved, rest, 0.0)
    return coarse, remainder


class Remembered(Generic[Result]):
    """A function of fine arrays that is evaluated again only when one of them has changed."""

    def __init__(self, comm: MPI.Comm, function: Callable[..., Result]) -> None:
        self._comm, self._function = comm, function
        self._last: tuple[tuple[np.ndarray, ...], Result] | None = None

    def __call__(self, *arrays: np.ndarray) -> Result:
        """Return the function's value. The caller must not change the arrays. Collective."""
        last = self._last
        if (
            last is None
            or len(last[0]) != len(arrays)
            or anywhere(self._comm, not all(map(np.array_equal, last[0], arrays)))
        ):
            self._last = last = arrays, self._function(*arrays)
        return last[1]


def basis_outflows(basis: Basis, residual: np.ndarray) -> list[float]:
    """Return the outflows of a solution in this basis, by condition and component. Collective.

    An outflow is -F(u; ψ), where ψ is the corrected lifting of the value 1 on that condition.
    """
    space, outflows = basis.space, np.zeros(basis.space.fixed.has_outflow.size)
    for k in np.flatnonzero(space.fixed.has_outflow):
        coarse, remainder = split_dirichlet(space, space.fixed.indicators[[k]].toarray()[0])
        test = basis.combine(coarse) + basis.corrected(remainder)
        outflows[k] = -np.vdot(residual, test)
    return total(space.comm, outflows).tolist()
