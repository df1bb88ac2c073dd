"""Case files with a vector unknown."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from commands import grids, on_ranks, refusal, solve, solving, summary, table

BODY = (
    "equation={components=2, flux='hooke(grad_u, k, 0.25)'}",
    "fields.k=2",
    "method={tolerance=1e-9}",
)
ROLLERS = "{on='xmin', component=0, value=0}, {on='ymin', component=1, value=0}"
PULLED = f"boundary=[{ROLLERS}, {{on='xmax', inflow=['a', 0]}}]"
CORNER = "output.probes={corner=[1, 1]}"


@pytest.mark.parametrize(
    ("flux", "corner", "across"),
    [
        ("hooke(grad_u, k, 0.25)", [(1 - 0.25**2) / 2, -0.25 * 1.25 / 2], 0.25),
        ("hooke_plane_stress(grad_u, k, 0.25)", [1 / 2, -0.25 / 2], 0.0),
        ("k * (0.8 * sym(grad_u) + 0.4 * trace(grad_u) * identity(2))", [0.46875, -0.15625], 0.25),
    ],
    ids=["plane strain", "plane stress", "own law"],
)
@pytest.mark.slow
def test_uniform_tension(flux, corner, across):
    zz = ["equation.stress_zz=k * 0.4 * trace(grad_u)"] * ("hooke" not in flux)
    solution = solve(*BODY, f"equation.flux={flux}", *zz, PULLED, CORNER)["solution"]
    assert solution["probes"]["corner"] == pytest.approx(corner)
    forces = [solution["boundary_flux"][side] for side in ("xmin", "ymin", "xmax")]
    np.testing.assert_allclose(forces, [[1, 0], [0, 0], [-1, 0]], atol=1e-8)
    (grid,) = grids()
    np.testing.assert_allclose(grid["solution"], grid.points * [*corner, 0], atol=1e-8)
    np.testing.assert_allclose(grid["stress"] - np.diag([1, 0, across]).ravel(), 0, atol=1e-7)
    np.testing.assert_allclose(grid["von_mises"], np.sqrt(1 + across**2 - across), 1e-7)


@pytest.mark.slow
def test_the_hencky_laminate_as_a_series():
    settings = (
        "equation={components=2, flux='hencky(grad_u, 5, k)'}",
        "fields.k=where(sin(4 * pi * x) > 0, 1, 10)",
        "boundary=[{on='ymin', inflow=['-a', 0]}, {on='ymax', inflow=['a', 0]}, "
        "{on='xmax', inflow=[0, 'a']}, {on='xmin', value=0}]",
        "series.parameters.a=[0.5, 2, 10]",
    )
    solve(*settings, CORNER, BODY[2], "--plot")
    shears = [float(row["probe corner [1]"]) for row in table("out/series.csv")]
    assert shears == pytest.approx([0.13945413, 0.66276021, 4.76855905], rel=1e-7)
    assert Path("out/series.png").exists() and Path("out/solution.png").exists()


def test_cooks_membrane_from_a_mesh_file():
    corners = np.array([[0, 0, 0], [48, 44, 0], [48, 60, 0], [0, 44, 0]], float)
    meshio.write("cook.vtu", meshio.Mesh(corners, [("quad", [[0, 1, 2, 3]])]))
    found = solve(
        "mesh={file='cook.vtu', refinement=8, degree=1}",
        "equation={components=2, flux='neo_hooke(grad_u, 0.4225, 2 * 0.4225 * 1.3 / 1.2)'}",
        "boundary=[{on='xmin', value=0}, {on='xmax', inflow=[0, '1/16']}]",
        "output.probes={tip=[48, 52]}",
        BODY[2],
    )
    assert found["solution"]["probes"]["tip"][1] == pytest.approx(13.86320, abs=1e-5)


def test_the_stress_of_finite_strains_is_cauchys():
    own = (
        "k * (identity(grad_u) + grad_u - transpose(inverse(identity(2) + grad_u)))"
        " + 0 * inner(grad_u, grad_u) * determinant(grad_u) * grad_u"
    )
    turned = "boundary=[{on='all', value=['-0.5 * y + 0.2 * x', '0.3 * x']}]"
    solve(*BODY, f"equation.flux={own}", "equation.stress_zz=0", turned)
    F = np.array([[1.2, -0.5], [0.3, 1]])
    expected = np.pad(2 * (F @ F.T - np.eye(2)) / np.linalg.det(F), (0, 1))
    np.testing.assert_allclose(grids()[0]["stress"] - expected.ravel(), 0, atol=1e-7)


def test_components_of_one_side_and_the_reference():
    entries = "{on='all', value=0}, {on='xmax', component=1, inflow=0.5}, "
    entries += "{on='xmax', component=0, value='y'}"
    found = solve(
        *BODY, f"boundary=[{entries}]", "point_source=[{at=[0.3, 0.3], rate=[1, 2]}]", "--reference"
    )
    assert found["errors"]["h1"] < 1e-8
    ours, fine = (found[key]["boundary_flux"] for key in ("solution", "reference"))
    assert ours["xmax"] == pytest.approx(fine["xmax"]) and ours["xmax"][1] == pytest.approx(-0.5)
    assert np.sum(list(ours.values()), axis=0) == pytest.approx([1, 2])


@pytest.mark.ranks
@pytest.mark.long
def test_four_species_in_time_on_two_ranks_and_resumed():
    settings = (
        "equation={components=4, conductivity='k', storage='u', source=[1, 2, 3, 'u[0]']}",
        "boundary=[{on='xmin', inflow=0}]",
        "time={end=1, outputs=2, step=0.1}",
        "method={tolerance=1e-6}",
    )
    solve(*settings, "time.end=0.5", "time.outputs=1")
    (result,) = on_ranks(2, [solving(*settings, "--resume", "--plot")])
    assert result.returncode == 0, result.stderr
    assert summary()["history"][-1]["stored"] == pytest.approx([1, 2, 3, 0.5], rel=0.02)
    assert grids()[-1]["solution_2"] == pytest.approx(3)


def test_a_users_own_names_go_before_the_matrix_words():
    fields = "fields.k=trace * trace(inverse(matrix(1, 0, 0, 1 + 0*x))) / 4"
    assert solve("parameters.trace=2", fields)["solution"] == solve("fields.k=1")["solution"]


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        ("equation.source=1", "equation.source is a scalar. It must be a vector like vector(0, 1)"),
        ("boundary=[{on='all', value=1}]", "or its entry needs a component"),
        ("boundary=[{on='all', component=2, value=1}]", "u has the components 0 to 1"),
        ("boundary=[{on='all', component=0, value=[1, 0]}]", "must be a scalar"),
        ("boundary=[{on='xmin', component=0, value=0}]", "only up to a translation along y"),
        ("equation.flux=grad_u[0]", "must be a 2×2 matrix"),
        ("equation.flux=hooke(grad_u, k, 0.5)", "nu must lie between -1 and 0.5"),
        ("equation.flux=trace(u) * grad_u", "trace() needs a square matrix"),
        ("equation.components=3", "one component for each axis"),
        ("fields.k=-1", "not positive definite"),
    ],
)
def test_bad_input_for_vectors(setting, text):
    assert text in refusal(*BODY, setting)
