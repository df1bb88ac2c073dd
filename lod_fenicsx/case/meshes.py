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
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.limits import Job, check_size
from lod_fenicsx.mesh.nested import NestedMesh, PreparedMesh
from lod_fenicsx.mesh.partition import cell_partitioner
from lod_fenicsx.method import Method, default_layers
from lod_fenicsx.solver.choice import choose


def create_meshes(
    comm: MPI.Comm, inputs: Inputs, table: MeshTable, with_basis: bool = True
) -> NestedMesh:
    """Create the coarse and the fine mesh, unless they cannot fit in memory. Collective."""
    data, dim = inputs.mesh, len(inputs.upper)
    cells = table.cells or []
    job = job_of(inputs, table, with_basis)
    check_size(comm, job)
    cell_type, size = job.cell_type, np.array(table.size or inputs.upper)
    partitioner = cell_partitioner(comm)
    unghosted = {"ghost_mode": dmesh.GhostMode.none, "partitioner": partitioner}
    if data is not None:
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,)))
        part = slice(None if comm.rank == 0 else 0)
        coarse = dmesh.create_mesh(comm, data.cells[part], domain, data.points[part], partitioner)
    elif dim == 1:
        coarse = dmesh.create_interval(comm, cells[0], [0.0, size[0]], **unghosted)
    else:
        create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
        corners = [np.zeros(dim), size]
        coarse = create(comm, corners, cells, dmesh.CellType[cell_type], **unghosted)
    bulges = None
    if data is not None and data.bulges is not None:
        count = coarse.topology.index_map(dim).size_local
        bulges = data.bulges[coarse.topology.original_cell_index[:count]]
    hierarchy = Hierarchy.refining(coarse, job.refinement, table.periodic or (), bulges, job.degree)
    is_padded = data is None and (size > inputs.upper * (1 + 1e-12)).any()
    return PreparedMesh(hierarchy.cut_at(inputs.upper) if is_padded else hierarchy)


def job_of(inputs: Inputs, table: MeshTable, with_basis: bool) -> Job:
    """Return the sizes that decide the memory of a case, on the mesh that `table` describes."""
    data, method = inputs.mesh, Method(**inputs.case.method)
    if data is not None:
        cell_type, count = data.cell_type, len(data.cells)
    else:
        cells = table.cells or []
        cell_type = table.cell_type or SIMPLICES[len(cells)]
        count = math.prod(cells) * CELL_TYPES[cell_type].cells_per_box
    layers = default_layers(max(table.cells or [1])) if method.layers is None else method.layers
    with_basis = with_basis and choose(method, inputs.case.time is not None).start == "basis"
    assert table.refinement is not None
    patches, components = layers if with_basis else None, inputs.case.equation.components or 1
    sizes = cell_type, count, table.refinement
    return Job(*sizes, patches, method.low_memory, components, inputs.degree)
