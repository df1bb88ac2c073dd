"""Hydraulic tomography: an aquifer's conductivity, recovered from the heads of pumping tests.

    mpirun -n 2 python demos/inverse.py

The aquifer is unconfined, and a river holds its head u all round. Each test pumps at one place,
and reads the head in every well, with noise. SciPy's L-BFGS-B fits log k in each fine cell to those
heads, under a Gaussian prior. A test costs one solve and one adjoint, however many cells there are.
DIR/inverse.png is the picture, and DIR/inverse.npz has the fields and the history of the misfit.
"""

import argparse
import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize

import lod_fenicsx as lod

RIVER, RATE, NOISE, CORRELATION_LENGTH = 1.0, 0.1, 2e-4, 0.1
PUMPS = np.array(list(itertools.product([0.2, 0.5, 0.8], repeat=2)))
WELLS = np.array(list(itertools.product(np.linspace(0.125, 0.875, 6), repeat=2)))

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
add = parser.add_argument
add("-o", "--output", type=Path, default=Path("results/inverse"), metavar="DIR")
add("--cells", type=int, default=8, help="coarse cells along a side")
add("--refinement", type=int, default=8, help="H/h")
add("--iterations", type=int, default=60, help="of the optimizer, at most")
args = parser.parse_args()
if min(args.cells, args.refinement, args.iterations) < 1:
    parser.error("--cells, --refinement and --iterations must be positive")
args.output.mkdir(parents=True, exist_ok=True)

comm, n = MPI.COMM_WORLD, args.cells * args.refinement
coarse = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
meshes = lod.NestedMesh(coarse, args.refinement)
V = fem.functionspace(meshes.fine, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
u.x.array[:] = RIVER
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))

log_k = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
pumping = fem.Function(log_k.function_space)
F = (ufl.exp(log_k) * u * ufl.dot(ufl.grad(u), ufl.grad(v)) + pumping * v) * ufl.dx(degree=2)
problem = lod.MultiscaleProblem(F, u, meshes, bcs=[fem.dirichletbc(RIVER, edge, V)], tolerance=1e-5)
probes = [lod.Probe(well) for well in WELLS]

# With a zone for each fine cell, every rank gets the whole gradient, and runs the same optimizer.
centres = log_k.function_space.tabulate_dof_coordinates()[:, :2]
pixel = (n * centres).astype(int) @ [1, n]
pixels = lod.Zones(log_k, pixel)

# The optimizer's unknown is white noise W. The prior's field is S W Sᵀ, which has the variance 1.
S = np.exp(-2 * (np.subtract.outer(range(n), range(n)) / (n * CORRELATION_LENGTH)) ** 2)
S /= np.linalg.norm(S, axis=1, keepdims=True)


def field(white: np.ndarray) -> np.ndarray:
    return S @ white.reshape(n, n) @ S.T


def heads(white: np.ndarray, pump: np.ndarray) -> np.ndarray:
    """Solve one pumping test, and return the heads in the wells."""
    log_k.x.array[:] = field(white).ravel()[pixel]
    pumping.x.array[:] = RATE * 200 / np.pi * np.exp(-200 * ((centres - pump) ** 2).sum(axis=1))
    problem.solve()
    return problem.values(probes)


generator = np.random.default_rng(1)  # The same seed gives every rank the same aquifer and noise.
truth = generator.standard_normal(n * n)
measured = [generator.normal(heads(truth, pump), NOISE) for pump in PUMPS]
misfits = []


def objective(white: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the negative logarithm of the posterior, and its gradient."""
    squares, slopes = 0.0, np.zeros(n * n)
    for pump, data in zip(PUMPS, measured, strict=True):
        residuals = (heads(white, pump) - data) / NOISE
        squares += residuals @ residuals
        slopes += problem.gradient(probes, [pixels], weights=residuals / NOISE)[0]
    misfits.append(np.sqrt(squares / np.size(measured)))
    if comm.rank == 0:
        print(f"evaluation {len(misfits)}, misfit over noise {misfits[-1]:.4g}", flush=True)
    return (squares + white @ white) / 2, (S.T @ slopes.reshape(n, n) @ S).ravel() + white


options = {"maxiter": args.iterations, "maxcor": 60}
fit = minimize(objective, np.zeros(n * n), method="L-BFGS-B", jac=True, options=options)

if comm.rank == 0:
    fields = {"true": field(truth), "recovered": field(fit.x)}
    np.savez(args.output / "inverse.npz", misfits=misfits, **fields)
    figure = Figure((11, 3.6), layout="constrained")
    *maps, history = figure.subplots(1, 3)
    for axes, (name, values) in zip(maps, fields.items(), strict=True):
        image = axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), vmin=-2.5, vmax=2.5)
        axes.scatter(*WELLS.T, 14, "white", edgecolors="black", label="wells")
        axes.scatter(*PUMPS.T, 40, "red", marker="v", edgecolors="black", label="pumps")
        axes.set_title(f"{name} log k")
    maps[0].legend(loc="lower center", ncols=2, borderaxespad=0.1, fontsize="small")
    figure.colorbar(image, ax=maps)
    history.semilogy(range(1, len(misfits) + 1), misfits)
    history.axhline(1, color="grey", linestyle=":")
    history.set(title="root mean square misfit over noise", xlabel="evaluation")
    figure.savefig(args.output / "inverse.png", dpi=100)
