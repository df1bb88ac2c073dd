"""MultiscaleProblem as a program meets it: later solves, options, and refusals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import COMM, PAPER, box, irregular, left, max_abs, model, rough, with_boundary_data
from petsc4py import PETSc

import lod_fenicsx as lod
from lod_fenicsx.lod.correctors import problems
from lod_fenicsx.runtime import petsc_options


def usual(law="saturating", n=4, **options):
    return with_boundary_data(model(box("triangle", n), 4, law, fixed=[left], **options))


def test_later_solves_reuse_the_basis_and_see_all_changes():
    m = usual()
    strength = fem.Constant(m.meshes.fine, 0.0)
    m.F += strength * m.u * ufl.TestFunction(m.u.function_space) * ufl.dx(degree=2)
    problem = m.problem()
    before, basis = problem.solve().copy(), problem.basis
    changes = [
        lambda: m.f.interpolate(lambda x: 2 * x[1]),
        lambda: m.g.interpolate(lambda x: 0.1 * np.cos(30 * x[1])),
        lambda: m.q.interpolate(lambda x: x[0] - 0.4),
        lambda: setattr(strength, "value", 3.0),
    ]
    for change in changes:
        change()
        assert problem.solve() is m.u
        after = m.u.copy()
        assert problem.basis is basis and problem.report.computed_cells == 0
        assert m.error(after, before) > 1e-2
        assert m.error(after, m.solve()) < 1e-9
        before = after


def test_a_solved_problem_stays_solved_and_zero_is_reached():
    m = usual()
    first = m.solve()
    problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **PAPER)
    assert m.error(problem.solve(), first) < 1e-10
    problem.solve()
    assert problem.report.newton_iterations == 0
    for data in (m.f, m.g, m.q):
        data.x.array[:] = 0
    assert max_abs(problem.solve().x.array) < 1e-13


def test_the_jacobian_is_reused_where_that_pays_and_renewed_where_not():
    for law, factor, reused in (("saturating", 1.2, True), ("cubic", 300.0, False)):
        m = usual(law, f=0.3)
        problem = m.problem()
        problem.solve()
        assert problem.report.jacobians == problem.report.newton_iterations
        m.f.x.array[:] *= factor
        second = problem.solve().copy()
        assert (problem.report.jacobians == 0) == reused
        assert m.error(second, m.solve(reuse_jacobian=False)) < 1e-9
        assert m.error(second, m.solve(reuse_jacobian=True)) < 1e-9


@pytest.mark.parametrize(
    ("flux_unit", "u_unit", "length"), [(1e-18, 1, 1), (1e12, 1e-9, 1), (1, 1e7, 1e-6)]
)
def test_the_stopping_rule_does_not_depend_on_units(flux_unit, u_unit, length):
    def solve(flux_unit, u_unit, length):
        coarse = mesh.create_rectangle(COMM, [[0, 0], [length, length]], (4, 4))
        m = model(coarse, 4, c=lambda x: rough()(x / length), f=8.0)
        scales = fem.Constant(m.meshes.fine, np.array([flux_unit, u_unit, length], float))
        v = ufl.TestFunction(m.u.function_space)
        flux = lod.laws.cubic(scales[2] / scales[1] * ufl.grad(m.u), m.c)
        m.F = scales[0] * (ufl.dot(flux, scales[2] * ufl.grad(v)) - m.f * v) * ufl.dx(degree=1)
        problem = m.problem()
        return max_abs(problem.solve().x.array) / u_unit, problem.report.newton_iterations

    assert solve(flux_unit, u_unit, length) == pytest.approx(solve(1, 1, 1), rel=1e-10)


def test_a_large_offset_in_u_converges_to_rounding():
    m = usual()
    plain = m.solve()
    m.g.x.array[:] += 1e6
    shifted = m.solve()
    assert max_abs(shifted.x.array - 1e6 - plain.x.array) < 1e-6


@pytest.mark.parametrize("formulation", ["galerkin", "petrov_galerkin"])
@pytest.mark.parametrize("solver", ["condensed", "petsc"])
def test_tiles_and_low_memory_mode_do_not_change_the_answer(formulation, solver, monkeypatch):
    m = with_boundary_data(
        model(
            irregular("triangle", 9 if solver == "condensed" else 3), 3, "saturating", fixed=[left]
        )
    )
    options = {"layers": 1, "formulation": formulation, "corrector_solver": solver}
    stored = m.problem(**options)
    expected = stored.solve().copy()
    monkeypatch.setattr(problems, "TILE_BYTES", 0)
    monkeypatch.setattr(problems, "LOW_MEMORY_BYTES", 0)
    for low_memory in (False, True):
        problem = m.problem(low_memory=low_memory, **options)
        assert m.error(problem.solve(), expected) < 1e-11
        assert m.error(problem.upscaled(), stored.upscaled()) < 1e-11
        assert problem.boundary_fluxes() == pytest.approx(stored.boundary_fluxes(), rel=1e-10)
    assert problem.basis.nbytes == 0


def test_a_users_tensor_and_point_are_used():
    m = usual(f=5.0)
    assert m.error(m.solve(linearization=m.c), m.solve()) < 1e-10
    assert m.error(m.solve(linearization=1.0), m.solve()) > 1e-2
    point, g = m.solve(), ufl.grad(m.u)
    tensor = m.c * (1 + 1 / ufl.sqrt(1 + ufl.dot(g, g))) * ufl.Identity(2)
    own = m.solve(linearization=tensor, linearize_at=point)
    assert m.error(own, m.solve(linearization="kacanov", linearize_at="lod")) < 1e-9


def test_auto_takes_the_weighted_operator_above_a_contrast_of_1000():
    def chosen(contrast, inside=True):
        jumps = lambda x: np.where(x[0] < (0.3 if inside else 0.5), contrast, 1.0)  # noqa: E731
        problem = usual("linear", c=jumps).problem()
        problem.solve()
        return problem.report.interpolation

    for inside in (True, False):
        assert [chosen(1000, inside), chosen(1001, inside)] == ["l2", "weighted"]


def test_default_layers_grow_with_the_logarithm_of_the_mesh_size():
    def layers(n):
        problem = model(box("interval", n), 2).problem()
        problem.solve()
        return problem.report.layers

    assert [layers(n) for n in (4, 8, 16, 64, 256)] == [1, 2, 2, 3, 4]


def test_petsc_options_reach_both_solvers_and_are_cleaned_up():
    m = usual(n=3)
    expected = m.solve()
    options = {"snes_rtol": 1e-2, "ksp_type": "cg", "pc_type": "jacobi"}
    problem = m.problem(petsc_options=options, petsc_options_prefix="mine_")
    problem.solve()
    assert problem.solver.getKSP().getType() == "cg"
    assert (
        problem.solver.getConvergedReason() == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE
    )
    assert 1e-9 < m.error(m.u, expected) < 1e-1
    assert len(options) == 3 and not any(
        key.startswith("mine_") for key in PETSc.Options().getAll()
    )
    split = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_corrector_pc_type": "cholesky",
    }
    split |= {"fieldsplit_multiplier_pc_type": "none"}
    problem = m.problem(petsc_options={f"corrector_{key}": value for key, value in split.items()})
    assert m.error(problem.solve(), expected) < 1e-9
    assert problem.report.corrector_solver == "petsc"
    with pytest.raises(lod.ConvergenceError, match="patch failed: DIVERGED"):
        m.solve(petsc_options={"corrector_pc_type": "none", "corrector_ksp_max_it": 2})
    with pytest.raises(lod.InputError, match="nonsense"):
        m.solve(petsc_options={"snes_type": "nonsense"})


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "newtontr"},
        {"snes_linesearch_type": "cp"},
        {"snes_type": "qn", "snes_max_it": 900},
    ],
    ids=str,
)
def test_other_nonlinear_solvers_find_the_same_solution(options):
    m = usual()
    assert m.error(m.solve(petsc_options=options), m.solve()) < 1e-9


def test_a_large_coarse_space_is_solved_iteratively(monkeypatch):
    m = usual(n=12)
    expected = m.solve()
    monkeypatch.setitem(petsc_options._LARGEST_DIRECT, 2, 100)
    problem = m.problem()
    assert m.error(problem.solve(), expected) < 1e-9
    assert problem.solver.getKSP().getPC().getType() == "gamg"
    problem = m.problem(tolerance=1e-6)
    assert m.error(problem.solve(), m.fine()) < 1e-6 and not problem.report.fallback


def test_no_convergence_is_an_error_and_leaves_u():
    m = usual("cubic", f=50.0)
    problem = m.problem(petsc_options={"snes_max_it": 2})
    m.u.x.array[:] = 0.25
    with pytest.raises(lod.ConvergenceError, match="DIVERGED_MAX_IT after 2"):
        problem.solve()
    assert not problem.report.converged
    assert (m.u.x.array == 0.25).all()


def test_a_problem_without_a_solution_is_never_called_converged():
    m = model(box("triangle", 4), 4, f=100.0)
    v, g = ufl.TestFunction(m.u.function_space), ufl.grad(m.u)
    m.F = (ufl.dot(g, ufl.grad(v)) / ufl.sqrt(1 + ufl.dot(g, g)) - m.f * v) * ufl.dx(degree=1)
    for reuse in (False, True):
        with pytest.raises(lod.ConvergenceError):
            m.solve(reuse_jacobian=reuse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": 2}, "layer is not an option.*Did you mean layers"),
        ({"layers": -1}, "layers must be a whole number"),
        ({"layers": 1.5}, "layers must be a whole number"),
        ({"formulation": "galerkn"}, "Did you mean galerkin"),
        ({"tolerance": 0}, "tolerance must be a positive number"),
        ({"update_tolerance": float("nan")}, "update_tolerance must be a number"),
        ({"update_tolerance": 0.1, "low_memory": True}, "only one"),
        ({"estimate": "yes"}, '"auto", true or false'),
        ({"mean": "zero"}, "mean must be a number"),
        ({"kind": "nest"}, "NonlinearProblem's kind is not supported"),
        ({"linearize_at": 3}, "linearize_at must be a scalar Function"),
        ({"linearization": [1, 2]}, "UFL expression"),
        ({"linearization": np.eye(3)}, "shape"),
        ({"linearization": -1.0}, "not positive definite"),
        ({"linearization": "kacanov"}, r"needs a flux written as conductivity \* grad"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(lod.InputError, match=message):
        usual("cubic").solve(**options)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("c", -1.0, r"not positive definite at \("),
        ("c", np.nan, "NaN"),
        ("f", np.inf, "NaN or infinite"),
        ("u", np.nan, "u has values that are NaN"),
        ("g", np.nan, "Dirichlet data"),
    ],
)
def test_bad_data_on_one_rank_is_refused_on_all(name, value, message):
    m = with_boundary_data(model(box("triangle", 4), 4, "saturating"))
    problem = m.problem()
    if COMM.rank == COMM.size - 1:
        getattr(m, name).x.array[:] = value
    with pytest.raises(lod.InputError, match=message):
        problem.solve()


def test_a_coefficient_that_turns_negative_after_the_basis_is_refused():
    m = usual("linear")
    problem = m.problem()
    problem.solve()
    m.c.x.array[:3] = -0.01
    with pytest.raises(lod.InputError, match="not positive definite"):
        problem.solve()


def test_the_p_laplacian_at_zero_says_what_to_change():
    m = usual()
    v, g = ufl.TestFunction(m.u.function_space), ufl.grad(m.u)
    m.F = (ufl.dot(g, g) * ufl.dot(g, ufl.grad(v)) - v) * ufl.dx(degree=1)
    for point in ("zero", "coarse_fem"):
        with pytest.raises(lod.LodError, match=r"regularise.*linearize_at|first guess"):
            m.solve(linearize_at=point)


def test_a_pure_neumann_problem_is_refused():
    with pytest.raises(lod.InputError, match=r"singular.*Neumann.*mean"):
        model(box("triangle", 4), 4, "quadratic_in_u", fixed=[]).solve()


def test_unsupported_elements_integrals_and_meshes_are_refused():
    m = usual()
    fine, V = m.meshes.fine, m.u.function_space
    v, w = ufl.TestFunction(V), ufl.TrialFunction(V)
    for element in (("Lagrange", 3), ("DG", 1), ("Lagrange", 1, (2, 2))):
        u = fem.Function(fem.functionspace(fine, element))
        with pytest.raises(lod.InputError, match="element of u is not supported"):
            lod.MultiscaleProblem(
                ufl.inner(u, ufl.TestFunction(u.function_space)) * ufl.dx, u, m.meshes
            )
    coarse = fem.Function(fem.functionspace(m.meshes.coarse, ("Lagrange", 1)))
    with pytest.raises(lod.InputError, match=r"must live on meshes\.fine"):
        lod.MultiscaleProblem(m.F, coarse, m.meshes)
    coarse_tags = mesh.meshtags(m.meshes.coarse, 2, np.zeros(1, np.int32), 1)
    forms = {
        "interior_facet": m.F + ufl.jump(m.u) * ufl.jump(v) * ufl.dS,
        "must be a residual": w * v * ufl.dx,
        "linear in the test function": m.F + m.u * ufl.dx,
        "no term in which a flux": m.u * v * ufl.dx,
        r"not on meshes\.fine": m.F + coarse * v * ufl.dx(domain=fine),
        "no subdomain_data": m.F + v * ufl.dx(4),
        "refine_tags": m.F + v * ufl.dx(1, subdomain_data=coarse_tags),
    }
    for message, F in forms.items():
        with pytest.raises(lod.InputError, match=message):
            lod.MultiscaleProblem(F, m.u, m.meshes, bcs=m.bcs)


def test_neumann_data_follows_a_rescaled_coefficient_on_the_old_basis():
    m = usual("linear")
    problem = m.problem()
    problem.solve()
    m.c.x.array[:] *= 50
    rescaled = problem.solve().copy()
    assert m.error(rescaled, m.solve()) < 1e-9
