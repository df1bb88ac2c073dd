"""The measurements of gradients.py, on one rank: ours, and the same adjoints in plain DOLFINx."""

import math
import re
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from measure import timed
from peer import PREFIXES, settings
from petsc4py import PETSc
from problems import unit_box
from scipy import sparse
from scipy.ndimage import gaussian_filter

import lod_fenicsx as lod

SHARP = 1e-8
STEPS, END = 16, 0.02
#: The peers solve for this many rows at a time. Blocks of 16 and of 64 were no faster.
BLOCK = 32
_NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


class Aquifer:
    """A lognormal field with σ = 1.5 that is correlated over 4 fine cells, and u = 0 around it."""

    def __init__(self, cell: str, cells: int, refinement: int, is_warm_up: bool = False) -> None:
        self.meshes, self.is_warm_up = lod.NestedMesh(unit_box(cell, cells), refinement), is_warm_up
        fine, size = self.meshes.fine, cells * refinement
        self.dim = dim = fine.topology.dim
        self.V, Q = fem.functionspace(fine, ("Lagrange", 1)), fem.functionspace(fine, ("DG", 0))
        self.u, self.v, self.logk = fem.Function(self.V), ufl.TestFunction(self.V), fem.Function(Q)
        noise = gaussian_filter(np.random.default_rng(0).normal(size=(size,) * dim), 2)
        self.centres = Q.tabulate_dof_coordinates()[:, :dim]
        self.logk.x.array[:] = 1.5 / noise.std() * noise[tuple((size * self.centres).astype(int).T)]
        is_outer = np.abs(self.V.tabulate_dof_coordinates()[:, :dim] - 0.5) > 0.5 - 1e-9
        self.outer = np.flatnonzero(is_outer.any(axis=1)).astype(np.int32)
        self.bcs, self.dx = [fem.dirichletbc(0.0, self.outer, self.V)], ufl.dx(degree=2)
        self.misfit = (self.u - ufl.SpatialCoordinate(fine)[0]) ** 2 * self.dx

    def residual(self, law: str = "gradient") -> ufl.Form:
        """The paper's periodic law, or one whose conductivity grows with the head."""
        g = ufl.grad(self.u)
        factor = 1 + 1 / ufl.sqrt(1 + ufl.dot(g, g)) if law == "gradient" else 1 + self.u**2
        flux = ufl.exp(self.logk) * factor * g
        return (ufl.dot(flux, ufl.grad(self.v)) - 20 * self.v) * self.dx

    def problem(self, law: str = "gradient", **options: Any) -> lod.MultiscaleProblem:
        return lod.MultiscaleProblem(
            self.residual(law), self.u, self.meshes, bcs=self.bcs, **options
        )

    def zones(self, count: int) -> lod.Zones:
        """Equal boxes, of which the first axes have twice as many if need be."""
        bits = np.bincount(np.arange(int(math.log2(count))) % self.dim)
        places = (2**bits * self.centres).astype(int)
        return lod.Zones(self.logk, np.ravel_multi_index(places.T, 2**bits))

    def points(self, count: int) -> np.ndarray:
        return np.random.default_rng(1).uniform(
            0.02, 0.98, (min(count, 12) if self.is_warm_up else count, self.dim)
        )


def _error(found: np.ndarray, true: np.ndarray) -> float:
    """The largest relative error of a row."""
    return float(np.max(np.linalg.norm(found - true, axis=-1) / np.linalg.norm(true, axis=-1)))


def _ksp(matrix: PETSc.Mat, options: dict[str, Any]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix := next(PREFIXES))
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    return ksp


def _compiled(*forms: ufl.Form) -> list[fem.Form]:
    return [fem.form(form, jit_options=_NATIVE) for form in forms]


