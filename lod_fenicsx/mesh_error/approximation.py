"""A fine function with the equation that it approximates, and that equation in a richer space.

The *richer* element is one degree higher, on the same fine cells. The error of the solver must not
count as that of the mesh. So the richer equation gets the residual that u has in its own space as a
load, by which u becomes the exact fine solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type, has_type

from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import Values
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.quadrature import degree_of
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.element import Element, element_on
from lod_fenicsx.precision import NOISE, ROW_ERROR
from lod_fenicsx.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class Approximation:
    """A function u whose error is to be estimated. Its methods are collective.

    Attributes:
        space: The space of u. Nodes that lie on a bound are among its Dirichlet nodes.
        form: The lowered residual of the differential equation, without any lumping.
        defect: The residual of u in its own scheme, on each local cell.
        values: The constants with which `equation.positive_part` is the energy of `form`.
        offset: A fine function that the form adds to u, and whose energy counts with that of u.
        negligible: A function that varies by less than this counts as constant.
        level: For a problem with a `mean`: turns the integrals of a function over the fine cells
            into the fine function that has the same means.
    """

    equation: Equation
    space: FineSpace
    u: np.ndarray
    form: ufl.Form
    defect: np.ndarray
    values: Values = field(default_factory=dict)
    offset: np.ndarray | None = None
    negligible: float = 0.0
    level: Callable[[np.ndarray], np.ndarray] | None = None

    @cached_property
    def richer(self) -> Element:
        """The element that is one degree higher."""
        own = self.space.element
        return element_on(own.pattern, own.components, own.degree + 1)

    @property
    def richer_ufl_element(self) -> Any:
        """The richer element in the shape of u."""
        scalar, shape = self.richer.ufl_element, self.space.V.value_shape
        return basix.ufl.blocked_element(scalar, shape) if shape else scalar

    def richer_form(self, V: ufl.FunctionSpace, least_degree: int) -> ufl.Form:
        """Return `form` with a test function of the richer space, and rules that suit it."""
        parts = symbolic.flux_part(self.form), symbolic.without_flux(self.form)
        flux, rest = (_with_rules_from(least_degree, part) for part in parts)
        conditions = extract_type(flux, ufl.classes.Condition)
        if any(has_type(condition, ufl.classes.SpatialCoordinate) for condition in conditions):
            flux = self._softened(flux)
        return ufl.replace(flux + rest, {self.form.arguments()[0]: ufl.TestFunction(V)})

    def _softened(self, flux: ufl.Form) -> ufl.Form:
        """Scale a flux down in the fine cells where it is over twice as stiff as the solve's.

        Such a cell is cut by an interface that the solve's points have missed. Its error is about
        its own energy. But its polynomials would strain the stiff material too, and so show an
        error that grows with the contrast.
        """
        equation, hierarchy = self.equation, self.space.hierarchy
        scale = fem.Function(fem.functionspace(self.space.V.mesh, ("DG", 0)))
        dofs = hierarchy.mesh.owned_rows(scale.function_space.dofmap.list)
        dofs = dofs.reshape(hierarchy.cell_count, hierarchy.pattern.child_count)
        exact = equation.compile(symbolic.gradient_jacobian(flux, equation.u))
        forms = equation.newton_stiffness, exact
        for cells in hierarchy.chunks():
            matrices = (form.elements(cells, {equation.u: self.u[cells]}) for form in forms)
            own, true = (np.abs(np.einsum("ckaa->ck", one)) for one in matrices)
            scale.x.array[dofs[cells]] = np.divide(2 * own, true, own * 0 + 1, where=true > 2 * own)
        return symbolic.map_integrands(lambda integrand: scale * integrand, flux)

    def richer_load(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the defect, tested with the nodal interpolants of the richer functions."""
        return self.space.element.restrict(self.richer, self.defect[cells])

    def richer_marks(self, marks: np.ndarray, of: np.ufunc = np.logical_and) -> np.ndarray:
        """Mark the richer nodes that lie between marked nodes, or with `logical_or` beside one."""
        out, rows = np.zeros((len(marks), self.richer.node_count), bool), marks.any(axis=1)
        out[rows] = self.richer.inherit(self.space.element, marks[rows], of)
        return out


class Energies:
    """Sums the energy of a function by field, a few cells at a time.

    Each fine cell's offset is left out, so that the energy of a temperature is the same in kelvins
    as in degrees Celsius.
    """

    def __init__(self, space: FineSpace, negligible: float) -> None:
        self._space = space
        cells = len(space.topology.cells) * space.pattern.child_count
        self._least_change = negligible / cells ** (1 / space.pattern.dim)
        self._sums = np.zeros(len(space.composition.masks))

    def add(self, matrices: np.ndarray, function: np.ndarray) -> None:
        """Add the energy of a function on some cells, given their element matrices."""
        space = self._space
        values = space.by_node(function)[:, space.element.scalar.dofmap]
        changes = values - values[:, :, :1]
        self._sums += np.abs(cell_energies(space, matrices, changes).sum(axis=(1, 2)))
        # A constant or a rigid motion has no energy but that of its rounding errors.
        noise = ROW_ERROR * changes**2 + (NOISE * values[:, :, :1]) ** 2 + self._least_change**2
        diagonal = np.abs(np.einsum("ckaa->cka", matrices)).reshape(values.shape)
        self._sums += space.composition.masks @ np.einsum("ckai,ckai->i", diagonal, noise)

    def reciprocals(self) -> np.ndarray:
        """Return one over the energy of each field, or 0 for a field without any. Collective."""
        sums = total(self._space.comm, self._sums)
        return np.divide(1.0, sums, np.zeros(len(sums)), where=sums > 0)


def cell_energies(space: FineSpace, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each field's energy on fine cells, for values (cells, children, dofs, components)."""
    masks = space.composition.masks
    parts = [values * mask for mask in masks] if len(masks) > 1 else [values]
    flat = (part.reshape(matrices.shape[:3]) for part in parts)
    products = ((x, np.einsum("ckab,ckb->cka", matrices, x)) for x in flat)
    return np.array([np.einsum("cka,cka->ck", *pair) for pair in products])


def _with_rules_from(least_degree: int, form: ufl.Form) -> ufl.Form:
    def raised(integral: ufl.Integral) -> ufl.Integral:
        rule = {"quadrature_degree": max(degree_of(integral), least_degree)}
        return integral if has_data_at_points(integral) else integral.reconstruct(metadata=rule)

    return ufl.Form([raised(integral) for integral in form.integrals()])


def has_data_at_points(integral: ufl.Integral) -> bool:
    """Whether an integral reads a Function that is known only at the points of its rule."""
    functions = extract_coefficients(integral)
    return any(function.ufl_element().is_quadrature for function in functions)
