import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from models import CELL_TYPES, COMM, DIMENSION, box, integral, irregular

import lod_fenicsx as lod


def count(domain, dim):
    domain.topology.create_entities(dim)
    return domain.topology.index_map(dim).size_global


def outer_facets(domain):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    return COMM.allreduce(len(mesh.exterior_facet_indices(domain.topology)))


def corners(domain):
    return np.concatenate(COMM.allgather(domain.geometry.x[domain.geometry.dofmaps[0]]))


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(CELL_TYPES), st.integers(2, 3), st.integers(1, 5), st.integers(0, 99))
def test_the_fine_mesh_fills_the_coarse_one_and_conforms(cell_type, n, refinement, seed):
    dim, meshes = DIMENSION[cell_type], lod.NestedMesh(irregular(cell_type, n, seed), refinement)
    coarse, fine = meshes.coarse, meshes.fine
    assert count(fine, dim) == count(coarse, dim) * refinement**dim
    # A face that did not conform would count as boundary.
    sides = dim + 1 if coarse.ufl_cell().is_simplex else 2 * dim
    outer = 2 * count(coarse, dim - 1) - sides * count(coarse, dim)
    assert outer_facets(fine) == outer * refinement ** (dim - 1)
    assert sum((-1) ** d * count(fine, d) for d in range(dim + 1)) == 1
    x = ufl.SpatialCoordinate(fine)
    assert integral(x[0] * ufl.dx(degree=4)) == pytest.approx(0.5, rel=1e-12)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_box_gets_the_fine_mesh_that_dolfinx_would_make(cell_type):
    def centres(domain):
        return {tuple(row) for row in np.rint(corners(domain).mean(axis=1) * 144).astype(int)}

    assert centres(lod.NestedMesh(box(cell_type, 2), 3).fine) == centres(box(cell_type, 6))


def test_tetrahedra_keep_their_shape():
    def worst_shape(refinement):
        x = corners(lod.NestedMesh(irregular("tetrahedron", 2), refinement).fine)
        edges = [
            np.linalg.norm(x[:, a] - x[:, b], axis=1)
            for a, b in itertools.combinations(range(4), 2)
        ]
        return (np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / np.max(edges, axis=0) ** 3).min()

    assert worst_shape(7) == pytest.approx(worst_shape(3), rel=1e-9)
    assert worst_shape(7) > 0.5 * worst_shape(1)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_tags_are_carried_to_the_fine_mesh(cell_type):
    coarse, dim = box(cell_type, 4), DIMENSION[cell_type]
    cells = mesh.locate_entities(coarse, dim, lambda x: x[0] < 0.26)
    facets = mesh.locate_entities(
        coarse, dim - 1, lambda x: np.isclose(x[0], 1) | np.isclose(x[0], 0.5)
    )
    meshes = lod.NestedMesh(
        coarse,
        3,
        cell_tags=mesh.meshtags(coarse, dim, cells, 7),
        facet_tags=mesh.meshtags(coarse, dim - 1, facets, 9),
    )
    expected = mesh.locate_entities(meshes.fine, dim, lambda x: x[0] < 0.26)
    assert np.array_equal(meshes.cell_tags.find(7), expected)
    expected = mesh.locate_entities(
        meshes.fine, dim - 1, lambda x: np.isclose(x[0], 1) | np.isclose(x[0], 0.5)
    )
    assert np.array_equal(meshes.facet_tags.find(9), expected)
    with pytest.raises(lod.InputError, match="another mesh"):
        meshes.refine_tags(meshes.cell_tags)


def test_dolfinx_treats_the_fine_mesh_as_any_other():
    fine = lod.NestedMesh(irregular("tetrahedron", 2), 2).fine
    w = fem.Function(fem.functionspace(fine, ("Lagrange", 3)))
    w.interpolate(lambda x: x[0] ** 3 + x[1] * x[2])
    assert integral(w * ufl.dx) == pytest.approx(0.5)
    assert w.function_space.dofmap.index_map.size_global == math.prod([13] * 3)


@pytest.mark.parametrize("refinement", [0, -1, 2.5, "4", True])
def test_the_refinement_must_be_a_whole_number(refinement):
    with pytest.raises(lod.InputError, match="refinement must be a whole number"):
        lod.NestedMesh(box("triangle", 2), refinement)


def test_unusable_meshes_are_refused():
    with pytest.raises(lod.InputError, match="prism"):
        lod.NestedMesh(mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism), 2)
    with pytest.raises(lod.InputError, match="gdim=2"):
        lod.NestedMesh(mesh.create_unit_square(COMM, 2, 2, gdim=3), 2)
    with pytest.raises(lod.InputError, match="32-bit"):
        lod.NestedMesh(box("hexahedron", 2), 5000)
    folded = box("quadrilateral", 2)
    folded.geometry.x[np.isclose(folded.geometry.x[:, :2], 0.5).all(axis=1), :2] = 0.95
    with pytest.raises(lod.InputError, match="not convex"):
        lod.NestedMesh(folded, 2)
