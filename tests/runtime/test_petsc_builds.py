"""Solves with a PETSc that is old, that lacks MUMPS, or whose MUMPS runs short of memory."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import python
from petsc4py import PETSc
from scipy import sparse

import lod_fenicsx as lod
from lod_fenicsx.cli.petsc_options import warn_of_unused
from lod_fenicsx.nonlinear.plain import solve_fine
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.petsc_versions import SummedMatrix

COMM = MPI.COMM_WORLD


def without(base, *names):
    def missing(_):
        raise AttributeError

    return type(base.__name__, (base,), dict.fromkeys(names, property(missing)))


def pretend_petsc_3_20(monkeypatch):
    """Hide the names that the package knows and petsc4py 3.20.0 lacks."""
    reasons = PETSc.SNES.ConvergedReason
    if hasattr(reasons, "DIVERGED_FUNCTION_NANORINF"):
        code = reasons.DIVERGED_FUNCTION_NANORINF
        monkeypatch.delattr(reasons, "DIVERGED_FUNCTION_NANORINF")
        monkeypatch.setattr(reasons, "DIVERGED_FNORM_NAN", code, raising=False)
    monkeypatch.delattr(PETSc, "UNLIMITED", raising=False)
    monkeypatch.setattr(PETSc, "SNES", without(PETSc.SNES, "setDivergenceTolerance"))
    monkeypatch.setattr(PETSc, "Options", without(PETSc.Options, "used"))
    pretend_no_coo(monkeypatch)


def pretend_no_coo(monkeypatch):
    monkeypatch.setattr(PETSc, "Mat", without(PETSc.Mat, "setPreallocationCOO", "setValuesCOO"))


def form(cells=6, scale=1.0, source=50.0):
    meshes = lod.NestedMesh(mesh.create_unit_square(COMM, cells, cells), 2)
    V = fem.functionspace(meshes.fine, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k, f = fem.Constant(meshes.fine, scale), fem.Constant(meshes.fine, source)
    x = ufl.SpatialCoordinate(meshes.fine)
    F = k * (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u + u**3 - f * x[0]) * v) * ufl.dx
    return F, u, meshes


def solution(cells=6, scale=1.0, source=50.0, **method):
    F, u, meshes = form(cells, scale, source)
    lod.MultiscaleProblem(F, u, meshes, **{"estimate": False, "cascade": 0} | method).solve()
    return u.x.array


def fine_solution(cells=6, scale=1.0, **options):
    F, u, _ = form(cells, scale)
    solve_fine(F, u, [], PetscOptions("reference_", options))
    return u.x.array


def test_petsc_3_20_solves_and_fails_alike(monkeypatch):
    expected = solution(), fine_solution()
    pretend_petsc_3_20(monkeypatch)
    np.testing.assert_allclose((solution(), fine_solution()), expected, rtol=1e-10)
    with pytest.raises(lod.ConvergenceError, match="DIVERGED_MAX_IT"):
        solution(petsc_options={"snes_max_it": 1})
    with pytest.raises(lod.InputError, match=r"NaN|finite"):
        solution(source=np.nan)
    warn_of_unused(COMM, {"lod_snes_monitor": None})


@pytest.mark.parametrize("has_coo", [True, False], ids=["new", "old"])
def test_summed_matrix(monkeypatch, has_coo):
    """The last unknown is fixed, and a second rank owns no row."""
    if not has_coo:
        pretend_no_coo(monkeypatch)
    term = sparse.csr_array([[1.0, 2, 3], [0, 4, 5], [6, 7, 8]])
    unknowns = np.array([1, 0, -1], PETSc.IntType)
    summed = SummedMatrix(COMM, (2 * (COMM.rank == 0), 2), unknowns, term.indptr, term.indices)
    for factor in 1.0, 3.0:
        summed.assemble(factor * term.data)
        if COMM.rank == 0:
            expected = factor * COMM.size * np.array([[4, 0], [2, 1]])
            np.testing.assert_array_equal(summed.matrix[:, :], expected)


@pytest.mark.parametrize("packages", [(), ("superlu_dist",)], ids=["bare", "superlu"])
def test_without_mumps(monkeypatch, packages):
    """The tiny coefficient is a permeability in m²."""
    methods = {}, {"corrector_solver": "petsc"}, {"tolerance": 1e-9}
    expected = [*(solution(**method) for method in methods), fine_solution()]
    packages = list(filter(PETSc.Sys.hasExternalPackage, packages))
    has_package = {"hasExternalPackage": staticmethod(packages.__contains__)}
    monkeypatch.setattr(PETSc, "Sys", type("Sys", (PETSc.Sys,), has_package))
    found = [*(solution(scale=1e-18, **method) for method in methods), fine_solution(scale=1e-18)]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    problem = lod.MultiscaleProblem(*form(), solve_in="basis")
    assert problem.solver.getKSP().getPC().getFactorSolverType() != "mumps"


def test_mumps_gets_more_workspace():
    short = {"mat_mumps_icntl_14": -90}
    np.testing.assert_allclose(solution(16, petsc_options=short), solution(16), rtol=1e-10)
    np.testing.assert_allclose(fine_solution(16, **short), fine_solution(16), rtol=1e-10)
    short = {"corrector_mat_mumps_icntl_14": -90}
    np.testing.assert_allclose(solution(petsc_options=short), solution(), rtol=1e-10)
    short = {"fine_coarse_mat_mumps_icntl_14": -90}
    problem = lod.MultiscaleProblem(*form(16), tolerance=1e-6, petsc_options=short)
    problem.solve()
    assert not problem.report.fallback


def test_mumps_out_of_memory_is_no_singular_jacobian():
    one_megabyte = {"mat_mumps_icntl_23": 1}
    with pytest.raises(lod.ConvergenceError, match="MUMPS ran out of memory"):
        solution(24, layers=3, petsc_options=one_megabyte)
    with pytest.raises(lod.ConvergenceError, match="MUMPS ran out of memory"):
        fine_solution(64, **one_megabyte)


@pytest.mark.ranks
@pytest.mark.slow
def test_on_two_ranks():
    result = python(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-m",
        "not ranks",
        ranks=2,
        timeout=200,
    )
    assert result.stdout.count("passed") == 2
