"""Small problems for the tests. All work on any number of ranks."""

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.spatial import Delaunay

import lod_fenicsx as lod
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import checked_task

COMM = MPI.COMM_WORLD
# This asks for the paper's method if no tolerance is given, and changes nothing if one is.
PAPER = {"formulation": "galerkin"}
CELL_TYPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
DIMENSION = dict(zip(CELL_TYPES, [1, 2, 2, 3, 3], strict=True))
EXAMPLES = Path(lod.__file__).parent / "examples"
LAWS = {
    "linear": lambda c, u: c * ufl.grad(u),
    "saturating": lambda c, u: lod.laws.saturating(ufl.grad(u), c),
    "cubic": lambda c, u: lod.laws.cubic(ufl.grad(u), c),
    "richards": lambda c, u: lod.laws.richards(u, ufl.grad(u), c),
    "quadratic_in_u": lambda c, u: c * (1 + u**2) * ufl.grad(u),
}


def reference_rows(name):
    with (Path(__file__).parents[1] / "reference" / name).open() as file:
        return list(csv.DictReader(file))


def box(cell_type, n, comm=COMM):
    if cell_type == "interval":
        return mesh.create_unit_interval(comm, n)
    create = mesh.create_unit_square if DIMENSION[cell_type] == 2 else mesh.create_unit_cube
    return create(comm, *[n] * DIMENSION[cell_type], mesh.CellType[cell_type])


def square_on_the_last_rank(n):
    def to_the_last(comm, parts, dual_graph, ghosting):
        return graph.adjacencylist(np.full(dual_graph.num_nodes, parts - 1, np.int32))._cpp_object

    partitioner = mesh.create_cell_partitioner(to_the_last, mesh.GhostMode.none, 2)
    return mesh.create_unit_square(COMM, n, n, partitioner=partitioner)


def irregular(cell_type, n, seed=0):
    """The unit box with moved vertices, and cells that list them in mixed orders.

    Triangles are Delaunay's, so that vertices differ in their number of neighbours.
    """
    rng, dim, regular = (
        np.random.default_rng(seed),
        DIMENSION[cell_type],
        box(cell_type, n, MPI.COMM_SELF),
    )
    points, cells = regular.geometry.x[:, :dim].copy(), regular.geometry.dofmaps[0].astype(np.int64)
    inner = np.abs(points - 0.5) < 0.5 - 1e-9
    points += (
        inner * rng.uniform(-1, 1, points.shape) * (0.35 if cell_type == "triangle" else 0.15) / n
    )
    if cell_type == "triangle":
        cells = Delaunay(points).simplices.astype(np.int64)
    for cell in cells:
        if len(cell) == dim + 1:
            rng.shuffle(cell)
        else:
            turned = cell.reshape((2,) * dim).transpose(rng.permutation(dim))
            cell[:] = np.flip(turned, tuple(np.flatnonzero(rng.random(dim) < 0.5))).flatten()
    part = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,)))
    return mesh.create_mesh(COMM, cells[part], domain, points[part])


def rough(cells=16, contrast=10.0, seed=1):
    """A random checkerboard."""
    values = contrast ** -np.random.default_rng(seed).random((cells,) * 3)
    return lambda x: values[tuple(np.minimum((x + 1e-7) * cells, cells - 1).astype(int))]


def everywhere(x):
    return np.ones(x.shape[1], bool)


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def max_abs(array):
    return COMM.allreduce(np.abs(array).max(initial=0), op=MPI.MAX)


