"""What the command says of the mesh's error, and its conservative flux."""

from pathlib import Path

import numpy as np
import pytest
from commands import (
    ACROSS,
    ONE_AND_TWO_RANKS,
    command,
    grids,
    refusal,
    solve,
    solve_each,
    solving,
    summary,
)

FINE, AUTO = "method={tolerance=1e-6}", "output.mesh_error=auto"
IN_TIME = "equation.storage=u", "time={end=0.05, outputs=2}"


def checkerboard(squares):
    waves = f"sin({squares}*pi*x) * sin({squares}*pi*y)"
    mesh = f"mesh={{cells=[{squares}, {squares}], refinement=16}}"
    return mesh, f"fields={{k='where({waves} > 0, 100, 1)', f=0}}", ACROSS, FINE


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_a_checkerboard_states_its_error(ranks):
    """By Keller's duality the outflow is 10, and its excess is the error's energy."""
    kinds = {"full": AUTO, "quick": "output.mesh_error=quick"}
    runs = solve_each({name: [*checkerboard(16), kind] for name, kind in kinds.items()}, ranks)
    for name, found in runs.items():
        outflow, error = found["solution"]["boundary_flux"]["xmax"], found["mesh_error"]
        assert error["kind"] == name and 1 / 3 < error["energy"] / (outflow / 10 - 1) ** 0.5 < 1
        assert "a few points" in error["advice"] and found["estimated_error"] < 1e-6
        (fine,), (coarse,) = grids(name), grids(name, "coarse")
        assert (coarse["mesh_error"] ** 2).sum() == pytest.approx(error["energy"] ** 2)
        assert fine["mesh_error"].max() == coarse["mesh_error"].max()
    richer = solve(*checkerboard(16), "mesh.degree=2")["solution"]["boundary_flux"]["xmax"]
    change = runs["full"]["mesh_error"]["boundary_flux"]["xmax"]
    assert 10 < richer < outflow and change == pytest.approx(richer - outflow, rel=0.1)
    assert "boundary_flux" not in runs["quick"]["mesh_error"]


@ONE_AND_TWO_RANKS
def test_the_changes_are_those_of_a_run_of_degree_two(ranks):
    case = [
        FINE,
        "fields.k=2",
        "boundary=[{on='xmin', value=0}, {on='ymax', inflow='-3*u'}]",
        "output={probes={p=[0.4, 0.7]}, integrals={energy='dot(flux, grad_u)', mean='u'}}",
    ]
    runs = {"one": [*case, AUTO], "two": [*case, "mesh.degree=2", "output.mesh_error=false"]}
    one, two = solve_each(runs, ranks).values()
    assert two["mesh_error"] is None
    for key in ("boundary_flux", "probes", "integrals"):
        changes = {name: v - one["solution"][key][name] for name, v in two["solution"][key].items()}
        assert one["mesh_error"][key] == pytest.approx(changes, rel=0.05)


@pytest.mark.slow
def test_the_samples_of_a_formula_count():
    """Each cell has its centre at a zero of the wave, so the samples show a uniform field."""
    case = "mesh={cells=[2], refinement=4}", "fields={k='1 + sin(16*pi*x) / 2', f=0}", ACROSS
    found = solve(*case, FINE, AUTO)
    assert found["solution"]["boundary_flux"]["xmax"] == pytest.approx(1)
    # The true outflow is the harmonic mean of k.
    assert 0.5 < found["mesh_error"]["energy"] / (0.75**-0.5 - 1) ** 0.5 < 2


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_in_time_it_is_made_at_the_last_output(ranks):
    """The inflow ends with the run, which the last step has not seen."""
    case = FINE, AUTO, *IN_TIME, "fields={k=1, f=0}"
    ending, lasting = (
        f"boundary=[{{on='xmin', inflow='where(t < {t}, 1, 0)'}}]" for t in (0.05, 1)
    )
    first, second = solve_each({"out": [*case, ending], "on": [*case, lasting]}, ranks).values()
    assert first["mesh_error"]["energy"] == pytest.approx(second["mesh_error"]["energy"], rel=0.02)
    assert ["mesh_error" in grid.cell_data for grid in grids()] == [False, True]
    again = solve(*case, ending, "--resume")["mesh_error"]
    assert again["energy"] == pytest.approx(first["mesh_error"]["energy"], rel=0.01)


@pytest.mark.slow
def test_a_full_estimate_that_cannot_be_made_loses_nothing():
    advection = "equation.reaction=200 * grad_u[0]", "output.mesh_error=full"
    result = command(*solving(FINE, *advection))
    assert "lumped scheme" in result.stderr and summary()["mesh_error"]["kind"] == "quick"
    assert "The solver's error is" in result.stdout and "The mesh's error is" in result.stdout


