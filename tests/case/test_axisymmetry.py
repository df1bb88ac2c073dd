"""`mesh.axisymmetric`, against closed forms."""

import meshio
import numpy as np
import pytest
from commands import ONE_AND_TWO_RANKS, grids, refusal, solve, solve_each
from curved import to_ring, unit_box, write_vtu
from pytest import approx
from scipy.optimize import fsolve
from scipy.special import exp1

ROUND, EXACT = "mesh.axisymmetric=true", "method={tolerance=1e-9}"
BODY = ROUND, "equation={components=2, flux='hooke(grad_u, k, f)'}", "fields={k=1000, f=0.3}"
BASE = "{on='ymin', component=1, value=0}"
PULLED = f"boundary=[{BASE}, {{on='ymax', inflow='10 * normal'}}]", "output.probes.c=[1, 1]", EXACT
BY_HAND = (
    "parameters={a=1, lam='300 / 1.3 / 0.4', mu='500 / 1.3'}",
    "equation={components=2, flux='x*(2*mu*sym(grad_u)+lam*(trace(grad_u)+u[0]/x)*identity(2))'}",
    "equation.reaction=vector(2*mu*u[0]/x+lam*(trace(grad_u)+u[0]/x),0)",
    f"boundary=[{BASE}, {{on='xmin', component=0, value=0}}, {{on='ymax', inflow=[0, 'x*10']}}]",
    EXACT,
)


def assert_uniaxial(grid, stress):
    np.testing.assert_allclose(grid["stress"] - np.diag([0, stress, 0]).ravel(), 0, atol=1e-5)
    np.testing.assert_allclose(grid["von_mises"], stress, rtol=1e-6)


@ONE_AND_TWO_RANKS
def test_a_heated_rod_has_no_condition_on_its_axis(ranks):
    keys = ROUND, EXACT, "mesh.degree=2", "fields={k=2, f=8}", "output.integrals={volume=1, u='u'}"
    sides = "boundary=[{on='all', value='1 - x**2'}]"
    found = solve_each({"out": [*keys, sides], "default": keys}, ranks)
    assert found["out"]["solution"]["boundary_flux"]["all"] == approx(8 * np.pi)
    assert found["out"]["solution"]["integrals"] == approx({"volume": np.pi, "u": np.pi / 2})
    (grid,) = grids()
    assert grid["solution"] == approx(1 - grid.points[:, 0] ** 2, abs=1e-8)
    assert grid["coefficient"] == approx(2)
    assert grid["flux"][:, 0] == approx(-4 * grid.cell_centers().points[:, 0], abs=0.05)
    (grid,) = grids("default")
    assert grid.points[grid["solution"].argmax()] == approx([0, 0.5, 0])


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_theis_well(ranks):
    keys = (
        ROUND,
        "method={}",
        "fields.k=2",
        "equation={conductivity='k', storage='0.5 * u'}",
        "boundary=[{on='xmax', value=0}]",
        "time={end=1, outputs=[0.5]}",
    )
    line = "mesh={size=[20], cells=[16], refinement=16}", "point_source=[{at=[0], rate=3}]"
    # In 2D the well is screened over the whole of a thin layer.
    layer = "mesh={size=[20, 0.1], cells=[16, 1], refinement=8, degree=2}"
    cases = {
        "line": [*line, *keys, "output.probes.p=[2]"],
        "layer": [
            layer,
            *keys,
            "point_source=[{at=[0, 0.05], rate=0.3}]",
            "output.probes.p=[2, 0]",
        ],
    }
    for rate, found in zip((3, 0.3), solve_each(cases, ranks).values(), strict=True):
        theis = 3 / (8 * np.pi) * exp1(0.25 / np.array([0.5, 1]))
        assert [entry["probes"]["p"] for entry in found["history"]] == approx(theis, rel=0.01)
        assert found["history"][-1]["stored"] == approx(rate, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell_type", [pytest.param("triangle", marks=pytest.mark.long), "quadrilateral"]
)
def test_a_lumped_front_along_the_axis_is_that_of_a_line(cell_type):
    keys = (
        EXACT,
        "time={end=0.3, step=0.05, outputs=1}",
        "equation={flux='0.01 * grad_u', storage='u', lumped=true}",
    )
    inlet = "boundary=[{on='%s', inflow='2 * (1 - u)'}]"
    solve(*keys, "mesh.cells=[4]", "equation.reaction=grad_u[0]", inlet % "xmin", out="line")
    turned = ROUND, f"mesh.cell_type={cell_type}", "equation.reaction=grad_u[1]", inlet % "ymin"
    found = solve(*keys, *turned)
    (line,), (grid,) = grids("line"), grids()
    order = line.points[:, 0].argsort()
    expected = np.interp(grid.points[:, 1], line.points[order, 0], line["solution"][order])
    # The triangles at the axis and at the rim are not symmetric about their nodes.
    assert grid["solution"] == approx(expected, abs=0.1 if cell_type == "triangle" else 1e-9)
    assert grid["solution"].min() > 0 and grid["storage"].max() == approx(1, abs=0.01)
    assert found["history"][-1]["stored"] == approx(np.pi * line["storage"].mean(), rel=0.01)


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_a_pulled_cylinder_with_each_law(ranks):
    own = "k / 1.3 * (sym(grad_u) + 0.75 * trace(grad_u) * identity(3))"
    cases = {
        "hooke": [*BODY, *PULLED],
        "linear": [*BODY, *PULLED, "mesh.degree=1"],
        "own": [*BODY, *PULLED, f"equation.flux={own}"],
        "by_hand": [*BY_HAND, PULLED[1]],
    }
    for name, found in solve_each(cases, ranks).items():
        assert found["solution"]["probes"]["c"] == approx([-0.003, 0.01])
        assert_uniaxial(grids(name)[0], 10)
        if name == "by_hand":
            assert "mesh.axisymmetric = true" in found["warnings"][0]
        else:
            assert found["solution"]["boundary_flux"]["ymin"] == approx([0, 10 * np.pi])


