"""Steps find every switch and pulse in formulas of the time, however they are spelled."""

import warnings
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from in_time import dx
from models import box, integral, model
from scipy.special import erf

import lod_fenicsx as lod
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.formulas.operations import OPERATIONS
from lod_fenicsx.stepping.intervals import Interval, Program

# Pulses in s = (t - centre) / width, with their integrals over s.
PULSES = {
    "where(s > -1 and s < 1, 1, 0)": 2,
    "where(abs(s) < 1, 1, 0)": 2,
    "(s > -1) - (s >= 2)": 3,
    "s * s < 1": 2,
    "floor(s) == 0": 1,
    "floor(1 / (1 + s**2) + 0.5)": 2,
    "max(1 - abs(s), 0)": 1,
    "min(max(2 - abs(s), 0), 1)": 3,
    "(abs(s - 1) + abs(s + 1)) / 2 - abs(s)": 1,
    "max(1 - s**2, 0)": 4 / 3,
    "sqrt(max(1 - s**2, 0))": np.pi / 2,
    "sin(pi * min(max(s, 0), 1))": 2 / np.pi,
    "exp(-s**2)": np.pi**0.5,
    "exp(-2 * abs(s))": 1,
    "1 / (1 + s**8)": np.pi / 4 / np.sin(np.pi / 8),
    "tanh(3 * (s + 1)) - tanh(3 * (s - 1))": 4,
    "1 / (1 + exp(-4 * (s + 1))) - 1 / (1 + exp(-4 * (s - 1)))": 2,
    "max(s, 0) * exp(-2 * max(s, 0))": 1 / 4,
    "where(s > 0, exp(-2 * s) - exp(-20 * s), 0)": 0.45,
    "bump(s)": 1,
    "exp(-s**2 - 9 * x**2)": np.pi / 6 * erf(3),
    "exp(-(s - 2 * x)**2)": np.pi**0.5,
    "abs(s + 0 * u) < 1": 2,
}
# Trains in p = t / period + phase, where d is about the share of the period that a pulse takes.
TRAINS = {
    "p - floor(p) < d": lambda d: d,
    "sin(2 * pi * p) > cos(pi * d)": lambda d: d,
    "max(sin(2 * pi * p) - cos(pi * d), 0)": lambda d: (
        np.sin(np.pi * d) / np.pi - d * np.cos(np.pi * d)
    ),
    "exp(-((p - floor(p) - 0.5) / d)**2)": lambda d: d * np.pi**0.5,
}
BUMP = lod.Curve([-2, -1, 0, 1, 2], [0, 0, 1, 0, 0])


def closed_bar(source, symbols, **options):
    """An insulated bar with a source that is a formula. `symbols` gives its names for t."""
    m = model(box("interval", 2), 4, fixed=())
    t, v = fem.Constant(m.meshes.fine, 0.0), ufl.TestFunction(m.u.function_space)
    names = {"t": t, "u": m.u, "x": ufl.SpatialCoordinate(m.meshes.fine)[0], "bump": BUMP}
    names |= symbols(t, lambda value: fem.Constant(m.meshes.fine, float(value)))
    f = Formula(f"1.0 * ({source})", "source").to_ufl(names)
    F = (ufl.dot(ufl.grad(m.u), ufl.grad(v)) - f * v) * ufl.dx(degree=4)
    options = {"tolerance": 1e-3} | options
    return lod.TransientProblem(m.u * v * dx, F, m.u, m.meshes, time=t, **options)


def share_stored(seed, is_fixed):
    """What a seeded pulse or train of pulses leaves in the bar, over its integral."""
    rng, source = np.random.default_rng(seed), [*PULSES, *TRAINS][seed % (len(PULSES | TRAINS))]
    end, narrow = 10 ** rng.uniform(-2, 5), 10 ** rng.uniform(-4, -2)
    # Fixed steps are from a thousand times as long as the pulse to a third as long.
    step = end * 10 ** np.random.default_rng([seed, 1]).uniform(-2.5, -0.5) if is_fixed else None
    bar = partial(closed_bar, source, step=step)
    if source in PULSES:
        centre, width = end * rng.uniform(0.1, 0.9), end * narrow
        problem = bar(lambda t, k: {"s": (t - k(centre)) / k(width)})
        exact = PULSES[source] * width
    else:
        count, phase = rng.integers(2, 13), rng.random()
        d = min(count * narrow, 0.1)
        problem = bar(lambda t, k: {"p": t / k(end / count) + k(phase), "d": k(d)})
        exact = TRAINS[source](d) * end
    # A start at 1 makes no difference to the integral, but hides a pulse from a relative error.
    problem.u.x.array[:] = start = float(rng.choice([0, 0, exact]))
    outputs, steps = rng.choice([1, 3, 10]), 0
    for k in range(outputs):
        problem.advance(end * (k + 1) / outputs)
        steps += problem.report.steps
    return (integral(problem.u * dx) - start) / exact, steps


