"""The partitioner of a case's mesh. These tests are written for any number of ranks."""

from mpi4py import MPI

import pytest
from dolfinx import graph, mesh

from lod_fenicsx.mesh.partition import cell_partitioner

COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def like_parmetis(monkeypatch):
    """The wheel has no ParMETIS, so its partitioner is made to refuse the same graphs."""
    partition = graph.partitioner()

    def refusing(comm, parts, neighbours, ghosting):
        lonely = neighbours.num_nodes > 0 and len(neighbours.array) == 0
        assert not comm.allreduce(lonely), "PARMETIS ERROR adjncy is NULL"
        return partition(comm, parts, neighbours, ghosting)

    monkeypatch.setattr(graph, "partitioner", lambda: refusing)


def cells_of_the_ranks(count):
    line = mesh.create_interval(COMM, count, [0.0, 1.0], partitioner=cell_partitioner(COMM))
    cells = line.topology.index_map(1)
    assert cells.num_ghosts == 0
    return COMM.allgather(cells.size_local)


def test_a_single_cell_gets_one_owner():
    assert sum(cells_of_the_ranks(1)) == 1


def test_many_cells_are_shared_evenly():
    assert cells_of_the_ranks(100 * COMM.size) == pytest.approx([100] * COMM.size, rel=0.1)
