"""The Jacobian, the flux and the corrector tensor, derived from the residual by UFL.

For the flux A, Newton's tensor is the symmetric part of ∂A/∂∇u. Kačanov's tensor is α, for a flux
that is written as A = α∇u.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial, singledispatchmethod
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.analysis import extract_arguments, extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.dag_traverser import DAGTraverser
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.quadrature import degree_of

Expr = Any


def lowered(F: ufl.Form) -> ufl.Form:
    """Return F in index notation, with gradients of terminals only, and with real division."""
    F = map_integrands(_plain, expand_derivatives(F))
    for gradient in extract_type(F, classes.Grad):
        (inner,) = gradient.ufl_operands
        if isinstance(inner, classes.Grad) and isinstance(inner.ufl_operands[0], classes.Argument):
            raise InputError("F has second derivatives of the test function. Use a weak form.")
    return F


def jacobian(F: ufl.Form, u: Expr) -> ufl.Form:
    """Return ∂F/∂u of a lowered form."""
    smooth = map_integrands(partial(_smooth, u), F)
    return expand_derivatives(ufl.derivative(smooth, u, ufl.TrialFunction(u.ufl_function_space())))


def partial_derivative(form: ufl.Form, terminal: Expr) -> ufl.Form:
    """Return the derivative of a lowered form by a Function or a Constant, with one more argument.

    The argument of a Constant has an element of its shape. The derivative by one of the Constant's
    entries is the sum over that component's dofs.
    """
    variable = terminal
    if isinstance(terminal, ufl.Constant):
        # FFCx takes no discontinuous element at a vertex.
        is_at_vertices = terminal in ufl.Form(form.integrals_by_type("vertex")).constants()
        family, degree = ("Lagrange", 1) if is_at_vertices else ("DG", 0)
        domain, shape = form.ufl_domain(), terminal.ufl_shape or None
        element = basix.ufl.element(family, domain.ufl_cell().cellname, degree, shape=shape)
        variable = ufl.Coefficient(ufl.FunctionSpace(domain, element))
        form = ufl.replace(form, {terminal: variable})
    argument = ufl.Argument(variable.ufl_function_space(), len(form.arguments()))
    smooth = map_integrands(partial(_smooth, variable), form)
    found = expand_derivatives(ufl.derivative(smooth, variable, argument))
    return found if variable is terminal else ufl.replace(found, {variable: terminal})


def lowered_expression(e: Expr) -> Expr:
    """Do to an expression what `lowered` does to a form."""
    return _plain(expand_derivatives(e))


def derivative(e: Expr, u: Expr, direction: Expr) -> Expr:
    """Return the derivative of a lowered expression by u in a direction, as `jacobian` takes it."""
    return expand_derivatives(ufl.derivative(_smooth(u, e), u, direction))


def slope(e: Expr, u: Expr) -> Expr | None:
    """Return ∂e/∂u for a scalar u, or None unless e depends on u and not on its gradient."""
    if not contains(e, u) or contains(e, ufl.grad(u)):
        return None
    return derivative(lowered_expression(e), u, ufl.as_ufl(1.0))


def flux_part(F: Expr) -> Expr:
    """Return ∫ A·∇v: the cell terms in ∇v of a lowered form, or the terms in ∇v of an integrand."""
    (v,) = extract_arguments(F)
    cells = ufl.Form(F.integrals_by_type("cell")) if isinstance(F, ufl.Form) else F
    return ufl.replace(cells, {ufl.grad(v): ufl.grad(v), v: 0 * v})


def without_flux(F: Expr) -> Expr:
    """Return all of a lowered form or integrand but its `flux_part`. Nitsche's terms stay."""
    (v,) = extract_arguments(F)
    no_slope = {ufl.grad(v): 0 * ufl.grad(v)}
    if not isinstance(F, ufl.Form):
        return ufl.replace(F, no_slope)
    others = [integral for integral in F.integrals() if integral.integral_type() != "cell"]
    return ufl.replace(ufl.Form(F.integrals_by_type("cell")), no_slope) + ufl.Form(others)


def may_have_a_load(flux: ufl.Form, u: Expr) -> bool:
    """Return False if the formula plainly shows that the flux vanishes where ∇u does."""
    try:
        return not with_gradient(flux, u, 0 * ufl.grad(u)).empty()
    except (ArithmeticError, ValueError):
        # UFL computes with the zero at once, even in a branch that a conditional guards.
        return True


def with_gradient(flux: Expr, u: Expr, gradient: Expr) -> Expr:
    """Return a form or an expression with another vector in the place of ∇u."""
    return ufl.replace(flux, {ufl.grad(u): gradient})


def newton_stiffness(flux: ufl.Form, u: Expr) -> ufl.Form:
    """Return ∫ 𝔄∇w·∇v with 𝔄 the symmetric part of ∂A/∂∇u."""
    return _symmetrised(gradient_jacobian(flux, u))


