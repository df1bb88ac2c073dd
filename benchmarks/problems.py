"""The benchmark problems in plain DOLFINx, shared by the peer and the LOD solver."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

EXAMPLES = Path(__file__).parents[1] / "lod_fenicsx" / "examples"
BODY_LAWS = ("hooke", "rubber", "hencky")


def stop_estimating(problem: Any) -> None:
    """Set `estimate = false` after a first solve, so that only that one has an estimate."""
    task = problem._solver.task
    problem._solver.task = replace(task, method=replace(task.method, estimate=False))


def unit_box(cell_type: str, cells: int) -> mesh.Mesh:
    """The unit square or cube without ghost cells."""
    kind, ghosts = mesh.CellType[cell_type], mesh.GhostMode.none
    if cell_type in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, kind, ghost_mode=ghosts)
    return mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells, kind, ghost_mode=ghosts)


class Problem:
    """One of the paper's laws, or a linear one of high contrast, with u = 0 on the boundary."""

    def __init__(self, domain: mesh.Mesh, law: str, degree: int = 1) -> None:
        self.law, self.degree, dim = law, degree, domain.topology.dim
        self.is_linear = law in ("inclusions", "lognormal")
        V, Q = fem.functionspace(domain, ("Lagrange", degree)), fem.functionspace(domain, ("DG", 0))
        self.u, c, self.f = fem.Function(V), fem.Function(Q), fem.Function(Q)
        self.centres = _centres(domain, Q)
        x, y = self.centres
        v, g = ufl.TestFunction(V), ufl.grad(self.u)
        if law == "periodic":
            wave = 64 * np.pi
            c.x.array[:] = (
                1 + x * y + (1.1 + np.pi / 3 + np.sin(wave * x)) / (1.1 + np.sin(wave * y))
            )
            flux = c * (1 + 1 / ufl.sqrt(1 + ufl.dot(g, g))) * g
        elif self.is_linear:
            size = (round(V.dofmap.index_map.size_global ** (1 / dim)) - 1) // degree
            noise = gaussian_filter(np.random.default_rng(0).normal(size=(size,) * dim), 2)
            noise /= noise.std()
            values = np.where(noise > 0.3, 1e6, 1) if law == "inclusions" else np.exp(2.5 * noise)
            c.interpolate(lambda x: values.T[tuple((size * x[:dim]).astype(int))])
            flux = c * g
        else:
            raster = np.loadtxt(EXAMPLES / ("random64.txt" if law == "cubic" else "channel64.txt"))
            c.x.array[:] = raster[(64 * y).astype(int), (64 * x).astype(int)]
            s = 0.005 * abs(self.u)
            k = (1 - s / ufl.sqrt(1 + s**2)) ** 2 / (1 + s**2)
            flux = c * (ufl.as_vector([e + e**3 / 3 for e in g]) if law == "cubic" else k * g)
        self.c = c
        self.set_source(first=True)
        self.F = (ufl.dot(flux, ufl.grad(v)) - self.f * v) * _measure(domain, degree)
        self.bcs = [fem.dirichletbc(0.0, self._outer_nodes(), V)]

    @property
    def size(self) -> int:
        """The fine cells along a side. Only on one rank."""
        domain = self.u.function_space.mesh
        return round(len(domain.geometry.x) ** (1 / domain.topology.dim)) - 1

    def nodes(self) -> np.ndarray:
        """The coordinates of the nodes of u."""
        V = self.u.function_space
        if self.degree > 1:
            return V.tabulate_dof_coordinates()[:, : V.mesh.topology.dim]
        node = np.empty(len(self.u.x.array) // V.dofmap.bs, np.int32)
        node[V.dofmap.list] = V.mesh.geometry.dofmaps[0]
        return V.mesh.geometry.x[node, : V.mesh.topology.dim]

    def lattice(self) -> np.ndarray:
        """A number for each dof that depends only on its place. Only on one rank."""
        steps, count = self.degree * self.size, self.u.function_space.dofmap.bs
        places = np.rint(self.nodes() * steps).astype(int)
        numbers = places @ (steps + 1) ** np.arange(places.shape[1])
        return (numbers[:, None] * count + np.arange(count)).ravel()

    def _outer_nodes(self) -> np.ndarray:
        # Comparing coordinates spares both solvers the creation of all fine facets.
        is_outer = (np.abs(self.nodes() - 0.5) > 0.5 - 1e-9).any(axis=1)
        return np.flatnonzero(is_outer).astype(np.int32)

    def seminorm(self, values: np.ndarray) -> float:
        """|w|₁ of the function with these values. Only on one rank."""
        w = fem.Function(self.u.function_space)
        w.x.array[:] = values
        return fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx)) ** 0.5

    def set_source(self, first: bool) -> None:
        """The paper's source, or another one of a different shape and size."""
        x, y = self.centres
        if self.law == "periodic":
            values = 10 * np.exp(-0.1 * ((x - 0.45) ** 2 + (y - 0.5) ** 2))
        else:
            values = np.where(y <= 0.1, 0.1, 1.0) * (50 if self.law == "cubic" else 1)
        self.f.x.array[:] = values if first else values * (0.4 + 1.5 * x * y + 0.3 * np.sin(7 * y))


