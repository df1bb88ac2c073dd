from functools import partial
from itertools import pairwise

import derivatives as d
import numpy as np
import pytest
import ufl
from dolfinx import fem

import lod_fenicsx as lod

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no quantity changes")]
LONG = partial(pytest.param, marks=pytest.mark.long)


@pytest.mark.parametrize("solver", ["auto", *map(LONG, ["direct", "multigrid", "stars", "amg"])])
def test_taylor_remainders_have_order_2(solver):
    d.assert_order_2(d.storm(times=(0.1,), linear_solver=solver))


@pytest.mark.small
@pytest.mark.parametrize("options", [{}, {"scheme": "euler"}, {"has_bound": True}], ids=str)
@pytest.mark.parametrize("seed", [0, *map(LONG, range(1, 6))])
def test_central_differences_agree(options, seed):
    values = d.assert_as_differences(d.storm(seed, times=(0.1, 0.21), **options))
    assert np.abs(values[:, 2]).max() > 1e-3


@pytest.mark.small
def test_the_gradient_is_that_of_the_adaptive_steps_that_were_taken(monkeypatch):
    """The differences are given the same steps."""
    case = d.storm(times=(0.1, 0.21), step=None, step_tolerance=1e-2)
    case.controls = case.controls[2:4]
    values, slopes = d.all_slopes(case)
    steps = case.problem._stepper.record._steps
    assert np.ptp(np.log(np.diff([step.time for step in steps]))) > 3
    control, after = lod.stepping.control, {a.time: b for a, b in pairwise(steps)}
    targets = {time: control.Target(step.time, step.data_time) for time, step in after.items()}
    monkeypatch.setattr(control.Control, "target", lambda _, levels, pace: targets[levels[-1].time])
    monkeypatch.setattr(control.Control, "after_error", lambda _, pace, *rest: (True, pace))
    monkeypatch.setattr(
        lod.stepping.levels.Bdf, "after", lambda levels, *_: after[levels[-1].time].formula
    )
    assert case.run() == pytest.approx(values, rel=1e-8)
    assert slopes == pytest.approx(case.differences(2e-5), rel=1e-5)


@pytest.mark.small
def test_a_tide_has_the_derivative_of_its_closed_form():
    """u' = a sin(t) gives u = u₀ + a (1 - cos t)."""
    box = d.Box()
    a, t, u, v = fem.Constant(box.fine, 3.0), fem.Constant(box.fine, 0.0), box.u, box.v
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - a * ufl.sin(t) * v) * box.dx
    problem = lod.TransientProblem(u * v * box.dx, F, u, box.meshes, time=t, record=True)
    for time in (0.0, 1.0, 2.0):
        problem.advance(time)
    by_a, initial = problem.gradient([u * box.dx], [a, box.zones(u, 1)], [5, 0, 1])
    assert by_a == pytest.approx(problem.values([u * box.dx])[0] / 3, rel=1e-5)
    assert by_a == pytest.approx(1 - np.cos(2), rel=1e-2)
    assert initial == pytest.approx([6.0], rel=1e-3)


@pytest.mark.small
@pytest.mark.parametrize("has_bound", [False, True])
@pytest.mark.parametrize("room", [0, 24])
def test_checkpoints_give_the_same_gradient(monkeypatch, has_bound, room):
    options = {"times": (0.1, 0.3), "step": 0.004, "has_bound": has_bound}
    (whole := d.storm(**options)).run()
    level_bytes = 9 * whole.problem._stepper.state.levels[-1].u.size + 1
    monkeypatch.setattr("lod_fenicsx.stepping.record.spare_bytes", lambda _: 4 * room * level_bytes)
    values = (thinned := d.storm(**options)).run()
    record = thinned.problem._stepper.record
    assert record.count >= 75 and len(record._solved) <= max(room // 2, 8)
    assert thinned.slopes(None) == pytest.approx(whole.slopes(None), rel=1e-7)
    # The run goes on as if nothing had been asked.
    assert thinned.problem.values(thinned.quantities) == pytest.approx(values[-1], rel=1e-12)
    (untouched := d.storm(**options)).run()
    found, expected = (one.problem.advance(0.32).x.array for one in (thinned, untouched))
    assert d.distance(found, expected) < 1e-8


def test_reduced_steps_are_recorded_and_the_gradient_meets_the_tolerance():
    options = {"times": (0.2, 0.6), "step": 0.004, "size": (6, 4), "set_data": None}
    (sharp := d.storm(**options, tolerance=1e-7, check="always")).run()
    (default := d.storm(**options, tolerance=1e-3)).run()
    report = default.problem.report
    assert report.checked_steps < report.steps
    for rough, expected in zip(default.gradient(None), sharp.gradient(None), strict=True):
        assert d.distance(rough, expected) <= 1e-3


@pytest.mark.small
def test_data_that_the_user_sets_between_advances_is_recorded():
    box = d.Box()
    u, v, k, source, rate = box.u, box.v, box.field(0, 0.5), box.field(1, 1), box.constant(1, 1)
    F = (ufl.exp(k + u) * ufl.dot(ufl.grad(u), ufl.grad(v)) - rate * source * v) * box.dx
    options = {"bcs": [fem.dirichletbc(0.0, box.side(0, 0), box.V)], "step": 0.05, "record": True}
    t, first = fem.Constant(box.fine, 0.0), source.x.array.copy()
    problem = lod.TransientProblem(
        u * v * box.dx, F, u, box.meshes, time=t, tolerance=1e-10, **options
    )

    class Schedule(d.Case):
        def run(self):
            u.x.array[:], t.value, rows = 0.0, 0.0, []
            for period in range(1, 4):
                source.x.array[:], rate.value = first**period, -((-1.0) ** period)
                problem.advance(period / 10)
                rows.append(problem.values(self.quantities))
            return np.array(rows)

    d.assert_as_differences(case := Schedule(problem, [box.probe(), source * u * box.dx], [k]))
    case.run()
    for control in (source, rate, t):
        with pytest.raises(lod.InputError, match="has changed during the run"):
            problem.gradient(case.quantities, [control])


@pytest.mark.small
def test_a_target_that_changes_between_advances_counts_as_values_has_seen_it():
    case = d.storm(times=(0.06, 0.12))
    problem, u, t = case.problem, case.problem.u, case.time
    target, level = fem.Function(u.function_space), fem.Constant(u.function_space.mesh, 0.0)

    class Fit(d.Case):
        def run(self):
            u.x.array[:], t.value, rows = 0.3, 0.0, []
            for time in (0.06, 0.12, 0.12):
                problem.advance(time)
                target.x.array[:], level.value = len(rows), time
                rows.append(problem.values(self.quantities))
            return np.array(rows)

    misfit = [(u - target - level) ** 2 * ufl.dx(degree=2)]
    d.assert_as_differences(fit := Fit(problem, misfit, case.controls[3:5]))
    fit.run()
    with pytest.raises(lod.InputError, match="has changed during the run"):
        problem.gradient(misfit, [target])
    with d.shifted(level, 1.0), pytest.raises(lod.InputError, match="since values"):
        fit.gradient(None)
    problem.advance(0.15)
    with pytest.raises(lod.InputError, match="after each advance"):
        fit.gradient(None)
