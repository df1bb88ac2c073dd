"""A Python program written against either release keeps working. Additions never fail here."""

import dataclasses
import importlib
import inspect
import json
import math
import runpy
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from pytest import approx

import lod_fenicsx as lod

SAMPLES = Path(__file__).parent / "samples"
NUMBERS = json.loads((SAMPLES / "program.json").read_text())
PROGRAM = runpy.run_path(str(SAMPLES / "program.py"))
Program, moment, solved = PROGRAM["Program"], PROGRAM["moment"], PROGRAM["solved"]
EXPLICIT, METHODS = PROGRAM["EXPLICIT"], PROGRAM["METHODS"]
SECOND = runpy.run_path(str(SAMPLES / "c95bd91/program.py"))
SECOND_NUMBERS = json.loads((SAMPLES / "c95bd91/program.json").read_text())

NAMES = """
    ConvergenceError Curve InputError LodError LodWarning MultiscaleBasis MultiscaleProblem
    NestedMesh Report ToleranceError laws
    EffectiveProperties TransientProblem effective
"""
REPORT_FIELDS = """
    converged dofs layers corrector_solver interpolation newton_iterations residual_norms jacobians
    computed_cells linearization_error relative_linearization_error cascade_errors estimated_error
    sweeps sweep_errors seconds
    estimated_flux_error fallback krylov_iterations checked steps checked_steps learned_functions
"""
EFFECTIVE_FIELDS = """
    tensor order boundary estimated_error voigt reuss phases percolates porosity tortuosity
    responses
"""


def released_problem(
    F,
    u,
    meshes,
    *,
    bcs=None,
    petsc_options=None,
    petsc_options_prefix="lod_",
    form_compiler_options=None,
    jit_options=None,
):
    """The keywords of `**method` are left out here, and tested by solving with them."""


def released_transient_problem(
    storage,
    F,
    u,
    meshes,
    *,
    bcs=None,
    time=None,
    set_data=None,
    step=None,
    step_tolerance=1e-3,
    scheme="bdf2",
    J=None,
    petsc_options=None,
    petsc_options_prefix="lod_",
    form_compiler_options=None,
    jit_options=None,
):
    """As above."""


def released_effective(
    F,
    u,
    meshes,
    boundary="periodic",
    *,
    gradients=(),
    tolerance=5e-5,
    form_compiler_options=None,
    jit_options=None,
):
    """It has no `**method`."""


