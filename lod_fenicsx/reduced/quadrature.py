"""One term N(u) of an equation at coarse cost, in any stored multiscale space.

N is split into its linearization at a reference solution u* and a remainder. The first is an exact
coarse matrix and vector. Only the remainder is integrated by sampled quadrature, with weights w_e:

    Φᵀ N(Φx) ≈ Σ_e (1 - w_e) Φᵀ [N_e(u*) + J_e(u*) (Φx - u*)] + Σ_e w_e Φᵀ N_e(Φx).

The weights are fitted to earlier solutions, one coarse cell at a time, by the energy-conserving
sampling and weighting (ECSW) of Farhat, Avery, Chapman and Cortial. A linear term has no remainder,
and so no samples.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.convergence.loop import CoarseSystem
from lod_fenicsx.forms.cell_form import Values
from lod_fenicsx.forms.sampled import SampledForm
from lod_fenicsx.kernels.cubature import Integrands, choose_weights, subtract_linearization
from lod_fenicsx.kernels.products import CellMatrices
from lod_fenicsx.precision import NOISE
from lod_fenicsx.reduced.term import Term
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.coordinates import Coordinates, FullQuadrature
from lod_fenicsx.spaces.layout import NO_VERTEX

#: The largest number of samples in a coarse cell, for each of its vertices.
SAMPLES_PER_VERTEX = 6
# A polynomial of a higher degree can stay unnoticed and then rise steeply, as at a threshold.
_MILD_DEGREE = 3


class Snapshot(NamedTuple):
    """An accurate solution, with its H¹ seminorm and the constants that it was found for."""

    u: np.ndarray
    size: float
    constants: Values


class Reference(NamedTuple):
    """The coefficients of u*, with its constants and the values of the Functions in the terms."""

    x: np.ndarray
    constants: Values
    functions: Values


class ReducedTerm:
    """The sampled quadrature of a term in a Galerkin ansatz. Its methods are collective.

    It is a `CoarseSystem`, unless coarse cells are too small for sampling: see `quadrature`.

    Args:
        snapshots: The solutions on which the quadrature is trained.
        accuracy: The share of the remainder that the quadrature may miss.
        samples: The largest number of samples in a coarse cell, for each of its vertices.

    Attributes:
        reference_vectors: N(u*) on each local cell.
    """

    def __init__(
        self,
        coords: Coordinates,
        term: Term,
        reference: Reference,
        snapshots: Sequence[Snapshot],
        accuracy: float,
        samples: int = SAMPLES_PER_VERTEX,
    ) -> None:
        self._coords = coords
        self._term = term
        self._reference = reference
        self._is_linear = not term.jacobian.reads(term.u)
        if self._is_linear:
            snapshots = [s for s in snapshots if self._differ(term.residual.constants, s.constants)]
        self._most = samples * coords.fine.element.scalar.vertex_count
        self._has_room = samples >= SAMPLES_PER_VERTEX
        # A sample costs as much as two fine cells of the full quadrature.
        self._is_sampled = not snapshots or coords.fine.pattern.child_count > 2 * self._most
        u, self._offset = coords.function(reference.x), np.zeros_like(reference.x)
        if self._is_sampled:
            self.reference_vectors = self._train(u, snapshots, accuracy)
        else:
            self.reference_vectors = self.vectors(u, reference.constants)
        self.anchor(reference.x, self.reference_vectors, reference.constants)

    @property
    def is_exact(self) -> bool:
        """Whether there is no remainder for the present constants."""
        return self._is_linear and not self._differ(self._term.residual.constants)

    @property
    def has_exact_sum(self) -> bool:
        """Whether N(u; 1), which enters the balance, is exact for the present constants."""
        is_linear, constants = self._term.balance
        return is_linear and not self._differ(constants)

    @property
    def may_hide_events(self) -> bool:
        """Whether the term could act between two checks in a way that neither of them shows.

        That is ruled out only if sources, sinks and storage are affine in u, the flux is a
        polynomial of low degree, and no constant has changed.
        """
        is_mild = self._term.balance[0] and self._term.degree <= _MILD_DEGREE
        return not is_mild or self._differ(self._term.residual.constants)

    def quadrature(self) -> CoarseSystem:
        """Return the cheapest quadrature, for one solve."""
        return self if self._is_sampled else self.full_quadrature(self._coords)

    def full_quadrature(self, coords: Coordinates) -> FullQuadrature:
        """Return the quadrature on every fine cell, for one solve."""
        term = self._term
        return FullQuadrature(
            coords,
            lambda cells, u: coords.fine.assemble(term.residual.elements(cells, term.values(u))),
            lambda cells, u: term.jacobian.elements(cells, term.values(u)),
        )

    def vectors(self, u: np.ndarray, constants: Values | None = None) -> np.ndarray:
        """Return N(u) on each local cell. With `constants`, for the data of an earlier solve."""
        data = {} if constants is None else {**self._reference.functions, **constants}
        term = self._term
        return self._coords.fine.vectors(term.residual, {term.u: u}, {**data, **term.held})

    def residual(self, x: np.ndarray, constants: Values | None = None) -> np.ndarray:
        """Return the approximation of Φᵀ N(u(x)), by default for the present constants."""
        projection = self._coords.projection
        result = projection.times(self._matrix, x) + self._offset
        if self._samples:
            coefficients = self._coords.by_label(x)
            values = {**(constants or {}), **self._term.held}
            result += projection.summed(s.tested(coefficients, values) for s in self._samples)
        return result

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """Return the derivative of `residual`, which the caller must not change."""
        if not self._samples:
            return self._matrix
        projection, coefficients = self._coords.projection, self._coords.by_label(x)
        projection.clear()
        for samples in self._samples:
            if len(samples.blocks.cells):
                matrices = samples.matrices(coefficients, self._term.held)
                projection.add(samples.blocks, matrices, samples.blocks)
        matrix = projection.assemble()
        matrix.axpy(1.0, self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix

    def anchor(self, x: np.ndarray, vectors: np.ndarray, constants: Values | None = None) -> None:
        """Make the approximation exact at x, where N has these fine vectors."""
        if self._is_sampled:
            self._offset = self._offset + self._coords.tested(vectors) - self.residual(x, constants)

    def _differ(self, constants: Sequence, values: Values | None = None) -> bool:
        """Whether the constants' present values, or else `values`, differ from the reference's."""
        known = self._reference.constants
        differ = (
            not np.array_equal(c.value if values is None else values[c], known[c])
            for c in constants
            if c not in self._term.held
        )
        return anywhere(self._coords.fine.comm, any(differ))

    def _train(self, u: np.ndarray, snapshots: Sequence[Snapshot], accuracy: float) -> np.ndarray:
        """Choose the samples, assemble the linearization at u = u*, and return N(u*)."""
        coords, term = self._coords, self._term
        fine, projection = coords.fine, coords.projection
        kinds = [kind for kind in ("cell", "boundary") if term.residual.has(kind)]
        weights = {kind: np.zeros((len(u), fine.pattern.child_count)) for kind in kinds}
        vectors = fine.zeros()
        projection.clear()
        for blocks in coords.ansatz.span.blocks():
            cells, matrices = blocks.cells, []
            values = term.values(u[cells], self._reference.constants)
            own = self._fitted(blocks)
            for kind in kinds:
                residual = term.residual.elements(cells, values, kind)
                jacobian = term.jacobian.elements(cells, values, kind)
                if snapshots:
                    rests = self._remainders(cells, kind, (u[cells], residual, jacobian), snapshots)
                    integrands = Integrands(rests, fine.element.dofmap, own.first, own.values)
                    chosen = np.zeros(jacobian.shape[:2])
                    choose_weights(integrands, self._most, accuracy, chosen)
                    weights[kind][cells] = chosen
                    jacobian *= 1 - chosen[:, :, None, None]
                vectors[cells] += fine.assemble(residual)
                matrices.append(jacobian)
            projection.add(blocks, fine.matrices(reduce(np.add, matrices)), blocks)
        self._matrix = projection.assemble(coords.ansatz.span.idle).copy()
        self._samples = [
            _Samples(coords, term, kind, weights[kind])
            for kind in kinds
            if anywhere(fine.comm, weights[kind].any())
        ]
        return vectors

    def _fitted(self, blocks: CellBlocks) -> CellBlocks:
        """Return the functions to which weights are fitted. Few samples ignore the small tails."""
        if self._has_room:
            return blocks
        at = self._coords.layout.vertices[blocks.labels, None]
        corners = self._coords.fine.topology.cell_vertices[blocks.cells[blocks.row_cells]]
        return blocks.only(((at == corners) | (at == NO_VERTEX)).any(axis=1))

    def _remainders(
        self,
        cells: np.ndarray,
        kind: str,
        at_reference: tuple[np.ndarray, np.ndarray, np.ndarray],
        snapshots: Sequence[Snapshot],
    ) -> np.ndarray:
        """Return the remainders, (cells, snapshots, children, dofs), scaled to 1 in each cell.

        A snapshot close to u* has a tiny remainder, but with the shape of the larger ones to come.
        """
        u, residual, jacobian = at_reference
        rests = np.empty((len(cells), len(snapshots), *residual.shape[1:]))
        matrices = self._coords.fine.matrices(jacobian)
        for k, snapshot in enumerate(snapshots):
            own = snapshot.u[cells]
            values = self._term.values(own, snapshot.constants)
            rests[:, k] = self._term.residual.elements(cells, values, kind)
            subtract_linearization(matrices, residual, own - u, rests, k)
        sizes = np.sqrt(np.einsum("ckea,ckea->ck", rests, rests))
        noise = NOISE * np.sqrt(np.einsum("cea,cea->c", residual, residual))[:, None]
        is_useful = (noise < sizes) & (sizes < np.inf)
        rests[~is_useful] = 0.0
        rests /= np.where(is_useful, sizes, 1.0)[:, :, None, None]
        return rests


class _Samples:
    """One kind of a term's integrals, on the children that have a weight.

    Args:
        weights: (local cells, children).

    Attributes:
        blocks: The space's functions at the dofs of the samples.
    """

    def __init__(self, coords: Coordinates, term: Term, kind: str, weights: np.ndarray) -> None:
        self._term, counts = term, np.count_nonzero(weights, axis=1)
        cells = np.flatnonzero(counts)
        # Every cell gets equally many samples. The samples that it does not need have the weight 0.
        children = np.argsort(weights == 0, axis=1, kind="stable")[:, : counts.max(initial=0)]
        dofs = coords.fine.element.dofmap[children]
        nodes = dofs.reshape(len(dofs), dofs.shape[1] * dofs.shape[2])
        self.blocks = coords.ansatz.span.at_nodes(nodes).on(cells)
        self._offset = np.take_along_axis(coords.ansatz.offset, nodes, axis=1)[cells]
        self._weights = np.take_along_axis(weights, children, axis=1)[cells]
        self._shape = len(cells), *dofs.shape[1:]
        self._where = term.u, kind, cells, children[cells]
        self._residual = SampledForm(term.residual, *self._where)

    def tested(self, coefficients: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the blocks' labels, and their products with the weighted element vectors."""
        u = self.blocks.combine(coefficients, self._offset.copy())
        elements = self._residual.elements(u.reshape(self._shape), values)
        elements *= self._weights[:, :, None]
        return self.blocks.labels, self.blocks.dot(elements.reshape(u.shape))

    def matrices(self, coefficients: np.ndarray, values: Values) -> CellMatrices:
        """Return the weighted element matrices of the Jacobian."""
        u = self.blocks.combine(coefficients, self._offset.copy())
        elements = self._jacobian.elements(u.reshape(self._shape), values)
        elements *= self._weights[:, :, None, None]
        dofmap = np.arange(u.shape[1], dtype=np.int32).reshape(self._shape[1:])
        return CellMatrices(elements, dofmap, u.shape[1])

    @cached_property
    def _jacobian(self) -> SampledForm:
        return SampledForm(self._term.jacobian, *self._where)
