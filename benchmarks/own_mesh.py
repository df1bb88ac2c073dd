"""The user's own unstructured mesh, at refinements 1 and 2, against plain DOLFINx.

Poisson's equation with a rough coefficient is solved to a true H¹ error of 1e-4. A peer counts with
the loosest Krylov tolerance that gets there. Times are those of the processor, after the mesh.
"""

import os
import sys
from functools import partial
from types import SimpleNamespace
from typing import Any

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import table
from peer import PREFIXES, available, fine_problem
from scipy.spatial import Delaunay
from time_problems import clock

import lod_fenicsx as lod

TOLERANCE, REPEATS = 1e-4, 2
#: The dimension, the points along a side of the coarse mesh, and the refinement.
CASES = [(2, 300, 1), (2, 150, 2), (3, 32, 1), (3, 16, 2)]


def delaunay_mesh(dim: int, side: int) -> mesh.Mesh:
    """Of the unit box, through the corners and the centres of a lattice, all moved at random."""
    corners, centres = (np.indices((n,) * dim).reshape(dim, -1).T for n in (side + 1, side))
    x = np.vstack([corners, centres + 0.5]) / side
    x += 0.15 / side * np.random.default_rng(0).uniform(-1, 1, x.shape) * (x > 0) * (x < 1)
    cells = Delaunay(x).simplices
    volumes = np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]))
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    cells = cells[volumes > 1e-9 * volumes.mean()].astype(np.int64)
    return mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), x)


def poisson(domain: mesh.Mesh) -> Any:
    dim, V = domain.topology.dim, fem.functionspace(domain, ("Lagrange", 1))
    u, v, c = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(fem.functionspace(domain, ("DG", 0))),
    )
    values = 10 ** np.random.default_rng(0).random((32,) * dim)
    c.interpolate(lambda x: values[tuple((32 * x[:dim]).astype(int))])
    fixed = fem.locate_dofs_geometrical(
        V, lambda x: (np.abs(x[:dim] - 0.5) > 0.5 - 1e-9).any(axis=0)
    )
    F = (c * ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx(degree=2)
    return SimpleNamespace(F=F, u=u, bcs=[fem.dirichletbc(0.0, fixed, V)], law="", is_linear=True)


def compare(dim: int, side: int, refinement: int) -> list[Any]:
    meshes = lod.NestedMesh(delaunay_mesh(dim, side), refinement)
    data = poisson(meshes.fine)

    def plain(name: str, rtol: float) -> None:
        options = {"snes_type": "ksponly", "ksp_rtol": rtol}
        fine_problem(data, name, options, next(PREFIXES)).solve()

    def ours() -> None:
        lod.MultiscaleProblem(data.F, data.u, meshes, bcs=data.bcs, tolerance=TOLERANCE).solve()

    plain("gamg", 1e-10)
    truth = data.u.copy()
    squares = [fem.form(ufl.grad(f) ** 2 * ufl.dx) for f in (data.u - truth, truth)]

    def timed(solve: Any) -> float:
        data.u.x.array[:], start = 0.0, clock()
        solve()
        seconds, (error, size) = clock() - start, map(fem.assemble_scalar, squares)
        return seconds if error <= TOLERANCE**2 * size else np.inf

    solvers = {"ours": ours}
    for name in available("gamg", "hypre", "hypre-aggressive", *["mumps"] * (dim == 2)):
        loosest = next(
            r for r in 10 ** -np.arange(3, 9, 0.5) if timed(partial(plain, name, r)) < np.inf
        )
        solvers[name] = partial(plain, name, loosest)
    runs = [[timed(solve) for solve in solvers.values()] for _ in range(REPEATS + 1)]
    seconds = dict(zip(solvers, np.min(runs, axis=0).tolist(), strict=True))
    own, best = seconds.pop("ours"), min(seconds, key=seconds.__getitem__)
    sizes = f"{dim}D", refinement, len(truth.x.array)
    return [*sizes, own, own / seconds["gamg"], own / seconds[best], best]


if __name__ == "__main__":
    rows = [compare(*CASES[int(k)]) for k in sys.argv[1:] or range(len(CASES))]
    header = ["mesh", "refinement", "unknowns", "ours, s", "over GAMG", "over the best", "which is"]
    table(f"Unstructured meshes, to {TOLERANCE:g}", header, rows)
