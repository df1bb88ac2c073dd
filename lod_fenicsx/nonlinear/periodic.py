"""A DOLFINx problem on a periodic box, as a SNES of its own.

With P copying each value on the lower sides to its twins, it solves Pᵀ F(Px) = 0.
"""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem, assign
from petsc4py import PETSc

from lod_fenicsx.forms.space import FineSpace


class PeriodicProblem:
    """Wraps the problem of the plain box. Its methods are collective.

    Attributes:
        solver: The SNES.
    """

    def __init__(self, problem: NonlinearProblem, space: FineSpace) -> None:
        self._problem, self._copy = problem, (copy := _copying_matrix(space))
        self._x, whole = copy.createVecs()
        inner, A, b = problem.solver, problem.A, problem.b

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            copy.mult(x, problem.x)
            inner.computeFunction(problem.x, b)
            copy.multTranspose(b, out)

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Mat, __: PETSc.Mat) -> None:
            copy.mult(x, problem.x)
            inner.computeJacobian(problem.x, A)
            A.ptap(copy, result=out)

        assign(problem.u, problem.x)
        whole.set(1.0)
        copy.multTranspose(problem.x, self._x)
        copy.multTranspose(whole, counts := self._x.duplicate())
        self._x.pointwiseDivide(self._x, counts)
        inner.computeJacobian(problem.x, A)
        self.solver = PETSc.SNES().create(space.comm)
        self.solver.setOptionsPrefix(inner.getOptionsPrefix())
        self.solver.setFunction(residual, self._x.duplicate())
        self.solver.setJacobian(jacobian, A.ptap(copy))

    def solve(self) -> None:
        """Solve, and update u."""
        self.solver.solve(None, self._x)
        self._copy.mult(self._x, self._problem.x)
        self._problem.x.ghostUpdate()
        assign(self._problem.x, self._problem.u)


def _copying_matrix(space: FineSpace) -> PETSc.Mat:
    """P, with a row for each dof and a column for each that is no repetition of another."""
    owned, numbers = space.dof_counts[0], fem.Function(space.V)
    is_first = space.write(~space.repeated_nodes()).x.array[:owned] > 0
    counts = space.comm.allgather(int(is_first.sum()))
    numbers.x.array[:owned] = sum(counts[: space.comm.rank]) + is_first.cumsum() - 1
    columns = space.write(space.read(numbers)).x.array[:owned].astype(PETSc.IntType)
    sizes = space.dof_counts, (counts[space.comm.rank], sum(counts))
    csr = np.arange(owned + 1, dtype=PETSc.IntType), columns, np.ones(owned)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.V.mesh.comm)
