"""The connected parts of a graph, by union and find. No matrix of the graph is made."""

import numpy as np

from lod_fenicsx.kernels.jit import inlined, kernel


def connected_parts(cells: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """Return the number of parts into which cells join `size` nodes, and each node's part."""
    labels = np.zeros(size, np.int32)
    return _find_parts(np.ascontiguousarray(cells, np.int32), labels), labels


@kernel
def _find_parts(cells: np.ndarray, labels: np.ndarray) -> int:
    parents = np.arange(len(labels), dtype=np.int32)
    for k in range(len(cells)):
        for corner in range(1, cells.shape[1]):
            unite(parents, cells[k, 0], cells[k, corner])
    return number_parts(parents, labels)


@inlined
def unite(parents: np.ndarray, one: int, other: int) -> None:
    """Join the trees of two nodes. A parent always comes before its children."""
    while parents[one] != parents[other]:
        if parents[one] < parents[other]:
            one, other = other, one
        above, parents[one] = parents[one], parents[other]
        if above == one:
            return
        one = above


@inlined
def number_parts(parents: np.ndarray, labels: np.ndarray) -> int:
    """Give each node whose label is not negative the number of its tree. Count the trees."""
    count = 0
    for node in range(len(labels)):
        if labels[node] >= 0:
            labels[node] = count if parents[node] == node else labels[parents[node]]
            count += parents[node] == node
    return count
