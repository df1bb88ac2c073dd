"""A fibre composite under tension, with Hencky's law, and its force-displacement curve.

    mpirun -n 2 python demos/tension.py

The cross-section is the segmented image of the `tension` example, in plane strain. Most points of
the curve are solved at coarse cost. DIR gets curve.csv, curve.png and the last state for ParaView.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from fine_solver import Distance, fine_problem
from matplotlib.figure import Figure
from PIL import Image

import lod_fenicsx as lod

# The shear modulus falls to half round this strain. The moduli are in GPa.
KNEE, KAPPA, MU = 0.005, (4.0, 40.0), (0.6, 12.0)

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
add = parser.add_argument
add("-o", "--output", type=Path, default=Path("results/tension"), metavar="DIR")
add("--cells", type=int, default=16, help="coarse cells along a side, of 16 pixels each")
add("--points", type=int, default=50, help="of the curve")
add("--reference", action="store_true", help="also solve for the last point on the fine mesh")
args = parser.parse_args()
if not 1 <= args.cells <= 16 or args.points < 1:
    parser.error("--cells must be from 1 to 16, and --points positive")
args.output.mkdir(parents=True, exist_ok=True)

comm, pixels = MPI.COMM_WORLD, 16 * args.cells
coarse = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
meshes = lod.NestedMesh(coarse, refinement=16)
V = fem.functionspace(meshes.fine, ("Lagrange", 1, (2,)))
is_fibre = np.asarray(Image.open(Path(lod.__file__).parent / "examples" / "fibres.png"))[::-1].T > 0
kappa, mu = (fem.Function(fem.functionspace(meshes.fine, ("DG", 0))) for _ in range(2))
for modulus, (matrix, fibre) in ((kappa, KAPPA), (mu, MU)):
    values = np.where(is_fibre, fibre, matrix)
    modulus.interpolate(lambda x, values=values: values[*(pixels * x[:2]).astype(int)])


def residual(u: fem.Function) -> ufl.Form:
    stress = KNEE * lod.laws.hencky(ufl.grad(u) / KNEE, kappa, mu)
    return ufl.inner(stress, ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)


def roller(axis: int, place: float, value: fem.Constant) -> fem.DirichletBC:
    """Fixes only the displacement across one side."""
    facets = mesh.locate_entities_boundary(meshes.fine, 1, lambda x: np.isclose(x[axis], place))
    return fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis))


zero, pull = fem.Constant(meshes.fine, 0.0), fem.Constant(meshes.fine, 0.0)
bcs = [roller(0, 0, zero), roller(1, 0, zero), roller(0, 1, pull)]
u = fem.Function(V, name="displacement")
problem = lod.MultiscaleProblem(residual(u), u, meshes, bcs=bcs, tolerance=1e-2, check="adaptive")
rows = []
for displacement in np.linspace(0, 4 * KNEE, args.points + 1)[1:]:
    pull.value = displacement
    problem.solve()
    # An outflow is the force of the body on its support, so the pulling force is its negative.
    rows.append((displacement, -problem.boundary_fluxes()[2][0], problem.report.checked))

with io.VTKFile(comm, args.output / "tension.pvd", "w") as file:
    file.write_function(u)
message = f"force {rows[-1][1]:.5g}, {sum(row[2] for row in rows)} of {len(rows)} points checked"
if args.reference:
    u_fine = u.copy()
    fine_problem(residual(u_fine), u_fine, bcs).solve()
    message += f", h1_error {Distance(u, u_fine)():.3g}"
if comm.rank == 0:
    print(message)
    table = np.array(rows)
    np.savetxt(
        args.output / "curve.csv",
        table,
        "%.9g",
        ",",
        header="displacement,force,checked",
        comments="",
    )
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes, checked = figure.subplots(), table[table[:, 2] > 0]
    axes.plot(table[:, 0], table[:, 1], label="all points")
    axes.plot(checked[:, 0], checked[:, 1], "o", label="checked on the fine mesh")
    axes.set(xlabel="displacement / length", ylabel="force / area, GPa")
    axes.legend()
    figure.savefig(args.output / "curve.png", dpi=110)
