"""The connected pieces that some of the fine cells form. Cells that share a node are connected."""

from collections import defaultdict

import numpy as np
from dolfinx import la

from lod_fenicsx.kernels.parts import connected_parts
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.runtime.parallel import total


class Pieces:
    """The connected pieces, numbered alike on all ranks. Building them and `sums` are collective.

    Args:
        chosen: Which children of each local cell count.

    Attributes:
        of_nodes: The piece of each node of each local cell, or -1.
        of_children: The piece of each child of each local cell, or -1.
        winds: Whether each piece goes round a periodic box along each axis, (pieces, dim).
    """

    def __init__(self, hierarchy: Hierarchy, chosen: np.ndarray) -> None:
        self._comm, seam = hierarchy.comm, hierarchy.seam
        labels, self.count = _unglued(hierarchy, chosen)
        nodes, element = labels[hierarchy.mesh.point_numbers()], hierarchy.element.scalar
        if element.degree != hierarchy.mesh.element.degree:
            ends = (np.minimum, np.maximum)
            low, high = (element.inherit(hierarchy.mesh.element, nodes, end) for end in ends)
            nodes = np.where(low == high, low, -1)
        self.winds = np.zeros((self.count, hierarchy.pattern.dim), bool)
        if seam is not None:
            glued, self.winds = _glued(hierarchy, nodes[seam.indices], self.count)
            # A node also belongs to the piece that has only its twin.
            nodes, self.count = glued[nodes], len(self.winds)
            nodes[seam.indices] = seam.largest(nodes[seam.indices])
        self.of_nodes = nodes
        self.of_children = np.where(chosen, nodes[:, element.dofmap[:, 0]], -1)

    def sums(self, labels: np.ndarray) -> np.ndarray:
        """Count for each piece the labels that name it, on all ranks."""
        counts = np.bincount(labels.ravel() + 1, minlength=self.count + 1)[1:]
        return total(self._comm, counts.astype(float))

    def touching(self, nodes: np.ndarray) -> np.ndarray:
        """Mark the pieces that have one of these nodes. Collective."""
        return self.sums(self.of_nodes[nodes]) > 0

    def children_of(self, is_kept: np.ndarray) -> np.ndarray:
        """Mark the children that lie in the kept pieces."""
        return np.append(is_kept, False)[self.of_children]


def _unglued(hierarchy: Hierarchy, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the piece of each of DOLFINx's local nodes or -1, and the number of pieces."""
    comm, size = hierarchy.comm, len(hierarchy.mesh.x)
    corners = hierarchy.mesh.x_dofs[chosen.ravel()]
    local = connected_parts(corners, size)[1]
    used = np.unique(local[corners[:, 0]])
    counts, number = comm.allgather(len(used)), np.full(size, -1)
    number[used] = sum(counts[: comm.rank]) + np.arange(len(used))
    labels = number[local]

    # A node between ranks joins its pieces on all of them.
    index_map = hierarchy.mesh.fine.geometry.index_map()
    copies = la.vector(index_map)
    copies.array[:] = 1.0
    copies.scatter_reverse(la.InsertMode.add)
    copies.scatter_forward()
    shared = np.flatnonzero(copies.array > 1).astype(np.int32)
    names, is_used = index_map.local_to_global(shared), labels[shared] >= 0
    parts = comm.allgather((names[is_used], labels[shared][is_used]))
    all_names, all_labels = (np.concatenate(part) for part in zip(*parts, strict=True))
    known, first, which = np.unique(all_names, return_index=True, return_inverse=True)
    links = np.column_stack([all_labels, all_labels[first][which]])
    count, joined = connected_parts(links, sum(counts))
    is_known = np.isin(names, known)
    labels[shared[is_known]] = all_labels[first][np.searchsorted(known, names[is_known])]
    return np.append(joined, -1).astype(np.int32)[labels], count


def _glued(hierarchy: Hierarchy, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `glued_pieces` for the sides of a periodic box.

    Args:
        labels: The piece of each node on the seam.
    """
    seam, bits = hierarchy.seam, 1 << np.arange(hierarchy.pattern.dim)
    assert seam is not None
    # The code of a node tells both its piece and its sides.
    codes = np.where(labels >= 0, 8 * labels.astype(np.int64) + seam.upper_sides @ bits, -1)
    links = np.column_stack([codes, seam.largest(codes).astype(np.int64)])[labels >= 0]
    links = np.unique(np.concatenate(hierarchy.comm.allgather(np.unique(links, axis=0))), axis=0)
    (first, second), sides = links.T // 8, 1 * (links[:, :, None] & bits > 0)
    return glued_pieces(first, second, sides[:, 0] - sides[:, 1], count)


def glued_pieces(
    first: np.ndarray, second: np.ndarray, steps: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Join `count` pieces by the links from `first` to `second`.

    Return each piece's new number, followed by -1, and along which axes each new piece winds.

    Args:
        steps: For each link, in which copy of a periodic box the first piece meets the second.
    """
    neighbours, dim = defaultdict(list), steps.shape[1]
    for a, b, step in zip(first.tolist(), second.tolist(), steps, strict=True):
        neighbours[a].append((b, step))
        neighbours[b].append((a, -step))

    # Each old piece is laid into the copy of the box in which it meets its neighbours. A link that
    # then does not fit closes a loop round the box.
    copy_of, is_laid = np.zeros((count, dim), int), np.zeros(count, bool)
    for start in list(neighbours):
        pending = [] if is_laid[start] else [start]
        is_laid[start] = True
        while pending:
            piece = pending.pop()
            for other, step in neighbours[piece]:
                if not is_laid[other]:
                    copy_of[other], is_laid[other] = copy_of[piece] + step, True
                    pending.append(other)
    new_count, glued = connected_parts(np.column_stack([first, second]), count)
    winds = np.zeros((new_count, dim), bool)
    np.logical_or.at(winds, glued[first], copy_of[first] + steps != copy_of[second])
    return np.append(glued, -1).astype(np.int32), winds
