"""The mesh's error of a sample's solution under one unit load."""

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh_error.approximation import Approximation
from lod_fenicsx.solver.approximations import Truth


def approximation_of(
    equation: Equation,
    space: FineSpace,
    gradient: np.ndarray,
    parts: tuple[np.ndarray, np.ndarray],
    truth: Truth,
) -> Approximation:
    """Return w with the equation that it solves, for the law linearized at zero. Collective.

    Args:
        space: The space of w.
        parts: The two terms of u = G x + w, of which only w is periodic.
    """
    u, mesh = equation.u, space.V.mesh
    G = fem.Constant(mesh, gradient.reshape(ufl.grad(u).ufl_shape))
    stiffness = symbolic.gradient_jacobian(equation.flux_form, u)
    stiffness = ufl.replace(stiffness, {u: fem.Function(space.V)})
    F = ufl.replace(stiffness, {ufl.grad(stiffness.arguments()[1]): ufl.grad(u) + G})
    own, (linear, w) = Equation(Forms(F, u, sign=1), space, equation.compiler), parts
    form = truth.with_exact_data(own.form)
    return Approximation(own, space, w, form, Residual(own)(w), offset=linear)
