"""A file's coordinates and cell sides decide where its values lie."""

import netCDF4
import numpy as np
import pytest
import pyvista
import rasterio

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import FieldFile, read_raster

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")

ESRI = "ncols 4\nnrows 2\nxllcorner 100\nyllcorner 50\ndx 10\ndy 20\n5 6 7 8\n1 2 3 -9999\n"
DRIVERS = {"GTiff": "tif", "HFA": "img", "AAIGrid": "asc"}


def read(path, lower=None, upper=None, dim=2, **keys):
    box = None if lower is None else (np.array(lower, float), np.array(upper, float))
    return read_raster(FieldFile(file=path.name, **keys), path.parent, dim, box=box)


@pytest.mark.parametrize("seed", range(60))
def test_a_map_gives_the_values_that_rasterio_samples(tmp_path, seed):
    rng, driver = np.random.default_rng(seed), [*DRIVERS][seed % 3]
    cells, sides = rng.integers(5, 40, 2), 10 ** rng.uniform(-1, 3, 2)
    corner = rng.uniform(-1, 1, 2) * [5e5, 5e6]
    signs = rng.choice([-1, 1], 2) if driver == "GTiff" else np.array([1, -1])
    start, steps = corner + (signs < 0) * cells * sides, signs * sides
    path, values = tmp_path / f"k.{DRIVERS[driver]}", rng.uniform(1, 9, cells[::-1])
    transform = rasterio.Affine(steps[0], 0, start[0], 0, steps[1], start[1])
    size = {"width": cells[0], "height": cells[1], "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", driver=driver, transform=transform, **size) as file:
        file.write(values, 1)
    lower, upper = corner + cells * sides * (rng.uniform(0, 0.3, (2, 2)) + np.c_[[0, 0.7]])
    centres = lower + (upper - lower) * (np.indices((23, 17)).reshape(2, -1).T + 0.5) / [23, 17]
    with rasterio.open(path) as file:
        expected = np.ravel([*file.sample(centres)])
    assert read(path, lower, upper).sample(centres, lower, upper) == pytest.approx(expected, 1e-6)


def test_a_map_must_cover_the_mesh_unless_it_is_stretched(tmp_path):
    (path := tmp_path / "k.asc").write_text(ESRI)
    # The gap lies outside this mesh, so it needs no fill.
    assert read(path, [110, 50], [130, 90]).values.tolist() == [[2, 3], [6, 7]]
    assert read(path, [110, 50], [130, 70], flip=["y"]).values.tolist() == [[6, 7]]
    assert read(path, [110, 70], [120, 90], window={"x": [2, 3]}, stretch=False).values == [[6]]
    with pytest.raises(InputError, match=r"x 100 to 140, y 50 to 90.*x 0 to 1, y 0 to 1.*stretch"):
        read(path, [0, 0], [1, 1])
    assert read(path, [0, 0], [1, 1], stretch=True, fill=4).cells == (4, 2)
    with pytest.raises(InputError, match="cells as large as the mesh"):
        read(path, [100, 50], [101, 51])


def test_points_and_labels_are_the_centres_of_cells(tmp_path):
    path = tmp_path / "k.csv"
    for text in "x,y,k\n5,2,1\n15,2,2\n5,6,3\n15,6,4\n", "y/x,5,15\n6,3,4\n2,1,2\n":
        path.write_text(text)
        raster = read(path)
        assert raster.values.tolist() == [[1, 2], [3, 4]]
        assert [faces.tolist() for faces in raster.faces] == [[0, 10, 20], [0, 4, 8]]


def test_unequal_steps(tmp_path):
    x, values = np.array([0.0, 1, 3, 10]), np.array([[1.0, 2, 3], [4, 5, 6]])
    grid = pyvista.RectilinearGrid(x, [0.0, 1, 2])
    grid["k"] = values.ravel()
    grid.save(tmp_path / "k.vtr")
    grid.save(tmp_path / "k.vtk")
    (tmp_path / "k.grdecl").write_text(
        "DIMENS\n3 2 1 /\nDXV\n1 2 7 /\nDY\n6*1 /\nPERMX\n1 2 3 4 5 6 /"
    )
    with netCDF4.Dataset(tmp_path / "k.nc", "w") as file:
        for name, size in ("x", 3), ("y", 2), ("ends", 2):
            file.createDimension(name, size)
        file.createVariable("k", "f8", ("y", "x"))[:] = values
        file.createVariable("y", "f8", "y")[:] = 0.5, 1.5
        file.createVariable("x", "f8", "x")[:] = (x[1:] + x[:-1]) / 2
        file.createVariable("x_bnds", "f8", ("x", "ends"))[:] = np.c_[x[:-1], x[1:]]
        file["x"].bounds = "x_bnds"
    points = [[0.9, 0.5], [1.1, 0.5], [2.9, 1.5], [3.1, 1.5]]
    for name in "k.vtr", "k.vtk", "k.grdecl", "k.nc":
        for box in (), ([0, 0], [10, 2]):
            raster = read(tmp_path / name, *box)
            assert raster.sample(points, [0, 0], [10, 2]).tolist() == [1, 2, 5, 6], name
    with pytest.raises(InputError, match="other proportions"):
        read(tmp_path / "k.grdecl", [0, 0], [1, 1])


def test_a_variable_that_is_named_twice_keeps_its_gaps(tmp_path):
    with netCDF4.Dataset(tmp_path / "k.nc", "w") as file:
        file.createDimension("y", 2), file.createDimension("x", 2)
        file.createVariable("k", "f8", ("y", "x")).valid_range = [0, 100]
        file["k"][:] = [[1, 2], [3, 150]]
    assert read(tmp_path / "k.nc", variable=["k", "k"], fill=4).values[1, 1].tolist() == [4, 4]


def test_a_negative_spacing_reverses_a_metaimage(tmp_path):
    header = "NDims = 2\nDimSize = 2 2\nElementSpacing = -1 3\nElementType = MET_UCHAR\n"
    (tmp_path / "k.mha").write_bytes(f"{header}ElementDataFile = LOCAL\n\1\2\3\4".encode())
    raster = read(tmp_path / "k.mha")
    assert raster.values.tolist() == [[2, 1], [4, 3]]
    assert [faces.tolist() for faces in raster.faces] == [[-1.5, -0.5, 0.5], [-1.5, 1.5, 4.5]]


def test_a_legacy_vtk_file_may_have_several_tensors(tmp_path):
    head = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
    tensors = (f"TENSORS {n} float\n" + 2 * f"{k} 0 0 0 {k} 0 0 0 {k}\n" for n, k in ("a1", "b5"))
    (path := tmp_path / "k.vtk").write_text(
        head + "ORIGIN 0 0 0\nSPACING 1 1 1\nCELL_DATA 2\n" + "".join(tensors)
    )
    assert read(path, dim=3, variable="b", tensor="full").values.max() == 5
    with pytest.raises(InputError, match="one of: a, b"):
        read(path, dim=3, tensor="full")
