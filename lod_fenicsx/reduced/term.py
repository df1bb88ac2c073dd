"""The compiled parts of an equation, as a reduced model needs them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from lod_fenicsx.forms import parts
from lod_fenicsx.forms.cell_form import CellForm, Values
from lod_fenicsx.forms.equation import Equation


@dataclass(frozen=True)
class Term:
    """A compiled form N(u) with its Jacobian.

    Attributes:
        held: Constants that have these values in this term, whatever their own values.
        balance: Whether N(u; 1) is affine in u, and the constants that it depends on.
        degree: The degree of N as a polynomial in u and its gradient, which may be infinite.
    """

    u: Any
    residual: CellForm
    jacobian: CellForm
    held: Values = field(default_factory=dict)
    balance: tuple[bool, Sequence[Any]] = (False, ())
    degree: float = math.inf

    @classmethod
    def of(cls, equation: Equation, form: ufl.Form, jacobian: CellForm) -> "Term":
        """Compile a lowered form in the unknown of an equation. Collective."""
        u, compiled = equation.u, equation.compile(form)
        return cls(u, compiled, jacobian, {}, parts.mass_terms(form, u), parts.degree(form, [u]))

    def values(self, u: np.ndarray, constants: Values | None = None) -> Values:
        """Return what replaces the forms' own data, in an evaluation at u."""
        return {**(constants or {}), **self.held, self.u: u}


@dataclass(frozen=True)
class Terms:
    """The parts of an equation.

    Attributes:
        load: The part without u, as written and as compiled, unless `residual` includes that part.
    """

    residual: Term
    load: tuple[ufl.Form, CellForm] | None = None
    storage: Term | None = None

    @property
    def in_u(self) -> list[Term]:
        """The terms that depend on u."""
        return [term for term in (self.residual, self.storage) if term]


def split_terms(equation: Equation, F: ufl.Form) -> Terms:
    """Set the load of a lowered form apart. The form's Jacobian is the equation's. Collective."""
    rest, load = parts.split_load(F, equation.u)
    term = Term.of(equation, rest, equation.jacobian)
    return Terms(term, None if load.empty() else (load, equation.compile(load)))


def steady_terms(equation: Equation, is_sampled: bool) -> Terms:
    """Return a steady equation's terms. Only a sampled model compiles new forms. Collective."""
    if is_sampled:
        return split_terms(equation, equation.form)
    return Terms(Term(equation.u, equation.residual, equation.jacobian))
