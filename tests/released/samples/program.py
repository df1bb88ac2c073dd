"""A user's program: -div(c (1 + u² + uₓ²/8) ∇u) = f, with u given on two sides of a square."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import lod_fenicsx as lod

# The defaults of these three keywords may change, so the numbers do not rest on them.
EXPLICIT = {"layers": 1, "interpolation": "l2", "estimate": False}
METHODS = {
    "defaults": {},
    "layers_0": {"layers": 0},
    "layers_2": {"layers": 2},
    "galerkin": {"formulation": "galerkin"},
    "petrov_galerkin": {"formulation": "petrov_galerkin"},
    "newton": {"linearization": "newton", "linearize_at": "lod"},
    "kacanov": {"linearization": "kacanov", "linearize_at": "lod"},
    "zero": {"linearize_at": "zero"},
    "coarse_fem": {"linearize_at": "coarse_fem"},
    "lod_coarse": {"linearize_at": "lod_coarse"},
    "weighted": {"interpolation": "weighted"},
    "any_solver": {"corrector_solver": "auto"},
    "condensed": {"corrector_solver": "condensed"},
    "petsc": {"corrector_solver": "petsc"},
    "cascade": {"cascade": 1, "linearization": "kacanov"},
    "update_tolerance": {"update_tolerance": 0.1},
    "source_correction": {"source_correction": True},
    "estimate": {"estimate": True},
    "tolerance": {"tolerance": 1e-9},
    "absolute_tolerance": {"absolute_tolerance": 1e-11},
    "low_memory": {"low_memory": True},
    "reused_jacobian": {"reuse_jacobian": True},
    "fresh_jacobian": {"reuse_jacobian": False},
}


class Program:
    def __init__(self):
        self.meshes = lod.NestedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), 3)
        V = fem.functionspace(self.meshes.fine, ("Lagrange", 1))
        self.c = fem.Function(fem.functionspace(self.meshes.fine, ("DG", 0)))
        self.c.interpolate(lambda x: 1.2 + np.sin(23 * x[0] + 11 * x[1]))
        self.f = fem.Constant(self.meshes.fine, 4.0)
        self.u, self.point, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.point.interpolate(lambda x: x[0] * x[1])
        self.conductivity = self.c * (1 + self.u**2 + ufl.grad(self.u)[0] ** 2 / 8)
        flux = self.conductivity * ufl.grad(self.u)
        self.F = (ufl.dot(flux, ufl.grad(v)) - self.f * v) * ufl.dx(degree=2)
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
        self.bcs = [fem.dirichletbc(0.0, left, V), fem.dirichletbc(0.5, right, V)]

    def problem(self, **keywords):
        return lod.MultiscaleProblem(self.F, self.u, self.meshes, bcs=self.bcs, **keywords)

    def problem_with_own_tensor(self):
        return self.problem(**EXPLICIT, linearization=self.conductivity, linearize_at=self.point)


def moment(function):
    """A weighted sum that does not depend on the order of the dofs. It needs a single rank."""
    x = function.function_space.tabulate_dof_coordinates()
    return float(function.x.array @ (2 + np.sin(7 * x[:, 0] + 3 * x[:, 1])))


def solved(problem):
    return [moment(problem.solve()), moment(problem.upscaled()), *problem.boundary_fluxes()]
