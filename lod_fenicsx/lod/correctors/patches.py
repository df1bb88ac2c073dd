"""What the two corrector solvers are given, and what they must do."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.condense import CellSystems, Solutions
from lod_fenicsx.kernels.patch import Entities, number_groups


@dataclass(frozen=True)
class PatchBatch:
    """Some patches, with the data of all their cells. A *member* is one cell of one patch.

    Attributes:
        first: Patch i has the members `first[i]:first[i + 1]`. Equal patches follow each other.
        members: The cell of each member.
        groups: The result of `patch_groups`.
        cells: The cells that stand for the members. Equal cells share one.
        data: What `PatchSolver.pack` made of each of `cells`.
        member_slot: Each member's position in `cells`.
        target_rows: The output row for each member and load, or -1.
    """

    first: np.ndarray
    members: np.ndarray
    groups: np.ndarray
    cells: np.ndarray
    data: np.ndarray
    member_slot: np.ndarray
    target_rows: np.ndarray


def patch_groups(space: FineSpace, centres: np.ndarray, patches: sparse.csr_array) -> np.ndarray:
    """Return the groups of unknowns of each member of some patches: see `number_groups`."""
    topology, element = space.topology, space.element
    sizes = np.diff(element.slot_start)
    entities = Entities(
        topology.entities, topology.valence, space.fixed.entities, sizes, element.vertex_count
    )
    first, members = patches.indptr.astype(np.int64), patches.indices.astype(np.int64)
    return number_groups(centres, first, members, entities)


class PatchSolver(Protocol):
    """Solves the corrector problems: for each load b on each cell T, find q in W(N^m(T)) with

        𝒜(q, w) = b(w)    for all w in W(N^m(T)).

    W(N^m(T)) holds the fine functions that vanish outside the patch and have I_H w = 0.
    """

    name: str
    #: Whether `solve` leaves the cells' interior nodes to `recover`.
    condenses: bool

    def width(self, loads: int) -> int:
        """Return how many doubles `pack` makes of one cell."""

    def pack(self, cells: np.ndarray, systems: CellSystems, out: np.ndarray) -> None:
        """Write what a patch needs to know of each cell to that cell's row of `out`."""

    def solve(self, batch: PatchBatch, sums: Solutions) -> Iterator[int]:
        """Add the solutions to the target rows, yielding how many patches each step solved."""

    def recover(self, systems: CellSystems, ranges: np.ndarray, sums: Solutions) -> None:
        """Complete each cell's range of rows, once all patches have been added."""
