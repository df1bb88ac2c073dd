"""The nonlinear system in the coarse unknowns, assembled from the fine form.

With u(x) = offset + Ψx, its residual is Φᵀ F(u(x)) and its Jacobian is Φᵀ J(u(x)) Ψ. Galerkin's
method has Ψ = Φ. The Petrov-Galerkin method has the hat functions as Ψ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import Layout
from lod_fenicsx.spaces.multiscale import MultiscaleSpace, hat_blocks
from lod_fenicsx.spaces.projection import Projection


@dataclass(frozen=True)
class Ansatz:
    """The functions among which a solution is sought, and what they are tested with.

    Attributes:
        span: The space of the test functions Φ.
        offset: A fine function.
        start: The first guess of x at each label. At fixed vertices it holds the boundary values.
        petrov: Whether Ψ holds the hat functions.
    """

    span: MultiscaleSpace
    offset: np.ndarray
    start: np.ndarray
    petrov: bool = False


class CoarseSystem:
    """The residual and the Jacobian as distributed PETSc objects, for spaces of one layout.

    Attributes:
        u: The fine function at which the residual was last evaluated.
        vectors: F(u) on each local cell.
        magnitude: The sum of the magnitudes of the cells' contributions to the residual.
        is_exact: Whether J is the derived Jacobian, and not one that the user has given.
    """

    def __init__(self, layout: Layout) -> None:
        self.space, self.layout, self._projection = layout.fine, layout, Projection(layout)
        self.matrix = self._projection.matrix
        self.magnitude, self._evaluated_at = self.matrix.createVecs()

    def use(self, residual: Residual, ansatz: Ansatz, is_exact: bool = False) -> None:
        """Set the problem for the following evaluations."""
        self._residual, self._ansatz, self._has_entries = residual, ansatz, False
        self._coefficients, given = ansatz.start.copy(), residual.equation.given_jacobian
        self.u, self.vectors = np.empty_like(ansatz.offset), np.empty_like(ansatz.offset)
        self._jacobian = residual.equation.jacobian if is_exact or given is None else given
        self.is_exact = self._jacobian is not given

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Φᵀ F(u(x))."""
        projection = self._projection
        projection.spread(x, self._coefficients)
        # In low-memory mode each pass recomputes the basis, so it assembles the Jacobian too.
        self._has_entries = self._ansatz.span.is_recomputed
        if self._has_entries:
            projection.clear()
        labels, terms = [np.zeros(0, np.int64)], [np.zeros(0)]
        with event("Residual"):
            for test, trial in self._blocks():
                cells = test.cells
                self.u[cells] = u = trial.combine(self._coefficients, self._ansatz.offset[cells])
                self.vectors[cells] = vectors = self._residual.on_cells(cells, u)
                labels.append(test.labels)
                terms.append(test.dot(vectors))
                if self._has_entries:
                    self._add_jacobian(test, trial)
        label, term = np.concatenate(labels), np.concatenate(terms)
        projection.sum_into(out, label, term)
        projection.sum_into(self.magnitude, label, np.abs(term))
        x.copy(self._evaluated_at)

    def move_to(self, x: PETSc.Vec) -> None:
        """Make `u` the function of x, if the last residual was evaluated elsewhere."""
        if not x.equal(self._evaluated_at):
            self.residual(x, x.duplicate())

    def assemble_jacobian(self, x: PETSc.Vec) -> None:
        """matrix = Φᵀ J(u(x)) Ψ."""
        self.move_to(x)
        with event("Jacobian"):
            if not self._has_entries:
                self._projection.clear()
                for test, trial in self._blocks():
                    self._add_jacobian(test, trial)
            self._projection.assemble(self._ansatz.span.idle)

    def _blocks(self) -> Iterator[tuple[CellBlocks, CellBlocks]]:
        """The test and trial functions, a few cells at a time."""
        for test in self._ansatz.span.blocks():
            yield test, hat_blocks(self.space, test.cells) if self._ansatz.petrov else test

    def _add_jacobian(self, test: CellBlocks, trial: CellBlocks) -> None:
        unknown = self._residual.equation.u
        elements = self._jacobian.elements(test.cells, {unknown: self.u[test.cells]})
        self._projection.add(test, self.space.matrices(elements), trial)
        if self._ansatz.span.may_be_dependent:
            self._projection.stiffen(test, elements)
