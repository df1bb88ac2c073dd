"""A curved mesh beside its straightened twin. The time includes making the fine mesh."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import ufl
from curved import ball, on_rim
from dolfinx import fem
from harness import table
from time_problems import clock

import lod_fenicsx as lod

#: The cell type, the coarse cells along a radius, and the refinement.
CASES = [
    ("triangle", 16, 32),
    ("quadrilateral", 10, 32),
    ("tetrahedron", 5, 8),
    ("hexahedron", 4, 8),
]


def seconds(coarse: object, refinement: int, curved: bool, method: dict) -> float:
    start = clock()
    meshes = lod.NestedMesh(coarse, refinement, curved=curved)
    V, x = fem.functionspace(meshes.fine, ("Lagrange", 1)), ufl.SpatialCoordinate(meshes.fine)
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = (1.1 + ufl.sin(40 * x[0]) * ufl.sin(40 * x[1])) * (1 + ufl.dot(ufl.grad(u), ufl.grad(u)))
    F = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx(degree=2)
    bcs = [fem.dirichletbc(0.0, on_rim(V), V)]
    lod.MultiscaleProblem(F, u, meshes, bcs=bcs, **method).solve()
    return clock() - start


if __name__ == "__main__":
    rows = []
    for cell_type, count, refinement in CASES:
        coarse = ball(cell_type, count)
        for method in ({"tolerance": 1e-4}, {"layers": 1, "estimate": False}):
            runs = [
                [seconds(coarse, refinement, c, method) for c in (True, False)] for _ in range(3)
            ]
            curved, straight = map(min, zip(*runs, strict=True))
            rows.append(
                [
                    cell_type,
                    "tolerance" if "tolerance" in method else "plain",
                    curved,
                    curved / straight,
                ]
            )
    table(
        "A disc or a ball in which most cells are curved",
        ["cells", "method", "s", "over its twin"],
        rows,
    )
