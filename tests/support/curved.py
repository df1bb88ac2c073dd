"""Curved coarse meshes, made by moving the nodes of straight ones."""

from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.cpp.io import perm_vtk as cell_perm_vtk
from models import COMM, DIMENSION

import lod_fenicsx as lod


def from_arrays(comm, cell_type, cells, points, degree=1):
    variant = {"lagrange_variant": basix.LagrangeVariant.equispaced}
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=points.shape[1:], **variant)
    part = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, np.int64(cells[part]), ufl.Mesh(element), 1.0 * points[part])


def nodes_of(straight, degree):
    """The cells and the points of a serial mesh in a higher degree."""
    name, variant = straight.topology.cell_name(), basix.LagrangeVariant.equispaced
    reference = basix.create_element(basix.ElementFamily.P, basix.CellType[name], degree, variant)
    hats = basix.create_element(basix.ElementFamily.P, basix.CellType[name], 1)
    corners = straight.geometry.x[straight.geometry.dofmaps[0], : DIMENSION[name]]
    nodes = (hats.tabulate(0, reference.points)[0, :, :, 0] @ corners).reshape(-1, DIMENSION[name])
    _, first, cells = np.unique(nodes.round(9) + 0.0, True, True, axis=0)
    return cells.reshape(len(corners), -1), nodes[first]


def mapped(straight, move, degree=2, comm=COMM):
    cells, points = nodes_of(straight, degree)
    return from_arrays(comm, straight.topology.cell_name(), cells, move(points), degree)


def unit_box(cell_type, counts):
    create = mesh.create_unit_square if len(counts) == 2 else mesh.create_unit_cube
    return create(MPI.COMM_SELF, *counts, mesh.CellType[cell_type])


def quarter_ring(counts, inner=(1, 1), outer=(2, 2), cell_type="triangle", degree=2):
    """Between two ellipses with these half-axes."""
    return mapped(unit_box(cell_type, counts), lambda x: to_ring(x, inner, outer), degree)


def to_ring(x, inner=(1, 1), outer=(2, 2)):
    axes = inner + x[:, :1] * np.subtract(outer, inner)
    return axes * np.sin(np.pi / 2 * np.column_stack([1 - x[:, 1], x[:, 1]]))


def ball(cell_type, count, degree=2):
    """The unit disc or ball: an octahedron, or a cube in a shell, cut so often and blown up."""
    dim = DIMENSION[cell_type]
    if is_simplex := cell_type in ("triangle", "tetrahedron"):
        points = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
        cells = [
            [0, *(1 + k + dim * s for k, s in enumerate(signs))]
            for signs in product((0, 1), repeat=dim)
        ]
    else:
        cube, size = np.array(list(product((-1, 1), repeat=dim)))[:, ::-1], 2**dim
        faces = [np.flatnonzero(cube[:, k] == s) for k in range(dim) for s in (-1, 1)]
        points, cells = (
            np.vstack([0.4 * cube, cube]),
            [range(size), *([*f, *f + size] for f in faces)],
        )
    straight = lod.NestedMesh(from_arrays(MPI.COMM_SELF, cell_type, np.array(cells), points), count)

    def blown_up(x):
        level = np.linalg.norm(x, 1 if is_simplex else np.inf, 1, True).clip(min=1e-9)
        on_sphere = x / np.linalg.norm(x, 2, 1, True).clip(min=1e-9)
        if is_simplex:
            return (1 - level) * x + level**2 * on_sphere
        share = ((level - 0.4) / 0.6).clip(min=0)
        return (1 - share) * x * np.minimum(0.4 / level, 1) + share * on_sphere

    return mapped(straight.fine, blown_up, degree)


def on_rim(V):
    fine = V.mesh
    fine.topology.create_connectivity(fine.topology.dim - 1, fine.topology.dim)
    facets = mesh.exterior_facet_indices(fine.topology)
    return fem.locate_dofs_topological(V, fine.topology.dim - 1, facets)


def integral(integrand):
    return COMM.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=4))))


VTK_TYPES = {"triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}


def write_vtu(path, straight, move, degree=2):
    """With VTK's Lagrange cells."""
    import pyvista

    (cells, points), kind = nodes_of(straight, degree), straight.topology.cell_type
    cells = cells[:, np.argsort(cell_perm_vtk(kind, cells.shape[1]))]
    points = np.pad(move(points), ((0, 0), (0, 3 - points.shape[1])))
    sizes, types = np.full(len(cells), cells.shape[1]), np.full(len(cells), VTK_TYPES[kind.name])
    pyvista.UnstructuredGrid(np.column_stack([sizes, cells]).ravel(), types, points).save(path)
