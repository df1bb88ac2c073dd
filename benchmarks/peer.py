"""The peer: plain DOLFINx with SNES on the fine mesh. It does not import lod_fenicsx.

Run as a script, it solves the `periodic` example and writes the solution for ParaView.
"""

import sys
from functools import reduce
from itertools import count
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from dolfinx.fem.petsc import NonlinearProblem, interpolation_matrix
from petsc4py import PETSc
from problems import Problem, unit_box
from scipy import sparse

_ONCE = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
# One symmetric Gauss-Seidel step beat the default Chebyshev smoother, and AMF the other orderings.
_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
_SMOOTHER |= {"mg_levels_ksp_max_it": 1}
_GAMG = _SMOOTHER | {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}
_TWO_LEVELS = _SMOOTHER | {"pc_type": "mg"}
_GMG = _TWO_LEVELS | {"pc_mg_galerkin": "both"}
_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
_BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
_BOOMERAMG |= {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel"}
_HYPRE = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMERAMG.items()}
_AGGRESSIVE = _HYPRE | {"pc_hypre_boomeramg_agg_nl": 1}

#: All are inexact Newton-Krylov methods. The benchmark takes the fastest for each figure.
#: Unless it is renewed, the first preconditioner or factorization is kept.
SOLVERS: dict[str, dict[str, Any]] = {
    "gamg": _GAMG | _ONCE,
    "gamg-renewed": _GAMG,
    "gmg": _GMG | _ONCE,
    "gmg-renewed": _GMG,
    "hypre": _HYPRE | _ONCE,
    "hypre-renewed": _HYPRE,
    "hypre-aggressive": _AGGRESSIVE | _ONCE,
    "hypre-aggressive-renewed": _AGGRESSIVE,
    "mumps": _MUMPS | _ONCE,
    "mumps-renewed": _MUMPS,
    "mumps-metis": _MUMPS | _ONCE | {"mat_mumps_icntl_7": 5},
    # For degree 2: one smoothing step, and algebraic multigrid only at degree 1.
    "gamg-linear": _TWO_LEVELS
    | _ONCE
    | {f"mg_coarse_{key}": value for key, value in _GAMG.items()},
    "hypre-linear": _TWO_LEVELS
    | _ONCE
    | {f"mg_coarse_{key}": value for key, value in _HYPRE.items()},
}
#: The chord method keeps the first Jacobian too, which suits a mild law with many loads.
SOLVERS |= {
    f"{name}-chord": SOLVERS[name] | {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    for name in ("gmg", "hypre", "hypre-aggressive", "mumps")
}

#: PETSc keeps options for good, so each solver needs a prefix of its own.
PREFIXES = (f"peer{k}_" for k in count())


def available(*names: str) -> list[str]:
    """Those of some solvers that this PETSc has."""
    missing = tuple(p for p in ("hypre", "mumps") if not PETSc.Sys.hasExternalPackage(p))
    return [name for name in names if not name.startswith(missing)]


def settings(name: str, dim: int) -> dict[str, Any]:
    """The options of a solver."""
    is_hypre_in_3d = name.startswith("hypre") and dim == 3
    key = "mg_coarse_" * name.endswith("linear") + "pc_hypre_boomeramg_strong_threshold"
    return SOLVERS[name] | ({key: 0.5} if is_hypre_in_3d else {})


def fine_problem(
    problem: Problem, solver: str, extra: dict[str, Any] | None = None, prefix: str = "peer_"
) -> NonlinearProblem:
    """Stops at PETSc's default relative residual of 1e-8."""
    options = {"ksp_type": "cg", "ksp_rtol": 1e-3, "snes_error_if_not_converged": True}
    options |= settings(solver, problem.u.function_space.mesh.topology.dim)
    if problem.is_linear and not problem.u.ufl_shape and solver.startswith("gamg"):
        options |= {"mg_coarse_" * solver.endswith("linear") + "pc_gamg_threshold": 0.02}
    if problem.law == "cubic":
        # Backtracking on the residual's norm stalls on fine meshes, and full steps converge.
        options |= {"snes_linesearch_type": "basic", "ksp_norm_type": "unpreconditioned"}
        options |= {"ksp_rtol": 1e-2, "snes_divergence_tolerance": "unlimited"}
    if problem.law == "richards":
        options |= {"ksp_type": "gmres", "ksp_pc_side": "right", "snes_linesearch_type": "basic"}
        options["pc_type"] = options["pc_type"].replace("cholesky", "lu")
    options |= extra or {}
    if options.get("snes_type") == "ksponly":
        options.pop("snes_linesearch_type", None)
    # The element matrices of degree 2 take a large share of the time.
    jit = {"cffi_extra_compile_args": ["-O3", "-march=native"]} if problem.degree > 1 else None
    fine = NonlinearProblem(
        problem.F, problem.u, bcs=problem.bcs, petsc_options_prefix=prefix, jit_options=jit
    )
    if solver.endswith("linear"):
        _set_degrees(fine.solver, problem)
    elif options["pc_type"] == "mg":
        _set_grids(fine.solver.getKSP().getPC(), problem)
    # DOLFINx would take the options away again before GAMG and MUMPS read theirs.
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    fine.solver.setFromOptions()
    if problem.u.ufl_shape:
        fine.A.setNearNullSpace(_rigid_motions(problem.u.function_space))
    if problem.law != "richards":
        fine.A.setOption(PETSc.Mat.Option.SPD, True)
        fine.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return fine


def _rigid_motions(V: fem.FunctionSpace) -> PETSc.NullSpace:
    dim = V.mesh.topology.dim
    points = V.tabulate_dof_coordinates()[:, :dim].ravel()
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(points, bsize=dim))


