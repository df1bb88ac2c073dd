"""Seeded random problems that are hard for a multiscale method, with their exact solutions."""

import warnings
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from models import CELL_TYPES, COMM, DIMENSION, LAWS, Model, box, irregular, left, model, right
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter

import lod_fenicsx as lod

TOLERANCES = (1e-1, 1e-2, 1e-5)
MATERIALS = ("checkerboard", "blobs", "aligned", "wall", "fibres", "lognormal")


@dataclass
class Case:
    model: Model
    description: str


def two_phases(rng, shape, width=2.0):
    """An image of blobs that cover a quarter to a half of it."""
    noise = gaussian_filter(rng.normal(size=shape), width)
    return noise > np.quantile(noise, rng.uniform(0.5, 0.75))


def two_phase_model(cell_type, cells, refinement, contrast):
    """Flow through a box with inclusions whose conductivity is `contrast` times the matrix's."""
    size, dim = cells * refinement, DIMENSION[cell_type]
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(size,) * dim), 1.5)
    values = np.where(noise > np.quantile(noise, 0.7), contrast, 1.0)

    def c(x):
        return values[tuple((size * x[:dim]).astype(int))]

    m = model(box(cell_type, cells), refinement, c=c, f=0.0, fixed=[left, right])
    m.g.interpolate(lambda x: 1 - x[0])
    return m


def image_case(seed):
    """Grains or pores in 3D with a contrast of up to 1e8. It is too large to count as small."""
    rng, contrast = np.random.default_rng(seed), 10.0 ** (seed % 9)
    cells, refinement = ((6, 4), (4, 6), (3, 8))[seed % 3]
    noise = gaussian_filter(rng.normal(size=(24,) * 3), rng.uniform(0.6, 2))
    values = np.where(noise > np.quantile(noise, rng.uniform(0.3, 0.95)), contrast, 1.0)

    def c(x):
        return values[tuple((24 * x).astype(int))]

    m = model(box("hexahedron", cells), refinement, c=c, f=float(seed % 2), fixed=[left, right])
    m.g.interpolate(lambda x: 1 - x[0])
    return Case(m, f"image {seed}: {cells}x{refinement}, contrast {contrast:g}")


def material(rng, kind, cells, refinement, dim):
    """Values from 0 to 1 on the fine voxels. The coefficient is the contrast to that power."""
    shape = (cells * refinement,) * dim
    if kind == "checkerboard":
        return rng.random(shape)
    if kind == "blobs":
        return two_phases(rng, shape, rng.uniform(0.7, 3)).astype(float)
    if kind == "aligned":
        return np.kron(rng.random((cells,) * dim) < 0.4, np.ones((refinement,) * dim))
    if kind == "lognormal":
        noise = gaussian_filter(rng.normal(size=shape), 1.5)
        return (noise - noise.min()) / np.ptp(noise)
    values = np.zeros(shape)
    for _ in range(1 if kind == "wall" else rng.integers(2, 12)):
        place = [int(i) for i in rng.integers(0, shape[0], dim)]
        along = rng.integers(dim)
        if kind == "wall":
            place = [place[0] if axis == along else slice(None) for axis in range(dim)]
        else:
            place[along] = slice(*np.sort(rng.integers(0, shape[0] + 1, 2)))
        values[tuple(place)] = 1
    return values


