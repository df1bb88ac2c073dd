"""The difference of two solves is accurate, however small the change of the data."""

import numpy as np
import pytest
from models import box, left, max_abs, model, right, rough

import lod_fenicsx as lod

VARIANTS = {
    "linear": ("linear", {}),
    "cubic": ("cubic", {}),
    "unsymmetric": ("quadratic_in_u", {"linear_solver": "multigrid"}),
    "rough tolerance": ("saturating", {"tolerance": 1e-2, "linear_solver": "amg"}),
    "bounded": ("cubic", {"bounds": (None, 0.5)}),
    "low memory": ("cubic", {"tolerance": 1e-3, "low_memory": True}),
}


def changed(m, datum, step):
    """Change one of the data by this share, in a part of the domain."""
    function = getattr(m, datum)
    x = function.function_space.tabulate_dof_coordinates()
    function.x.array[:] *= 1 + step * (x[:, 1] > 0.4)


@pytest.mark.parametrize("step", [1e-8, 1e-3])
@pytest.mark.parametrize("variant", VARIANTS)
def test_difference_quotients_are_the_derivatives(variant, step):
    law, options = VARIANTS[variant]
    allowed = 3 * options.get("tolerance", 1e-3)

    def quotients(step, **settings):
        m = model(box("triangle", 4), 8, law, c=rough(32), f=2.0, fixed=[left, right])
        m.g.interpolate(lambda x: 0.3 * x[0])
        problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **options | settings)
        first = problem.solve().x.array.copy(), np.array(problem.boundary_fluxes())
        for datum in "cfg":
            before = getattr(m, datum).x.array.copy()
            changed(m, datum, step)
            u = problem.solve().x.array
            yield (u - first[0]) / step, (problem.boundary_fluxes() - first[1]) / step
            getattr(m, datum).x.array[:] = before

    for (du, dq), (exact, exact_dq) in zip(
        quotients(step), quotients(max(step, 1e-6), tolerance=1e-11), strict=True
    ):
        assert max_abs(du - exact) < allowed * max_abs(exact)
        # The outflows are about 1, and the kept error changes with the data as they do.
        assert np.abs(dq - exact_dq).max() < allowed / 3 and np.abs(dq).max() > 0.01


def test_a_kept_residual_gives_way_where_it_would_miss_the_tolerance():
    m = model(box("triangle", 4), 8, c=rough(32), fixed=[left])
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, tolerance=1e-2)
    problem.solve()
    exact = m.fine()
    for _ in range(3):
        # The solution stays, but the old residual now stands for a far larger error.
        m.c.x.array[:] /= 30
        m.f.x.array[:] /= 30
        assert m.error(problem.solve(), exact) <= 1e-2
        assert problem.report.estimated_error == pytest.approx(m.error(m.u, exact), abs=3e-3)


def test_a_slow_drift_stays_within_the_tolerance():
    m = model(box("triangle", 4), 8, "cubic", c=rough(32), fixed=[left])
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs)
    for k in range(60):
        changed(m, "c", 0.02 * np.cos(k / 30))
        problem.solve()
    assert m.error(m.u, m.fine()) <= 1e-3
