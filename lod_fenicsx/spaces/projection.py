"""Sums the cells' products with a space's functions into distributed vectors and matrices."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.products import CellMatrices, Functions, SparseMatrix, project_elements
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.precision import EPSILON
from lod_fenicsx.runtime.petsc_versions import SummedMatrix
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import Layout


class Projection:
    """Work space for Φᵀr and ΦᵀJΨ in any space of one layout. Its methods are collective.

    No fine data is exchanged, since a cell's contribution needs only its own block of Φ.

    Attributes:
        matrix: The result of the last `assemble`.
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
        self._in, self._out = self.matrix.createVecs()
        self._positions = layout.local_position + 1
        self._shared = SharedVector(comm, layout.sizes[0], unknowns)

    def spread(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return coefficients by label: x where this rank's cells need it, and else `others`."""
        self._in.array[:] = x
        coefficients = others.copy()
        coefficients[self.layout.local] = self._shared.spread(self._in)
        return coefficients

    def summed(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Sum all ranks' pairs of labels and terms, and return this rank's unknowns of the sum."""
        # The first entry collects the labels without an unknown.
        sums = np.zeros(len(self.layout.local) + 1)
        for labels, terms in parts:
            sums += np.bincount(self._positions[labels], terms, len(sums))
        self._shared.sum_into(self._out, sums[1:])
        return self._out.array_r.copy()

    def times(self, operator: PETSc.Mat | PETSc.PC, x: np.ndarray) -> np.ndarray:
        """Apply a matrix or a preconditioner to this rank's unknowns x."""
        self._in.array[:] = x
        (operator.apply if isinstance(operator, PETSc.PC) else operator.mult)(self._in, self._out)
        return self._out.array_r.copy()

    def zero_matrix(self) -> PETSc.Mat:
        """Return a new, assembled matrix with the pattern of `matrix`."""
        self.clear()
        return self.assemble().duplicate()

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
        np.add.at(self._local.data, self._diagonal[rows[is_further]], EPSILON * terms[is_further])

    def assemble(self, idle: tuple[int, ...] = ()) -> PETSc.Mat:
        """Sum all ranks' cells into `matrix`, and return it. Idle functions get the diagonal 1."""
        if idle:
            rows = self.layout.local_position[list(idle)]
            self._local.data[self._diagonal[rows[rows >= 0]]] = 1.0
        self._sum.assemble(self._local.data)
        if self.layout.fine.inactive_nodes is not None:
            # Between inactive cells and a Dirichlet side, a function can be zero at all unknowns.
            diagonal = self.matrix.getDiagonal()
            diagonal.array[diagonal.array == 0] = 1.0
            self.matrix.setDiagonal(diagonal)
        return self.matrix

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """Where each row's diagonal entry stands in the local matrix."""
        indptr, indices, _ = self._local
        return np.flatnonzero(indices == np.arange(len(indptr) - 1).repeat(np.diff(indptr)))

    def _functions(self, blocks: CellBlocks) -> Functions:
        return Functions(blocks.first, blocks.values, self.layout.local_position[blocks.labels])
