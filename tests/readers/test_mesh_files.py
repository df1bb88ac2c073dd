"""Mesh files give the right cells, vertex order and tags."""

import gzip
import struct

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.readers.meshes import read_mesh

SQUARE = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
CUBE = SQUARE + [[x, y, 1] for x, y, _ in SQUARE]
TRIANGLES = ("triangle", [[0, 1, 2], [0, 2, 3]])
pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.errors.LodWarning")


def gmsh_41(binary):
    """A square saved with all elements: sparse node numbers, and an edge in two groups."""
    sections = {
        "Entities": [
            ("4Q", 0, 2, 2, 0),
            ("i6dQ2iQ", 1, *[0] * 6, 2, 5, -6, 0),
            ("i6dQQ", 2, *[0] * 6, 0, 0),
            ("i6dQiQ", 1, *[0] * 6, 1, 5, 0),
            ("i6dQQ", 2, *[0] * 6, 0, 0),
        ],
        "Nodes": [
            ("4Q", 1, 5, 10, 99),
            ("3iQ", 2, 1, 0, 5),
            ("5Q", 99, 10, 20, 30, 40),
            ("15d", 7, 7, 7, *np.ravel(SQUARE)),
        ],
        "Elements": [
            ("4Q", 4, 4, 1, 4),
            ("3i4Q", 1, 1, 1, 1, 1, 10, 20),
            ("3i4Q", 1, 2, 1, 1, 2, 20, 30),
            ("3i5Q", 2, 1, 2, 1, 3, 10, 20, 30),
            ("3i5Q", 2, 2, 2, 1, 4, 10, 30, 40),
        ],
    }
    data = b"$MeshFormat\n4.1 " + (b"1 8\n\1\0\0\0" if binary else b"0 8") + b"\n$EndMeshFormat\n"
    data += b'$PhysicalNames\n2\n1 5 "in let"\n2 5 "steel"\n$EndPhysicalNames\n'
    for name, rows in sections.items():
        if binary:
            body = b"".join(struct.pack("<" + layout, *row) for layout, *row in rows)
        else:
            body = "\n".join(" ".join(map(str, row[1:])) for row in rows).encode()
        data += b"$%b\n%b\n$End%b\n" % (name.encode(), body, name.encode())
    return data


def write(path, points, cells, tags=None, **options):
    names = ["gmsh:physical", "gmsh:geometrical"] if path.suffix == ".msh" else ["material"]
    mesh = meshio.Mesh(points, cells, cell_data=dict.fromkeys(names, tags) if tags else None)
    if path.suffix == ".msh":
        options["file_format"] = "gmsh22"
    meshio.write(path, mesh, **options)
    return path


@pytest.mark.parametrize(
    "data",
    [
        gmsh_41(False),
        gmsh_41(True),
        gzip.compress(gmsh_41(True), mtime=0),
        gmsh_41(False).decode().replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["text", "binary", "gzip", "windows"],
)
def test_gmsh_41(tmp_path, data):
    (tmp_path / "M.MSH").write_bytes(data)
    mesh = read_mesh(tmp_path / "M.MSH")
    assert mesh.points.tolist() == [point[:2] for point in SQUARE]
    assert (mesh.cells.tolist(), mesh.cell_tags.tolist()) == (TRIANGLES[1], [5, 0])
    assert (mesh.facets.tolist(), mesh.facet_tags.tolist()) == ([[0, 1], [0, 1]], [5, 6])
    assert (mesh.cell_names, mesh.facet_names) == ({"steel": 5}, {"in let": 5})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.msh", {"binary": False}),
        ("m.msh", {"binary": True}),
        ("m.vtu", {"binary": False}),
        ("m.vtu", {"binary": True}),
        ("m.xdmf", {"data_format": "XML"}),
        ("m.xdmf", {"data_format": "HDF"}),
    ],
)
def test_hexahedron_with_a_tagged_face(tmp_path, name, options):
    cells = [("quad", [[0, 1, 2, 3]]), ("hexahedron", [list(range(8))])]
    mesh = read_mesh(write(tmp_path / name, CUBE, cells, [[3], [4]], **options))
    reference = [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)]
    assert (mesh.cell_type, mesh.points[mesh.cells[0]].tolist()) == ("hexahedron", reference)
    assert mesh.points[mesh.facets[0]].tolist() == reference[:4]
    assert (mesh.facet_tags.tolist(), mesh.cell_tags.tolist()) == ([3], [4])
    assert (mesh.cells.dtype, mesh.cell_tags.dtype) == (np.int64, np.int32)


