"""Finds whether u holds the displacement of a body, and where that body is incompressible."""

from contextlib import suppress
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_indices

from lod_fenicsx.case.fields import FieldShapes
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import FORMULA_FUNCTIONS
from lod_fenicsx.mesh.cell_types import SIMPLICES

ELASTIC_LAWS = frozenset({"hooke", "hooke_plane_stress", "hencky", "neo_hooke"})


def displacement_of(inputs: Inputs) -> int | None:
    """Return the first component of a displacement in u, or None if u holds none.

    In a body, the slope of one component along y causes a flux of another component along x.
    Species that diffuse have no such term, even if they drag each other along. No mesh is needed.
    """
    equation, dim = inputs.case.equation, len(inputs.upper)
    count = equation.components or 1
    if equation.flux is None or not 1 < dim <= count:
        return None
    flux = Formula(equation.flux, "equation.flux")
    if count == dim and flux.names & ELASTIC_LAWS:
        return 0
    shapes = [(count, dim), *[(3, 3)] * bool(inputs.table.axisymmetric and count == 2)]
    for shape in shapes:
        # The model refuses a formula that fits no shape, and gives the reason.
        with suppress(InputError):
            return _first_sheared_component(inputs, flux, shape)
    return None


def incompressible_cells(equation: Equation, displacement: int, ratio: float) -> np.ndarray:
    """Mark the local cells' children whose Poisson's ratio at rest is `ratio` or more."""
    space, form = equation.space, equation.newton_stiffness
    dim, marks = space.pattern.dim, np.empty((len(space.dofs), space.pattern.child_count), bool)
    dilation, shear = slopes = np.zeros((2, space.components, dim))
    dilation[displacement : displacement + dim], shear[displacement, 1] = np.eye(dim), 1.0
    # A dilation has the energy d²λ + 2dμ, and a shear has μ. The margin is for their rounding.
    limit = (1 - 1e-6) * (dim**2 * 2 * ratio / (1 - 2 * ratio) + 2 * dim)
    for cells in space.hierarchy.chunks():
        x = space.hierarchy.nodes(cells, is_relative=True)[:, space.element.scalar.dofmap]
        modes = np.einsum("ckad,mid->mckai", x, slopes).reshape(2, *x.shape[:2], -1)
        matrices = form.elements(cells, {equation.u: np.zeros(space.dofs[cells].shape)})
        dilated, sheared = (modes * (matrices @ modes[..., None])[..., 0]).sum(axis=3)
        marks[cells] = (dilated > limit * sheared) & (sheared > 0)
    return marks


def padded_to_3d(m: Any, zz: Any = 0) -> Any:
    """Return a 2×2 matrix in UFL as a 3×3 one, with `zz` as its entry across the plane."""
    return ufl.as_matrix([[m[0, 0], m[0, 1], 0], [m[1, 0], m[1, 1], 0], [0, 0, zz]])


def _first_sheared_component(
    inputs: Inputs, formula: Formula, shape: tuple[int, int]
) -> int | None:
    definitions, dim = FieldShapes(inputs), len(inputs.upper)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", SIMPLICES[dim], 1, shape=(dim,)))

    def symbol(shape: tuple[int, ...]) -> ufl.Coefficient:
        element = basix.ufl.element("DG", SIMPLICES[dim], 0, shape=shape or None)
        return ufl.Coefficient(ufl.FunctionSpace(domain, element))

    gradient, count = symbol(shape), inputs.case.equation.components or 1
    symbols: dict[str, Any] = FORMULA_FUNCTIONS | definitions.numbers
    symbols |= {name: symbol(values.shape[1:]) for name, values in definitions.fields.items()}
    symbols |= dict(zip("xyz", ufl.SpatialCoordinate(domain), strict=False))
    flux = formula.to_ufl(symbols | {"u": symbol((count,)), "grad_u": gradient})
    if flux.ufl_shape != shape:
        raise InputError("equation.flux does not have the shape of grad_u.")
    flux = symbolic.lowered_expression(flux)
    for component in range(count):
        slope = np.zeros(shape)
        slope[component, 1] = 1.0
        change = symbolic.derivative(flux, gradient, ufl.as_tensor(slope.tolist()))
        for other in sorted(set(range(count)) - {component}):
            shear = expand_indices(change[other, 0])
            # A law may be singular at rest. Its terms then count as they are.
            with suppress(ArithmeticError, ValueError):
                shear = ufl.replace(shear, {gradient: ufl.zero(*shape)})
            first = min(component, other)
            if not isinstance(shear, ufl.classes.Zero) and first + dim <= count:
                return first
    return None
