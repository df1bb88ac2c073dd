"""Gives a rank data of the coarse cells that it needs, whichever rank owns them."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.runtime.parallel import exchange, fail_together, request
from lod_fenicsx.runtime.progress import event


class CellData(NamedTuple):
    """A row of numbers for each of some cells.

    Attributes:
        rows: The row of each cell of the mesh, or -1.
        bytes_sent: What this rank has sent to others.
    """

    cells: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    bytes_sent: int


def share_cell_data(
    topology: CoarseTopology,
    needed: np.ndarray,
    width: int,
    pack: Callable[[np.ndarray, np.ndarray], None],
    earlier: CellData | None = None,
) -> CellData:
    """Pack the own cells that some rank needs, and fetch the others from their owners. Collective.

    Args:
        needed: The cells that this rank needs, ascending.
        pack: Fills the rows of some of this rank's cells. It must not communicate.
        earlier: A result that may be overwritten. Fresh memory can take longer than `pack` does.
    """
    comm, wanted = topology.comm, topology.by_owner(needed)
    asked = request(comm, wanted)
    own = np.unique(np.concatenate([needed[topology.owner[needed] == comm.rank], *asked.values()]))
    cells = np.concatenate([own, *wanted.values()])
    rows = np.full(len(topology.cells), -1)
    rows[cells] = np.arange(len(cells))
    with fail_together(comm):
        room = None if earlier is None else earlier.values.base
        if room is None or len(room) < len(cells):
            # Tiles differ a little in size, and the rows that are never written cost nothing.
            room = np.empty((len(cells) * 3 // 2, width))
        values = room[: len(cells)]
        pack(own, values[: len(own)])
    outgoing = {rank: values[rows[some]] for rank, some in asked.items()}
    incoming = {rank: values[rows[some[0]] : rows[some[-1]] + 1] for rank, some in wanted.items()}
    with event("Exchange"):
        exchange(comm, outgoing, incoming)
    return CellData(cells, values, rows, sum(array.nbytes for array in outgoing.values()))


def in_step(comm: MPI.Comm, tiles: list[np.ndarray]) -> list[np.ndarray]:
    """Give all ranks equally many tiles, since a finished rank must still send its cells."""
    count = comm.allreduce(len(tiles), op=MPI.MAX)
    return tiles + [np.zeros(0, np.int64)] * (count - len(tiles))


def random_mean(values: np.ndarray) -> np.ndarray:
    """Return a mean along the last axis with fixed random weights, which tells most rows apart."""
    weights = np.random.default_rng(0).uniform(1, 2, values.shape[-1:])
    return (values.reshape(-1, len(weights)) @ (weights / weights.sum())).reshape(values.shape[:-1])


def logarithms(values: np.ndarray) -> np.ndarray:
    """Return the logarithms of the magnitudes. That of 0 is finite."""
    return np.log(np.abs(values) + np.finfo(float).tiny)
