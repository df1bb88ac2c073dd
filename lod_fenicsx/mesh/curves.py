"""Curved coarse cells, whose own map the nodes of the fine cells follow.

A *bulge* is how far that map takes a point from where the straight cell has it. A cell's bulges are
given at the equispaced nodes of Basix's Lagrange element, and their number tells the degree.
"""

from functools import cache
from itertools import count

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh

from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.precision import EPSILON

# A bulge below this share of the smallest cell is the rounding of a straight edge's middle.
_STRAIGHT = 1e-8


@cache
def lagrange(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element with equispaced nodes."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, variant)


def lagrange_with(cell_type: str, bulges: np.ndarray) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element that has a node for each of a cell's bulges."""
    sizes = CELL_TYPES[cell_type].node_count
    return lagrange(cell_type, next(p for p in count(1) if sizes(p) >= bulges.shape[1]))


def shapes_at(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Tabulate an element, (points, functions), with exact zeros to keep a flat side flat."""
    values = element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    return np.where(np.abs(values) < 1e-12, 0.0, values)


def bulges_of(mesh: dmesh.Mesh) -> np.ndarray | None:
    """Return the bulges of this rank's cells. None for degree 1, and for intervals."""
    dim, name = mesh.topology.dim, mesh.topology.cell_name()
    if (degree := mesh.geometry.cmaps[0].degree) == 1 or dim == 1:
        return None
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    nodes, points = mesh.geometry.x[owned, :dim], lagrange(name, degree).points
    own = mesh.ufl_domain().ufl_coordinate_element().basix_element
    hats = shapes_at(lagrange(name, 1), points)
    return shapes_at(own, points) @ nodes - hats @ nodes[:, : hats.shape[1]]


def move_fine_nodes(
    fine: dmesh.Mesh,
    geometry: Element,
    coarse: dmesh.Mesh,
    topology: CoarseTopology,
    bulges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the fine nodes onto the curves. Collective.

    Args:
        geometry: The element of the fine mesh's coordinates.
        bulges: The bulges of the owned coarse cells, in DOLFINx's order.

    Returns:
        The local cells that have changed, and by how much each of their nodes has moved.
    """
    pattern = topology.pattern
    nodes = geometry.by_cell(fine.geometry.dofmaps[0])
    element = lagrange_with(pattern.cell_type.name, bulges)
    least = np.ptp(topology.corners(), axis=1).max(axis=1).min()
    noise = _STRAIGHT * least + 64 * EPSILON * np.abs(topology.points).max()
    bulges = np.where(np.abs(bulges) > noise, bulges, 0.0)[topology.dolfinx_cells]
    cells = np.flatnonzero(bulges.any(axis=(1, 2)))

    # The topology has sorted the vertices of each simplex, so each order gets its own table.
    corners = coarse.geometry.dofmaps[0][topology.dolfinx_cells[cells], : pattern.vertex_count]
    theirs = topology.vertices_named(coarse.geometry.input_global_indices[corners])
    orders = (topology.cells[topology.owned[cells], :, None] == theirs[:, None]).argmax(axis=2)
    vector = la.vector(fine.geometry.index_map(), pattern.dim)
    moves, reference = vector.array.reshape(-1, pattern.dim), basix.geometry(pattern.cell_type)
    for order in np.unique(orders, axis=0):
        alike = cells[(orders == order).all(axis=1)]
        shapes = shapes_at(element, geometry.hats.T @ reference[order])
        moves[nodes[alike]] = shapes @ bulges[alike]
    vector.scatter_forward()
    fine.geometry.x[:, : pattern.dim] += moves
    cells = np.flatnonzero(moves.any(axis=1)[nodes].any(axis=1))
    return cells, moves[nodes[cells]]
