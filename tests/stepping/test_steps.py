"""Time steps against mathematics and against plain DOLFINx."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from in_time import dx, heated
from models import COMM, PAPER, box, integral, left, max_abs, model, right, rough

import lod_fenicsx as lod


def uniform(source, storage=lambda u: u, start=0.0, **options):
    """An insulated bar, whose u follows d storage(u)/dt = source(u, t) everywhere."""
    m = model(box("interval", 2), 2, fixed=())
    t, v = fem.Constant(m.meshes.fine, 0.0), ufl.TestFunction(m.u.function_space)
    F = (ufl.dot(ufl.grad(m.u), ufl.grad(v)) - source(m.u, t) * v) * dx
    m.u.x.array[:], options = start, PAPER | {"tolerance": 1e-6} | options
    return lod.TransientProblem(storage(m.u) * v * dx, F, m.u, m.meshes, time=t, **options), t


def value(problem):
    return integral(problem.u * dx)


def forced(u, t):
    return ufl.cos(t) - u


def forced_solution(t):
    return (np.cos(t) + np.sin(t) - np.exp(-t)) / 2


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("tolerance", [1e-8, None])
def test_orders_in_the_step(scheme, order, tolerance):
    h, ends = heated(cells=2, refinement=4, b=1.0), []
    for count in (10, 20, 40):
        options = {"tolerance": tolerance, "estimate": False}
        ends.append(h.problem(step=0.25 / count, scheme=scheme, **options).advance(0.25).copy())
    first, second = (h.m.error(a, b) for a, b in itertools.pairwise(ends))
    assert np.log2(first / second) == pytest.approx(order, abs=0.15)


def test_bdf2_keeps_its_order_with_uneven_steps():
    errors = []
    for count in (40, 80, 160):
        problem, _ = uniform(forced, step=10.0)
        for time in np.cumsum(np.tile([1, 2], count // 2)) * 2 / (1.5 * count):
            problem.advance(time)
        errors.append(abs(value(problem) - forced_solution(2)))
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.slow
def test_adaptive_steps_follow_their_tolerance(scheme, order):
    tolerances, errors, steps = [1e-3, 1e-4] if order == 1 else [1e-4, 1e-6], [], []
    for step_tolerance in tolerances:
        problem, t = uniform(forced, scheme=scheme, step_tolerance=step_tolerance)
        problem.advance(10.0)
        assert float(t.value) == 10.0
        errors.append(abs(value(problem) - forced_solution(10)))
        steps.append(problem.report.steps)
        assert errors[-1] < steps[-1] * step_tolerance
    growth = (tolerances[0] / tolerances[1]) ** (1 / (order + 1))
    assert steps[1] / steps[0] == pytest.approx(growth, rel=0.3)
    assert errors[0] / errors[1] == pytest.approx(growth**order, rel=0.5)


def test_short_pulses_and_records_are_not_stepped_over():
    hours = np.arange(200.0)
    rain = lod.Curve(hours, 1.0 * (hours == 30))

    def source(u, t):
        return rain(t) + ufl.conditional(ufl.And(ufl.gt(t, 70.01), ufl.lt(t, 70.02)), 200, 0)

    problem, _ = uniform(source, step_tolerance=1e-5)
    problem.advance(70.02)
    assert value(problem) == pytest.approx(1 + 2, rel=1e-3)
    problem.advance(100.0)
    assert value(problem) == pytest.approx(3, rel=1e-3)


def test_a_part_that_is_undefined_where_it_is_not_used():
    problem, _ = uniform(lambda u, t: ufl.conditional(ufl.gt(t + 0 * u, 1), ufl.sqrt(t - 1), 0))
    problem.advance(2.0)
    assert value(problem) == pytest.approx(2 / 3, rel=0.01)


@pytest.mark.slow
def test_a_jump_that_only_set_data_knows():
    h = heated("interval", 2, 4, fixed=[left], a=0.0)
    h.m.f.x.array[:] = 0

    def set_data(time):
        h.m.g.x.array[:] = time > 1 / 3

    h.problem(set_data=set_data).advance(30.0)
    assert max_abs(h.m.u.x.array - 1) < 1e-3


def test_a_failed_step_is_shortened():
    # An implicit Euler step of u' = u² from 1 has no solution if it is longer than 1/4.
    problem, _ = uniform(lambda u, t: u**2, start=1.0, step=0.3, scheme="euler")
    problem.advance(0.3)
    assert problem.report.steps > 1
    assert 1 / 0.7 < value(problem) < 2


def test_a_blow_up_is_an_error_that_keeps_the_last_step():
    problem, t = uniform(lambda u, t: u**2, start=1.0, step=0.3, scheme="euler")
    with pytest.raises(lod.ConvergenceError, match="blow up"):
        problem.advance(2.0)
    assert 0.3 < float(t.value) < 1 and 2 < value(problem) < np.inf
    assert not problem.report.converged


@pytest.mark.parametrize("fixed", [(), (left, right)], ids=["insulated", "held"])
@pytest.mark.parametrize("tolerance", [1e-2, None])
def test_the_balance_closes_in_every_step(fixed, tolerance):
    h, step = heated(fixed=fixed, b=1.0, r=0.5), 0.005
    h.m.q.x.array[:] = 0.1
    problem = h.problem(step=step, scheme="euler", tolerance=tolerance, estimate=False)
    entered, flowed, checked = 0.0, 0.0, []
    for k in range(1, 41 if tolerance else 4):
        problem.advance(k * step)
        inflow = -h.sink() - sum(problem.boundary_fluxes())
        entered, flowed = entered + step * inflow, flowed + step * abs(inflow)
        assert abs(h.stored() - entered) < 1e-6 * flowed
        checked.append(problem.report.checked)
    assert not tolerance or 0 < sum(checked) < 0.7 * len(checked)


@pytest.mark.parametrize("check", ["always", "adaptive"])
def test_the_tolerance_holds_over_a_run(check):
    h, times = heated(b=1.0), [0.1, 0.3, 0.6]
    h.m.fix(lambda x: np.hypot(x[0] - 0.7, x[1] - 0.7) < 0.05, 0.0)

    def set_data(time):
        h.m.g.interpolate(lambda x: time * np.sin(9 * x[0] + x[1]))

    exact = h.euler(0.005, times, set_data)
    problem = h.problem(step=0.005, scheme="euler", check=check, set_data=set_data)
    for time, u in zip(times, exact, strict=True):
        assert h.m.error(problem.advance(time), u) < 1e-2
    report = problem.report
    assert report.steps == 60
    assert report.checked_steps == 60 if check == "always" else report.checked_steps < 20


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell_type", "cells", "refinement", "contrast", "step"),
    [
        ("interval", 8, 32, 10, 2e-3),
        ("quadrilateral", 4, 8, 10, 2e-3),
        ("tetrahedron", 2, 6, 10, 2e-3),
        ("hexahedron", 2, 6, 10, 2e-3),
        ("triangle", 4, 8, 1e6, 2e-3),
        ("triangle", 4, 8, 10, 1e-5),
        ("triangle", 16, 2, 10, 2e-3),
        ("triangle", 16, 1, 10, 2e-3),
        ("triangle", 1, 16, 10, 2e-3),
    ],
)
def test_the_tolerance_holds_on_any_mesh(cell_type, cells, refinement, contrast, step):
    h = heated(cell_type, cells, refinement, c=rough(12, contrast), b=1.0, r=1.0)
    times = step * np.arange(1, 151)
    exact, problem = h.euler(step, times), h.problem(step=step, scheme="euler")
    errors = [h.m.error(problem.advance(t), u) for t, u in zip(times, exact, strict=True)]
    assert max(errors) < 1e-2


def test_a_sudden_source_and_a_changed_coefficient_are_noticed():
    h = heated(b=1.0)
    f, c = h.m.f.x.array.copy(), h.m.c.x.array.copy()
    spot = h.m.f.copy()
    spot.interpolate(lambda x: 300.0 * (np.hypot(x[0] - 0.8, x[1] - 0.7) < 0.04))

    def set_data(time):
        h.m.f.x.array[:] = f + (time > 0.2) * spot.x.array
        h.m.c.x.array[:] = c / np.where(spot.x.array * (time > 0.3), 10, 1)

    times = [0.21, 0.31]
    exact = h.euler(0.005, times, set_data)
    problem = h.problem(step=0.005, scheme="euler", set_data=set_data)
    for time, u in zip(times, exact, strict=True):
        assert h.m.error(problem.advance(time), u) < 1e-2


def test_changing_u_or_the_time_starts_anew():
    problem, t = uniform(forced, step=0.01)
    first = problem.advance(0.5).x.array.copy()
    problem.u.x.array[:], t.value = 0, 0
    assert max_abs(problem.advance(0.5).x.array - first) < 1e-12


def test_bad_input_is_named():
    problem, _ = uniform(forced)
    with pytest.raises(lod.InputError, match="no time step yet"):
        problem.boundary_fluxes()
    problem.advance(0.1)
    with pytest.raises(lod.InputError, match=r"out of order: advance\(0.05\) follows t = 0.1"):
        problem.advance(0.05)
    with pytest.raises(lod.InputError, match="finite time"):
        problem.advance(np.nan)
    for options, message in [
        ({"scheme": "bdf"}, "Did you mean bdf2"),
        ({"step": 0}, "step must be a positive"),
        ({"mean": 0}, "mean has no place"),
        ({"set_data": 1}, "set_data must be"),
        ({"check": "adaptive", "tolerance": None}, "check belongs to .* Give a tolerance"),
        ({"check": "adaptive", "low_memory": True}, "adaptive.*low_memory"),
    ]:
        with pytest.raises(lod.InputError, match=message):
            uniform(forced, **options)
    h = heated(cells=2, refinement=2, b=-1.0)
    with pytest.raises(lod.InputError, match=r"storage falls with u at \("):
        h.m.f.x.array[:] = 0
        problem = h.problem()
        h.m.u.x.array[:] = 2
        problem.advance(1.0)


OPTIONS = {
    "tolerance": [None, 1e-2, 1e-5],
    "check": [None, "always"],
    "scheme": ["euler", "bdf2"],
    "step": [None, 0.002],
    "layers": [None, 1],
    "formulation": ["galerkin", "petrov_galerkin"],
    "linearize_at": ["zero", "lod"],
    "source_correction": [False, True],
    "update_tolerance": [None, 0.1],
    "estimate": ["auto", True, False],
    "low_memory": [False, True],
    "J": [False, True],
}


@pytest.mark.long
def test_random_combinations_work_in_time_or_are_refused_by_name():
    rng, h = np.random.default_rng(0), heated(cells=3, refinement=3, b=1.0)
    exact = h.problem(tolerance=1e-6, step=2e-4).advance(0.1).copy()
    for _ in range(30):
        drawn = {key: values[rng.integers(len(values))] for key, values in OPTIONS.items()}
        options = drawn | {"J": ufl.derivative(h.F, h.m.u) if drawn["J"] else None}
        clashes = {
            "check": not drawn["tolerance"],
            "update_tolerance": drawn["low_memory"],
            "source_correction": not (drawn["tolerance"] or drawn["step"]),
        }
        for key, clashes_here in clashes.items():
            if options[key] and clashes_here:
                with pytest.raises(lod.InputError, match=f"^{key}"):
                    h.problem(**options)
                del options[key]
        problem = h.problem(**options)
        error = h.m.error(problem.advance(0.1), exact, h.m.l2_norm)
        assert error < (0.03 if drawn["tolerance"] else 0.5), drawn
        assert abs(problem._stepper.state.imbalance) < 1e-6 * h.stored(), drawn
        assert COMM.allreduce(problem.report.steps) == COMM.size * problem.report.steps
