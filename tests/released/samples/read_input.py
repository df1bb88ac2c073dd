"""The numbers that a case takes from one input file. This runs with every release."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.inputs import read_inputs

CASE = Path(__file__).parent / "inputs" / "case.toml"
# A mesh is its cells and facets by their corners, since a reader may number them as it likes.
PARTS = ("cells", "cell_tags"), ("facets", "facet_tags")


def read_input(setting):
    """`setting` is a KEY=VALUE for `fields.k`, `curves.c` or `mesh`."""
    inputs = read_inputs(MPI.COMM_SELF, CASE, [setting])
    if inputs.rasters:
        return inputs.rasters["k"].values.tolist()
    if inputs.curve_tables:
        return inputs.curve_tables["c"].tolist()
    mesh = inputs.mesh
    found = {"cell_type": mesh.cell_type, "names": [mesh.cell_names, mesh.facet_names]}
    for part, tags in PARTS:
        rows, tags = getattr(mesh, part), getattr(mesh, tags)
        rows = [] if rows is None else rows
        tags = np.zeros(len(rows), int) if tags is None else tags
        corners = (sorted(mesh.points[row].tolist()) for row in rows)
        found[part] = sorted([*pair] for pair in zip(corners, tags.tolist(), strict=True))
    return found
