"""The formulas of a case as UFL expressions and as values at points, each with its right shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.case.fields import Quantities
from lod_fenicsx.case.schema import EquationTable
from lod_fenicsx.errors import InputError
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.laws import FORMULA_FUNCTIONS

Shape = tuple[int, ...]


class Evaluator:
    """A result has the shape of u unless another is asked for. The number 0 fits any shape.

    Args:
        laws: Functions that take the place of ready laws in UFL expressions.
    """

    def __init__(
        self, quantities: Quantities, u: fem.Function, laws: dict[str, Any] | None = None
    ) -> None:
        self.quantities, self._u, self._laws = quantities, u, laws or {}

    def expression(self, source: str | float, key: str, gradient: Any = None) -> Any:
        """A formula in UFL, of any shape. Collective.

        Args:
            gradient: What `grad_u` stands for, if not ∇u.
        """
        formula, x = Formula(source, key), ufl.SpatialCoordinate(self._u.function_space.mesh)
        symbols = self.quantities.symbols(formula.names) | dict(zip("xyz", x, strict=False))
        gradient = ufl.grad(self._u) if gradient is None else gradient
        symbols |= {k: law for k, law in self._laws.items() if symbols[k] is FORMULA_FUNCTIONS[k]}
        return formula.to_ufl(symbols | {"u": self._u, "grad_u": gradient})

    def shaped(self, source: str | float, key: str, shape: Shape | None = None) -> Any:
        """The same, of the right shape."""
        expression = self.expression(source, key)
        shape = self._u.ufl_shape if shape is None else shape
        if source == 0:
            return ufl.zero(*shape)
        _check(key, expression.ufl_shape, shape)
        return expression

    def at(
        self, formula: Formula, points: np.ndarray, cells: Any = None, shape: Shape | None = None
    ) -> np.ndarray:
        """A formula's values, (points, *shape). Fields may appear if the fine `cells` are given."""
        shape = self._u.ufl_shape if shape is None else shape
        if formula.source == 0:
            return np.zeros((len(points), *shape))
        values = self.quantities.at_points(formula, points, cells)
        _check(formula.key, values.shape[1:], shape)
        return values

    def vary(self, formulas: list[Formula]) -> bool:
        """Whether any of them changes along the series, or in time."""
        return any(formula.names & self.quantities.varying for formula in formulas)


def law_key(equation: EquationTable) -> str:
    """The key of the case file that holds the law."""
    return "equation.conductivity" if equation.flux is None else "equation.flux"


def flux_of(
    equation: EquationTable, expression: Callable[[str | float, str], Any], gradient: Any
) -> Any:
    """The flux in UFL, of the right shape.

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


def by_node(function: fem.Function) -> np.ndarray:
    """A view of a function's values, (nodes, *shape)."""
    return function.x.array.reshape(-1, *function.ufl_shape)


def _check(key: str, found: Shape, wanted: Shape) -> None:
    if found == wanted:
        return
    if not wanted:
        raise InputError(f"{key} must be a scalar, but has shape {found}.")
    example = f"vector({', '.join(['0'] * (wanted[0] - 1) + ['1'])})"
    what = f"has shape {found}" if found else "is a scalar"
    advice = ", or its entry needs a component" * key.startswith(("boundary", "series.boundary"))
    raise InputError(f"{key} {what}. It must be a vector like {example}{advice}.")
