"""The paper's basis: φ_z = λ_z - Q_m λ_z, with Q_m = Σ_T Q_T the sum of the element correctors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.correctors.problems import CorrectorProblems, PatchLoads
from lod_fenicsx.lod.linearization import Linearization
from lod_fenicsx.precision import LEAST_ERROR
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.multiscale import MultiscaleSpace


@dataclass(frozen=True, eq=False)
class Basis:
    """One function for every coarse vertex, with the patch problems that define them.

    The functions of fixed vertices lift boundary data.

    Attributes:
        stored: The functions on all local cells, labelled by vertex. Without them, every use
            solves the patch problems again.
        is_bare: Whether solves go without spectral modes and the corrector of a load in the flux.
            A file that was saved for such solves must keep giving their numbers.
    """

    problems: CorrectorProblems
    linearization: Linearization
    stored: CellBlocks | None
    is_bare: bool = False

    @classmethod
    def build(
        cls, problems: CorrectorProblems, linearization: Linearization, low_memory: bool
    ) -> "Basis":
        """Solve the patch problems, or in low-memory mode leave that to each use. Collective."""
        if low_memory:
            return cls(problems, linearization, None)
        corrections = problems.solve(linearization, PatchLoads(hats=True))
        return cls(problems, linearization, add_hats(problems.space, corrections))

    @property
    def space(self) -> FineSpace:
        """The fine finite element space."""
        return self.problems.space

    @cached_property
    def span(self) -> MultiscaleSpace:
        """The space of the functions."""
        # The space must not refer back to the basis, or only the garbage collector frees both.
        if self.stored is None:
            blocks = partial(_recomputed_blocks, self.problems, self.linearization)
        else:
            blocks = partial(self.stored.split, self.space.hierarchy.chunk_size)
        return MultiscaleSpace(self.problems.layout, blocks, is_recomputed=self.stored is None)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Return (id - Q_m) of the coarse function with the given vertex values. Collective."""
        if self.stored is not None:
            return self.stored.combine(coefficients)
        return self.corrected(self.space.fixed.prolong(coefficients))

    def corrected(self, function: np.ndarray) -> np.ndarray:
        """Return (id - Q_m) of any fine function. Collective."""
        load = self.linearization.apply(function)
        return function - self.problems.correct(self.linearization, load)

    def load_corrector(self, load: np.ndarray) -> np.ndarray:
        """Return the sum of the patches' solutions for a load on each local cell. Collective."""
        space = self.space
        corrector = self.problems.correct(self.linearization, load)
        volumes = space.hierarchy.mesh.quadrature.cell_scales[space.topology.owned]
        stiffness = self.linearization.traces.max(axis=1)
        stiffness *= (volumes / space.pattern.child_count) ** (1 - 2 / space.pattern.dim)
        usual = (load**2 * ~space.fixed.nodes).sum(axis=1) @ (1 / stiffness)
        done, usual = total(space.comm, np.array([np.vdot(load, corrector), usual]))
        # The constraints may take up the whole load. What is left is then only rounding error,
        # which must not become a search direction.
        return corrector if done > LEAST_ERROR * usual else space.zeros()


def add_hats(space: FineSpace, corrections: CellBlocks) -> CellBlocks:
    """Turn -Q_m λ_z into λ_z - Q_m λ_z, in place."""
    rows = corrections.rows_of(space.topology.cell_vertices[corrections.cells])
    for hat, hat_rows in zip(space.element.hats, rows.T, strict=True):
        corrections.values[hat_rows] += hat
    pinned = space.fixed.pinned[corrections.cells]
    for k in np.flatnonzero(pinned.any(axis=1)):
        corrections.values[corrections.first[k] : corrections.first[k + 1], pinned[k]] = 0.0
    return corrections


def _recomputed_blocks(
    problems: CorrectorProblems, linearization: Linearization
) -> Iterator[CellBlocks]:
    for tile in problems.solve_by_tiles(linearization, PatchLoads(hats=True)):
        yield from add_hats(problems.space, tile).split(problems.space.hierarchy.chunk_size)
