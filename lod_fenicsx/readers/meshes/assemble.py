"""Check the elements of a file, and make one mesh of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import basix
import numpy as np

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.mesh.curves import lagrange, lagrange_with, shapes_at
from lod_fenicsx.mesh.flaws import flaws
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.mesh.rounding import rounding
from lod_fenicsx.readers.meshes.curves import UnknownCurve, bulges_in
from lod_fenicsx.readers.meshes.elements import SHAPES, Block, Elements

# An edge that bulges by more than this share of its cell is curved, however few the file's digits.
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class MeshData:
    """A mesh of one cell type, with vertices in the order of Basix.

    Attributes:
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        points: Coordinates, as many as the cells have dimensions.
        cells: The vertices of each cell.
        cell_tags: A tag for each cell, 0 if it has none; `None` if no cell has one.
        facets: The vertices of each tagged facet, once for each of its groups.
        facet_tags: The tag of each row of `facets`.
        cell_names: The numbers of the named cell groups.
        facet_names: The numbers of the named facet groups.
        bulges: The cells' curves as `mesh.curves` has them, or None if all are straight.
        cell_data: The file's arrays with a row for each cell, by name.
        named_points: The coordinates of each named group of vertices.
    """

    cell_type: str
    points: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray | None
    facets: np.ndarray
    facet_tags: np.ndarray
    cell_names: dict[str, int]
    facet_names: dict[str, int]
    bulges: np.ndarray | None = None
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    named_points: dict[str, np.ndarray] = field(default_factory=dict)

    def bounding_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest corner of the mesh, including its curved cells."""
        nodes = self.points
        if self.bulges is not None:
            places = lagrange_with(self.cell_type, self.bulges).points
            hats = shapes_at(lagrange(self.cell_type, 1), places)
            is_curved = np.abs(self.bulges) > 1e-9 * np.ptp(nodes, axis=0)
            curved = np.where(is_curved, hats @ nodes[self.cells] + self.bulges, nodes[0])
            nodes = np.vstack([nodes, *curved])
        return nodes.min(axis=0), nodes.max(axis=0)


def assemble(
    path: Path, elements: Elements, facet_file: Path | None = None, curved: bool = True
) -> MeshData:
    """Make a mesh. The elements of the highest dimension are its cells; the next tag its facets.

    Args:
        facet_file: Where the elements that tag the facets have come from, if not from `path`.
    """
    dim = elements.dim
    if dim == 0:
        raise InputError(f"{path} has no cells; generate the mesh before saving it")
    cell_blocks = elements.of_dimension(dim)
    cell_type, *others = sorted({block.shape for block in cell_blocks})
    if others:
        raise InputError(f"{path} mixes {cell_type} and {others[0]} cells; mesh it with one type")
    local_facets = basix.topology(basix.CellType[cell_type])[dim - 1]

    cell_names, facet_names = (
        {name: tag for (d, name), tag in elements.names.items() if d == wanted}
        for wanted in (dim, dim - 1)
    )
    cells, cell_tags = _join(path, cell_blocks, len(SHAPES[cell_type].order))
    kept, cell_tags = _merge_repeats(path, cells, cell_tags, cell_names)
    cells = cells[kept]
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(elements.points) for b in cell_blocks):
        raise InputError(f"{path}: a cell names a point that the file lacks; export it again")
    used = np.unique(cells)
    all_points = np.asarray(elements.points, dtype=float)
    all_points = all_points[:, _varying_axes(path, all_points[used], dim)]
    points = np.ascontiguousarray(all_points[used])

    facet_blocks = [block for block in elements.of_dimension(dim - 1) if np.any(block.tags)]
    facets, facet_tags = _join(facet_file or path, facet_blocks, len(local_facets[0]))
    faces = cells[:, local_facets].reshape(-1, facets.shape[1])
    labels, face_labels = np.split(_row_labels(np.concatenate([facets, faces])), [len(facets)])
    sharing = np.bincount(face_labels)[face_labels]
    if sharing.max() > 2:
        raise InputError(f"{path}: more than two cells share a facet, so they overlap; remesh it")
    attached = np.isin(labels, face_labels) | (facet_tags == 0)
    _report_loose_facets(path, facet_file, facet_tags[~attached])
    # Keep each facet of a cell once for each of its tags.
    first = np.sort(np.unique(np.column_stack([labels, facet_tags]), axis=0, return_index=True)[1])
    first = first[attached[first] & (facet_tags[first] != 0)]
    facets, facet_tags = facets[first], facet_tags[first]
    for name, rows in _spanned_facets(elements.node_sets, faces[sharing == 1], used):
        if name not in facet_names:
            facet_names[name] = 1 + max([int(facet_tags.max(initial=0)), *facet_names.values()])
            facets = np.concatenate([facets, rows])
            facet_tags = np.append(facet_tags, np.full(len(rows), facet_names[name], np.int32))

    cells, facets = (np.searchsorted(used, rows).astype(np.int64) for rows in (cells, facets))
    _check_volumes(path, points, cells)
    face_labels = np.unique(face_labels, return_inverse=True)[1].reshape(len(cells), -1)
    for flaw in flaws(points, cells[:, local_facets], face_labels):
        warn(f"{path}: {flaw}")
    if (cell_names or facet_names) and not cell_tags.any() and not len(facets):
        warn(
            f"{path} names groups, but no element is in one; Gmsh drops them when it saves all "
            "elements in format 2.2, so save in format 4.1"
        )
    tags = cell_tags if cell_tags.any() else None
    groups = tags, facets, facet_tags, cell_names, facet_names
    bulges = _bulges(path, all_points, cell_blocks, kept) if curved and dim > 1 else None
    data = {
        name: np.concatenate([b.arrays[name] for b in cell_blocks if name in b.arrays])[kept]
        for name in cell_blocks[0].arrays
    }
    named = {name: all_points[nodes] for name, nodes in _vertex_groups(elements).items()}
    return MeshData(cell_type, points, cells, *groups, bulges, data, named)


