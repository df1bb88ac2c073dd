"""Heat conduction through a segmented composite whose conductivity rises with temperature.

    mpirun -n 2 python demos/composite.py --plot
    mpirun -n 2 python demos/composite.py --image scan.tif --phases 0=1 85=20 170=100 --plot

The left side is at temperature 1 and the right at 0, so the outflow through xmax is the
sample's effective conductivity. Without --image, the demo draws fibres in a matrix.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from case_runner import new_parser, quoted, solve
from PIL import Image

CASE = """
[mesh]
cells = [{cells}, {cells}]
cell_type = "quadrilateral"  # one fine cell for each pixel
refinement = {refinement}

[parameters]
beta = 2.0                   # the conductivity triples from the cold side to the hot one

[fields.k]
file = {image}
window = {{ x = [1, {pixels}], y = [1, {pixels}] }}
phases = {{ {phases} }}
{layer}

[equation]
conductivity = "k * (1 + beta * u)"

[[boundary]]
on = "xmin"
value = 1.0

[[boundary]]
on = "xmax"
value = 0.0

[method]
layers = 2
"""


def draw_fibres(path: Path, pixels: int) -> None:
    """White discs at random places on black. A disc that would touch another is dropped."""
    radius, image = 6, np.zeros((pixels, pixels), np.uint8)
    rows, columns = np.indices(image.shape)
    for row, column in np.random.default_rng(1).uniform(0, pixels, (pixels**2 // 50, 2)):
        distance = np.hypot(rows - row, columns - column)
        if not image[distance < radius + 2].any():
            image[distance < radius] = 255
    Image.fromarray(image).save(path)


def phase(text: str) -> str:
    """GREY=VALUE as a TOML entry."""
    key, value = text.split("=")
    return f"{json.dumps(key)} = {float(value)}"


def case(args: argparse.Namespace) -> str:
    if args.cells < 1 or args.pixels % args.cells:
        raise ValueError("--cells must divide --pixels")
    image = args.image or args.output / "fibres.png"
    if args.image is None:
        draw_fibres(image, args.pixels)
    return CASE.format(
        cells=args.cells,
        refinement=args.pixels // args.cells,
        image=quoted(image),
        pixels=args.pixels,
        phases=", ".join(args.phases),
        layer="" if args.slice is None else f"layer = {args.slice}",
    )


if __name__ == "__main__":
    parser = new_parser("composite", __doc__)
    add = parser.add_argument
    add("--image", type=Path, help="a segmented image, stack or array")
    add(
        "--phases",
        type=phase,
        nargs="+",
        default=["0 = 1", "255 = 50"],
        metavar="GREY=K",
        help="each phase's conductivity at temperature 0",
    )
    add("--slice", type=int, help="the page of a stack, from 1")
    add("--pixels", type=int, default=256, help="the side of the square that is cut from the image")
    add("--cells", type=int, default=16, help="coarse cells along a side")
    args, options = parser.parse_known_args()
    solve(lambda: case(args), args.output, options)
