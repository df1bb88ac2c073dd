"""A form with several quadrature rules is the sum of its integrals, each compiled alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from models import CELL_TYPES, irregular, left, max_abs

import lod_fenicsx as lod
from lod_fenicsx.forms import cell_form, symbolic
from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.domains import as_dolfinx_sees_it
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.nested import hierarchy_of

RULES = [
    {"degree": 0},
    {"degree": 1},
    {"degree": 2},
    {"degree": 4},
    {"scheme": "vertex", "degree": 1},
]


def mixed_terms(seed, cell_type):
    """Integrals over cells and facets, whole and tagged. The first two share a domain."""
    rng, meshes = np.random.default_rng(seed), lod.NestedMesh(irregular(cell_type, 2), 2)
    fine, dim = meshes.fine, meshes.fine.topology.dim
    V, x = fem.functionspace(fine, ("Lagrange", 1)), ufl.SpatialCoordinate(fine)
    u, k, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] + x[2]))
    k.interpolate(lambda x: 2 + np.cos(7 * x[0] - 2 * x[1]))
    cells = mesh.meshtags(fine, dim, mesh.locate_entities(fine, dim, lambda x: x[0] < 0.8), 1)
    facets = mesh.meshtags(fine, dim - 1, mesh.locate_entities_boundary(fine, dim - 1, left), 1)
    dx = ufl.Measure("dx", fine, subdomain_data=cells)
    ds = ufl.Measure("ds", fine, subdomain_data=facets)
    integrands = [k * u**2 * v, ufl.exp(x[0] * u) * v, k * u * ufl.dot(ufl.grad(u), ufl.grad(v))]
    rules = [RULES[rng.integers(2)], RULES[rng.integers(2, 5)], *rng.choice(RULES, 5)]
    places = [(dx, "everywhere")] * 2 + [(dx, 1)] * 2 + [(ds, rng.choice([1, None]))] * 3
    terms = [
        rng.integers(1, 9) * rng.choice(integrands) * measure(name or "everywhere", **rule)
        if measure is dx or dim > 1
        else integrands[0] * ds
        for (measure, name), rule in zip(places, rules, strict=True)
    ]
    return [terms[i] for i in rng.permutation(len(terms))], u, meshes


def assembled(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def check(seed, cell_type):
    terms, u, meshes = mixed_terms(seed, cell_type)
    hierarchy, expected = hierarchy_of(meshes), sum(map(assembled, terms))
    F = symbolic.lowered(with_fixed_quadrature(sum(terms[1:], terms[0])))
    space, found = FineSpace(u.function_space, hierarchy, []), u.copy().x
    found.array[:] = 0
    np.add.at(found.array, space.dofs, space.vectors(CellForm(F, hierarchy), {}))
    found.scatter_reverse(la.InsertMode.add)
    found.scatter_forward()
    for vector in found.array, assembled(as_dolfinx_sees_it(F, hierarchy)):
        assert max_abs(vector - expected) < 1e-13 * max_abs(expected)


@pytest.mark.parametrize("cell_type", ["interval", "triangle"])
def test_mixed_rules_equal_their_parts(cell_type):
    check(0, cell_type)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_seeded_mixed_rules_equal_their_parts(cell_type, seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(cell_form, "VECTORIZE_FROM", 0)
    check(seed, cell_type)


def test_each_rule_gets_its_own_estimate_of_the_degree():
    _, u, _ = mixed_terms(0, "triangle")
    v = ufl.TestFunction(u.function_space)
    F = with_fixed_quadrature(u**4 * v * ufl.dx + u * v * ufl.dx(scheme="default"))
    assert sorted(one.metadata()["quadrature_degree"] for one in F.integrals()) == [2, 5]
