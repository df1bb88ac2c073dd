"""Forms as DOLFINx users write them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hard_problems import dx, errors
from models import box, integral, irregular, left, max_abs, model, right
from test_cell_forms import assembled, summed

import lod_fenicsx as lod
from lod_fenicsx.forms import cell_form
from lod_fenicsx.forms.dry_cells import with_a_film
from lod_fenicsx.forms.equation import film_of
from lod_fenicsx.forms.residual import Residual


def test_a_given_jacobian_is_used():
    m = model(box("triangle", 4), 4, "quadratic_in_u", f=5.0)
    V = m.u.function_space
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    picard = m.c * (1 + m.u**2) * ufl.dot(ufl.grad(w), ufl.grad(v)) * dx
    expected, steps = m.solve(), []
    for J in (ufl.derivative(m.F, m.u), picard):
        problem = m.problem(J=J)
        assert m.error(problem.solve(), expected) < 1e-8
        steps.append(problem.report.newton_iterations)
    assert steps[0] < steps[1]
    assert m.error(m.solve(J=picard, tolerance=1e-6), m.fine()) < 1e-6
    with pytest.raises(lod.InputError, match="J must be a Jacobian"):
        m.problem(J=m.F)


def test_a_negated_residual_gives_the_same_solution_and_outflows():
    m = model(box("triangle", 4), 4, "saturating", fixed=[left, right])
    usual, values = m.problem(), m.c.x.array.copy()
    expected = usual.solve().copy()
    # The sign is told even from a coefficient that is filled in later.
    m.F, m.c.x.array[:] = -m.F, 0
    negated, m.c.x.array[:] = m.problem(), values
    assert m.error(negated.solve(), expected) < 1e-12
    assert negated.boundary_fluxes() == pytest.approx(usual.boundary_fluxes(), rel=1e-10)


def test_a_negative_coefficient_is_not_taken_for_a_sign():
    m = model(box("triangle", 4), 4)
    m.c.x.array[:] *= -1
    with pytest.raises(lod.InputError, match="not positive definite"):
        m.solve()


def at_points(m, *points):
    fine = m.meshes.fine
    near = lambda x: np.any([np.abs(x.T - p).max(axis=1) < 1e-9 for p in points], axis=0)  # noqa: E731
    tags = mesh.meshtags(fine, 0, mesh.locate_entities(fine, 0, near), 1)
    return ufl.Measure("dP", fine, subdomain_data=tags)(1)


def test_a_point_source_in_one_dimension_gives_the_greens_function():
    m = model(box("interval", 4), 4, c=lambda x: 1 + 0 * x[0], f=0.0)
    places = np.arange(1, 16) / 16
    m.F -= ufl.TestFunction(m.u.function_space) * at_points(m, *[(p, 0, 0) for p in places])
    m.g.interpolate(lambda x: sum(np.minimum(x[0], p) * (1 - np.maximum(x[0], p)) for p in places))
    assert m.error(m.solve(layers=4), m.g) < 1e-10


@pytest.mark.parametrize("productivity", [0.0, 30.0])
def test_point_sources_get_correctors(productivity):
    """With a productivity, the rate depends on the pressure, as in Peaceman's model of a well."""
    m = model(box("triangle", 8), 4, f=0.0, fixed=[left, right])
    rate = 1 - fem.Constant(m.meshes.fine, productivity) * m.u
    m.F -= (
        rate
        * ufl.TestFunction(m.u.function_space)
        * at_points(m, (0.5, 0.5, 0), (9 / 32, 0.8125, 0))
    )
    for options, bound in (({}, 0.05), ({"tolerance": 1e-6}, 1e-6)):
        problem = m.problem(**options)
        problem.solve()
        assert max(errors(m, problem)) < bound


def elements(cell):
    def element(family, degree, **options):
        return basix.ufl.element(family, cell, degree, **options)

    dim = basix.ufl.element("DG", cell, 0).cell.topological_dimension
    flux, turned = element("RT", 2), element("serendipity", 3) if "ral" in cell else element("P", 3)
    blocked = basix.ufl.blocked_element(turned, (dim,))
    return [
        basix.ufl.mixed_element([element("DG", 0), flux]),
        blocked,
        basix.ufl.mixed_element([basix.ufl.mixed_element([flux, blocked]), element("N1curl", 1)]),
        basix.ufl.blocked_element(turned, (dim, dim), symmetry=True),
    ]


@pytest.mark.parametrize(
    "cell_type",
    [
        "quadrilateral",
        *(pytest.param(c, marks=pytest.mark.long) for c in ("triangle", "tetrahedron")),
    ],
)
def test_coefficients_of_any_element_equal_dolfinx(cell_type):
    m = model(irregular(cell_type, 2), 2)
    functions = [fem.Function(fem.functionspace(m.meshes.fine, e)) for e in elements(cell_type)]
    for function in functions:
        function.x.array[:] = np.random.default_rng(0).random(len(function.x.array))
        function.x.scatter_forward()
    functions += [functions[0].sub(1), functions[2].sub(0).sub(1)]
    terms = [w[index] for w in functions for index in np.ndindex(w.ufl_shape)]
    load = sum(np.cos(k) * term for k, term in enumerate(terms))
    F = m.F + load * ufl.TestFunction(m.u.function_space) * (dx + ufl.ds(degree=2))
    equation = m.inside(F).equation
    space = equation.space
    found = summed(space, Residual(equation)(space.zeros()))
    assert max_abs(found - assembled(F, space)) < 1e-12 * max_abs(found)


@pytest.mark.parametrize("in_lanes", [False, True])
def test_whole_numbers_are_divided_as_real_ones_on_any_mesh(in_lanes, monkeypatch):
    monkeypatch.setattr(cell_form, "VECTORIZE_FROM", 0 if in_lanes else np.inf)
    m = model(box("triangle", 2), 2, f=0.0, fixed=[])
    is_left = ufl.SpatialCoordinate(m.meshes.fine)[0] < 0.5
    reaction = ufl.conditional(is_left, 3 * m.u, 3 * abs(m.u)) / 2
    source = ufl.conditional(is_left, 1, 5) / 2 + 1 / ufl.conditional(is_left, 2, 4)
    m.F += (reaction - source) * ufl.TestFunction(m.u.function_space) * dx
    assert 1.5 * integral(m.solve() * dx) == pytest.approx(1.5 + 0.375, rel=1e-9)


def test_the_film_of_dry_cells_keeps_nitsches_terms():
    V = fem.functionspace(lod.NestedMesh(box("triangle", 2), 2).fine, ("Lagrange", 1))
    u, v, normal = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    u.interpolate(lambda x: 1 + x[0])
    F = ufl.max_value(u, 0) * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
    F += (u - 3) * (10 * v - ufl.dot(ufl.grad(v), normal)) * ufl.ds
    wetted = with_a_film(F, u)
    expected, found = (fem.assemble_vector(fem.form(form)).array for form in (F, wetted))
    assert film_of(wetted) is not None and found == pytest.approx(expected, abs=1e-12)
