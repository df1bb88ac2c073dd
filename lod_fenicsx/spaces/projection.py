"""Sums the cells' products with a space's functions into distributed vectors and matrices."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.products import CellMatrices, Functions, SparseMatrix, project_elements
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.runtime.petsc_versions import SummedMatrix
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import Layout

_SHIFT = np.finfo(float).eps


class Projection:
    """Work space for Φᵀr and ΦᵀJΨ in any space of one layout. Building it is collective.

    No fine data is exchanged, since a cell's contribution needs only its own block of Φ.

    Attributes:
        matrix: What `assemble` has made last.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, comm = layout, layout.fine.comm
        reach = layout.reach[:, layout.local]
        pattern = reach.T.tocsr() @ reach
        pattern.sort_indices()
        indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
        self._local = SparseMatrix(indptr, indices, np.zeros(pattern.nnz))
        unknowns = layout.unknowns[layout.local].astype(PETSc.IntType)
        self._sum = SummedMatrix(comm, layout.sizes, unknowns, indptr, indices)
        self.matrix = self._sum.matrix
        self._shared = SharedVector(comm, layout.sizes[0], unknowns)

    def spread(self, x: PETSc.Vec, coefficients: np.ndarray) -> None:
        """Copy x to the labels of `coefficients` that this rank's cells need. Collective."""
        coefficients[self.layout.local] = self._shared.spread(x)

    def sum_into(self, out: PETSc.Vec, labels: np.ndarray, terms: np.ndarray) -> None:
        """Sum all ranks' terms at the unknowns of their labels. Collective."""
        positions = self.layout.local_position[labels] + 1
        self._shared.sum_into(out, np.bincount(positions, terms, len(self.layout.local) + 1)[1:])

    def clear(self) -> None:
        """Start a new matrix."""
        self._local.data[:] = 0.0

    def add(self, tests: CellBlocks, matrices: CellMatrices, trials: CellBlocks) -> None:
        """Add ΦᵀJΨ of some cells, where J has the given element matrices."""
        work = aligned((2 * matrices.nodes + 4) * (np.diff(trials.first).max() + LANES + 2))
        functions = self._functions(tests), self._functions(trials)
        project_elements(matrices, *functions, self._local, work)

    def stiffen(self, functions: CellBlocks, elements: np.ndarray) -> None:
        """Raise the diagonal a little, so that dependent functions do not make it singular.

        The rise is a share of Σ_i J_ii φ_i², the size of the terms that cancel in φᵀJφ. It is
        as large as their rounding errors, and Newton's method removes its effect.
        """
        fine, rows = self.layout.fine, self.layout.local_position[functions.labels]
        diagonal = fine.assemble(np.abs(np.einsum("ckaa->cka", elements)))
        is_further = (functions.labels >= len(fine.fixed.vertices)) & (rows >= 0)
        terms = replace(functions, values=functions.values**2).dot(diagonal)
        np.add.at(self._local.data, self._diagonal[rows[is_further]], _SHIFT * terms[is_further])

    def assemble(self, idle: tuple[int, ...] = ()) -> None:
        """Sum all ranks' cells into `matrix`. Idle functions get a 1 on its diagonal."""
        if idle:
            rows = self.layout.local_position[list(idle)]
            self._local.data[self._diagonal[rows[rows >= 0]]] = 1.0
        self._sum.assemble(self._local.data)
        if self.layout.fine.inactive_nodes is not None:
            # Between inactive cells and a Dirichlet side, a function can be zero at all unknowns.
            diagonal = self.matrix.getDiagonal()
            diagonal.array[diagonal.array == 0] = 1.0
            self.matrix.setDiagonal(diagonal)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """Where each row's diagonal entry stands in the local matrix."""
        indptr, indices, _ = self._local
        return np.flatnonzero(indices == np.arange(len(indptr) - 1).repeat(np.diff(indptr)))

    def _functions(self, blocks: CellBlocks) -> Functions:
        return Functions(blocks.first, blocks.values, self.layout.local_position[blocks.labels])
