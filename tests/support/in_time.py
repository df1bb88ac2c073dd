"""Small problems in time for the tests. They share few forms, so that little is compiled."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from models import PAPER, Model, box, everywhere, integral, model

import lod_fenicsx as lod

dx = ufl.dx(degree=2)


@dataclass
class Heated:
    """d/dt (u + b u³) - div(c (1 + u²) ∇u) + r u² = f (1 + a sin 8t), with the inflow q."""

    m: Model
    t: fem.Constant
    b: fem.Constant
    F: ufl.Form

    def amount(self, u):
        return u + self.b * u**3

    def storage(self, u):
        return self.amount(u) * ufl.TestFunction(u.function_space) * dx

    def problem(self, **options):
        m, options = self.m, PAPER | {"tolerance": 1e-2} | options
        m.u.x.array[:], self.t.value = 0, 0
        return lod.TransientProblem(
            self.storage(m.u), self.F, m.u, m.meshes, bcs=m.bcs, time=self.t, **options
        )

    def stored(self):
        return integral(self.amount(self.m.u) * dx)

    def sink(self):
        """F(u; 1), by DOLFINx."""
        one = fem.Function(self.m.u.function_space)
        one.x.array[:] = 1
        return integral(ufl.action(self.F, one))

    def euler(self, step, times, set_data=lambda t: None):
        """The solutions at these times, by DOLFINx alone."""
        u, old = (fem.Function(self.m.u.function_space) for _ in range(2))
        rate = fem.Constant(self.m.meshes.fine, 1 / step)
        F = ufl.replace(self.F, {self.m.u: u}) + rate * (self.storage(u) - self.storage(old))
        options = {"snes_rtol": 1e-11, "ksp_type": "preonly", "snes_error_if_not_converged": True}
        options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        fine = NonlinearProblem(
            F, u, bcs=self.m.bcs, petsc_options=options, petsc_options_prefix="euler_"
        )
        found = []
        for k in range(1, round(times[-1] / step) + 1):
            old.x.array[:], self.t.value = u.x.array, k * step
            set_data(k * step)
            fine.solve()
            found += [u.copy()] * int(np.isclose(times, k * step).sum())
        return found


def heated(cell_type="triangle", cells=4, refinement=8, fixed=(everywhere,), c=None, **values):
    m = model(box(cell_type, cells), refinement, "quadratic_in_u", c, f=0.0, fixed=fixed)
    m.f.interpolate(lambda x: 6 * np.exp(-8 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2)))
    values = {"t": 0.0, "a": 0.8, "b": 0.0, "r": 0.0} | values
    t, a, b, r = (fem.Constant(m.meshes.fine, float(values[key])) for key in "tabr")
    v = ufl.TestFunction(m.u.function_space)
    return Heated(m, t, b, m.F + (r * m.u**2 - m.f * a * ufl.sin(8 * t)) * v * dx)
