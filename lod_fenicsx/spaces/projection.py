"""Sums the cells' products with a space's functions into distributed vectors and matrices."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.products import Functions, SparseMatrix, project_elements
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.runtime.shared_vector import SharedVector
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import Layout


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
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes((layout.sizes,) * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(unknowns.repeat(np.diff(indptr)), unknowns[indices])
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

    def add(self, tests: CellBlocks, elements: np.ndarray, trials: CellBlocks) -> None:
        """Add ΦᵀJΨ of some cells, where J has the given element matrices."""
        fine = self.layout.fine
        work = aligned(
            (2 * fine.pattern.node_count + 4) * (np.diff(trials.first).max() + LANES + 2)
        )
        functions = self._functions(tests), self._functions(trials)
        project_elements(fine.matrices(elements), *functions, self._local, work)

    def assemble(self, idle: tuple[int, ...] = ()) -> None:
        """Sum all ranks' cells into `matrix`. Idle functions get a 1 on its diagonal."""
        indptr, indices, data = self._local
        for row in self.layout.local_position[list(idle)]:
            if row >= 0:
                columns = indices[indptr[row] : indptr[row + 1]]
                data[indptr[row] + np.searchsorted(columns, row)] = 1.0
        self.matrix.setValuesCOO(data)

    def _functions(self, blocks: CellBlocks) -> Functions:
        return Functions(blocks.first, blocks.values, self.layout.local_position[blocks.labels])
