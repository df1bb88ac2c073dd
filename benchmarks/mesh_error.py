"""What the default estimate of the mesh's error adds to a whole run of the command."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import table
from scipy.ndimage import gaussian_filter

CASE = """
mesh = {{ cells = {cells}, refinement = {refinement}, cell_type = "{cell_type}" }}
fields = {{ k = {{ file = "k.npy" }} }}
equation = {{ {law} }}
boundary = [{{ on = "xmin", value = 0 }}]
output = {{ indicator = false }}
"""
SCALAR = 'conductivity = "k", source = 1'
BODY = 'components = {0}, flux = "hooke(grad_u, k, 0.3)", source = {1}'
# The name, the cell type, the fine cells along each axis, the refinement, and the equation.
JOBS = [
    ("scalar, 512²", "triangle", [512] * 2, 16, SCALAR),
    ("scalar, 1024²", "triangle", [1024] * 2, 32, SCALAR),
    ("scalar, 32³", "hexahedron", [32] * 3, 8, SCALAR),
    ("scalar, 96³", "hexahedron", [96] * 3, 16, SCALAR),
    ("body, 512²", "triangle", [512] * 2, 16, BODY.format(2, [0, 1])),
    ("body, 32³", "hexahedron", [32] * 3, 4, BODY.format(3, [0, 0, 1])),
]


def run(folder: Path, kind: str) -> tuple[float, float, float]:
    """Return the seconds of a whole process, those of its estimate, and its peak in MiB."""
    words = ["solve", "case.toml", "-o", "out", "--set", f"output.mesh_error={kind}"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "lod_fenicsx", *words]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    seconds = time.perf_counter() - start
    summary = json.loads((folder / "out" / "summary.json").read_text())
    return seconds, summary["seconds"].get("mesh error", 0.0), summary["memory"]["peak"] / 2**20


def main() -> None:
    rows = []
    for name, cell_type, shape, refinement, law in JOBS:
        with tempfile.TemporaryDirectory() as own:
            noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
            np.save(Path(own, "k.npy"), np.exp(noise / noise.std()))
            cells = [count // refinement for count in shape]
            case = CASE.format(cells=cells, refinement=refinement, cell_type=cell_type, law=law)
            Path(own, "case.toml").write_text(case)
            # The first run compiles the forms.
            _, (before, _, least), (_, added, peak) = (
                run(Path(own), kind) for kind in ("auto", "false", "auto")
            )
        rows.append([name, cell_type, before, added, added / before, least, peak / least - 1])
    header = ["case", "cells", "without, s", "estimate, s", "added", "without, MiB", "added"]
    table("The default estimate of the mesh's error", header, rows)


if __name__ == "__main__":
    main()
