"""Solve a nonlinear problem with a rough coefficient, and then again for a new source."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import lod_fenicsx as lod

coarse = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
meshes = lod.NestedMesh(coarse, refinement=16)  # .coarse and .fine are DOLFINx meshes
V = fem.functionspace(meshes.fine, ("Lagrange", 1))
u, f, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x, g = ufl.SpatialCoordinate(meshes.fine), ufl.grad(u)
c = 1.1 + ufl.sin(150 * x[0]) * ufl.sin(150 * x[1])
F = (c * (1 + ufl.dot(g, g)) * ufl.dot(g, ufl.grad(v)) - f * v) * ufl.dx(degree=2)
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

problem = lod.MultiscaleProblem(F, u, meshes, bcs=[fem.dirichletbc(0.0, left, V)], tolerance=1e-4)
for source in (lambda x: x[0], lambda x: 3 * x[1] ** 2):
    f.interpolate(source)
    problem.solve()  # updates u; the second call reuses the first one's set-up
    outflow, error = problem.boundary_fluxes()[0], problem.report.estimated_error
    if coarse.comm.rank == 0:
        print(f"outflow {outflow:.4f}, solver's error {error:.0e}")
