"""PETSc's solvers for a symmetric sparse matrix: a factorization, or algebraic multigrid."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.parallel import combined, largest
from lod_fenicsx.runtime.petsc_options import (
    PetscOptions,
    explained,
    factorization_package,
    negative_pivots,
)

#: Up to this many rows, each rank factors a whole copy as fast as MUMPS factors the distributed
#: matrix. A solve is then 4 to 40 times faster, since MUMPS takes 0.25 ms on two ranks for any.
LARGEST_REPLICATED = 2000
# The smoothers down and up are each other's transposes, which keeps the cycle symmetric. The rest
# is the sparse coarsening and interpolation of De Sterck, Falgout, Nolting and Yang (2008).
_BOOMERAMG = {
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
}
# In 3D the coarse levels would be so dense that their set-up took most of the time.
_BOOMERAMG_3D = {"strong_threshold": 0.7, "agg_nl": 1}
# A mass term below this share of the diagonal dominates no level of a mesh that fits in a node.
_NOTABLE_MASS = 1e-6
# One symmetric step of Gauss-Seidel beats Chebyshev's smoother, and needs no eigenvalue.
_GAMG = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
# Without a threshold, GAMG's aggregates join materials of any contrast.
_GAMG |= {"pc_gamg_threshold": 0.01}


class SparseSolver:
    """A KSP that is set up for a symmetric matrix. Its methods are collective.

    Args:
        is_direct: Whether to factor the matrix, if this PETSc can.
        may_replicate: Whether each rank may factor its own copy of a small matrix.
        cycle: Makes the KSP one cycle of multigrid. Without it, an iteration runs to convergence.

    Attributes:
        is_exact: Whether the matrix is factored.
        is_indefinite: Whether the factors have shown that the matrix is not positive definite.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: PetscOptions,
        is_direct: bool,
        may_replicate: bool,
        cycle: Callable[[PETSc.KSP], dict[str, object]] | None = None,
    ) -> None:
        comm, self._gather = matrix.comm, None
        is_small = matrix.getSize()[0] <= LARGEST_REPLICATED and not options.any_under("")
        if is_direct and is_small and may_replicate:
            self._replicate(matrix, options)
        else:
            self._ksp = ksp = PETSc.KSP().create(comm)
            ksp.setOptionsPrefix(options.prefix)
            ksp.setOperators(matrix)
            ksp.setTolerances(rtol=1e-8)
            if cycle is None or (is_direct and factorization_package(comm.size)):
                options.choose_solver(ksp, "cholesky" if is_direct else None)
            else:
                given = set(options.given())
                if "pc_hypre_boomeramg_relax_type_all" in given:
                    # The smoothers of the two directions would override the user's choice.
                    given |= {f"pc_hypre_boomeramg_relax_type_{way}" for way in ("down", "up")}
                defaults = {key: value for key, value in cycle(ksp).items() if key not in given}
                options = PetscOptions(options.prefix, {**defaults, **options.values})
            options.configure(ksp)
            with explained(lambda why: ConvergenceError(f"PETSc's set-up failed: {why}")):
                options.run(ksp, ksp.setUp)
        self.is_exact = self._ksp.getPC().getType() in ("lu", "cholesky")
        self.is_indefinite = negative_pivots(self._ksp)

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self._gather is None:
            self._ksp.solve(load, solution)
            return
        self._gather.scatter(load, self._load)
        self._ksp.solve(self._load, self._solution)
        solution.array[:] = self._solution.array_r[self._own_rows]

    def _replicate(self, matrix: PETSc.Mat, options: PetscOptions) -> None:
        copy = matrix.getRedundantMatrix(matrix.comm.size, PETSc.COMM_SELF)
        # An entry that is zero up to rounding may be stored on one side of the diagonal only, and
        # PETSc's ordering crashes on such a pattern.
        copy.axpy(1.0, copy.transpose(PETSc.Mat()))
        copy.scale(0.5)
        copy.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(copy)
        options.choose_solver(ksp, "cholesky", package="petsc")
        ksp.getPC().setFactorOrdering("nd")
        ksp.setUp()
        if matrix.comm.size > 1:
            self._gather, self._load = PETSc.Scatter.toAll(matrix.createVecLeft())
            self._solution = self._load.duplicate()
            self._own_rows = slice(*matrix.getOwnershipRange())


