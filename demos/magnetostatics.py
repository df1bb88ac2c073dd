"""The current that drives a given magnetic flux round a saturating iron core with a hole.

    mpirun -n 2 python demos/magnetostatics.py --plot
    mpirun -n 2 python demos/magnetostatics.py --mesh core.msh --hole 2 --rim 1 --curve steel.csv

The unknown is the z component of the vector potential, so |B| = |grad u|. No flux leaves the
core, and u jumps by --flux from the rim to the hole. By Ampère's law the outflow through the rim
is the current through the hole. The core is pressed from grains, with a little air between them.
Without --mesh and --curve, the demo writes a ring and a B-H table. Units are SI.
"""

import argparse
import json
from pathlib import Path

import meshio
import numpy as np
from case_runner import new_parser, quoted, solve

CASE = """
[mesh]
file = {mesh}
refinement = {refinement}

[parameters]
mu_0 = "4e-7 * pi"
grain = {grain}
peak_air = 0.003             # the share of air where grains meet

[fields]
air = "peak_air * max(cos(pi * x / grain)**8, cos(pi * y / grain)**8)"

[curves]
# Past the table, dH/dB is that of vacuum.
steel = {{ file = {curve}, interpolation = "smooth", beyond = 795775 }}

[equation]                   # steel_secant(B) is the reluctivity H/B; air and steel lie in series
conductivity = "(1 - air) * steel_secant(magnitude(grad_u)) + air / mu_0"

[[boundary]]
on = {hole}
value = {flux}

[[boundary]]
on = {rim}
value = 0.0

"""


def write_ring(path: Path, sectors: int) -> None:
    """A Gmsh file of the ring 0.2 < r < 0.5, with the boundary groups `hole` and `rim`."""
    radii = np.geomspace(0.2, 0.5, max(2, sectors // 7) + 1)
    points = np.outer(radii, np.exp(2j * np.pi * np.arange(sectors) / sectors)).ravel()
    node = np.arange(len(points)).reshape(-1, sectors)
    after = np.roll(node, -1, axis=1)
    halves = [(node[:-1], node[1:], after[1:]), (node[:-1], after[1:], after[:-1])]
    triangles = np.concatenate([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
    lines = np.stack([node[[0, -1]], after[[0, -1]]], axis=-1).reshape(-1, 2)
    tags = [np.repeat([1, 2], sectors), np.full(len(triangles), 3)]
    meshio.Mesh(
        np.column_stack([points.real, points.imag, np.zeros(len(points))]),
        [("line", lines), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"hole": [1, 1], "rim": [2, 1], "core": [3, 2]},
    ).write(path, file_format="gmsh22", binary=False)


def write_curve(path: Path) -> None:
    """A made-up steel with its knee near 1.4 T."""
    b = np.linspace(0, 2.2, 23)
    table = np.column_stack([b, 300 * b + 40 * b**9])
    np.savetxt(path, table, fmt="%.6g", delimiter=",", header="B [T],H [A/m]", comments="")


def case(args: argparse.Namespace) -> str:
    mesh, curve = args.mesh or args.output / "ring.msh", args.curve or args.output / "steel.csv"
    if args.mesh is None:
        write_ring(mesh, args.sectors)
    if args.curve is None:
        write_curve(curve)
    return CASE.format(
        mesh=quoted(mesh),
        curve=quoted(curve),
        hole=json.dumps(args.hole),
        rim=json.dumps(args.rim),
        refinement=args.refinement,
        grain=args.grain,
        flux=args.flux,
    )


if __name__ == "__main__":
    parser = new_parser("magnetostatics", __doc__)
    add = parser.add_argument
    add("--mesh", type=Path, help="a coarse 2D mesh with a hole")
    add("--hole", default="hole", help="the name or number of the inner boundary")
    add("--rim", default="rim", help="the name or number of the outer boundary")
    add("--curve", type=Path, help="two columns, B and H, with the row 0, 0")
    add("--flux", type=float, default=0.4, help="the flux round the hole, in Wb per m of depth")
    add("--grain", type=float, default=0.05, help="the size of a grain")
    add("--sectors", type=int, default=32, help="coarse cells round the generated ring")
    add("--refinement", type=int, default=16, help="H/h")
    args, options = parser.parse_known_args()
    solve(lambda: case(args), args.output, options)
