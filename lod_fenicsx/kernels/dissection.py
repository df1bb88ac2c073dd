"""Nested dissection of a set of elements."""

import numpy as np

from lod_fenicsx.kernels.jit import kernel

# Normals of the planes along which structured meshes of each dimension can be cut.
DIRECTIONS = {
    1: np.array([[1.0]]),
    2: np.array([[1.0, 0], [0, 1], [1, -1], [1, 1]]),
    3: np.vstack([np.eye(3), [1, -1, 0], [0, 1, -1], [1, 0, -1], [1, 1, 0], [0, 1, 1], [1, 1, 1]]),
}


@kernel
def dissect(
    groups: np.ndarray, weight: np.ndarray, orders: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bisect recursively, each time along the direction with the lightest balanced cut.

    Args:
        groups: The groups of unknowns of each element, -1 for none, (elements, slots).
        weight: What it costs to cut through each group.
        orders: The elements sorted along each direction. It is overwritten.

    Returns:
        An order of the elements, and the tree as ranges of it, children before parents.
    """
    count = len(groups)
    valence = np.zeros(len(weight), np.int64)
    for group in groups.ravel():
        if group >= 0:
            valence[group] += 1
    seen, first = np.zeros_like(valence), np.zeros_like(valence)
    change, spare, left = np.zeros(count + 1), np.zeros(count, np.int64), np.zeros(count, np.bool_)
    tree = np.zeros((2 * count - 1, 2), np.int64)
    pending, position = [(0, count)], len(tree)
    while pending:
        low, high = pending.pop()
        position -= 1
        tree[position, 0], tree[position, 1] = low, high
        if high - low == 1:
            continue
        best, best_order, middle = np.inf, 0, low + 1
        for s in range(len(orders)):
            for i in range(low, high):
                change[i] = 0.0
                for group in groups[orders[s, i]]:
                    if group >= 0:
                        seen[group] = 0
            for i in range(low, high):
                for group in groups[orders[s, i]]:
                    if group >= 0:
                        if seen[group] == 0:
                            first[group] = i
                        seen[group] += 1
                        # A group that reaches outside this range belongs to an earlier cut.
                        if seen[group] == valence[group]:
                            change[first[group]] += weight[group]
                            change[i] -= weight[group]
            cut = 0.5
            for i in range(low + 1, high):
                cut += change[i - 1]
                score = cut / ((i - low) * (high - i))
                if score < best:
                    best, best_order, middle = score, s, i
        for i in range(low, high):
            left[orders[best_order, i]] = i < middle
        for s in range(len(orders)):
            to_left, to_right = low, middle
            for i in range(low, high):
                element = orders[s, i]
                if left[element]:
                    spare[to_left], to_left = element, to_left + 1
                else:
                    spare[to_right], to_right = element, to_right + 1
            for i in range(low, high):
                orders[s, i] = spare[i]
        pending.append((low, middle))
        pending.append((middle, high))
    return orders[0].copy(), tree
