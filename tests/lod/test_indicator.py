import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import COMM, box, integral, irregular, left, max_abs, model, with_boundary_data

from lod_fenicsx.lod.correctors import problems


def add_defect(m, centre=(0.47, 0.41), factor=20.0):
    x = m.c.function_space.tabulate_dof_coordinates()
    m.c.x.array[np.abs(x[:, :2] - centre).max(axis=1) < 0.015] *= factor


def gathered(field):
    count = field.function_space.dofmap.index_map.size_local
    x = field.function_space.tabulate_dof_coordinates()[:count]
    return np.concatenate(COMM.allgather(np.column_stack([x, field.x.array[:count]])))


@pytest.mark.parametrize("interpolation", ["l2", "weighted"])
@pytest.mark.parametrize(
    "cell_type", ["triangle", "quadrilateral", pytest.param("tetrahedron", marks=pytest.mark.long)]
)
def test_tolerance_zero_equals_a_full_rebuild(cell_type, interpolation):
    n = 3 if cell_type == "tetrahedron" else 6
    m = with_boundary_data(model(irregular(cell_type, n), 4, fixed=[left]))
    problem = m.problem(layers=1, interpolation=interpolation)
    problem.solve()
    x = m.c.function_space.tabulate_dof_coordinates()
    for corner in (0.0, 1.0, 0.1):
        m.c.x.array[np.abs(x - corner)[:, : m.meshes.fine.topology.dim].max(axis=1) < 0.15] *= 7
        assert 0 < problem.update_basis(0.0) < len(gathered(problem.indicator()))
    updated = problem.solve().copy()
    assert m.error(updated, m.solve(layers=1, interpolation=interpolation)) < 1e-9


def test_a_constant_factor_recomputes_nothing():
    m = with_boundary_data(model(box("triangle", 6), 4, fixed=[left]))
    problem = m.problem(layers=1, update_tolerance=0.0)
    problem.solve()
    assert problem.report.computed_cells == 72
    m.c.x.array[:] *= 1234.567
    assert max_abs(problem.indicator().x.array) == 0
    updated = problem.solve().copy()
    assert problem.report.computed_cells == 0
    assert m.error(updated, m.solve(layers=1)) < 1e-9


@pytest.mark.parametrize(("layers", "patches"), [(1, 13), (2, 37)])
def test_a_defect_recomputes_just_the_patches_that_hold_it(layers, patches):
    m = model(box("triangle", 8), 8)
    problem = m.problem(layers=layers, update_tolerance=0.0)
    problem.solve()
    add_defect(m)
    marked = gathered(problem.indicator())
    assert np.abs(marked[marked[:, 3] > 0, :2] - [0.47, 0.41]).max() < (layers + 1) / 8
    problem.solve()
    assert problem.report.computed_cells == patches
    problem.solve()
    assert problem.report.computed_cells == 0


def test_the_error_falls_as_more_cells_are_recomputed():
    m = model(box("triangle", 8), 8)
    problem = m.problem(layers=2)
    problem.solve()
    add_defect(m, factor=0.02)
    rebuilt, errors, counts = m.solve(layers=2), [], []
    for tolerance in (np.inf, 1e-2, 4e-3, 0.0):
        counts.append(problem.update_basis(tolerance))
        errors.append(m.error(problem.solve(), rebuilt))
        assert max_abs(problem.indicator().x.array) <= tolerance
    assert counts[0] == 0 and min(counts[1:]) > 0 and sum(counts) == 37
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-9


def test_a_new_linearization_point_updates_the_basis():
    m = model(box("triangle", 4), 4, "saturating", f=10.0)
    problem = m.problem()
    problem.solve()
    assert problem.update_basis(at=m.u) == 32
    updated = problem.solve().copy()
    assert m.error(updated, m.solve(linearize_at="lod")) < 1e-9
    assert m.error(updated, m.solve(linearize_at="lod", update_tolerance=0.0)) < 1e-9


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_the_indicator_has_the_papers_value_without_correctors(cell_type):
    """With refinement 1 all correctors vanish, so E is the change of the scaled tensor on T."""
    m = model(box(cell_type, 2), 1)
    dim, v = m.meshes.fine.topology.dim, ufl.TestFunction(m.u.function_space)
    old, new = (a @ a.T + np.eye(dim) for a in np.random.default_rng(0).normal(size=(2, dim, dim)))
    tensor = fem.Constant(m.meshes.fine, old)
    m.F = (ufl.dot(tensor * ufl.grad(m.u), ufl.grad(v)) - v) * ufl.dx
    problem = m.problem(layers=1)
    problem.solve()
    tensor.value = new
    expected = np.linalg.norm(new / np.trace(new) - old / np.trace(old), 2)
    assert problem.indicator().x.array == pytest.approx(expected, rel=1e-10)


def test_the_indicator_has_the_papers_value_with_correctors():
    """With two cells and 0 layers, the one basis function is ψ - Q_T ψ on each cell T."""
    m = model(box("interval", 2), 8, c=lambda x: np.where(x[0] % 0.5 < 0.25, 1.0, 3.0))
    problem = m.problem(layers=0)
    sum_of_mu = integral(problem.basis.function([0.5]).dx(0) ** 2 * ufl.dx) / (0.5 * 2**2)
    assert sum_of_mu > 2.1
    # The scaled coefficient was 1/2 or 3/2, and is now 1.
    m.c.x.array[:] = 5.0
    assert (gathered(problem.indicator())[:, 3] ** 2).sum() == pytest.approx(0.5**2 * sum_of_mu)


def test_the_indicator_is_the_same_when_computed_by_tiles(monkeypatch):
    m, fields = model(irregular("triangle", 9), 3), []
    intact = m.c.x.array.copy()
    for limit in (2**30, 0):
        monkeypatch.setattr(problems, "_SMALL_BYTES", limit)
        monkeypatch.setattr(problems, "LOW_MEMORY_BYTES", limit)
        m.c.x.array[:] = intact
        problem = m.problem(layers=1)
        problem.solve()
        m.c.x.array[:] = intact**2
        fields.append(problem.indicator().x.array)
    assert fields[0].min() > 0
    assert fields[1] == pytest.approx(fields[0], rel=1e-10)
