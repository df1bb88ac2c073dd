"""What `solve` computes and writes, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from commands import (
    ACROSS,
    NONLINEAR,
    command,
    grids,
    message,
    numbers,
    refusal,
    solve,
    solving,
    summary,
    write_two_regions,
)
from PIL import Image
from pytest import approx

from lod_fenicsx.writers import plot

GLOBAL = "method.layers=9"
STEP = "fields.k=where(x < 0.5, 1, 3)"


def test_summary_has_the_documented_keys():
    result = command(*solving("--reference", "method.estimate=true", "method.layers=2"))
    found = summary()
    assert (found["format"], found["converged"], found["ranks"]) == (1, True, 1)
    assert (found["newton_iterations"], found["sweeps"]) == (1, 0)
    assert found["dofs"] == {"coarse": 9, "fine": 225}
    for part in found["solution"], found["reference"]:
        assert set(part) == {"h1_seminorm", "l2_norm", "min", "max", "boundary_flux"}
        assert part["boundary_flux"] == {"all": approx(1, rel=1e-10)}
    assert set(found["errors"]) == {"h1", "l2", "macro_l2"}
    assert 0.5 < found["estimated_error"] / found["errors"]["h1"] < 2
    assert all(found["seconds"][stage] > 0 for stage in ("mesh", "basis", "solve"))
    assert found["case"]["method"]["layers"] == 2
    assert found["versions"]["dolfinx"].startswith("0.11")
    assert f"{found['errors']['h1']:.6g}" in result.stdout
    (warning,) = found["warnings"]
    assert f"estimated error is {found['estimated_error']:.1%}" in warning
    assert (result.stderr, "\x1b" in result.stdout) == (f"warning: {warning}\n", False)

    (fine,), (coarse,) = grids(), grids(name="coarse")
    assert fine["solution"].max() == found["solution"]["max"]
    assert fine["reference"].max() == found["reference"]["max"]
    assert fine["error"] == approx(fine["solution"] - fine["reference"])
    assert np.linalg.norm(coarse["estimated_error"]) == approx(found["estimated_error"])
    assert fine["coarse_part"].max() == approx(coarse["coarse_part"].max())


@pytest.mark.parametrize(
    ("cell_type", "cells"),
    [
        ("interval", [4]),
        ("triangle", [4, 2]),
        ("quadrilateral", [4, 2]),
        ("tetrahedron", [3, 2, 1]),
        ("hexahedron", [3, 2, 1]),
    ],
)
def test_two_layers_in_series(cell_type, cells):
    size = [1, 2, 3][: len(cells)]
    mesh = f"mesh={{cell_type='{cell_type}', cells={cells}, size={size}, refinement=2}}"
    found = solve(mesh, STEP, "fields.f=0", ACROSS, GLOBAL)
    outflow = 1.5 * np.prod(size)
    assert found["solution"]["boundary_flux"] == approx({"xmin": -outflow, "xmax": outflow})
    (fine,) = grids()
    x, centres = fine.points[:, 0], fine.cell_centers().points
    assert fine["solution"] == approx(np.interp(x, [0, 0.5, 1], [1, 0.25, 0]), abs=1e-10)
    assert fine["coefficient"] == approx(np.where(centres[:, 0] < 0.5, 1, 3))
    assert fine["k"] == approx(fine["coefficient"])
    assert fine["flux"] == approx(np.tile([-1.5, 0, 0], (fine.n_cells, 1)), abs=1e-10)
    assert not fine["rank"].any() and not fine["indicator"].any()


def test_nonlinear_law_reaches_a_tolerance():
    found = solve(NONLINEAR, ACROSS, "fields.k=1", "fields.f=0", "method.tolerance=1e-8")
    (fine,) = grids()
    u = fine["solution"]
    # Kirchhoff's transform is linear in x.
    assert u + u**3 / 3 == approx(4 / 3 * (1 - fine.points[:, 0]), abs=1e-3)
    assert found["solution"]["boundary_flux"]["xmax"] == approx(4 / 3, rel=1e-3)
    assert found["sweeps"] > 0 and found["estimated_error"] < 1e-8
    assert fine["indicator"].max() > 0


def test_petrov_galerkin_writes_the_upscaled_solution():
    found = solve("--reference", ACROSS, GLOBAL, "fields.f=0", "method.formulation=petrov_galerkin")
    (fine,) = grids()
    assert fine["upscaled"] == approx(fine["reference"], abs=1e-10)
    assert fine["solution"] == approx(fine["coarse_part"], abs=1e-12)
    assert found["errors"]["upscaled_h1"] < 1e-9 < found["errors"]["h1"]


def test_basis_functions_and_correctors_add_up_to_a_hat():
    solve("output.basis_functions=[[0.49, 0.52]]", "output.indicator=false")
    (fine,) = grids()
    x, y = 4 * (fine.points[:, :2] - 0.5).T
    hat = np.maximum(0, 1 - np.max(np.abs([x, y, x - y]), axis=0))
    assert fine["basis_function_0"] + fine["corrector_0"] == approx(hat, abs=1e-12)
    assert np.abs(fine["corrector_0"]).max() > 0.01
    assert "indicator" not in fine.array_names


@pytest.mark.parametrize(
    ("field", "flux"),
    [("matrix(2, 1, 1, 3)", [4, 7, 0]), ("{file='k.npy', tensor='diagonal'}", [2, 6, 0])],
)
def test_tensor_fields(field, flux):
    np.save("k.npy", np.tile([2.0, 3.0], (2, 2, 1)))
    solve(f"fields.k={field}", "fields.f=0", "boundary=[{on='all', value='x + 2*y'}]", GLOBAL)
    (fine,) = grids()
    assert fine["flux"] == approx(np.tile(flux, (fine.n_cells, 1)), abs=1e-10)
    assert fine["coefficient"] == approx(2.5)
    assert fine["k"].shape == (fine.n_cells, 9)


def test_raster_rows_start_at_the_lowest_y():
    Path("k.txt").write_text("1 2\n3 4\n")
    assert solve("fields.k={file='k.txt'}")["warnings"] == []
    (fine,) = grids()
    x, y, _ = fine.cell_centers().points.T
    assert fine["coefficient"] == approx(1 + (x > 0.5) + 2 * (y > 0.5))


@pytest.mark.parametrize(
    ("size", "words"), [(40, "Raise mesh.refinement to 10"), (3, "cuts across the cells")]
)
def test_raster_warnings(size, words):
    np.save("k.npy", np.ones((size, size)))
    (line,) = command(*solving("fields.k={file='k.npy'}")).stderr.splitlines()
    assert line.startswith("warning: ") and "fields.k" in line and words in line
    assert summary()["warnings"] == [line.removeprefix("warning: ")]


def test_curve_as_a_law():
    Path("law.csv").write_text("slope,flux\n0,0\n1,1\n2,5\n3,12\n")
    found = solve(
        "curves.law={file='law.csv'}",
        "equation.conductivity=law_secant(magnitude(grad_u))",
        "boundary=[{on='xmin', value=2}, {on='xmax', value=0}]",
        "fields.f=0",
        "mesh.cells=[4]",
        GLOBAL,
    )
    assert found["solution"]["boundary_flux"]["xmax"] == approx(5, rel=1e-9)


def test_conditions_choose_facets_and_later_entries_win():
    entries = "{on='all', value=0}, {on='x == 0 and y < 0.5', value=2}"
    found = solve(f"boundary=[{entries}]", "--reference")
    (fine,) = grids()
    x, y, _ = fine.points.T
    assert fine["solution"][(x == 0) & (y <= 0.5)] == approx(2)
    assert fine["solution"][(x == 1) | (y == 1) | (x == 0) & (y > 0.5)] == approx(0, abs=1e-14)
    for part in found["solution"], found["reference"]:
        assert sum(part["boundary_flux"].values()) == approx(1, rel=1e-10)


def test_inflow_and_robin_terms_without_a_dirichlet_value():
    robin = "boundary=[{on='xmin', inflow=3}, {on='xmax', inflow='2 * (1 - u)'}]"
    found = solve(robin, "fields.k=1", "fields.f=0", "method.tolerance=1e-10", "--reference")
    (fine,) = grids()
    assert fine["solution"] == approx(5.5 - 3 * fine.points[:, 0], rel=1e-9)
    assert numbers(found["solution"]) == approx(numbers(found["reference"]), rel=1e-9)
    balance = solve(robin, "method.layers=1")["solution"]["boundary_flux"]
    assert balance == approx({"xmin": -3, "xmax": 4}, rel=1e-9)


def test_reaction_anchors_a_problem_without_flow():
    closed = "boundary=[{on='all', inflow=0}]"
    found = solve(closed, "equation.reaction=u**3", "fields.f=8", "equation.initial_guess=1 + x")
    assert (found["solution"]["min"], found["solution"]["max"]) == approx((2, 2), rel=1e-9)
    assert found["solution"]["boundary_flux"] == {"all": 0}


def test_regions_and_tags_by_name_and_number():
    mesh, regions = write_two_regions(), "fields.k={regions={left=1, 2='3*a'}}"
    sides = "boundary=[{on='west', value=1}, {on=13, value=0}]"
    found = solve(mesh, regions, sides, "fields.f=0", GLOBAL)
    assert found["solution"]["boundary_flux"] == approx({"west": -0.75, "13": 0.75})
    (fine,) = grids()
    assert fine["k"] == approx(np.where(fine.cell_centers().points[:, 0] < 1, 1, 3))


def test_tag_inside_the_domain():
    mesh, regions = write_two_regions(), "fields.k={regions={left=1}, default=3}"
    sides = "boundary=[{on='xmin', value=0}, {on='xmax', value=0}, {on=12, value=1}]"
    found = solve(mesh, regions, sides, "fields.f=0", GLOBAL)
    assert found["solution"]["boundary_flux"] == approx({"xmin": 1, "xmax": 3, "12": -4})


def test_stagnation_saves_the_best_solution_as_not_converged():
    result = command(*solving("method.tolerance=1e-30", "--reference"), status=1)
    assert "above tolerance = 1e-30" in message(result) and "Rounding" in message(result)
    assert summary()["converged"] is False
    assert summary()["errors"]["h1"] < 1e-6
    assert np.abs(grids()[0]["error"]).max() < 1e-7


def test_no_convergence_leaves_no_result():
    text = refusal(NONLINEAR, "fields.f=100", "--", "-snes_max_it", "1", status=1)
    assert "did not converge: DIVERGED_MAX_IT" in text


def test_unused_petsc_options_get_a_warning():
    used = ["-snes_max_it", "9", "-corrector_ksp_type", "preonly", "-reference_snes_max_it", "9"]
    found = solve("--reference", "--", *used, "-snes_max_itt", "1")
    assert found["corrector_solver"] == "petsc"
    (warning,) = found["warnings"]
    assert "did not use the option -snes_max_itt" in warning


def test_set_removes_a_key_when_the_value_is_empty():
    swapped = solve("equation.conductivity=", "equation.flux=k * grad_u", "parameters.a=2")
    assert "conductivity" not in swapped["case"]["equation"]
    assert numbers(swapped["solution"]) == approx(numbers(solve("fields.k=1 + 2*x")["solution"]))


@pytest.mark.long
def test_plot_has_three_panels():
    solve("--reference", "--plot")
    picture = np.asarray(Image.open("out/solution.png").convert("RGB"))
    assert picture.shape[1] > 2 * picture.shape[0]
    for panel in np.array_split(picture, 3, axis=1):
        assert len(np.unique(panel.reshape(-1, 3), axis=0)) > 50


def test_failed_plot_keeps_the_results(monkeypatch):
    monkeypatch.setattr(plot, "_render", lambda *_: "no graphics")
    found = solve("--plot")
    assert found["warnings"] == ["--plot: could not draw the picture: no graphics"]
    assert found["converged"] and not Path("out/solution.png").exists()
