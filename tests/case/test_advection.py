"""Advection stays within the range of its data, and below a Péclet number of 2 nothing changes."""

import numpy as np
import pytest
from commands import ONE_AND_TWO_RANKS, command, grids, solve, solve_each, solving, summary
from curved import write_vtu
from models import CELL_TYPES, DIMENSION, irregular
from pytest import approx

LAWS = {
    "reaction": "equation={conductivity='D', reaction='dot(b, grad_u)'}",
    "flux": "equation={flux='D * grad_u - b * u'}",
}
ACROSS = "boundary=[{on='xmin', value=1}, {on='xmax', value=0}]"
FINE = "method={}"


def seeded(seed, cell_type):
    """A flow without divergence, a step in the boundary values, and a Péclet number of 2 to 1e4."""
    rng, dim = np.random.default_rng([seed, CELL_TYPES.index(cell_type)]), DIMENSION[cell_type]
    cells, refinement = {1: (8, 8), 2: (4, 8), 3: (3, 4)}[dim]
    mesh = f"mesh={{cells={[cells] * dim}, refinement={refinement}, cell_type='{cell_type}'}}"
    if dim > 1 and seed % 4 == 3:
        write_vtu(f"{seed}.vtu", irregular(cell_type, cells, seed), lambda x: x, degree=1)
        mesh = f"mesh={{file='{seed}.vtu', refinement={refinement}}}"
    b, law = rng.normal(size=dim), rng.choice(list(LAWS))
    b = [f"{entry:.4f}" for entry in b / np.abs(b).max()]
    if dim > 1 and law == "reaction" and rng.random() < 0.5:
        b[:2] = f"{b[0]} + sin(5 * y)", f"{b[1]} + cos(4 * x)"
    peclet = 1e4 if seed % 3 == 0 else 10 ** rng.uniform(0.4, 4)
    data = f"where(sin({rng.uniform(4, 9):.2f} * ({' + '.join('xyz'[:dim])}) - 1) > 0, 1, 0)"
    boundary = f"boundary=[{{on='all', value='{data}'}}]" if dim > 1 else ACROSS
    fields = f"fields={{D={1 / (cells * refinement * peclet)}, b='vector({', '.join(b)})'}}"
    in_time = ["equation.storage=u", "time={end=0.6, outputs=4}"] * (seed % 5 in (1, 3))
    return FINE, mesh, fields, LAWS[law], boundary, *in_time


def overshoot(found):
    entries = found.get("history", [found["solution"]])
    return max(max(-entry["min"], entry["max"] - 1) for entry in entries)


@ONE_AND_TWO_RANKS
def test_a_tracer_fills_the_channel_up_to_a_thin_layer(ranks):
    channel = FINE, "mesh={cells=[8, 8], refinement=8}", "fields={D=1e-4, b='vector(1, 0)'}", ACROSS
    probes = "output.probes={middle=[0.5, 0.5], late=[0.9, 0.3]}"
    cases = {name: (*channel, law, probes) for name, law in LAWS.items()}
    cases["in time"] = (*cases["reaction"], "equation.storage=u", "time={end=2, outputs=4}")
    for found in solve_each(cases, ranks).values():
        assert overshoot(found) < 0.01 and found["warnings"] == [] and not found["fallback"]
        assert found["solution"]["probes"] == approx({"middle": 1, "late": 1}, abs=1e-3)


@pytest.mark.parametrize(
    ("cell_type", "seeds"),
    [
        ("interval", range(4)),
        pytest.param("triangle", range(4), marks=pytest.mark.slow),
        *(pytest.param(name, range(4, 24), marks=pytest.mark.long) for name in CELL_TYPES),
    ],
)
@pytest.mark.timeout(1200)
def test_seeded_flows_stay_within_their_data(cell_type, seeds):
    excess = [overshoot(solve(*seeded(seed, cell_type))) for seed in seeds]
    print(f"{cell_type}: largest overshoot {max(excess):.1e}")
    assert max(excess) < 0.01, excess


@pytest.mark.parametrize("cell_type", ["interval", "triangle", "quadrilateral"])
@pytest.mark.parametrize("peclet", [1.99, 2, 2.02])
def test_the_scheme_changes_only_above_a_peclet_number_of_two(cell_type, peclet):
    dim = DIMENSION[cell_type]
    mesh = f"mesh={{cells={[4] * dim}, refinement=4, cell_type='{cell_type}'}}"
    fields = f"fields={{D={1 / 16 / peclet}, b='vector({', '.join(['1', '-1'][:dim])})'}}"
    case = FINE, mesh, fields, LAWS["reaction"], ACROSS
    log = command(*solving(*case)).stdout
    assert ("The cell Péclet number is 2.02" in log) == ("lumped" in log) == (peclet > 2)
    forced = solve(*case, f"equation.lumped={str(peclet > 2).lower()}", out="forced")
    assert summary()["solution"] == forced["solution"]


def test_the_forced_scheme_is_of_second_order_where_diffusion_rules():
    errors = []
    for refinement in 4, 8:
        mesh = f"mesh={{cells=[4, 4], refinement={refinement}}}"
        fields, exact = "fields={D=0.3, b='vector(1, 2)'}", "exp((x + 2 * y - 3) / 0.3)"
        boundary = f"boundary=[{{on='all', value='{exact}'}}]"
        solve(
            "method={tolerance=1e-8}",
            mesh,
            fields,
            LAWS["reaction"],
            boundary,
            "equation.lumped=true",
        )
        (grid,) = grids()
        errors.append(np.abs(grid["solution"] - np.exp((grid.points @ [1, 2, 0] - 3) / 0.3)).max())
    assert errors[0] / errors[1] == approx(4, rel=0.1)


def test_an_inlet_and_an_outlet_balance_and_a_series_changes_the_scheme_when_it_must():
    ends = "boundary=[{on='xmin', inflow='where(y < 0.5, 1, 0)'}, {on='xmax', inflow='-u'}]"
    law = "equation={flux='a * grad_u - vector(u, 0)'}", "series.parameters.a=[0.1, 1e-5]"
    found = solve(FINE, "mesh={cells=[4, 4], refinement=4}", ends, *law)
    for entry in found["series"]:
        assert entry["solution"]["boundary_flux"] == approx({"xmin": -0.5, "xmax": 0.5}, rel=1e-3)
    assert overshoot(found) < 1e-3


def test_each_species_of_a_vector_stays_within_its_data():
    reaction = "['grad_u[0, 0] + u[0]', '-grad_u[1, 0] - u[0]']"
    equation = f"equation={{components=2, conductivity=1e-4, reaction={reaction}}}"
    boundary = "boundary=[{on='xmin', value=[1, 0]}, {on='xmax', value=[0, 0]}]"
    found = solve(
        FINE, "mesh={cells=[16], refinement=16}", equation, boundary, "output.probes.p=[0.5]"
    )
    # The first decays on its way to the right, and the second carries its products back.
    expected = [np.exp(-0.5), np.exp(-0.5) - np.exp(-1)]
    assert found["solution"]["probes"]["p"] == approx(expected, rel=0.02)
    assert min(found["solution"]["min"]) > -1e-6


def test_the_papers_method_keeps_its_scheme_and_names_the_cure():
    found = solve("fields={D=1e-3, b='vector(1, 0)'}", LAWS["reaction"], ACROSS)
    assert found["solve_in"] == "basis" and "equation.lumped = true" in found["warnings"][0]