@pytest.mark.slow
def test_finite_strains_and_henckys_law():
    def nominal(stretches):
        F = np.array([stretches[0], stretches[1], stretches[0]])
        J = F.prod()
        return (10 * J ** (-2 / 3) * (F - F @ F / 3 / F) + 50 * (J**2 - 1) / F)[:2] - [0, 10]

    across, along = fsolve(nominal, [0.8, 1.5], xtol=1e-12)
    found = solve(*BODY, *PULLED, "equation.flux=neo_hooke(grad_u, 10, 100)")
    assert found["solution"]["probes"]["c"] == approx([across - 1, along - 1])
    assert_uniaxial(grids()[0], 10 / across**2)
    solve(*BODY, *PULLED, "equation.flux=hencky(grad_u, 100, 10, 0.01)")
    assert_uniaxial(grids()[0], 10)


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_lames_pipe_and_sphere(ranks):
    corners = np.array([[1, 0, 0], [2, 0, 0], [2, 1, 0], [1, 1, 0]], float)
    meshio.write("pipe.vtu", meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 2, 3]])]))
    write_vtu("ball.vtu", unit_box("triangle", (4, 8)), to_ring)
    keys = "method={}", "output={probes={a=[1, 0]}, maxima={hoop='stress[2, 2]'}}"
    ends = f"{BASE}, {{on='ymax', component=1, value=0}}"
    pipe = "mesh={file='pipe.vtu', refinement=24}", *BODY, *keys
    pipe += (f"boundary=[{ends}, {{on='xmin', inflow='-normal'}}]",)
    ball = "mesh={file='ball.vtu', refinement=8}", *BODY, *keys
    ball += (f"boundary=[{BASE}, {{on='x**2 + y**2 < 1.001', inflow='-normal'}}]",)
    found = solve_each({"pipe": pipe, "rubber": [*pipe, "fields.f=0.4999"], "ball": ball}, ranks)
    exact = {"pipe": (1.3 * 4.4 / 3000, 5 / 3), "rubber": (0.002, 5 / 3), "ball": (8e-4, 5 / 7)}
    for name, one in found.items():
        ours = one["solution"]["probes"]["a"][0], one["solution"]["maxima"]["hoop"]
        assert ours == approx(exact[name], rel=0.01) and not one["fallback"]


