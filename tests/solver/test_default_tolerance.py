"""With no option, every solve meets a tolerance of 1e-3. The paper's method must be asked for."""

import numpy as np
import pytest
from in_time import heated
from models import COMM, box, left, model, rough

import lod_fenicsx as lod

BASIS_KEYS = {
    "solve_in": "basis",
    "layers": 1,
    "formulation": "galerkin",
    "linearization": "newton",
    "linearize_at": "zero",
    "interpolation": "auto",
    "corrector_solver": "auto",
    "cascade": 0,
    "update_tolerance": 0.1,
    "source_correction": True,
    "absolute_tolerance": 1e-11,
    "low_memory": True,
}


@pytest.fixture
def m():
    return model(box("triangle", 4), 8, "cubic", c=rough(32), fixed=[left])


def plain(m, **options):
    return lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **options)


def test_later_loads_and_coefficients_meet_the_default_tolerance(m):
    problem = plain(m)
    for source in (
        lambda x: 0.1 + 0 * x[0],
        lambda x: 10 + 0 * x[0],
        lambda x: 200 * np.sign(x[0] - 0.5) * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.1),
    ):
        m.f.interpolate(source)
        m.c.x.array[:] **= 1.3
        assert m.error(problem.solve(), m.fine()) <= 1e-3
        assert problem.report.solve_in == "fine" and problem.report.estimated_error <= 1e-3


@pytest.mark.parametrize("key", BASIS_KEYS)
def test_a_key_of_the_papers_method_asks_for_it_unless_there_is_a_tolerance(m, key):
    (problem := plain(m, **{key: BASIS_KEYS[key]})).solve()
    assert problem.report.solve_in == "basis" and problem.report.estimated_error > 1e-3
    problem = plain(m, tolerance=1e-4, **{key: BASIS_KEYS[key]})
    assert m.error(problem.solve(), m.fine()) <= 1e-4
    assert problem.report.solve_in == ("basis" if key == "solve_in" else "fine")


@pytest.mark.parametrize(
    "options",
    [
        {"petsc_options": {"snes_rtol": 1e-8}},
        {"layers": None},
        {"estimate": False},
        {"start": "basis"},
        {"start": "guess"},
        {"check": "adaptive"},
        {"linear_solver": "amg"},
    ],
    ids=str,
)
def test_other_options_keep_the_default_tolerance(m, options):
    problem = plain(m, **options)
    assert m.error(problem.solve(), m.fine()) <= 1e-3 and problem.report.solve_in == "fine"


def test_loading_a_basis_asks_for_the_papers_method(m, tmp_path):
    path, problem = COMM.bcast(tmp_path / "basis.lod"), plain(m)
    with pytest.raises(lod.InputError, match=r"basis\.lod"):
        problem.load_basis(path)
    problem.save_basis(path)
    problem.solve()
    assert problem.report.solve_in == "fine"
    problem.load_basis(path)
    loaded = problem.solve().copy()
    assert problem.report.solve_in == "basis" and problem.report.computed_cells == 0
    assert m.error(loaded, m.solve()) < 1e-8


def test_bounds_refuse_the_papers_method(m):
    with pytest.raises(lod.InputError, match='solve_in = "basis" cannot be combined with bounds'):
        plain(m, solve_in="basis", bounds=(0, None))


def test_time_steps_meet_the_default_tolerance():
    h = heated(cells=4, refinement=8)
    exact = h.problem(tolerance=1e-9, check="always", step=0.02).advance(0.4).copy()
    m, h.t.value, h.m.u.x.array[:] = h.m, 0, 0
    problem = lod.TransientProblem(
        h.storage(m.u), h.F, m.u, m.meshes, bcs=m.bcs, time=h.t, step=0.02
    )
    assert h.m.error(problem.advance(0.4), exact) <= 1e-3 and problem.report.solve_in == "fine"
