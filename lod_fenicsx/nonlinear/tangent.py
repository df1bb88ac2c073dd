"""The Jacobian of the fine problem at a recent u, with a preconditioner that outlives it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import parts
from lod_fenicsx.forms.cell_form import CellForm, FrozenData
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.linear.matrix import ElementMatrices, FineMatrix
from lod_fenicsx.linear.rounding import Action
from lod_fenicsx.linear.solver import LinearSolver
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.nonlinear.preconditioning import PreconditionerKeeper
from lod_fenicsx.runtime.parallel import anywhere, largest

#: A Jacobian is taken to be wrong by about the share by which u has changed since it was evaluated.
#: Beyond this share it is renewed.
FAR = 0.3


class Tangent:
    """J, and a linear solver whose preconditioner M suits it. Its methods are collective.

    Attributes:
        moved: The sum of the relative changes of u since J was evaluated.
        jacobians: The number of evaluated Jacobians.
        point: The u at which J was evaluated.
    """

    def __init__(
        self, equation: Equation, linear: LinearSolver, definite: Callable[[], ElementMatrices]
    ) -> None:
        self._equation, self.linear = equation, linear
        self.space = BatchedSpace(equation.space)
        self._keeper = PreconditionerKeeper(equation, self.space, linear, definite)
        self._jacobian: FineMatrix | None = None
        self.moved, self.jacobians = 0.0, 0
        self._data: FrozenData | None = None
        self.point: np.ndarray | None = None
        self._form = equation.jacobian
        self._inertia: float | np.ndarray = 0.0
        self._action = Action(equation, equation.jacobian_form, equation.space.hierarchy)

    @cached_property
    def _has_linear_masses(self) -> bool:
        return parts.mass_terms(self._equation.form, self._equation.u)[0]

    @property
    def jacobian(self) -> FineMatrix:
        """J, as `renew` has evaluated it."""
        assert self._jacobian is not None
        return self._jacobian

    @property
    def is_current(self) -> bool:
        """Whether there is a J, and the coefficients that it depends on are unchanged."""
        return self._data is not None and self._data.is_current()

    def value_of(self, constant: Any) -> np.ndarray:
        """Return the value that a Constant had when J was evaluated."""
        assert self._data is not None
        return self._data.values[constant]

    def follow(self, u: np.ndarray, at_any_distance: bool = False) -> float:
        """Renew J unless it is close enough to J(u) for a rough estimate. Return |u|₁.

        Args:
            at_any_distance: Whether the caller allows for the change of the flux's derivative.

        Raises:
            ConvergenceError: The contrast is too high for M⁻¹r to stand for an error.
        """
        space, is_near = self.space, self._data is not None and self._data.is_current(FAR)
        size = space.seminorm(space.batched(u))
        if is_near and not self._equation.is_linear:
            is_near = at_any_distance or space.norm(space.batched(u - self.point)) <= FAR * size
            is_near = is_near and not self._has_softened(u)
        if not is_near:
            self.renew(u)
        if not self.linear.is_sharp:
            raise ConvergenceError("the preconditioner is too weak")
        return size

    def precondition(self, residual: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return M⁻¹ residual."""
        inverse = self.linear.inverse_for(self.jacobian)
        return inverse(residual, self.space.zeros() if out is None else out)

    def hold(self, held: np.ndarray, u: np.ndarray | None = None) -> None:
        """Fix the held nodes in all solves. If they have changed, free J and M or renew them."""
        before, comm = self.linear.held, self.space.comm
        if anywhere(comm, held.any() if before is None else (held != before).any()):
            self.forget()
            self.linear.hold(held if anywhere(comm, held.any()) else None)
            if u is not None:
                self.renew(u)

    @contextmanager
    def altered(self, is_lagged: bool, inertia: float | np.ndarray = 0.0) -> Iterator[None]:
        """Replace J for a while by a matrix whose steps converge more surely.

        Args:
            is_lagged: Whether to keep only J's symmetric and positive part: Picard's matrix.
            inertia: What is added to its diagonal, in batched form. A number is a share of the
                largest diagonal entry.
        """
        equation = self._equation
        self._form = equation.positive_part if is_lagged else equation.jacobian
        self._data, self._inertia = None, inertia
        try:
            yield
        finally:
            self._form, self._data, self._inertia = equation.jacobian, None, 0.0

    def move(self, share: float) -> None:
        """Record that u has changed by this share."""
        self.moved += share

    def jacobian_at(self, u: np.ndarray) -> FineMatrix:
        """Return J(u) without keeping it."""
        return self._assemble(self._equation.jacobian, u)

    def unrounded(self, matrix: FineMatrix, u: np.ndarray) -> FineMatrix:
        """Return J(u) with products that a high contrast does not round: see `Action`."""
        return self._action.in_place_of(matrix, u)

    def forget(self) -> None:
        """Free J and M."""
        self._jacobian = self._data = self.point = None
        self._keeper.forget()

    def renew(self, u: np.ndarray) -> bool:
        """Evaluate J at u. Return whether M had to be renewed too.

        Raises:
            TensorError: There is no positive definite tensor to make M from.
            NotDefinite: A factorization failed.
        """
        equation, with_means = self._equation, not self.linear.is_exact
        self._jacobian = self._data = None
        self._jacobian = jacobian = self._assemble(self._form, u, with_means)
        self.jacobians, self.moved = self.jacobians + 1, 0.0
        if not (is_new := self._keeper.factor_exactly(jacobian)):
            if not with_means:
                self.linear.forget()
                self._jacobian = jacobian = self._assemble(self._form, u, with_means=True)
            positive_part = partial(self._assemble, equation.positive_part, u, with_means=True)
            is_new = self._keeper.update(jacobian, positive_part)
        is_whole = self._form is equation.jacobian and not np.ndim(self._inertia)
        if self.linear.conditioning.is_extreme and is_whole:
            self._jacobian = self.unrounded(jacobian, u)
        self._data, self.point = FrozenData(equation.jacobian, equation.u), u
        return is_new

    def _has_softened(self, u: np.ndarray) -> bool:
        """Whether a lower-order term of J is more than twice what it is at u, in some cell.

        A small change of u can switch off a steep sink. The old J still holds u there, and so it
        would turn a residual into far too small an error.
        """
        if self._has_linear_masses:
            return False
        then = self._keeper.cell_masses(self.jacobian)
        now = self._keeper.cell_masses(self.unrounded(self.jacobian, u))
        if then is None or now is None:
            return False
        return anywhere(self.space.comm, (then > 2 * now).any())

    def _assemble(self, form: CellForm, u: np.ndarray, with_means: bool = False) -> FineMatrix:
        unknown = self._equation.u
        matrix = self.space.assemble(lambda c: form.elements(c, {unknown: u[c]}), with_means)
        if isinstance(self._inertia, np.ndarray):
            matrix.diagonal[:] += self._inertia
        elif self._inertia:
            diagonal = matrix.diagonal
            diagonal[diagonal > 0] += self._inertia * largest(self.space.comm, diagonal)
        return matrix
