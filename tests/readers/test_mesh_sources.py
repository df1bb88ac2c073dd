"""Meshes as other programs export them: formats, named sets, facet files and flaws."""

import gzip
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista

from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.readers.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.errors.LodWarning")

# Three squares in a row: points 0 to 3 below, and 4 to 7 above.
STRIP = np.array([[x, y, 0.0] for y in range(2) for x in range(4)])
SQUARES = [[k, k + 1, k + 5, k + 4] for k in range(3)]
ENDS = [[0, 4], [3, 7]]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, points, cells, tags=None, key="tags", **options):
    meshio.write(name, meshio.Mesh(points, cells, cell_data=tags and {key: tags}), **options)
    return Path(name)


def text(name, content):
    Path(name).write_text(content)
    return Path(name)


def facet_places(mesh):
    """The x of the facets in each group, by name if it has one."""
    names = {tag: name for name, tag in mesh.facet_names.items()}
    x = mesh.points[mesh.facets, 0].mean(axis=1)
    return {names.get(t, t): x[mesh.facet_tags == t].tolist() for t in mesh.facet_tags.tolist()}


def regions(mesh):
    return {n: np.flatnonzero(mesh.cell_tags == t).tolist() for n, t in mesh.cell_names.items()}


@pytest.mark.parametrize("dim", [2, 3], ids=["pixels", "voxels"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.vtu", {"compression": "lz4"}),
        ("m.vtu", {"binary": False}),
        ("m.vtk", {}),
        ("image.vtk", {"binary": False}),
    ],
    ids=["lz4", "text", "legacy", "image"],
)
def test_grids_from_pyvista(dim, name, options):
    grid = pyvista.ImageData(dimensions=(3, 2, dim - 1))
    grid.cell_data["material"] = np.array([-3, 4])
    (grid if "image" in name else grid.cast_to_unstructured_grid()).save(name, **options)
    mesh = read_mesh(Path(name))
    reference = [[x, y, z][:dim] for z in range(dim - 1) for y in (0, 1) for x in (0, 1)]
    assert mesh.points[mesh.cells[0]].tolist() == reference
    assert mesh.cell_tags.tolist() == [-3, 4]


def test_hidden_cells_are_left_out():
    grid = pyvista.ImageData(dimensions=(4, 2, 1)).cast_to_unstructured_grid()
    grid.cell_data["vtkGhostType"] = np.array([0, 0, 32], np.uint8)
    grid.save("m.vtu")
    assert read_mesh(Path("m.vtu")).points.max(axis=0).tolist() == [2, 1]


def test_vtu_with_two_coordinates():
    path = text(
        "m.vtu",
        '<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>'
        '<Piece NumberOfPoints="3" NumberOfCells="1"><Points>'
        '<DataArray type="Float64" NumberOfComponents="2" format="ascii">0 0 1 0 0 1</DataArray>'
        '</Points><Cells><DataArray type="Int32" Name="connectivity">0 1 2</DataArray>'
        '<DataArray type="Int32" Name="offsets">3</DataArray>'
        '<DataArray type="Int32" Name="types">5</DataArray>'
        "</Cells></Piece></UnstructuredGrid></VTKFile>",
    )
    assert read_mesh(path).points.tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(("version", "written"), [("2.2", "2.200000"), ("4.1", "4.10")])
def test_gmsh_version_with_more_digits(version, written):
    file_format = {"2.2": "gmsh22", "4.1": "gmsh"}[version]
    path = save("m.msh", STRIP, [("quad", SQUARES)], file_format=file_format, binary=False)
    path.write_text(path.read_text().replace(f"\n{version} 0 8", f"\n{written} 0 8"))
    assert written in path.read_text() and len(read_mesh(path).cells) == 3


@pytest.mark.timeout(60)
def test_gmsh_entities_do_not_multiply_the_cost_of_nodes():
    """Each cell is an entity. A search through all nodes for each entity would take minutes."""
    nodes, cells = 400_000, 30_000
    lines = ["$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes", f"1 {nodes} 1 1\n1 1 0 {nodes}"]
    lines += [f"{1000 * k}" for k in range(nodes)] + [f"{k} 0 0" for k in range(nodes)]
    lines += ["$EndNodes\n$Elements", f"{cells} {cells} 1 {cells}"]
    lines += [f"1 {k} 1 1\n{k} {1000 * k} {1000 * k + 1000}" for k in range(cells)]
    assert len(read_mesh(text("m.msh", "\n".join([*lines, "$EndElements\n"]))).cells) == cells


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("m.med", "cell_tags"),
        ("m.mesh", "medit:ref"),
        ("m.meshb", "medit:ref"),
        ("m.bdf", "nastran:ref"),
        ("m.vol", "netgen:index"),
    ],
)
@pytest.mark.parametrize("packed", [False, True], ids=["plain", "gzip"])
def test_formats_through_meshio(name, key, packed):
    cells = [("line", np.array(ENDS)), ("quad", np.array(SQUARES))]
    path = save(name, STRIP, cells, [np.array([8, 9]), np.array([6, 6, 7])], key)
    if packed:
        path = Path(f"{name.upper()}.gz")
        path.write_bytes(gzip.compress(Path(name).read_bytes()))
    mesh = read_mesh(path)
    assert mesh.points[mesh.cells[2]].tolist() == [[2, 0], [3, 0], [2, 1], [3, 1]]
    assert mesh.cell_tags.tolist() == [6, 6, 7] and mesh.facet_tags.tolist() == [8, 9]