@pytest.mark.parametrize("seed", [1, 6, 16, 19, 20, 23])
@pytest.mark.slow
@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_pulse_is_stored(seed, is_fixed):
    assert share_stored(seed, is_fixed)[0] == pytest.approx(1, rel=0.01)


@pytest.mark.long
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("is_fixed", [False, True])
def test_many_pulses_are_stored(is_fixed):
    shares, steps = np.array([share_stored(seed, is_fixed) for seed in range(270)]).T
    print(f"largest error {np.abs(shares - 1).max():.2%}, median steps {np.median(steps)}")
    assert shares == pytest.approx(1, rel=0.01)


def at_thirty(t, constant):
    return {"s": (t - constant(30.5)) / constant(0.1)}


@pytest.mark.parametrize("step", [1.0, 0.1, 0.05])
def test_fixed_steps_store_a_pulse_when_each_is_an_advance_of_its_own(step):
    problem = closed_bar("exp(-s**2)", at_thirty, step=step)
    for time in np.arange(29, 32, step):
        problem.advance(time)
    assert integral(problem.u * dx) == pytest.approx(0.1 * np.pi**0.5, rel=5e-3)


@pytest.mark.parametrize("scheme", ["bdf2", "euler"])
@pytest.mark.parametrize(
    "source", ["sin(t)", "exp(-t)", "t**2", "abs(t - 3)", "floor(t / 2)", "where(t > 0, t, 0)"]
)
def test_fixed_steps_keep_their_number_where_they_suit_the_data(source, scheme):
    problem = closed_bar(source, at_thirty, step=0.5, scheme=scheme)
    problem.advance(10.0)
    assert problem.report.steps == 20


def test_endless_runs_are_named():
    with pytest.raises(lod.InputError, match=r"step = 1e-09 takes 1e\+15 steps"):
        closed_bar("exp(-s**2)", at_thirty, step=1e-9).advance(1e6)
    with warnings.catch_warnings(action="error", category=lod.LodWarning):
        with pytest.raises(lod.LodWarning, match=r"step = 0.1 takes 1e\+07 steps"):
            closed_bar("exp(-s**2)", at_thirty, step=0.1).advance(1e6)
        with pytest.raises(lod.LodWarning, match="Data that switches or turns every"):
            fast = closed_bar("sin(s)", at_thirty)
            fast.advance(1e7)


def random_expression(rng, t, depth):
    if not depth:
        return t * rng.normal() + rng.normal()
    a, b, c = (random_expression(rng, t, rng.integers(depth)) for _ in range(3))
    of_one = [ufl.sin, ufl.cos, ufl.tan, ufl.exp, ufl.ln, ufl.sqrt, ufl.tanh, ufl.cosh]
    of_one += [ufl.sinh, ufl.atan, ufl.asin, ufl.acos, ufl.erf, ufl.sign, BUMP]
    of_one += [OPERATIONS["abs"].in_ufl]
    choices = [f(a) for f in of_one] + [a**n for n in (2, 3, -1, -2, 1.5, b)]
    choices += [a + b, a * b, a * a, a / b, ufl.min_value(a, b), ufl.max_value(a, b)]
    either = ufl.Or(ufl.Not(ufl.le(a, c)), ufl.And(ufl.gt(b, 0), ufl.ne(c, 1)))
    choices += [ufl.atan2(a, b), ufl.conditional(either, b, c)]
    return choices[rng.integers(len(choices))]


def test_bounds_hold_all_values():
    rng, t, compared = np.random.default_rng(0), fem.Constant(box("interval", 2), 0.0), 0
    for _ in range(300):
        expression, start = random_expression(rng, t, 3), rng.normal()
        times = start + np.linspace(0, 10 ** rng.uniform(-2, 1), 15)
        program = Program([expression])
        (whole,), (each,) = (
            program([Interval(times[0], times[-1])]),
            program([Interval(times, times)]),
        )
        for time, low in zip(times.tolist(), np.broadcast_to(each.low, 15), strict=True):
            if np.isfinite(low):
                with warnings.catch_warnings(action="ignore"):
                    try:
                        value = complex(expression((), {t: time})).real
                    except (ArithmeticError, ValueError, TypeError):
                        continue
                slack, compared = 1e-9 * abs(value) + 1e-12, compared + 1
                assert abs(low - value) <= slack, str(expression)
                assert whole.low - slack <= value <= whole.high + slack, str(expression)
    assert compared > 3000
