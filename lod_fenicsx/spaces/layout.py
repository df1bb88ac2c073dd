"""Which functions a multiscale space has, where they reach, and how they are numbered."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace

#: The vertex of a function that belongs to none, because it may reach every cell.
NO_VERTEX = -1


@dataclass(frozen=True, eq=False)
class Layout:
    """All that spaces with the same supports share. It never changes.

    Each function has a *label*, on which all ranks agree. The first labels are the coarse vertices,
    with one function each. Further functions follow, in any number at any vertex. Each function
    has an *unknown*, except the first function of a fixed vertex, which lifts boundary data.

    Attributes:
        vertices: The vertex of each label.
        reach: Which functions reach each local cell, (local cells, labels).
        has_all_unknowns: Whether the functions of fixed vertices have unknowns too.
    """

    fine: FineSpace
    vertices: np.ndarray
    reach: sparse.csr_array
    has_all_unknowns: bool = False
    _with_directions: dict[int, "Layout"] = field(default_factory=dict, repr=False)

    def extended(self, vertices: np.ndarray, reach: sparse.csr_array) -> "Layout":
        """Return this layout with more functions, whose labels follow the present ones."""
        both = sparse.hstack([self.reach, reach], format="csr")
        return Layout(self.fine, np.append(self.vertices, vertices), both)

    def with_directions(self, count: int) -> "Layout":
        """Return this layout with `count` more functions that reach every cell. It is cached."""
        if count and count not in self._with_directions:
            everywhere = sparse.csr_array(np.ones((self.reach.shape[0], count), bool))
            self._with_directions[count] = self.extended(np.full(count, NO_VERTEX), everywhere)
        return self._with_directions[count] if count else self

    @cached_property
    def labels(self) -> np.ndarray:
        """The label of each unknown. They are sorted by rank, and then by vertex."""
        is_free = np.ones(len(self.vertices), bool)
        is_free[: len(self.fine.fixed.vertices)] = ~self.fine.fixed.vertices | self.has_all_unknowns
        free = np.flatnonzero(is_free)
        place = np.where(self.vertices == NO_VERTEX, len(self.vertices), self.vertices)
        return free[np.lexsort((place[free], self._ranks[free]))]

    @cached_property
    def unknowns(self) -> np.ndarray:
        """The unknown of each label, or -1."""
        return self._positions_in(self.labels)

    @cached_property
    def owned(self) -> np.ndarray:
        """The labels of this rank's unknowns."""
        return self.labels[self._ranks[self.labels] == self.fine.comm.rank]

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of unknowns on this rank, and on all."""
        return len(self.owned), len(self.labels)

    @cached_property
    def local(self) -> np.ndarray:
        """The labels of the unknowns that reach this rank's cells, ascending."""
        reaches = np.bincount(self.reach.indices, minlength=len(self.vertices)) > 0
        return np.flatnonzero(reaches & (self.unknowns >= 0))

    @cached_property
    def local_position(self) -> np.ndarray:
        """The position of each label in `local`, or -1."""
        return self._positions_in(self.local)

    @cached_property
    def _ranks(self) -> np.ndarray:
        """The owner of each label: the rank of its vertex, or the last rank if it has none."""
        owners = self.fine.topology.vertex_owner[self.vertices]
        return np.where(self.vertices == NO_VERTEX, self.fine.comm.size - 1, owners)

    def _positions_in(self, labels: np.ndarray) -> np.ndarray:
        positions = np.full(len(self.vertices), -1)
        positions[labels] = np.arange(len(labels))
        return positions
