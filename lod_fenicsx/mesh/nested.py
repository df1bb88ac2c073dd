"""A coarse mesh and its refinement."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from dolfinx import mesh as dmesh

from lod_fenicsx.errors import InputError
from lod_fenicsx.mesh.cell_types import CELL_TYPES
from lod_fenicsx.mesh.curves import bulges_of
from lod_fenicsx.mesh.hierarchy import Hierarchy


class NestedMesh:
    """A distributed coarse mesh, and a fine mesh with each child on its parent's rank.

    Args:
        coarse: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
            If its geometry has degree 2 or more, the fine nodes follow its curves.
        refinement: H/h, any whole number from 1.
        cell_tags: Tags on the coarse cells, to be carried to `cell_tags`.
        facet_tags: Tags on the coarse facets, to be carried to `facet_tags`.
        periodic: The axes, such as `("x",)`, along which all problems on these meshes are periodic.
            The meshes keep both sides, and u gets equal values on them.
        curved: False straightens the coarse cells to their vertices.
        geometry_degree: With 2, the fine cells themselves are curved, and u must have degree 2.

    Example:
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> meshes = lod.NestedMesh(coarse, refinement=8)
        >>> V = fem.functionspace(meshes.fine, ("Lagrange", 1))
        >>> V.dofmap.index_map.size_global  # 33 × 33 fine nodes
        1089
    """

    def __init__(
        self,
        coarse: dmesh.Mesh,
        refinement: int,
        *,
        cell_tags: dmesh.MeshTags | None = None,
        facet_tags: dmesh.MeshTags | None = None,
        periodic: Sequence[str] = (),
        curved: bool = True,
        geometry_degree: int = 1,
    ) -> None:
        _check(coarse, refinement)
        if curved not in (True, False):
            raise InputError(f"curved must be True or False, not {curved!r}.")
        if isinstance(geometry_degree, bool) or geometry_degree not in (1, 2):
            raise InputError(f"geometry_degree must be 1 or 2, not {geometry_degree!r}.")
        bulges, degree = bulges_of(coarse) if curved else None, int(geometry_degree)
        self._hierarchy = Hierarchy.refining(coarse, int(refinement), periodic, bulges, degree)
        self._cell_tags = None if cell_tags is None else self.refine_tags(cell_tags)
        self._facet_tags = None if facet_tags is None else self.refine_tags(facet_tags)

    @property
    def coarse(self) -> dmesh.Mesh:
        """The coarse mesh."""
        return self._hierarchy.mesh.coarse

    @property
    def fine(self) -> dmesh.Mesh:
        """The fine mesh. It has ghost cells only in one dimension."""
        return self._hierarchy.mesh.fine

    @property
    def refinement(self) -> int:
        """The ratio H/h of the coarse and the fine mesh size."""
        return self._hierarchy.pattern.refinement

    @property
    def cell_tags(self) -> dmesh.MeshTags | None:
        """The given cell tags on the fine mesh."""
        return self._cell_tags

    @property
    def facet_tags(self) -> dmesh.MeshTags | None:
        """The given facet tags on the fine mesh."""
        return self._facet_tags

    def refine_tags(self, tags: dmesh.MeshTags) -> dmesh.MeshTags:
        """Carry tags of coarse cells or facets to the fine mesh. Collective."""
        dim = self._hierarchy.pattern.dim
        if not isinstance(tags, dmesh.MeshTags):
            raise InputError(f"Tags must be DOLFINx MeshTags, not {type(tags).__name__}.")
        if tags.topology is not self.coarse.topology._cpp_object:
            raise InputError("The tags belong to another mesh than the coarse one.")
        if tags.dim not in (dim, dim - 1):
            raise InputError(f"Only cell and facet tags can be refined, not dimension {tags.dim}.")
        indices, values = self._refine_cells(tags) if tags.dim == dim else self._refine_facets(tags)
        indices, first = np.unique(indices.astype(np.int32), return_index=True)
        fine_tags = dmesh.meshtags(self.fine, tags.dim, indices, values[first])
        fine_tags.name = tags.name
        return fine_tags

    def _refine_cells(self, tags: dmesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
        owned = tags.indices < self._hierarchy.cell_count
        cells = np.argsort(self._hierarchy.topology.dolfinx_cells)[tags.indices[owned]]
        count = self._hierarchy.pattern.child_count
        return (cells[:, None] * count + np.arange(count)).ravel(), tags.values[owned].repeat(count)

    def _refine_facets(self, tags: dmesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
        mesh = self._hierarchy.mesh
        topology, pattern = mesh.topology, mesh.pattern
        self.coarse.topology.create_connectivity(tags.dim, pattern.dim)
        self.coarse.topology.create_connectivity(pattern.dim, tags.dim)
        corners = dmesh.entities_to_geometry(self.coarse, tags.dim, tags.indices)
        names = self.coarse.geometry.input_global_indices[corners[:, : len(pattern.slots[-1])]]
        parts = topology.comm.allgather((names, tags.values))
        names, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        entry = np.full(len(topology.valence), -1)
        entry[topology.find_facets(topology.vertices_named(names))] = np.arange(len(values))
        entry = entry[topology.facets]
        pairs = mesh.fine_facets(entry >= 0).astype(np.int64)
        self.fine.topology.create_connectivity(pattern.dim, tags.dim)
        facets = self.fine.topology.connectivity(pattern.dim, tags.dim).array
        return (
            facets[pairs[:, 0] * len(pattern.facet_slots) + pairs[:, 1]],
            values[entry[entry >= 0]].repeat(pattern.facet_children.shape[1]),
        )


class PreparedMesh(NestedMesh):
    """The meshes of a case file, whose hierarchy may have curves from a file or padding."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._cell_tags = self._facet_tags = None


def hierarchy_of(meshes: NestedMesh) -> Hierarchy:
    """Return the `Hierarchy` inside a NestedMesh, for the rest of the package."""
    if not isinstance(meshes, NestedMesh):
        raise InputError(f"meshes must be a NestedMesh, not {type(meshes).__name__}.")
    return meshes._hierarchy


def _check(coarse: dmesh.Mesh, refinement: int) -> None:
    if not isinstance(coarse, dmesh.Mesh):
        raise InputError(f"The coarse mesh must be a DOLFINx Mesh, not {type(coarse).__name__}.")
    if isinstance(refinement, bool) or not isinstance(refinement, Integral) or refinement < 1:
        raise InputError(f"refinement must be a whole number from 1, not {refinement!r}.")
    if coarse.topology.cell_name() not in CELL_TYPES:
        raise InputError(
            f"Cells of type {coarse.topology.cell_name()} are not supported. "
            f"Use one of: {', '.join(CELL_TYPES)}."
        )
    if coarse.geometry.dim != coarse.topology.dim:
        raise InputError(
            f"The mesh has {coarse.topology.dim}D cells in {coarse.geometry.dim}D space. "
            f"Create or read it with gdim={coarse.topology.dim}."
        )
    if coarse.geometry.x.dtype != np.float64:
        raise InputError("The coarse mesh must have float64 coordinates.")
