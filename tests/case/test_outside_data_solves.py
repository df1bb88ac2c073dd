"""Other people's files drive solves on two ranks."""

import pytest
from commands import ACROSS, numbers, on_ranks, solving, summary, table
from launch import DATA, ROOT, needs_data
from pytest import approx

pytestmark = needs_data

SPE10 = table(ROOT / "tests" / "reference" / "spe10.csv")
PUBLISHED = {"6": 0.168008531712, "12": 0.158095659739}
WINDOW_2D, WINDOW_3D = "window={x=[1, 16], y=[1, 16]}", "window={x=[1, 6], y=[1, 6], z=[1, 6]}"
CUBE = "mesh={cells=[3, 3, 3], refinement=2}"


def field(name, keys=""):
    return f"fields.k={{file='{DATA}/fields/{name}'{keys and ', '}{keys}}}"


def mesh(name):
    return f"mesh={{file='{DATA}/meshes/{name}', refinement=2}}", "fields.k=1"


CASES = {
    "spe10_layer1.txt": [field("spe10_layer1.txt", WINDOW_2D), ACROSS],
    "spe10_layer36.txt": [field("spe10_layer36.txt", WINDOW_2D), ACROSS],
    "PERM_SPE10MODEL1.INC": [
        field("PERM_SPE10MODEL1.INC", "cells=[100, 1, 20]"),
        "mesh={cells=[20, 4], size=[5, 1], refinement=5}",
    ],
    "ti_strebelle.sgems": [field("ti_strebelle.sgems", "phases={0=1, 1=100}, " + WINDOW_2D)],
    "default_2D.tiff": [field("default_2D.tiff", "phases={85=1, 170=5, 255=50}, " + WINDOW_2D)],
    "electrode.tiff": [field("electrode.tiff", "phases={0=1, 85=5, 170=50}, " + WINDOW_3D), CUBE],
    "composite_resized.npy": [
        field("composite_resized.npy", "phases={0=1, 1=5, 2=50}, " + WINDOW_2D)
    ],
    "annulus.msh": [
        *mesh("annulus.msh"),
        "boundary=[{on='inter', value=1}, {on='exter', value=0}]",
    ],
    "quadratic_tri.msh": mesh("quadratic_tri.msh"),
    "L_domain.msh": [*mesh("L_domain.msh"), "boundary=[{on=1, value=0}]"],
    "square_bin_physnames.msh": [
        *mesh("square_bin_physnames.msh"),
        "fields.k={regions={interior=2}}",
        "boundary=[{on='top', value=0}]",
    ],
    "cooks_tri_mesh.xdmf": [*mesh("cooks_tri_mesh.xdmf"), ACROSS],
}
SLOW_CASES = {
    "SPE1CASE1.DATA": [field("SPE1CASE1.DATA", "window={x=[1, 6], y=[1, 6]}"), CUBE],
    "spe_perm.dat.gz": [
        field("spe_perm.dat.gz", "variable=['kx', 'ky', 'kz'], " + WINDOW_3D),
        CUBE,
    ],
    "SPE9_PERMVALUES.DATA": [
        field(
            "SPE9_PERMVALUES.DATA",
            "cells=[24, 25, 15], variable=['PERMX', 'PERMY', 'PERMZ'], " + WINDOW_3D,
        ),
        CUBE,
    ],
    "mesh-3d-box-innersphere_bin.msh": [
        *mesh("mesh-3d-box-innersphere_bin.msh"),
        "fields.k={regions={1=1}, default=10}",
    ],
    "team20_Table_1_BH_Curve.csv": [
        f"curves.steel={{file='{DATA}/curves/team20_Table_1_BH_Curve.csv', x=1, y=2}}",
        "equation.conductivity=steel_secant(magnitude(grad_u))",
        "fields.f=5000",
    ],
}


def test_every_file_has_a_case():
    inputs = [path for kind in ("fields", "curves", "meshes") for path in DATA.glob(f"{kind}/*")]
    assert {path.name for path in inputs} == CASES.keys() | SLOW_CASES.keys()


@pytest.mark.parametrize("cases", [CASES, SLOW_CASES], ids=["quick", "slow"])
@pytest.mark.long
def test_files_drive_a_solve(cases):
    common = "--reference", "method.tolerance=1e-5", "method.layers=2"
    lines = [solving(*common, *settings, out=name) for name, settings in cases.items()]
    for name, result in zip(cases, on_ranks(2, lines), strict=True):
        assert result.returncode == 0, f"{name}: {result.stderr}"
        found = summary(name)
        assert found["errors"]["h1"] < 1e-5 and found["solution"]["max"] > 0, name
        assert numbers(found["solution"]) == approx(numbers(found["reference"]), 1e-3, 1e-8), name


@pytest.mark.long
def test_spe10_reference_rows():
    rows = SPE10
    lines = [
        solving(
            "--reference",
            field(f"spe10_layer{row['layer']}.txt"),
            "fields.f=0",
            "mesh.size=[1200, 2200]",
            f"mesh.cells=[{row['coarse_x']}, {row['coarse_y']}]",
            f"mesh.refinement={row['refinement']}",
            "boundary=[{on='ymin', value=1}, {on='ymax', value=0}]",
            f"method={{layers={row['layers']}, interpolation='{row['interpolation']}'}}",
            out=f"row{i}",
        )
        for i, row in enumerate(rows)
    ]
    for i, (row, result) in enumerate(zip(rows, on_ranks(2, lines), strict=True)):
        assert (result.returncode, result.stderr) == (0, "")
        found = summary(f"row{i}")
        lod, fine = (found[part]["boundary_flux"]["ymax"] for part in ("solution", "reference"))
        assert lod == approx(float(row["lod_flux"]), rel=1e-4)
        assert found["errors"]["h1"] == approx(float(row["h1"]), rel=1e-4)
        published = PUBLISHED[row["coarse_x"]] if row["layer"] == "36" else row["fine_flux"]
        assert fine == approx(float(published), rel=1e-8)