def _hypre(
    a: Aquifer, F: ufl.Form, times: list[np.ndarray], true: np.ndarray, error: float
) -> float:
    """The least time of a plain adjoint with this error. Its preconditioner is there already.

    Args:
        F: The residual, in time with the storage of an Euler step.
        times: The solution after each step, or the one steady solution.
    """
    z, later = fem.Function(a.V), fem.Function(a.V)
    load = ufl.derivative(a.misfit, a.u)
    if len(times) > 1:
        load += STEPS / END * later * a.v * a.dx
    by_field = ufl.derivative(ufl.action(F, z), a.logk)
    J, load, by_field = _compiled(ufl.adjoint(ufl.derivative(F, a.u)), load, by_field)
    (A := petsc.assemble_matrix(J, a.bcs)).assemble()

    def gradient(ksp: PETSc.KSP) -> np.ndarray:
        found = np.zeros(len(true))
        for u in times[::-1]:
            a.u.x.array[:], later.x.array[:] = u, z.x.array
            A.zeroEntries()
            petsc.assemble_matrix(A, J, a.bcs).assemble()
            (b := fem.assemble_vector(load)).array[a.outer] = 0.0
            ksp.solve(b.petsc_vec, z.x.petsc_vec)
            fem.assemble_vector(found, by_field)
        return -found

    best = math.inf
    for name in ("hypre", "hypre-aggressive"):
        ksp = _ksp(A, settings(name, a.dim) | {"ksp_type": "cg", "ksp_initial_guess_nonzero": True})
        ksp.getPC().setReusePreconditioner(True)
        for rtol in 0.01 / 3.0 ** np.arange(1 if a.is_warm_up else 10):
            ksp.setTolerances(rtol=rtol)
            z.x.array[:] = 0.0
            seconds, found = timed(lambda ksp=ksp: gradient(ksp))
            if _error(found, true) <= error:
                best = min(best, seconds)
                break
    return best


def steady(a: Aquifer) -> dict[str, float]:
    """A first solve from zero, its gradient, and the gradient after the field has changed a bit."""
    problem = a.problem()
    solve, _ = timed(problem.solve)
    first, _ = timed(lambda: problem.gradient([a.misfit], [a.logk]))
    a.logk.x.array[:] += 0.2 * np.sin(9 * a.centres[:, 0])
    problem.solve()
    later, (found,) = timed(lambda: problem.gradient([a.misfit], [a.logk]))
    (problem := a.problem(tolerance=SHARP)).solve()
    (true,) = problem.gradient([a.misfit], [a.logk])
    peer = _hypre(a, a.residual(), [a.u.x.array.copy()], true, error := _error(found, true))
    return {"solve": solve, "first": first, "later": later, "error": error, "peer": peer}


def in_time(a: Aquifer) -> dict[str, float]:
    """Euler steps on the fine mesh from u = 0, with a misfit after each."""
    storage, found, solutions = a.u * a.v * a.dx, {}, []
    for tolerance in (1e-3, 1e-6):
        a.u.x.array[:], solutions[:] = 0.0, []
        options = {"step": END / STEPS, "scheme": "euler", "check": "always", "record": True}
        problem = lod.TransientProblem(
            storage, a.residual(), a.u, a.meshes, bcs=a.bcs, tolerance=tolerance, **options
        )
        run = 0.0
        for time in END / STEPS * np.arange(1, 3 if a.is_warm_up else STEPS + 1):
            run += timed(lambda: problem.advance(time))[0]  # noqa: B023
            solutions.append(a.u.x.array.copy())
        seconds, (gradient,) = timed(lambda: problem.gradient([a.misfit], [a.logk]))  # noqa: B023
        found = found or {"run": run, "gradient": seconds, "rough": gradient}
    error = _error(found.pop("rough"), gradient)
    F = a.residual() + STEPS / END * storage
    return found | {"error": error, "peer": _hypre(a, F, solutions, gradient, error)}


def memory(a: Aquifer) -> dict[str, list[float]]:
    """Each gradient has a quantity with a new Function. Further solves would add learned ones."""
    (problem := a.problem()).solve()
    sizes = []
    for count in range(1, 3 if a.is_warm_up else 201):
        (target := fem.Function(a.V)).x.array[:] = count
        problem.gradient([(a.u - target) ** 2 * a.dx], [a.logk])
        if count in (10, 100, 200):
            status = Path("/proc/self/status").read_text()
            sizes.append(int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) // 1024)
    return {"mebibytes": sizes}


def ours(a: Aquifer, law: str, path: str) -> dict[str, float]:
    """The sensitivities after a default solve. They are saved with a sharp solution."""
    (problem := a.problem(law)).solve()
    probes, zones = [lod.Probe(point) for point in a.points(1000)], a.zones(1024)
    if a.is_warm_up:
        problem._derivatives.sensitivities(problem._solver, probes, zones, 0.01, "basis")
    seconds, rows = timed(lambda: problem.sensitivities(probes, zones))
    a.problem(law, tolerance=SHARP).solve()
    np.savez(path + "-small" * a.is_warm_up, rows=rows, u=a.u.x.array)
    return {"seconds": seconds}