def _set_degrees(snes: PETSc.SNES, problem: Problem) -> None:
    """Make degree 1 on the same cells the coarse level. Only on one rank."""
    V = problem.u.function_space
    spaces = [fem.functionspace(V.mesh, ("Lagrange", degree)) for degree in (1, problem.degree)]
    (scalar := interpolation_matrix(*spaces)).assemble()
    matrix = sparse.csr_array(scalar.getValuesCSR()[::-1])
    matrix.data[np.abs(matrix.data) < 1e-12] = 0.0
    matrix.eliminate_zeros()
    matrix = sparse.kron(matrix, sparse.eye_array(V.dofmap.bs), "csr")
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    up, pc = PETSc.Mat().createAIJ(matrix.shape, V.dofmap.bs, csr=csr), snes.getKSP().getPC()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, up)
    A, _, (assemble, args, keywords) = snes.getJacobian()

    def assemble_both(*given: Any) -> None:
        # PETSc's own Galerkin product would not get the rigid motions.
        assemble(*given, *args, **keywords)
        (coarse := A.ptap(up)).setOption(PETSc.Mat.Option.SPD, True)
        if V.dofmap.bs > 1:
            coarse.setNearNullSpace(_rigid_motions(spaces[0]))
        pc.getMGCoarseSolve().setOperators(coarse)

    snes.setJacobian(assemble_both, A)


def _set_grids(pc: PETSc.PC, problem: Problem) -> None:
    """Halve the grid down to 8 cells a side, with multilinear interpolation. Only on one rank."""
    dim, levels = problem.u.function_space.mesh.topology.dim, (problem.size // 8).bit_length()
    pc.setType("mg")
    pc.setMGLevels(levels)
    for level in range(1, levels):
        # Coarse grids have only their inner nodes. The finest has DOLFINx's boundary rows too.
        cells, is_finest = 8 * 2**level, level == levels - 1
        fine, coarse = np.arange(cells + 1)[:, None], np.arange(2, cells, 2)
        line = np.maximum(1 - np.abs(fine - coarse) / 2, 0)
        line = sparse.csr_array(line if is_finest else line[1:-1])
        matrix = reduce(sparse.kron, [line] * dim).tocsr()
        matrix.eliminate_zeros()
        matrix = matrix[problem.lattice()] if is_finest else matrix
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        pc.setMGInterpolation(level, PETSc.Mat().createAIJ(matrix.shape, csr=csr))


if __name__ == "__main__":
    periodic = Problem(unit_box("triangle", 256), "periodic")
    fine_problem(periodic, sys.argv[1]).solve()
    with io.VTKFile(MPI.COMM_WORLD, sys.argv[2], "w") as file:
        file.write_function(periodic.u)
