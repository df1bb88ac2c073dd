"""Elastic bodies for the tests. All work on any number of ranks."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from models import Model, integral, left, rough

import lod_fenicsx as lod

dx = ufl.dx(degree=2)
LAWS = {
    "hooke": lambda g, c, nu: lod.laws.hooke(g, c, nu),
    "hencky": lambda g, c, nu: lod.laws.hencky(g, c / (3 - 6 * nu), c / (4 + 4 * nu)),
    "neo_hooke": lambda g, c, nu: lod.laws.neo_hooke(g, c / (2 + 2 * nu), c / (3 - 6 * nu)),
}


class Body(Model):
    """c is Young's modulus, f the body force, g the fixed values and q the traction."""

    def hold(self, where, component=None, value=0.0):
        V = self.u.function_space
        if component is None:
            dofs = fem.locate_dofs_geometrical(V, where)
            self.bcs.append(fem.dirichletbc(self.g, dofs))
            return self.g
        dofs = fem.locate_dofs_geometrical(
            (V.sub(component), V.sub(component).collapse()[0]), where
        )
        constant = fem.Constant(V.mesh, float(value))
        self.bcs.append(fem.dirichletbc(constant, dofs[0], V.sub(component)))
        return constant

    def seminorm(self, w):
        return np.sqrt(integral(ufl.inner(ufl.grad(w), ufl.grad(w)) * dx))

    def l2_norm(self, w):
        return np.sqrt(integral(ufl.inner(w, w) * dx))


def body(coarse, refinement, law="hooke", c=None, nu=0.3, f=0.1, fixed=(left,), components=None):
    """`law` may also be a function of the gradient, c and nu."""
    meshes = lod.NestedMesh(coarse, refinement)
    fine, dim = meshes.fine, coarse.topology.dim
    shape = (components or dim,)
    V, Q = fem.functionspace(fine, ("Lagrange", 1, shape)), fem.functionspace(fine, ("DG", 0))
    u, g, v, modulus = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
    force, traction = (fem.Function(fem.functionspace(fine, ("DG", 0, shape))) for _ in range(2))
    modulus.interpolate(c or rough())
    force.x.array.reshape(-1, *shape)[:] = f * np.linspace(1, -1, *shape)
    stress = LAWS.get(law, law)(ufl.grad(u), modulus, fem.Constant(fine, nu))
    F = (ufl.inner(stress, ufl.grad(v)) - ufl.inner(force, v)) * dx
    F -= ufl.inner(traction, v) * ufl.ds(degree=1)
    m = Body(meshes, F, u, modulus, force, g, traction, [])
    for where in fixed:
        m.hold(where)
    return m


def rectangle(comm, size, cells):
    return mesh.create_rectangle(comm, [[0, 0], size], cells, mesh.CellType.quadrilateral)
