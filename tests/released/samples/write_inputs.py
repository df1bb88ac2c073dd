"""Wrote a small input file of every format, and then the numbers that each release reads from them.

It ran once for each release, with that on PYTHONPATH and its commit as the argument.
"""

import gzip
import json
import sys

from mpi4py import MPI  # noqa: F401

import h5py
import meshio
import numpy as np
import openpyxl
import tifffile
from PIL import Image
from read_input import CASE, read_input
from scipy.io import savemat

FOLDER = CASE.parent
A = np.array([[1.5, 2, 7], [4, 9, 6.25]])
PIXELS = np.array([[10, 20, 70], [40, 90, 60]], np.uint8)
ROWS = "1.5 2 7\n4 9 6.25\n"
TEXTS = {
    "rows.txt": "# Conductivity in m/d\n" + ROWS,
    "sheet.csv": "Sample 7;;\na;b;c\n1,5;2;7\n4;9;6,25\n",
    "spe_perm.dat": "".join(f"{n + 1}.5 {n + 20} {n + 40}\n" for n in range(12)),
    "deck.grdecl": "DIMENS\n3 2 1 /\nPERMX\n2*5 1 2 3 4 /\nMULTIPLY\nPERMX 2 1 1 /\n/\n",
    "table.gslib": "Grid (3x2x1)\n2\nk\nporo\n" + "".join(f"{k} 0.2\n" for k in A.ravel()),
    "pandas.csv": ",0,1,2\n0,1.5,2,7\n1,4,9,6.25\n",
    "r.txt": '"V1" "V2" "V3"\n"1" 1.5 2 7\n"2" 4 9 6.25\n',
    "named.csv": "well,a,b,c\nsouth,1.5,2,7\nnorth,4,9,6.25\n",
    "map.csv": "y\\x,10,20,30\n15,1.5,2,7\n5,4,9,6.25\n",
    "gaps.csv": "1.5,,7\n4,9,NA\n",
    "points.csv": "x,y,K\n1,1,9\n0,0,1.5\n2,1,6.25\n1,0,2\n0,1,4\n2,0,7\n",
    "points.xyz": "0 1 4\n1 1 9\n2 1 6.25\n0 0 1.5\n1 0 2\n2 0 7\n",
    "esri.asc": "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value 9\n" + ROWS,
    "grass.txt": "north: 2\nsouth: 0\neast: 3\nwest: 0\nrows: 2\ncols: 3\nmultiplier: 2\n" + ROWS,
    "modflow.txt": "INTERNAL FACTOR 0.5\n" + ROWS,
    "octave.mat": "# name: k\n# type: matrix\n# rows: 2\n# columns: 3\n" + ROWS,
    "curve.csv": "H [A/m],note,B [T]\n0,start,0\n100,,0.5\n300,knee,1.25\n",
    "square.inp": "*NODE\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n*ELEMENT,TYPE=CPS3,ELSET=lower\n1,1,2,3\n"
    "*ELEMENT,TYPE=CPS3,ELSET=upper\n2,1,3,4\n*NSET,NSET=west\n1,4\n",
    "square.ugrid": "4 2 0 0 0 0 0\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n1 2 3\n1 3 4\n1\n2\n",
    "gmsh41.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n"
    '1 7 "west"\n2 3 "rock"\n'
    "$EndPhysicalNames\n$Entities\n0 1 1 0\n1 0 0 0 0 1 0 1 7 0\n1 0 0 0 2 1 0 1 3 0\n"
    "$EndEntities\n$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n$EndNodes\n"
    "$Elements\n2 2 1 2\n1 1 1 1\n1 1 4\n2 1 3 1\n2 1 2 3 4\n$EndElements\n",
}
# For each release, the keys of the fields, curves and meshes that it was the first to read.
FIELDS = {
    "1c87bd3": """
        'rows.txt'
        'rows.txt.gz', flip=['y'], scale=2, window={x=[2, 3]}
        'sheet.csv'
        'spe_perm.dat', cells=[3, 2, 2], variable='ky', layer=2
        'deck.grdecl'
        'table.gslib', variable='k'
        'array.npy'
        'arrays.npz', variable=['a', 'b']
        'classic.mat'
        'hdf5.mat'
        'grey.png'
        'grey.bmp'
        'colour.png', phases={'#ff8000'=2, '#000000'=5}
        'pages.tif', layer=2
        'slice*.png', layer=2
    """,
    "c95bd91": """
        'pandas.csv'
        'r.txt'
        'named.csv'
        'map.csv'
        'gaps.csv', fill=0.5
        'points.csv'
        'points.xyz'
        'points.xyz', format='points'
        'esri.asc', fill=0.5
        'esri.asc', format='esri', fill=0.5, flip=['y']
        'grass.txt', format='grass'
        'modflow.txt'
        'rows.txt', format='modflow'
        'octave.mat'
        'octave.mat', format='octave'
        'struct.mat', variable='rock.perm'
        'packed.h5', format='hdf5', variable='rock/k', fill=0.5
        'voxels.raw', cells=[3, 2], dtype='>u2'
        'voxels.raw', format='raw', cells=[6, 2]
        'grey.jpg', phases={'0-119'=1, '120-255'=20}
        'geo.tif', fill=0.5
    """,
}
CURVES = {
    "1c87bd3": "'curve.csv', x='B', y='H', y_scale=2",
    "c95bd91": "'curve.xlsx', sheet='Steel', x='B', y='H'",
}
MESHES = {
    "1c87bd3": "gmsh22.msh binary22.msh gmsh41.msh inline.xdmf heavy.xdmf square.vtu",
    "c95bd91": "square.vtk square.inp square.med square.bdf square.mesh square.meshb square.vol "
    "square.su2 square.avs square.xml square.h5m square.post square.ugrid cube.f3grid",
}


