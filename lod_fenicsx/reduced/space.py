"""A space that learns the fine scales from accurate solutions.

A solution u is its coarse interpolant plus a rest w. The hat functions sum to 1, so u lies in the
span of the λ_z and the λ_z w. That span also holds w with an amplitude that varies from place to
place, which is how the fine scales of a nearby problem differ.

Each vertex keeps only the leading singular vectors of its functions, times their singular values.
That is a proper orthogonal decomposition, in which older snapshots count less and less.

The paper's basis may take the place of the λ_z in the span, and I_H that of the interpolant. The
rest is then only what that basis lacks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.lifting import split_dirichlet
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.spaces.blocks import CellBlocks
from lod_fenicsx.spaces.layout import NO_VERTEX, Layout
from lod_fenicsx.spaces.multiscale import MultiscaleSpace

# Each extension scales the older functions by this, so that the space follows a changing solution.
_FADING = 0.7
# A rest below this share of u is the rounding error of the interpolant.
_REST_ERROR = 1e-13


#: Applies the matrix of a norm to vectors on some local cells, given those cells and the vectors.
Metric = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class LearnedSpace:
    """A space whose labels are the hats, the learned functions by vertex, and then the lifts.

    A *lift* is zero except at fixed nodes. It holds Dirichlet values that the hats cannot.
    Beside the paper's basis it is corrected too. The space never changes. Its methods are
    collective.

    Attributes:
        counts: The number of learned functions at each vertex of the mesh. Each has all components.
        lifts: The lifts' orthonormal values at this rank's fixed nodes, (lifts, nodes).
        blocks: All functions on all local cells, but for those of the `basis`.
        basis: The functions that stand in for the hats, if any do.
    """

    fine: FineSpace
    counts: np.ndarray
    lifts: np.ndarray
    blocks: CellBlocks
    basis: Basis | None = None

    @classmethod
    def from_rows(
        cls,
        fine: FineSpace,
        counts: np.ndarray,
        lifts: np.ndarray,
        rows: Callable[[np.ndarray], np.ndarray] | None = None,
        basis: Basis | None = None,
    ) -> "LearnedSpace":
        """Make the space from `rows`, which gives (cells, vertices, learned functions, nodes)."""
        size, most = len(fine.fixed.vertices), counts.max()
        hats = fine.topology.cell_vertices[:, : None if basis is None else 0]
        has_lift, lifted = np.zeros((len(hats), len(lifts)), bool), []
        for k, values in enumerate(lifts):
            function = _lift(fine, values, basis)
            has_lift[:, k] = function.any(axis=1)
            lifted.append(function[has_lift[:, k]])
        learned = _labels(fine, counts, slice(None))
        learned = learned.reshape(len(hats), learned.shape[1] * most)
        lift_labels = np.where(has_lift, size + counts.sum() + np.arange(len(lifts)), -1)
        wanted = np.hstack([hats, learned, lift_labels])
        labels = np.sort(wanted, axis=1)
        first = np.append(0, (labels >= 0).sum(axis=1).cumsum())
        values = np.zeros((first[-1], fine.element.node_count))
        blocks = CellBlocks(np.arange(len(hats)), first, labels[labels >= 0], values)
        ends = np.cumsum([hats.shape[1], learned.shape[1]])
        of_hats, of_learned, of_lifts = np.hsplit(blocks.rows_of(wanted), ends)
        for cells in fine.hierarchy.chunks():
            if basis is None:
                values[of_hats[cells]] = fine.fixed.hats(cells)
            if most:
                assert rows is not None
                is_used = learned[cells] >= 0
                own = of_learned[cells][is_used]
                values[own] = rows(cells).reshape(*is_used.shape, -1)[is_used]
        for k, function in enumerate(lifted):
            values[of_lifts[has_lift[:, k], k]] = function
        return cls(fine, counts, lifts, blocks, basis)

    @cached_property
    def span(self) -> MultiscaleSpace:
        """The space, with an unknown also for each function that the boundary values fix."""
        at = np.arange(len(self.fine.fixed.vertices))
        learned = at[:: self.fine.components].repeat(self.counts)
        vertices = np.concatenate([at, learned, np.full(len(self.lifts), NO_VERTEX)])
        reach = self.blocks.reach(len(vertices))
        if self.basis is not None:
            reach = sparse.hstack([self.basis.span.layout.reach, reach[:, len(at) :]], format="csr")
        layout = Layout(self.fine, vertices, reach, has_all_unknowns=True)
        if self.basis is not None:
            return MultiscaleSpace(layout, self.basis.span.leading, self.blocks)
        return MultiscaleSpace(layout, partial(self.blocks.split, self.fine.hierarchy.chunk_size))

    def coarse_part(self, u: np.ndarray) -> np.ndarray:
        """Return the coefficients of the hats, or of the basis, that stand for a fine function."""
        if self.basis is None:
            return self.fine.at_vertices(u)
        remainder = split_dirichlet(self.fine, u[self.fine.fixed.indices])[1]
        return self.basis.linearization.interpolation(u - remainder)

    def vector(self, hats: np.ndarray, learned: np.ndarray, lifts: np.ndarray) -> np.ndarray:
        """Return the coarse vector with these coefficients, which all ranks hold whole."""
        return np.concatenate([hats, learned, lifts])[self.span.layout.owned]

    def rows(self, cells: np.ndarray) -> np.ndarray:
        """Return the learned functions on consecutive cells, padded by zeros for `from_rows`."""
        labels = _labels(self.fine, self.counts, cells)
        some = replace(self.blocks, cells=cells, first=self.blocks.first[cells[0] : cells[-1] + 2])
        places = some.rows_of(labels.reshape(len(cells), -1)).reshape(labels.shape)
        rows = np.zeros((*labels.shape, self.fine.element.node_count))
        rows[labels >= 0] = self.blocks.values[places[labels >= 0]]
        return rows

    def extended(
        self,
        snapshots: Sequence[tuple[np.ndarray, float]],
        lifts: np.ndarray,
        make_metric: Callable[[], Metric],
        least: float,
        most: int,
    ) -> tuple["LearnedSpace", np.ndarray]:
        """Return the space with some snapshots added, and the last one's learned coefficients.

        Args:
            snapshots: Fine functions with their sizes.
            lifts: The lifts of the new space.
            least: What all dropped functions together may amount to in the metric.
            most: The largest number of learned functions at one vertex.
        """
        fine, vertices = self.fine, self.fine.hierarchy.topology.cell_vertices
        hats = fine.element.scalar.hats.repeat(fine.components, axis=1)
        rests = np.stack([self._rest(u) / size for u, size in snapshots], axis=1)

        def candidates(cells: np.ndarray) -> np.ndarray:
            new = hats[None, :, None] * rests[cells, None]
            return np.concatenate([_FADING * self.rows(cells), new], axis=2)

        if self.counts.max() + len(snapshots) == 1 and self.basis is None:
            sums = fine.topology.vertex_sums(np.abs(rests[:, 0]) @ fine.element.hats.T)
            is_kept = sums.reshape(len(self.counts), -1).any(axis=1, keepdims=True)
            mixes = np.ones((len(is_kept), 1, 1))
        else:
            gram = self._gram(candidates, len(snapshots), make_metric())
            squares, vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
            is_kept = squares > np.maximum(least**2 / len(gram), 1e-14 * squares[:, :1])
            is_kept[:, most:] = False
            # Ranks with different processors must still agree on each function.
            is_kept, mixes = fine.comm.bcast((is_kept, vectors.swapaxes(1, 2)))
        counts = is_kept.sum(axis=1)
        mixes = np.ascontiguousarray(mixes[:, : counts.max()])
        space = self.from_rows(
            fine, counts, lifts, lambda c: mixes[vertices[c]] @ candidates(c), self.basis
        )
        return space, snapshots[-1][1] * mixes[:, :, -1][is_kept[:, : counts.max()]]

    def _rest(self, u: np.ndarray) -> np.ndarray:
        """Return u minus the function of its coarse part, but zero at fixed nodes."""
        fine, coarse = self.fine, self.coarse_part(u)
        if self.basis is None:
            rest = u - fine.prolong(coarse)
        else:
            remainder = split_dirichlet(fine, u[fine.fixed.indices])[1]
            rest = u - self.basis.combine(coarse) - self.basis.corrected(remainder)
        rest[fine.fixed.nodes | (np.abs(rest) <= _REST_ERROR * largest(fine.comm, np.abs(u)))] = 0.0
        return rest if fine.inactive_nodes is None else rest * ~fine.inactive_nodes

    def _gram(
        self, candidates: Callable[[np.ndarray], np.ndarray], new: int, metric: Metric
    ) -> np.ndarray:
        """Return the Gram matrix of each vertex's candidates."""
        hierarchy, count = self.fine.hierarchy, self.counts.max() + new
        gram = np.zeros((len(self.counts), count, count))
        for cells in hierarchy.chunks():
            rows = candidates(cells)
            flat = rows.reshape(len(cells), -1, rows.shape[3])
            products = metric(cells, flat).reshape(rows.shape)
            np.add.at(gram, hierarchy.topology.cell_vertices[cells], rows @ products.mT)
        return total(self.fine.comm, gram)


class Learned(NamedTuple):
    """What a file keeps: a space, and its latest snapshot."""

    space: LearnedSpace
    latest: np.ndarray


def _labels(fine: FineSpace, counts: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
    """Return the learned functions' labels at each vertex of some local cells, padded by -1."""
    first, place = len(fine.fixed.vertices) + counts.cumsum() - counts, np.arange(counts.max())
    vertices = fine.hierarchy.topology.cell_vertices[cells]
    return np.where(place < counts[vertices][..., None], first[vertices][..., None] + place, -1)


def _lift(fine: FineSpace, values: np.ndarray, basis: Basis | None) -> np.ndarray:
    function = fine.zeros()
    function[fine.fixed.indices] = values
    return function if basis is None else basis.corrected(function)
