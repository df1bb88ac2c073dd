"""Plain DOLFINx on the fine mesh, for the demos' --reference."""

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem


def fine_problem(F: ufl.Form, u: fem.Function, bcs: list[fem.DirichletBC]) -> NonlinearProblem:
    options = {
        "snes_rtol": 1e-10,
        "snes_linesearch_type": "bt",
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    return NonlinearProblem(F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="fine_")


def integral(form: fem.Form) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))


class Distance:
    """The H¹ seminorm of u - reference relative to that of reference, at their present values."""

    def __init__(self, u: fem.Function, reference: fem.Function) -> None:
        self._u, self._reference = u, reference
        self._work = fem.Function(u.function_space)
        self._energy = fem.form(ufl.grad(self._work) ** 2 * ufl.dx)

    def __call__(self) -> float:
        self._work.x.array[:] = self._reference.x.array
        size = integral(self._energy)
        self._work.x.array[:] -= self._u.x.array
        return (integral(self._energy) / size) ** 0.5