def _vertex_groups(elements: Elements) -> dict[str, np.ndarray]:
    """Return the nodes of each named group of points, such as Gmsh's physical points."""
    points = [block for block in elements.blocks if block.shape == "point"]
    return {
        name: np.concatenate(
            [b.nodes[np.broadcast_to(b.tags, len(b.nodes)) == tag, 0] for b in points]
        )
        for (dim, name), tag in elements.names.items()
        if dim == 0 and points
    }


def _bulges(
    path: Path, points: np.ndarray, blocks: list[Block], kept: np.ndarray
) -> np.ndarray | None:
    """Return the bulges of the kept cells, or None if all are straight to the file's precision."""
    size = len(SHAPES[blocks[0].shape].order)
    if all(block.nodes.shape[1] == size for block in blocks):
        return None
    for block in blocks:
        _check_finite(path, points[block.nodes])
    try:
        bulges = bulges_in(points, blocks)[kept]
    except UnknownCurve as cause:
        warn(f"{path}: its curved cells are straightened to their vertices, since {cause}")
        return None
    corners = points[np.vstack([block.nodes[:, :size] for block in blocks])[kept]]
    least = _FLAT * np.ptp(corners, axis=1).max(axis=1)[:, None, None]
    tolerance = np.minimum(rounding(corners.reshape(-1, points.shape[1])), least)
    return bulges if (np.abs(bulges) > tolerance).any() else None


def _join(path: Path, blocks: list[Block], vertices: int) -> tuple[np.ndarray, np.ndarray]:
    rows, tags = [np.empty((0, vertices), np.int64)], [np.empty(0, np.int32)]
    for block in blocks:
        order = SHAPES[block.shape].order
        if len(order) != vertices:
            raise InputError(f"{path} tags {block.shape} facets, which its cells lack; remesh it")
        if np.abs(block.tags).max() >= 2**31:
            raise InputError(f"{path} has a tag beyond 32 bits; number the groups from 1")
        rows.append(block.nodes[:, order].astype(np.int64))
        tags.append(np.broadcast_to(block.tags, len(block.nodes)).astype(np.int32))
    return np.concatenate(rows), np.concatenate(tags)


def _row_labels(rows: np.ndarray) -> np.ndarray:
    """Number the rows, so that rows with the same vertices get the same number."""
    return np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)[1].ravel()


