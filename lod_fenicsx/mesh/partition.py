"""Distributes the coarse cells among the ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph
from dolfinx import mesh as dmesh

from lod_fenicsx.runtime.parallel import anywhere


def cell_partitioner(comm: MPI.Comm) -> Callable | None:
    """Return DOLFINx's partitioner without ghost cells, made safe for cells without neighbours."""
    if comm.size == 1:
        return None
    cells_per_facet = 2
    return dmesh.create_cell_partitioner(_destinations, dmesh.GhostMode.none, cells_per_facet)


def _destinations(
    comm: MPI.Comm, parts: int, neighbours: cpp.graph.AdjacencyList_int64, ghosting: bool
) -> cpp.graph.AdjacencyList_int32:
    # ParMETIS, which DOLFINx prefers where it has it, aborts or hangs if a rank has cells but none
    # of them has a neighbour. Such cells stay where they are.
    if anywhere(comm, neighbours.num_nodes > 0 and len(neighbours.array) == 0):
        here = np.full((neighbours.num_nodes, 1), comm.rank, dtype=np.int32)
        return cpp.graph.AdjacencyList_int32(here)
    return graph.partitioner()(comm, parts, neighbours, ghosting)
