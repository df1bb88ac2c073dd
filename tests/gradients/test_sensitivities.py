import logging
import re

import derivatives as d
import numpy as np
import pytest
import ufl
from dolfinx import fem

import lod_fenicsx as lod

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no quantity changes")]


def by_way(problem, quantities, control, way, tolerance=1e-2):
    return problem._derivatives.sensitivities(problem._solver, quantities, control, tolerance, way)


def worst_row(found, expected):
    sizes = np.linalg.norm(expected, axis=1)
    return (np.linalg.norm(found - expected, axis=1) / np.maximum(sizes, 1e-9 * sizes.max())).max()


@pytest.mark.parametrize(
    "make", [d.soil, d.body, d.two_fields, d.periodic, d.floating, d.porous, d.seepage, d.well]
)
def test_every_way_gives_the_rows_of_the_gradient(make):
    (case := make()).run()
    gradients = [case.gradient(unit) for unit in np.eye(len(case.quantities))]
    for k, control in enumerate(case.controls):
        expected = np.array([row[k].ravel() for row in gradients])
        for way in () if isinstance(control, fem.Function) else ("adjoint", "forward", "basis"):
            found = by_way(case.problem, case.quantities, control, way, 1e-4)
            assert worst_row(found, expected) <= 1e-4, (k, way)


def aquifer(law="gradient", spread=1.5, cell="triangle", size=(12, 4), count=60):
    box = d.Box(cell=cell, size=size)
    u, k, g = box.u, box.field(0, spread), ufl.grad(box.u)
    factor = {"gradient": 1 + 1 / ufl.sqrt(1 + ufl.dot(g, g)), "head": 1 + u**2}.get(law, 1)
    drift = 60 * g[0] if law == "advection" else 0
    F = (ufl.exp(k) * factor * ufl.dot(g, ufl.grad(box.v)) + (drift - 2) * box.v) * box.dx
    bcs = [fem.dirichletbc(0.0, box.side(axis, 0), box.V) for axis in range(2)]
    probes = [lod.Probe(point) for point in box.rng.uniform(0.01, 1, (count, box.dim))]
    # Some probes share a cell, one lies on a coarse vertex, and two rows are not local.
    probes += [lod.Probe(np.full(box.dim, 0.5) + 1e-3 * k) for k in range(3)]
    case = box.case(F, bcs, [*probes, lod.Outflow(0), u**2 * box.dx], [box.zones(k, 6)])
    case.run()
    return case.problem, case.quantities, case.controls[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"law": "head"},
        {"law": "linear", "spread": 0},
        {"cell": "hexahedron", "size": (6, 3), "spread": 0.5},
    ],
    ids=str,
)
def test_the_basis_gives_nearly_all_rows_within_the_tolerance(options, caplog):
    given = aquifer(**options)
    with caplog.at_level(logging.INFO, "lod_fenicsx"):
        found = by_way(*given, "basis", 0.02)
    assert worst_row(found, by_way(*given, "adjoint", 1e-6)) <= 0.02
    if d.COMM.rank == 0:
        assert int(re.search(r"adjoint solve for (\d+)", caplog.text)[1]) <= 12


@pytest.mark.filterwarnings("ignore:.*Péclet")
def test_rows_that_the_basis_misses_are_solved_on_the_fine_mesh(caplog):
    given = aquifer("advection")
    with caplog.at_level(logging.INFO, "lod_fenicsx"):
        found = by_way(*given, "basis", 1e-3)
    assert worst_row(found, by_way(*given, "adjoint", 1e-7)) <= 1e-3
    if d.COMM.rank == 0:
        assert int(re.search(r"adjoint solve for (\d+)", caplog.text)[1]) > 30


def test_another_layer_is_added_where_it_pays(monkeypatch, caplog):
    given = aquifer(count=200)
    monkeypatch.setattr("lod_fenicsx.gradients.sensitivities.layers_for", lambda *_: 1)
    with caplog.at_level(logging.INFO, "lod_fenicsx"):
        found = by_way(*given, "basis", 0.01)
    assert worst_row(found, by_way(*given, "adjoint", 1e-6)) <= 0.01
    assert "with 2 layers" in caplog.text or d.COMM.rank


def test_the_choice_follows_the_rows_and_the_columns(caplog):
    problem, quantities, zones = aquifer(count=200)
    whole = lod.Zones(zones.function, 0 * zones.labels)
    calls = {
        "adjoint solve for 3 of 3": (3, zones),
        "each of 1 ": (200, whole),
        "LOD": (200, zones),
    }
    for words, (rows, control) in calls.items():
        caplog.clear()
        with caplog.at_level(logging.INFO, "lod_fenicsx"):
            found = problem.sensitivities(quantities[:rows], control)
        assert words in caplog.text or d.COMM.rank
        assert all(np.array_equal(found, other) for other in d.COMM.allgather(found))


def test_a_tolerance_below_the_problems_own_is_met():
    (sharp := d.soil()).run()
    (rough := d.soil(tolerance=0.03)).run()
    before = rough.problem.u.x.array.copy()
    found, expected = (
        case.problem.sensitivities(case.quantities, case.controls[-2], tolerance)
        for case, tolerance in ((rough, 1e-6), (sharp, 1e-8))
    )
    assert worst_row(found, expected) <= 1e-6
    assert np.array_equal(before, rough.problem.u.x.array)
