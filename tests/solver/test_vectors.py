"""Vector unknowns against mathematics, published numbers and plain DOLFINx."""

import warnings

import numpy as np
import pytest
import ufl
from bodies import body, dx, rectangle
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from models import (
    COMM,
    DIMENSION,
    PAPER,
    box,
    integral,
    irregular,
    left,
    max_abs,
    model,
    right,
    rough,
)

import lod_fenicsx as lod
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.runtime.petsc_options import PetscOptions

long = pytest.mark.long
SOLIDS = [
    "triangle",
    "quadrilateral",
    *(pytest.param(c, marks=long) for c in ("tetrahedron", "hexahedron")),
]


def bottom(x):
    return np.isclose(x[1], 0)


def outside(x):
    # The third coordinate of a plane mesh is zero everywhere.
    return (np.abs(x[: 2 + x[2].any()] - 0.5) > 0.5 - 1e-9).any(axis=0)


def origin(x):
    return np.linalg.norm(x, axis=0) < 1e-9


def reactions(m, u):
    return np.reshape(
        solve_fine(ufl.replace(m.F, {m.u: u}), u, m.bcs, PetscOptions("r_")), (len(m.bcs), -1)
    )


def cook(cells, refinement):
    coarse = box("quadrilateral", cells)
    s, t = coarse.geometry.x[:, :2].T.copy()
    coarse.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)])
    mu = 0.4225
    m = body(
        coarse, refinement, lambda g, c, nu: lod.laws.neo_hooke(g, mu, 2 * mu * 1.3 / 1.2), f=0
    )
    m.F -= (
        ufl.conditional(ufl.SpatialCoordinate(m.meshes.fine)[0] > 48 - 1e-9, 1 / 16, 0)
        * m.F.arguments()[0][1]
        * ufl.ds(degree=2)
    )
    return m


@pytest.mark.parametrize(("refinement", "tip"), [(2, 13.86320), (4, 14.48526), (8, 14.66727)])
def test_cooks_membrane(refinement, tip):
    m = cook(4, refinement)
    problem = m.problem(tolerance=1e-8)
    V = problem.solve().function_space
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 48, x[1] - 52) < 1e-9)
    assert max_abs(m.u.x.array[2 * dofs + 1]) == pytest.approx(tip, abs=1e-5)
    assert problem.boundary_fluxes() == [pytest.approx([0, 1], abs=1e-9)]
    assert not problem.report.fallback


@pytest.mark.parametrize("cell_type", SOLIDS)
def test_rigid_motions_are_exact(cell_type):
    dim = DIMENSION[cell_type]
    m = body(irregular(cell_type, 5 - dim), 3, f=0, fixed=[outside])
    spin = np.triu(np.arange(1.0, 10).reshape(3, 3), 1)[:dim, :dim]
    m.g.interpolate(lambda x: (spin - spin.T) @ x[:dim] + np.arange(dim)[:, None] + 1)
    assert max_abs(m.solve(layers=1).x.array - m.g.x.array) < 1e-10


@pytest.mark.parametrize("cell_type", SOLIDS)
@pytest.mark.slow
def test_both_corrector_solvers_agree_with_conditions_on_single_components(cell_type):
    dim = DIMENSION[cell_type]
    m = body(irregular(cell_type, 5 - dim), 3, "hencky", fixed=())
    for axis in range(dim):
        m.hold(lambda x, axis=axis: np.isclose(x[axis], 0), axis)
    m.hold(lambda x: right(x) & (x[1] < 0.45), 0, 0.3)
    m.q.x.array[:] = 0.01
    condensed, petsc = (m.solve(layers=1, corrector_solver=name) for name in ("condensed", "petsc"))
    assert m.error(condensed, petsc) < 1e-9
    problem, fine = m.problem(tolerance=1e-7), m.fine()
    assert m.error(problem.solve(), fine) < 1e-7
    np.testing.assert_allclose(problem.boundary_fluxes(), reactions(m, fine), atol=1e-7)