class SparseSystem:
    """A matrix with its solver, on arrays of this rank's rows. It is its own `krylov.Space`."""

    def __init__(self, matrix: PETSc.Mat, solver: SparseSolver) -> None:
        self.comm, self._matrix, self._solver = matrix.comm.tompi4py(), matrix, solver
        self._vectors = matrix.createVecs()

    @property
    def space(self) -> "SparseSystem":
        return self

    @property
    def diagonal(self) -> np.ndarray:
        return self._matrix.getDiagonal().array.copy()

    def zeros(self) -> np.ndarray:
        return np.zeros(self._vectors[0].getLocalSize())

    def dot(self, function: np.ndarray, residual: np.ndarray) -> float:
        return combined(self.comm, np.vdot(function, residual))

    def multiply(self, function: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._through(self._matrix.mult, function, out)

    def solve(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._through(self._solver.solve, residual, out)

    def _through(self, call: Callable[..., None], given: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._vectors[0].array[:] = given
        call(*self._vectors)
        out[:] = self._vectors[1].array_r
        return out


def has_boomeramg() -> bool:
    """Whether this PETSc was built with hypre."""
    return PETSc.Sys.hasExternalPackage("hypre")


def multigrid_cycle(
    dim: int, motions: Callable[[], Iterable[PETSc.Vec]], ksp: PETSc.KSP
) -> dict[str, object]:
    """Choose BoomerAMG for a scalar if PETSc has it, and otherwise GAMG. Return its options.

    Args:
        motions: Gives the constants and the rigid motions, which GAMG needs.
    """
    matrix = ksp.getOperators()[0]
    ksp.setType("preonly")
    if matrix.getBlockSize() == 1 and has_boomeramg():
        ksp.getPC().setType("hypre")
        settings = _BOOMERAMG | (_BOOMERAMG_3D if dim == 3 else {})
        if _has_a_mass_term(matrix):
            # That term can end the coarsening early. The last level then gets one step of the
            # smoother down, which must be symmetric by itself.
            settings |= dict.fromkeys(("relax_type_down", "relax_type_up"), "l1scaled-SOR/Jacobi")
        return {f"pc_hypre_boomeramg_{key}": value for key, value in settings.items()}
    ksp.getPC().setType("gamg")
    vectors: list[PETSc.Vec] = []
    for vector in motions():
        size = vector.norm()
        for other in 2 * vectors:
            vector.axpy(-vector.dot(other), other)
        if vector.normalize() > NOISE * size:
            vectors.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
    return dict(_GAMG)


def summed_matrix(
    comm: MPI.Comm,
    held: sparse.csr_array,
    numbers: tuple[np.ndarray, np.ndarray],
    block: int,
    shift: float,
) -> PETSc.Mat:
    """Sum all ranks' rows, and raise the diagonal by the share `shift`. Collective.

    Args:
        held: Rows with global columns, each of which has its diagonal entry.
        numbers: The global number of each of those rows, and each rank's first number.
    """
    names, first = numbers
    own = held if comm.size == 1 else _sent_to_owners(comm, held, names, first)
    csr = *(a.astype(PETSc.IntType, copy=False) for a in (own.indptr, own.indices)), own.data
    matrix = PETSc.Mat().createAIJ(((own.shape[0], first[-1]),) * 2, block, csr=csr, comm=comm)
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array_r == 0] = largest(comm, diagonal.array_r)
    diagonal.scale(1 + shift)
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _sent_to_owners(
    comm: MPI.Comm, held: sparse.csr_array, names: np.ndarray, first: np.ndarray
) -> sparse.csr_array:
    """Send each row to its owner by its global number, and return the sums of this rank's rows."""
    owners, start = np.searchsorted(first, names, "right") - 1, first[comm.rank]
    outgoing: list[Any] = [None] * comm.size
    for rank in set(np.unique(owners).tolist()) - {comm.rank}:
        terms = held[owners == rank].tocoo()
        outgoing[rank] = names[owners == rank][terms.row], terms.col, terms.data
    own = held[owners == comm.rank].tocoo()
    parts = [(own.row + start, own.col, own.data), *filter(None, comm.alltoall(outgoing))]
    rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    # Unlike a sum of matrices, this keeps the entries that are zero, and so a symmetric pattern.
    return sparse.csr_array((entries, (rows - start, columns)), shape=own.shape)


def _has_a_mass_term(matrix: PETSc.Mat) -> bool:
    """Whether most rows have a positive sum. Those of a diffusion have one only at its rim."""
    ones, sums = matrix.createVecs()
    ones.set(1.0)
    matrix.mult(ones, sums)
    count = np.count_nonzero(sums.array_r > _NOTABLE_MASS * matrix.getDiagonal().array_r)
    return 2 * combined(matrix.comm.tompi4py(), float(count)) > matrix.getSize()[0]
