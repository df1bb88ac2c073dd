"""Find parts of a mesh that overlap or are not joined. The solver would take them as they are."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lod_fenicsx.mesh.geometry import point_text

# A probe lies this share of the way from a facet's centre to its cell's, or as far outside.
_NUDGE = 1e-3
# Beyond this many pairs of a cell and a nearby probe, only some of the probes are tried.
_MOST_PAIRS = 2_000_000
_JOIN = "mesh the parts together (in Gmsh, with BooleanFragments or Coherence)"


def flaws(points: np.ndarray, faces: np.ndarray, labels: np.ndarray) -> Iterator[str]:
    """Yield a warning for cells that overlap, and for cells or parts that are not joined.

    Args:
        faces: The vertices of each facet of each cell, (cells, facets, vertices).
        labels: A number for each of these facets, which two cells have in common if they share it.
    """
    cells = _Cells(points, faces)
    shared = np.bincount(labels.ravel())[labels] == 2
    owners = np.nonzero(~shared)[0]
    centres = cells.facet_centres[~shared]
    step = _NUDGE * (centres - cells.centres[owners])
    # The outward normals of a shared facet cancel, unless one cell is folded onto the other.
    sums = np.zeros((labels.max() + 1, points.shape[1]))
    np.add.at(sums, labels[shared], cells.normals[shared])
    folds = cells.facet_centres[np.linalg.norm(sums, axis=1)[labels] > 1]
    overlaps = np.concatenate([folds, centres[cells.cover(centres - step, owners)]])
    touches = centres[cells.cover(centres + step, owners)]
    parts = _count_parts(labels)
    counted = f" It has {parts} unconnected parts." * (parts > 1)
    if len(overlaps):
        place = point_text(overlaps[0])
        yield f"cells overlap near {place} and count twice there; {_JOIN}.{counted}"
    if repeats := len(points) - len(np.unique(points, axis=0)):
        yield (
            f"{repeats} point(s) coincide with others, so the cells there are not joined and "
            "nothing flows between them; merge the points unless a crack is meant"
        )
    elif len(touches) and not len(overlaps):
        yield (
            f"cells touch near {point_text(touches[0])} without sharing a facet, so they are not "
            f"joined there; unless a crack is meant, {_JOIN}.{counted}"
        )
    elif parts > 1 and not len(overlaps):
        yield f"the mesh has {parts} parts that share no facet; unless that is meant, {_JOIN}"


class _Cells:
    """Convex cells, as the planes of their facets."""

    def __init__(self, points: np.ndarray, faces: np.ndarray) -> None:
        corners = points[faces]
        self.facet_centres = corners.mean(axis=2)
        self.centres = self.facet_centres.mean(axis=1)
        self._reach = np.abs(corners - self.centres[:, None, None]).max(axis=(1, 2))
        across = corners[:, :, -1] - corners[:, :, 0]
        if points.shape[1] == 3:
            # For a quadrilateral in the order of Basix, these two are its diagonals.
            normals = np.cross(across, corners[:, :, 2] - corners[:, :, 1])
        else:
            normals = across[..., ::-1] * [1, -1] if points.shape[1] == 2 else np.ones_like(across)
        heights = (normals * (self.facet_centres - self.centres[:, None])).sum(axis=2)
        lengths = np.linalg.norm(normals, axis=2)
        self.normals = normals / np.copysign(lengths, heights)[..., None]
        self._heights = np.abs(heights) / lengths

    def cover(self, probes: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Return the indices of the probes that lie in another cell than their owner."""
        from scipy.spatial import KDTree

        # In these units the usual cell is round, however flat the layers are.
        unit = np.median(self._reach, axis=0)
        centres, radii = self.centres / unit, (self._reach / unit).max(axis=1)
        counts = KDTree(probes / unit).query_ball_point(centres, radii, np.inf, return_length=True)
        stride = 1 + int(counts.sum()) // _MOST_PAIRS
        near = np.flatnonzero(counts)
        found = KDTree(probes[::stride] / unit).query_ball_point(centres[near], radii[near], np.inf)
        cell = near.repeat([len(indices) for indices in found])
        probe = stride * np.fromiter(chain.from_iterable(found), np.int64)
        for facet in range(self.normals.shape[1]):
            height = (self.normals[cell, facet] * (probes[probe] - self.centres[cell])).sum(axis=1)
            is_inside = height <= (1 + 1e-9) * self._heights[cell, facet]
            cell, probe = cell[is_inside], probe[is_inside]
        return probe[cell != owners[probe]]


def _count_parts(labels: np.ndarray) -> int:
    """Count the connected parts, in a graph that links each cell's first facet with its others."""
    links = labels[:, :1].repeat(labels.shape[1]), labels.ravel()
    graph = sparse.coo_array((np.ones(labels.size), links), shape=(labels.max() + 1,) * 2)
    return connected_components(graph, directed=False)[0]
