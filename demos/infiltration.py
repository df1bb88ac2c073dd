"""Rain soaks into layered soil: the Richards equation by implicit Euler.

    mpirun -n 2 python demos/infiltration.py --reference

The unknown u is the total head, so the pressure head is u - y. The soil is a square metre of
Gardner's kind, at rest above a water table at y = 0, and rain falls on the middle of its top.
Time is in days. DIR/infiltration.pvd is a ParaView series, and DIR/balance.csv the water balance.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from fine_solver import Distance, fine_problem, integral
from scipy.ndimage import gaussian_filter

import lod_fenicsx as lod

ALPHA, DRY, SATURATED, RAIN = 2.0, 0.05, 0.4, 0.2

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
add = parser.add_argument
add("-o", "--output", type=Path, default=Path("results/infiltration"), metavar="DIR")
add("--cells", type=int, default=16, help="coarse cells along a side")
add("--refinement", type=int, default=8, help="H/h")
add("--steps", type=int, default=20)
add("--days", type=float, default=1.0)
add("--reference", action="store_true", help="also take the steps on the fine mesh")
args = parser.parse_args()
if args.steps < 1 or args.days <= 0:
    parser.error("--steps and --days must be positive")
args.output.mkdir(parents=True, exist_ok=True)

comm = MPI.COMM_WORLD
meshes = lod.NestedMesh(mesh.create_unit_square(comm, args.cells, args.cells), args.refinement)
V = fem.functionspace(meshes.fine, ("Lagrange", 1))
v, (x, y) = ufl.TestFunction(V), ufl.SpatialCoordinate(meshes.fine)
dx, ds = ufl.dx(meshes.fine, degree=2), ufl.ds(meshes.fine, degree=2)
dt = args.days / args.steps
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0)), V)]
rain = ufl.conditional(ufl.And(ufl.gt(y, 1 - 1e-9), ufl.lt(abs(x - 0.5), 0.25)), RAIN, 0.0)

# Log-normal lenses, four times as wide as they are thick, with a median of 0.5 m a day.
noise = gaussian_filter(np.random.default_rng(1).standard_normal((128, 128)), (4, 1))
k_s = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
k_s.interpolate(lambda x: 0.5 * np.exp(noise[*(128 * x[:2]).astype(int)] / noise.std()))


def water_content(u: fem.Function) -> ufl.core.expr.Expr:
    return lod.laws.gardner_water_content(u - y, DRY, SATURATED, ALPHA)


def flow(u: fem.Function) -> ufl.Form:
    flux = lod.laws.gardner(u - y, ufl.grad(u), k_s, ALPHA)
    return ufl.dot(flux, ufl.grad(v)) * dx - rain * v * ds


u = fem.Function(V, name="total_head")
# Without `step` and `scheme`, the steps would adapt and be of second order.
problem = lod.TransientProblem(
    water_content(u) * v * dx, flow(u), u, meshes, bcs=bcs, tolerance=1e-2, step=dt, scheme="euler"
)
if args.reference:
    u_fine, before_fine = fem.Function(V), fem.Function(V)
    gain = (water_content(u_fine) - water_content(before_fine)) / fem.Constant(meshes.fine, dt)
    fine = fine_problem(gain * v * dx + flow(u_fine), u_fine, bcs)
    distance = Distance(u, u_fine)

content = fem.Function(V, name="water_content")
at_nodes = fem.Expression(water_content(u), V.element.interpolation_points)
water = fem.form(water_content(u) * dx)
rain_rate, initial_water = integral(fem.form(rain * ds)), integral(water)

rows, drained = [], 0.0
with io.VTKFile(comm, args.output / "infiltration.pvd", "w") as series:
    content.interpolate(at_nodes)
    series.write_function([u, content], 0.0)
    for time in np.linspace(0, args.days, args.steps + 1)[1:]:
        problem.advance(time)
        content.interpolate(at_nodes)
        series.write_function([u, content], time)
        drained += dt * problem.boundary_fluxes()[0]
        row = {
            "time": time,
            "rain": rain_rate * time,
            "stored": integral(water) - initial_water,
            "drained": drained,
            "checked": int(problem.report.checked),
        }
        row["imbalance"] = row["rain"] - row["stored"] - row["drained"]
        if args.reference:
            before_fine.x.array[:] = u_fine.x.array
            fine.solve()
            row["h1_error"] = distance()
        rows.append(row)
        if comm.rank == 0:
            print(", ".join(f"{key} {value:.4g}" for key, value in row.items()), flush=True)

if comm.rank == 0:
    with open(args.output / "balance.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
