"""The two-level preconditioner M⁻¹ ≈ A⁻¹.

Cell interiors are eliminated exactly, which leaves the Schur complement S on the skeleton. There,

    B = Σ_z R_zᵀ (R_z S R_zᵀ)⁻¹ R_z    solves on each star, and
    Q = Φ (ΦᵀSΦ)⁻¹ Φᵀ                  solves in the coarse space.

That space holds the hat functions and the spectral modes, harmonic inside the cells. S⁻¹ is
replaced by Q + (I - QS) B (I - SQ), which is symmetric and positive definite without any damping.
"""

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.kernels.interiors import backward, forward
from lod_fenicsx.kernels.stars import ROW, solve_stars
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.sparse import SparseSolver
from lod_fenicsx.linear.stars.local_factors import LocalFactors
from lod_fenicsx.runtime.petsc_options import PetscOptions, coarse_factorization
from lod_fenicsx.runtime.progress import event

# The modes of neighbouring stars can be linearly dependent. Raising the coarse matrix's diagonal
# by this share of the terms that cancel in it keeps it definite in spite of rounding.
COARSE_SHIFT = 1e-13


class TwoLevel:
    """The factors of the symmetric part of one matrix. Its methods are collective.

    Args:
        options: The options of the coarse KSP.
        may_replicate: Whether each rank may factor its own copy of a small coarse matrix.
    """

    def __init__(
        self, local: LocalFactors, options: PetscOptions, may_replicate: bool = False
    ) -> None:
        skeleton, self._interiors, self._stars, functions = local
        self._skeleton, stars, counts = skeleton, skeleton.stars, np.diff(functions.first)
        self._work = np.zeros(stars.inner.max(initial=0) + ROW)
        with event("Coarse"):
            self._phi = skeleton.rows(counts, stars.inner, functions.values)
            self._s_phi = skeleton.rows(counts, np.diff(stars.first_node), functions.products)
            self._coarse = self._coarse_solver(functions.diagonal_energies, options, may_replicate)
        self._load, self._rest, self._solution = (skeleton.vector() for _ in range(3))
        self._coarse_load = self._phi.createVecLeft()
        self._coarse_rest, self._x = self._coarse_load.duplicate(), self._coarse_load.duplicate()
        self._local = np.zeros(len(skeleton.indices) + 1)

    def apply(self, residual: np.ndarray, out: np.ndarray, only_coarse: bool = False) -> np.ndarray:
        """out = M⁻¹ residual, both batched. The residual at fixed nodes is ignored, and out is 0.

        Args:
            only_coarse: Give the solution in the coarse space alone.
        """
        skeleton, shared, local = self._skeleton, self._skeleton.shared, self._local
        local[:] = 0.0
        pinned = skeleton.pinned
        reactions, residual[pinned] = residual[pinned], 0.0
        forward(skeleton.elimination, self._interiors, residual, out, skeleton.positions, local)
        residual[pinned] = reactions
        shared.sum_into(self._load, local[:-1])
        self._phi.mult(self._load, self._coarse_load)
        if only_coarse:
            out[:] = 0.0
            self._solution.set(0.0)
        else:
            self._solve_stars()
        self._phi.multTransposeAdd(self._solve_coarse(), self._solution, self._solution)
        local[:-1], local[-1] = shared.spread(self._solution), 0.0
        backward(skeleton.elimination, self._interiors, skeleton.positions, local, out)
        out[pinned] = 0.0
        return out

    def _solve_stars(self) -> None:
        """solution = B (I - SQ) load, and subtract ΦᵀS solution from the coarse load."""
        skeleton, local = self._skeleton, self._local
        self._s_phi.multTranspose(self._solve_coarse(), self._rest)
        self._rest.aypx(-1.0, self._load)
        local[:] = 0.0
        rest = skeleton.shared.spread(self._rest)
        solve_stars(skeleton.stars, self._stars, rest, local, self._work)
        skeleton.shared.sum_into(self._solution, local[:-1])
        self._s_phi.mult(self._solution, self._coarse_rest)
        self._coarse_load.axpy(-1.0, self._coarse_rest)

    def _solve_coarse(self) -> PETSc.Vec:
        if self._coarse is not None:
            self._coarse.solve(self._coarse_load, self._x)
        return self._x

    def _coarse_solver(
        self, diagonal_energies: np.ndarray, options: PetscOptions, may_replicate: bool
    ) -> SparseSolver | None:
        if not self._phi.getSize()[0]:
            return None
        fine = self._skeleton.space.fine
        matrix = self._s_phi.matMult(self._phi.transpose(PETSc.Mat()))
        diagonal = matrix.getDiagonal()
        diagonal.array[:] += COARSE_SHIFT * diagonal_energies
        matrix.setDiagonal(diagonal)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        is_direct = coarse_factorization(int((~fine.fixed.vertices).sum()), fine.pattern.dim)
        solver = SparseSolver(matrix, options, is_direct, may_replicate)
        if fine.components > 1 and solver.is_indefinite:
            # A positive tensor on strains does not make a compressed body stable.
            raise NotDefinite("The coarse matrix is not positive definite.")
        return solver
