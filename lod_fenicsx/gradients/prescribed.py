"""The nodes at which a control sets u itself: as a Dirichlet value, a bound or an initial value."""

from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from lod_fenicsx.forms.cell_form import array_of, shares_values, temporarily
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.solver.solver import Solver

# These stand for the entry of a dof that another terminal sets, and of a dof that none sets.
_OF_ANOTHER, _UNSET = -1, -2


class Prescribed:
    """The linear map from a terminal's entries to the values of u that they set. It is collective.

    Args:
        entries: The terminal's entry at each local dof of u. The owner of a dof decides.
        side: 1 for an upper bound and -1 for a lower, which set only the nodes held there.
    """

    def __init__(self, space: FineSpace, entries: np.ndarray, side: int = 0) -> None:
        self._space, self._side, self._work = space, side, fem.Function(space.V)
        self._dofs = np.flatnonzero(entries[: space.dof_counts[0]] >= 0)
        self._entries = entries[self._dofs].astype(int)
        # Across a periodic side, the copies that are set share the node.
        is_set = self._read(entries != _UNSET)
        self._shares = np.divide(is_set, space.shared_evenly(is_set), is_set, where=is_set > 0)

    @classmethod
    def all_by(cls, terminal: Any, solver: Solver) -> list["Prescribed"]:
        """List the ways in which a terminal sets u, as a value of `bcs` and as a bound."""
        space, bounds, found = solver.space, solver.task.bounds, []
        if any(shares_values(bc.g, terminal) for bc in solver.task.bcs):
            found.append(cls(space, _dirichlet_entries(terminal, solver)))
        for side, bound in ((-1, bounds.lower), (1, bounds.upper)) if bounds else ():
            if bound is terminal:
                entries = np.arange(len(values := array_of(terminal)))
                found.append(cls(space, np.where(np.isfinite(values), entries, _UNSET), side))
        return found

    @classmethod
    def initially(cls, solver: Solver) -> "Prescribed":
        """Return the map of the initial values. On periodic sides, the lower values count."""
        space, entries = solver.space, np.arange(len(solver.equation.u.x.array))
        entries[space.dofs[space.repeated_nodes()]] = _UNSET
        return cls(space, entries)

    def where_set(self, values: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
        """Return the values, which for a bound count only at the nodes that are held at it."""
        return values * (sides == self._side) if self._side else values

    def parameters(self, changes: sparse.csr_array) -> np.ndarray:
        """Return the parameters that change an entry which sets u, for a control's `changes`."""
        uses = np.bincount(changes[self._entries].indices, minlength=changes.shape[1])
        return np.flatnonzero(total(self._space.comm, uses))

    def function(self, change: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
        """Return the change of u at the set nodes, for a change of the terminal's entries."""
        values = np.zeros(len(self._work.x.array))
        values[self._dofs] = change[self._entries]
        return self.where_set(self._space.shared_evenly(self._shares * self._read(values)), sides)

    def add_to(self, sums: np.ndarray, reactions: np.ndarray) -> None:
        """Add a derivative by u, given on each local cell, to that by the terminal's entries."""
        space, totals = self._space, self._work.x.array
        totals[space.dofs] = space.summed(self._shares * space.shared_evenly(reactions))
        np.add.at(sums, self._entries, totals[self._dofs])

    def _read(self, values: np.ndarray) -> np.ndarray:
        self._work.x.array[:] = values
        self._work.x.scatter_forward()
        return self._work.x.array[self._space.dofs]


def _dirichlet_entries(terminal: Any, solver: Solver) -> np.ndarray:
    """Find the entry that each dof gets, by giving the entries their own numbers for a while."""
    entries, array = np.full(len(solver.equation.u.x.array), float(_UNSET)), array_of(terminal)
    with temporarily({terminal: np.arange(array.size).reshape(array.shape)}):
        for bc in solver.task.bcs:
            if shares_values(bc.g, terminal):
                bc.set(entries)
            else:
                entries[bc.dof_indices()[0]] = _OF_ANOTHER
    return entries
