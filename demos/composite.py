"""The effective conductivity of a segmented composite, which rises with temperature.

    mpirun -n 2 python demos/composite.py --plot
    mpirun -n 2 python demos/composite.py --image scan.tif --phases 0=1 85=20 170=100 --plot

First `lod-fenicsx effective` gives the tensor, and the mean flux for four temperature differences.
Then `lod-fenicsx solve` gives the fields for the last of them, with the left side at 1 and the
right at 0. Without --image, the demo draws fibres in a matrix.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from case_runner import new_parser, quoted, solve
from PIL import Image

SAMPLE = """
[parameters]
beta = 2.0                   # the conductivity triples from the cold side to the hot one

[fields.k]
file = {image}
window = {{ x = [1, {pixels}], y = [1, {pixels}] }}
phases = {{ {phases} }}
{layer}

[equation]
conductivity = "k * (1 + beta * u)"
"""
RESPONSES = """
[effective]
gradients = [[0.25, 0], [0.5, 0], [0.75, 0], [1, 0]]
"""
EXPERIMENT = """
[mesh]
cells = [{cells}, {cells}]
cell_type = "quadrilateral"  # one fine cell for each pixel
refinement = {refinement}

[[boundary]]
on = "xmin"
value = 1.0

[[boundary]]
on = "xmax"
value = 0.0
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


def sample(args: argparse.Namespace) -> str:
    if args.cells < 1 or args.pixels % args.cells:
        raise ValueError("--cells must divide --pixels")
    image = args.image or args.output / "fibres.png"
    if args.image is None:
        draw_fibres(image, args.pixels)
    return SAMPLE.format(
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
    # Only a change of the material concerns both commands.
    both = argparse.ArgumentParser(allow_abbrev=False)
    both.add_argument("--set", action="append", default=[])
    material = ("parameters.", "fields.", "equation.conductivity")
    shared = [f"--set={s}" for s in both.parse_known_args(options)[0].set if s.startswith(material)]
    shared += ["--boundary=insulated", *["--plot"] * ("--plot" in options)]
    solve(lambda: sample(args) + RESPONSES, args.output, shared, "effective")
    experiment = EXPERIMENT.format(cells=args.cells, refinement=args.pixels // args.cells)
    solve(lambda: sample(args) + experiment, args.output, options)
