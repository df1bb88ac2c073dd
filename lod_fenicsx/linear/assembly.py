"""Sums element matrices into the batched matrices of the coarse cells."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.tensors import tensors_of
from lod_fenicsx.kernels.batched import BATCH, BatchedMatrix, Stencil, assemble_cells, edge_energies
from lod_fenicsx.kernels.tensors import eigenvalue_means
from lod_fenicsx.linear.contrast import tensor_weights
from lod_fenicsx.linear.matrix import ElementMatrices, batched_zeros
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import ROW_ERROR
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import event


@lru_cache(maxsize=8)
def stencil_of(element: Element) -> Stencil:
    """Return the sparsity of a coarse cell's matrix."""
    nodes, children, slots = element.node_count, element.dofmap, slots_of(element)
    rows = np.arange(nodes, dtype=np.int32).repeat(np.diff(slots.indptr))
    is_above, width = rows < slots.indices, children.shape[1]
    edges = np.column_stack([rows[is_above], slots.indices[is_above]]).astype(np.int32)
    slots.data[rows > slots.indices] += len(edges)
    found = slots[children.repeat(width, axis=1).ravel(), np.tile(children, width).ravel()]
    return Stencil(edges, found.reshape(-1, width, width))


def slots_of(element: Element) -> sparse.csr_array:
    """Return a coarse cell's symmetric matrix, with the place where it is stored as each entry."""
    nodes, children = element.node_count, element.dofmap
    first = np.arange(0, children.size + 1, children.shape[1], dtype=np.int32)
    members = sparse.csr_array((np.ones(children.size, bool), children.ravel(), first))
    above = sparse.triu(members.T @ members, 1, "csr").sorted_indices()
    # A sum drops the entries that are zero, so the places count from 1 until it is done.
    places = np.arange(nodes + 1, nodes + 1 + above.nnz, dtype=np.int32)
    above = sparse.csr_array((places, above.indices, above.indptr), above.shape)
    slots = above + above.T + sparse.diags_array(np.arange(1, nodes + 1), dtype=np.int32)
    slots.data[:] -= 1
    return slots


def assemble_batches(
    fine: FineSpace, element: Element, form: ElementMatrices, cells: np.ndarray, with_means: bool
) -> tuple[BatchedMatrix, bool, np.ndarray | None]:
    """Return local cells' matrices, whether all ranks' are symmetric, and `TensorMeans.values`."""
    stencil, is_skew = stencil_of(element), False
    edges, batches = len(stencil.edges), -(-len(cells) // BATCH)
    # Memory that is never written costs nothing, so a symmetric form pays for no skew part.
    sides = 2 if element.components > 1 and fine.composition.has_several else 1
    is_one_vector = element.components > 1 and sides == 1
    symmetric = batched_zeros(batches, element.node_count + edges)
    values = BatchedMatrix(symmetric, batched_zeros(batches, sides * edges))
    means = np.empty((len(cells), element.pattern.child_count, 2)) if with_means else None
    with event("Assemble"):
        for places in fine.hierarchy.chunks(np.arange(len(cells))):
            rows = slice(places[0], places[-1] + 1)
            matrices = form(cells[rows])
            if assemble_cells(stencil, matrices, places[0], values) and not is_skew:
                is_skew = not (is_one_vector and _is_symmetric_but_for_rounding(matrices))
            if means is not None and element.components == 1:
                weights = tensor_weights(element)
                tensors = matrices.reshape(-1, len(weights)) @ weights
                eigenvalue_means(tensors[None], element.pattern.dim, means[rows])
            elif means is not None:
                basis = fine.composition.basis
                tensors = tensors_of(fine.hierarchy, matrices, cells[rows], basis)
                eigenvalue_means(tensors, len(basis), means[rows])
    if anywhere(fine.comm, is_skew):
        return values, False, means
    return BatchedMatrix(symmetric, np.zeros((0, edges, BATCH))), True, means


def _is_symmetric_but_for_rounding(matrices: np.ndarray) -> bool:
    """In rubber, the bulk terms round even the entries of a component that changes no volume."""
    skew = (matrices - matrices.mT).max(axis=(2, 3))
    return bool((skew <= ROW_ERROR * np.abs(matrices.diagonal(0, 2, 3)).max(axis=2)).all())


class BatchedLaplacian:
    """The scalar Laplacian, stored once for all batches of equal shapes. Building it is collective.

    Attributes:
        roundness: If u is a vector, how round each fine cell is. A regular cell has 1.
    """

    def __init__(self, fine: FineSpace) -> None:
        self._fine, count = fine, fine.hierarchy.cell_count
        first, self._which = _distinct_batches(fine.hierarchy)
        cells = (BATCH * first[:, None] + np.arange(BATCH)).ravel()
        scalar, form = fine.element.scalar, fine.norms.laplacian.elements
        (self._values, _), _, means = assemble_batches(
            fine, scalar, form, cells[cells < count], with_means=fine.components > 1
        )
        self.roundness: np.ndarray | float = 1.0
        if means is not None:
            places = (BATCH * self._which[:, None] + np.arange(BATCH)).ravel()[:count]
            self.roundness = (means[:, :, 0] / means[:, :, 1].clip(min=1e-300))[places]

    def energies(self, function: np.ndarray) -> np.ndarray:
        """Return |f|₁² of a batched function on each local cell."""
        fine, stencil = self._fine, stencil_of(self._fine.element.scalar)
        out = edge_energies(stencil, self._values, self._which, function, fine.components)
        return np.maximum(out, 0, out=out)[: fine.hierarchy.cell_count]


def _distinct_batches(hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """Return the first batch of each set of equal shapes, ascending, and each batch's set."""
    count = -(-hierarchy.cell_count // BATCH)
    # With few children, comparing two cells takes as long as assembling one.
    if hierarchy.active is not None or count < 2 or hierarchy.pattern.child_count <= BATCH:
        return np.arange(count), np.arange(count)
    corners = hierarchy.mesh.corners()
    sides = (corners[:, 1:] - corners[:, :1]).reshape(len(corners), -1)
    # Sides that agree to nine digits of the least height of a cell get the same number.
    longest = np.abs(sides).max()
    height = hierarchy.mesh.quadrature.cell_scales.min() / longest ** (corners.shape[2] - 1)
    digits = np.rint(sides / (1e-9 * max(height, 1e-9 * longest))).astype(np.int64)
    # A sum with random factors, which wraps round, tells such rows apart.
    factors = np.random.default_rng(0).integers(2**63, size=sides.shape[1] + BATCH)
    keys = np.zeros(count * BATCH, np.int64)
    keys[: len(sides)] = digits @ factors[BATCH:]
    # Each curved cell gets a key of its own.
    keys[hierarchy.mesh.curved] += (1 + hierarchy.mesh.curved) * factors[0]
    _, first, which = np.unique(keys.reshape(count, BATCH) @ factors[:BATCH], True, True)
    order = first.argsort()
    return first[order], order.argsort()[which]