def test_salome_groups():
    source = meshio.Mesh(
        STRIP,
        [("line", ENDS), ("quad", SQUARES)],
        cell_data={"cell_tags": [np.array([-8, -9]), np.array([-6, -6, -7])]},
        point_data={"point_tags": np.array([0, 0, 0, 0, 0, 2, 2, 0])},
    )
    source.cell_tags = {-6: ["rock"], -7: ["clay", "seal"], -8: ["in", "ends"], -9: ["ends"]}
    source.point_tags = {2: ["roof"]}
    source.write("m.med")
    mesh = read_mesh(Path("m.med"))
    assert mesh.cell_tags.tolist() == [-6, -6, -7] and mesh.facet_names["in"] == -8
    assert regions(mesh) == {"rock": [0, 1], "clay": [2], "seal": [2]}
    assert facet_places(mesh) == {"in": [0], "ends": [0, 3], "roof": [1.5]}


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("m.bdf", "BEGIN BULK\n$ cut short\n", "no line ENDDATA"),
        ("m.bdf", "BEGIN BULK\nINCLUDE 'a.bdf'\nENDDATA\n", "as one file"),
        ("m.bdf", "BEGIN BULK\nGRID,1,5,0.,0.,0.\nENDDATA\n", "local coordinates"),
        ("m.mdpa", "Begin Nodes\n", "meshio convert m.mdpa"),
        ("m.step", "", "unknown mesh format"),
    ],
    ids=["no end", "include", "local", "kratos", "unknown"],
)
def test_what_meshio_would_misread_is_refused(name, content, words):
    with pytest.raises(InputError, match=words):
        read_mesh(text(name, content))


ABAQUS = """\
*Heading
*Part, name=Strip
*Node
10, 0., 0.
11, 1.D0, 0.
** Nodes go on after a comment.
12, 2., 0.
13, 3., 0.
*NODE
*Include, input=upper.txt
*Element, type=dc2d4
5, 10, 11,
   21, 20
*Element, type=CPE4R,
 elset=Clay
9, 11, 12, 22, 21
7, 12, 13, 23, 22
*Elset, elset=Set-1
5,
*Elset, elset=_Picked, internal, gen
5, 9
*Elset, elset=seal
CLAY
*Nset, nset=Set-1
10, 11, 20, 21
*End Part
*Assembly, name=Assembly
*Instance, name=S-1, part=Strip
*End Instance
*Node
10, 7., 7., 7.
*Nset, nset=Set-1, instance=S-1
13, 23
*Nset, nset=Left, instance=S-1, generate
10, 20, 10
*Nset, nset=Corner, instance=S-1
10
*End Assembly
*Node Output
NT
"""


def abaqus(old="", new=""):
    text("upper.txt", "".join(f"{20 + x}, {x}., 1.\n" for x in range(4)))
    return read_mesh(text("m.inp", ABAQUS.replace(old, new)))


def test_abaqus():
    mesh = abaqus()
    assert mesh.points[mesh.cells].mean(axis=1).tolist() == [[0.5, 0.5], [1.5, 0.5], [2.5, 0.5]]
    assert regions(mesh) == {"Clay": [1, 2], "Set-1": [0], "seal": [1, 2]}
    assert facet_places(mesh) == {"S-1.Set-1": [0.5, 0, 0.5], "Set-1": [3], "Left": [0]}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("*End Instance", "5., 0., 0.\n*End Instance", r"by \*INSTANCE; write a flat"),
        ("*End Instance", "*End Instance\n*Instance, name=B", "several parts or instances"),
        ("*NODE", "*NODE, system=C", r"by \*NODE"),
        ("*End Part", "*Elgen\n5, 3\n*End Part", r"by \*ELGEN"),
        ("CPE4R", "CAX4", "axisymmetric"),
        ("CPE4R", "C3D6", "type C3D6"),
        ("13, 23, 22", "13, 24, 22", "node is missing"),
        ("CLAY", "sand", "set sand is not defined"),
        ("upper.txt", "lost.txt", "lost.txt: no such file"),
    ],
    ids=["moved", "two", "polar", "made", "axial", "prism", "node", "set", "include"],
)
def test_abaqus_refusals(old, new, words):
    with pytest.raises(InputError, match=words):
        abaqus(old, new)


