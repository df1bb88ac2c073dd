"""A direct solver for small distributed matrices, of which each rank factors a whole copy."""

from petsc4py import PETSc

from lod_fenicsx.runtime.petsc_options import PetscOptions

#: Up to this many rows, the copy is factored as fast as MUMPS factors the distributed matrix. A
#: solve is then 4 to 40 times faster, since MUMPS takes 0.25 ms on two ranks for any matrix.
LARGEST_REPLICATED = 2000


class ReplicatedCholesky:
    """Solves with a symmetric matrix, as a KSP does. Collective.

    Attributes:
        ksp: The solver of this rank's copy.
    """

    def __init__(self, matrix: PETSc.Mat, options: PetscOptions) -> None:
        copy = matrix.getRedundantMatrix(matrix.comm.size, PETSc.COMM_SELF)
        # An entry that is zero up to rounding may be stored on one side of the diagonal only, and
        # PETSc's ordering crashes on such a pattern.
        copy.axpy(1.0, copy.transpose(PETSc.Mat()))
        copy.scale(0.5)
        copy.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self.ksp.setOperators(copy)
        options.choose_solver(self.ksp, "cholesky", package="petsc")
        self.ksp.getPC().setFactorOrdering("nd")
        self.ksp.setUp()
        self._gather, self._load = PETSc.Scatter.toAll(matrix.createVecLeft())
        self._solution = self._load.duplicate()
        self._own_rows = slice(*matrix.getOwnershipRange())

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._gather.scatter(load, self._load)
        self.ksp.solve(self._load, self._solution)
        solution.array[:] = self._solution.array_r[self._own_rows]
