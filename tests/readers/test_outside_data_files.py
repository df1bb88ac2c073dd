"""Files written by other people's programs, where a checkout has them beside it."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.curves import CurveFile, read_curve
from lod_fenicsx.readers.fields import FieldFile, read_raster
from lod_fenicsx.readers.meshes import read_mesh

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent"),
    pytest.mark.filterwarnings("error::lod_fenicsx.errors.LodWarning"),
]


def field(file, dim, **keys):
    return read_raster(FieldFile(file=file, **keys), DATA / "fields", dim)


@pytest.mark.long
def test_spe10_layers_match_their_text_files():
    layer = field("spe10_layer36.txt", 2)
    assert layer.cells == (60, 220)
    assert (layer.values.min(), layer.values.max()) == (0.002163, 8412.63)
    assert np.array_equal(field("spe_perm.dat.gz", 2, layer=36).values, layer.values)
    block = field("spe_perm.dat.gz", 3, variable=["kx", "ky", "kz"])
    assert (block.cells, block.value_shape) == ((60, 220, 85), (3,))
    assert np.array_equal(block.values[0, ..., 0], field("spe10_layer1.txt", 2).values)


def test_spe10_model_1_is_a_vertical_section():
    with pytest.raises(InputError, match="give cells"):
        field("PERM_SPE10MODEL1.INC", 2)
    raster = field("PERM_SPE10MODEL1.INC", 2, cells=[100, 1, 20])
    assert raster.cells == (100, 20)
    assert (raster.values.min(), raster.values.max()) == (0.001, 998.9154)
    assert raster.values.mean() == pytest.approx(162.897, abs=1e-3)
    assert raster.values[0, 0] == 69.449


def test_spe1_deck():
    raster = field("SPE1CASE1.DATA", 3)
    assert raster.faces[2].tolist() == [0, 20, 50, 100]
    assert raster.cells == (10, 10, 3)
    assert (raster.values == np.reshape([500, 50, 200], (3, 1, 1))).all()


def test_spe9_copies_and_multiplies():
    names = ["PERMX", "PERMY", "PERMZ"]
    k = field("SPE9_PERMVALUES.DATA", 3, cells=[24, 25, 15], variable=names).values
    assert k.shape == (15, 25, 24, 3)
    assert (k[..., 0].min(), k[..., 0].max()) == pytest.approx((0.00307, 10053.8), rel=1e-5)
    assert np.allclose(k, k[..., :1] * [1, 1, 0.01])


def test_strebelle():
    raster = field("ti_strebelle.sgems", 2)
    assert raster.cells == (250, 250)
    assert raster.values.mean() == pytest.approx(0.267, abs=1e-3)


def test_micrographs():
    image = field("default_2D.tiff", 2, phases={85: 1, 170: 2, 255: 3})
    assert image.cells == (518, 518)
    assert np.array_equal(image.values[::-1] * 85, tifffile.imread(DATA / "fields/default_2D.tiff"))
    stack = field("electrode.tiff", 3)
    assert stack.cells == (256, 256, 256)
    shares = [np.mean(stack.values == phase) for phase in (0, 85, 170)]
    assert shares == pytest.approx([0.45, 0.40, 0.15], abs=0.01)
    composite = field("composite_resized.npy", 2)
    assert np.array_equal(composite.values, np.load(DATA / "fields/composite_resized.npy"))
    assert (composite.cells, set(composite.values.flat)) == ((256, 256), {0, 1, 2})


def test_raw_scans():
    iron = field("../benchmarks/cast_iron.raw.gz", 3, cells=[100, 100, 100], dtype="uint8")
    assert set(np.unique(iron.values)) == {87, 182}
    image = field("../benchmarks/chfem_2D_100x100.raw", 2, cells=[100, 100])
    assert set(np.unique(image.values)) == {0, 255}


def test_team20_curve():
    spec = CurveFile(file="team20_Table_1_BH_Curve.csv", x="Magnetic Flux Density")
    b, h = read_curve(spec, DATA / "curves")
    assert (len(b), b[0], h[0], b[-1], h[-1]) == (38, 0, 0, 2.3, 135000)


def test_annulus():
    mesh = read_mesh(DATA / "meshes/annulus.msh")
    assert mesh.facet_names == {"exter": 7, "inter": 8}
    for tag, radius in (7, 0.5), (8, 0.1):
        vertices = mesh.points[mesh.facets[mesh.facet_tags == tag]]
        assert np.allclose(np.linalg.norm(vertices, axis=-1), radius)


def test_second_order_triangles():
    mesh = read_mesh(DATA / "meshes/quadratic_tri.msh")
    assert mesh.bulges is not None
    assert (mesh.cells.shape[1], mesh.cell_tags, len(mesh.facets)) == (3, None, 0)


def test_other_meshes():
    corner = read_mesh(DATA / "meshes/L_domain.msh")
    assert 1 in corner.cell_tags and 1 in corner.facet_tags and not corner.facet_names
    square = read_mesh(DATA / "meshes/square_bin_physnames.msh")
    assert square.cell_names == {"interior": 9}
    top = square.facets[square.facet_tags == square.facet_names["top"]]
    assert len(top) and (square.points[top, 1] == square.points[:, 1].max()).all()
    box = read_mesh(DATA / "meshes/mesh-3d-box-innersphere_bin.msh")
    assert (box.cell_type, len(set(box.cell_tags))) == ("tetrahedron", 2)
    cook = read_mesh(DATA / "meshes/cooks_tri_mesh.xdmf")
    assert (cook.points.shape, cook.cell_tags) == ((69, 2), None)
    assert cook.points.max(axis=0).tolist() == [48, 60]
