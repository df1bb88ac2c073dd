"""Wetting fronts, saturated soil and dry cells, against the maximum principle and known rates."""

from pathlib import Path

import pytest
from commands import ONE_AND_TWO_RANKS, command, on_ranks, results_of, solve, solving, summary

COLUMN = """
[mesh]
size = [100]
cells = [10]
refinement = 10
[parameters]
dry = 0.078
wet = 0.43
a = 0.036
n = 1.56
ks = 24.96
[equation]
storage = "van_genuchten_water_content(u, dry, wet, a, n)"
flux = "van_genuchten_mualem(u, grad_u + vector(1), ks, a, n)"
[[boundary]]
on = "xmax"
inflow = "where(t < 0.2, 3 * ks, -5)"
at_most = 0
at_least = -1e4
[time]
end = 2
initial = -1000
outputs = [0.15, 1, 2]
"""

AQUIFER = """
mesh = { size = [1000], cells = [8], refinement = 8 }
fields.base = "15 * exp(-(x - 500)**2 / 200**2)"
equation = { conductivity = "10 * max(u - base, 0)", storage = "0.2 * max(u - base, 0)" }
boundary = [{ on = "xmin", value = 5 }]
time = { end = 3650, initial = 20, outputs = 5 }
method.tolerance = 0.01
output.probes.far = [1000]
"""
# theta_r, theta_s, alpha in 1/cm, n, and k_s in cm/day (Carsel and Parrish, 1988, table 3).
SOILS = {
    "sand": (0.045, 0.43, 0.145, 2.68, 712.8),
    "loamy sand": (0.057, 0.41, 0.124, 2.28, 350.2),
    "sandy loam": (0.065, 0.41, 0.075, 1.89, 106.1),
    "loam": (0.078, 0.43, 0.036, 1.56, 24.96),
    "silt": (0.034, 0.46, 0.016, 1.37, 6.0),
    "silt loam": (0.067, 0.45, 0.02, 1.41, 10.8),
    "sandy clay loam": (0.1, 0.39, 0.059, 1.48, 31.44),
    "clay loam": (0.095, 0.41, 0.019, 1.31, 6.24),
    "silty clay loam": (0.089, 0.43, 0.01, 1.23, 1.68),
    "sandy clay": (0.1, 0.38, 0.027, 1.23, 2.88),
    "silty clay": (0.07, 0.36, 0.005, 1.09, 0.48),
    "clay": (0.068, 0.38, 0.008, 1.09, 4.8),
}
DRAIN = '{ on = "xmin", inflow = "-ks * van_genuchten_conductivity(u, a, n)" }'
SURFACE = '{ on = "xmax", inflow = "where(t < 0.2, 3 * ks, -5)", at_most = 0, at_least = -1e4 }'
LUMPED = "equation.lumped=true"


def soil(name):
    keys = "dry", "wet", "a", "n", "ks"
    return [f"parameters.{key}={value}" for key, value in zip(keys, SOILS[name], strict=True)]


