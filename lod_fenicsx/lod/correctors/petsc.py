"""The plain corrector solver: each patch is one PETSc saddle-point system [A Cᵀ; C 0]."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.condense import CellSystems, Solutions
from lod_fenicsx.lod.correctors.patches import PatchBatch
from lod_fenicsx.runtime.petsc_options import (
    PetscOptions,
    explained,
    factorization_package,
    reason_name,
)

#: What follows the problem's prefix in the options of the patches' KSP.
PREFIX = "corrector_"


class PetscSolver:
    """A `PatchSolver`. The fields are named `corrector` and `multiplier` for a field split."""

    name = "petsc"
    condenses = False

    def __init__(self, space: FineSpace, options: PetscOptions) -> None:
        self._space, self._element = space, space.element
        self._options = options
        dofmap, nodes = space.element.dofmap.astype(np.int64), space.element.node_count
        pairs = (dofmap[:, :, None] * nodes + dofmap[:, None, :]).ravel()
        entries, self._entry_of = np.unique(pairs, return_inverse=True)
        self._rows, self._columns = np.divmod(entries, nodes)
        self._has_pivoting = factorization_package(1) != "petsc"

    def width(self, loads: int) -> int:
        return len(self._rows) + (self._element.vertex_count + loads) * self._element.node_count

    def pack(self, cells: np.ndarray, systems: CellSystems, out: np.ndarray) -> None:
        for row, matrices, border in zip(out, *systems, strict=True):
            row[:] = np.append(np.bincount(self._entry_of, matrices.ravel()), border)

    def solve(self, batch: PatchBatch, sums: Solutions) -> Iterator[int]:
        groups, slots = batch.groups, len(self._element.slots)
        order = self._element.shared_order(self._space.topology.cells[batch.cells])
        solved = None
        for start, stop in zip(batch.first[:-1], batch.first[1:], strict=True):
            cells = batch.member_slot[start:stop]
            unknowns = self._number_nodes(groups[start:stop, :slots], order[cells])
            if unknowns.max() >= 0:
                if (patch := (cells.tobytes(), groups[start:stop].tobytes())) != solved:
                    system = self._assemble(batch.data[cells], unknowns, groups[start:stop, slots:])
                    solved, solutions = patch, np.pad(self._solve(*system), ((0, 0), (0, 1)))
                for solution, rows in zip(solutions, batch.target_rows[start:stop].T, strict=True):
                    sums.values[rows[rows >= 0]] += solution[unknowns[rows >= 0]]
            yield 1

    def recover(self, systems: CellSystems, ranges: np.ndarray, sums: Solutions) -> None:
        """Nothing was condensed."""

    def _number_nodes(self, groups: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Return the unknown at each node of each member, or -1."""
        element = self._element
        skeleton, slot = element.skeleton_count, element.shared_slots
        names = np.full((len(groups), element.node_count), -1)
        shared = groups[:, slot] * skeleton + np.arange(skeleton) - element.slot_start[slot]
        np.put_along_axis(names, order, np.where(groups[:, slot] >= 0, shared, -1), axis=1)
        interior = names[:, skeleton:]
        interior[:] = names.max() + 1 + np.arange(interior.size).reshape(interior.shape)
        names[names >= 0] = np.unique(names[names >= 0], return_inverse=True)[1]
        return names

    def _assemble(
        self, data: np.ndarray, unknowns: np.ndarray, border_groups: np.ndarray
    ) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """Return A, C and the loads."""
        count, corners = unknowns.max() + 1, self._element.vertex_count
        borders = data[:, len(self._rows) :].reshape(len(data), -1, self._element.node_count)
        rows, columns = unknowns[:, self._rows], unknowns[:, self._columns]
        stiffness = _matrix(data[:, : len(self._rows)], rows, columns, (count, count))
        multipliers, shape = border_groups[:, :corners, None], (border_groups.max() + 1, count)
        constraints = _matrix(borders[:, :corners], multipliers, unknowns[:, None], shape)
        centre = np.argmax(border_groups[:, -1])
        loads = np.zeros((borders.shape[1] - corners, count + 1))
        loads[:, unknowns[centre]] = borders[centre, corners:]
        return stiffness, constraints, loads[:, :count]

    def _solve(
        self, stiffness: sparse.csr_array, constraints: sparse.csr_array, loads: np.ndarray
    ) -> np.ndarray:
        # The system is scaled to a unit diagonal and to constraint rows of unit length, so that
        # units and contrast do not affect the pivoting.
        scale = sparse.diags_array(stiffness.diagonal() ** -0.5)
        if not self._has_pivoting:
            # The unknowns are then eliminated in the order given, so put them in a narrow band.
            scale = scale.tocsc()[:, csgraph.reverse_cuthill_mckee(stiffness, True)]
        constraints = _independent_rows(constraints @ scale)
        count, extra = constraints.shape[::-1]
        places = np.arange(extra + 1)
        zero = sparse.csr_array((np.zeros(extra), places[:-1], places), (extra, extra))
        blocks = [[scale.T @ stiffness @ scale, constraints.T], [constraints, zero]]
        system = sparse.block_array(blocks, format="csr")
        system.sort_indices()
        csr = system.indptr.astype(PETSc.IntType), system.indices.astype(PETSc.IntType), system.data
        matrix = PETSc.Mat().createAIJ(system.shape, csr=csr, comm=PETSc.COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        ksp = self._create_ksp(matrix, count, extra)
        x, b = matrix.createVecs()
        solutions = np.empty_like(loads)
        with explained(_failure), ExitStack() as cleanup:
            cleanup.callback(ksp.destroy)
            self._options.run(ksp, ksp.setUp, PREFIX)
            with self._options.applied():
                for k, load in enumerate(loads):
                    b.array[:count] = scale.T @ load
                    ksp.solve(b, x)
                    if (code := ksp.getConvergedReason()) < 0:
                        raise _failure(reason_name(PETSc.KSP.ConvergedReason, code))
                    solutions[k] = scale @ x.array_r[:count]
        return solutions

    def _create_ksp(self, matrix: PETSc.Mat, count: int, extra: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOptionsPrefix(self._options.prefix + PREFIX)
        ksp.setOperators(matrix)
        self._options.choose_solver(ksp, "cholesky", PREFIX)
        if not self._has_pivoting:
            # The multipliers must stay last: their pivots are zero until the rest is eliminated.
            ksp.getPC().setFactorOrdering("natural")
        ksp.setTolerances(rtol=1e-12)
        self._options.configure(ksp)
        pc = ksp.getPC()
        if pc.getType() == "fieldsplit":
            pc.setFieldSplitIS(
                ("corrector", PETSc.IS().createStride(count, comm=PETSc.COMM_SELF)),
                ("multiplier", PETSc.IS().createStride(extra, count, 1, comm=PETSc.COMM_SELF)),
            )
        elif pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps":
            pc.setFactorSetUpSolverType()
            # MUMPS delays the zero pivots of the multipliers, and then needs more than its default
            # 20% of spare work space.
            pc.getFactorMatrix().setMumpsIcntl(14, 200)
        return ksp


def _failure(reason: str) -> ConvergenceError:
    return ConvergenceError(
        f"PETSc's factorization or solve of a patch failed: {reason}. "
        f"Check the options that start with {PREFIX}."
    )


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Sum the entries whose row and column are not -1."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = (rows >= 0) & (columns >= 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def _independent_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return unit rows that span the row space. With refinement 1 or 2, many are redundant."""
    from scipy.linalg.lapack import dpstrf

    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    matrix = sparse.diags_array(1 / lengths[lengths > 0]) @ matrix[np.flatnonzero(lengths)]
    if matrix.shape[0] == 0:
        return matrix
    _, pivots, rank, _ = dpstrf((matrix @ matrix.T).toarray(), tol=1e-13)
    return matrix[pivots[:rank] - 1]
