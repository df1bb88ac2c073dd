"""Flow through the reservoir SPE10, model 2, driven by a unit pressure drop along y.

    mpirun -n 2 python demos/spe10.py layer --file spe_perm.dat --first 36 --plot
    mpirun -n 2 python demos/spe10.py block --file spe_perm.dat --depth 40

A layer has Darcy's law on triangles. A block has the Darcy-Forchheimer law on hexahedra, with
kx in every direction. Lengths are in feet and permeabilities in millidarcy. Without --file, a
log-normal field stands in for the data.
"""

import argparse
from pathlib import Path

from case_runner import new_parser, quoted, solve

CELL_SIZE = (20.0, 10.0, 2.0)

CASE = """
[mesh]
size = {size}
cells = {coarse}
cell_type = "{cell_type}"
refinement = {refinement}

[fields]
k = {{ {permeability} }}

[equation]
{law}

[[boundary]]
on = "ymin"
value = 1.0

[[boundary]]
on = "ymax"
value = 0.0

[output]
indicator = false            # in 3D it costs more than the solve
"""


def permeability(args: argparse.Namespace, cells: list[int]) -> str:
    if args.file is None:
        statistics = f"median = 20, sigma = 2, correlation_length = {[100, 200, 10][: len(cells)]}"
        return f'random = "lognormal", {statistics}, cells = {cells}'
    keys, window = f"file = {quoted(args.file)}", f"x = [1, {cells[0]}], y = [1, {cells[1]}]"
    if args.shape == "block":
        window += f", z = [{args.first or 1}, {(args.first or 1) + args.depth - 1}]"
    elif args.first or args.file.name.lower().startswith("spe_perm"):
        keys += f", layer = {args.first or 1}"
    return f"{keys}, window = {{ {window} }}"


def case(args: argparse.Namespace) -> str:
    block = args.shape == "block"
    cells = [*args.extent, args.depth] if block else args.extent
    refinement = args.refinement or (5 if block else 10)
    if any(count % refinement for count in cells):
        raise ValueError(f"--refinement {refinement} does not divide the {cells} cells")
    # Forchheimer's coefficient falls like the root of the permeability.
    forchheimer = f'flux = "darcy_forchheimer(grad_u, k, {args.inertia} / sqrt(k))"'
    return CASE.format(
        size=[count * width for count, width in zip(cells, CELL_SIZE, strict=False)],
        coarse=[count // refinement for count in cells],
        cell_type="hexahedron" if block else "triangle",
        refinement=refinement,
        permeability=permeability(args, cells),
        law=forchheimer if block else 'conductivity = "k"',
    )


if __name__ == "__main__":
    parser = new_parser("spe10", __doc__)
    add = parser.add_argument
    add("shape", choices=["layer", "block"])
    add("--file", type=Path, help="spe_perm.dat, or one layer as 220 rows of 60 values")
    add("--first", type=int, help="the layer, or the block's top layer (default: 1)")
    add("--depth", type=int, default=10, help="how many reservoir layers the block has")
    add("--extent", type=int, nargs=2, default=[60, 220], metavar=("NX", "NY"), help="cells used")
    add("--refinement", type=int, help="H/h (default: 10 for a layer, 5 for a block)")
    add("--inertia", type=float, default=0.1, help="the block's Forchheimer coefficient at k = 1")
    args, options = parser.parse_known_args()
    solve(lambda: case(args), args.output, options)