def gradient_jacobian(flux: ufl.Form, u: Expr) -> ufl.Form:
    """Return ∫ ∂A/∂∇u ∇w·∇v."""
    value = ufl.Coefficient(u.ufl_function_space())
    held = ufl.replace(flux, {ufl.grad(u): ufl.grad(u), u: value})
    if u not in held.coefficients():
        return ufl.Form([])
    return ufl.replace(jacobian(held, u), {value: u})


def has_lower_order(J: ufl.Form) -> bool:
    """Whether a Jacobian has a boundary term, or a term in the value of one of its arguments."""
    has_boundary_term = any(integral.integral_type() != "cell" for integral in J.integrals())
    return has_boundary_term or any(reads_value(J, argument) for argument in J.arguments())


def reads_value(e: Expr, function: Expr) -> bool:
    """Whether a lowered form or expression reads a function's value, and not just its gradient."""
    operators = extract_type(e, classes.Operator)
    return any(function in o.ufl_operands for o in operators if not isinstance(o, classes.Grad))


def positive_terms(J: ufl.Form, fluxless: Collection[int]) -> ufl.Form:
    """Return a Jacobian's terms ∫ c w v, in cells and on the boundary, where 0 < c < ∞.

    These are the mass, reaction and Robin terms that make a problem more definite. For a vector, c
    is the diagonal of their matrix. The equation of a `fluxless` component has no other term, and
    may have either sign, so there |c| is taken.
    """
    v, w = J.arguments()

    def positive(integrand: Expr) -> Expr:
        terms = ufl.zero()
        for i in np.ndindex(v.ufl_shape):
            if not isinstance(c := _diagonal_factor(integrand, v, w, i), classes.Zero):
                c = abs(c) if set(i) & set(fluxless) else c
                c = ufl.conditional(ufl.And(ufl.gt(c, 0), ufl.lt(c, 1e300)), c, 0.0)
                terms += c * w[i] * v[i] if i else c * w * v
        return terms

    return map_integrands(positive, J)


def has_diagonal_term(J: ufl.Form, component: int) -> bool:
    """Return False if a Jacobian's formula plainly has no term c w v in this component."""
    v, w = J.arguments()
    factors = (_diagonal_factor(one.integrand(), v, w, (component,)) for one in J.integrals())
    return not all(isinstance(expand_indices(c), classes.Zero) for c in factors)


def _diagonal_factor(integrand: Expr, v: Expr, w: Expr, index: tuple[int, ...]) -> Expr:
    """Return the factor c of the term c w[index] v[index]."""
    gradients = extract_type(integrand, classes.Grad)
    flat = {e: ufl.zero(*e.ufl_shape) for e in gradients if contains(e, v) or contains(e, w)}
    unit = ufl.as_vector(np.eye(*v.ufl_shape)[index].tolist()) if index else 1.0
    return ufl.replace(integrand, flat | {v: unit, w: unit})


def diffusion(u: Expr, components: Collection[int], factor: Expr) -> ufl.Form:
    """Return ∫ factor ∇w·∇v in some components."""
    w, v = ufl.TrialFunction(u.ufl_function_space()), ufl.TestFunction(u.ufl_function_space())
    terms = sum(ufl.dot(ufl.grad(w[c]), ufl.grad(v[c])) for c in components)
    return lowered(factor * terms * ufl.dx(degree=2 * u.ufl_element().degree))


def kacanov_stiffness(flux: ufl.Form, u: Expr) -> ufl.Form:
    """Return ∫ α∇w·∇v for a flux written as α∇u, with α frozen."""
    (v,) = flux.arguments()
    gradient, trial = ufl.grad(u), ufl.grad(ufl.TrialFunction(u.ufl_function_space()))

    def freeze(e: Expr) -> Expr:
        """Return the part of e that is a multiple of ∇u, with ∇w in the place of that ∇u."""
        if e == gradient:
            return trial
        if not contains(e, gradient):
            return zero_like(e)
        if isinstance(e, classes.Product):
            # Of the two factors, one is the conductivity α and the other carries ∇u. A plain scalar
            # is taken for α, and of two plain scalars the larger expression.
            order = [
                (not contains(o, gradient), not contains(o, v), not o.ufl_free_indices, _size(o))
                for o in e.ufl_operands
            ]
            linear = [order.index(min(order))]
        elif not (linear := linear_operands(e)):
            raise InputError(
                'linearization = "kacanov" needs a flux written as conductivity * grad(u). Write '
                'it so, or use linearization = "newton" or a tensor of your own.'
            )
        operands = [freeze(o) if i in linear else o for i, o in enumerate(e.ufl_operands)]
        return with_operands(e, operands)

    return _symmetrised(map_integrands(freeze, flux))


