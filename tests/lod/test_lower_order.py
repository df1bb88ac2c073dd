"""Patch problems that hold strong mass, reaction and Robin terms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import COMM, box, integral, left, model, rough, with_boundary_data

import lod_fenicsx as lod

dx, ds = ufl.dx(degree=2), ufl.ds(degree=2)


def with_terms(mass, robin, cells=8, refinement=8, fixed=(left,)):
    """The model, and the Constants that hold the two coefficients."""
    bump = lambda x: (1 + mass) * np.exp(-80 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))  # noqa: E731
    m = model(box("triangle", cells), refinement, c=rough(32), f=bump, fixed=fixed)
    u, v, x = m.u, ufl.TestFunction(m.u.function_space), ufl.SpatialCoordinate(m.meshes.fine)
    mass, robin = (fem.Constant(m.meshes.fine, float(value)) for value in (mass, robin))
    m.F += mass * u * v * dx + robin * (u - x[0]) * v * ds
    return m, mass, robin


@pytest.mark.parametrize(("mass", "robin"), [(0, 1e2), (0, 1e6), (1e3, 0), (1e5, 1e4)])
def test_the_error_does_not_grow_with_their_strength_and_mass_is_conserved(mass, robin):
    m, mass, robin = with_terms(mass, robin)
    problem = m.problem(source_correction=True)
    assert m.error(problem.solve(), m.fine()) < 0.03
    x = ufl.SpatialCoordinate(m.meshes.fine)
    lost = integral(mass * m.u * dx) + integral(robin * (m.u - x[0]) * ds)
    assert problem.boundary_fluxes()[0] + lost == pytest.approx(integral(m.f * dx), rel=1e-6)


@pytest.mark.parametrize("solver", ["condensed", "petsc"])
def test_global_patches_are_exact(solver):
    m = with_boundary_data(with_terms(500, 300, 3, 4)[0])
    u = m.solve(layers=9, source_correction=True, corrector_solver=solver)
    assert m.error(u, m.fine()) < 1e-9


def test_weak_terms_leave_the_papers_basis():
    plain, weak = (with_terms(mass, robin, 4, 4)[0] for mass, robin in [(0, 0), (1, 0.5)])
    functions = [m.problem(source_correction=True).basis.function([0.5, 1]) for m in (plain, weak)]
    assert np.array_equal(*(function.x.array for function in functions))


@pytest.mark.parametrize("update_tolerance", [None, 0.0])
def test_the_basis_follows_a_large_change(update_tolerance):
    m, _, robin = with_terms(0, 1e4, 4, 4)
    problem = m.problem(update_tolerance=update_tolerance)
    problem.solve()
    robin.value = 1.2e4
    problem.solve()
    assert (problem.report.computed_cells > 0) == (update_tolerance is not None)
    for robin.value in (30.0, 0.01):
        changed = problem.solve().copy()
        assert m.error(changed, m.solve()) < 1e-9


def test_a_saved_basis_keeps_its_terms_and_is_not_used_for_others(tmp_path):
    path = COMM.bcast(tmp_path) / "basis.lod"
    m, _, robin = with_terms(1e3, 1e4, 4, 4)
    first = m.problem(source_correction=True)
    expected = first.solve().copy()
    first.save_basis(path)
    assert path.read_bytes()[8] == 2
    second = m.problem(source_correction=True)
    second.load_basis(path)
    assert m.error(second.solve(), expected) < 1e-10 and second.report.computed_cells == 0
    robin.value = 0.01
    third = m.problem(source_correction=True)
    with pytest.warns(lod.LodWarning, match="other reaction or Robin coefficients"):
        third.load_basis(path)
    assert m.error(third.solve().copy(), m.solve(source_correction=True)) < 1e-10
