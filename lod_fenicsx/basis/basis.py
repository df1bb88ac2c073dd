"""The functions λ_z - Q_m λ_z, stored or computed on the fly."""

from collections.abc import Iterator

import numpy as np

from lod_fenicsx.correctors.blocks import CellBlocks
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.correctors.problems import CorrectorProblems, Loads
from lod_fenicsx.forms.space import FineSpace


class Basis:
    """One function for every coarse vertex. Those of fixed vertices lift boundary data.

    Args:
        stored: The functions on all local cells, labelled by vertex. Without them, every use
            solves the patch problems again.
    """

    def __init__(
        self, problems: CorrectorProblems, linearization: Linearization, stored: CellBlocks | None
    ) -> None:
        self.problems, self.linearization, self.stored = problems, linearization, stored
        self.space = problems.space

    @classmethod
    def build(
        cls, problems: CorrectorProblems, linearization: Linearization, low_memory: bool
    ) -> "Basis":
        """Collective."""
        if low_memory:
            return cls(problems, linearization, None)
        corrections = problems.solve(linearization, Loads(hats=True))
        return cls(problems, linearization, add_hats(problems.space, corrections))

    def blocks(self) -> Iterator[CellBlocks]:
        """The functions on a few local cells at a time. All ranks must iterate to the end."""
        size = self.space.hierarchy.chunk_size
        if self.stored is not None:
            yield from self.stored.split(size)
            return
        for tile in self.problems.solve_by_tiles(self.linearization, Loads(hats=True)):
            yield from add_hats(self.space, tile).split(size)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """(id - Q_m) of the coarse function with the given vertex values. Collective."""
        out = self.space.zeros()
        if self.stored is not None:
            return self.stored.combine(coefficients, out)
        coarse = self.space.hierarchy.prolong(coefficients)
        return coarse - self.corrector(coarse)

    def corrector(self, function: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """Σ_T Q_T of any fine function, less the patches' response to `load`. Collective."""
        loads = self.space.zeros() if load is None else -load
        for cells in self.space.hierarchy.chunks(np.flatnonzero(function.any(axis=1))):
            loads[cells] += self.linearization.apply(cells, function[cells])
        return self.problems.correct(self.linearization, loads)


def add_hats(space: FineSpace, corrections: CellBlocks) -> CellBlocks:
    """Turn -Q_m λ_z into λ_z - Q_m λ_z, in place."""
    rows = corrections.rows_of(space.hierarchy.vertices[corrections.cells])
    for hat, hat_rows in zip(space.pattern.hats, rows.T, strict=True):
        corrections.values[hat_rows] += hat
    return corrections


def hat_blocks(space: FineSpace, cells: np.ndarray) -> CellBlocks:
    """The coarse finite element basis λ_z on local cells."""
    vertices = space.hierarchy.vertices[cells]
    order = np.argsort(vertices, axis=1)
    return CellBlocks.uniform(cells, np.sort(vertices, axis=1), space.pattern.hats[order])
