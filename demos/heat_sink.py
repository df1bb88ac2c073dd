"""The topology of a heat sink, by the density method.

    mpirun -n 2 python demos/heat_sink.py

A plate is heated evenly, and cooled at a short piece of its lower edge. A share of it may be of a
metal that conducts 1000 times as well. The optimality criteria place that metal so that the mean
temperature is least. A Helmholtz filter gives the branches a least width. It is a second problem,
and the chain rule takes the gradient through both.
DIR/heat_sink.png is the picture, and DIR/heat_sink.npz has the fields and the history.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from matplotlib.figure import Figure
from scipy.optimize import brentq

import lod_fenicsx as lod

PLATE, PENALTY, MOVE, LEAST_DENSITY = 1e-3, 3, 0.2, 1e-3

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
add = parser.add_argument
add("-o", "--output", type=Path, default=Path("results/heat_sink"), metavar="DIR")
add("--cells", type=int, default=20, help="coarse cells along a side")
add("--refinement", type=int, default=8, help="H/h")
add("--share", type=float, default=0.3, help="of the area that is metal")
add("--iterations", type=int, default=100)
args = parser.parse_args()
if min(args.cells, args.refinement, args.iterations) < 1 or not 0.01 <= args.share <= 0.99:
    parser.error("the sizes and --iterations must be positive, and --share from 0.01 to 0.99")
args.output.mkdir(parents=True, exist_ok=True)

comm, n = MPI.COMM_WORLD, args.cells * args.refinement
coarse = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
meshes = lod.NestedMesh(coarse, args.refinement)
V = fem.functionspace(meshes.fine, ("Lagrange", 1))
w, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
density = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
density.x.array[:] = args.share

# The filter spreads the density over about one fine cell each way, and keeps its mean.
radius = fem.Constant(meshes.fine, 0.6 / n)
helmholtz = (radius**2 * ufl.dot(ufl.grad(w), ufl.grad(v)) + w * v) * dx
smoothing = lod.LinearProblem(helmholtz, density * v * dx, meshes, tolerance=1e-5)
metal = smoothing.u

k = PLATE + (1 - PLATE) * metal**PENALTY
sink = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) & (abs(x[0] - 0.5) < 0.051))
bcs = [fem.dirichletbc(0.0, sink, V)]
heat = lod.LinearProblem(k * ufl.dot(ufl.grad(w), ufl.grad(v)) * dx, v * dx, meshes, bcs=bcs)
mean_temperature = heat.u * dx

# By the vertex rule, `chained` is the sum of slope × area × metal over the nodes.
slope, vertices = fem.Function(V), ufl.dx(scheme="vertex", degree=1)
chained = slope * metal * vertices
areas = fem.assemble_vector(fem.form(v * vertices))
areas.scatter_reverse(la.InsertMode.add)
areas.scatter_forward()


def gradient() -> np.ndarray:
    """Return the derivative of the mean temperature by the density of each cell."""
    slope.x.array[:] = heat.gradient([mean_temperature], [metal])[0] / areas.array
    return smoothing.gradient([chained], [density])[0]


def updated(old: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the density by the optimality criteria, at the price that keeps the metal's share."""
    low, high = np.maximum(old - MOVE, LEAST_DENSITY), np.minimum(old + MOVE, 1)

    def at(log_price: float) -> np.ndarray:
        return np.clip(old * np.sqrt(np.maximum(-slopes, 0) / np.exp(log_price)), low, high)

    return at(brentq(lambda price: comm.allreduce(at(price).sum()) / n**2 - args.share, -99, 99))


def raster(function: fem.Function) -> np.ndarray:
    """Return a Function of V as an image, on all ranks."""
    image = np.full((n + 1, n + 1), -np.inf)
    columns, rows = np.rint(n * V.tabulate_dof_coordinates()[:, :2].T).astype(int)
    image[rows, columns] = function.x.array
    comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    return image


history = []
for iteration in range(args.iterations + 1):
    if iteration:
        density.x.array[:] = updated(density.x.array, gradient())
    smoothing.solve()
    heat.solve()
    history.append(heat.values([mean_temperature])[0])
    if comm.rank == 0:
        print(f"iteration {iteration}, mean temperature {history[-1]:.4g}", flush=True)

fields = {"metal": raster(metal), "temperature": raster(heat.u)}
if comm.rank == 0:
    np.savez(args.output / "heat_sink.npz", history=history, **fields)
    figure = Figure((9, 3.9), layout="constrained")
    for axes, name, colours in zip(
        figure.subplots(1, 2), fields, ["Greys", "inferno"], strict=True
    ):
        figure.colorbar(axes.imshow(fields[name], colours, origin="lower", extent=(0, 1, 0, 1)))
        axes.set_title(name)
    figure.savefig(args.output / "heat_sink.png", dpi=100)
