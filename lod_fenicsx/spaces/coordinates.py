"""Coarse unknowns x for the fine functions u(x) = offset + Ψx, and equations tested with Φ.

Galerkin's method has Ψ = Φ. The Petrov-Galerkin method has the hat functions as Ψ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import NO_VERTEX
from lod_fenicsx.spaces.multiscale import MultiscaleSpace, hat_blocks
from lod_fenicsx.spaces.projection import Projection

#: Evaluates a form on some local cells, given those cells and the values of u there.
OnCells = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Ansatz:
    """The functions among which a solution is sought, and what they are tested with.

    Attributes:
        span: The space of the test functions Φ.
        offset: A fine function.
        start: The first guess at each label. A label without an unknown keeps this value.
        petrov: Whether Ψ holds the hat functions.
    """

    span: MultiscaleSpace
    offset: np.ndarray
    start: np.ndarray
    petrov: bool = False


class Coordinates:
    """Maps between fine functions and *coarse vectors*, which hold this rank's unknowns.

    Its methods are collective.

    Args:
        projection: Work space for the ansatz's layout, if there is one already.

    Attributes:
        is_free: Which entries of a coarse vector the boundary values leave free.
        is_hat: Which entries belong to the first function of a vertex.
        hats_of: `is_hat` for each component by itself, (components, entries).
    """

    def __init__(self, ansatz: Ansatz, projection: Projection | None = None) -> None:
        self.ansatz = ansatz
        self.layout = layout = ansatz.span.layout
        self.fine = fine = layout.fine
        self.projection = projection or Projection(layout)
        is_fixed = (layout.vertices == NO_VERTEX) & layout.has_all_unknowns
        is_fixed[: len(fine.fixed.vertices)] = fine.fixed.vertices
        self.is_free = ~is_fixed[layout.owned]
        self.is_hat = layout.owned < len(fine.fixed.vertices)
        components = np.arange(fine.components)[:, None]
        self.hats_of = self.is_hat & (layout.owned % fine.components == components)

    def blocks(self) -> Iterator[tuple[CellBlocks, CellBlocks]]:
        """Yield Φ and Ψ, a few cells at a time."""
        for tests in self.ansatz.span.blocks():
            yield tests, hat_blocks(self.fine, tests.cells) if self.ansatz.petrov else tests

    def by_label(self, x: np.ndarray) -> np.ndarray:
        """Return the coefficients by label. Those that reach this rank's cells are taken from x."""
        return self.projection.spread(x, self.ansatz.start)

    def function(self, x: np.ndarray) -> np.ndarray:
        """Return u(x)."""
        u, coefficients = self.ansatz.offset.copy(), self.by_label(x)
        span = MultiscaleSpace.of_hats(self.fine) if self.ansatz.petrov else self.ansatz.span
        for trials in span.parts():
            u[trials.cells] = trials.combine(coefficients, u[trials.cells])
        return u

    def gauge(self, x: np.ndarray) -> np.ndarray:
        """Return Φx at the gauge nodes of each local cell."""
        return self._gauges.combine(self.by_label(x))

    def tested(self, vectors: np.ndarray) -> np.ndarray:
        """Return Φᵀr, for a residual r on each local cell."""
        parts = ((b, vectors[b.cells]) for b in self.ansatz.span.parts())
        return self.projection.summed((b.labels, b.dot(own)) for b, own in parts if own.any())

    def dot(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the product of one or more coarse vectors with x."""
        return total(self.fine.comm, np.asarray(rows @ x, float))

    @cached_property
    def _gauges(self) -> CellBlocks:
        nodes = np.tile(self.fine.element.gauge_nodes, (self.fine.hierarchy.cell_count, 1))
        return self.ansatz.span.at_nodes(nodes)


class FullQuadrature:
    """Φᵀ F(u(x)) and Φᵀ J(u(x)) Ψ, integrated on every fine cell. Its methods are collective.

    It serves one solve, during which the data of the forms must not change.

    Args:
        residual: Gives the vector of F on each coarse cell.
        jacobian: Gives the matrix of J on each child of those cells.

    Attributes:
        u: The fine function at which the residual was last evaluated.
        vectors: F(u) on each local cell.
    """

    def __init__(self, coords: Coordinates, residual: OnCells, jacobian: OnCells) -> None:
        self.coords = coords
        self._residual, self._jacobian = residual, jacobian
        self._span, self._projection = coords.ansatz.span, coords.projection
        self.u, self.vectors = np.empty(coords.fine.dofs.shape), np.empty(coords.fine.dofs.shape)
        self._evaluated_at: np.ndarray | None = None

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return Φᵀ F(u(x))."""
        coefficients, offset = self.coords.by_label(x), self.coords.ansatz.offset
        # In low-memory mode each pass recomputes the basis, so it assembles the Jacobian too.
        if self._span.is_recomputed:
            self._projection.clear()
        self._terms = []
        with event("Residual"):
            for tests, trials in self.coords.blocks():
                cells = tests.cells
                self.u[cells] = u = trials.combine(coefficients, offset[cells])
                self.vectors[cells] = vectors = self._residual(cells, u)
                self._terms.append((tests.labels, tests.dot(vectors)))
                if self._span.is_recomputed:
                    self._add_jacobian(tests, trials)
        self._evaluated_at = x.copy()
        return self._projection.summed(self._terms)

    def magnitudes(self) -> np.ndarray:
        """Return the sum of the magnitudes of the cells' terms in the last residual."""
        return self._projection.summed((labels, np.abs(terms)) for labels, terms in self._terms)

    def move_to(self, x: np.ndarray) -> None:
        """Evaluate the residual at x, unless the last evaluation was there."""
        last = self._evaluated_at
        if last is None or anywhere(self.coords.fine.comm, (x != last).any()):
            self.residual(x)

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """Return Φᵀ J(u(x)) Ψ, in the projection's own matrix."""
        self.move_to(x)
        with event("Jacobian"):
            if not self._span.is_recomputed:
                self._projection.clear()
                for tests, trials in self.coords.blocks():
                    self._add_jacobian(tests, trials)
            return self._projection.assemble(self._span.idle)

    def _add_jacobian(self, tests: CellBlocks, trials: CellBlocks) -> None:
        elements = self._jacobian(tests.cells, self.u[tests.cells])
        self._projection.add(tests, self.coords.fine.matrices(elements), trials)
        if self._span.may_be_dependent:
            self._projection.stiffen(tests, elements)