@pytest.mark.parametrize("form", ["same points", "own points", "no points"])
def test_facet_file(form):
    points, lines = STRIP * 0.1, ENDS
    path = save("m.xdmf", points[:, :2], [("line", [[0, 1]]), ("quad", SQUARES)], [[3], [1, 1, 2]])
    if form == "own points":
        points, lines = points[[7, 3, 4, 0]].astype(np.float32), [[2, 3], [0, 1]]
    facets = save("f.xdmf", points, [("line", lines)], [[3, -4]], data_format="XML")
    if form == "no points":
        head, _, rest = facets.read_text().partition("<Geometry")
        facets.write_text(head + rest.partition("</Geometry>")[2])
    mesh = read_mesh(path, facet_file=facets)
    assert facet_places(mesh) == {3: [0], -4: [pytest.approx(0.3)]}
    assert mesh.cell_tags.tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("points", "cells", "tags", "words"),
    [
        (STRIP * 1.01, [("line", ENDS)], [[3, 4]], "2 of its tagged elements are no facets"),
        (STRIP, [("line", [[0, 5]])], [[3]], "1 of its tagged elements are no facets"),
        (STRIP, [("line", ENDS)], None, "no tagged elements of dimension 1"),
        (STRIP, [("quad", SQUARES)], [[1, 2, 3]], "no tagged elements of dimension 1"),
    ],
    ids=["other mesh", "diagonal", "no tags", "cells"],
)
def test_wrong_facet_file(points, cells, tags, words):
    path = save("m.vtu", STRIP, [("quad", SQUARES)])
    with pytest.raises(InputError, match=rf"f\.vtu.* {words}"):
        read_mesh(path, facet_file=save("f.vtu", points, cells, tags))


def block(cell_type, counts, origin=0.0, size=1.0):
    """The points and cells of a cube."""
    dim = {"line": 1, "triangle": 2, "quad": 2}.get(cell_type, 3)
    grid = pyvista.ImageData(dimensions=[counts + 1] * dim + [1] * (3 - dim))
    grid = grid.cast_to_structured_grid().cast_to_unstructured_grid()
    if cell_type in ("triangle", "tetra"):
        grid = grid.triangulate()
    points = np.array(grid.points, float) * size / counts
    points[:, :dim] += np.broadcast_to(origin, 3)[:dim]
    return points, grid.cell_connectivity.reshape(grid.n_cells, -1)


@pytest.mark.parametrize("cell_type", ["line", "triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize(
    ("origin", "words"),
    [
        (0.3, "cells overlap near .* 2 unconnected parts"),
        ([1, 0.3, 0.3], "cells touch near|coincide"),
        (2, "has 2 parts that share no facet"),
    ],
    ids=["inside", "beside", "apart"],
)
def test_parts_that_are_not_joined(cell_type, origin, words):
    (points, cells), (more, others) = block(cell_type, 2), block(cell_type, 1, origin, 0.3)
    joined = [(cell_type, np.vstack([cells, others + len(points)]))]
    with pytest.warns(LodWarning, match=words) as caught:
        read_mesh(save("m.vtu", np.vstack([points, more]), joined))
    assert len(caught) == 1


@pytest.mark.parametrize("cell_type", ["triangle", "quad", "tetra", "hexahedron"])
def test_bent_and_flat_cells_are_no_flaw(cell_type):
    points, cells = block(cell_type, 4)
    points += 0.04 * np.random.default_rng(1).uniform(-1, 1, points.shape) * points.any(axis=0)
    points[:, 1] = 1e-4 * points[:, 1] + 5e6
    assert len(read_mesh(save("m.vtu", points, [(cell_type, cells)])).cells) == len(cells)


def test_hanging_node_in_a_connected_mesh():
    points = [[0, 0], [2, 0], [0, 2], [2, 2], [1, 1], [-1, -1], [4, 4], [4, 0], [1, -2]]
    cells = [[0, 1, 2], [1, 3, 4], [4, 3, 2], [1, 7, 3], [1, 8, 7], [0, 8, 1]]
    with pytest.warns(LodWarning, match=r"cells touch near .* Coherence\)\.$"):
        read_mesh(save("m.xdmf", np.array(points, float), [("triangle", cells)]))


def test_folded_cells():
    points, cells = block("triangle", 4)
    points[12, :2] = 0.85, 0.55
    with pytest.warns(LodWarning, match="cells overlap near"):
        read_mesh(save("m.vtu", points, [("triangle", cells)]))


def test_a_plane_in_single_precision_is_flat():
    points = STRIP.astype(np.float32)
    points[:, 2] = 7
    points[::3, 2] = np.nextafter(np.float32(7), np.float32(8))
    assert read_mesh(save("m.vtu", points, [("quad", SQUARES)])).points.shape == (8, 2)
