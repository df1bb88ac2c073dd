"""The terms of an equation as each fine cell sees them: its own flux, sources and conductances."""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl

from lod_fenicsx.conservative.facets import Facets
from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.tensors import tensors_of
from lod_fenicsx.mesh.element import element_on
from lod_fenicsx.runtime.parallel import largest

# A conductance is at least this share of the largest, since a Laplacian would lose a smaller one.
_LEAST_CONDUCTANCE = 1e-12


class Budget(NamedTuple):
    """What a form takes out of each local fine cell. Flows are -∫ flux·n.

    Attributes:
        flows: The flow of the cell's own flux through each of its facets.
        prescribed: The flow that terms in ds prescribe on each of its facets.
        sinks: Its reaction and storage, less its source.
        nodal: What leaves at single nodes, as a vector on each local coarse cell.
    """

    flows: np.ndarray
    prescribed: np.ndarray
    sinks: np.ndarray
    nodal: np.ndarray

    def plus(self, factor: float, other: "Budget") -> "Budget":
        return Budget(*(a + factor * b for a, b in zip(self, other, strict=True)))


def budget(
    equation: Equation, facets: Facets, form: CellForm, u: np.ndarray, data: Values
) -> Budget:
    """Evaluate a form from `taken_apart`."""
    space, count = equation.space, len(facets.middles)
    hierarchy, pattern = space.hierarchy, space.pattern
    rule, linear = hierarchy.mesh.rule_for(space.element), element_on(pattern)
    # The flux on a facet is a weighted mean over the cell. For degree 2, the weight is the linear
    # function that gives the value of a linear flux at the facet's centre.
    weights = np.ones((pattern.vertex_count, count))
    hats = rule.shapes @ linear.shapes_at(space.element.points)
    if space.element.degree > 1:
        weights = np.linalg.solve(hats.T * rule.weights @ hats, linear.shapes_at(facets.middles).T)
    size = hierarchy.cell_count * pattern.child_count
    found = Budget(np.empty((size, count)), np.zeros((size, count)), np.empty(size), space.zeros())

    def terms(cells: np.ndarray, kind: str) -> np.ndarray:
        elements = form.elements(cells, {**data, equation.u: u[cells]}, kind)
        return elements.reshape(-1, pattern.vertex_count, count + 1)

    for cells, rows in _chunks(equation):
        inside = np.tensordot(terms(cells, "cell"), np.c_[weights, np.ones(len(weights))], (1, 0))
        volumes = (rule.determinants(cells) * rule.weights) @ (hats @ weights)
        flows = np.einsum("cdf,cfd->cf", inside[:, : pattern.dim, :-1], facets.areas(rows))
        found.flows[rows] = (flows.reshape(len(cells), -1, count) / -volumes).reshape(-1, count)
        found.sinks[rows] = inside[:, -1, -1]
    for cells in hierarchy.chunks(form.boundary_cells()):
        outside = terms(cells, "boundary").reshape(len(cells), -1, pattern.vertex_count, count + 1)
        found.prescribed.reshape(len(u), -1, count)[cells] = outside[..., :-1].sum(axis=2)
        padding = (0, 0), (0, 0), (0, len(space.element.points) - pattern.vertex_count)
        found.nodal[cells] = space.assemble(np.pad(outside[..., -1], padding))
    return found


def taken_apart(equation: Equation, facets: Facets, form: ufl.Form) -> CellForm:
    """Compile a lowered form for a linear test function with one component more than facets.

    The last component gets the terms in v of cells and of points. The others get the flux in a
    cell, and on the boundary the term of each facet. Each integral keeps its quadrature.
    """
    (v,), domain, count = form.arguments(), form.ufl_domain(), len(facets.normals)
    element = basix.ufl.element("Lagrange", equation.space.pattern.cell_type, 1, shape=(count + 1,))
    w = ufl.TestFunction(ufl.FunctionSpace(domain, element))
    normal, on_facet = ufl.classes.ReferenceNormal(domain), ufl.zero()
    for f, own in enumerate(facets.normals):
        # The normals of two reference facets are at least at a right angle.
        cosine = sum(normal[i] * float(n) for i, n in enumerate(own / np.linalg.norm(own)))
        on_facet += ufl.conditional(ufl.gt(cosine, 0.5), 1.0, 0.0) * w[f]
    flux = ufl.as_vector([w[i] for i in range(len(normal))])
    tests = {"cell": (w[count], flux), "exterior_facet": (on_facet, 0 * flux)}
    integrals = []
    for integral in form.integrals():
        value, slope = tests.get(integral.integral_type(), (w[count], 0 * flux))
        integrals += ufl.replace(ufl.Form([integral]), {ufl.grad(v): slope, v: value}).integrals()
    return equation.compile(ufl.Form(integrals))


def conductances(equation: Equation, facets: Facets, u: np.ndarray, data: Values) -> np.ndarray:
    """Return the conductance from each cell's centre to its facets, relative to the largest.

    It is that of the cell's mean Newton tensor along the facet's normal. Collective.
    """
    hierarchy = equation.space.hierarchy
    found = np.empty((hierarchy.cell_count * hierarchy.pattern.child_count, len(facets.middles)))
    upper = np.transpose(np.triu_indices(hierarchy.pattern.dim))
    for cells, rows in _chunks(equation):
        elements = equation.newton_stiffness.elements(cells, {**data, equation.u: u[cells]})
        tensors = tensors_of(hierarchy, elements, cells).reshape(-1, len(upper))
        tensors /= hierarchy.mesh.quadrature.volumes(cells).reshape(-1, 1)
        n = facets.areas(rows)
        terms = zip(upper, tensors.T[:, :, None], strict=True)
        found[rows] = sum((1 + (i != j)) * k * n[..., i] * n[..., j] for (i, j), k in terms)
    # A nonlinear law may have no slope, as in a dry cell.
    found = np.where(np.isfinite(found), np.abs(found), 0.0)
    return (found / (largest(hierarchy.comm, found) or 1.0)).clip(min=_LEAST_CONDUCTANCE)


def _chunks(equation: Equation) -> Iterator[tuple[np.ndarray, slice]]:
    """Yield some local coarse cells at a time, with the rows of their children."""
    count = equation.space.pattern.child_count
    for cells in equation.space.hierarchy.chunks():
        yield cells, slice(cells[0] * count, (cells[-1] + 1) * count)
