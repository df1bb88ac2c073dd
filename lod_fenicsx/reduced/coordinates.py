"""Moves between the coefficients of a learned space and the fine mesh."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.reduced.space import LearnedSpace
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import NO_VERTEX
from lod_fenicsx.spaces.projection import Projection


class Coordinates:
    """The reduced coordinates of a learned space. Its methods are collective.

    A *coarse vector* has an entry for each function that this rank owns.

    Attributes:
        is_free: Which entries the boundary values leave free.
        is_hat: Which belong to hat functions.
        hats_of: The same for each component.
    """

    def __init__(self, learned: LearnedSpace) -> None:
        self.learned, self.fine, self.comm = learned, learned.fine, learned.fine.comm
        self.layout = layout = learned.span.layout
        self.projection = Projection(layout)
        self._in, self._out = self.projection.matrix.createVecs()
        is_fixed = layout.vertices == NO_VERTEX
        hats = len(self.fine.fixed.vertices)
        is_fixed[:hats] = self.fine.fixed.vertices
        self.is_free, self.is_hat = ~is_fixed[layout.owned], layout.owned < hats
        components = np.arange(self.fine.components)[:, None]
        self.hats_of = self.is_hat & (layout.owned % self.fine.components == components)
        gauges = learned.blocks.values[:, self.fine.element.gauge_nodes]
        self._gauges = replace(learned.blocks, values=np.ascontiguousarray(gauges))

    def vector(
        self, hats: np.ndarray, lifts: np.ndarray, learned: np.ndarray | None = None
    ) -> np.ndarray:
        """The coarse vector with these coefficients, which all ranks hold whole."""
        learned = np.zeros(self.learned.counts.sum()) if learned is None else learned
        return np.concatenate([hats, learned, lifts])[self.layout.owned]

    def by_label(self, x: np.ndarray) -> np.ndarray:
        """The coefficients of the functions that reach this rank's cells."""
        coefficients, self._in.array[:] = np.zeros(len(self.layout.vertices)), x
        self.projection.spread(self._in, coefficients)
        return coefficients

    def function(self, x: np.ndarray) -> np.ndarray:
        """Φx."""
        return self.learned.blocks.combine(self.by_label(x))

    def gauge(self, x: np.ndarray) -> np.ndarray:
        """Φx at the gauge nodes of each local cell."""
        return self._gauges.combine(self.by_label(x))

    def tested(self, vectors: np.ndarray) -> np.ndarray:
        """Φᵀr, for a residual on each local cell."""
        return self.summed([(self.learned.blocks, vectors)])

    def summed(self, parts: Iterable[tuple[CellBlocks, np.ndarray]]) -> np.ndarray:
        """The sum of some blocks' products with their cells' vectors."""
        labels, terms = [np.zeros(0, np.int64)], [np.zeros(0)]
        for blocks, vectors in parts:
            labels.append(blocks.labels)
            terms.append(blocks.dot(vectors))
        self.projection.sum_into(self._out, np.concatenate(labels), np.concatenate(terms))
        return self._out.array_r.copy()

    def times(self, operator: PETSc.Mat | PETSc.PC, x: np.ndarray) -> np.ndarray:
        """A matrix or a preconditioner applied to x."""
        self._in.array[:] = x
        (operator.apply if isinstance(operator, PETSc.PC) else operator.mult)(self._in, self._out)
        return self._out.array_r.copy()

    def dot(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The product of one or more coarse vectors with x."""
        return total(self.comm, np.asarray(rows @ x, float))
