"""Volumes that state their voxels' sides, written by their own libraries where there is one."""

import gzip
import zlib

import h5py
import nrrd
import numpy as np
import pytest
import pyvista
import tifffile
from vtkmodules.vtkIOImage import vtkMetaImageWriter

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.fields import FieldFile, read_raster

pytestmark = pytest.mark.filterwarnings("error::lod_fenicsx.LodWarning")
BLOCK, SIDES = 300 + np.arange(24, dtype="<u2").reshape(2, 3, 4), (0.1, 0.2, 0.5)
DATA = BLOCK.tobytes()
META = "NDims = 3\nDimSize = 4 3 2\nElementType = MET_USHORT\nElementSpacing = 0.1 0.2 0.5\n"


def read(path, dim=None, **keys):
    return read_raster(FieldFile(file=path.name, **keys), path.parent, dim, lambda _: None)


def check(path, expected=BLOCK, sides=SIDES, **keys):
    raster = read(path, **keys)
    assert raster.values.tolist() == expected.tolist()
    assert [np.diff(faces).mean() for faces in raster.faces] == pytest.approx(sides)


def volume(on_cells):
    image = pyvista.ImageData(dimensions=np.add((4, 3, 2), on_cells), spacing=SIDES)
    (image.cell_data if on_cells else image.point_data)["k"] = BLOCK.ravel()
    return image


def metaimage(folder, lines="", data=DATA, header=META):
    (folder / "k.mhd").write_text(f"{header}{lines}ElementDataFile = k data.raw\n")
    (folder / "k data.raw").write_bytes(data)
    return folder / "k.mhd"


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("on_cells", [True, False])
@pytest.mark.parametrize("suffix", ["vti", "vtk"])
def test_vtk_images(tmp_path, suffix, on_cells, binary):
    volume(on_cells).save(path := tmp_path / f"k.{suffix}", binary=binary)
    check(path)
    check(path, BLOCK[:, 1], (0.1, 0.5), window={"y": (2, 2)})
    (packed := tmp_path / f"K.{suffix.upper()}.gz").write_bytes(gzip.compress(path.read_bytes()))
    check(packed)
    path.write_bytes(path.read_bytes()[: -150 if suffix == "vti" else -20])
    with pytest.raises(InputError, match=f"k.{suffix}"):
        read(path)


def test_the_arrays_of_a_vtk_image(tmp_path):
    image, path = volume(True), tmp_path / "k.vti"
    image["three"] = np.outer(BLOCK, [1, 2, 3])
    image["vtkGhostType"] = np.uint8(32 * (BLOCK.ravel() == 305))
    image.direction_matrix = np.diag([1, -1, 1])
    image.save(path)
    expected = np.where(BLOCK == 305, 0, BLOCK)[:, ::-1]
    check(path, expected, variable="k", fill=0)
    check(path, expected[..., None] * [1, 2, 3], variable="three", tensor="diagonal", fill=0)
    for keys, text in [({}, "one of: k, three"), ({"variable": "three"}, "3 component")]:
        with pytest.raises(InputError, match=text):
            read(path, **keys)
    image.direction_matrix = np.eye(3)[[1, 0, 2]]
    image.save(path)
    spec, box = FieldFile(file=path.name, variable="k", fill=0), (np.zeros(3), np.ones(3))
    with pytest.raises(InputError, match="is rotated"):
        read_raster(spec, tmp_path, 3, box=box)
    image.cast_to_unstructured_grid().save(tmp_path / "mesh.vtk")
    with pytest.raises(InputError, match="no rectilinear grid"):
        read(tmp_path / "mesh.vtk")