def test_global_patches_with_a_source_corrector_are_exact():
    m = body(box("triangle", 3), 4)
    m.hold(bottom, 1, 0.1)
    problem, fine = m.problem(layers=6, source_correction=True), m.fine()
    assert m.error(problem.solve(), fine) < 1e-9
    np.testing.assert_allclose(problem.boundary_fluxes(), reactions(m, fine), atol=1e-9)


@pytest.mark.parametrize(
    ("cell_type", "size", "levels"),
    [
        ("triangle", 32, [(2, 1), (4, 2), (8, 3)]),
        pytest.param("quadrilateral", 64, [(4, 2), (8, 2), (16, 3)], marks=long),
        pytest.param("tetrahedron", 12, [(2, 2), (3, 2), (4, 2)], marks=long),
        pytest.param("hexahedron", 12, [(2, 1), (3, 2), (4, 2)], marks=long),
    ],
)
def test_first_order_convergence_on_a_rough_composite(cell_type, size, levels):
    errors = []
    for cells, layers in levels:
        m = body(box(cell_type, cells), size // cells, c=rough(min(size, 32)), fixed=[outside])
        errors.append(m.error(m.solve(layers=layers), m.solve(tolerance=1e-6)))
    rate = -np.polyfit(np.log([cells for cells, _ in levels]), np.log(errors), 1)[0]
    print(f"{cell_type}: errors {np.round(errors, 4)}, rate {rate:.2f}")
    assert rate > 0.95


def inclusions(x):
    return np.sin(23 * x[0]) * np.sin(19 * x[1] + 1) * np.cos(17 * x[2]) > 0.35


@pytest.mark.parametrize(
    "cell_type",
    [
        "triangle",
        *(pytest.param(c, marks=long) for c in ("quadrilateral", "tetrahedron", "hexahedron")),
    ],
)
@pytest.mark.parametrize(
    ("contrast", "nu"), [(1e4, 0.3), (1e-4, 0.3), (1, 0.49), (1e4, 0.49), (1e-4, 0.49)]
)
def test_stiff_inclusions_voids_and_near_incompressibility(cell_type, contrast, nu):
    size = (8, 8) if DIMENSION[cell_type] == 2 else (3, 4)
    m = body(
        box(cell_type, size[0]),
        size[1],
        c=lambda x: np.where(inclusions(x), contrast, 1.0),
        nu=nu,
        f=0,
    )
    m.hold(right, 0, 0.01)
    fine, counts = m.fine(), []
    for tolerance in (1e-2, 1e-6):
        problem = m.problem(tolerance=tolerance)
        assert m.error(problem.solve(), fine) < tolerance and not problem.report.fallback
        counts.append(problem.report.krylov_iterations)
    print(f"{cell_type}, contrast {contrast:g}, nu {nu}: iterations {counts}")
    assert counts[-1] < 70


def test_the_default_basis_takes_modes_and_estimates_its_error():
    m = body(box("triangle", 4), 8, c=lambda x: np.where(inclusions(x), 1e4, 1.0))
    problem, fine = m.problem(estimate=True), m.fine()
    error = m.error(problem.solve(), fine)
    assert problem.report.dofs["coarse"] > problem.basis.dimension == 40
    assert error < m.error(m.solve(layers=2), fine) / 2
    assert problem.report.estimated_error == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("components", [1, 3, pytest.param(5, marks=long)])
@pytest.mark.slow
def test_a_coupled_system_of_any_size(components):
    mixing = ufl.as_matrix((np.eye(components) + 0.4).tolist())
    m = body(
        box("triangle", 3),
        4,
        lambda g, c, nu: c * (1 + ufl.inner(g, g)) * mixing * g,
        f=1,
        components=components,
    )
    problem, fine = m.problem(tolerance=1e-6, layers=1), m.fine()
    assert m.error(problem.solve(), fine) < 1e-6
    assert problem.boundary_fluxes() == [pytest.approx(np.linspace(1, -1, components), abs=1e-9)]


@pytest.mark.slow
def test_a_body_that_can_move_is_refused_with_the_motion():
    for holds, motion in [
        ([], "a translation along x, a translation along y, a rotation"),
        ([(left, 0)], "only up to a translation along y\\."),
        ([(lambda x: right(x) & bottom(x), None)], r"only up to a rotation about \(1, 0\)"),
        ([(bottom, 0), (left, 1)], r"only up to a rotation about \(0, 0\)"),
    ]:
        m = body(box("triangle", 2), 2, fixed=())
        for hold in holds:
            m.hold(*hold)
        with pytest.raises(lod.InputError, match=motion):
            m.solve()
    m.F += ufl.inner(m.u, m.F.arguments()[0]) * ufl.ds(degree=2)
    assert m.error(m.solve(tolerance=1e-6), m.fine()) < 1e-6
    with pytest.raises(lod.InputError, match="mean is for a scalar"):
        m.problem(mean=0)
    with pytest.raises(lod.InputError, match=r"kacanov.*finite strains"):
        body(box("triangle", 2), 2, "neo_hooke").problem(linearization="kacanov")


def test_saved_bases_updates_and_the_preconditioner(tmp_path):
    m, path = body(box("triangle", 4), 4, "hencky"), COMM.bcast(tmp_path) / "basis"
    saving = m.problem(tolerance=1e-4, layers=1)
    saving.solve()
    saving.save_basis(path)
    m.f.x.array[:] *= 1.2
    loaded = m.problem(tolerance=1e-4, layers=1)
    loaded.load_basis(path)
    loaded.solve()
    assert loaded.report.computed_cells == 0 and loaded.report.sweep_errors[0] < 0.01
    with pytest.raises(lod.InputError, match="an unknown with 2 components"):
        model(box("triangle", 4), 4).problem().load_basis(path)
    problem = m.problem(layers=1, update_tolerance=0.0)
    problem.solve()
    m.c.interpolate(lambda x: rough()(x) * np.where(x[0] + x[1] < 0.2, 3, 1))
    updated = problem.solve().copy()
    assert 0 < problem.report.computed_cells < 32 and m.error(updated, m.solve(layers=1)) < 1e-9
    phi = problem.basis.function([0.5, 0.5], 1)
    assert max_abs(problem.basis.coarse_part(phi).x.array[0::2]) < 1e-10
    assert problem.basis.matrix().getSize() == (2 * 17**2, 40)
    a, v = ufl.derivative(m.F, m.u), m.F.arguments()[0]
    options = {"ksp_type": "cg", "ksp_rtol": 1e-8}
    linear = LinearProblem(
        a, v[1] * dx, bcs=m.bcs, petsc_options=options, petsc_options_prefix="v_"
    )
    problem.basis.precondition(linear.solver.getPC())
    linear.solve()
    assert linear.solver.getConvergedReason() > 0 and linear.solver.getIterationNumber() < 25


def test_a_load_curve_needs_few_checks():
    m = body(box("quadrilateral", 4), 8, "hencky", f=0)
    pull = m.hold(right, 0)
    problem, checked = m.problem(tolerance=1e-2, check="adaptive"), 0
    for k in range(1, 31):
        pull.value = k / 30
        problem.solve()
        checked += problem.report.checked
        if k % 6 == 0:
            fine = m.fine()
            assert m.error(m.u, fine) < 2e-2
            expected = reactions(m, fine)
            np.testing.assert_allclose(
                problem.boundary_fluxes(), expected, atol=2e-2 * expected.max()
            )
    assert checked < 15


@pytest.mark.parametrize("tolerance", [1e-2, None])
@pytest.mark.slow
def test_each_component_keeps_its_balance_in_time(tolerance):
    m = body(box("triangle", 4), 4, "hencky", fixed=())
    m.hold(left, 0)
    storage = (1 + ufl.inner(m.u, m.u)) * m.u
    problem = lod.TransientProblem(
        ufl.inner(storage, m.F.arguments()[0]) * dx,
        m.F,
        m.u,
        m.meshes,
        bcs=m.bcs,
        tolerance=tolerance,
        estimate=False,
        step=0.05,
        scheme="euler",
        **PAPER,
    )
    entered, checked = np.zeros(2), 0
    for k in range(1, 31 if tolerance else 4):
        problem.advance(0.05 * k)
        entered += 0.05 * (np.array([0.1, -0.1]) - problem.boundary_fluxes()[0])
        assert [integral(storage[c] * dx) for c in range(2)] == pytest.approx(entered, abs=5e-9 * k)
        checked += problem.report.checked
    assert checked < 25


@pytest.mark.parametrize(
    "options", [{"tolerance": 1e-6}, {"layers": 2, "estimate": True}], ids=["tolerance", "basis"]
)
def test_a_large_stretch_of_a_uniform_body_has_its_closed_form(options):
    from scipy.optimize import brentq

    m = body(box("quadrilateral", 4), 2, "neo_hooke", c=lambda x: 1 + 0 * x[0], f=0, fixed=())
    m.hold(left, 0), m.hold(bottom, 1), m.hold(right, 0, 2.0)
    problem = m.problem(**options)
    problem.solve()

    def stress(a, b):
        J, mu, kappa = a * b, 1 / 2.6, 1 / 1.2
        return (
            mu * J ** (-2 / 3) * (a - (a * a + b * b + 1) / (3 * a)) + kappa / 2 * (J * J - 1) / a
        )

    force = stress(3.0, brentq(lambda b: stress(b, 3.0), 0.05, 1))
    error = abs(problem.boundary_fluxes()[2][0] / force + 1)
    assert error < (options.get("tolerance") or 1.3 * problem.report.estimated_flux_error) < 0.1


def test_a_large_bend_is_applied_in_steps():
    m = body(rectangle(COMM, [6, 1], [6, 1]), 4, "neo_hooke", c=lambda x: 1 + 0 * x[0], f=0)
    m.hold(lambda x: np.isclose(x[0], 6), 1, 5.5)
    problem = m.problem(tolerance=1e-6)
    found = problem.solve().copy()
    assert not problem.report.fallback
    exact = found.copy()
    reactions(m, exact)
    assert m.error(found, exact) < 1e-6


def test_the_preconditioner_follows_the_rotation_of_a_slender_beam():
    """With the first one kept throughout, each Newton step takes some 50 iterations."""
    coarse = rectangle(COMM, [40, 1], [20, 1])
    m = body(coarse, 2, "neo_hooke", c=lambda x: 1 + 0 * x[0], f=0)
    problem, steps, iterations = m.problem(tolerance=1e-4), 0, 0
    for load in 1e-5 * np.arange(1, 4):
        m.f.x.array[1::2] = -load
        problem.solve()
        steps += problem.report.sweeps
        iterations += problem.report.krylov_iterations
    exact = m.u.copy()
    reactions(m, exact)
    assert max_abs(exact.x.array) > 20 and m.error(m.u, exact) < 1e-4
    assert iterations < 12 * steps


@pytest.mark.parametrize("_", ["large", pytest.param("small", marks=pytest.mark.small)])
def test_a_straight_column_is_stable_only_below_eulers_load(_):
    m = body(
        rectangle(COMM, [10, 1], [10, 1]), 4, "neo_hooke", c=lambda x: 1 + 0 * x[0], f=0, fixed=()
    )
    m.hold(left, 0), m.hold(origin, 1)
    v, x = m.F.arguments()[0], ufl.SpatialCoordinate(m.meshes.fine)
    load, euler = fem.Constant(m.meshes.fine, 0.0), np.pi**2 / (1 - 0.3**2) / 12 / 20**2
    m.F += ufl.conditional(x[0] > 10 - 1e-9, load, 0) * v[0] * ufl.ds(degree=1)
    load.value = 0.9 * euler
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m.solve(tolerance=1e-4)
    load.value = 1.2 * euler
    with pytest.warns(lod.LodWarning, match="lost its stability"):
        m.solve(tolerance=1e-4)


def test_an_inverted_element_is_named():
    m = body(box("quadrilateral", 2), 2, "neo_hooke", f=0, fixed=[outside])
    m.g.interpolate(lambda x: np.array([-1.5 * x[0], 0 * x[0]]))
    with pytest.raises(lod.ConvergenceError, match=r"An element at \(.*\) is inverted"):
        m.solve(tolerance=1e-3)
    assert max_abs(m.u.x.array) == 0
