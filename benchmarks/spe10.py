"""Flow through the layers of SPE10 model 2: python spe10.py {layers,preconditioner} spe_perm.dat"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import table
from measure import relative_error, timed
from petsc4py import PETSc

import lod_fenicsx as lod
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.readers.fields import FieldFile, read_raster
from lod_fenicsx.runtime.petsc_options import PetscOptions


class Layer:
    """u = 1 at y = 0, u = 0 at y = 2200, and no flow through the sides."""

    def __init__(self, scale: int = 1) -> None:
        coarse = mesh.create_rectangle(
            MPI.COMM_WORLD, [[0, 0], [1200, 2200]], (6 * scale, 22 * scale)
        )
        self.meshes = lod.NestedMesh(coarse, 10)
        V = fem.functionspace(self.meshes.fine, ("Lagrange", 1))
        self.u, self.k = (
            fem.Function(V),
            fem.Function(fem.functionspace(self.meshes.fine, ("DG", 0))),
        )
        self.F = self.k * ufl.dot(ufl.grad(self.u), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        y = V.tabulate_dof_coordinates()[:, 1]
        ends = [np.flatnonzero(np.isclose(y, end)).astype(np.int32) for end in (0, 2200)]
        self.bcs = [
            fem.dirichletbc(value, dofs, V) for value, dofs in zip((1.0, 0.0), ends, strict=True)
        ]

    def take(self, permeability: np.ndarray) -> None:
        self.k.interpolate(lambda x: permeability[(x[1] / 10).astype(int), (x[0] / 20).astype(int)])

    def problem(self, **options: object) -> lod.MultiscaleProblem:
        self.u.x.array[:] = 0.0
        return lod.MultiscaleProblem(self.F, self.u, self.meshes, bcs=self.bcs, **options)


def layers(permeability: np.ndarray) -> None:
    """Both operators on every layer."""
    layer, errors = Layer(), {"l2": [], "weighted": []}
    for values in permeability:
        layer.take(values)
        outflow = solve_fine(layer.F, layer.u, layer.bcs, PetscOptions("fine_"))[1]
        fine = layer.u.copy()
        for name, found in errors.items():
            problem = layer.problem(layers=3, interpolation=name, estimate=False)
            h1 = relative_error(problem.solve(), fine)
            found.append([abs(problem.boundary_fluxes()[1] / outflow - 1), h1])
    rows = []
    for name, found in errors.items():
        median, worst, at = (
            np.median(found, axis=0),
            np.max(found, axis=0),
            np.argmax(found, axis=0) + 1,
        )
        rows.append(
            [
                name,
                median[0],
                f"{worst[0]:.3g} (layer {at[0]})",
                median[1],
                f"{worst[1]:.3g} (layer {at[1]})",
            ]
        )
    header = ["interpolation", "median outflow error", "worst", "median H¹ error", "worst"]
    table(f"{len(permeability)} layers, 6×22 coarse cells, refinement 10, m = 3", header, rows)


def preconditioner(permeability: np.ndarray) -> None:
    """CG on layer 36, to a true relative residual of 1e-8."""
    rows = []
    for scale in (1, 2, 4):
        layer = Layer(scale)
        layer.take(permeability[35])
        V = layer.u.function_space
        a = fem.form(ufl.derivative(layer.F, layer.u))
        A, b = petsc.assemble_matrix(a, layer.bcs), petsc.create_vector(V)
        A.assemble()
        A.setOption(PETSc.Mat.Option.SPD, True)
        petsc.apply_lifting(b, [a], [layer.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, layer.bcs)
        for name in ("LOD", "GAMG", "GAMG, threshold 0.02"):
            runs = [_conjugate_gradients(layer, A, b, name) for _ in range(3)]
            rows.append([f"{60 * scale}×{220 * scale}", name, *map(min, zip(*runs, strict=True))])
    table("SPE10 layer 36", ["fine mesh", "preconditioner", "iterations", "set-up s", "CG s"], rows)


def _conjugate_gradients(
    layer: Layer, A: PETSc.Mat, b: PETSc.Vec, name: str
) -> tuple[int, float, float]:
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8, max_it=5000)
    ksp.setErrorIfNotConverged(True)

    def set_up() -> None:
        if name == "LOD":
            layer.problem(layers=0).basis.precondition(ksp.getPC())
            ksp.setUp()
            return
        with PetscOptions(
            "", {"pc_type": "gamg", "pc_gamg_threshold": -1 if name == "GAMG" else 0.02}
        ).applied():
            ksp.setFromOptions()
            ksp.setUp()

    seconds = timed(set_up)[0], timed(lambda: ksp.solve(b, b.duplicate()))[0]
    return ksp.getIterationNumber(), *seconds


if __name__ == "__main__":
    suites = {suite.__name__: suite for suite in (layers, preconditioner)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=suites)
    parser.add_argument("file", help="spe_perm.dat, packed or not")
    arguments = parser.parse_args()
    suites[arguments.suite](read_raster(FieldFile(file=arguments.file), Path(), 3).values)