def factored(a: Aquifer, law: str, path: str, package: str) -> dict[str, float]:
    """A factorization that solves for blocks of rows, and the worst of our rows beside those."""
    saved = np.load(path + "-small.npz" * a.is_warm_up)
    a.u.x.array[:], points, labels = saved["u"], a.points(1000), a.zones(1024).labels
    F = a.residual(law)
    J, by_field = _compiled(ufl.adjoint(ufl.derivative(F, a.u)), ufl.derivative(F, a.logk))
    loads = _probe_loads(a, points)

    def sensitivities() -> np.ndarray:
        (A := petsc.assemble_matrix(J, a.bcs)).assemble()
        options = {"pc_type": "cholesky" if law == "gradient" else "lu", "ksp_type": "preonly"}
        A.setOption(PETSc.Mat.Option.SPD, law == "gradient")
        ordering = {"mat_mumps_icntl_7": 2 if a.dim == 2 else 5} if package == "mumps" else {}
        ksp = _ksp(A, options | ordering | {"pc_factor_mat_solver_type": package})
        zones = sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
        B = (fem.assemble_matrix(by_field).to_scipy() @ zones).T.tocsc()
        rows, sizes = [], (A.size[0], BLOCK)
        b, z = (PETSc.Mat().createDense(sizes, comm=A.comm).setUp() for _ in range(2))
        for start in range(0, len(points), BLOCK):
            block = loads[start : start + BLOCK].tocoo()
            b.zeroEntries()
            b.getDenseArray()[block.col, block.row] = block.data
            b.assemble(), z.assemble()
            ksp.matSolve(b, z)
            rows += [-(B @ column) for column in z.getDenseArray().T[: block.shape[0]]]
        return np.array(rows)

    seconds, rows = timed(sensitivities)
    return {"seconds": seconds, "error": _error(saved["rows"], rows)}


def _probe_loads(a: Aquifer, points: np.ndarray) -> sparse.csr_array:
    fine, padded = a.meshes.fine, np.pad(points, ((0, 0), (0, 3 - a.dim)))
    near = geometry.compute_collisions_points(geometry.bb_tree(fine, a.dim), padded)
    cells = geometry.compute_colliding_cells(fine, near, padded)
    loads = sparse.lil_array((len(points), len(a.u.x.array)))
    for row, point in enumerate(points):
        cell = cells.links(row)[0]
        corners = fine.geometry.x[fine.geometry.dofmaps[0][cell], : a.dim]
        reference = fine.geometry.cmaps[0].pull_back(point[None], corners)
        shares = a.V.element.basix_element.tabulate(0, reference).ravel()
        loads[row, a.V.dofmap.list[cell]] = shares * ~np.isin(a.V.dofmap.list[cell], a.outer)
    return loads.tocsr()


def ways(a: Aquifer, rows: str, columns: str) -> dict[str, float]:
    """Each way by itself, and the choice. A way of over 40 solves is timed on 8 and 32 of them."""
    (problem := a.problem()).solve()
    probes = [lod.Probe(point) for point in a.points(int(rows))]
    count = 16 if a.is_warm_up else int(columns)

    def seconds(way: str | None, probes: list, zones: lod.Zones) -> float:
        derivatives = problem._derivatives
        return timed(lambda: derivatives.sensitivities(problem._solver, probes, zones, 0.01, way))[
            0
        ]

    def extrapolated(few: float, more: float, count: int) -> float:
        return more + (count - 32) * (more - few) / 24

    zones = a.zones(count)
    seconds("adjoint", probes[:1], zones)
    found = {"auto": seconds(None, probes, zones), "basis": seconds("basis", probes, zones)}
    if len(probes) <= 40:
        found["adjoint"] = seconds("adjoint", probes, zones)
    else:
        times = (seconds("adjoint", probes[:n], zones) for n in (8, 32))
        found["adjoint"] = extrapolated(*times, len(probes))
    if count <= 40:
        return found | {"forward": seconds("forward", probes, zones)}
    times = (seconds("forward", probes, a.zones(n)) for n in (8, 32))
    return found | {"forward": extrapolated(*times, count)}
