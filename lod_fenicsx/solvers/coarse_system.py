"""The nonlinear system in the coarse unknowns, assembled from the fine form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.basis.basis import Basis, hat_blocks
from lod_fenicsx.basis.numbering import CoarseNumbering
from lod_fenicsx.correctors.blocks import CellBlocks
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.dense import aligned
from lod_fenicsx.kernels.products import project_elements
from lod_fenicsx.kernels.simd import LANES
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.runtime.progress import event


@dataclass(frozen=True)
class Ansatz:
    """The functions u = offset + Σ_z x_z φ_z + Σ_j y_j d_j, and what they are tested with.

    Attributes:
        basis: The test functions φ_z. None stands for the coarse finite elements.
        offset: A fine function.
        boundary: x_z at the fixed vertices.
        directions: The fine functions d_j, (local cells, count, nodes). Some may be zero.
        petrov: Whether u has the coarse finite elements in place of φ_z.
        identity: If not None, equal for two solves that have the same functions φ_z and d_j.
    """

    basis: Basis | None
    offset: np.ndarray
    boundary: np.ndarray
    directions: np.ndarray | None = None
    petrov: bool = False
    identity: Any = None


class CoarseSystem:
    """Φᵀ F(u) and Φᵀ J(u) Ψ as distributed PETSc objects.

    No fine data is exchanged: each coarse cell's contribution needs only its own block of Φ.

    Attributes:
        u: The fine function at which the residual was last evaluated.
        magnitude: The sum of the magnitudes of the cells' contributions to that residual.
    """

    def __init__(self, equation: Equation, layout: sparse.csr_array, extra: int) -> None:
        self._equation, self.space = equation, equation.space
        self.numbering = CoarseNumbering(self.space, extra)
        comm, dof = self.space.comm, self.numbering.dof
        reach = sparse.hstack([layout, np.ones((layout.shape[0], extra), bool)], format="csr")
        self._labels = np.flatnonzero(
            (np.bincount(reach.indices, minlength=len(dof)) > 0) & (dof >= 0)
        )
        self._index = np.full(len(dof), -1)
        self._index[self._labels] = np.arange(len(self._labels))
        reach = reach[:, self._labels]
        pattern = reach.T.tocsr() @ reach
        pattern.sort_indices()
        self._indptr, self._indices = (
            pattern.indptr.astype(np.int64),
            pattern.indices.astype(np.int32),
        )
        self._entries = np.zeros(pattern.nnz)

        dofs = dof[self._labels].astype(PETSc.IntType)
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes((self.numbering.sizes,) * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(dofs.repeat(np.diff(self._indptr)), dofs[self._indices])
        self.magnitude = self.matrix.createVecLeft()
        self._local = PETSc.Vec().createSeq(len(dofs), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(dofs, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.magnitude, wanted, self._local, None)
        self._evaluated_at = self.magnitude.duplicate()
        self.u = self.space.zeros()

    def use(self, ansatz: Ansatz) -> None:
        """Set the functions for the following evaluations."""
        self._ansatz, self._has_entries = ansatz, False
        self._coefficients = np.zeros(len(self._index))
        self._coefficients[: len(ansatz.boundary)] = ansatz.boundary
        self.u = np.empty_like(self.u)
        self._idle = np.zeros(0, np.int64)
        if ansatz.directions is not None:
            used = total(self.space.comm, ansatz.directions.any(axis=(0, 2)).astype(int))
            idle = self._index[len(ansatz.boundary) + np.flatnonzero(used == 0)]
            # The directions come last in every row, and so does their diagonal entry in theirs.
            idle = idle[idle >= 0]
            self._idle = self._indptr[idle + 1] - (len(self._labels) - idle)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Φᵀ F(u(x))."""
        equation, basis = self._equation, self._ansatz.basis
        self._scatter.scatter(x, self._local)
        self._coefficients[self._labels] = self._local.array_r
        # A pass over a basis that is not stored costs far more than a Jacobian on the way.
        self._has_entries = basis is not None and basis.stored is None
        if self._has_entries:
            self._entries[:] = 0.0
        labels, terms = [np.zeros(0, np.int64)], [np.zeros(0)]
        with event("Residual"):
            for test, trial in self._blocks():
                cells = test.cells
                self.u[cells] = u = trial.combine(self._coefficients, self._ansatz.offset[cells])
                vectors = self.space.assemble(equation.residual.elements(cells, {equation.u: u}))
                labels.append(test.labels)
                terms.append(test.dot(vectors))
                if self._has_entries:
                    self._add_jacobian(test, trial, u)
        index, term = self._index[np.concatenate(labels)] + 1, np.concatenate(terms)
        for vector, weights in ((out, term), (self.magnitude, np.abs(term))):
            self._local.array[:] = np.bincount(index, weights, len(self._labels) + 1)[1:]
            vector.set(0.0)
            self._scatter.scatter(self._local, vector, addv=True, mode=PETSc.ScatterMode.REVERSE)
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
                self._entries[:] = 0.0
                for test, trial in self._blocks():
                    self._add_jacobian(test, trial, self.u[test.cells])
            self._entries[self._idle] = 1.0
            self.matrix.setValuesCOO(self._entries)

    def _blocks(self) -> Iterator[tuple[CellBlocks, CellBlocks]]:
        """The test and trial functions, a few cells at a time."""
        ansatz, space = self._ansatz, self.space
        if ansatz.basis is None:
            tests = (hat_blocks(space, cells) for cells in space.hierarchy.chunks())
        else:
            tests = (blocks for blocks in ansatz.basis.blocks())
        for test in tests:
            if ansatz.directions is not None:
                test = test.extended(len(ansatz.boundary), ansatz.directions[test.cells])
            yield test, hat_blocks(space, test.cells) if ansatz.petrov else test

    def _add_jacobian(self, test: CellBlocks, trial: CellBlocks, u: np.ndarray) -> None:
        equation, pattern = self._equation, self.space.pattern
        width = np.diff(trial.first).max() + LANES
        project_elements(
            equation.jacobian.elements(test.cells, {equation.u: u}), pattern.children,
            test.first, test.values, self._index[test.labels],
            trial.first, trial.values, self._index[trial.labels],
            self._indptr, self._indices, self._entries,
            aligned((2 * pattern.node_count + 4) * (width + 2)),
        )  # fmt: skip


def search_directions(space: FineSpace, candidates: list[np.ndarray]) -> np.ndarray:
    """Orthogonal directions of height 1 that span the candidates. Dependent ones become zero."""
    directions = np.zeros((len(candidates), *space.dofs.shape))
    for k, candidate in enumerate(candidates):
        rest = candidate.copy()
        for other in directions[:k]:
            overlap, length = total(
                space.comm, np.array([np.vdot(other, v) for v in (rest, other)])
            )
            rest -= overlap / (length or 1.0) * other
        height = largest(space.comm, np.abs(rest))
        if height > 1e-6 * largest(space.comm, np.abs(candidate)):
            directions[k] = rest / height
    return directions.transpose(1, 0, 2)
