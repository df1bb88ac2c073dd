"""The network of resistors, against Kirchhoff's laws."""

from mpi4py import MPI

import numpy as np
import pytest

from lod_fenicsx.conservative.network import Network


def test_parallel_edges_share_a_change_by_their_conductances():
    network = Network(MPI.COMM_SELF, 3, np.array([[0, 1], [1, 0], [1, 2]]))
    flows, sources = np.array([1.0, 0.0, 0.0]), np.array([5.0, 0.0, -5.0])
    nodes = network.attainable(flows, sources, np.zeros(3, bool))
    found = network.balanced(flows, np.array([0.25, 0.75, 1e-12]), *nodes, 1e-12, 1)
    assert found == pytest.approx([2, -3, 5], rel=1e-11)


def test_an_outlet_takes_the_rest_of_its_piece_and_other_pieces_share_theirs():
    network = Network(MPI.COMM_SELF, 5, np.array([[0, 1], [2, 3]]))
    sources, is_outlet = np.array([2.0, -1.0, 3.0, -1.0, 7.0]), np.arange(5) == 1
    met, is_ground = network.attainable(np.zeros(2), sources, is_outlet)
    assert met == pytest.approx([2, -2, 1.5, -1.5, 0])
    assert is_ground.tolist() == [False, True, True, False, True]
