"""A sample of each text format, saved in other ways: the same numbers, or a clear error."""

import itertools
import re
import warnings

import meshio
import pytest
from field_files import read_field

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.meshes import read_mesh

ROWS = "1.5 2.25 3000.5\n4.5 0.05 6.125\n"
POINTS = "".join(f"{k % 3 + 0.5} {k // 3 + 0.5} {v}\n" for k, v in enumerate(ROWS.split()))
NPF = "BEGIN options\n K22OVERK\nEND options\nBEGIN griddata\n k\n INTERNAL FACTOR 0.5\n"
FIELDS = {
    "k.txt": (ROWS, {}),
    "k.xyz": (f"x y k\n{POINTS}", {}),
    "k.asc": (f"ncols 3\nnrows 2\ncellsize 0.5\nNODATA_value 0.05\n{ROWS}", {"fill": 9}),
    "k.grass": (f"north: 2\nsouth: 0\nrows: 2\ncols: 3\nmultiplier: 0.5\n{ROWS}", {}),
    "k.ref": (f"INTERNAL 0.5 (FREE) -1\n{ROWS}", {"cells": (3, 2)}),
    "k.npf": (
        f"{NPF}{ROWS} k22\n CONSTANT 0.25\nEND griddata\n",
        {"cells": (3, 2), "variable": "k22"},
    ),
    "k.grdecl": (f"PERMX\n{ROWS}/\nMULTIPLY\nPERMX 1.5 /\n/\n", {"cells": (3, 2)}),
    "k.gslib": ("field\n1\nk\n" + "\n".join(ROWS.split()) + "\n", {"cells": (3, 2)}),
    "k.mat": (f"# name: k\n# type: matrix\n# rows: 2\n# columns: 3\n{ROWS}", {}),
    "spe_perm.dat": (3 * ROWS, {"cells": (3, 2, 1)}),
}
MESHES = {
    "m.msh": {"file_format": "gmsh22", "binary": False},
    "m.vtk": {"binary": False},
    "m.vtu": {"binary": False},
    "m.xdmf": {"data_format": "XML"},
    **{name: {} for name in ("m.inp", "m.mesh", "m.vol", "m.avs")},
}
SAVINGS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
TITLES = ["", "Durchlässigkeit 2024\n", "# Durchlässigkeit\n"]


def forms(text, separators):
    for separator, mark, title in itertools.product(separators, ".,", TITLES):
        if separator != mark:
            changed = re.sub(r"(?<=\d)\.(?=\d)", mark, re.sub(r"(?<=\S) (?=\S)", "\0", text))
            for encoding, end in SAVINGS:
                yield (title + changed).replace("\0", separator).replace("\n", end).encode(encoding)


def count_readings(path, text, separators, read):
    path.write_text(text)
    with warnings.catch_warnings(action="ignore"):
        wanted, count = read(), 0
        for content in forms(text, separators):
            path.write_bytes(content)
            try:
                assert read() == wanted, content
                count += 1
            except InputError as error:
                assert path.name in str(error)
    return count


@pytest.mark.parametrize("name", FIELDS)
def test_fields(tmp_path, name):
    (text, keys), path = FIELDS[name], tmp_path / name
    count = count_readings(path, text, " \t;,\xa0", lambda: read_field(path, **keys))
    assert count >= 2 * len(SAVINGS)


@pytest.mark.parametrize("name", MESHES)
def test_meshes(tmp_path, name):
    points, path = [[0, 0, 0], [1.5, 0, 0], [1.5, 1, 0], [0, 1.25, 0]], tmp_path / name
    meshio.write_points_cells(path, points, [("triangle", [[0, 1, 2], [0, 2, 3]])], **MESHES[name])

    def read():
        mesh = read_mesh(path)
        return mesh.points[mesh.cells].tolist()

    assert count_readings(path, path.read_text(), " \t", read) >= 2
