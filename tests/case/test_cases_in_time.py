"""Case files with a [time] table. The benchmarks' sources are named in docs/time.md."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import (
    command,
    grids,
    message,
    on_ranks,
    refusal,
    snapshot,
    solve,
    solving,
    summary,
    table,
)
from launch import BIN, descendants, finish, start

LAYERS = """
[mesh]
size = [20]
cells = [20]
refinement = 40
[fields]
k_s = "where(x < 10, 1, 10)"
[equation]
storage = "0.06 + 0.34 * exp(u)"
flux = "k_s * exp(u) * (grad_u + vector(1))"
[[boundary]]
on = "xmin"
value = 0
[[boundary]]
on = "xmax"
inflow = 0.9
[time]
end = 10
initial = "log(where(x < 10, 0.1 + 0.9*exp(-x), 0.01 + (0.09 + 0.9*exp(-10)) * exp(10 - x)))"
outputs = [1, 3, 10]
step_tolerance = 1e-5
[method]
tolerance = 1e-3
[output]
probes = { a = [20], b = [15], c = [10], d = [5] }
"""
# Srivastava and Yeh (1991), at t = 1, 3 and 10.
HEADS = [
    [-2.407756, -2.373754, -0.460508, -2.026585],
    [-2.407557, -2.351485, -0.137541, -0.430899],
    [-2.407537, -2.349075, -0.105404, -0.105304],
]
SAND = """
[mesh]
size = [40]
cells = [20]
refinement = 20
[equation]
storage = "0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(u)**3.96)"
flux = "0.00944 * 1.175e6 / (1.175e6 + abs(u)**4.74) * (grad_u + vector(1))"
[[boundary]]
on = "xmin"
value = -61.5
[[boundary]]
on = "xmax"
value = -20.7
[time]
end = 360
initial = -61.5
outputs = [0, 360]
[method]
tolerance = 1e-2
"""
BAR = """
[mesh]
size = [0.1]
cells = [10]
refinement = 20
[equation]
storage = "7200 * 440.5 * u"
conductivity = 35
[[boundary]]
on = "xmin"
value = 0
[[boundary]]
on = "xmax"
value = "100 * sin(pi * t / 40)"
[time]
end = 32
outputs = 4
step_tolerance = 1e-5
[method]
tolerance = 1e-3
[output]
probes = { T = [0.08] }
"""
IN_TIME = "equation.storage=u", "time={end=1, outputs=4, step=0.05}", "method={tolerance=1e-6}"
PROBE = "output.probes={p=[0.3, 0.4]}"


def check_layers(history):
    found = [list(entry["probes"].values()) for entry in history]
    np.testing.assert_allclose(found, HEADS, atol=5e-3)
    assert all(abs(entry["imbalance"]) < 1e-6 * 0.9 * entry["time"] for entry in history)


def test_two_soil_layers():
    Path("case.toml").write_text(LAYERS)
    check_layers(solve()["history"])


@pytest.mark.long
@pytest.mark.ranks
def test_two_soil_layers_as_a_strip_on_two_ranks():
    Path("case.toml").write_text(LAYERS.replace("vector(1)", "vector(1, 0)"))
    mesh = "mesh={size=[20, 1], cells=[20, 1], refinement=32, cell_type='quadrilateral'}"
    probes = "output.probes={a=[20, 0.5], b=[15, 0.5], c=[10, 0.5], d=[5, 0.5]}"
    (result,) = on_ranks(2, [solving(mesh, probes)])
    assert result.returncode == 0, result.stderr
    check_layers(summary()["history"])


@pytest.mark.long
def test_a_front_in_sand():
    Path("case.toml").write_text(SAND)
    first, last = solve()["history"]
    assert first["boundary_flux"] == {"xmin": None, "xmax": None}
    assert last["stored"] - first["stored"] == pytest.approx(2.368, rel=0.005)
    grid = grids()[-1]
    order = np.argsort(grid["solution"])
    depth = 40 - np.interp(-40, grid["solution"][order], grid.points[order, 0])
    assert depth == pytest.approx(15.52, abs=0.1)


def test_nafems_t3():
    Path("case.toml").write_text(BAR)
    assert solve()["solution"]["probes"]["T"] == pytest.approx(36.60312, abs=0.02)


@pytest.mark.slow
def test_history_series_and_picture():
    history = solve(*IN_TIME, PROBE, "--plot")["history"]
    steps = ElementTree.parse("out/solution.pvd").iter("DataSet")
    times = [float(step.attrib["timestep"]) for step in steps]
    assert times == [entry["time"] for entry in history] == [0.25, 0.5, 0.75, 1]
    for entry, row, grid in zip(history, table("out/history.csv"), grids(), strict=True):
        assert float(row["probe p"]) == entry["probes"]["p"]
        assert float(row["outflow all"]) == entry["boundary_flux"]["all"]
        assert grid["storage"].mean() == pytest.approx(entry["stored"])
    steady = solve(PROBE, "method={tolerance=1e-6}", out="steady")["solution"]
    assert history[-1]["probes"]["p"] == pytest.approx(steady["probes"]["p"], rel=1e-4)
    assert Path("out/history.png").stat().st_size > 5000 and Path("out/solution.png").exists()


def test_a_probe_is_the_value_at_its_point():
    linear = "boundary=[{on='all', value='2*x - y'}]", "fields.f=0", "fields.k=1", IN_TIME[2]
    assert solve(*linear, PROBE)["solution"]["probes"] == {"p": pytest.approx(0.2)}


@pytest.mark.slow
def test_parameters_fields_wells_and_curves_may_depend_on_the_time():
    Path("rain.csv").write_text("t,rate\n0,0\n0.5,0\n0.501,1000\n0.502,0\n1,0\n")
    settings = (
        "curves.rain={file='rain.csv'}",
        "parameters.a=2*t",
        "fields.f=a * (x < 0.5)",
        "point_source=[{at=[0.3, 0.3], rate='where(t < 0.1, 10, 0)'}]",
        "boundary=[{on='xmin', inflow='rain(t) + a'}]",
        "time={end=1, outputs=1, step_tolerance=1e-5}",
    )
    (entry,) = solve(IN_TIME[0], "method={tolerance=1e-2}", *settings)["history"]
    assert entry["stored"] == pytest.approx(0.5 + 1 + 1 + 1, rel=2e-3)
    assert entry["boundary_flux"]["xmin"] == pytest.approx(-2) and abs(entry["imbalance"]) < 1e-6


def test_a_failed_run_keeps_its_outputs_and_the_earlier_results():
    whole = solve(*IN_TIME, PROBE)["history"]
    earlier, failing = snapshot("out"), "fields.f=1 + 0 * sqrt(0.6 - t)"
    text = message(command(*solving(*IN_TIME, PROBE, failing), status=2))
    assert "fields.f = " in text and "up to t = 0.5" in text
    assert earlier.items() <= snapshot("out").items()
    (kept,) = [path.parent for path in Path("out").glob("data-*/STOPPED")]
    assert len(grids(kept)) == len(table(kept / "history.csv")) == 2
    text = message(command(*solving(*IN_TIME, PROBE, "fields.f=2", "--resume"), status=2))
    assert "another case: fields.f differs" in text
    history = solve(*IN_TIME, PROBE, failing, "time.end=0.55", "time.outputs=1", "--resume")[
        "history"
    ]
    assert [entry["time"] for entry in history] == [0.25, 0.5, 0.55]
    assert history[1]["probes"] == pytest.approx(whole[1]["probes"])
    assert len(grids()) == 3 and len(list(Path("out").glob("data-*"))) == 1


@pytest.mark.ranks
def test_a_run_goes_on_with_another_number_of_ranks():
    settings = *IN_TIME, PROBE, "time={end=0.2, outputs=[0.1]}", "method.check=always"
    whole = solve(*settings, "--resume", out="whole")["history"]
    solve(*settings, "time.end=0.1")
    (result,) = on_ranks(2, [solving(*settings, "--resume")])
    assert "Going on from t = 0.1" in result.stdout, result.stderr
    last = summary()["history"][-1]
    assert last["probes"] == pytest.approx(whole[-1]["probes"], rel=1e-3)
    assert abs(last["imbalance"]) < 1e-12 and len(grids()) == 2


def test_a_damaged_or_newer_state_is_refused():
    solve(*IN_TIME)
    (path,) = Path("out").glob("data-*/state.lod")
    content = path.read_bytes()
    for changed, text in [
        (content[:-20] + bytes(20), "checksum of cell"),
        (content[:8] + b"\x03" + content[9:], "has format 3"),
    ]:
        path.write_bytes(changed)
        assert text in message(command(*solving(*IN_TIME, "--resume"), status=2))


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        (["time.outputs=[0.5, 0.2]"], "time.outputs: the times are out of order: 0.2 follows 0.5"),
        (["time.outputs=[2]"], "after end = 1"),
        (["time.outputs=0"], "time.outputs: must be"),
        (["time.scheme=crank"], "time.scheme"),
        (["equation.storage=-u"], "storage falls with u"),
        (["equation.storage=k"], "equation.storage must depend on u"),
        (["equation.storage="], "[time] needs equation.storage"),
        (["time="], "equation.storage needs a [time]"),
        (["parameters.t=1"], "t is the time"),
        (["series.source=[1, 2]"], "[series] and [time]"),
        (["--reference"], "--reference cannot be combined with [time]"),
        (["output.probes={p=[2, 0]}"], "output.probes.p: the point (2, 0) lies outside the mesh"),
        (["output.probes={p=[0.5]}"], "output.probes.p needs 2 coordinates"),
    ],
)
def test_bad_input_in_time(settings, text):
    assert text in refusal(*IN_TIME, *settings)


def test_resume_needs_a_time_table():
    assert "no [time] table" in refusal("--resume")


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_is_killed_at_a_random_moment_goes_on(seed):
    settings = (
        "mesh={cells=[8, 8], refinement=8}",
        "fields.k=1.1 + sin(40*x) * sin(50*y)",
        "equation={storage='u', conductivity='k * (1 + u**2)', source='20 + 15 * sin(20*t)'}",
        "time={end=1, outputs=20}",
        "method={tolerance=1e-2}",
        PROBE,
    )
    whole, rng = solve(*settings, out="whole"), np.random.default_rng(seed)
    process = start(BIN / "lod-fenicsx", *solving(*settings), ranks=2)
    for _ in range(rng.integers(1, 15)):
        assert any("is written" in line for line in process.stdout)
    # This only chooses the moment. The test holds whenever the signal comes.
    time.sleep(rng.uniform(0, 0.2))
    for pid in descendants(process.pid):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    finish(process)
    assert len(solve(*settings, "--resume")["history"]) == 20
    found, expected = (grids(out)[-1] for out in ("out", "whole"))
    error = (
        np.sqrt(np.mean((found["solution"] - expected["solution"]) ** 2))
        / expected["solution"].std()
    )
    print(f"distance to the unbroken run: {error:.1e}")
    assert (
        error < 1e-3
        and abs(summary()["history"][-1]["imbalance"]) < 1e-6 * whole["history"][-1]["stored"]
    )
