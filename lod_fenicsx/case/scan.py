"""A case that is a box of voxels, whose effective tensor needs no mesh."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from lod_fenicsx.case.inputs import Inputs, read_inputs
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh.slab import planes_of_ranks
from lod_fenicsx.runtime.parallel import fail_together


def voxels_of(inputs: Inputs) -> tuple[int, ...] | None:
    """Return the counts of fine cells along the axes, if each is a voxel of one material."""
    table, equation = inputs.table, inputs.case.equation
    if inputs.mesh is not None or table.cell_type not in ("quadrilateral", "hexahedron"):
        return None
    cells = np.array(inputs.fine_cells)
    law = Formula(equation.flux or equation.conductivity or 0, "equation")
    is_plain = equation.quadrature_degree >= 2 and not law.names & set("xyz") and cells.min() > 1
    is_plain &= (equation.components or 1) <= 3
    is_resolved = not any(r.shares or (cells % r.cells).any() for r in inputs.rasters.values())
    return inputs.fine_cells if is_plain and is_resolved else None


def read_in_slabs(comm: MPI.Comm, path: Path, overrides: Sequence[str], boundary: str) -> Inputs:
    """Read a case for `effective`, and give each rank only some layers of its images. Collective.

    For a box of voxels, the layers cover the rank's slab. Only rank 0 reads the files.
    """
    with fail_together(comm):
        if comm.rank == 0:
            whole = read_inputs(MPI.COMM_SELF, path, overrides, boundary)
    inputs = comm.bcast(_with_layers(whole, 0, 0, 1) if comm.rank == 0 else None)
    count = (voxels_of(inputs) or (1,))[-1]
    bounds = planes_of_ranks(count, comm.size)
    if comm.rank > 0:
        return replace(inputs, rasters=comm.recv(source=0))
    for rank in range(1, comm.size):
        comm.send(_with_layers(whole, bounds[rank], bounds[rank + 1], count).rasters, rank)
    return whole if comm.size == 1 else _with_layers(whole, 0, bounds[1], count)


def with_whole_images(comm: MPI.Comm, inputs: Inputs) -> Inputs:
    """Join the ranks' layers, and return the case as `read_inputs` gives it. Collective."""
    parts = comm.allgather(inputs.rasters) if comm.size > 1 else [inputs.rasters]
    rasters = {name: one.joined([part[name] for part in parts]) for name, one in parts[0].items()}
    return replace(inputs, rasters=rasters)


def _with_layers(inputs: Inputs, start: int, stop: int, count: int) -> Inputs:
    """Return the case with its images' layers from the share start / count to stop / count."""
    rasters = {}
    for name, raster in inputs.rasters.items():
        depth = len(raster.values)
        rasters[name] = raster.layers(start * depth // count, -(-stop * depth // count))
    return replace(inputs, rasters=rasters)
