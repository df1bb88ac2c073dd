"""`lod-fenicsx effective`, and meshes that come from an image."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from commands import ACROSS, command, grids, message, on_ranks, refusal, solve, table
from contrasts import IMAGES, Exact
from PIL import Image
from scans import effective, record, scan, words
from voxels import Lattice, blobs, hooke

from lod_fenicsx.case import memory
from lod_fenicsx.case.voxels import fit_mesh
from lod_fenicsx.errors import InputError
from lod_fenicsx.linear.sparse import has_boomeramg

SOURCE, TIGHT = "equation.source=k", "method.tolerance=1e-7"


def assert_close(found, expected):
    assert np.abs(np.array(found) - expected).max() <= 5e-5 * expected.diagonal().min()


@pytest.mark.parametrize("boundary", ["insulated", "linear"])
@pytest.mark.parametrize("shape", [(47, 31), pytest.param((13, 11, 7), marks=pytest.mark.long)])
def test_an_image_without_a_divisor_is_padded(shape, boundary):
    image = scan(blobs(shape, 1, 0.75))
    result, found = command(*words("--boundary", boundary)), record()
    assert "padded to" in result.stdout and not found["warnings"]
    assert (found["format"], found["boundary"]) == (1, boundary)
    assert_close(found["tensor"], Lattice(image).tensor(boundary))
    assert found["porosity"] == pytest.approx(image.mean(), rel=1e-9)
    assert found["tortuosity"] == pytest.approx(image.mean() / np.diag(found["tensor"]))
    assert all(word in result.stdout for word in ("Voigt", "Reuss", "porosity", "tortuosity"))


def test_a_periodic_image_keeps_all_its_voxels():
    image = scan(1 + 9 * blobs((61, 48), 2))
    found = effective()
    assert not found["warnings"]
    assert_close(found["tensor"], Lattice(image).tensor("periodic"))
    with pytest.raises(InputError, match="refinement = 4 does not divide the 61×48 voxels"):
        fit_mesh((61, 48), (0, 1), 1, refinement=4)


@pytest.mark.parametrize("voxels", [(101, 97, 53), (100, 100, 100), (3, 1000), (2, 2), (509,)])
@pytest.mark.parametrize("periodic", [(), (0,)])
def test_the_mesh_covers_the_image(voxels, periodic):
    fit = fit_mesh(voxels, periodic, 1)
    fine = np.multiply(fit.cells, fit.refinement)
    assert (fine >= voxels).all() and (fine - fit.refinement < voxels).all()
    assert not periodic or fine[0] == voxels[0]


def test_elasticity_with_responses_and_a_plot():
    image = scan(1 + 4 * blobs((16, 16), 3))
    law = "equation={components=2, flux='hooke(grad_u, k, 0.3)'}"
    found = effective(law, "effective.gradients=[[0.1, 0, 0.2]]", "--plot")
    expected = Lattice(image, hooke(2, 0.3)).tensor("periodic")
    assert found["order"] == ["xx", "yy", "xy"]
    assert_close(found["tensor"], expected)
    assert found["responses"][0] == pytest.approx(expected @ [0.1, 0, 0.2], abs=2e-5)
    assert "mesh" not in found["seconds"]
    assert np.asarray(Image.open("out/effective.png")).std() > 10


def test_one_coarse_cell_is_enough_for_a_periodic_box():
    image = scan(1 + blobs((12, 12), 4))
    found = effective("mesh={cells=[1, 1], refinement=12, cell_type='quadrilateral'}")
    assert_close(found["tensor"], Lattice(image).tensor("periodic"))


def test_a_blocked_sample():
    image = np.ones((20, 20))
    image[9] = 0
    scan(image)
    found = effective("--boundary", "insulated")
    assert np.diag(found["tensor"]) == pytest.approx([0, 0.95]) and found["percolates"] == [0, 1]
    assert "does not percolate along x" in found["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ([ACROSS], "must not have [[boundary]]"),
        ([SOURCE], "must not have equation.source"),
        (["equation.conductivity=k - 0.5"], "equation.conductivity: "),
        (["equation.conductivity=0 * k"], "zero"),
        (["effective.gradients=[[1, 2, 3]]"], "gradients.0 must be 2 numbers"),
        (["effective.gradients=[[1, 2]]", "--boundary", "insulated"], "along one axis"),
        (["fields.k=1"], "mesh.cells"),
    ],
)
def test_bad_input(settings, text):
    scan(blobs((16, 16), 5))
    assert text in message(command(*words(*settings), status=2))
    assert not Path("out").exists()


def test_solve_says_that_it_ignores_the_gradients():
    scan(np.ones((8, 8)))
    assert "lod-fenicsx effective" in solve("effective.gradients=[[1, 0]]")["warnings"][0]


def test_solve_finds_the_sides_of_a_padded_image():
    image = scan(blobs((47, 31), 1, 0.75))
    found = solve(ACROSS, TIGHT, "--reference")
    expected = Lattice(image).tensor("insulated")[0, 0] * 31 / 47
    for part in ("solution", "reference"):
        assert found[part]["boundary_flux"]["xmax"] == pytest.approx(expected, rel=1e-6)
    assert found["solution"]["min"] > -1e-6 and found["solution"]["max"] < 1 + 1e-6
    assert grids()[0].cell_data["active"].sum() <= image.sum()

    scan(np.full((47, 31), 2.0))
    found = solve("boundary=[{on='ymin', value=0}, {on='ymax', inflow=3}]", TIGHT)["solution"]
    assert found["boundary_flux"] == pytest.approx({"ymin": 3, "ymax": -3}, rel=1e-6)
    assert found["max"] == pytest.approx(1.5 * 31 / 47, rel=1e-6)


def test_a_periodic_case_does_not_notice_a_shift():
    image, results = 1 + 9 * blobs((32, 32), 6), []
    for shift in (0, 5):
        scan(np.roll(image, shift, axis=0))
        settings = "mesh.periodic=['x']", "boundary=[{on='ymin', value=0}]", SOURCE, TIGHT
        found = solve(*settings, "--reference")
        assert found["errors"]["h1"] < 1e-7
        results.append([found["solution"][key] for key in ("max", "h1_seminorm", "l2_norm")])
    assert results[0] == pytest.approx(results[1], rel=1e-6)


def test_a_periodic_side_takes_no_condition():
    scan(np.ones((16, 16)))
    assert "xmin" in refusal("mesh.periodic=['x']", "boundary=[{on='xmin', inflow=1}]")


def test_probes_and_point_sources_in_a_pore():
    image = np.ones((16, 16))
    image[:, 8:] = 0
    scan(image)
    found = solve(ACROSS, TIGHT, "output.probes={wet=[0.25, 0.25], dry=[0.25, 0.8]}")["solution"]
    assert found["probes"] == {"wet": pytest.approx(0.75), "dry": None}
    assert found["boundary_flux"]["xmax"] == pytest.approx(0.5)
    well = "point_source=[{at=[0.25, 0.8], rate=1}]"
    assert "point source lies in cells that take no part" in solve(ACROSS, well)["warnings"][0]


@pytest.mark.long
def test_a_study_of_a_porous_image():
    scan(blobs((32, 32), 7, 0.8, 2))
    command("study", "case.toml", "-o", "out", "--set", ACROSS, "--cells", 2, 4, 8, "--layers", 2)
    errors = [float(row["h1"]) for row in table("out/study.csv") if row["method"] == "galerkin"]
    assert len(errors) == 3 and max(errors) < 0.1


@pytest.mark.ranks
def test_two_ranks_give_the_same_and_fail_together():
    image = scan(blobs((47, 31), 1, 0.75))
    lines = [words("--boundary", "insulated"), words("equation.conductivity=k - 0.5", out="no")]
    # The ranks' layers of the image overlap here, and are joined again for the mesh.
    hall = "equation.conductivity=(k + 1) * matrix(1, 0.5, -0.5, 1)"
    lines.append(
        words(hall, "mesh={cells=[47, 31], refinement=2, cell_type='quadrilateral'}", out="mesh")
    )
    good, bad, _ = on_ranks(2, lines)
    command(*lines[2], "-o", "alone")
    assert_close(record("mesh")["tensor"], np.array(record("alone")["tensor"]))
    assert (good.returncode, bad.returncode) == (0, 2) and "not positive" in message(bad)
    assert_close(record()["tensor"], Lattice(image).tensor("insulated"))


@pytest.mark.long
def test_the_shipped_example():
    assert "effective composite.toml" in command("example", "composite").stdout
    command("effective", "composite.toml", "-o", "out")
    found = record()
    secants = np.array(found["responses"])[:, 0] / np.array(found["gradients"])[:, 0]
    assert found["reuss"][0][0] < found["tensor"][0][0] < secants[0] < found["voigt"][0][0]
    assert (np.diff(secants) > 0).all()


def test_particles_of_extreme_contrast_in_both_commands():
    image = scan(np.where(IMAGES["particles"], 1e4, 1e-12))
    exact, found = Exact(image).tensor("insulated"), effective("--boundary", "insulated")
    assert_close(found["tensor"], exact)
    summary = solve(ACROSS, TIGHT, out="solved")
    outflow = summary["solution"]["boundary_flux"]["xmax"]
    assert outflow / exact[0, 0] == pytest.approx(1, rel=1e-7)
    assert not found["warnings"] and not summary["warnings"]


@pytest.mark.parametrize(
    "settings",
    [
        ["fields.c=where(x < 0.3, 2, k + y)", "equation.conductivity=c * (1 + u**2)"],
        ["equation.conductivity=matrix(k, 0.3 * k, 0.3 * k, 1)", "mesh.size=[1, 3]"],
        ["equation={components=2, flux='neo_hooke(grad_u, k, 3)'}", "--boundary", "linear"],
        ["equation={components=2, flux='k * grad_u'}"],
        ["equation={flux='p_laplacian(grad_u, 3, 0.1, k)'}", "--boundary", "insulated"],
        ["mesh={cells=[6, 4], refinement=6, cell_type='quadrilateral'}"],
    ],
)
def test_voxels_need_no_mesh_and_agree_with_one(settings):
    scan(1 + 4 * blobs((12, 8), 3))
    found = effective(*settings)
    expected = effective(*settings, "method.linear_solver=direct", "mesh.degree=1")
    assert (found["linear_solver"], expected["linear_solver"]) == ("multigrid", "direct")
    assert "mesh" not in found["seconds"] and "mesh" in expected["seconds"]
    assert found["order"] == expected["order"] and len(found["phases"]) == len(expected["phases"])
    for key in ("tensor", "voigt", "reuss"):
        assert (found[key] is None) == (expected[key] is None)
        if found[key] is not None:
            assert_close(found[key], np.array(expected[key]))


@pytest.mark.parametrize(
    "setting",
    [
        "equation.conductivity=k * matrix(1, 0.5, -0.5, 1)",
        "equation.conductivity=k + x",
        "mesh.cell_type=triangle",
    ],
)
def test_other_cases_get_a_mesh(setting):
    scan(1 + 4 * blobs((12, 8), 3))
    assert "mesh" in effective(setting)["seconds"]


def test_a_law_that_degenerates_at_rest_is_no_pore():
    scan(blobs((12, 8), 3))
    law = "equation={flux='k * dot(grad_u, grad_u) * grad_u'}"
    assert "regularise" in message(command(*words(law), status=2))


@pytest.mark.parametrize("name", ["effective", "solve"])
def test_a_run_that_cannot_fit_is_given_a_window_that_does(name, monkeypatch):
    scan(np.ones((320, 256)))
    monkeypatch.setattr(memory, "spare_bytes", lambda _: 6_000_000)
    line = [name, "case.toml", "-o", "out", "--set", "fields.k.window={x=[3, 320]}"]
    line += ["--set", "method.tolerance=1e-3", *["--set", SOURCE] * (name == "solve")]
    text = message(command(*line, status=2))
    assert "fields.k.window={x = [3, " in text and not Path("out").exists()
    assert "layers" not in text and "low_memory" not in text
    assert "GiB" not in command(*line, *shlex.split(text[text.index("--set") :])).stderr


@pytest.mark.parametrize("voxels", [(256, 256, 256), (100, 100, 100), (101, 97, 53)])
@pytest.mark.parametrize("periodic", [(), (0, 1, 2)])
def test_without_a_basis_the_refinement_suits_multigrid(voxels, periodic):
    fit = fit_mesh(voxels, periodic, 1, suits_multigrid=True)
    assert not periodic or tuple(np.multiply(fit.cells, fit.refinement)) == voxels
    assert periodic or fit.refinement in ((12, 16, 18) if has_boomeramg() else (4, 6, 8))


@pytest.mark.parametrize(
    ("flux", "is_proportional"),
    [("k * grad_u", True), ("k * (grad_u + vector(1, 0))", False)],
)
def test_responses_on_voxels_leave_out_no_load(flux, is_proportional):
    image = scan(1 + 4 * blobs((12, 8), 3))
    found = effective(f"equation={{flux='{flux}'}}", "effective.gradients=[[1, 2]]")
    expected = Lattice(image).tensor("periodic") @ [1 if is_proportional else 2, 2]
    assert found["responses"][0] == pytest.approx(expected, rel=1e-4)
    assert ("mesh" in found["seconds"]) != is_proportional