def test_metaimages(tmp_path):
    for name, is_packed in ("a.mhd", False), ("b.mhd", True), ("c.mha", True):
        writer = vtkMetaImageWriter(compression=is_packed, file_name=str(tmp_path / name))
        writer.SetInputData(volume(False))
        writer.Write()
        check(tmp_path / name)
    check(metaimage(tmp_path, "ElementByteOrderMSB = True\n", BLOCK.byteswap().tobytes()))
    check(metaimage(tmp_path, "HeaderSize = -1\n", b"head" + BLOCK.tobytes()))
    check(metaimage(tmp_path, "TransformMatrix = -1 0 0 0 1 0 0 0 1\n"), BLOCK[..., ::-1])
    flat = "NDims = 2\nDimSize = 4 6\nElementType = MET_USHORT\nElementSpacing = 2 3\n"
    check(metaimage(tmp_path, header=flat), BLOCK.reshape(6, 4), (2, 3))


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"data": bytes(44)}, "4×3×2 voxels .* 48 bytes, but its data have 44"),
        ({"data": bytes(96)}, "its data have 96"),
        ({"data": zlib.compress(bytes(40)), "lines": "CompressedData = True\n"}, "have 40"),
        ({"header": META.replace("USHORT", "LONG")}, "VTK cannot read the type MET_LONG"),
        ({"header": META.replace("3\nDimSize =", "4\nDimSize = 1")}, "at most 3"),
        ({"header": META.replace("DimSize", "Size")}, "no line DimSize"),
        ({"header": META.replace("0.2", "0")}, "must be positive"),
    ],
)
def test_metaimages_that_vtk_would_misread_or_crash_on(tmp_path, keys, text):
    with pytest.raises(InputError, match=text):
        read(metaimage(tmp_path, **keys))


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["k.nrrd", "k.nhdr"])
def test_nrrd(tmp_path, name, encoding):
    path = tmp_path / name
    header = {"encoding": encoding, "spacings": SIDES}
    nrrd.write(str(path), BLOCK.astype(">i8"), header, index_order="C")
    check(path)
    header = {"encoding": encoding, "space": "RAS", "space directions": np.diag(SIDES) * [1, 1, -1]}
    nrrd.write(str(path), BLOCK, header, index_order="C")
    check(path, BLOCK[::-1])
    path.write_bytes(path.read_bytes().replace(b"sizes: 4", b"sizes: 5"))
    with pytest.raises(InputError, match="states 5×3×2 voxels"):
        read(path)


def test_a_header_without_its_data_file(tmp_path):
    nrrd.write(str(tmp_path / "k.nhdr"), BLOCK, {"encoding": "raw"})
    for header, data in (metaimage(tmp_path), "k data.raw"), (tmp_path / "k.nhdr", "k.raw"):
        (tmp_path / data).unlink()
        with pytest.raises(InputError, match=f"its data file {data} is missing"):
            read(header)


@pytest.mark.parametrize("is_nx", [False, True])
def test_dream3d(tmp_path, is_nx):
    with h5py.File(path := tmp_path / "k.dream3d", "w") as file:
        image = file.create_group("DataStructure/Image" if is_nx else "DataContainers/Image")
        holder, name = (image.attrs, "_SPACING") if is_nx else (image, "_SIMPL_GEOMETRY/SPACING")
        holder[name] = np.float32(SIDES)
        image["CellData/Phases"], image["CellData/FeatureIds"] = (
            BLOCK[..., None],
            BLOCK[..., None] + 1,
        )
        image["CellFeatureData/Phases"] = np.ones((5, 1))
    check(path, variable="Phases")
    check(path, variable="Phases", cells=(4, 3, 2))
    with pytest.raises(InputError, match=r"one of: .*CellData/FeatureIds, .*CellData/Phases$"):
        read(path)


def test_the_sides_that_a_tiff_states(tmp_path):
    path, pages = tmp_path / "k.tif", {"data": BLOCK[:, ::-1], "photometric": "minisblack"}
    ome = {
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.2,
        "PhysicalSizeZ": 500,
        "PhysicalSizeZUnit": "nm",
    }
    tifffile.imwrite(path, **pages, ome=True, metadata=ome | {"axes": "ZYX"})
    check(path)
    tifffile.imwrite(path, **pages, resolution=(10, 5))
    check(path, sides=(0.1, 0.2, 0.1))
