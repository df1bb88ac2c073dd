"""A script's own form stays as it is. Its warning shows the cure, and the cure works."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import box, left, max_abs, right
from ufl import dot, grad

import lod_fenicsx as lod

dx = ufl.dx(degree=2)


def channel(cell_type="triangle", cells=4, refinement=8, values=(1.0, 0.0)):
    meshes = lod.NestedMesh(box(cell_type, cells), refinement)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1))
    sides = (fem.locate_dofs_geometrical(V, side) for side in (left, right))
    bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip(values, sides, strict=False)]
    return fem.Function(V), ufl.TestFunction(V), meshes, bcs


def in_silence(call, *arguments):
    with warnings.catch_warnings(action="error", category=lod.LodWarning):
        return call(*arguments)


def test_advection_gets_one_warning_and_lumped_cures_it():
    u, v, meshes, bcs = channel()
    F = (1e-3 * dot(grad(u), grad(v)) + u.dx(0) * v) * dx
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs)
    with pytest.warns(lod.LodWarning, match=r"Péclet number is 31.[23].* lod.lumped\(F, u\)"):
        problem.solve()
    assert max_abs(in_silence(problem.solve).x.array) > 1.5
    cured = lod.MultiscaleProblem(lod.lumped(F, u), u, meshes, bcs=bcs)
    assert max_abs(in_silence(cured.solve).x.array - 0.5) < 0.501


def test_streamline_diffusion_is_cure_enough():
    u, v, meshes, bcs = channel()
    b = ufl.as_vector([1.0, 0.4])
    tested = v + ufl.CellDiameter(meshes.fine) / 2 * dot(b, grad(v)) / ufl.sqrt(dot(b, b))
    F = (1e-4 * dot(grad(u), grad(v)) + dot(b, grad(u)) * tested) * dx
    in_silence(lod.MultiscaleProblem(F, u, meshes, bcs=bcs).solve)


def test_a_stalled_iteration_hands_over_to_factors():
    u, v, meshes, bcs = channel(cells=8, refinement=16)
    F = lod.lumped((1e-7 * dot(grad(u), grad(v)) + (u.dx(0) + u) * v) * dx, u)
    problem = lod.MultiscaleProblem(F, u, meshes, bcs=bcs, tolerance=1e-8)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    upwind = np.where(x < 0.999, (1 + 1 / 128) ** (-128 * x), 0)
    assert max_abs(problem.solve().x.array - upwind) < 5e-3
    assert "iteration has stalled" in problem.report.reason and not problem.report.fallback


def test_a_front_in_time_gets_a_warning_and_lumped_cures_it():
    u, v, meshes, bcs = channel("interval", values=(0.0,))
    storage, F = ufl.exp(u) * v * dx, ufl.exp(u) * dot(grad(u), grad(v)) * dx
    u.x.array[:] = -20
    cured = lod.TransientProblem(lod.lumped(storage, u), lod.lumped(F, u), u, meshes, bcs=bcs)
    assert max_abs(in_silence(cured.advance, 0.001).x.array) < 20.001
    u.x.array[:] = -5
    with pytest.warns(lod.LodWarning, match=r"lod.lumped\(storage, u\) and lod.lumped\(F, u\)"):
        lod.TransientProblem(storage, F, u, meshes, bcs=bcs).advance(0.001)


@pytest.mark.parametrize("datum", [0, 1600])
def test_a_steady_aquifer_with_a_sloping_base_carries_its_recharge(datum):
    u, v, meshes, bcs = channel(values=(datum + 0.01,))
    base = fem.Function(u.function_space)
    base.interpolate(lambda x: datum + 0.05 * x[0] + 0.02 * np.sin(9 * x[1]) * x[0])
    F = (ufl.max_value(u - base, 0) * dot(grad(u), grad(v)) - 1e-5 * v) * dx
    problem = lod.MultiscaleProblem(lod.lumped(F, u), u, meshes, bcs=bcs)
    in_silence(problem.solve)
    assert problem.boundary_fluxes() == pytest.approx([1e-5], rel=1e-3)
    assert max_abs(u.x.array - np.maximum(base.x.array, datum + 0.01)) < 0.01


def test_a_drain_at_any_datum_fixes_the_level():
    u, v, meshes, _ = channel("interval")
    F = (dot(grad(u), grad(v)) + (ufl.max_value(u - 1600, 0) - 2) * v) * dx
    u.x.array[:] = 1601
    assert max_abs(lod.MultiscaleProblem(F, u, meshes).solve().x.array - 1602) < 1e-3
