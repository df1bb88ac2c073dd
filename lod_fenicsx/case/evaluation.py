"""The formulas of a case as UFL expressions and as values at points, each with its right shape."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.schema import Case, EquationTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import fronts, symbolic
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import FORMULA_FUNCTIONS

Shape = tuple[int, ...]
# The soil laws at saturation, which show the direction of gravity in a flux.
_SATURATED = {
    "van_genuchten_conductivity": lambda *_: 1.0,
    "van_genuchten_mualem": lambda _, gradient, k_s, *__: k_s * gradient,
}


class Evaluator:
    """Evaluates formulas, by default in the shape of u. The number 0 fits any shape.

    Args:
        laws: Functions that take the place of ready laws in UFL expressions.
        gradient: What `grad_u` stands for, if not ∇u.
    """

    def __init__(
        self,
        quantities: Quantities,
        u: fem.Function,
        laws: dict[str, Any] | None = None,
        gradient: Any = None,
    ) -> None:
        self.quantities, self._u = quantities, u
        self.gradient = ufl.grad(u) if gradient is None else gradient
        self._laws = laws or {}
        self._adjustable: dict[str, tuple[Formula, dict[str, Any]]] = {}

    def expression(self, source: str | float, key: str, more: dict[str, Any] | None = None) -> Any:
        """Return a formula in UFL, of any shape. Collective.

        Args:
            more: Further names, such as `normal`. The case's own names go before them.
        """
        formula, x = Formula(source, key), ufl.SpatialCoordinate(self._u.function_space.mesh)
        symbols = self.quantities.symbols(formula.names) | dict(zip("xyz", x, strict=False))
        symbols |= {k: law for k, law in self._laws.items() if symbols[k] is FORMULA_FUNCTIONS[k]}
        symbols = (more or {}) | symbols | {"u": self._u, "grad_u": self.gradient}
        if formula.names & self.quantities.fixed_adjustables().keys():
            self._adjustable[key] = formula, symbols
        return formula.to_ufl(symbols)

    def check_parameters(self) -> None:
        """Refuse assigned parameters that a law or a curve would refuse as plain numbers."""
        for formula, symbols in self._adjustable.values():
            formula.to_ufl(symbols | self.quantities.fixed_adjustables())

    def shaped(
        self,
        source: str | float,
        key: str,
        shape: Shape | None = None,
        more: dict[str, Any] | None = None,
    ) -> Any:
        """Return a formula in UFL, and refuse a wrong shape. Collective."""
        expression = self.expression(source, key, more)
        shape = self._u.ufl_shape if shape is None else shape
        if source == 0:
            return ufl.zero(*shape)
        _check_shape(key, expression.ufl_shape, shape)
        return expression

    def at(
        self, formula: Formula, points: np.ndarray, cells: Any = None, shape: Shape | None = None
    ) -> np.ndarray:
        """Return a formula's values, (points, *shape). Fields need the points' fine `cells`."""
        shape = self._u.ufl_shape if shape is None else shape
        if formula.source == 0:
            return np.zeros((len(points), *shape))
        values = self.quantities.at_points(formula, points, cells)
        _check_shape(formula.key, values.shape[1:], shape)
        return values


def law_key(equation: EquationTable) -> str:
    return "equation.conductivity" if equation.flux is None else "equation.flux"


def flux_of(
    equation: EquationTable, expression: Callable[[str | float, str], Any], gradient: Any
) -> Any:
    """Return the flux in UFL, and refuse a law of the wrong shape.

    Args:
        expression: Turns a formula with its key into UFL, in which `grad_u` is the gradient.
    """
    shape, key = gradient.ufl_shape, law_key(equation)
    if equation.conductivity is None:
        flux = expression(equation.flux or 0, key)
        if flux.ufl_shape != shape:
            kind = "a {}×{} matrix" if len(shape) == 2 else "a vector of {} components"
            raise InputError(
                f"equation.flux must be {kind.format(*shape)}, such as k * grad_u, but has "
                f"shape {flux.ufl_shape}."
            )
        if "grad_u" not in Formula(equation.flux or 0, key).names:
            raise InputError("equation.flux must depend on grad_u.")
    else:
        conductivity = expression(equation.conductivity, key)
        if conductivity.ufl_shape not in ((), shape[:1] * 2):
            raise InputError(
                f"equation.conductivity must be a scalar or a {shape[0]}×{shape[0]} matrix, "
                f"but has shape {conductivity.ufl_shape}."
            )
        flux = conductivity * gradient
    if isinstance(flux, ufl.classes.Zero):
        raise InputError(f"{key} is zero. The coefficient must be positive.")
    return flux


def rounded_soils(case: Case, quantities: Quantities, u: fem.Function) -> dict[str, Any]:
    """Return van Genuchten's laws with their `cell_height`, if a front may sink under gravity."""
    used = Formula(case.equation.flux or case.equation.conductivity or 0, law_key(case.equation))
    if case.time is None or u.ufl_shape or used.names.isdisjoint(_SATURATED):
        return {}
    flux, saturated = (
        flux_of(case.equation, Evaluator(quantities, u, laws).expression, ufl.grad(u))
        for laws in ({}, _SATURATED)
    )
    if (height := fronts.cell_height(saturated, u, fronts.resting_gradient(flux, u))) is None:
        return {}

    def rounded(law: Any) -> Any:
        @wraps(law)
        def call(head: Any, *others: Any) -> Any:
            # u may be a pressure, and have another unit than the head.
            factor = symbolic.slope(ufl.as_ufl(head), u)
            return law(head, *others, cell_height=None if factor is None else height * abs(factor))

        return call

    return {name: rounded(FORMULA_FUNCTIONS[name]) for name in _SATURATED}


def by_node(function: fem.Function) -> np.ndarray:
    """Return a view of a function's values, (nodes, *shape)."""
    return function.x.array.reshape(-1, *function.ufl_shape)


def _check_shape(key: str, found: Shape, wanted: Shape) -> None:
    if found == wanted:
        return
    if not wanted:
        raise InputError(f"{key} must be a scalar, but has shape {found}.")
    example = f"vector({', '.join(['0'] * (wanted[0] - 1) + ['1'])})"
    what = f"has shape {found}" if found else "is a scalar"
    advice = ", or its entry needs a component" * key.startswith(("boundary", "series.boundary"))
    raise InputError(f"{key} {what}. It must be a vector like {example}{advice}.")
