"""The log has one line for each input."""

from pathlib import Path

from mpi4py import MPI

import meshio

from lod_fenicsx.case.inputs import read_inputs

CASE = """
[mesh]
file = "m.vtu"
refinement = 2
[fields]
k = { file = "k.inc", scale = 2, fill = 0 }
r = { random = "uniform", low = 1, high = 2, cells = [4, 2], seed = 3 }
f = "x"
[curves]
steel = { file = "bh.csv", x = "B" }
[equation]
conductivity = "k"
"""


def test_each_input_says_what_was_read(caplog):
    caplog.set_level("INFO", "lod_fenicsx")
    points, cells = [[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], [[0, 1, 2], [0, 2, 3]]
    meshio.Mesh(points, [("triangle", cells)], cell_data={"tags": [[1, 5]]}).write("m.vtu")
    Path("k.inc").write_text("DIMENS\n3 1 1 /\nACTNUM\n1 0 1 /\nPERMX\n1 2 3 /\n")
    Path("bh.csv").write_text("H [A/m],B [T]\n0,0\n100,0.5\n")
    Path("case.toml").write_text(CASE)
    drawn = read_inputs(MPI.COMM_SELF, Path("case.toml")).rasters["r"].values
    assert caplog.messages == [
        "mesh.file: m.vtu, 2 triangle cells, x 0 to 2, y 0 to 1, cell tags 1 5",
        "fields.k: k.inc (eclipse, PERMX), 3×1 cells, values 0 to 6, 1 of the cells filled with 0",
        f"fields.r: random (uniform, seed 3), 4×2 cells, values {drawn.min():g} to {drawn.max():g}",
        "curves.steel: bh.csv, 2 rows, x = column 2 'B [T]' from 0 to 0.5, "
        "y = column 1 'H [A/m]' from 0 to 100",
    ]
