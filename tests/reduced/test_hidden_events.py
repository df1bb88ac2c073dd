"""A term that acts once, in a small pocket, must not slip between the checks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from in_time import dx
from models import COMM, box, integral, left, max_abs, model, rough

import lod_fenicsx as lod
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.reduced.inspection import Inspector

MESHES = {
    "interval": (6, 40),
    "triangle": (4, 9),
    "quadrilateral": (4, 8),
    "hexahedron": (2, 6),
}
KINDS = "source", "sink", "boundary", "latent"
# The steepest slope of each shape.
SHAPES = {"ramp": 1.0, "smooth": 2.0, "window": 3.5}
STEP, STEPS = 0.05, 100


class Slab:
    """A slab under a periodic load, of which one period is stronger. The pocket's term is
    power * shape((u - threshold) / width), and all of these are Constants."""

    def __init__(self, cell_type, place):
        cells, refinement = MESHES[cell_type]
        self.m = m = model(box(cell_type, cells), refinement, fixed=[left])
        fine, self.pocket = m.meshes.fine, m.c.copy()
        names = "t", "hot", "capacity", "bend", "threshold", "width", "power", *SHAPES
        self.k = k = {name: fem.Constant(fine, 1.0) for name in names}
        u, v, t = m.u, m.F.arguments()[0], k["t"]
        s = (u - k["threshold"]) / k["width"]
        shape = k["ramp"] * ufl.min_value(ufl.max_value(s, 0), 1)
        shape += k["smooth"] * (1 + ufl.tanh(4 * s - 2)) / 2
        shape += k["window"] * ufl.exp(-((4 * s - 2) ** 2))
        self.measure = ufl.ds(degree=2) if place == "boundary" else dx
        term = k["power"] * self.pocket * shape * v * self.measure
        load = 1 + 0.5 * ufl.sin(2 * np.pi * t) * (1 + 0.8 * ufl.exp(-10 * (t - k["hot"]) ** 2))
        flux = m.c * (1 + k["bend"] * u**2) * ufl.grad(u)
        self.F = (ufl.dot(flux, ufl.grad(v)) - load * v) * dx
        self.storage = k["capacity"] * u * v * dx
        if place == "storage":
            self.storage += term
        else:
            self.F += term

    def set(self, **values):
        for name, value in values.items():
            self.k[name].value = value

    def place_pocket(self, point, count):
        """On the fine cells that are nearest to a point. Returns the nodes that they have."""
        fine, V = self.m.meshes.fine, self.m.u.function_space
        cells = np.arange(len(self.pocket.x.array), dtype=np.int32)
        centres = mesh.compute_midpoints(fine, fine.topology.dim, cells)
        distances = np.linalg.norm((centres - point)[:, : fine.topology.dim], axis=1)
        is_inside = distances <= np.sort(np.concatenate(COMM.allgather(distances)))[count - 1]
        self.pocket.x.array[:] = is_inside
        return np.unique(V.dofmap.list[is_inside])

    def response(self, nodes, in_time):
        """How much a unit power warms the pocket within one solve, at most."""
        m, w = self.m, self.m.u.copy()
        v, w.x.array[:] = m.F.arguments()[0], 0
        rate = fem.Constant(m.meshes.fine, in_time / STEP) * self.k["capacity"]
        F = (m.c * ufl.dot(ufl.grad(w), ufl.grad(v)) + rate * w * v) * dx
        F -= self.pocket * v * self.measure
        lod.MultiscaleProblem(F, w, m.meshes, bcs=m.bcs, tolerance=1e-2).solve()
        return max_abs(w.x.array[nodes])

    def run(self, in_time, every=1, **options):
        """u and the outflow at the outputs. Afterwards, `steps` tells how many were taken."""
        m, t, results, self.steps = self.m, self.k["t"], [], 0
        m.u.x.array[:], t.value = 0, 0
        if in_time:
            problem = lod.TransientProblem(
                self.storage, self.F, m.u, m.meshes, bcs=m.bcs, time=t, step=STEP, **options
            )
        else:
            problem = lod.MultiscaleProblem(self.F, m.u, m.meshes, bcs=m.bcs, **options)
        for time in STEP * np.arange(every, STEPS + 1, every):
            if in_time:
                problem.advance(time)
                self.steps += problem.report.steps
            else:
                t.value = time
                problem.solve()
            results.append((m.u.copy(), problem.boundary_fluxes()[0]))
        return results


slab = cache(Slab)


def errors(case, found, exact):
    """The largest relative errors in H¹ and in the outflow."""
    pairs = list(zip(found, exact, strict=True))
    w = case.m.u.copy()
    energy = fem.form(ufl.dot(ufl.grad(w), ufl.grad(w)) * dx)

    def seminorm(values):
        w.x.array[:] = values
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(energy)))

    in_h1 = max(seminorm(a.x.array - b.x.array) / seminorm(b.x.array) for (a, _), (b, _) in pairs)
    # The load is about 1, and an outflow below a tenth of that is measured against the tenth.
    return in_h1, max(abs(a - b) / max(abs(b), 0.1) for (_, a), (_, b) in pairs)


def hidden_event(seed, in_time, cell_types=tuple(MESHES), kinds=KINDS, **method):
    """The error of the adaptive checks and the event's own effect, in units of the tolerance."""
    rng = np.random.default_rng(seed)
    cell_type, kind = str(rng.choice(cell_types)), kinds[seed % len(kinds)]
    place = {"boundary": "boundary", "latent": "storage"}.get(kind, "inside")
    case, shape = slab(cell_type, place), rng.choice([*SHAPES][: 2 if kind == "latent" else 3])
    case.m.c.interpolate(rough(12, 10 ** rng.uniform(0, 1.5), seed))
    # Behind a good conductor, an event shows in the outflow but hardly in u.
    is_shunted, coefficient = seed % 5 == 4, case.m.c.x.array.copy()
    case.m.c.interpolate(lambda x: np.where(is_shunted & (x[0] < 0.5), 300.0, 3.0))
    case.m.c.x.array[:] *= coefficient
    point = np.array([1.0 if kind == "boundary" else rng.uniform(0.3, 1), *rng.random(2)])
    point[0] /= 2.5 if is_shunted and kind != "boundary" else 1
    nodes, hot = case.place_pocket(point, rng.integers(1, 31)), rng.choice([3.25, 4.25])
    case.set(**{name: float(name == shape) for name in SHAPES})
    case.set(hot=hot, capacity=rng.uniform(0.05, 0.4), bend=rng.choice([0, 1.0]), power=0.0)
    options = {"tolerance": rng.choice([1e-2, 1e-3])}
    if in_time:
        options["scheme"] = str(rng.choice(["euler", "bdf2"]))

    # The threshold lies between the peak of the strong period and those of the others.
    quiet = case.run(in_time, check="adaptive", **options)
    peaks = np.array([max_abs(u.x.array[nodes]) for u, _ in quiet])
    usual = peaks[np.abs(STEP * np.arange(1, STEPS + 1) - hot) > 0.5].max()
    rise = peaks.max() - usual
    threshold, width = usual + rise * rng.uniform(0.1, 0.6), rise * 10 ** rng.uniform(-1.3, 0)
    amount = 10 ** rng.uniform(-1, 0.5) * (STEP if kind == "latent" else 1)
    sign = {"source": -1, "boundary": rng.choice([-1, 1])}.get(kind, 1)
    power = sign * amount / integral(case.pocket * case.measure)
    every = int(rng.choice([1, 1, 7, 20])) if in_time else 1
    if sign < 0 or shape == "window":
        # Where the term feeds itself faster than the heat leaves, a solve has several solutions.
        # So the pocket either stays below that, or ignites and is compared once it has settled.
        most = 0.8 * width / SHAPES[shape] / case.response(nodes, in_time)
        if in_time and shape != "window" and rng.random() < 0.5:
            every = 20
        else:
            power = np.clip(power, -most, most)
    case.set(threshold=threshold, width=width, power=power)
    exact = case.run(in_time, every, check="always", **options)
    steps, found = case.steps, case.run(in_time, every, check="adaptive", **options, **method)
    if case.steps != steps:
        # Where a pocket ignites or goes out, Newton's method may fail in one run and not in the
        # other. That step is halved, which changes the error in time. So compare with a run that
        # has the same number of steps, if a tighter tolerance gives one.
        steps, tight = case.steps, options | {"tolerance": 1e-7}
        other = case.run(in_time, every, check="always", **tight)
        exact = other if case.steps == steps else exact
    effect = max(errors(case, quiet[every - 1 :: every], exact))
    return np.array([max(errors(case, found, exact)), effect]) / options["tolerance"]


