"""What the two corrector solvers are given, and what they must do."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.kernels.patch import number_groups


@dataclass(frozen=True)
class PatchBatch:
    """Some patches, with the data of all their cells. A *member* is one cell of one patch.

    Attributes:
        centres: The cell T of each patch.
        first: Patch i has the members `first[i]:first[i + 1]`.
        cells: The distinct cells of all patches.
        data: What `PatchSolver.pack` made of each of `cells`.
        member_slot: Each member's position in `cells`.
        target_rows: The output row for each member and load, or -1.
    """

    centres: np.ndarray
    first: np.ndarray
    cells: np.ndarray
    data: np.ndarray
    member_slot: np.ndarray
    target_rows: np.ndarray

    def groups(self, space: FineSpace) -> np.ndarray:
        """Each member's groups of unknowns: see `number_groups`."""
        topology, pattern = space.topology, space.pattern
        sizes = np.diff(pattern.slot_start)
        return number_groups(
            self.centres, self.first, self.cells[self.member_slot], topology.entities,
            topology.valence, space.fixed_entities, sizes, pattern.vertex_count,
        )  # fmt: skip


class PatchSolver(Protocol):
    """Finds q in W(N^m(T)) with 𝒜(q, w) = load(w) for all such w, for each load of each T.

    A cell's `borders` are its rows of I_H followed by its loads, (cells, rows, nodes).
    """

    name: str
    #: Whether `solve` leaves the cells' interior nodes to `recover`.
    condenses: bool

    def width(self, loads: int) -> int:
        """Doubles that `pack` makes of one cell."""

    def pack(
        self, cells: np.ndarray, elements: np.ndarray, borders: np.ndarray, out: np.ndarray,
        rows: np.ndarray,
    ) -> None:  # fmt: skip
        """Write to `out[rows]` what a patch needs to know of each cell."""

    def solve(
        self, batch: PatchBatch, values: np.ndarray, border_values: np.ndarray
    ) -> Iterator[int]:
        """Add the solutions to the target rows, yielding how many patches each step solved."""

    def recover(
        self, elements: np.ndarray, borders: np.ndarray, first: np.ndarray, end: np.ndarray,
        values: np.ndarray, border_values: np.ndarray,
    ) -> None:  # fmt: skip
        """Complete each cell's rows `first:end`, once all patches have been added."""
