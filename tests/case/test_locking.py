"""Bodies with no option set, against closed forms and benchmarks."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from commands import ONE_AND_TWO_RANKS, grids, solve_each
from curved import to_ring, unit_box, write_vtu
from pytest import approx

CASE = """\
[fields]
E = 1000
nu = 0.4999

[equation]
components = 2
flux = "hooke(grad_u, E, nu)"
"""
ROLLERS = "{on='xmin', component=0, value=0}, {on='ymin', component=1, value=0}"


@pytest.fixture(autouse=True)
def body(case_folder):
    Path("case.toml").write_text(CASE)


def solutions(cases, ranks):
    found = solve_each(cases, ranks)
    assert not any(one["warnings"] for one in found.values())
    return [one["solution"] for one in found.values()]


@ONE_AND_TWO_RANKS
def test_cantilevers_of_rubber_and_of_slenderness_100(ranks):
    load = "boundary=[{on='xmin', value=[0, 0]}, {on='xmax', inflow=[0, -0.001]}]"
    cases = {
        "rubber": [
            "mesh={size=[10, 1], cells=[20, 2], refinement=8}",
            "output.probes.tip=[10, 0.5]",
        ],
        "slender": [
            "mesh={size=[100, 1], cells=[50, 1], refinement=2}",
            "output.probes.tip=[100, 0.5]",
            "fields.nu=0.3",
        ],
    }
    found = solutions({name: [*keys, load] for name, keys in cases.items()}, ranks)
    beams = [-4e-6 * length**3 * (1 - nu**2) for length, nu in ((10, 0.4999), (100, 0.3))]
    assert [one["probes"]["tip"][1] for one in found] == approx(beams, rel=0.01)


@pytest.mark.long
@ONE_AND_TWO_RANKS
def test_cooks_membrane_of_rubber(ranks):
    corners = np.array([[0, 0, 0], [48, 44, 0], [48, 60, 0], [0, 44, 0]], float)
    meshio.write("quad.vtu", meshio.Mesh(corners, [("quad", [[0, 1, 2, 3]])]))
    meshio.write("triangle.vtu", meshio.Mesh(corners, [("triangle", [[0, 1, 3], [1, 2, 3]])]))
    keys = "boundary=[{on='xmin', value=0}, {on='xmax', inflow=[0, 6.25]}]", "fields.E=250"
    cases = {
        name: [f"mesh={{file='{name}.vtu', refinement=16}}", "output.probes.tip=[48, 60]", *keys]
        for name in ("quad", "triangle")
    }
    assert [one["probes"]["tip"][1] for one in solutions(cases, ranks)] == approx([7.77] * 2, 0.03)


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_lames_pipe_under_a_pressure(ranks):
    write_vtu("pipe.vtu", unit_box("triangle", (4, 8)), to_ring)
    bore = "x**2 + y**2 < 1.001"
    keys = (
        "mesh={file='pipe.vtu', refinement=8}",
        "output={probes={a=[1, 0], b=[0, 1]}, maxima={hoop='stress[1, 1]', mises='von_mises'}}",
        f"boundary=[{ROLLERS}, {{on='{bore}', inflow='-normal'}}]",
    )
    cases = {"rubber": keys, "steel": [*keys, "fields.nu=0.3"]}
    for name, nu, found in zip(cases, (0.4999, 0.3), solutions(cases, ranks), strict=True):
        widening = (1 + nu) * (5 - 2 * nu) / 3000
        assert [found["probes"]["a"][0], found["probes"]["b"][1]] == approx([widening] * 2, 1e-3)
        mises = np.sqrt(16 / 3 + (1 - 2 * nu) ** 2 / 9)
        assert found["maxima"] == approx({"hoop": 5 / 3, "mises": mises}, rel=0.01)
        assert grids(name)[0]["stress"].max() == approx(5 / 3, rel=0.03)


@pytest.mark.slow
@ONE_AND_TWO_RANKS
def test_nafems_le1(ranks):
    """The peak of σ_yy lies at the point D."""
    write_vtu("le1.vtu", unit_box("triangle", (6, 16)), lambda x: to_ring(x, (2, 1), (3.25, 2.75)))
    rim = "(x / 3.25)**2 + (y / 2.75)**2 > 0.999"
    keys = (
        "mesh={file='le1.vtu', refinement=8}",
        "equation.flux=hooke_plane_stress(grad_u, 210e3, 0.3)",
        f"boundary=[{ROLLERS}, {{on='{rim}', inflow='10 * normal'}}]",
        "output.maxima={D='stress[1, 1]'}",
    )
    (found,) = solutions({"out": keys}, ranks)
    assert found["maxima"]["D"] == approx(92.7, rel=0.01)
