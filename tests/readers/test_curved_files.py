"""The curves of cells of degree 2 and above, from each kind of mesh file."""

from itertools import product

import meshio
import numpy as np
import pytest
import pyvista
from curved import nodes_of, to_ring, unit_box, write_vtu
from models import DIMENSION

from lod_fenicsx.errors import LodWarning
from lod_fenicsx.mesh.curves import lagrange, lagrange_with, shapes_at
from lod_fenicsx.readers.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")
KINDS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
# meshio's names, and how many of the nodes of degree 2 in VTK's order they have.
QUADRATIC = {
    "triangle6": 6,
    "quad8": 8,
    "quad9": 9,
    "tetra10": 10,
    "hexahedron20": 20,
    "hexahedron27": 27,
}
SUFFIXES = {"msh": "gmsh22", "xdmf": "xdmf", "vtk": "vtk", "inp": "abaqus", "med": "med"}


def sheared(degree):
    """A map that keeps the last coordinate, so that it is easily undone."""
    return lambda x, sign=1: x + sign * 0.3 * x[..., -1:] ** degree * np.eye(x.shape[-1])[0]


def nodes(mesh):
    points = lagrange_with(mesh.cell_type, mesh.bulges).points
    hats = shapes_at(lagrange(mesh.cell_type, 1), points)
    return hats, hats @ mesh.points[mesh.cells] + mesh.bulges


def check(path, move):
    mesh = read_mesh(path)
    hats, found = nodes(mesh)
    assert move(found, -1) == pytest.approx(hats @ move(mesh.points, -1)[mesh.cells], abs=1e-9)
    assert read_mesh(path, curved=False).bulges is None


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("cell_type", KINDS)
def test_lagrange_cells(tmp_path, cell_type, degree):
    write_vtu(
        tmp_path / "m.vtu", unit_box(cell_type, [2] * DIMENSION[cell_type]), sheared(degree), degree
    )
    check(tmp_path / "m.vtu", sheared(degree))


# meshio cannot write these.
UNWRITTEN = set(product(("quad9", "hexahedron27"), ("inp", "med")))


@pytest.mark.parametrize(("name", "suffix"), sorted(set(product(QUADRATIC, SUFFIXES)) - UNWRITTEN))
def test_quadratic_cells_of_each_format(tmp_path, name, suffix):
    cell_type = next(kind for kind in KINDS if kind[:4] == name[:4])
    write_vtu(tmp_path / "all.vtu", unit_box(cell_type, [2] * DIMENSION[cell_type]), sheared(2))
    grid = pyvista.read(tmp_path / "all.vtu")
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)[:, : QUADRATIC[name]]
    meshio.write(
        tmp_path / f"m.{suffix}", meshio.Mesh(grid.points, [(name, cells)]), SUFFIXES[suffix]
    )
    check(tmp_path / f"m.{suffix}", sheared(2))


def test_a_rational_bezier_cell_is_a_circle(tmp_path):
    arc = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    points = np.vstack([radius * arc for radius in (1, 1.5, 2)])
    grid = pyvista.UnstructuredGrid([9, 0, 6, 8, 2, 3, 7, 5, 1, 4], [77], points)
    grid["weights"] = np.tile([1, 0.5**0.5, 1], 3)
    grid.GetPointData().SetRationalWeights(grid.GetPointData().GetArray("weights"))
    grid.save(tmp_path / "m.vtu")
    mesh = read_mesh(tmp_path / "m.vtu")
    hats, found = nodes(mesh)
    assert np.linalg.norm(found[0], axis=1) == pytest.approx(hats @ [1, 2, 1, 2])
    assert np.ravel(mesh.bounding_box()) == pytest.approx([0, 0, 2, 2])


def test_straight_edges_with_few_digits_and_cells_that_disagree(tmp_path):
    cells, points = nodes_of(unit_box("triangle", (3, 3)), 2)
    cells = cells[:, [0, 1, 2, 5, 3, 4]]
    meshio.Mesh(points.round(6), [("triangle6", cells)]).write(tmp_path / "m.xdmf")
    assert read_mesh(tmp_path / "m.xdmf").bulges is None
    cells[0, 3:] = cells[0, :2:-1]
    meshio.Mesh(to_ring(points), [("triangle6", cells)]).write(tmp_path / "m.xdmf")
    with pytest.warns(LodWarning, match="straightened .* do not agree"):
        assert read_mesh(tmp_path / "m.xdmf").bulges is None


@pytest.mark.parametrize("rows", ["1, 1, 2, 3\n2, 3, 4, 5", "1, 1, 3, 2\n2, 3, 5, 4"])
def test_abaqus_lines_with_their_middle_node_second_or_last(tmp_path, rows):
    points = "".join(f"{k + 1}, {k / 2}\n" for k in range(5))
    (tmp_path / "m.inp").write_text(f"*NODE\n{points}*ELEMENT, TYPE=T3D3\n{rows}\n")
    mesh = read_mesh(tmp_path / "m.inp")
    assert mesh.points[mesh.cells].ravel().tolist() == [0, 1, 1, 2]