PONDED_CLAY = [
    *soil("clay"),
    f'boundary=[{DRAIN}, {{ on = "xmax", value = 1 }}]',
    "time={ end = 1, initial = -1000, outputs = 4, step = 0.005 }",
    "method.tolerance=0.01",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(COLUMN)


def imbalance(found):
    return max(abs(entry["imbalance"]) for entry in found["history"])


def check_ponded_clay(found):
    inflows = [-entry["boundary_flux"]["xmax"] for entry in found["history"][-4:]]
    assert max(entry["max"] for entry in found["history"]) == 1
    assert inflows == sorted(inflows, reverse=True) and inflows[-1] > 4.8
    # Sixteen times as many cells give these.
    assert inflows == pytest.approx([5.005, 4.904, 4.871, 4.853], rel=0.01)


def test_clay_under_a_pond_takes_ever_less_water():
    check_ponded_clay(solve(*PONDED_CLAY))


@pytest.mark.parametrize(
    ("name", "lumped"),
    [
        pytest.param(name, lumped, marks=[] if name == "loam" else pytest.mark.long)
        for name in SOILS
        for lumped in ("false", "true", "auto")
    ],
)
@pytest.mark.slow
def test_rain_ponds_and_then_the_soil_limits_evaporation(name, lumped):
    outputs = f"time.outputs={[k / 100 for k in range(1, 20)] + [1, 2]}"
    found = solve(
        *soil(name), f"boundary=[{DRAIN}, {SURFACE}]", outputs, f"equation.lumped={lumped}"
    )
    *wet, _, dry = found["history"]
    assert imbalance(found) < 1e-6
    assert dry["min"] == -1e4 and 0 < dry["boundary_flux"]["xmax"] < 5
    if lumped == "true":
        assert min(entry["min"] for entry in wet) > -1000.1
        assert max(entry["max"] for entry in found["history"]) < 1e-3
        assert 0.999 < -wet[-1]["boundary_flux"]["xmax"] / SOILS[name][-1] <= 3


def ponded(name, head, *settings):
    """Long enough for gravity to take the front down by about a third of the column."""
    dry, wet, *_, ks = SOILS[name]
    time = f"time={{ end = {25 * (wet - dry) / ks}, initial = {head}, outputs = 2 }}"
    return [*soil(name), f'boundary=[{DRAIN}, {{ on = "xmax", value = 0 }}]', time, *settings]


def intake(found):
    return -found["history"][-1]["cumulative_flux"]["xmax"]


@ONE_AND_TWO_RANKS
def test_a_pond_enters_dry_sand_unasked(ranks):
    time = "time={ end = 0.02, initial = -1000, outputs = 2 }"
    (result,) = results_of([solving(*ponded("sand", -1000, time))], ranks)
    found = summary()
    assert "so the lumped scheme with upwind edges is used" in result.stdout
    # Eight times the cells give 16.47.
    assert intake(found) == pytest.approx(16.47, rel=0.01) and found["warnings"] == []
    assert min(entry["min"] for entry in found["history"]) > -1000.1


@pytest.mark.long
@pytest.mark.parametrize("head", [-100, -10_000])
@pytest.mark.parametrize("name", SOILS)
def test_each_soil_takes_in_as_much_as_on_sixteen_times_the_cells(name, head):
    coarse, fine = (intake(solve(*ponded(name, head, f"mesh.refinement={r}"))) for r in (10, 160))
    print(f"{name} from {head}: {coarse:.4g} and {fine:.4g}, {coarse / fine - 1:+.2%}")
    assert coarse == pytest.approx(fine, rel=0.05)


def test_a_front_that_forms_later_changes_the_scheme_and_keeps_the_balance():
    rain = "boundary=[{ on = 'xmax', inflow = 'where(t > 0.05, 100, 0)' }]"
    settings = *soil("sand"), rain, "time={ end = 0.15, initial = -1000, outputs = [0.04, 0.1] }"
    found, forced = solve(*settings), solve(*settings, LUMPED, out="forced")
    assert intake(found) == pytest.approx(10) and imbalance(found) < 1e-6
    for key in "min", "max":
        assert found["solution"][key] == pytest.approx(forced["solution"][key], rel=1e-3)
    log = command(*solving(*settings, "time.end=0.16", "--resume")).stdout
    assert "saved after its Péclet number had passed 2" in log and imbalance(summary()) < 1e-6


def test_a_front_in_dry_sand_moves_at_the_speed_of_its_water():
    rain = '{ on = "xmax", inflow = 100 }'
    settings = *soil("sand"), f"boundary=[{rain}]", "method.tolerance=1e-3", "mesh.refinement=4"
    times = "time={ end = 0.1, initial = -1000, outputs = 1 }"
    probes = "output.probes={ behind = [70], ahead = [55] }"
    found = solve(*settings, LUMPED, times, probes)["solution"]
    # The conductivity is 100 at this head. The soil there holds 0.27 more, so the front is at 63.
    assert found["max"] == pytest.approx(-6.2255, abs=1e-3)
    assert found["probes"]["behind"] > -10 and found["probes"]["ahead"] < -999


@pytest.mark.parametrize(
    "cell",
    [
        "triangle",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("quadrilateral", "tetrahedron", "hexahedron")
        ),
    ],
)
@pytest.mark.slow
def test_a_level_front_is_the_same_in_every_kind_of_cell_and_in_the_hydraulic_head(cell):
    shared = LUMPED, "method.tolerance=1e-6", "mesh.refinement=4"
    time = "time={{ end = 0.3, initial = '{}', outputs = 1, step = 0.01, scheme = 'euler' }}"
    column = solve(
        *shared, "mesh.cells=[5]", time.format(-1000), "boundary=[{ on = 'xmax', value = 0 }]"
    )
    up, across = ("y", [1]) if cell in ("triangle", "quadrilateral") else ("z", [1, 1])
    block = solve(
        *shared,
        *(f"mesh.size={[*across, 100]}", f"mesh.cells={[*across, 5]}", f"mesh.cell_type={cell}"),
        f"equation.storage=van_genuchten_water_content(u - {up}, dry, wet, a, n)",
        f"equation.flux=van_genuchten_mualem(u - {up}, grad_u, ks, a, n)",
        time.format(f"{up} - 1000"),
        f"boundary=[{{ on = '{up}max', value = 100 }}]",
    )
    stored = column["history"][-1]["stored"]
    assert stored > column["initially_stored"] + 0.3 * 24.96
    assert block["history"][-1]["stored"] == pytest.approx(stored, rel=1e-4)
    assert column["solution"]["max"] < 1e-6