def test_an_unknown_kind_is_refused():
    assert '"quick", "full" or false' in refusal("output.mesh_error=true")


@pytest.mark.slow
def test_a_study_states_it_also_when_all_rows_are_saved():
    words = "study", "case.toml", "-o", "out", "--cells", 2, "--set", AUTO
    first, second = (command(*words).stdout.partition("The mesh's error")[2] for _ in range(2))
    assert first.startswith(" is about") and first == second


@pytest.mark.slow
def test_the_plate_states_the_error_of_its_staircase():
    """Extrapolation in the refinement gives 0.128, and a compliance is off by the energy."""
    command("example", "plate", "-o", ".")
    Path("case.toml").write_text(Path("plate.toml").read_text())
    found = solve("mesh.refinement=12", "output.mesh_error=quick")
    truth = (1 - found["solution"]["max"][0] / 0.128) ** 0.5
    assert 1 / 3 < found["mesh_error"]["energy"] / truth < 3


@ONE_AND_TWO_RANKS
def test_the_written_flux_balances_each_cell(ranks):
    wanted = FINE, "output.conservative_flux=true", "fields.f=3"
    solve_each({"out": wanted}, ranks)
    (grid,) = grids()
    areas = grid.compute_cell_sizes()["Area"]
    assert -grid["facet_flux"].sum(axis=1) == pytest.approx(3 * areas, rel=1e-6)
    distance = np.linalg.norm(grid["conservative_flux"] - grid["flux"])
    assert distance < 0.15 * np.linalg.norm(grid["flux"])
    body = "equation={components=2, flux='hooke(grad_u, 1, 0.3)'}"
    Path("out").rename("kept")
    assert "conservative_flux is for a scalar" in refusal(*wanted, body)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quick", "full"])
@pytest.mark.parametrize(
    "law",
    [
        ("fields={m='where(DISC, 0, -6)', f=0}", "equation.conductivity=1e6 * 10**m"),
        ("fields={f=0}", "equation.conductivity=where(DISC, 1e6, 1)"),
    ],
)
def test_cells_that_an_interface_cuts_do_not_show_the_contrast(law, kind):
    """Rayleigh's formula gives 1.790 for this square array of perfect conductors."""
    law = [one.replace("DISC", "(x - 0.5)**2 + (y - 0.5)**2 < 0.09") for one in law]
    mesh = "mesh={cells=[2, 2], refinement=16}"
    found = solve(mesh, *law, ACROSS, FINE, f"output.mesh_error={kind}")
    truth = abs(found["solution"]["boundary_flux"]["xmax"] / 1.790 - 1) ** 0.5
    assert 1 / 3 < found["mesh_error"]["energy"] / truth < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("fields={k='where(max(abs(x - 0.5), abs(y - 0.5)) < 0.25, 1e10, 1)', f=0}", ACROSS),
        ("boundary=[{on='xmin', value=0}, {on='xmax', at_most=0.1}]",),
    ],
)
def test_a_run_that_has_come_to_rest_has_the_steady_error_also_when_resumed(case):
    steady, in_time = solve(FINE, *case), (FINE, *case, "equation.storage=u", "time={end=100}")
    for again in ([], ["--resume"]):
        found = solve(*in_time, *again)["mesh_error"]
        assert found["energy"] == pytest.approx(steady["mesh_error"]["energy"], rel=0.03)


@pytest.mark.slow
def test_a_source_from_a_series_is_like_any_other():
    case = FINE, "mesh.cell_type=quadrilateral", "equation.quadrature_degree=1", "fields.k=1"
    alone = solve(*case, "equation.source=1 + x")["mesh_error"]["energy"]
    found = solve(*case, "equation.source=", "series.source=[0, '1 + x']")["mesh_error"]["energy"]
    assert found == pytest.approx(alone, rel=0.01)


def test_a_lack_of_memory_in_the_estimate_loses_no_result(monkeypatch):
    def exhausted(_):
        raise MemoryError

    monkeypatch.setattr("lod_fenicsx.mesh_error.estimate.spare_bytes", lambda _: 0)
    monkeypatch.setattr("lod_fenicsx.mesh_error.estimate.quick_estimate", exhausted)
    found = solve("output.mesh_error=full")
    assert found["mesh_error"] is None and "could not be estimated" in found["warnings"][-1]
    case = "equation.source=", "output.mesh_error=full"
    command("effective", *solving(*case, out="box")[1:])
    assert Path("box/effective.json").exists()
