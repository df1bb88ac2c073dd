"""The curves of a file's cells of degree 2 and above, as the bulges of `mesh.curves`.

Each format orders a cell's further nodes in its own way, and programs that convert between formats
often keep the old order. So the order is taken from the nodes' places: it is the one that puts the
nodes of all cells nearest to their places in the straight cells. Neighbours must then agree on it.
"""

from itertools import count

import basix
import numpy as np
from scipy.special import factorial

from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.curves import lagrange, shapes_at
from lod_fenicsx.readers.meshes.elements import SHAPES, Block

# The order of the nodes is found from at most this many cells, which are enough to show it.
_MOST_COMPARED = 500


class UnknownCurve(Exception):
    """The nodes of some cells are not those of an element that we know."""


def bulges_in(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Return the bulges of the cells of all blocks, which have one shape, in the highest degree."""
    name = blocks[0].shape
    kinds = [_places(points, block) for block in blocks]
    # A rational curve is no polynomial, so it gets two more degrees.
    degrees = [p + 2 * (b.weights is not None) for b, (p, _) in zip(blocks, kinds, strict=True)]
    targets = lagrange(name, max(degrees)).points
    bulges = []
    for block, (degree, places) in zip(blocks, kinds, strict=True):
        nodes = points[block.nodes] - points[block.nodes[:, :1]]
        if block.is_bezier:
            weights = np.ones(len(points)) if block.weights is None else block.weights
            shapes = _bernstein(name, degree, places, targets) * weights[block.nodes][:, None]
            curved = shapes @ nodes / shapes.sum(axis=2, keepdims=True)
        else:
            at_nodes = _polynomials(name, degree, len(places), places)
            at_targets = _polynomials(name, degree, len(places), targets)
            curved = at_targets @ np.linalg.inv(at_nodes) @ nodes
        bulges.append(curved - _hats(name, targets) @ nodes[:, SHAPES[name].order])
    return np.concatenate(bulges)


def _places(points: np.ndarray, block: Block) -> tuple[int, np.ndarray]:
    """Return the degree of a block's cells, and the place of each node in the reference cell."""
    from scipy.optimize import linear_sum_assignment

    name, size = block.shape, block.nodes.shape[1]
    order = SHAPES[name].order
    nodes = points[block.nodes]
    some = nodes[:: 1 + len(nodes) // _MOST_COMPARED]
    found = []
    for degree in count(1):
        element = lagrange(name, degree)
        on_edges = len(order) + sum(map(len, element.entity_dofs[1]))
        if on_edges > size:
            break
        if size == element.dim or (size == on_edges and not block.is_bezier):
            # Basix lists the vertices first, and then the edges.
            places = element.points[:size]
            misses = some[:, :, None] - (_hats(name, places) @ some[:, order])[:, None]
            costs = (misses**2).sum(axis=3)
            costs = (costs / costs.max(axis=(1, 2), keepdims=True)).sum(axis=0)
            costs = costs[len(order) :, len(order) :]
            rows, columns = linear_sum_assignment(costs)
            matched = places[[*order, *columns + len(order)]]
            found.append((costs[rows, columns].sum(), degree, matched))
    if not found:
        raise UnknownCurve(f"{name} cells with {size} nodes are of no Lagrange or serendipity kind")
    _, degree, places = min(found, key=lambda one: one[0])
    straight = _hats(name, places) @ nodes[:, order]
    last = np.zeros(points.shape)
    last[block.nodes] = straight
    disagreement = np.abs(last[block.nodes] - straight).max(axis=(1, 2))
    if (disagreement > 1e-3 * np.ptp(nodes, axis=1).max(axis=1)).any():
        raise UnknownCurve("neighbouring cells do not agree on the order of their nodes")
    return degree, places


def _hats(name: str, x: np.ndarray) -> np.ndarray:
    return shapes_at(lagrange(name, 1), x)


def _polynomials(name: str, degree: int, size: int, x: np.ndarray) -> np.ndarray:
    """Evaluate at x a basis of the element with `size` nodes, which may lie on its edges alone."""
    if size == lagrange(name, degree).dim:
        return shapes_at(lagrange(name, degree), x)
    hats = _hats(name, x)
    cell = basix.CellType[name]
    columns = list(hats.T)
    vertices = basix.geometry(cell)
    for i, j in basix.topology(cell)[1]:
        if CELL_TYPES[name].is_simplex:
            bubble, along = hats[:, i] * hats[:, j], hats[:, j] - hats[:, i]
        else:
            along = (x - vertices[i]) @ (vertices[j] - vertices[i])
            bubble = hats[:, i] * along
        columns += [bubble * along**k for k in range(degree - 1)]
    return np.transpose(columns)


def _bernstein(name: str, degree: int, places: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluate at x the Bernstein polynomial of each control point, up to a common factor."""
    is_simplex = CELL_TYPES[name].is_simplex
    at_places, at_x = (_hats(name, p) if is_simplex else np.hstack([p, 1 - p]) for p in (places, x))
    powers = np.rint(degree * at_places)
    return (at_x[:, None] ** powers / factorial(powers)).prod(axis=2)