def test_lumping_keeps_a_water_table_at_rest():
    settings = "boundary=[{ on = 'xmin', value = 30 }]", "time.initial=30 - x", "mesh.refinement=2"
    found = solve(*settings, LUMPED, "method.tolerance=1e-6")["solution"]
    assert found["min"] == pytest.approx(-70, abs=1e-8)


def test_a_saturated_column_begins_to_drain():
    settings = f"boundary=[{DRAIN}]", "method.tolerance=1e-4"
    found, nearly = (solve(*settings, f"time.initial={head}") for head in (0, -0.01))
    assert found["history"][-1]["stored"] == pytest.approx(nearly["history"][-1]["stored"], 1e-3)
    assert imbalance(found) < 1e-6


@pytest.mark.slow
def test_a_dry_ridge_holds_back_the_water_behind_it():
    Path("case.toml").write_text(AQUIFER)
    found = solve("time.end=1e5")
    assert found["solution"]["probes"]["far"] == pytest.approx(15, abs=0.15)
    assert imbalance(found) < 1e-6


@pytest.mark.parametrize("lumped", [[], [LUMPED]])
def test_dry_cells_are_wetted_by_rain(lumped):
    Path("case.toml").write_text(AQUIFER)
    found = solve("time.initial=5", "time.end=2e4", "equation.source=1e-3", *lumped)
    # All the rain then flows over the ridge and into the river.
    assert found["solution"]["boundary_flux"]["xmin"] == pytest.approx(1, rel=0.01)
    assert found["solution"]["probes"]["far"] > 15


@pytest.mark.long
def test_an_aquifer_drains_round_a_dry_hump():
    Path("case.toml").write_text(AQUIFER)
    found = solve(
        "mesh={ size = [1000, 1000], cells = [8, 8], refinement = 8 }",
        "fields.base=15 * exp(-((x - 500)**2 + (y - 500)**2) / 200**2)",
        "output.probes.far=[1000, 500]",
    )
    assert found["solution"]["probes"]["far"] == pytest.approx(6.6, abs=0.05)


@pytest.mark.ranks
@pytest.mark.slow
def test_two_ranks_agree_with_one():
    Path("aquifer.toml").write_text(AQUIFER)
    rain = "--set=time.initial=5", "--set=equation.source=1e-3", "--set=time.end=500"
    lines = {"column": solving(LUMPED)[:-2], "aquifer": ["solve", "aquifer.toml", *rain]}
    runs = [[*line, "-o", name] for name, line in lines.items()]
    results = on_ranks(2, [*runs, solving(*PONDED_CLAY, out="clay")])
    assert [result.returncode for result in results] == [0, 0, 0]
    check_ponded_clay(summary("clay"))
    for name, line in lines.items():
        command(*line, "-o", "alone")
        ours, alone = (summary(one)["history"][-1] for one in (name, "alone"))
        assert ours["stored"] == pytest.approx(alone["stored"], rel=2e-3)


def test_the_cusp_is_rounded_alike_if_u_is_a_pressure():
    shared = *soil("clay"), "method.tolerance=1e-6"
    time = "time={{ end = 0.05, initial = {}, outputs = 1, step = 0.001 }}"
    head = solve(*shared, time.format(-1000), "boundary=[{ on = 'xmax', value = 1 }]")
    pressure = solve(
        *shared,
        time.format(-98000),
        "boundary=[{ on = 'xmax', value = 98 }]",
        "equation.storage=van_genuchten_water_content(u / 98, dry, wet, a, n)",
        "equation.flux=van_genuchten_mualem(u / 98, grad_u + vector(98), ks / 98, a, n)",
    )
    assert pressure["history"][-1]["stored"] == pytest.approx(head["history"][-1]["stored"], 1e-7)


@pytest.mark.slow
def test_an_aquifer_that_is_confined_at_first_runs_dry():
    Path("case.toml").write_text(AQUIFER)
    law = "equation.conductivity=10 * min(max(u - base, 0), 12)"
    found = solve(law, "time.initial=5", "time.end=2e4", "equation.source=1e-3")
    assert found["solution"]["boundary_flux"]["xmin"] == pytest.approx(1, rel=0.01)
