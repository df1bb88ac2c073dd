"""Every reduced result that is handed over meets the tolerance, also under a mild law."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from in_time import dx
from models import COMM, box, left, model, right, rough

import lod_fenicsx as lod

MESHES = {
    "interval": (6, 40),
    "triangle": (4, 16),
    "quadrilateral": (4, 12),
    "hexahedron": (2, 7),
}
LAWS = {
    "linear": lambda u, g, b: g,
    "cubic": lambda u, g, b: (1 + b * ufl.dot(g, g)) * g,
    "quadratic in u": lambda u, g, b: (1 + b * u**2) * g,
}
STEP, STEPS = 0.02, 200


@cache
def body(cell_type, law):
    """Its load has a steady part, a wave, and a bump that moves. Constants set all three."""
    m = model(box(cell_type, MESHES[cell_type][0]), MESHES[cell_type][1], fixed=[left, right])
    names = "t", "bend", "capacity", "wave", "pace", "bump", "speed"
    k = {name: fem.Constant(m.meshes.fine, 1.0) for name in names}
    u, v, x, t = m.u, m.F.arguments()[0], ufl.SpatialCoordinate(m.meshes.fine), k["t"]
    load = 1 + k["wave"] * x[len(x) - 1] * ufl.sin(k["pace"] * t)
    load += k["bump"] * ufl.exp(-30 * (x[0] - 0.5 - 0.4 * ufl.sin(k["speed"] * t)) ** 2)
    F = (m.c * ufl.dot(LAWS[law](u, ufl.grad(u), k["bend"]), ufl.grad(v)) - load * v) * dx
    w = u.copy()
    return m, k, F, k["capacity"] * u * v * dx, w, fem.form(ufl.grad(w) ** 2 * dx)


def excess(seed, in_time, cell_types=tuple(MESHES)):
    """The largest error in units of the tolerance, and the share of unchecked results."""
    rng = np.random.default_rng(seed)
    m, k, F, storage, w, energy = body(str(rng.choice(cell_types)), [*LAWS][seed % len(LAWS)])
    m.c.interpolate(rough(int(rng.choice([12, 24])), 10 ** rng.uniform(0.3, 1.5), seed))
    values = {"bend": 10 ** rng.uniform(0, 2.5), "capacity": 10 ** rng.uniform(-1, 0.5)}
    values |= {"wave": rng.uniform(0.5, 4), "pace": rng.uniform(1, 5), "speed": rng.uniform(0.3, 2)}
    for name, value in (values | {"bump": rng.choice([0, 0, 1, 5])}).items():
        k[name].value = value
    tolerance, scheme = rng.choice([3e-2, 1e-2, 1e-3]), str(rng.choice(["euler", "bdf2"]))
    every = int(rng.choice([1, 1, 1, 2, 10])) if in_time else 2

    def run(**options):
        m.u.x.array[:], k["t"].value, options["bcs"] = 0, 0, m.bcs
        if in_time:
            options |= {"time": k["t"], "step": STEP, "scheme": scheme}
            problem = lod.TransientProblem(storage, F, m.u, m.meshes, **options)
        else:
            problem = lod.MultiscaleProblem(F, m.u, m.meshes, **options)
        for time in STEP * np.arange(every, STEPS + 1, every):
            if in_time:
                problem.advance(time)
            else:
                k["t"].value = time
                problem.solve()
            yield m.u.x.array.copy(), np.array(problem.boundary_fluxes()), problem.report.checked

    def seminorm(values):
        w.x.array[:] = values
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(energy)))

    found, worst = list(run(tolerance=tolerance, check="adaptive")), 0.0
    for (u, flows, _), (exact, exact_flows, _) in zip(
        found, run(tolerance=tolerance / 100, check="always"), strict=True
    ):
        # The load is about 1, and an outflow below a tenth of that is measured against the tenth.
        flow_error = np.abs(flows - exact_flows).max() / max(np.abs(exact_flows).max(), 0.1)
        worst = max(worst, seminorm(u - exact) / seminorm(exact), flow_error)
    return worst / tolerance, 1 - np.mean([is_checked for *_, is_checked in found])


@pytest.mark.parametrize(("seed", "in_time"), [(7, True), (5, False)])
@pytest.mark.slow
def test_reduced_results_meet_the_tolerance(seed, in_time):
    error, unchecked = excess(seed, in_time, ["triangle"])
    assert error <= 1 and unchecked > 0.3


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("count", "in_time"), [(100, True), (50, False)], ids=["time", "series"])
def test_many_reduced_results_meet_the_tolerance(count, in_time):
    errors, unchecked = np.array([excess(seed, in_time) for seed in range(count)]).T
    print(f"largest error {errors.max():.2f} tolerances; {unchecked.mean():.0%} are unchecked")
    assert errors.max() <= 1, np.flatnonzero(errors > 1)
    assert unchecked.mean() > 0.2
