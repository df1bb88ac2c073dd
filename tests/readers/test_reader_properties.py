"""Seeded property tests of the readers."""

import warnings
from contextlib import suppress
from itertools import groupby

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lod_fenicsx.errors import InputError, LodWarning
from lod_fenicsx.mesh.raster import Raster
from lod_fenicsx.readers.curves import CurveFile, read_curve
from lod_fenicsx.readers.fields import FieldFile, read_raster
from lod_fenicsx.readers.meshes import read_mesh

quick = settings(derandomize=True, database=None, deadline=None, max_examples=100)
FINITE = st.floats(allow_nan=False, allow_infinity=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@quick
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=FINITE),
    marks=st.sampled_from([" .", "\t.", ",.", ";.", ";,", "\t,", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Permeability [mD]"], ["# 1 2 3"]]),
)
def test_table_round_trip(folder, values, marks, encoding, end, title):
    rows = [marks[0].join(f"{v:.17e}".replace(".", marks[1]) for v in row) for row in values]
    (folder / "k.txt").write_bytes(end.join(title + rows).encode(encoding))
    assert np.array_equal(
        read_raster(FieldFile(file="k.txt", format="text", missing=False), folder, 2).values, values
    )


@quick
@given(arrays(int, array_shapes(min_dims=3, max_dims=3), elements=st.integers(-1, 1)))
def test_eclipse_repeats_round_trip(folder, values):
    runs = " ".join(f"{len(list(run))}*{value}" for value, run in groupby(values.flat))
    (folder / "k.inc").write_text(f"PERMX\n{runs} /\n")
    raster = read_raster(FieldFile(file="k.inc", cells=values.shape[::-1]), folder, 3)
    assert np.array_equal(raster.values, values)


@quick
@given(
    cells=st.integers(1, 500),
    lower=st.floats(-1e7, 1e7),
    size=st.floats(1, 1e4),
    ulps=st.integers(-4, 4),
)
def test_points_on_faces_take_the_cell_above(cells, lower, size, ulps):
    upper = lower + size
    faces = np.linspace(lower, upper, cells + 1) + ulps * np.spacing(max(abs(lower), abs(upper)))
    found = Raster(np.arange(cells), 1).sample(faces[:, None], [lower], [upper])
    assert found.tolist() == [*range(cells), cells - 1]


def test_sample_orders_axes_and_keeps_components():
    raster = Raster(np.arange(12.0).reshape(2, 3, 2), 2)
    assert raster.sample([[2.5, 0.1], [0.5, 0.9]], [0, 0], [3, 1]).tolist() == [[4, 5], [6, 7]]
    assert raster.sample(np.empty((0, 2)), [0, 0], [3, 1]).shape == (0, 2)


@pytest.fixture(scope="module")
def samples(folder):
    mesh = meshio.Mesh([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]], [("triangle", [[0, 1, 2]])])
    meshio.write(folder / "m.msh", mesh, "gmsh", binary=True)
    meshio.write(folder / "m2.msh", mesh, "gmsh22", binary=False)
    meshio.write(folder / "m.xdmf", mesh, data_format="XML")
    meshio.write(folder / "m.vtu", mesh, binary=False)
    return {path.name: path.read_bytes() for path in folder.glob("m*")} | {
        "k.csv": b'a;b\n1,5;"2"\n3;4\n',
        "curve.csv": b"B [T],H\n0,0\n1.5,2\n",
        "k.asc": b"ncols 2\nnrows 2\ncellsize 1\nNODATA_value -9\n1 2\n3 4\n",
        "k.npf": b"k\nINTERNAL FACTOR 2\n1 2\n3 4\n",
        "k.xyz": b"x,y,k\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n",
        "k.tsv": b"\t0\t1\n0\t1\t2\n1\t3\t4\n",
        "k.mat": b"# name: k\n# type: matrix\n# rows: 2\n# columns: 2\n1 2\n3 4\n",
        "k.gslib": b"2 2 1\n1\nk\n1\n2\n3\n4\n",
        "k.inc": b"DIMENS\n2 2 1 /\nPERMX\n2*1 3 4 /\nADD\nPERMX 1 1 1 4* /\n/\n",
    }


@settings(quick, max_examples=500)
@given(st.data())
def test_damage_raises_only_input_errors(folder, samples, data):
    name = data.draw(st.sampled_from(sorted(samples)))
    content = samples[name]
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(
        st.binary(max_size=3) | st.text('019-.,;*/"#\n\t e', max_size=4).map(str.encode)
    )
    (folder / name).write_bytes(
        content[:start] + patch + content[start + data.draw(st.integers(0, 9)) :]
    )
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=LodWarning):
        if name.startswith("m"):
            read_mesh(folder / name)
        elif name.startswith("k"):
            assert np.isfinite(read_raster(FieldFile(file=name), folder, 2).values).all()
        else:
            read_curve(CurveFile(file=name, x="B"), folder)
