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

    def __init__(self, domain: mesh.Mesh, law: str) -> None:
        self.law, dim = law, domain.topology.dim
        self.is_linear = law in ("inclusions", "lognormal")
        V, Q = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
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
            size = round(V.dofmap.index_map.size_global ** (1 / dim)) - 1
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
        dx = ufl.dx(degree=1 if domain.ufl_cell().is_simplex else 2)
        self.F = (ufl.dot(flux, ufl.grad(v)) - self.f * v) * dx
        # Comparing coordinates spares both solvers the creation of all fine facets.
        node = np.empty(len(self.u.x.array), np.int32)
        node[V.dofmap.list] = domain.geometry.dofmaps[0]
        outer = (np.abs(domain.geometry.x[:, :dim] - 0.5) > 0.5 - 1e-9).any(axis=1)
        self._node = node
        self.bcs = [fem.dirichletbc(0.0, np.flatnonzero(outer[node]).astype(np.int32), V)]

    @property
    def size(self) -> int:
        """The fine cells along a side. Only on one rank."""
        return round(len(self._node) ** (1 / self.u.function_space.mesh.topology.dim)) - 1

    def lattice(self) -> np.ndarray:
        """A number for each dof that depends only on its place. Only on one rank."""
        domain = self.u.function_space.mesh
        places = np.rint(domain.geometry.x[self._node, : domain.topology.dim] * self.size).astype(
            int
        )
        return places @ (self.size + 1) ** np.arange(domain.topology.dim)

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

    The law is "hooke" with ν = 0.3, or "hencky" with strains up to about 1.
    """

    def __init__(self, domain: mesh.Mesh, law: str) -> None:
        dim, self.law, self.is_linear = domain.topology.dim, law, law == "hooke"
        V, Q = (
            fem.functionspace(domain, ("Lagrange", 1, (dim,))),
            fem.functionspace(domain, ("DG", 0)),
        )
        self.u, c = fem.Function(V), fem.Function(Q)
        self.f, self.centres = (
            fem.Function(fem.functionspace(domain, ("DG", 0, (dim,)))),
            _centres(domain, Q),
        )
        self._node = np.empty(len(self.u.x.array) // dim, np.int32)
        self._node[V.dofmap.list] = domain.geometry.dofmaps[0]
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
        stress = c * (13 / 3 * trace * unit + 2 * shear * (strain - trace / 3 * unit))
        dx = ufl.dx(degree=1 if domain.ufl_cell().is_simplex else 2)
        self.factor = fem.Constant(domain, 1.0)
        self.F = (ufl.inner(stress, ufl.grad(v)) - self.factor * ufl.inner(self.f, v)) * dx
        outer = (np.abs(domain.geometry.x[self._node, :dim] - 0.5) > 0.5 - 1e-9).any(axis=1)
        self.bcs = [fem.dirichletbc(np.zeros(dim), np.flatnonzero(outer).astype(np.int32), V)]
        self.set_source(first=True)

    def lattice(self) -> np.ndarray:
        dim = len(self.u)
        return (super().lattice()[:, None] * dim + np.arange(dim)).ravel()

    def set_source(self, first: bool) -> None:
        (x, y), force = self.centres, self.f.x.array.reshape(-1, len(self.u))
        force[:, 0], force[:, 1] = 20 * y, -30
        if not first:
            force *= (0.4 + 1.5 * x * y + 0.3 * np.sin(7 * y))[:, None]


def make_problem(domain: mesh.Mesh, law: str) -> Problem:
    """The problem that goes with a law."""
    return (Composite if law in ("hooke", "hencky") else Problem)(domain, law)


def _centres(domain: mesh.Mesh, Q: fem.FunctionSpace) -> np.ndarray:
    cells, dofs = domain.geometry.dofmaps[0], Q.dofmap.list[:, 0]
    centres = np.empty((2, len(cells)))
    for axis in range(2):
        x = np.ascontiguousarray(domain.geometry.x[:, axis])
        centres[axis, dofs] = sum(x[corner] for corner in cells.T) / cells.shape[1]
    return centres
