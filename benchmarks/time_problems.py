"""The problems in time of the benchmarks, and plain DOLFINx stepping through them.

It does not import lod_fenicsx.
"""

import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from peer import PREFIXES, settings
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter

clock = time.process_time


class Heating:
    """u' - div(c (1 + u²) ∇u) = f on the unit box, with u = 0 on its boundary and at t = 0.

    c is random between 0.1 and 1 on blocks of 4 fine cells a side. u reaches about 1.

    Args:
        kind: "pulse"; "linear" for the law c ∇u; "exponential" for c exp(u) ∇u, whose reduced
            steps are all inspected; or "moving" for a source that circles once.
    """

    end = 1.0

    def __init__(self, domain: mesh.Mesh, size: int, kind: str) -> None:
        dim, self.size = domain.topology.dim, size
        self.V, self.t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
        self.u, v, x = fem.Function(self.V), ufl.TestFunction(self.V), ufl.SpatialCoordinate(domain)
        c, shape = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
        table = np.random.default_rng(5).uniform(0.1, 1, (size // 4,) * dim)
        c.interpolate(lambda p: table[tuple((p[:dim] * (size // 4)).astype(int))])
        shape.interpolate(lambda p: 15 * dim * np.exp(-20 * ((p[:dim] - 0.45) ** 2).sum(axis=0)))
        source = shape * (1 + 0.8 * ufl.sin(8 * np.pi * self.t))
        if kind == "moving":
            angle = 2 * np.pi * self.t
            centre = [0.5 + 0.25 * ufl.cos(angle), 0.5 + 0.25 * ufl.sin(angle), 0.5][:dim]
            source = 100 * ufl.exp(-100 * sum((x[i] - centre[i]) ** 2 for i in range(dim)))
        self._dx, self._v = ufl.dx(degree=2), v
        law = c * {"linear": 1, "exponential": ufl.exp(self.u)}.get(kind, 1 + self.u**2)
        self.F = (law * ufl.dot(ufl.grad(self.u), ufl.grad(v)) - source * v) * self._dx
        self.is_linear = kind == "linear"
        self.bcs = [self._fixed(0.0, lambda p: np.ones(p.shape[1], bool))]

    def storage(self, u: fem.Function) -> ufl.Form:
        """The amount, tested with v."""
        return u * self._v * self._dx

    def on_lattice(self, given: np.ndarray) -> np.ndarray:
        """Some values of u, in an order that does not depend on the mesh's numbering."""
        values = np.empty_like(given)
        values[self._lattice()] = given
        return values

    def error(self, values: np.ndarray, truth: np.ndarray) -> float:
        """The relative H¹ distance of two results of `on_lattice`."""
        e, norms = fem.Function(self.V), []
        energy = fem.form(ufl.dot(ufl.grad(e), ufl.grad(e)) * ufl.dx)
        for function in (values - truth, truth):
            e.x.array[:] = function[self._lattice()]
            norms.append(fem.assemble_scalar(energy))
        return float(np.sqrt(norms[0] / norms[1]))

    def _lattice(self) -> np.ndarray:
        dim = self.V.mesh.topology.dim
        places = np.rint(self.V.tabulate_dof_coordinates()[:, :dim].T * self.size).astype(int)
        return np.ravel_multi_index(places, (self.size + 1,) * dim)

    def _fixed(self, value: float, where: Callable[[np.ndarray], np.ndarray]) -> fem.DirichletBC:
        dim = self.V.mesh.topology.dim
        facets = mesh.locate_entities_boundary(self.V.mesh, dim - 1, where)
        return fem.dirichletbc(value, fem.locate_dofs_topological(self.V, dim - 1, facets), self.V)


class Front(Heating):
    """Water enters a metre of dry loam with a lognormal conductivity, from a head of -0.1 m on top.

    The soil follows van Genuchten and Mualem, with alpha = 3.6 / m and n = 2. It starts at -5 m.
    """

    end = 0.4

    def __init__(self, domain: mesh.Mesh, size: int, kind: str) -> None:
        self.size, self.is_linear = size, False
        self.V, self.t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
        self.u, self._v, self._dx = fem.Function(self.V), ufl.TestFunction(self.V), ufl.dx(degree=2)
        noise = gaussian_filter(np.random.default_rng(5).normal(size=(size, size)), size / 64)
        k_s = fem.Function(fem.functionspace(domain, ("DG", 0)))
        k_s.interpolate(
            lambda p: 0.5 * np.exp(noise / noise.std())[tuple((p[:2] * size).astype(int))]
        )
        suction = 3.6 * ufl.max_value(-self.u, 0.0)
        saturation = 1 / ufl.sqrt(1 + suction**2)
        k = k_s * ufl.sqrt(saturation) * (1 - suction * saturation) ** 2
        self.F = k * ufl.dot(ufl.grad(self.u) + ufl.as_vector([0, 1]), ufl.grad(self._v)) * self._dx
        self.u.x.array[:] = -5.0
        self.bcs = [self._fixed(-0.1, lambda p: np.isclose(p[1], 1))]

    def storage(self, u: fem.Function) -> ufl.Form:
        """The water content, lumped so that the soil ahead of the front cannot dry out further."""
        content = 0.08 + 0.35 / ufl.sqrt(1 + (3.6 * ufl.max_value(-u, 0.0)) ** 2)
        return content * self._v * ufl.dx(scheme="vertex", degree=1)


class PlainStepper:
    """Implicit Euler with SNES, from the last step's solution. A failed step is halved.

    Args:
        options: Those of the SNES, beside those of the solver with this name.
    """

    def __init__(
        self, problem: Heating, step: float, options: dict[str, Any], name: str = "gamg"
    ) -> None:
        self._problem, self._step, self._old = problem, step, problem.u.copy()
        self._trial = step
        self._rate, prefix = fem.Constant(problem.V.mesh, 1 / step), next(PREFIXES)
        F = problem.F + self._rate * (problem.storage(problem.u) - problem.storage(self._old))
        self._fine = NonlinearProblem(F, problem.u, bcs=problem.bcs, petsc_options_prefix=prefix)
        usual = {"ksp_type": "gmres", "ksp_pc_side": "right", "snes_linesearch_type": "basic"}
        if problem.is_linear:
            usual = {"ksp_type": "cg", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
        options = settings(name, problem.V.mesh.topology.dim) | usual | options
        if options["pc_type"] == "cholesky" and not problem.is_linear:
            options["pc_type"] = "lu"
        if options.get("snes_type") == "ksponly":
            options.pop("snes_linesearch_type", None)
        for key, value in options.items():
            PETSc.Options(prefix)[key] = value
        self._fine.solver.setFromOptions()

    def advance(self, end: float) -> None:
        """Step on to this time."""
        problem = self._problem
        for _ in range(round((end - float(problem.t.value)) / self._step)):
            stop = float(problem.t.value) + self._step
            while (start := float(problem.t.value)) < stop - 1e-9 * self._step:
                step = (stop - start) / np.ceil((stop - start) / self._trial - 1e-6)
                self._old.x.array[:], self._rate.value = problem.u.x.array, 1 / step
                problem.t.value = start + step
                self._fine.solve()
                self._trial = min(1.5 * self._trial, self._step)
                if self._fine.solver.getConvergedReason() <= 0:
                    problem.u.x.array[:], problem.t.value = self._old.x.array, start
                    self._trial = step / 2
                    assert step > 1e-6 * self._step, f"Plain DOLFINx fails at t = {start}."
