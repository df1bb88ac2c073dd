"""Take the facet tags of a mesh from a second file."""

from pathlib import Path

import numpy as np

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.rounding import rounding
from lod_fenicsx.readers.meshes.elements import SHAPES, Elements


def with_facets(mesh: Elements, path: Path, tags: Elements) -> Elements:
    """Return the cells of `mesh` with the tagged facets of `tags`, which was read from `path`."""
    dim = mesh.dim
    facets = [b for b in tags.blocks if SHAPES[b.shape].dim == dim - 1 and np.any(b.tags)]
    if not facets:
        raise InputError(
            f"{path} has no tagged elements of dimension {dim - 1}; save the facets there with an "
            'integer cell array named "tags"'
        )
    if len(tags.points) and not np.array_equal(_in_space(tags.points), _in_space(mesh.points)):
        nearest = _nearest_vertices(mesh, _in_space(tags.points))
        facets = [block._replace(nodes=nearest[block.nodes]) for block in facets]
    names = {key: tag for key, tag in mesh.names.items() if key[0] == dim}
    names |= {key: tag for key, tag in tags.names.items() if key[0] == dim - 1}
    return Elements(mesh.points, mesh.of_dimension(dim) + facets, names)


def _nearest_vertices(mesh: Elements, points: np.ndarray) -> np.ndarray:
    """Return the mesh's node at each point, or -1. Two files may number and round differently."""
    from scipy.spatial import KDTree

    nodes = [block.nodes.ravel() for block in mesh.of_dimension(mesh.dim)]
    used = np.unique(np.concatenate(nodes)).astype(np.int64)
    vertices = _in_space(mesh.points)[used]
    nearest = KDTree(vertices).query(points)[1]
    tolerance = np.maximum(rounding(vertices), rounding(points))
    is_found = (np.abs(vertices[nearest] - points) <= tolerance).all(axis=1)
    return np.where(is_found, used[nearest], -1)


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
