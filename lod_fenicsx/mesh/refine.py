"""Builds the fine DOLFINx mesh from the reference subdivision."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dmesh

from lod_fenicsx.mesh.element import Element
from lod_fenicsx.mesh.subdivision import Subdivision
from lod_fenicsx.mesh.topology import CoarseTopology

_INDEX_MAP_TAG = 7302


def refine(coarse: CoarseTopology, geometry: Element, comm: MPI.Comm) -> dmesh.Mesh:
    """Build the fine mesh. Child j of local cell i is cell i * children + j.

    Every rank can number the nodes from the coarse topology alone, so nothing is partitioned,
    reordered or sent.
    """
    pattern, owned = coarse.pattern, coarse.owned
    # Only intervals get ghost cells. Without them, DOLFINx would take the point between two ranks
    # for part of the boundary.
    reach = coarse.patches(owned, 1).indices if pattern.dim == 1 else owned
    halo = np.setdiff1d(reach, owned)
    parents, by_rank = np.append(owned, halo), np.argsort(coarse.owner, kind="stable")
    numbering = _NodeNumbering(coarse, geometry.lattice, parents)
    node_map, nodes = numbering.distributed(by_rank, comm)
    x = np.empty((node_map.size_local + node_map.num_ghosts, pattern.dim))
    x[nodes] = _node_coordinates(coarse, geometry.lattice, parents)
    input_indices = np.empty(len(x), dtype=np.int64)
    input_indices[nodes] = numbering.cell_nodes(np.arange(len(coarse.cells)))[0]
    x_dofs = np.take(nodes, geometry.dofmap.ravel(), axis=1).reshape(-1, len(geometry.points))
    vertex_map, cells = node_map, x_dofs
    if geometry.degree > 1:
        vertex_map, vertices = _NodeNumbering(coarse, pattern, parents).distributed(by_rank, comm)
        cells = vertices[:, pattern.children].reshape(-1, pattern.vertex_count)
    count = pattern.child_count
    cell_map = cpp.common.IndexMap(
        comm,
        len(owned) * count,
        _children(np.argsort(by_rank)[halo], count),
        coarse.owner[halo].repeat(count).astype(np.int32),
        _INDEX_MAP_TAG + 1,
    )
    topology = cpp.mesh.Topology(
        dmesh.CellType[pattern.cell_type.name],
        vertex_map,
        cell_map,
        cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cells)),
        _children(parents, count),
    )
    element = basix.ufl.blocked_element(geometry.ufl_element, (pattern.dim,))
    points = dmesh.create_geometry(
        node_map, x_dofs, fem.coordinate_element(element.basix_element), x, input_indices
    )
    return dmesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, points._cpp_object), ufl.Mesh(element))


def _children(cells: np.ndarray, count: int) -> np.ndarray:
    return (cells[:, None] * count + np.arange(count)).ravel()


class _NodeNumbering:
    """Numbers a pattern's nodes. The nodes of an entity get their numbers from its lowest cell."""

    def __init__(self, coarse: CoarseTopology, pattern: Subdivision, cells: np.ndarray) -> None:
        self.coarse, self.pattern, self.cells = coarse, pattern, cells
        interiors = len(coarse.valence) + np.arange(len(coarse.cells))
        self.entities = np.column_stack([coarse.entities, interiors])
        self.introduces = np.zeros(self.entities.shape, dtype=bool)
        self.introduces.flat[np.unique(self.entities, return_index=True)[1]] = True
        position = np.tile(np.arange(pattern.node_count), (len(cells), 1))
        shared = pattern.shared_order(coarse.cells[cells])
        np.put_along_axis(position, shared, np.arange(pattern.skeleton_count), axis=1)
        self.position_in_entity = position - pattern.slot_start[pattern.node_slot]

    def cell_nodes(self, cell_order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the node numbers of `cells`, and how many nodes each global cell introduces."""
        pattern = self.pattern
        sizes = self.introduces * np.diff(pattern.slot_start)
        ordered, introduces = sizes[cell_order], self.introduces[cell_order]
        starts = ordered.cumsum().reshape(ordered.shape) - ordered
        first = np.empty(self.entities.max() + 1, dtype=np.int64)
        first[self.entities[cell_order][introduces]] = starts[introduces]
        slot_first = first[self.entities[self.cells]]
        return slot_first[:, pattern.node_slot] + self.position_in_entity, sizes.sum(axis=1)

    def distributed(
        self, by_rank: np.ndarray, comm: MPI.Comm
    ) -> tuple[cpp.common.IndexMap, np.ndarray]:
        """Return the index map of the nodes, and the local node numbers of `cells`. Collective."""
        numbers, introduced = self.cell_nodes(by_rank)
        counts = np.bincount(self.coarse.owner, introduced, comm.size).astype(np.int64)
        bounds = np.cumsum([0, *counts])
        start, stop = bounds[comm.rank : comm.rank + 2]
        is_ghost = (numbers < start) | (numbers >= stop)
        ghosts, ghost_position = np.unique(numbers[is_ghost], return_inverse=True)
        nodes = (numbers - start).astype(np.int32)
        nodes[is_ghost] = stop - start + ghost_position
        owners = (np.searchsorted(bounds, ghosts, side="right") - 1).astype(np.int32)
        return cpp.common.IndexMap(comm, int(stop - start), ghosts, owners, _INDEX_MAP_TAG), nodes


def _node_coordinates(
    coarse: CoarseTopology, pattern: Subdivision, cells: np.ndarray
) -> np.ndarray:
    corners = coarse.points[coarse.cells[cells]]
    x = np.empty((len(corners), pattern.node_count, pattern.dim))
    for slot, vertices in enumerate([*pattern.slots, (0,)]):
        nodes = slice(*pattern.slot_start[slot : slot + 2])
        # Offsets from one of the entity's own vertices keep a flat side exactly flat.
        base = corners[:, vertices[0], None]
        x[:, nodes] = base + pattern.hats[:, nodes].T @ (corners - base)
    return x
