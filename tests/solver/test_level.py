"""Pure Neumann problems with `mean`."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hard_problems import add, dx
from models import COMM, box, integral, left, max_abs, model

import lod_fenicsx as lod


def closed(law="linear", cells=8, **options):
    options = {"f": lambda x: 12 * (x[0] - 0.5), "fixed": []} | options
    return model(box("triangle", cells), 4, law, **options)


@pytest.mark.parametrize(("options", "bound"), [({}, 0.1), ({"tolerance": 1e-7}, 1e-7)], ids=str)
@pytest.mark.parametrize("law", ["saturating", "quadratic_in_u"])
def test_the_solution_has_the_mean_and_solves_the_problem(law, options, bound):
    m = closed(law)
    exact = m.solve(mean=1.5, tolerance=1e-9)
    problem = m.problem(mean=1.5, **options)
    assert m.error(problem.solve(), exact) < bound
    assert integral(m.u * dx) == pytest.approx(1.5, rel=1e-12)
    assert problem.boundary_fluxes() == [] and problem.report.dofs == {"coarse": 81, "fine": 1089}
    # DOLFINx finds the same solution from its value at another vertex.
    m.g.x.array[:] = exact.x.array
    V = m.u.function_space
    m.bcs = [fem.dirichletbc(m.g, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] > 1.999))]
    assert m.error(exact, m.fine()) < 1e-7


def test_a_small_imbalance_is_taken_off_evenly_and_a_large_one_refused():
    m = closed(cells=4)
    expected = m.solve(mean=0)
    m.f.x.array[:] += 0.01
    assert m.error(m.solve(mean=0), expected) < 1e-9
    m.f.x.array[:] += 0.49
    with pytest.raises(lod.InputError, match=r"no solution.*sum to 0\.5\. Subtract 0\.5"):
        m.solve(mean=0)
    m.q.x.array[:] = -0.125
    assert integral(m.solve(mean=0) * dx) == pytest.approx(0, abs=1e-12)


def test_a_mean_is_refused_where_the_level_is_fixed():
    with pytest.raises(lod.InputError, match="mean is given, but a Dirichlet condition"):
        closed(cells=2, fixed=[left]).problem(mean=0)
    m = add(closed(cells=2), lambda u, v, c: c(1.0) * u * v * dx)
    with pytest.raises(lod.InputError, match="mean is given, but a reaction"):
        m.solve(mean=0)


def test_each_floating_part_gets_the_mean():
    points = np.array([[x] for start in (0, 0.375, 0.75) for x in start + np.arange(3) / 8])
    cells = np.array([[i, i + 1] for start in (0, 3, 6) for i in (start, start + 1)])
    part = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    m = model(mesh.create_mesh(COMM, cells[part], domain, points[part]), 4, f=0.0, fixed=[left])
    m.g.x.array[:] = -1
    x = m.u.function_space.tabulate_dof_coordinates()[:, 0]
    assert max_abs(m.solve(mean=3).x.array - np.where(x < 0.3, -1, 3)) < 1e-12


def test_a_loaded_basis_settles_the_mean_as_the_saved_one_did(tmp_path):
    m, path = closed("quadratic_in_u", cells=4), COMM.bcast(tmp_path) / "basis"
    saved = lod.MultiscaleProblem(m.F, m.u, m.meshes, mean=0, solve_in="basis")
    saved.save_basis(path)
    expected = saved.solve().copy()
    m.u.x.array[:] = 0
    loaded = lod.MultiscaleProblem(m.F, m.u, m.meshes, mean=0)
    loaded.load_basis(path)
    assert m.error(loaded.solve(), expected) < 1e-8
