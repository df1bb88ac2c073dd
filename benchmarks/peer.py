"""The peer: plain DOLFINx with SNES on the fine mesh. It does not import lod_fenicsx.

Run as a script, it solves the `periodic` example and writes the solution for ParaView.
"""

import sys
from typing import Any

from mpi4py import MPI

from dolfinx import io
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from problems import Problem, unit_box

_ONCE = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
_GAMG = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}
# One symmetric Gauss-Seidel step beat the default Chebyshev smoother, and AMF the other orderings.
_GAMG |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}

#: All are inexact Newton-Krylov methods. The benchmark takes the fastest for each figure.
SOLVERS: dict[str, dict[str, Any]] = {
    "gamg": _GAMG | _ONCE,
    "gamg-renewed": _GAMG,
    "mumps": _MUMPS | _ONCE,
    "mumps-renewed": _MUMPS,
}


def fine_problem(
    problem: Problem, solver: str, extra: dict[str, Any] | None = None, prefix: str = "peer_"
) -> NonlinearProblem:
    """Stops at PETSc's default relative residual of 1e-8."""
    options = {"ksp_type": "cg", "ksp_rtol": 1e-3, "snes_error_if_not_converged": True}
    options |= SOLVERS[solver] | (extra or {})
    if problem.law == "cubic":
        # Backtracking on the residual's norm stalls on fine meshes, and full steps converge.
        options |= {"snes_linesearch_type": "basic", "ksp_norm_type": "unpreconditioned"}
        options |= {"ksp_rtol": 1e-2, "snes_divergence_tolerance": "unlimited"}
    if problem.law == "richards":
        options |= {"ksp_type": "gmres", "ksp_pc_side": "right", "snes_linesearch_type": "basic"}
        options["pc_type"] = options["pc_type"].replace("cholesky", "lu")
    fine = NonlinearProblem(problem.F, problem.u, bcs=problem.bcs, petsc_options_prefix=prefix)
    # DOLFINx would take the options away again before GAMG and MUMPS read theirs.
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    fine.solver.setFromOptions()
    if problem.law != "richards":
        fine.A.setOption(PETSc.Mat.Option.SPD, True)
        fine.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return fine


if __name__ == "__main__":
    periodic = Problem(unit_box("triangle", 256), "periodic")
    fine_problem(periodic, sys.argv[1]).solve()
    with io.VTKFile(MPI.COMM_WORLD, sys.argv[2], "w") as file:
        file.write_function(periodic.u)
