"""Dirichlet values on any set of fine nodes: wells, small contacts and electrodes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from hard_problems import dx, errors, wells
from models import CELL_TYPES, COMM, DIMENSION, box, irregular, left, max_abs, model, rough

import lod_fenicsx as lod

SETS = {
    "well": lambda x: np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.05,
    "contact": lambda x: np.isclose(x[0], 1) & (abs(x[1] - 0.4) < 0.07),
    "electrode": lambda x: np.maximum(abs(x[0] - 0.6), abs(x[1] - 0.5)) < 0.3,
    "line": lambda x: np.isclose(x[0], 0.625) & (x[1] > 0.2),
}


@pytest.mark.parametrize("name", SETS)
def test_a_set_keeps_its_value_and_has_its_outflow(name):
    m = model(box("triangle", 4), 6, "saturating", fixed=[left])
    m.fix(SETS[name], 0.5)
    nodes = m.bcs[1].dof_indices()[0]
    for options, bound in (({"layers": 2}, 0.1), ({"tolerance": 1e-6}, 1e-6)):
        problem = m.problem(**options)
        assert max_abs(problem.solve().x.array[nodes] - 0.5) < 1e-14
        assert max(errors(m, problem)) < bound and not problem.report.fallback
        assert sum(problem.boundary_fluxes()) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    "cell_type",
    [pytest.param(c, marks=pytest.mark.long if DIMENSION[c] == 3 else ()) for c in CELL_TYPES],
)
@pytest.mark.parametrize("solver", ["condensed", "petsc"])
def test_global_patches_are_exact_for_any_scattered_nodes(cell_type, solver):
    m = model(irregular(cell_type, 2 if DIMENSION[cell_type] == 3 else 3), 4, f=0.0, fixed=[])
    scatter = lambda x: np.sin(1234.5 * x[0] + 567.8 * x[1] + 91.2 * x[2] + 1)  # noqa: E731
    m.fix(lambda x: (scatter(x) > 0.85) | (x[0] + x[1] + x[2] < 0.12), 1)
    m.fix(lambda x: scatter(x) < -0.85, -2)
    fine = m.fine()
    assert m.error(m.solve(layers=50, corrector_solver=solver), fine) < 1e-9
    assert m.error(m.solve(tolerance=1e-8), fine) < 1e-8


def test_two_small_wells_converge_with_first_order():
    sizes, found = [4, 8, 16], []
    for cells in sizes:
        m = wells(cells)
        m.f.x.array[:] = 1
        found.append(m.error(m.solve(layers=int(np.log2(cells)) + 1), m.fine()))
    rate = -np.polyfit(np.log(sizes), np.log(found), 1)[0]
    print(f"errors {found}, rate {rate:.2f}")
    assert rate > 0.95


def test_wells_at_high_contrast_and_in_a_strong_robin_boundary():
    m = wells()
    m.c.interpolate(rough(16, 1e5))
    m.F += 100 * m.u * ufl.TestFunction(m.u.function_space) * ufl.ds(degree=2)
    for options, bound in (({}, 0.05), ({"tolerance": 1e-6}, 1e-6)):
        problem = m.problem(**options)
        problem.solve()
        assert max(errors(m, problem)) < bound and not problem.report.fallback


def test_a_saved_basis_knows_its_wells(tmp_path):
    path, m = COMM.bcast(tmp_path) / "basis.lod", wells(4, 32)
    first, second = m.problem(), m.problem()
    expected = first.solve().copy()
    first.save_basis(path)
    second.load_basis(path)
    assert m.error(second.solve(), expected) < 1e-10
    m.fix(lambda x: np.hypot(x[0] - 0.09, x[1] - 0.03) < 0.02, 0)
    with pytest.raises(lod.InputError, match="another Dirichlet boundary"):
        m.problem().load_basis(path)


def test_the_preconditioner_takes_wells():
    m = wells()
    V = m.u.function_space
    a = m.c * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * dx
    L = fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * dx
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10}
    linear = LinearProblem(a, L, bcs=m.bcs, petsc_options=options, petsc_options_prefix="wells_")
    m.problem(layers=0).basis.precondition(linear.solver.getPC())
    assert m.error(linear.solve(), m.fine()) < 1e-8
    assert linear.solver.getIterationNumber() < 30
