"""Case files on a curved mesh: a quarter of a ring between the radii 1 and 2."""

import numpy as np
import pytest
from commands import command, grids, on_ranks, solve, solving, summary
from curved import to_ring, unit_box, write_vtu

RING = (
    "mesh={file='ring.vtu', refinement=12}",
    "fields={k=1, f=0}",
    "boundary=[{on='x**2 + y**2 < 1.001', value=1}, {on='x**2 + y**2 > 3.99', value=0}]",
    f"output.probes={{rim=[{np.cos(0.3) * 2}, {np.sin(0.3) * 2}], middle=[0.9, 1.2]}}",
    "method.tolerance=1e-6",
)
WELL = "point_source=[{at=[1.2, 0.9], rate=1}]"
IN_TIME = "equation.storage=u", "time={end=3, step=0.25, outputs=2}"
FLOW, MIDDLE = np.pi / 2 / np.log(2), np.log(2 / 1.5) / np.log(2)


@pytest.fixture(autouse=True)
def ring(case_folder):
    write_vtu("ring.vtu", unit_box("triangle", (2, 4)), to_ring)


def outflows(found):
    return list(found["solution"]["boundary_flux"].values())


def test_outflows_probes_and_grids():
    found = solve(*RING)
    assert outflows(found) == pytest.approx([-FLOW, FLOW], rel=5e-4) and not found["warnings"]
    assert found["solution"]["probes"] == pytest.approx({"rim": 0, "middle": MIDDLE}, abs=5e-4)
    grid = grids()[0].compute_cell_sizes()
    assert grid["Area"].sum() == pytest.approx(0.75 * np.pi, rel=3e-4)
    assert grid["Area"] @ grid["flux"][:, 0] == pytest.approx(-1 / np.log(2), rel=1e-3)
    solve(*RING[:2], "mesh.curved=false")
    assert grids()[0].compute_cell_sizes()["Area"].sum() == pytest.approx(6 * np.sin(np.pi / 8))


def test_a_point_source_and_time_steps():
    assert outflows(solve(*RING, WELL))[1] == pytest.approx(FLOW + 1 - MIDDLE, rel=5e-4)
    assert outflows(solve(*RING, *IN_TIME)) == pytest.approx([-FLOW, FLOW], rel=5e-4)
    assert not solve(*RING, *IN_TIME, "time.end=4", "--resume")["warnings"]


@pytest.mark.ranks
@pytest.mark.slow
def test_two_ranks_agree():
    lines = [solving(*RING, WELL, out="well"), solving(*RING[:4], "--basis", "b.lod", out="basis")]
    assert not any(result.returncode for result in on_ranks(2, lines))
    assert outflows(summary("well")) == pytest.approx(outflows(solve(*RING, WELL)), rel=1e-6)
    alone = solve(*RING[:4], "--basis", "b.lod")
    assert alone["basis_file"]["loaded"] and outflows(alone) == pytest.approx(
        outflows(summary("basis"))
    )


@pytest.mark.long
def test_the_shipped_plate():
    command("example", "plate")
    command("solve", "plate.toml", "-o", "out")
    grid = grids()[0].compute_cell_sizes()
    assert grid["Area"].sum() == pytest.approx(2400 - 49 * np.pi, rel=1e-5)
    assert grid["Area"] @ grid["stress"][:, 0] == pytest.approx(400 * 60, rel=1e-3)