# Each function has the released parameters of its name.
FIRST_SIGNATURES = {
    "NestedMesh": lambda coarse, refinement, *, cell_tags=None, facet_tags=None: 0,
    "NestedMesh.refine_tags": lambda self, tags: 0,
    "MultiscaleProblem": released_problem,
    "MultiscaleProblem.solve": lambda self: 0,
    "MultiscaleProblem.upscaled": lambda self: 0,
    "MultiscaleProblem.boundary_fluxes": lambda self: 0,
    "MultiscaleProblem.error_field": lambda self: 0,
    "MultiscaleProblem.linearization_error": lambda self: 0,
    "MultiscaleProblem.indicator": lambda self, at=None: 0,
    "MultiscaleProblem.update_basis": lambda self, tolerance=0, *, at=None: 0,
    "MultiscaleProblem.save_basis": lambda self, path: 0,
    "MultiscaleProblem.load_basis": lambda self, path: 0,
    "MultiscaleBasis.function": lambda self, point: 0,
    "MultiscaleBasis.corrector": lambda self, point: 0,
    "MultiscaleBasis.coarse_part": lambda self, function: 0,
    "MultiscaleBasis.matrix": lambda self: 0,
    "MultiscaleBasis.precondition": lambda self, pc: 0,
    "Curve": lambda x, y: 0,
    "Curve.__call__": lambda self, s: 0,
    "Curve.secant": lambda self, s: 0,
    "laws.saturating": lambda grad_u, c=1: 0,
    "laws.cubic": lambda grad_u, c=1: 0,
    "laws.richards": lambda u, grad_u, c=1, alpha=0.005: 0,
    "laws.p_laplacian": lambda grad_u, p, delta, c=1: 0,
    "laws.carreau": lambda grad_u, mu_0, mu_inf, time, n: 0,
    "laws.darcy_forchheimer": lambda grad_u, k, beta: 0,
    "laws.van_genuchten_mualem": lambda head, grad_u, k_s, alpha, n, connectivity=0.5: 0,
    "laws.gardner": lambda head, grad_u, k_s, alpha: 0,
    "laws.richards_conductivity": lambda u, alpha=0.005: 0,
    "laws.van_genuchten_conductivity": lambda head, alpha, n, connectivity=0.5: 0,
    "laws.gardner_conductivity": lambda head, alpha: 0,
    "laws.carreau_viscosity": lambda grad_u, mu_0, mu_inf, time, n: 0,
    "laws.forchheimer_conductivity": lambda grad_u, k, beta: 0,
    "laws.magnitude": lambda vector: 0,
    "laws.safe_power": lambda base, exponent: 0,
}
# These are new in c95bd91, or have gained a parameter.
SECOND_SIGNATURES = {
    "NestedMesh": lambda coarse, refinement, *, periodic=(): 0,
    "MultiscaleProblem": lambda F, u, meshes, *, J=None: 0,
    "MultiscaleBasis.function": lambda self, point, component=0: 0,
    "MultiscaleBasis.corrector": lambda self, point, component=0: 0,
    "TransientProblem": released_transient_problem,
    "TransientProblem.advance": lambda self, time: 0,
    "TransientProblem.boundary_fluxes": lambda self: 0,
    "effective": released_effective,
    "laws.van_genuchten_water_content": lambda head, theta_r, theta_s, alpha, n: 0,
    "laws.gardner_water_content": lambda head, theta_r, theta_s, alpha: 0,
    "laws.hooke": lambda grad_u, E, nu: 0,
    "laws.hooke_plane_stress": lambda grad_u, E, nu: 0,
    "laws.hencky": lambda grad_u, kappa, mu: 0,
    "laws.neo_hooke": lambda grad_u, mu, kappa: 0,
}
SIGNATURES = {"1c87bd3": FIRST_SIGNATURES, "c95bd91": SECOND_SIGNATURES}


def test_imports():
    starred = {}
    exec("from lod_fenicsx import *", starred)
    assert set(NAMES.split()) <= set(lod.__all__) & set(starred)
    assert importlib.import_module("lod_fenicsx.curves").Curve is lod.Curve
    assert importlib.import_module("lod_fenicsx.laws") is lod.laws


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in SIGNATURES for name in SIGNATURES[release]]
)
def test_signature(release, name):
    released = inspect.signature(SIGNATURES[release][name]).parameters
    present = inspect.signature(attrgetter(name)(lod)).parameters
    assert set(released) <= set(present)
    for position, old in enumerate(released.values()):
        new = present[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old
        assert old.kind is old.KEYWORD_ONLY or list(present)[position] == old.name, old
        assert old.default is old.empty or new.default == old.default, old
    for new in (present[added] for added in set(present) - set(released)):
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)


def test_error_hierarchy():
    bases = {
        lod.LodError: [Exception],
        lod.InputError: [lod.LodError, ValueError],
        lod.ConvergenceError: [lod.LodError, RuntimeError],
        lod.ToleranceError: [lod.ConvergenceError],
        lod.LodWarning: [UserWarning],
    }
    for error, classes in bases.items():
        assert all(issubclass(error, base) for base in classes), error
    assert not issubclass(lod.InputError, lod.ConvergenceError)
    assert not issubclass(lod.ConvergenceError, lod.InputError)


def test_errors_leave_u_unchanged():
    program = Program()
    program.u.x.array[:] = 0.25
    with pytest.raises(lod.InputError):
        program.problem(layers=-1)
    with pytest.raises(lod.ConvergenceError):
        program.problem(**EXPLICIT, petsc_options={"snes_max_it": 1}).solve()
    assert (program.u.x.array == 0.25).all()


