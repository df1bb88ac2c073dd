"""`mesh.degree`: quadratics are exact, "auto" suits the case, and each option takes degree 2."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import (
    ONE_AND_TWO_RANKS,
    command,
    grids,
    refusal,
    solve,
    solve_each,
    solving,
    summary,
)
from curved import to_ring, unit_box, write_vtu
from pytest import approx

EXACT = "method={tolerance=1e-10}"
SQUARE = "mesh={cells=[2, 2], refinement=2, degree=2}"
BOWL = "equation={conductivity='k', source='f'}", "fields={k=1, f=-6}", EXACT
BOWL += ("boundary=[{on='all', value='x**2 + x*y + 2*y**2'}]",)
BODY = "equation={components=2, flux='hooke(grad_u, k, nu)'}", "fields={k=2, nu=0.3}", EXACT
BODY += ("boundary=[{on='xmin', value=0}, {on='xmax', inflow=[0, 0.01]}]",)
IN_TIME = "equation.storage=u", "time={end=0.5, step=0.25, outputs=1}"


def bowl(points):
    x, y, _ = np.transpose(points)
    return x**2 + x * y + 2 * y**2


@ONE_AND_TWO_RANKS
def test_a_quadratic_is_exact_in_probes_outflows_and_grids(ranks):
    probe = "output.probes={p=[0.37, 0.81]}"
    found = solve_each({"out": [SQUARE, *BOWL, probe, "--reference"]}, ranks)["out"]
    assert found["element"]["degree"] == 2 and found["errors"]["h1"] < 1e-8
    assert found["solution"]["probes"]["p"] == approx(bowl([0.37, 0.81, 0]))
    assert found["solution"]["boundary_flux"]["all"] == approx(-6)
    (grid,) = grids()
    assert set(grid.celltypes) == {22} and grid["solution"] == approx(bowl(grid.points))
    centres = grid.points[grid.cell_connectivity.reshape(-1, 6)].mean(axis=1)
    assert grid["flux"] == approx(centres @ [[2, 1, 0], [1, 4, 0], [0, 0, 0]])


@pytest.mark.long
@ONE_AND_TWO_RANKS
def test_series_time_bounds_and_periodic_sides(ranks):
    walls = "boundary=[{on='ymin', value=0}, {on='ymax', value=0}]"
    plain = SQUARE, *BOWL[:3], "output.probes={p=[0.3, 0.3]}"
    bounded = "boundary=[{on='ymin', value=0}, {on='ymax', at_most=0.25}]"
    rising = "boundary=[{on='all', value='y**2 + 2*t'}]", "time.initial=y**2", "fields.f=0"
    cases = {
        # A rule of degree 0 would make the matrix singular.
        "series": [*plain, walls, "series.source=[2, 'k * 4']", "equation.quadrature_degree=0"],
        "periodic": [*plain, walls, "mesh.periodic=['x']"],
        "bounds": [*plain, bounded, "fields.f=2"],
        "time": [*plain, *IN_TIME, *rising],
    }
    found = solve_each(cases, ranks)
    probes = {name: one["solution"]["probes"]["p"] for name, one in found.items()}
    assert probes == approx({"series": 0.42, "periodic": -0.63, "bounds": 0.285, "time": 1.09})
    (result,) = solve_each({"time": [*cases["time"], "time.end=1", "--resume"]}, ranks).values()
    assert [entry["probes"]["p"] for entry in result["history"]] == approx([1.09, 2.09])


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_a_point_source_is_exact_on_curves_and_beside_inactive_cells(ranks):
    """The outflow at one side is the rate times the solution with u = 1 there, at the source."""
    write_vtu("ring.vtu", unit_box("triangle", (2, 4)), to_ring)
    ring = "mesh={file='ring.vtu', refinement=3, degree=2}", "fields={k=1, f=0}", EXACT
    rims = "boundary=[{on='x**2 + y**2 < 1.001', value=%d}, {on='x**2 + y**2 > 3.99', value=0}]"
    sides = "boundary=[{on='xmin', value=0}, {on='xmax', value=0}]"
    wells = "point_source=[{at=[0.3, 0.5], rate=1}, {at=[0.75, 0.5], rate=2}]"
    cases = {
        "source": [*ring, rims % 0, "point_source=[{at=[1.2, 0.7], rate=3}]"],
        "dual": [*ring, rims % 1, "output.probes={p=[1.2, 0.7]}"],
        "below": [SQUARE, *BOWL[:3], "fields={k='y < 0.5', f=0}", sides, wells],
        "above": [SQUARE, *BOWL[:3], "fields={k='y > 0.5', f=0}", sides, wells],
    }
    found = {name: one["solution"] for name, one in solve_each(cases, ranks).items()}
    share = found["dual"]["probes"]["p"]
    assert share == approx(np.log(2 / np.hypot(1.2, 0.7)) / np.log(2), rel=1e-3)
    assert list(found["source"]["boundary_flux"].values()) == approx([3 * share, 3 - 3 * share])
    for name in ("below", "above"):
        assert found[name]["boundary_flux"] == approx({"xmin": 1.2, "xmax": 1.8})


@pytest.mark.long
def test_a_padded_image_and_the_pictures():
    np.save("k.npy", np.ones((37, 37)))
    image = "mesh={degree=2}", "fields.k={file='k.npy'}"
    output = command(*solving(*BOWL, *image, "output.integrals={area=1}", "--plot")).stdout
    assert "padded" in output and summary()["solution"]["integrals"] == approx({"area": 1})
    (grid,) = grids()
    assert grid.n_cells == 37**2 and grid["solution"] == approx(bowl(grid.points), abs=1e-8)
    line = "mesh={cells=[2], refinement=2, degree=2}", *BOWL[:3], "--plot"
    assert solve(*line, out="line")["solution"]["min"] == approx(-0.75)
    assert Path("out/solution.png").exists() and Path("line/solution.png").exists()


def test_a_body_gets_degree_two_and_its_resolved_case_gives_the_same():
    assert "The elements have degree 2, since" in command(*solving(*BODY)).stdout
    found = summary()
    keys = [(f"{t}.{k}", v) for t in ("mesh", "method") for k, v in found["case"][t].items()]
    again = solve(
        *BODY, *(f"{key}={json.dumps(value)}" for key, value in keys if value is not None)
    )
    assert again["solution"] == found["solution"] and again["case"]["mesh"]["degree"] == 2


STRESS = "k * (sym(grad_u) + trace(grad_u) * identity(2))"
WARM = "matrix(vector(grad_u[0, 0] - u[2], (grad_u[0, 1] + grad_u[1, 0]) / 2), "
WARM += "vector((grad_u[0, 1] + grad_u[1, 0]) / 2, grad_u[1, 1] - u[2]), k * grad_u[2])"
HELD = "boundary=[{on='xmin', value=0}]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "degree", "cause"),
    [
        ([f"equation.flux={STRESS}"], 2, "too stiff"),
        ([f"equation={{components=3, flux='{WARM}'}}", HELD], 2, "too stiff"),
        (["equation.flux=matrix(2, 1, 1, 2) * grad_u"], 1, "no displacement"),
        (["method.layers=1"], 1, "a key of [method]"),
        (["--basis", "b.lod"], 1, "--basis"),
        (["output.indicator=true"], 1, "output.indicator"),
        (["equation.lumped=true"], 1, "equation.lumped"),
        (
            [
                f"equation={{components=3, flux='{WARM}', reaction=[0, 0, '900 * grad_u[2, 0]']}}",
                HELD,
            ],
            1,
            "Péclet",
        ),
    ],
)
def test_auto_says_what_it_chose_and_why(settings, degree, cause):
    element = solve(*BODY, *settings)["element"]
    assert element["degree"] == degree and cause in element["reason"]


def test_rubber_is_refused_where_degree_two_does_not_fit(monkeypatch):
    monkeypatch.setattr("lod_fenicsx.case.degree.fits_in_memory", lambda *_: False)
    assert "would not fit" in solve(*BODY, out="steel")["element"]["reason"]
    rubber = *BODY, "fields.nu=where(x < 0.5, 0.3, a)"
    assert "halve mesh.refinement" in refusal(*rubber, "parameters.a=0.4999")
    assert "Step 1" in refusal(*rubber, "series.parameters.a=[0.48, 0.49]")
    assert "lock" in solve(*rubber, "parameters.a=0.4999", "mesh.degree=1")["warnings"][0]


@pytest.mark.slow
def test_a_resumed_body_keeps_the_degree_of_its_stored_run():
    """A run of degree 1 has the digest that it had before there was a degree."""
    solve(*BODY, *IN_TIME, "mesh.degree=1")
    found = solve(*BODY, *IN_TIME, "time.end=1", "--resume")
    assert found["element"]["degree"] == 1 and len(found["history"]) == 2
    result = command(*solving(*BODY, *IN_TIME, "time.end=2", "mesh.degree=2", "--resume"), status=2)
    assert "mesh.degree differs" in result.stderr


@pytest.mark.long
def test_an_advection_of_degree_two_gets_a_warning():
    found = solve(SQUARE, *BOWL, "equation.reaction=900 * grad_u[0]")
    assert "mesh.degree = 1" in found["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        (["mesh.degree=3"], 'mesh.degree: must be 1, 2 or "auto", not 3'),
        (["mesh.degree=true"], "mesh.degree: must be"),
        (["equation.lumped=true"], "equation.lumped = true"),
        (["method={layers=1}"], "the paper's basis"),
        (["--basis", "b.lod"], "--basis"),
        (["output.basis_functions=[[0.5, 0.5]]"], "output.basis_functions"),
    ],
)
def test_what_cannot_have_degree_two_is_refused_by_name(settings, text):
    assert text in refusal(SQUARE, EXACT, *settings)


def test_a_study_refuses_degree_two():
    result = command("study", "case.toml", "--set", "mesh.degree=2", status=2)
    assert "study asks for the paper's basis" in result.stderr


@pytest.mark.slow
def test_a_robin_term_is_integrated_exactly():
    """As its coefficient grows, it holds u at zero, with u = O(1 / coefficient)."""
    mesh = "mesh={cells=[1, 1, 1], refinement=3, degree=2}", "fields={k=1, f=1}", EXACT
    robin = "boundary=[{on='all', inflow='-1e4 * u'}]", "output.probes.p=[0.3333333, 0.3333333, 0]"
    assert abs(solve(*mesh, *robin)["solution"]["probes"]["p"]) < 1e-4