@pytest.mark.parametrize(
    "cell_type", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_files_from_dolfinx(tmp_path, cell_type):
    comm, kind = MPI.COMM_SELF, dolfinx.mesh.CellType[cell_type]
    dim = dolfinx.mesh.cell_dim(kind)
    if dim == 1:
        source = dolfinx.mesh.create_unit_interval(comm, 3)
    else:
        create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
        source = create(comm, *[2] * dim, kind)
    source.topology.create_connectivity(dim - 1, dim)
    left = dolfinx.mesh.locate_entities_boundary(source, dim - 1, lambda x: x[0] < 1e-9)
    with dolfinx.io.XDMFFile(comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(source)
        for d, entities in (dim - 1, left), (dim, np.array([1], np.int32)):
            tags = dolfinx.mesh.meshtags(source, d, entities, 7)
            tags.name = f"groups{d}"
            file.write_meshtags(tags, source.geometry)
    with dolfinx.io.VTKFile(comm, tmp_path / "v.pvd", "w") as file:
        file.write_mesh(source)

    mesh = read_mesh(tmp_path / "m.xdmf")
    corners = source.geometry.x[source.geometry.dofmaps[0]][..., :dim]
    assert mesh.cell_type == cell_type and np.allclose(mesh.points[mesh.cells], corners)
    assert np.flatnonzero(mesh.cell_tags).tolist() == [1]
    assert mesh.facet_tags.tolist() == [7] * len(left)
    assert np.allclose(mesh.points[mesh.facets, 0], 0)
    mesh = read_mesh(next(tmp_path.glob("*.vtu")))
    assert np.allclose(mesh.points[mesh.cells], corners) and mesh.cell_tags is None


def test_named_groups_without_elements(tmp_path):
    path = write(tmp_path / "m.msh", SQUARE, [TRIANGLES], [[0, 0]], binary=False)
    path.write_text(path.read_text() + '$PhysicalNames\n1\n2 1 "steel"\n$EndPhysicalNames\n')
    with pytest.warns(LodWarning, match="save in format 4.1"):
        assert read_mesh(path).cell_tags is None


def test_cell_in_two_groups_is_not_doubled(tmp_path):
    cells = [("triangle", [*TRIANGLES[1], [0, 2, 3]])]
    with pytest.warns(LodWarning, match="several groups"):
        mesh = read_mesh(write(tmp_path / "m.msh", SQUARE, cells, [[1, 1, 2]]))
    assert (mesh.cells.tolist(), mesh.cell_tags.tolist()) == (TRIANGLES[1], [1, 2])


@pytest.mark.parametrize("name", ["m.msh", "m.vtu", "m.xdmf"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([TRIANGLES, ("quad", [[0, 1, 2, 3]])], "mixes quadrilateral and triangle"),
        ([("wedge", [[0, 1, 2, 4, 5, 6]])], "prism|wedge"),
        ([("triangle", [[0, 1, 2], [0, 1, 5]])], "do not lie flat"),
        ([("quad", [[0, 1, 3, 2]])], "degenerate"),
        ([("tetra", [[0, 1, 2, 3]])], "degenerate"),
        ([("triangle", [[0, 1, 8]])], "file lacks|node is missing"),
    ],
)
def test_refusal(tmp_path, name, cells, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write(tmp_path / name, CUBE, cells))


@pytest.mark.parametrize("name", ["m.msh", "m.vtu", "m.xdmf", "m.stl", "m.vtk", "m.med", "m.bdf"])
def test_damaged_or_missing_file_prints_nothing(tmp_path, capfd, name):
    path = write(tmp_path / name, SQUARE, [TRIANGLES])
    path.write_bytes(path.read_bytes()[:-30])
    capfd.readouterr()
    for file in path, tmp_path / f"no{name}":
        with pytest.raises(InputError, match=name):
            read_mesh(file)
    assert capfd.readouterr() == ("", "")
