"""The data of a problem as *signals*: plain functions of the time, with bounds on any interval.

A part of a formula that only the time changes is one signal. Where the time meets the place, a
field or u inside one function, as in a moving source, there are several signals: the function's
values at samples of the place or field, and its bounds over their whole range.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.forms.symbolic import Expr
from lod_fenicsx.stepping.intervals import Interval, Program

# 16 values of a coordinate or a field show how a moving source passes over the domain.
_SAMPLES = 16


def compiled(parts: Sequence[Expr]) -> Program:
    """Return the program of scalar expressions, which may hold vectors and sums over indices."""

    def plain(e: Expr) -> Expr:
        has_indices = any(isinstance(node, classes.Indexed) for node in unique_pre_traversal(e))
        return expand_indices(e) if has_indices else e

    return Program([plain(part) for part in parts])


class Signals:
    """A program's results for the present values of all but the time. Making it is collective.

    The negative of each signal is a signal too, so that upper bounds suffice.

    Attributes:
        size: About how many numbers the program computes for one time.
    """

    def __init__(self, program: Program, time: fem.Constant) -> None:
        self._program, mesh = program, time.ufl_domain().ufl_cargo()
        self._leaves = [None if e is time else _values(e, mesh) for e in program.leaves]
        self._counts = [2 * len(part.high) for part in self._parts(np.zeros(1), np.zeros(1))]
        self.size = len(program) * max(self._counts) + sum(self._counts)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the values, (signals, times), with NaN for any value that is not finite."""
        values = self.bounds(times, times)[0]
        return np.where(np.isfinite(values), values, np.nan)

    def bounds(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return upper bounds, (signals, intervals), and which intervals may hold a switch."""
        parts = self._parts(starts, ends)
        # A switch that moves through the domain has no one time at which a step could end.
        switches = [part.may_switch[0] for part in parts if len(part.high) == 1]
        rows = [side for part in parts for side in (part.high, np.negative(part.low))]
        return np.vstack(rows), np.any([np.zeros(len(starts), bool), *switches], axis=0)

    def largest_of_each_part(self, values: np.ndarray) -> np.ndarray:
        """Given a value for each signal, return for each the largest among its part's signals."""
        firsts = np.cumsum([0, *self._counts[:-1]])
        return np.maximum.reduceat(values, firsts).repeat(self._counts)

    def _parts(self, starts: np.ndarray, ends: np.ndarray) -> list[Interval]:
        results = self._program([leaf or Interval(starts, ends) for leaf in self._leaves])
        return [Interval(*np.broadcast_arrays(*bounds, starts[None])[:3]) for bounds in results]


def _values(leaf: Expr, mesh: Any) -> Interval:
    """Return a constant's value, or a column of a leaf's samples that ends with its range."""
    terminal, indices = leaf.ufl_operands if isinstance(leaf, classes.Indexed) else (leaf, ())
    index = tuple(map(int, indices))
    if isinstance(terminal, fem.Constant):
        return Interval(*[np.float64(terminal.value[index])] * 2)
    if isinstance(terminal, classes.SpatialCoordinate):
        values = mesh.geometry.x[:, index[0]]
    elif isinstance(terminal, fem.Function):
        size = terminal.function_space.dofmap.bs
        column = np.ravel_multi_index(index, terminal.ufl_shape) if index else 0
        values = terminal.x.array.reshape(-1, size)[:, column % size]
    else:
        # Gradients and normals have no array of values. Any number will show the time's part.
        values = np.ones(1)
    values, comm = np.append(np.sort(values[np.isfinite(values)]), np.inf), mesh.comm
    least = comm.allreduce(values[0], MPI.MIN)
    most = comm.allreduce(values[:-1].max(initial=-np.inf), MPI.MAX)
    # These values really occur, and are the same on any number of ranks.
    samples = values[np.searchsorted(values[:-1], np.linspace(least, most, _SAMPLES))]
    comm.Allreduce(MPI.IN_PLACE, samples, MPI.MIN)
    return Interval(np.append(samples, least)[:, None], np.append(samples, most)[:, None])