def random_case(
    seed, cell_types=CELL_TYPES, laws=("linear", "saturating", "cubic", "quadratic_in_u")
):
    rng = np.random.default_rng(seed)
    cell_type, law, kind = (str(rng.choice(some)) for some in (cell_types, laws, MATERIALS))
    dim = DIMENSION[cell_type]
    cells = int(rng.integers(*{1: (3, 30), 2: (3, 11), 3: (2, 5)}[dim]))
    refinement = int(rng.integers(*{1: (2, 30), 2: (2, 10), 3: (2, 6)}[dim]))
    contrast, is_inverted = 10.0 ** rng.integers(0, 9), rng.random() < 0.5
    size = np.ones(3)
    size[rng.integers(dim)] = rng.choice([1, 1, 1, 10, 100, 1000]) ** rng.choice([-1.0, 1.0])
    is_regular = kind == "aligned" or rng.random() < 0.7
    coarse = box(cell_type, cells) if is_regular else irregular(cell_type, cells, seed)
    coarse.geometry.x[:] *= size
    meshes = lod.NestedMesh(coarse, refinement)
    fine = meshes.fine

    V, Q = fem.functionspace(fine, ("Lagrange", 1)), fem.functionspace(fine, ("DG", 0))
    u, g, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c, f, q = (fem.Function(Q) for _ in range(3))
    powers = material(rng, kind, cells, refinement, dim)
    values = contrast ** (1 - powers if is_inverted else powers)

    def at(x):
        voxels = np.minimum(x[:dim] / size[:dim, None] * len(values), len(values) - 1)
        return values[tuple(voxels.astype(int))]

    c.interpolate(at)
    # Gradients of about 1 make the laws nonlinear, and u of about 1 does so for k(u).
    length = size[0]
    height = 1.0 if law == "quadratic_in_u" else size[:dim].min()
    drive = str(rng.choice(["drop", "source", "both"]))
    sides = [lambda x: np.isclose(x[0] / length, 0), lambda x: np.isclose(x[0] / length, 1)]
    if drive != "drop":
        f.interpolate(lambda x: 10 * height / length**2 * (1 + np.sin(5 * x[0] / length)))
    if drive != "source":
        g.interpolate(lambda x: height * (1 - x[0] / length))
    F = (ufl.dot(LAWS[law](c, u), ufl.grad(v)) - f * v) * ufl.dx(degree=2)
    reaction, robin = 10.0 ** rng.uniform(-1, 6, 2) * rng.choice(
        [[0, 0], [0, 0], [1, 0], [0, 1], [1, 1]]
    )
    if reaction or robin:
        F += fem.Constant(fine, reaction / length**2) * u * v * ufl.dx(degree=2)
        ambient = fem.Constant(fine, 0.3 * height / length) * ufl.SpatialCoordinate(fine)[0]
        F += fem.Constant(fine, robin / length) * (u - ambient) * v * ufl.ds(degree=2)
    facets = [mesh.locate_entities_boundary(fine, dim - 1, side) for side in sides]
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim - 1, part)) for part in facets]
    bcs = bcs[: rng.integers(0, 3)] if robin else bcs
    description = (
        f"{seed}: {cell_type} {cells}x{refinement}{' irregular' * (not is_regular)}, {law}, "
        f"{kind}{' inverted' * is_inverted}, contrast {contrast:g}, size {size[:dim]}, {drive}, "
        f"reaction {reaction:.1g}, Robin {robin:.1g}, {len(bcs)} conditions"
    )
    return Case(Model(meshes, F, u, c, f, g, q, bcs), description)


def exact_solution(m, start):
    """The fine solution and its outflows, by DOLFINx and MUMPS alone, from a nearby start.

    The outflows are tested with discrete harmonic functions. Tested with the boundary nodes alone,
    they would lose up to eight digits in a good conductor.
    """
    u = start.copy()
    F = ufl.replace(m.F, {m.u: u})
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))
    ksp, step = PETSc.KSP().create(COMM), u.copy()
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")

    def assembled():
        vector = petsc.assemble_vector(residual)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return vector

    owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in m.bcs)]
    fixed = np.concatenate([np.zeros(0, int), *owned])
    for _ in range(6):
        matrix, load = petsc.assemble_matrix(jacobian, bcs=m.bcs), assembled()
        matrix.assemble()
        load.array[fixed] = 0
        ksp.setOperators(matrix)
        ksp.solve(load, step.x.petsc_vec)
        step.x.scatter_forward()
        u.x.array[:] -= step.x.array
    whole, outflows = petsc.assemble_matrix(jacobian), []
    whole.assemble()
    for dofs in owned:
        test, load = whole.createVecs()
        test.array[dofs] = 1
        whole.multTranspose(test, load)
        load.array[fixed] = 0
        inside = test.duplicate()
        ksp.solveTranspose(load, inside)
        outflows.append(-assembled().dot(test - inside))
    # The last Newton step tells how exact this solution is.
    return u, np.array(outflows), m.seminorm(step) / m.seminorm(u)


def true_errors(m, u, outflows, exact, exact_outflows):
    """The relative errors in H¹ and in the outflows."""
    worst = np.abs(exact_outflows - outflows).max(initial=0)
    return m.error(u, exact), worst / (np.abs(exact_outflows).max(initial=0) or 1)


def examine(case, **options):
    """The true errors of each tolerance, of the paper's method (None) and of the defaults."""
    m, runs = case.model, {}
    for tolerance in (*TOLERANCES, None, "default"):
        if tolerance == "default":
            m.u.x.array[:] = 0
            problem = lod.MultiscaleProblem(m.F, m.u, m.meshes, bcs=m.bcs, **options)
        else:
            problem = m.problem(tolerance=tolerance, estimate="auto", **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", lod.LodWarning)
            try:
                problem.solve()
            except lod.ConvergenceError as error:
                runs[tolerance] = {"failure": str(error)}
                continue
        report = problem.report
        runs[tolerance] = {
            "solution": (m.u.copy(), np.array(problem.boundary_fluxes())),
            "estimates": (report.estimated_error, report.estimated_flux_error),
            "fallback": report.fallback,
            "solver": report.linear_solver,
            "iterations": report.krylov_iterations,
            "warned": any(issubclass(w.category, lod.LodWarning) for w in caught),
        }
    solved = [runs[t]["solution"][0] for t in TOLERANCES if "solution" in runs[t]]
    if solved:
        *exact, uncertainty = exact_solution(m, solved[-1])
        for run in runs.values():
            if "solution" in run:
                run["errors"] = true_errors(m, *run.pop("solution"), *exact)
                run["uncertainty"] = uncertainty
    return runs
