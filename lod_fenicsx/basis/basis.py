"""The functions λ_z - Q_m λ_z, stored or computed on the fly."""

from collections.abc import Iterator

import numpy as np

from lod_fenicsx.correctors.blocks import CellBlocks
from lod_fenicsx.correctors.linearization import Linearization
from lod_fenicsx.correctors.problems import CorrectorProblems, Loads
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import total

_NO_WORK = 1e-10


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
        if self.stored is not None:
            return self.stored.combine(coefficients)
        return self.corrected(self.space.hierarchy.prolong(coefficients))

    def corrected(self, function: np.ndarray) -> np.ndarray:
        """(id - Σ_T Q_T) of any fine function. Collective."""
        load = self.linearization.apply(function)
        return function - self.problems.correct(self.linearization, load)

    def response(self, load: np.ndarray) -> np.ndarray:
        """The sum of the patches' solutions for one load on each local cell. Collective."""
        space = self.space
        response = self.problems.correct(self.linearization, load)
        volumes = space.hierarchy.quadrature.cell_scales[space.topology.owned]
        stiffness = self.linearization.traces.max(axis=1)
        stiffness *= (volumes / space.pattern.child_count) ** (1 - 2 / space.pattern.dim)
        work = np.array(
            [np.vdot(load, response), (load**2 * ~space.fixed_nodes).sum(axis=1) @ (1 / stiffness)]
        )
        done, usual = total(space.comm, work)
        # Where the constraints take the whole load, rounding errors must not pass for a function.
        return response if done > _NO_WORK * usual else space.zeros()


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