def given_stiffness(tensor: Any, F: ufl.Form, u: Expr) -> ufl.Form:
    """Return ∫ 𝔄∇w·∇v for a user's scalar or full tensor 𝔄."""
    space = u.ufl_function_space()
    w, v = ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))
    try:
        tensor = ufl.as_ufl(tensor) if not hasattr(tensor, "__array__") else ufl.as_tensor(tensor)
    except (TypeError, ValueError):
        raise InputError(
            'linearization must be "newton", "kacanov" or a UFL expression, '
            f"not {type(tensor).__name__}."
        ) from None
    if tensor.ufl_shape not in ((), w.ufl_shape * 2):
        raise InputError(
            f"The tensor given as linearization has shape {tensor.ufl_shape}. "
            f"It must be a scalar or have shape {w.ufl_shape * 2}."
        )
    degree = max(degree_of(integral) for integral in F.integrals_by_type("cell"))
    dx = ufl.dx(domain=space.ufl_domain(), metadata={"quadrature_degree": degree})
    if len(tensor.ufl_shape) == 4:
        i, j, k, m = ufl.indices(4)
        return _symmetrised(lowered(tensor[i, j, k, m] * w[k, m] * v[i, j] * dx))
    return _symmetrised(lowered(ufl.inner(tensor * w, v) * dx))


def release_traversers() -> None:
    """Free UFL's traversers, which would keep each form's mesh and its communicators.

    Python 3.13.0 to 3.13.2 never free an object whose `singledispatchmethod` was called.
    """
    pending = [DAGTraverser]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        for member in vars(kind).values():
            if isinstance(member, singledispatchmethod):
                (getattr(member, "_method_cache", None) or {}).clear()


def _symmetrised(form: ufl.Form) -> ufl.Form:
    if form.empty():
        return form
    v, w = form.arguments()
    return map_integrands(lambda e: 0.5 * (e + ufl.replace(e, {v: w, w: v})), form)


def _plain(e: Expr) -> Expr:
    return rewritten(strip_variables(remove_complex_nodes(e)), _with_real_numbers)


def _smooth(u: Expr, e: Expr) -> Expr:
    return rewritten(rewritten(e, partial(_flat_at_roots, u)), partial(_without_overflow, u))


def _with_real_numbers(e: Expr) -> Expr:
    """Write whole numbers as real ones wherever they could reach a division.

    FFCx gives `conditional(c, 1, 5)` a C integer type, so that half of it would be 0 or 2.
    """
    if not isinstance(e, classes.Conditional | classes.Division):
        return e
    operands = [
        classes.FloatValue(float(o)) if isinstance(o, classes.IntValue) else o
        for o in e.ufl_operands
    ]
    return with_operands(e, operands)


def _flat_at_roots(u: Expr, e: Expr) -> Expr:
    """Give roots the derivative 0 at 0, where UFL's is NaN.

    That gives the right limit in laws such as |∇u|∇u, whose Jacobian is needed at ∇u = 0. A power
    of 0 has the derivative 0 by its exponent too.
    """
    if not isinstance(e, classes.Sqrt | classes.Power) or not contains(e, u):
        return e
    at_zero = ufl.eq(e.ufl_operands[0], 0)
    power = e.ufl_operands[1] if isinstance(e, classes.Power) else ufl.as_ufl(0.5)
    if isinstance(power, classes.RealValue):
        return ufl.conditional(at_zero, 0, e) if 0 < float(power) < 1 else e
    is_root = ufl.And(at_zero, ufl.And(ufl.ge(power, 0), ufl.lt(power, 1)))
    is_root = at_zero if contains(power, u) else is_root
    return ufl.conditional(is_root, ufl.conditional(ufl.gt(power, 0), 0, 1), e)


def _without_overflow(u: Expr, e: Expr) -> Expr:
    """Keep the derivatives of tanh(s) and 1 / (1 + exp(s)) finite far from their steep part.

    UFL's own divide two numbers that overflow there. From |s| = 300 on, both are flat to rounding.
    """

    def capped(part: Expr) -> Expr:
        if isinstance(part, classes.Exp) and contains(part, u):
            return ufl.exp(ufl.min_value(part.ufl_operands[0], 300.0))
        return part

    if isinstance(e, classes.Tanh) and contains(e, u):
        return ufl.tanh(ufl.max_value(ufl.min_value(e.ufl_operands[0], 300.0), -300.0))
    if isinstance(e, classes.Division):
        return with_operands(e, [e.ufl_operands[0], rewritten(e.ufl_operands[1], capped)])
    return e


def rewritten(e: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply a rule to every node of an expression, innermost first."""
    return map_expr_dag(lambda node, *new: rule(with_operands(node, new)), e, compress=False)


def with_operands(e: Expr, operands: Sequence[Expr]) -> Expr:
    same = all(new is old for new, old in zip(operands, e.ufl_operands, strict=True))
    return e if same else e._ufl_expr_reconstruct_(*operands)


def linear_operands(e: Expr) -> list[int]:
    """Return the positions of the operands in which e is jointly linear. A product has none."""
    if isinstance(e, classes.Sum | classes.ListTensor):
        return list(range(len(e.ufl_operands)))
    if isinstance(e, classes.Conditional):
        return [1, 2]
    kinds = classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Division
    return [0] if isinstance(e, kinds) else []


def zero_like(e: Expr) -> Expr:
    return classes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)


def contains(e: Expr, part: Expr) -> bool:
    return any(type(node) is type(part) and node == part for node in unique_pre_traversal(e))


def _size(e: Expr) -> int:
    return sum(1 for _ in unique_pre_traversal(e))
