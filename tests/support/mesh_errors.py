"""Seeded linear problems, and the true errors of their fine solutions."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.ndimage import gaussian_filter

import lod_fenicsx as lod

KINDS = ("smooth", "rough", "grains", "corners", "beams", "rubber")
LU = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


@dataclass(frozen=True)
class Sample:
    """A box with a coefficient on each of its fine squares or cubes.

    Attributes:
        nu: Poisson's ratio where the coefficient is 1, or None for a scalar.
        load: "across" between two sides, a "source", a "contact" on half a side, or a "tip" load.
    """

    kind: str
    cell_type: str
    degree: int
    size: tuple
    coefficient: np.ndarray
    nu: float | None
    load: str

    def meshes(self, split=1, comm=MPI.COMM_WORLD):
        create = mesh.create_rectangle if len(self.size) == 2 else mesh.create_box
        corners, cells = [np.zeros(len(self.size)), self.size], np.array(self.coefficient.shape)
        coarse = create(comm, corners, (cells // 2).tolist(), mesh.CellType[self.cell_type])
        return lod.NestedMesh(coarse, 2 * split)

    def forms(self, meshes, degree):
        """Return a, L and the conditions."""
        fine, dim = meshes.fine, len(self.size)
        shape = None if self.nu is None else (dim,)
        V, Q = fem.functionspace(fine, ("P", degree, shape)), fem.functionspace(fine, ("DG", 0))
        k, nu, g = fem.Function(Q), fem.Function(Q), fem.Function(V)
        scales = np.array(self.coefficient.shape) / self.size
        k.interpolate(lambda x: self.coefficient[tuple((x[:dim].T * scales).astype(int).T)])
        w, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * degree)
        flux = k * ufl.grad(w)
        if self.nu is not None:
            nu.x.array[:] = np.where(k.x.array == 1, self.nu, 0.3)
            flux = lod.laws.hooke(ufl.grad(w), k, nu)
        source, tip = (fem.Constant(fine, 1.0 * (self.load == one)) for one in ("source", "tip"))
        x, last = ufl.SpatialCoordinate(fine), v if shape is None else v[1]
        end = fem.Constant(fine, self.size[0] * (1 - 1e-9))
        L = source * last * dx + ufl.conditional(x[0] > end, tip, 0) * last * ufl.ds(degree=degree)
        height = self.size[1] / (2 if self.load == "contact" else 1) + 1e-9
        sides = [lambda x: np.isclose(x[0], 0) & (x[1] < height)]
        if self.load in ("across", "contact"):
            sides.append(lambda x: np.isclose(x[0], self.size[0]))
            g.x.array[:: V.dofmap.bs] = V.tabulate_dof_coordinates()[:, 0]
        bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, side)) for side in sides]
        return ufl.inner(flux, ufl.grad(v)) * dx, L, bcs

    def energy(self, degree, split=1):
        """Return a(u, u) of DOLFINx's own solution, on cells that are so many times smaller."""
        a, L, bcs = self.forms(self.meshes(split, MPI.COMM_SELF), degree)
        u = LinearProblem(a, L, bcs=bcs, petsc_options=LU, petsc_options_prefix="truth_").solve()
        return fem.assemble_scalar(fem.form(ufl.energy_norm(a, u)))

    def true_error(self):
        """Return the relative error in energy. Its square is that of the energy, by Galerkin."""
        truth = self.energy(3, 4 if len(self.size) == 2 else 2)
        return abs(1 - self.energy(self.degree) / truth) ** 0.5


def sample(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dim = 3 if rng.random() < 0.2 else 2
    cell_type = [["triangle", "quadrilateral"], ["tetrahedron", "hexahedron"]][dim - 2]
    cell_type, degree = str(rng.choice(cell_type)), int(rng.integers(1, 3))
    size, shape = (1.0,) * dim, (int(rng.choice([12, 16, 24])) if dim == 2 else 4,) * dim
    nu, load = None, str(rng.choice(["across", "source"]))
    noise = gaussian_filter(rng.normal(size=shape), shape[0] / 8)
    noise, k = (noise - noise.mean()) / noise.std(), np.ones(shape)
    if kind == "smooth":
        k = np.exp(rng.uniform(0.3, 1.5) * noise)
    elif kind == "rough":
        k = np.exp(rng.uniform(0.5, 2) * rng.normal(size=shape))
    elif kind == "grains":
        k[noise > 0.6] = 10 ** (rng.choice([-1, 1]) * rng.uniform(1, 6))
        nu = 0.3 if rng.random() < 0.3 else None
    elif kind == "corners" and rng.random() < 0.5:
        k[(np.indices(shape) // (shape[0] // 2)).sum(axis=0) % 2 == 1] = 10 ** rng.uniform(0.5, 2)
    elif kind == "corners":
        load = "contact"
    elif kind == "beams":
        across, length = int(rng.choice([2, 4])) if dim == 2 else 2, float(rng.choice([5, 20, 100]))
        size, nu = (length, *size[1:]), 0.3
        k = np.ones((int(rng.choice([16, 32, 64])) if dim == 2 else 16, *[across] * (dim - 1)))
        load = str(rng.choice(["tip", "source"]))
    else:
        nu, load = float(rng.choice([0.49, 0.499, 0.4999])), str(rng.choice(["tip", load]))
        k[noise > 0.8] = rng.choice([1, 100])
    return Sample(kind, cell_type, degree, size, k, nu, load)