def write_fields():
    for name, text in TEXTS.items():
        (FOLDER / name).write_text(text)
    (FOLDER / "rows.txt.gz").write_bytes(gzip.compress(ROWS.encode(), mtime=0))
    np.save(FOLDER / "array.npy", A)
    np.savez(FOLDER / "arrays.npz", a=A, b=2 * A)
    savemat(FOLDER / "classic.mat", {"k": A})
    savemat(FOLDER / "struct.mat", {"rock": {"perm": A, "poro": A / 10}})
    with h5py.File(FOLDER / "hdf5.mat", "w", userblock_size=512) as file:
        file["k"] = A.T
    with h5py.File(FOLDER / "packed.h5", "w") as file:
        file["rock/k"] = PIXELS
        file["rock/k"].attrs.update(_FillValue=90, scale_factor=0.5, add_offset=1.0)
    PIXELS.astype(">u2").tofile(FOLDER / "voxels.raw")
    for name, pixels in {
        "grey.png": PIXELS,
        "grey.bmp": PIXELS,
        "slice9.png": PIXELS,
        "slice10.png": PIXELS + 1,
        "grey.jpg": np.where(PIXELS > 50, 220, 20).astype(np.uint8),
        "colour.png": (PIXELS > 50)[..., None] * np.uint8([255, 128, 0]),
    }.items():
        Image.fromarray(pixels).save(FOLDER / name)
    tifffile.imwrite(FOLDER / "pages.tif", np.float32([A, 2 * A]), photometric="minisblack")
    tags = [(42113, "s", 0, "90"), (33550, "d", 3, (30, 30, 0))]
    tifffile.imwrite(FOLDER / "geo.tif", PIXELS, extratags=tags, compression="lzw")


def write_workbook():
    book = openpyxl.Workbook()
    for sheet, top in (book.active, 2.5), (book.create_sheet("Steel"), 1.25):
        for row in ["H [A/m]", "B [T]"], [0, 0], [100, 0.5], [300, top]:
            sheet.append(row)
    book.save(FOLDER / "curve.xlsx")


def write_meshes():
    points = np.float64([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
    cells, west = ("triangle", np.int32([[0, 1, 2], [0, 2, 3]])), ("line", np.int32([[0, 3]]))
    tags = {"gmsh:physical": [[7], [1, 2]], "gmsh:geometrical": [[1], [1, 2]]}
    names = {"west": [7, 1], "lower": [1, 2], "upper": [2, 2]}
    tagged = meshio.Mesh(points, [west, cells], cell_data=tags, field_data=names)
    tagged.write(FOLDER / "gmsh22.msh", "gmsh22", binary=False)
    tagged.write(FOLDER / "binary22.msh", "gmsh22", binary=True)
    options = {"inline.xdmf": {"data_format": "XML"}, "square.vtk": {"file_format": "vtk42"}}
    arrays = {"med": "cell_tags", "bdf": "nastran:ref"}
    for name in " ".join(MESHES.values()).split():
        if not (FOLDER / name).exists() and name != "cube.f3grid":
            suffix = name.split(".")[1]
            data = {arrays.get(suffix, "tags"): [np.int32([1, 2])]}
            flat = points[:, :2] if suffix in ("su2", "xml") else points
            mesh = meshio.Mesh(flat, [cells], cell_data={} if suffix in ("xml", "h5m") else data)
            mesh.write(FOLDER / name, **options.get(name, {}))
    meshio.Mesh(points, [west], cell_data={"tags": [[7]]}).write(FOLDER / "facets.vtu")
    corners = [[x, y, z] for z in (0, 3) for x, y, _ in points]
    meshio.Mesh(corners, [("hexahedron", [list(range(8))])]).write(FOLDER / "cube.f3grid")


def settings(release):
    for keys in FIELDS[release].strip().splitlines():
        yield f"fields.k={{file={keys.strip()}}}"
    yield f"curves.c={{file={CURVES[release]}}}"
    for name in MESHES[release].split():
        yield f"mesh={{file='{name}', refinement=1}}"
    if release == "1c87bd3":
        yield "fields.k={random='uniform', low=1, high=2, cells=[3, 2], seed=4}"
    else:
        yield "mesh={file='square.vtu', facet_file='facets.vtu', refinement=1}"


if __name__ == "__main__":
    commit, releases = sys.argv[1], list(FIELDS)
    if (table := FOLDER / f"{commit}.json").exists():
        sys.exit("The numbers of a release are written once.")
    if commit == releases[0]:
        write_fields()
        write_workbook()
        write_meshes()
    known = [s for release in releases[: releases.index(commit) + 1] for s in settings(release)]
    lines = [f"{json.dumps(setting)}: {json.dumps(read_input(setting))}" for setting in known]
    table.write_text("{\n" + ",\n".join(lines) + "\n}\n")
