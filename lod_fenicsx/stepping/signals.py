"""The data of a problem as *signals*: plain functions of the time, with bounds on any interval.

A part of a formula that only the time changes is one signal. Where the time meets the place, a
field or u inside one function, as in a moving source, there are several: its values for samples of
those, and its bounds over all of their values.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.forms.symbolic import Expr
from lod_fenicsx.stepping.intervals import Interval, Program

# So many values of a coordinate or a field show how a moving source passes over the domain.
_SAMPLES = 16
_FUNCTIONS = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Power,
    classes.Division,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Conditional,
)


def mixed_parts(integrand: Expr, time: fem.Constant) -> list[Expr]:
    """The largest scalar parts in which the time meets something that varies in space.

    A field or u that is merely added or multiplied is left out, since it can make no pulse.
    """
    found: list[Expr] = []

    @cache
    def kinds(e: Expr) -> frozenset[str]:
        if e is time:
            return frozenset({"time"})
        if isinstance(e, classes.FormArgument):
            return frozenset({"test" if isinstance(e, classes.Argument) else "field"})
        own = {"place"} if isinstance(e, classes.GeometricQuantity) else set()
        return frozenset(own.union(*map(kinds, e.ufl_operands)))

    @cache
    def visit(e: Expr) -> None:
        if not kinds(e) > {"time"}:
            return
        is_whole = isinstance(e, _FUNCTIONS) or (
            isinstance(e, classes.Sum | classes.Product)
            and all("time" in kinds(o) or "field" not in kinds(o) for o in e.ufl_operands)
        )
        if isinstance(e, classes.Condition):
            found.append(ufl.conditional(e, 1.0, 0.0))
        elif is_whole and "test" not in kinds(e) and not e.ufl_shape and not e.ufl_free_indices:
            found.append(e)
        else:
            for operand in e.ufl_operands:
                visit(operand)

    visit(integrand)
    # The functions refer to themselves, so their caches would keep the mesh until a collection.
    kinds.cache_clear()
    visit.cache_clear()
    return found


def compiled(parts: Sequence[Expr]) -> Program:
    """The program of scalar expressions, which may hold vectors and sums over indices."""

    def plain(e: Expr) -> Expr:
        has_indices = any(isinstance(node, classes.Indexed) for node in unique_pre_traversal(e))
        return expand_indices(e) if has_indices else e

    return Program([plain(part) for part in parts])


class Signals:
    """A program's results for the present values of all but the time. Making it is collective.

    The negative of each signal is one too, so that upper bounds alone tell all.

    Attributes:
        size: About how many numbers it computes for one time.
    """

    def __init__(self, program: Program, time: fem.Constant) -> None:
        self._program, mesh = program, time.ufl_domain().ufl_cargo()
        self._leaves = [None if e is time else _values(e, mesh) for e in program.leaves]
        self._counts = [2 * len(part.high) for part in self._parts(np.zeros(1), np.zeros(1))]
        self.size = len(program) * max(self._counts) + sum(self._counts)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values, (signals, times). NaN stands for any that is not finite."""
        values = self.bounds(times, times)[0]
        return np.where(np.isfinite(values), values, np.nan)

    def bounds(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Upper bounds on some intervals, (signals, intervals), and which may hold a switch."""
        parts = self._parts(starts, ends)
        # A switch that moves through the domain has no one time at which a step could end.
        switches = [part.may_switch[0] for part in parts if len(part.high) == 1]
        rows = [side for part in parts for side in (part.high, np.negative(part.low))]
        return np.vstack(rows), np.any([np.zeros(len(starts), bool), *switches], axis=0)

    def largest_of_each_part(self, values: np.ndarray) -> np.ndarray:
        """For each signal, the largest of the values that those of the same part have."""
        firsts = np.cumsum([0, *self._counts[:-1]])
        return np.maximum.reduceat(values, firsts).repeat(self._counts)

    def _parts(self, starts: np.ndarray, ends: np.ndarray) -> list[Interval]:
        results = self._program([leaf or Interval(starts, ends) for leaf in self._leaves])
        return [Interval(*np.broadcast_arrays(*bounds, starts[None])[:3]) for bounds in results]


def _values(leaf: Expr, mesh: Any) -> Interval:
    """A constant's value, or a column with samples of a leaf that ends with its whole range."""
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
