"""The symbolic factorization of a coarse cell's matrix, which all cells share."""

from functools import lru_cache

import numpy as np

from lod_fenicsx.kernels.interiors import Elimination, Lists
from lod_fenicsx.linear.assembly import stencil_of
from lod_fenicsx.mesh.element import Element, cell_plan


@lru_cache(maxsize=8)
def elimination_of(element: Element) -> Elimination:
    """Plan the elimination of the interior nodes by nested dissection, which keeps L sparse."""
    nodes, skeleton, edges = element.node_count, element.skeleton_count, stencil_of(element).edges
    interior = skeleton + np.argsort(cell_plan(element, 1).start[skeleton:nodes])
    order = np.append(interior, np.arange(skeleton))
    ends = np.argsort(order)[np.vstack([np.column_stack([np.arange(nodes)] * 2), edges])]
    matrix = _lists(ends.min(axis=1), nodes, order[ends.max(axis=1)], np.arange(len(ends)))

    # A column of L has the rows of A's column, and those of the columns whose first row it is.
    inherited: list[list[np.ndarray]] = [[] for _ in range(nodes)]
    step_of, columns = np.argsort(order), []
    for step in range(len(interior)):
        own = step_of[matrix.items[matrix.first[step] : matrix.first[step + 1], 0]]
        columns.append(np.unique(np.concatenate([own, *inherited[step]]))[1:])
        inherited[columns[-1][0]].append(columns[-1])
    rows, counts = np.concatenate([np.zeros(0, int), *columns]), [len(c) for c in columns]
    updates = _lists(rows, nodes, np.arange(len(rows)), np.repeat(np.arange(len(counts)), counts))
    first = np.cumsum([0, *counts])
    return Elimination(order, matrix, updates, first, order[rows].astype(np.int32))


def _lists(keys: np.ndarray, count: int, *items: np.ndarray) -> Lists:
    """Group the items by their keys, which are below `count`."""
    first = np.append(0, np.bincount(keys, minlength=count).cumsum())
    return Lists(first, np.column_stack(items)[np.argsort(keys, kind="stable")].astype(np.int32))