class Composite(Problem):
    """A clamped body under a body force, a third of it particles of 10 times the modulus.

    The law is "hooke" with ν = 0.3, "rubber" with ν = 0.4999, or "hencky" with strains up to 1.
    """

    def __init__(self, domain: mesh.Mesh, law: str, degree: int = 1) -> None:
        dim, self.law, self.is_linear = domain.topology.dim, law, law != "hencky"
        self.degree = degree
        V, Q = (
            fem.functionspace(domain, ("Lagrange", degree, (dim,))),
            fem.functionspace(domain, ("DG", 0)),
        )
        self.u, c = fem.Function(V), fem.Function(Q)
        self.f, self.centres = (
            fem.Function(fem.functionspace(domain, ("DG", 0, (dim,)))),
            _centres(domain, Q),
        )
        size = self.size
        noise = gaussian_filter(np.random.default_rng(0).normal(size=(size,) * dim), 2)
        c.interpolate(
            lambda x: np.where(
                noise[tuple((size * x[:dim]).astype(int))] > 0.43 * noise.std(), 10, 1
            )
        )
        strain, unit, v = ufl.sym(ufl.grad(self.u)), ufl.Identity(dim), ufl.TestFunction(V)
        trace, shear = ufl.tr(strain), 2.0
        if law == "hencky":
            shear = 1 + 1 / ufl.sqrt(1 + 2 * (ufl.inner(strain, strain) - trace**2 / 3))
        nu = 0.4999 if law == "rubber" else 0.3
        bulk = 4 * (1 + nu) / (3 - 6 * nu)
        stress = c * (bulk * trace * unit + 2 * shear * (strain - trace / 3 * unit))
        dx = _measure(domain, degree)
        self.factor = fem.Constant(domain, 1.0)
        self.F = (ufl.inner(stress, ufl.grad(v)) - self.factor * ufl.inner(self.f, v)) * dx
        self.bcs = [fem.dirichletbc(np.zeros(dim), self._outer_nodes(), V)]
        self.set_source(first=True)

    def set_source(self, first: bool) -> None:
        (x, y), force = self.centres, self.f.x.array.reshape(-1, len(self.u))
        force[:, 0], force[:, 1] = 20 * y, -30
        if not first:
            force *= (0.4 + 1.5 * x * y + 0.3 * np.sin(7 * y))[:, None]


def make_problem(domain: mesh.Mesh, law: str) -> Problem:
    """The problem that goes with a law. A name such as "hooke:2" gives the degree too."""
    law, _, degree = law.partition(":")
    return (Composite if law in BODY_LAWS else Problem)(domain, law, int(degree or 1))


def _measure(domain: mesh.Mesh, degree: int) -> ufl.Measure:
    """The least rule that is exact for a stiffness matrix."""
    return ufl.dx(degree=max(2 * degree - 2 * domain.ufl_cell().is_simplex, 1))


def _centres(domain: mesh.Mesh, Q: fem.FunctionSpace) -> np.ndarray:
    cells, dofs = domain.geometry.dofmaps[0], Q.dofmap.list[:, 0]
    centres = np.empty((2, len(cells)))
    for axis in range(2):
        x = np.ascontiguousarray(domain.geometry.x[:, axis])
        centres[axis, dofs] = sum(x[corner] for corner in cells.T) / cells.shape[1]
    return centres