@dataclass
class Model:
    """-div(law) = f with u = g on some of the boundary, and the inflow q on the rest."""

    meshes: lod.NestedMesh
    F: ufl.Form
    u: fem.Function
    c: fem.Function
    f: fem.Function
    g: fem.Function
    q: fem.Function
    bcs: list

    def problem(self, **options):
        """From u = 0: to a given tolerance, or else by the paper's method without an estimate."""
        self.u.x.array[:], options = 0, PAPER | {"estimate": False} | options
        return lod.MultiscaleProblem(self.F, self.u, self.meshes, bcs=self.bcs, **options)

    def inside(self, F=None, **options):
        """The inner solver, for tests of its parts."""
        forms = Forms(self.F if F is None else F, self.u)
        options = PAPER | {"estimate": False} | options
        return Solver(checked_task(forms, self.meshes, self.bcs, options))

    def fix(self, where, value):
        """Add a Dirichlet condition at the fine nodes that `where` selects."""
        V = self.u.function_space
        self.bcs.append(fem.dirichletbc(float(value), fem.locate_dofs_geometrical(V, where), V))

    def solve(self, **options):
        return self.problem(**options).solve().copy()

    def fine(self):
        """By DOLFINx alone."""
        u = fem.Function(self.u.function_space)
        options = {
            "snes_rtol": 1e-13,
            "snes_atol": 1e-13,
            "snes_stol": 1e-11,
            "ksp_type": "preonly",
        }
        options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        F = ufl.replace(self.F, {self.u: u})
        fine = NonlinearProblem(
            F, u, bcs=self.bcs, petsc_options=options, petsc_options_prefix="fine_"
        )
        for bc in self.bcs:
            bc.set(u.x.array)
        fine.solve()
        assert fine.solver.getConvergedReason() > 0
        return u

    def seminorm(self, w):
        return np.sqrt(integral(ufl.dot(ufl.grad(w), ufl.grad(w)) * ufl.dx(degree=2)))

    def l2_norm(self, w):
        return np.sqrt(integral(w**2 * ufl.dx(degree=2)))

    def error(self, u, reference, norm=None):
        norm, difference = norm or self.seminorm, u.copy()
        difference.x.array[:] -= reference.x.array
        return norm(difference) / norm(reference)


def model(coarse, refinement, law="linear", c=None, f=1.0, fixed=(everywhere,), degree=2, order=1):
    """`degree` is that of the quadrature, and `order` that of the element."""
    meshes = coarse if refinement is None else lod.NestedMesh(coarse, refinement)
    fine = meshes.fine
    V, Q = fem.functionspace(fine, ("Lagrange", order)), fem.functionspace(fine, ("DG", 0))
    u, g = fem.Function(V), fem.Function(V)
    coefficient, source, q = (fem.Function(Q) for _ in range(3))
    coefficient.interpolate(c or rough())
    source.interpolate(f if callable(f) else lambda x: np.full(x.shape[1], f))
    v, dim = ufl.TestFunction(V), fine.topology.dim
    F = (ufl.dot(LAWS[law](coefficient, u), ufl.grad(v)) - source * v) * ufl.dx(degree=degree)
    F -= q * v * ufl.ds(degree=order)
    facets = [mesh.locate_entities_boundary(fine, dim - 1, part) for part in fixed]
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim - 1, part)) for part in facets]
    return Model(meshes, F, u, coefficient, source, g, q, bcs)


def with_boundary_data(m):
    """Oscillating Dirichlet and Neumann data."""
    m.g.interpolate(lambda x: 0.3 * x[0] + 0.05 * np.sin(17 * x[1] + 11 * x[2] + 1))
    m.q.interpolate(lambda x: 0.2 * np.cos(23 * x[0] + 5 * x[2]))
    return m


def paper_model(case, cells):
    """A case of the reference numbers, at h = 1/256."""
    coarse = box("triangle", cells)
    if case.startswith("periodic"):
        amplitude, wave = (10 if case.endswith("1") else 100), 64 * np.pi

        def c(x):
            above, below = 1.1 + np.pi / 3 + np.sin(wave * x[0]), 1.1 + np.sin(wave * x[1])
            return 1 + x[0] * x[1] + above / below

        def f(x):
            return amplitude * np.exp(-0.1 * ((x[0] - 0.45) ** 2 + (x[1] - 0.5) ** 2))

        return model(coarse, 256 // cells, "saturating", c, f, degree=1)
    law, file, scale = (
        ("richards", "channel64.txt", 1) if case == "richards" else ("cubic", "random64.txt", 50)
    )
    raster = np.loadtxt(EXAMPLES / file)
    return model(
        coarse,
        256 // cells,
        law,
        degree=1,
        c=lambda x: raster[(64 * x[1]).astype(int), (64 * x[0]).astype(int)],
        f=lambda x: scale * np.where(x[1] <= 0.1, 0.1, 1.0),
    )


@cache
def paper_case(case, cells=16):
    """The model, which must not be changed, and its fine solution."""
    m = paper_model(case, cells)
    return m, m.fine()


def spe10_model(permeability, cells=(6, 22), refinement=10):
    """Flow along y through a 1200 × 2200 layer."""
    coarse = mesh.create_rectangle(COMM, [[0, 0], [1200, 2200]], cells)
    sides = [lambda x: np.isclose(x[1], 0), lambda x: np.isclose(x[1], 2200)]
    m = model(
        coarse,
        refinement,
        f=0.0,
        fixed=sides,
        c=lambda x: permeability[(x[1] / 10).astype(int), (x[0] / 20).astype(int)],
    )
    m.g.interpolate(lambda x: 1 - x[1] / 2200)
    return m
