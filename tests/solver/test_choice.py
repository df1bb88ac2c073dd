"""Which method a solve uses, and what it says of that."""

import pytest
from in_time import heated
from models import box, model

import lod_fenicsx as lod
from lod_fenicsx.method import Method, for_bounds
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.solver.choice import choose

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture(scope="module")
def m():
    return model(box("triangle", 4), 4, "saturating")


@pytest.mark.parametrize(
    ("options", "start", "cause"),
    [
        ({"tolerance": None}, "basis", "options ask for that method"),
        ({"tolerance": None, "start": "basis"}, "basis", "options ask for that method"),
        ({}, "guess", "would cost more"),
        ({"layers": 1}, "basis", "layers asks"),
        ({"cascade": 1}, "basis", "cascade asks"),
        ({"solve_in": "basis"}, "basis", 'solve_in = "basis"'),
        ({"start": "basis"}, "basis", 'start = "basis"'),
        ({"start": "guess", "layers": 1}, "guess", 'start = "guess"'),
        ({"petsc_options": DIRECT}, "guess", "would cost more"),
        ({"petsc_options": {"ksp_error_if_not_converged": True}}, "guess", "would cost more"),
        ({"petsc_options": DIRECT | {"snes_rtol": 1e-6}}, "basis", "option snes_rtol asks"),
        ({"petsc_options": {"pc_type": "gamg"}}, "basis", "option pc_type asks"),
    ],
    ids=str,
)
def test_the_report_and_the_log_say_which_and_why(m, options, start, cause, caplog):
    caplog.set_level("INFO", "lod_fenicsx")
    problem = m.problem(**{"tolerance": 1e-5} | options)
    error = m.error(problem.solve(), m.fine())
    report = problem.report
    lines = [r.message for r in caplog.records if r.name == "lod_fenicsx"]
    assert report.start == start and cause in report.reason
    assert " ".join(line for line in lines if ", since " in line) == report.reason
    assert (report.computed_cells > 0) == (report.layers > 0) == (start == "basis")
    assert error < (options.get("tolerance", 1e-5) or 1)


def test_a_direct_solve_on_the_command_line_asks_for_no_basis(m):
    with PetscOptions("lod_", DIRECT).applied():
        problem = m.problem(tolerance=1e-2)
        problem.solve()
    assert problem.report.start == "guess"


def test_every_solve_that_is_told_to_starts_in_the_basis(m):
    problem = m.problem(tolerance=1e-4, start="basis")
    for _ in range(3):
        m.u.x.array[:] = 0
        problem.solve()
        assert problem.report.start == "basis" and problem.report.learned_functions == 0


def test_a_loaded_basis_is_used_unless_the_start_is_given(m, tmp_path):
    path = m.meshes.fine.comm.bcast(tmp_path / "basis.lod")
    m.problem().save_basis(path)
    for given, start in (("auto", "basis"), ("guess", "guess")):
        problem = m.problem(tolerance=1e-4, start=given)
        problem.load_basis(path)
        problem.solve()
        assert problem.report.start == start


def test_time_steps_report_their_start():
    h = heated(cells=2, refinement=4)
    for tolerance, start in ((None, "basis"), (1e-2, "guess")):
        problem = h.problem(tolerance=tolerance, step=0.05, estimate=False)
        problem.advance(0.1)
        assert problem.report.start == start and problem.report.reason
    with pytest.raises(lod.InputError, match=r'start = "basis" cannot .* in time'):
        h.problem(start="basis")
    with pytest.raises(lod.InputError, match=r'solve_in = "basis" cannot .* in time'):
        h.problem(solve_in="basis")


@pytest.mark.parametrize(
    ("start", "words"), [("guess", "Give a tolerance"), ("gues", "Did you mean guess")]
)
def test_a_start_that_cannot_be_had_is_refused(m, start, words):
    with pytest.raises(lod.InputError, match=words):
        m.problem(start=start)


def test_options_of_the_preconditioner_reach_it(m):
    with pytest.raises(lod.InputError, match="no_such_type"):
        m.solve(tolerance=1e-4, petsc_options={"fine_coarse_pc_type": "no_such_type"})


def test_a_case_with_bounds_plans_no_basis():
    method = Method.from_keywords(for_bounds({"layers": 3}))
    assert choose(method, in_time=False).start == "guess"