def test_laws_have_their_documented_values():
    laws, g, head = lod.laws, ufl.as_vector([0.3, 0.4]), ufl.as_ufl(-2.0)
    richards = (1 - 1 / math.sqrt(2)) ** 2 / 2
    saturation = 10**-0.5
    mualem = saturation**0.5 * (1 - (1 - saturation**2) ** 0.5) ** 2
    carreau, forchheimer = 1 + 2 * 2**-0.25, 4 / (1 + 5)
    pairs = [
        (laws.magnitude(g), 0.5),
        (laws.saturating(g, 2)[0], 0.6 * (1 + 1.25**-0.5)),
        (laws.cubic(g, 2)[0], 2 * (0.3 + 0.009)),
        (laws.p_laplacian(g, 4, 0.1, 2)[0], 0.6 * 0.26),
        (laws.richards_conductivity(head, 0.5), richards),
        (laws.richards(head, g, 2, 0.5)[0], 0.6 * richards),
        (laws.carreau_viscosity(g, 3, 1, 2, 0.5), carreau),
        (laws.carreau(g, 3, 1, 2, 0.5)[0], 0.3 * carreau),
        (laws.forchheimer_conductivity(g, 2, 3), forchheimer),
        (laws.darcy_forchheimer(g, 2, 3)[0], 0.3 * forchheimer),
        (laws.van_genuchten_conductivity(head, 1.5, 2), mualem),
        (laws.van_genuchten_mualem(head, g, 2, 1.5, 2)[0], 0.6 * mualem),
        (laws.gardner_conductivity(head, 0.5), math.exp(-1)),
        (laws.gardner(head, g, 2, 0.5)[0], 0.6 * math.exp(-1)),
    ]
    assert [ufl.as_ufl(law)(()) for law, _ in pairs] == approx([value for _, value in pairs])


def test_the_later_laws_keep_their_values_and_are_words_of_formulas():
    assert SECOND["law_values"]() == approx(SECOND_NUMBERS["laws"], rel=1e-12)
    assert SECOND_NUMBERS["laws"].keys() <= lod.laws.FORMULA_FUNCTIONS.keys()


def test_curve_takes_arrays():
    curve = lod.Curve([0, 1, 2], [0, 2, 8])
    assert curve(np.array([0.0, 1.0, 2.0])) == approx([0, 2, 8])
    assert curve.secant(np.array([1.0, 2.0])) == approx([2, 4])


def test_nested_mesh_members():
    coarse = Program().meshes.coarse
    facets = mesh.locate_entities_boundary(coarse, 1, lambda x: np.isclose(x[0], 0))
    facet_tags = mesh.meshtags(coarse, 1, np.sort(facets), 7)
    cell_tags = mesh.meshtags(coarse, 2, np.arange(3, dtype=np.int32), 5)
    meshes = lod.NestedMesh(coarse, 2, cell_tags=cell_tags, facet_tags=facet_tags)
    assert meshes.coarse is coarse and meshes.refinement == 2
    assert meshes.fine.topology.index_map(2).size_global == 128
    assert (len(meshes.cell_tags.find(5)), len(meshes.facet_tags.find(7))) == (12, 8)
    assert np.array_equal(meshes.refine_tags(facet_tags).indices, meshes.facet_tags.indices)


def test_the_cascade_is_nearer_to_the_fine_solution_than_the_released_one():
    found = solved(Program().problem(**EXPLICIT | METHODS["cascade"]))
    now, before = np.abs(np.subtract([found, NUMBERS["cascade"]], NUMBERS["tolerance"])).max(axis=1)
    assert now < before / 2


@pytest.mark.parametrize("name", [name for name in METHODS if name != "cascade"])
def test_method_keyword_gives_the_released_solution(name):
    problem = Program().problem(**EXPLICIT | METHODS[name])
    assert solved(problem) == approx(NUMBERS[name], rel=1e-7)


@pytest.mark.parametrize("keywords", [{}, {"interpolation": "auto", "layers": None}])
def test_defaults_that_may_change_still_solve(keywords):
    problem = Program().problem(**keywords)
    assert solved(problem) == approx(NUMBERS["tolerance"], rel=0.05)
    assert problem.solver.getOptionsPrefix() == "lod_"


def test_a_tensor_and_a_point_of_ones_own():
    assert solved(Program().problem_with_own_tensor()) == approx(NUMBERS["own_tensor"], rel=1e-7)


def test_options_of_petsc_and_the_compilers():
    problem = Program().problem(
        **EXPLICIT,
        petsc_options={"snes_max_it": 17, "corrector_ksp_type": "preonly"},
        petsc_options_prefix="mine_",
        form_compiler_options={},
        jit_options={},
    )
    assert solved(problem) == approx(NUMBERS["defaults"], rel=1e-7)
    assert isinstance(problem.solver, PETSc.SNES) and problem.solver.getOptionsPrefix() == "mine_"
    assert (problem.solver.getTolerances()[3], problem.report.corrector_solver) == (17, "petsc")


