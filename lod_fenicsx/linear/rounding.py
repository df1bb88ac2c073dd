"""What rounding does to a matrix of high contrast, and products that are free of it.

An assembled matrix J is wrong by about ε D, with D its diagonal. In a good conductor that acts like
a reaction, and can outweigh the poor conductor that really sets its level. The relative error is up
to ε κ, where κ is the largest vᵀDv / vᵀJv. Factors are made from J + σ D, so that they exist at any
contrast, and this divides the least eigenvalue of M⁻¹J by up to 1 + σ κ.

A residual has no such error, because its kernel takes the gradient first. What it rounds is a flux,
which leaves one node and enters the next. `Action` multiplies by J in the same way.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.forms.cell_form import CellForm
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.symbolic import release_traversers
from lod_fenicsx.forms.tensors import is_high
from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.precision import EPSILON
from lod_fenicsx.runtime.parallel import largest

# Rounding is harmless while it changes an estimate of an error by less than this share.
_HARMLESS = 0.01
# A high contrast multiplies the limit of iterations by at most this factor. Then an error that
# names the contrast is more use than a longer wait.
_MOST_SLOWDOWN = 5.0


@dataclass(frozen=True)
class Conditioning:
    """How sensitive the solves with a matrix are to rounding.

    Attributes:
        contrast: The largest ratio of the tensor, between two places or two directions.
        number: κ, or a bound of it.
        shift: The preconditioner's σ.
    """

    contrast: float = 1.0
    number: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, matrix: FineMatrix) -> "Conditioning":
        """Bound κ by the contrast times the κ of a uniform coefficient. Collective."""
        assert matrix.means is not None
        fine = matrix.space.fine
        contrast, nodes = matrix.means.contrast(fine.hierarchy.active), fine.dof_counts[1]
        return cls(contrast, contrast * nodes ** max(1, 2 / fine.pattern.dim))

    def measured(self, matrix: FineMatrix, precondition: Apply, share: float) -> "Conditioning":
        """Measure κ by one application of M⁻¹, unless its bound is harmless. Collective.

        κ is about the height of J⁻¹D1. It is small if the good conductors touch Dirichlet values.

        Args:
            share: How much of that height M⁻¹ is known to show.
        """
        fine = matrix.space.fine
        # A body that does not lock bends, which multiplies κ by the square of its slenderness.
        may_bend = fine.components > 1 and fine.element.degree > 1
        if self.shift * self.number <= _HARMLESS and not may_bend:
            return self
        response = precondition(matrix.oblique_load(), matrix.space.zeros())
        height = largest(matrix.space.comm, np.abs(response)) / share
        # M⁻¹D1 cannot rise above 1/σ, so a height near 1/σ is only a lower bound of κ.
        is_measured = self.shift * height <= _HARMLESS
        return replace(self, number=height if is_measured else max(height, self.number))

    @property
    def weakening(self) -> float:
        """By what factor the shift may lower the least eigenvalue of M⁻¹J."""
        return 1 + self.shift * self.number

    @property
    def slowdown(self) -> float:
        """By what factor a Krylov solve may then take more iterations before it is given up."""
        return min(self.weakening**0.5, _MOST_SLOWDOWN)

    @property
    def is_extreme(self) -> bool:
        """Whether solves with the assembled matrix are too rounded to estimate an error."""
        return EPSILON * self.number > _HARMLESS

    @property
    def may_replicate(self) -> bool:
        """Whether half of the digits are left, so that PETSc's own factorization may serve.

        PETSc rounds worse than MUMPS, and at an extreme contrast the estimate misses that error.
        """
        return self.contrast < EPSILON**-0.5

    def advice(self, tolerance: float) -> str:
        """Return the end of a message about a missed tolerance, if the contrast may be why."""
        is_rounded = EPSILON * self.number > min(tolerance, _HARMLESS)
        if not is_high(self.contrast) or not (is_rounded or _HARMLESS * self.weakening > 1):
            return ""
        return (
            f" The coefficient's contrast of {self.contrast:.0e} may leave too few digits. Lower "
            "it: at 1e6, an inclusion already acts as a perfect conductor, a rigid body or a void."
        )


class Action:
    """Products with a bilinear form in which each fine cell's flux is evaluated, as in a residual.

    They take several times as long as products with a matrix. The first product compiles a form,
    and so does the first transposed product.

    Args:
        hierarchy: Says which cells are active.
    """

    def __init__(self, equation: Equation, form: ufl.Form, hierarchy: Hierarchy) -> None:
        self._equation, self._form, self._hierarchy = equation, form, hierarchy
        self._compiled: dict[bool, tuple[CellForm, fem.Function]] = {}

    def in_place_of(self, matrix: FineMatrix, u: np.ndarray) -> FineMatrix:
        """Return the form's matrix at u, but with these products, which are collective."""
        space, equation = matrix.space, self._equation

        def product(function: np.ndarray, out: np.ndarray, is_transposed: bool) -> np.ndarray:
            form, w = self._compile(is_transposed)
            values = {equation.u: u, w: space.unbatched(function)}
            return space.batched(equation.space.vectors(form, values), out)

        return replace(matrix, product=product)

    def _compile(self, is_transposed: bool) -> tuple[CellForm, fem.Function]:
        """Return the form's action on a function w, and w."""
        if is_transposed not in self._compiled:
            w = fem.Function(self._equation.space.V)
            form = ufl.action(ufl.adjoint(self._form) if is_transposed else self._form, w)
            compiled = CellForm(form, self._hierarchy, self._equation.compiler)
            release_traversers()
            self._compiled[is_transposed] = compiled, w
        return self._compiled[is_transposed]