def _merge_repeats(
    path: Path, cells: np.ndarray, tags: np.ndarray, names: dict[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return one row for each cell, and the tag of its smallest group: "steel", not "all"."""
    labels = _row_labels(cells)
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    ranking = np.lexsort((tags, sizes[group], tags == 0, labels))
    winners = tags[ranking[np.unique(labels[ranking], return_index=True)[1]]]
    lost = np.unique(tags[(tags != winners[labels]) & (tags != 0)])
    if lost.size:
        name_of = {tag: name for name, tag in names.items()}
        warn(
            f"{path}: some cells are in several groups and keep only the tag of the smallest, so "
            f"the group(s) {[name_of.get(tag, tag) for tag in lost.tolist()]} lose cells"
        )
    first = np.sort(np.unique(labels, return_index=True)[1])
    return first, winners[labels[first]]


def _report_loose_facets(path: Path, facet_file: Path | None, tags: np.ndarray) -> None:
    """Warn of tagged elements that are no facet of any cell. In a facet file, refuse them."""
    if len(tags) and facet_file is not None:
        raise InputError(
            f"{facet_file}: {len(tags)} of its tagged elements are no facets of {path}; "
            "export both files from the same mesh"
        )
    if len(tags):
        warn(
            f"{path}: {len(tags)} element(s) of the group(s) {np.unique(tags).tolist()} are no "
            "facet of any cell, and are left out"
        )


def _spanned_facets(
    node_sets: dict[str, np.ndarray], outer: np.ndarray, vertices: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each node set that is exactly the vertices of some outer facets, with those facets."""
    for name, nodes in node_sets.items():
        rows = outer[np.isin(outer, nodes).all(axis=1)]
        if len(rows) and np.array_equal(np.unique(rows), np.intersect1d(nodes, vertices)):
            yield name, rows


def _check_finite(path: Path, coordinates: np.ndarray) -> None:
    if not np.isfinite(coordinates).all():
        raise InputError(f"{path} has a coordinate that is NaN or infinite; export it again")


def _varying_axes(path: Path, points: np.ndarray, dim: int) -> list[int]:
    """Return the `dim` axes that remain when constant coordinates are dropped, from z down."""
    _check_finite(path, points)
    extent = np.ptp(points, axis=0)
    kept = list(range(points.shape[1]))
    # Exactly constant coordinates go first, or a very thin sheet might lose the wrong one.
    for is_constant in extent <= 1e-10 * extent.max(), extent <= rounding(points):
        for axis in kept[::-1]:
            if len(kept) > dim and is_constant[axis]:
                kept.remove(axis)
    if len(kept) != dim:
        raise InputError(
            f"{path} has {dim}D cells that do not lie flat along {dim} of the coordinate axes; "
            "rotate the mesh or, if this is only the boundary, save the interior too (in Gmsh, "
            "put it in a physical group)"
        )
    if kept != list(range(dim)):
        source = ", ".join("xyz"[axis] for axis in kept)
        warn(f"{path}: the file's coordinates ({source}) become ({', '.join('xy'[:dim])})")
    return kept


def _check_volumes(path: Path, points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse a cell unless its Jacobian has one sign, well away from zero, at all its corners."""
    dim = points.shape[1]
    corners = points[cells]
    if cells.shape[1] == dim + 1:
        edges = (corners[:, 1:] - corners[:, :1])[:, None]
    else:
        # In Basix, bit a of a vertex's number is its reference coordinate a.
        vertex, bit = np.arange(2**dim)[:, None], 1 << np.arange(dim)
        edges = corners[:, vertex | bit] - corners[:, vertex & ~bit]
    volumes = np.linalg.det(edges)
    floor = 1e-12 * np.linalg.norm(edges, axis=-1).prod(axis=-1)
    bad = ~((volumes > floor).all(axis=1) | (volumes < -floor).all(axis=1))
    if bad.any():
        raise InputError(
            f"{path}: {bad.sum()} cell(s) are degenerate (flat, twisted or not convex), the first "
            f"near {point_text(corners[bad.argmax()].mean(axis=0))}; remesh there"
        )