@pytest.mark.parametrize(("seed", "in_time"), [(0, True), (7, True), (9, True), (1, False)])
@pytest.mark.slow
def test_a_hidden_event_is_found(seed, in_time):
    error, effect = hidden_event(seed, in_time, ["triangle"])
    assert error < 2 < 5 < effect


def test_an_inspection_is_not_blinded_by_a_sink_that_has_been_switched_off():
    case = slab("triangle", "inside")
    m, u = case.m, case.m.u
    m.c.x.array[:] = 1
    case.place_pocket(np.array([1.0, 0.5, 0.0]), 20)
    case.set(t=5, hot=9, bend=0, ramp=1, smooth=0, window=0)
    case.set(threshold=0.45, width=0.01, power=1e3)
    u.x.array[:] = 0
    solver = replace(m, F=case.F).inside(tolerance=1e-8, check="always")
    solver.solve()
    held = solver.solution
    # The sink holds the pocket at 0.45. Under a load that is 20% lower, it is off.
    case.set(t=5 - np.arcsin(0.4) / (2 * np.pi))
    start = 0.8 * held.u
    outflows = 0.8 * held.outflows
    found, _ = Inspector(solver.methods.fine).inspect(Residual(solver.equation), start, outflows)
    solver.solve()
    error, size = map(solver.methods.fine.seminorm, (solver.solution.u - start, start))
    assert error / size > 0.05 and found == pytest.approx(error / size, rel=0.3)


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("count", "in_time"), [(200, True), (50, False)], ids=["time", "series"])
def test_many_hidden_events(count, in_time):
    kinds = KINDS if in_time else KINDS[:-1]
    found = np.array([hidden_event(seed, in_time, kinds=kinds) for seed in range(count)])
    error, effect = found.T
    print(f"largest error {error.max():.2f} tolerances; {(effect > 2).sum()} events exceed 2")
    assert error.max() < 2, np.flatnonzero(error >= 2)
    assert (effect > 2).mean() > 1 / 3


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_hidden_events_in_the_papers_basis():
    errors = [
        hidden_event(seed, False, kinds=KINDS[:-1], solve_in="basis")[0] for seed in range(24)
    ]
    print(f"largest error {max(errors):.2f} tolerances")
    assert max(errors) < 2