def test_report():
    problem = Program().problem(**EXPLICIT, **METHODS["cascade"], tolerance=1e-4)
    assert problem.report is None
    problem.solve()
    report = problem.report
    assert isinstance(report, lod.Report)
    assert set(REPORT_FIELDS.split()) <= set(dataclasses.asdict(report))
    assert report.converged and (report.layers, report.interpolation) == (1, "l2")
    assert (report.dofs["coarse"], report.dofs["fine"]) == (15, 143)
    assert len(report.residual_norms) == report.newton_iterations + 1
    assert len(report.sweep_errors) == report.sweeps + 1 and report.estimated_error < 1e-4
    assert report.cascade_errors and {"basis", "solve"} <= set(report.seconds)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.layers = 2
    assert lod.Report(converged=True, dofs={}, layers=1, corrector_solver="petsc").sweeps == 0


def test_problem_members(tmp_path):
    program = Program()
    problem = program.problem(**EXPLICIT | {"estimate": True})
    assert problem.solve() is problem.u is program.u
    assert problem.report.computed_cells == 32
    assert np.linalg.norm(problem.error_field().x.array) == approx(problem.report.estimated_error)
    assert problem.linearization_error() == approx(problem.report.linearization_error)
    program.f.value = 3.0
    problem.solve()
    assert problem.report.computed_cells == 0 and sum(problem.boundary_fluxes()) == approx(3)
    problem.save_basis(str(tmp_path / "basis.lod"))
    problem.load_basis(str(tmp_path / "basis.lod"))
    assert problem.indicator().x.array == approx(np.zeros(32))
    values = np.sort(problem.indicator(at=program.u).x.array)
    assert problem.update_basis(values[-6:-4].mean(), at=program.u) == 5


def test_members_of_a_stored_basis():
    program = Program()
    problem = program.problem_with_own_tensor()
    problem.load_basis(SAMPLES / "program.lod")
    assert solved(problem) == approx(NUMBERS["own_tensor"], rel=1e-9)
    assert problem.report.computed_cells == 0
    basis, point = problem.basis, [0.5, 0.5]
    assert isinstance(basis, lod.MultiscaleBasis)
    assert basis.dimension == 15 and basis.points.shape == (15, 2) and basis.nbytes > 0
    functions = basis.function(point), basis.corrector(point), basis.coarse_part(program.u)
    assert all(isinstance(function, fem.Function) for function in functions)
    assert [moment(function) for function in functions] == approx(NUMBERS["basis"], rel=1e-9)
    column = int(np.linalg.norm(basis.points - point, axis=1).argmin())
    assert basis.matrix().getColumnVector(column).array == approx(functions[0].x.array)


def test_a_basis_preconditions():
    basis = Program().problem(**EXPLICIT).basis
    size = basis.matrix().getSize()[0]
    diagonal = np.linspace(1, 2, size)
    rows = np.arange(size + 1, dtype=PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(size, csr=(rows, rows[:-1], diagonal))
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-10)
    basis.precondition(ksp.getPC())
    x, b = matrix.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0 and x.array == approx(1 / diagonal)


@pytest.mark.parametrize("scheme", ["bdf2", "euler"])
def test_fixed_steps_give_the_released_solution(scheme):
    program = Program()
    problem = SECOND["in_time"](program, scheme)
    assert problem.u is program.u and problem.report.steps == 5
    found = [moment(problem.u), *problem.boundary_fluxes()]
    assert found == approx(SECOND_NUMBERS[scheme], rel=1e-7)


def test_effective_properties():
    result = SECOND["homogenized"](Program())
    assert isinstance(result, lod.EffectiveProperties)
    assert set(EFFECTIVE_FIELDS.split()) <= {field.name for field in dataclasses.fields(result)}
    assert np.asarray(result) == approx(np.array(SECOND_NUMBERS["tensor"]), abs=1e-8)
    assert (result.order, result.boundary) == (("x", "y"), "periodic")
    assert result.responses[0] == approx(result.tensor @ [1, 2])
