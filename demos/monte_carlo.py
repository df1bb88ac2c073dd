"""A Monte Carlo run over a periodic composite in which a few inclusions are missing.

    mpirun -n 2 python demos/monte_carlo.py --samples 50 --reference

One problem solves all samples, so each reuses the set-up and starts from the solution before it.
The solver's error is nearly the same in all of them, and does not enter their spread.
DIR/samples.csv has a row for each sample.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from fine_solver import Distance, fine_problem, integral

import lod_fenicsx as lod

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
add = parser.add_argument
add("-o", "--output", type=Path, default=Path("results/monte_carlo"), metavar="DIR")
add("--samples", type=int, default=20)
add("--cells", type=int, default=16, help="coarse cells along a side; each has 2×2 inclusions")
add("--refinement", type=int, default=8, help="H/h; a multiple of 8 resolves the inclusions")
add("--probability", type=float, default=0.005, help="that an inclusion is missing")
add("--reference", action="store_true", help="also solve each sample on the fine mesh")
args = parser.parse_args()
if args.samples < 2:
    parser.error("a standard error needs at least 2 samples")
args.output.mkdir(parents=True, exist_ok=True)

comm = MPI.COMM_WORLD
meshes = lod.NestedMesh(mesh.create_unit_square(comm, args.cells, args.cells), args.refinement)
V = fem.functionspace(meshes.fine, ("Lagrange", 1))
c = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
u, v = fem.Function(V), ufl.TestFunction(V)
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs = [fem.dirichletbc(0.0, edge, V)]

# Each period has a square inclusion in its middle.
periods = 2 * args.cells
period, offset = np.divmod(c.function_space.tabulate_dof_coordinates()[:, :2] * periods, 1)
i, j = period.astype(int).T
in_square = (abs(offset - 0.5) < 0.25).all(axis=1)


def residual(u: fem.Function) -> ufl.Form:
    return (ufl.dot(lod.laws.saturating(ufl.grad(u), c), ufl.grad(v)) - v) * ufl.dx(degree=1)


problem, mean = lod.MultiscaleProblem(residual(u), u, meshes, bcs=bcs), fem.form(u * ufl.dx)
if args.reference:
    u_fine = fem.Function(V)
    fine, distance = fine_problem(residual(u_fine), u_fine, bcs), Distance(u, u_fine)

rows = []
generator = np.random.default_rng(1)  # The same seed gives every rank the same defects.
for sample in range(args.samples):
    missing = generator.random((periods, periods)) < args.probability
    c.x.array[:] = np.where(in_square & ~missing[i, j], 10.0, 1.0)
    problem.solve()
    row: dict[str, float] = {
        "sample": sample,
        "defects": int(missing.sum()),
        "iterations": problem.report.krylov_iterations,
        "mean_u": integral(mean),
    }
    if args.reference:
        fine.solve()
        row["h1_error"] = distance()
    rows.append(row)
    if comm.rank == 0:
        print(", ".join(f"{key} {value:.5g}" for key, value in row.items()), flush=True)

if comm.rank == 0:
    with open(args.output / "samples.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    means = np.array([row["mean_u"] for row in rows])
    print(f"Mean of u: {means.mean():.6f} ± {means.std(ddof=1) / len(means) ** 0.5:.1e}")
