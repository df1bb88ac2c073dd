"""The meshes of a case."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.schema import MeshTable
from lod_fenicsx.mesh.cell_types import CELL_TYPES, SIMPLICES
from lod_fenicsx.mesh.limits import check_size
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.method import Method, default_layers


def create_meshes(comm: MPI.Comm, inputs: Inputs, table: MeshTable) -> NestedMesh:
    """Collective. A case that cannot fit is refused first."""
    data, dim, method = inputs.mesh, len(inputs.upper), inputs.case.method
    if data is not None:
        cell_type, count, layers = data.cell_type, len(data.cells), 1
    else:
        cells = table.cells or []
        cell_type, layers = table.cell_type or SIMPLICES[dim], default_layers(max(cells))
        count = math.prod(cells) * CELL_TYPES[cell_type].cells_per_box
    layers = layers if method["layers"] is None else method["layers"]
    basis_layers = layers if Method(**method).starts_in_a_basis else None
    check_size(
        comm,
        cell_type,
        count,
        table.refinement,
        basis_layers,
        low_memory=method["low_memory"],
        components=inputs.case.equation.components or 1,
    )

    unghosted = {"ghost_mode": dmesh.GhostMode.none}
    if data is not None:
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,)))
        part = slice(None if comm.rank == 0 else 0)
        coarse = dmesh.create_mesh(comm, data.cells[part], domain, data.points[part])
    elif dim == 1:
        coarse = dmesh.create_interval(comm, cells[0], [0.0, inputs.upper[0]], **unghosted)
    else:
        create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
        corners = [np.zeros(dim), inputs.upper]
        coarse = create(comm, corners, cells, dmesh.CellType[cell_type], **unghosted)
    return NestedMesh(coarse, table.refinement)