@pytest.mark.long
def test_a_body_with_a_temperature_and_one_that_creeps():
    shear = "(grad_u[0, 1] + grad_u[1, 0]) / 2"
    rows = f"vector(grad_u[0, 0] - u[2], {shear}), vector({shear}, grad_u[1, 1] - u[2]), grad_u[2]"
    warm = ROUND, EXACT, f"equation={{components=3, flux='matrix({rows})'}}", PULLED[1]
    warm += (f"boundary=[{BASE}, {{on='xmax', component=2, value=0.1}}]",)
    assert "equation.stress_zz" in refusal(*warm)
    assert "hoop strain" in refusal(*warm, "equation.stress_zz=-(1 + x) * u[2]")
    found = solve(*warm, "equation.stress_zz=u[0] / x - u[2]")
    assert found["solution"]["probes"]["c"] == approx([0.1] * 3)
    found = solve(*BODY, *PULLED, "equation.storage=u", "time={end=1, step=0.25, outputs=1}")
    assert found["history"][-1]["probes"]["c"] == approx([-0.003, 0.01], rel=1e-4)
    assert found["history"][-1]["stored"] == approx([-0.002 * np.pi, 0.005 * np.pi], rel=1e-4)


@pytest.mark.long
def test_a_radius_that_cannot_be_told_from_the_flux_gives_no_stress():
    flux = "2*x*mu*sym(grad_u) + lam*(x*trace(grad_u) + u[0])*identity(2)"
    assert "none is written" in solve(*BY_HAND, f"equation.flux={flux}")["warnings"][0]
    assert not {"stress", "von_mises"} & set(grids()[0].cell_data)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        (["mesh.cells=[2, 2, 2]"], "the mesh is in 3D"),
        (["mesh={file='left.vtu', refinement=2, axisymmetric=true}"], "reaches to x = -1"),
        (["mesh.periodic=['x']"], "cannot be periodic"),
        (["method.mean=0"], "method.mean"),
        (["boundary=[{on='xmin', inflow=1}]"], "lies on the axis"),
        ([*BY_HAND], "adds the radius and the hoop stress by itself"),
        ([*BODY, "equation.flux=sym(grad_u) + trace(grad_u) * identity(2)"], "body is 3×3"),
        ([*BODY, "equation.flux=hooke_plane_stress(grad_u, k, f)"], "plane stress needs"),
        ([*BODY, "equation.lumped=true"], "equation.lumped"),
        pytest.param(
            [*BODY, EXACT, "boundary=[{on='xmax', inflow='normal'}]"],
            "only up to a translation along y.",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_input(settings, text):
    corners = np.array([[-1, 0, 0], [1, 0, 0], [0, 1, 0]], float)
    meshio.write("left.vtu", meshio.Mesh(corners, [("triangle", [[0, 1, 2]])]))
    assert text in refusal(ROUND, *settings)


@pytest.mark.slow
def test_naviers_form_has_its_hoop_term_in_the_first_component():
    law = "equation={components=2, flux='grad_u + 2*trace(grad_u)*identity(3)'}"
    strained = "boundary=[{on='all', value=['0.01*x', '0.02*y']}]"
    found = solve(ROUND, EXACT, law, "fields={}", strained, "output.probes.p=[0.25, 0.5]")
    assert found["solution"]["probes"]["p"] == approx([0.0025, 0.01])


@pytest.mark.slow
@pytest.mark.parametrize("frame", [[], [ROUND]])
def test_a_foundation_that_varies_with_x_is_no_hoop_term(frame):
    found = solve(*frame, *BODY[1:], *PULLED, "equation.reaction=u / (1 + x)")
    assert not found["warnings"] and "von_mises" in grids()[0].array_names
