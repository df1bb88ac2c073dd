"""Plain DOLFINx on the fine mesh: the reference solution, and the safety net of `tolerance`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import NonlinearProblem, assign
from petsc4py import PETSc

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CompilerOptions
from lod_fenicsx.forms.domains import as_dolfinx_sees_it
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.linear.choice import LARGEST_LU
from lod_fenicsx.runtime import petsc_versions
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.runtime.petsc_options import PetscOptions, explained, reason_name


def solve_fine(
    F: ufl.Form,
    u: fem.Function,
    bcs: Sequence[fem.DirichletBC],
    options: PetscOptions,
    compiler: CompilerOptions | None = None,
    space: FineSpace | None = None,
) -> list[float]:
    """Solve to rounding from the guess in u, and return the outflows by condition and component.

    Args:
        space: The space of `bcs`. Periodic sides, inactive cells and several quadrature rules
            need it.
    """
    rule = _SmallStep(None if space is None else space.composition.masks)
    F = symbolic.lowered(with_fixed_quadrature(F))
    if space is not None:
        F = as_dolfinx_sees_it(F, space.hierarchy)
        if space.hierarchy.seam is None and space.hierarchy.active is None:
            space = None
        else:
            bcs = [_all_conditions(space, u)]
    settings = {"petsc_options_prefix": options.prefix, **vars(compiler or CompilerOptions())}
    problem = NonlinearProblem(F, u, bcs=list(bcs), J=symbolic.jacobian(F, u), **settings)
    periodic = _PeriodicProblem(problem, space) if space and space.hierarchy.seam else None
    snes, V = (periodic or problem).solver, u.function_space
    ksp = snes.getKSP()
    is_large = V.dofmap.index_map.size_global * V.dofmap.bs > LARGEST_LU[V.mesh.topology.dim]
    if is_large and not options.any_under("pc_gamg_threshold"):
        options = PetscOptions(options.prefix, {"pc_gamg_threshold": 0.02, **options.values})
    if space is not None and V.dofmap.bs > 1 and space.hierarchy.active is not None:
        # Pieces that hang on a single node can turn freely.
        options = PetscOptions(options.prefix, {"mat_mumps_icntl_24": 1, **options.values})
    if is_large and 1 < V.dofmap.bs == V.mesh.topology.dim and periodic is None:
        problem.A.setNearNullSpace(_near_null_space(V))
    options.choose_solver(ksp, None if is_large else "lu")
    ksp.setTolerances(rtol=1e-7, max_it=2000)
    snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0, max_it=100)
    petsc_versions.allow_any_growth(snes)
    snes.setLineSearchPreCheck(rule.measure)
    snes.setConvergenceTest(rule.test)
    options.configure(snes)
    for bc in bcs:
        bc.set(u.x.array)
    with explained(lambda why: ConvergenceError(f"Plain DOLFINx failed: {why}")):
        options.run(ksp, (periodic or problem).solve)
    # The line search cannot lower a residual that is at the level of rounding.
    if snes.getConvergedReason() < 0 and not rule.is_small:
        reason = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
        raise ConvergenceError(f"Plain DOLFINx did not converge on the fine mesh: {reason}.")
    return _outflows(problem.F, u, bcs) if space is None else _shared_outflows(problem.F, space)


def _all_conditions(space: FineSpace, u: fem.Function) -> fem.DirichletBC:
    """Return one condition for both periodic sides, which also fixes the inactive nodes."""
    values, nodes = space.read(u), space.fixed.nodes
    values[space.fixed.indices] = space.fixed.values()
    space.write(values, u)
    nodes = nodes if space.inactive_nodes is None else nodes | space.inactive_nodes
    return space.fixed.condition(nodes, u.copy())


def _shared_outflows(residual: fem.Form, space: FineSpace) -> list[float]:
    """Return the outflows of a space's conditions. The copies of a node share its term equally."""
    vector = fem.assemble_vector(residual)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    terms = -vector.array[space.dofs] / space.summed(np.ones(space.dofs.shape))
    return total(space.comm, space.fixed.indicators @ terms[space.fixed.indices]).tolist()


def _outflows(residual: fem.Form, u: fem.Function, bcs: Sequence[fem.DirichletBC]) -> list[float]:
    vector = fem.assemble_vector(residual)
    vector.scatter_reverse(la.InsertMode.add)
    owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in bcs)]
    sharing, count = np.bincount(np.concatenate([np.zeros(0, int), *owned])), vector.block_size
    outflows = [
        np.bincount(dofs % count, -vector.array[dofs] / sharing[dofs], count) for dofs in owned
    ]
    return total(u.function_space.mesh.comm, np.array(outflows, float).ravel()).tolist()


def _near_null_space(V: fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the rigid motions, which multigrid needs for elasticity."""
    dim, owned = V.mesh.topology.dim, V.dofmap.index_map.size_local
    points = np.ascontiguousarray(V.tabulate_dof_coordinates()[:owned, :dim]).ravel()
    coordinates = PETSc.Vec().createWithArray(points, bsize=dim, comm=V.mesh.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)


class _SmallStep:
    """Stops when Newton's step is tiny beside the range of each field, whatever its unit."""

    def __init__(self, masks: np.ndarray | None) -> None:
        self._masks, self.is_small = np.ones((1, 1), bool) if masks is None else masks, False

    def measure(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        comm, count = x.comm.tompi4py(), self._masks.shape[1]
        u, change = (vector.array_r.reshape(-1, count) for vector in (x, step))
        parts = [(u[:, own], -u[:, own], np.abs(change[:, own])) for own in self._masks]
        top, depth, size = np.array([[largest(comm, v) for v in part] for part in parts]).T
        self.is_small = (size <= 1e-8 * (top + depth) + 1e-13 * max(*top, *depth)).all()
        return False

    def test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if self.is_small or norms[2] == 0:
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if iteration >= snes.max_it else reasons.CONVERGED_ITERATING


class _PeriodicProblem:
    """Solves Pᵀ F(Px) = 0, where P copies each value on a lower periodic side to its twins.

    It wraps the problem of the plain box in a SNES of its own, `solver`. It is collective.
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
    """Return P, with a row for each dof and a column for each dof that repeats no other."""
    owned, numbers = space.dof_counts[0], fem.Function(space.V)
    is_first = space.write(~space.repeated_nodes()).x.array[:owned] > 0
    counts = space.comm.allgather(int(is_first.sum()))
    numbers.x.array[:owned] = sum(counts[: space.comm.rank]) + is_first.cumsum() - 1
    columns = space.write(space.read(numbers)).x.array[:owned].astype(PETSc.IntType)
    sizes = space.dof_counts, (counts[space.comm.rank], sum(counts))
    csr = np.arange(owned + 1, dtype=PETSc.IntType), columns, np.ones(owned)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.V.mesh.comm)
