"""The one notion of a multiscale space: any number of fine functions at each coarse vertex."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.spaces.blocks import CellBlocks, consecutive
from lod_fenicsx.spaces.layout import Layout

# A search direction is dropped if less than this share of it is new.
_DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class MultiscaleSpace:
    """The span of some fine functions φ_k, the columns of a matrix Φ.

    A space never changes: a changed space is a new object. So whatever was computed for a space
    stays valid for as long as that same object is used. Its methods are collective.

    Attributes:
        blocks: Yields the functions on a few local cells at a time. All ranks must iterate to the
            end.
        is_recomputed: Whether each call of `blocks` solves the patch problems again.
        idle: The labels of functions that are zero, and only keep their place in the layout.
        may_be_dependent: Whether the functions after the first at each vertex may add nothing new.
    """

    layout: Layout
    blocks: Callable[[], Iterator[CellBlocks]]
    is_recomputed: bool = False
    idle: tuple[int, ...] = ()
    may_be_dependent: bool = False

    @classmethod
    def of_hats(cls, fine: FineSpace) -> "MultiscaleSpace":
        """Return the coarse finite element space V_H, with the hat functions λ_z."""
        vertices = np.arange(len(fine.fixed.vertices))
        layout = Layout(fine, vertices, fine.topology.incidence[fine.topology.owned])
        return cls(layout, lambda: (hat_blocks(fine, cells) for cells in fine.hierarchy.chunks()))

    def at_nodes(self, nodes: np.ndarray) -> CellBlocks:
        """Return the functions' values at some nodes of each local cell, (cells, count)."""
        out = CellBlocks.zeros(self.layout.reach, nodes.shape[1])
        for blocks in self.blocks():
            rows = consecutive(out.first[blocks.cells], np.diff(blocks.first))
            wanted = nodes[blocks.cells[blocks.row_cells]]
            out.labels[rows] = blocks.labels
            out.values[rows] = np.take_along_axis(blocks.values, wanted, axis=1)
        return out

    def extended(self, vertices: np.ndarray, functions: CellBlocks) -> "MultiscaleSpace":
        """Return this space with more functions.

        Args:
            vertices: The vertex of each new function. A vertex may appear any number of times.
            functions: Their values on all local cells, labelled by position in `vertices`.
        """
        layout = self.layout.extended(vertices, functions.reach(len(vertices)))
        return replace(self._joined(layout, functions), may_be_dependent=True)

    def with_directions(self, candidates: list[np.ndarray]) -> "MultiscaleSpace":
        """Return this space with search directions that span some fine functions."""
        if not candidates:
            return self
        fine, count = self.layout.fine, len(candidates)
        directions, is_used = _orthogonal_directions(fine, candidates)
        cells = np.arange(len(directions))
        labels = np.tile(np.arange(count), (len(cells), 1))
        functions = CellBlocks.uniform(cells, labels, directions)
        idle = len(self.layout.vertices) + np.flatnonzero(~is_used)
        space = self._joined(self.layout.with_directions(count), functions)
        return replace(space, idle=(*self.idle, *idle.tolist()))

    def _joined(self, layout: Layout, functions: CellBlocks) -> "MultiscaleSpace":
        relabelled = replace(functions, labels=len(self.layout.vertices) + functions.labels)
        return replace(self, layout=layout, blocks=partial(_join, self.blocks, relabelled))


def hat_blocks(fine: FineSpace, cells: np.ndarray) -> CellBlocks:
    """Return the hat functions λ_z on some local cells."""
    vertices = fine.topology.cell_vertices[cells]
    order = np.argsort(vertices, axis=1)
    hats = np.take_along_axis(fine.fixed.hats(cells), order[:, :, None], axis=1)
    return CellBlocks.uniform(cells, np.sort(vertices, axis=1), hats)


def _join(first: Callable[[], Iterator[CellBlocks]], second: CellBlocks) -> Iterator[CellBlocks]:
    return (blocks.followed_by(second.on(blocks.cells)) for blocks in first())


def _orthogonal_directions(
    fine: FineSpace, candidates: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return orthogonal functions of height 1 or 0, (cells, count, nodes), and which are not 0."""
    directions = np.zeros((len(candidates), *fine.dofs.shape))
    is_used = np.zeros(len(candidates), bool)
    for k, candidate in enumerate(candidates):
        rest = candidate.copy()
        for other in directions[:k]:
            overlap, length = total(fine.comm, np.array([np.vdot(other, v) for v in (rest, other)]))
            rest -= overlap / (length or 1.0) * other
        height = largest(fine.comm, np.abs(rest))
        is_used[k] = height > _DEPENDENT * largest(fine.comm, np.abs(candidate))
        if is_used[k]:
            directions[k] = rest / height
    return directions.transpose(1, 0, 2), is_used
