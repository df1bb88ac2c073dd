"""The one notion of a multiscale space: any number of fine functions at each coarse vertex."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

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
        leading: Yields the functions with the first labels, like `blocks`.
        further: The other functions, on all local cells.
        is_recomputed: Whether each call of `leading` solves the patch problems again.
        idle: The labels of functions that are zero, and only keep their place in the layout.
        may_be_dependent: Whether the functions after the first at each vertex may add nothing new.
    """

    layout: Layout
    leading: Callable[[], Iterator[CellBlocks]]
    further: CellBlocks | None = None
    is_recomputed: bool = False
    idle: tuple[int, ...] = ()
    may_be_dependent: bool = False

    @classmethod
    def of_hats(cls, fine: FineSpace) -> "MultiscaleSpace":
        """Return the coarse finite element space V_H, with the hat functions λ_z."""
        vertices = np.arange(len(fine.fixed.vertices))
        layout = Layout(fine, vertices, fine.topology.incidence[fine.topology.owned])
        return cls(layout, lambda: (hat_blocks(fine, cells) for cells in fine.hierarchy.chunks()))

    def blocks(self) -> Iterator[CellBlocks]:
        """Yield all functions on a few local cells at a time. All ranks must iterate to the end."""
        for some in self.leading():
            yield some if self.further is None else some.followed_by(self.further.on(some.cells))

    def parts(self) -> Iterator[CellBlocks]:
        """Yield the same rows without copying them, so that a cell may come twice."""
        yield from self.leading()
        if self.further is not None and len(self.further.labels):
            yield from self.further.split(self.layout.fine.hierarchy.chunk_size)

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
        new = replace(functions, labels=len(self.layout.vertices) + functions.labels)
        further = new if self.further is None else self.further.followed_by(new)
        return replace(self, layout=layout, further=further)


def hat_blocks(fine: FineSpace, cells: np.ndarray) -> CellBlocks:
    """Return the hat functions λ_z on some local cells."""
    vertices = fine.topology.cell_vertices[cells]
    order = np.argsort(vertices, axis=1)
    hats = np.take_along_axis(fine.fixed.hats(cells), order[:, :, None], axis=1)
    return CellBlocks.uniform(cells, np.sort(vertices, axis=1), hats)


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
