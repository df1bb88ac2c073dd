"""The distributed numbering of the coarse unknowns."""

import numpy as np

from lod_fenicsx.forms.space import FineSpace


class CoarseNumbering:
    """Free vertices, each on the rank of its lowest cell, then `extra` unknowns on the last rank.

    Attributes:
        dof: The unknown of each label, or -1. Labels are the vertices, then the extra unknowns.
        labels: The label of each unknown.
        owned: This rank's unknowns.
    """

    def __init__(self, space: FineSpace, extra: int = 0) -> None:
        topology, comm = space.topology, space.comm
        first_cell = np.unique(topology.cells, return_index=True)[1] // topology.cells.shape[1]
        owner = np.append(topology.owner[first_cell], np.full(extra, comm.size - 1))
        free = np.flatnonzero(np.append(~space.fixed_vertices, np.ones(extra, bool)))
        self.labels = free[np.argsort(owner[free], kind="stable")]
        self.dof = np.full(len(owner), -1)
        self.dof[self.labels] = np.arange(len(free))
        self.owned = slice(*np.searchsorted(owner[self.labels], [comm.rank, comm.rank + 1]))
        self.sizes = int(self.owned.stop - self.owned.start), len(free)
