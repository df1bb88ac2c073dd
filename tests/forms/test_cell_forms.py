"""Cell-wise evaluation and the symbolic derivations, against DOLFINx's own assembly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from models import box, irregular, max_abs, model

from lod_fenicsx.forms import cell_form
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.sampled import SampledForm


def assembled(form, space):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array[space.dofs]


def summed(space, vectors):
    whole = la.vector(space.V.dofmap.index_map)
    np.add.at(whole.array, space.dofs, vectors)
    whole.scatter_reverse(la.InsertMode.add)
    whole.scatter_forward()
    return whole.array[space.dofs]


def action(space, form, w):
    out, values = space.zeros(), space.read(w)
    for cells in space.hierarchy.chunks():
        out[cells] = space.apply(form.elements(cells), values[cells, None])[:, 0]
    return summed(space, out)


def wavy(V, k):
    w = fem.Function(V)
    w.interpolate(lambda x: np.sin(k * x[0] + 2 * x[1] - x[2]))
    return w


@pytest.mark.parametrize("in_lanes", [False, True])
@pytest.mark.parametrize(
    "cell_type", ["triangle", pytest.param("hexahedron", marks=pytest.mark.long)]
)
def test_residual_and_jacobian_equal_dolfinx(cell_type, in_lanes, monkeypatch):
    monkeypatch.setattr(cell_form, "VECTORIZE_FROM", 0 if in_lanes else np.inf)
    m = model(irregular(cell_type, 2), 7 if cell_type == "triangle" else 3)
    fine, V = m.meshes.fine, m.u.function_space
    dim, u, v, x = fine.topology.dim, m.u, ufl.TestFunction(V), ufl.SpatialCoordinate(fine)
    cells = mesh.meshtags(fine, dim, mesh.locate_entities(fine, dim, lambda x: x[0] < 0.6), 3)
    facets = mesh.meshtags(
        fine, dim - 1, mesh.locate_entities(fine, dim - 1, lambda x: x[1] < 0.3), 5
    )
    dx = ufl.Measure("dx", fine, subdomain_data=cells, metadata={"quadrature_degree": 2})
    ds = ufl.Measure("ds", fine, subdomain_data=facets, metadata={"quadrature_degree": 2})
    b = fem.Function(fem.functionspace(fine, ("Lagrange", 2, (dim,))))
    b.interpolate(lambda x: x[:dim] ** 2)
    p, g = fem.Constant(fine, [0.3, 1.5]), ufl.grad(u)
    switch = ufl.And(ufl.Or(u > 0.1, ufl.Not(x[0] < 0.5)), ufl.ne(p[0], 1))
    k = ufl.conditional(switch, abs(u) ** p[1], 2) + ufl.max_value(u, p[0]) ** 3 + ufl.exp(p[0])
    F = (m.c * k * ufl.dot(g, ufl.grad(v)) + ufl.dot(b, g) * v) * dx + ufl.sin(u) * v * dx(3)
    F += u**2 * v * ds(5) + ufl.FacetNormal(fine)[0] * v * ds
    equation = m.inside(F).equation
    u.x.array[:], w, space = wavy(V, 3).x.array, wavy(V, 5), equation.space
    for form in (equation.residual, equation.jacobian):
        assert all((i.in_lanes is not None) == in_lanes for i in form.integrals if i.kind == "cell")
    assert max_abs(summed(space, Residual(equation)(space.read(u))) - assembled(F, space)) < 1e-12
    expected = assembled(ufl.derivative(F, u, w), space)
    assert max_abs(action(space, equation.jacobian, w) - expected) < 1e-12
    cells = np.arange(space.hierarchy.cell_count)
    children = (cells[:, None] + np.array([5, 0, 11])) % space.pattern.child_count
    values = space.read(w)
    sampled = SampledForm(equation.residual, u, "cell", cells, children)
    found = sampled.elements(values[cells[:, None, None], space.element.dofmap[children]])
    expected = equation.residual.elements(cells, {u: values}, "cell")[cells[:, None], children]
    assert max_abs(found - expected) < 1e-12


def test_oriented_coefficients_and_estimated_degrees_equal_dolfinx():
    m = model(irregular("triangle", 3), 3)
    fine, v = m.meshes.fine, ufl.TestFunction(m.u.function_space)
    b = fem.Function(fem.functionspace(fine, ("RT", 2)))
    b.interpolate(lambda x: np.cos(3 * x[:2]))
    F = ufl.exp(m.u) * ufl.dot(ufl.grad(m.u), ufl.grad(v)) * ufl.dx
    F += (
        ufl.dot(b, ufl.grad(m.u)) * v * ufl.dx
        + ufl.sin(9 * ufl.SpatialCoordinate(fine)[0]) * v * ufl.dx
    )
    equation = m.inside(F).equation
    m.u.x.array[:], space = wavy(m.u.function_space, 3).x.array, equation.space
    assert max_abs(summed(space, Residual(equation)(space.read(m.u))) - assembled(F, space)) < 1e-13


@pytest.mark.parametrize("linearization", ["newton", "kacanov"])
def test_the_tensor_is_the_symmetric_part_without_lower_order_terms(linearization):
    m = model(box("triangle", 2), 3)
    V, u, dx = m.u.function_space, m.u, ufl.dx(degree=2)
    v, g, K = ufl.TestFunction(V), ufl.grad(u), ufl.as_matrix([[2, 0.6], [0, 1]])
    alpha = 1 + u**2 + ufl.dot(g, g)
    F = (ufl.inner(alpha * K * g, ufl.grad(v)) + (u**3 + g[0]) * v) * dx
    F += (u.dx(1) + u) * v.dx(1) * dx
    solver = m.inside(F).equation
    tensor = alpha * K + ufl.as_matrix([[0, 0], [0, 1]])
    tensor += 2 * ufl.outer(K * g, g) if linearization == "newton" else 0 * K
    u.x.array[:], w = wavy(V, 3).x.array, wavy(V, 5)
    expected = assembled(ufl.dot(ufl.sym(tensor) * ufl.grad(w), ufl.grad(v)) * dx, solver.space)
    assert max_abs(action(solver.space, solver.stiffness(linearization), w) - expected) < 1e-12


@pytest.mark.parametrize("root", [ufl.sqrt, lambda s: s**0.5])
def test_a_law_with_the_gradients_length_starts_from_zero(root):
    m = model(box("triangle", 4), 2)
    v, g = ufl.TestFunction(m.u.function_space), ufl.grad(m.u)
    m.F = ((1 + root(ufl.dot(g, g))) * ufl.dot(g, ufl.grad(v)) - 10 * v) * ufl.dx(degree=1)
    problem = m.problem(tolerance=1e-8)
    problem.solve()
    space = m.inside().space
    assert max_abs(assembled(m.F, space)[~space.fixed.nodes]) < 1e-7
