"""The Jacobian of the fine problem at a recent u, with a preconditioner that outlives it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import parts
from lod_fenicsx.forms.cell_form import CellForm, FrozenData
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.linear.matrix import BatchedSpace, ElementMatrices, FineMatrix, TensorMeans
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.rounding import Action
from lod_fenicsx.linear.solver import LinearSolver
from lod_fenicsx.runtime.parallel import anywhere, largest

#: A Jacobian is taken to be wrong by about the share by which u has changed since it was evaluated.
#: Beyond this share it is renewed.
FAR = 0.3


class Tangent:
    """J, and a linear solver that is set up for it. Its methods are collective.

    The preconditioner M is made from the symmetric and positive part of J: Newton's tensor, and the
    mass, reaction and Robin terms. On a small problem, M is J itself.

    Args:
        definite: Gives a positive definite form, for where the law's own is not.

    Attributes:
        moved: The sum of the relative changes of u since J was evaluated.
        jacobians: How many Jacobians have been evaluated.
    """

    def __init__(
        self, equation: Equation, linear: LinearSolver, definite: Callable[[], ElementMatrices]
    ) -> None:
        self._equation, self.linear, self._definite = equation, linear, definite
        self.space = BatchedSpace(equation.space)
        self._jacobian: FineMatrix | None = None
        self.moved, self.jacobians = 0.0, 0
        self._data: FrozenData | None = None
        self._point: np.ndarray | None = None
        self._factored: TensorMeans | None = None
        self._masses: np.ndarray | None = None
        self._sag: np.ndarray | None = None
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
        """The value that a Constant had when J was evaluated."""
        assert self._data is not None
        return self._data.values[constant]

    def follow(self, u: np.ndarray) -> float:
        """Renew J unless it is close enough to J(u) for a rough estimate. Returns |u|₁.

        Raises:
            ConvergenceError: The contrast is too high for M⁻¹r to stand for an error.
        """
        space, is_near = self.space, self._data is not None and self._data.is_current(FAR)
        size = space.seminorm(space.batched(u))
        if is_near and not self._equation.is_linear:
            is_near = space.norm(space.batched(u - self._point)) <= FAR * size
            is_near = is_near and not self._has_softened(u)
        if not is_near:
            self.renew(u)
        if not self.linear.is_sharp:
            raise ConvergenceError("the preconditioner is too weak")
        return size

    def precondition(self, residual: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """M⁻¹ residual."""
        inverse = self.linear.inverse_for(self.jacobian)
        return inverse(residual, self.space.zeros() if out is None else out)

    def hold(self, held: np.ndarray, u: np.ndarray | None = None) -> None:
        """Keep these nodes as they are. If that is new, J and M are freed, or renewed at u."""
        before, comm = self.linear.held, self.space.comm
        if anywhere(comm, held.any() if before is None else (held != before).any()):
            self.forget()
            self.linear.held = held if anywhere(comm, held.any()) else None
            if u is not None:
                self.renew(u)

    @contextmanager
    def altered(self, is_lagged: bool, inertia: float | np.ndarray = 0.0) -> Iterator[None]:
        """Meanwhile J is another matrix, whose steps lead towards the solution more surely.

        Args:
            is_lagged: Whether it is only J's symmetric and positive part, which is Picard's matrix.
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
        """Take note that u has changed by this share."""
        self.moved += share

    def jacobian_at(self, u: np.ndarray) -> FineMatrix:
        """J(u), without keeping it."""
        return self._assemble(self._equation.jacobian, u)

    def forget(self) -> None:
        """Free J and M."""
        self._jacobian = self._data = self._factored = self._point = self._sag = None
        self.linear.forget()

    def renew(self, u: np.ndarray) -> bool:
        """Evaluate J at u. Returns whether M had to be renewed too.

        Raises:
            TensorError: There is no positive definite tensor to make M from.
            NotDefinite: A factorization failed.
        """
        equation, self._jacobian, self._data = self._equation, None, None
        with_means = not self.linear.is_exact
        self._jacobian = jacobian = self._assemble(self._form, u, with_means)
        self.jacobians, self.moved = self.jacobians + 1, 0.0
        if not (is_new := self._factor_exactly(jacobian)):
            if not with_means:
                self.linear.forget()
                self._jacobian = jacobian = self._assemble(self._form, u, with_means=True)
            is_new = not self._is_still_good(jacobian) and self._factor(jacobian, u)
        is_whole = self._form is equation.jacobian and not np.ndim(self._inertia)
        if self.linear.conditioning.is_extreme and is_whole:
            self._jacobian = self._action.in_place_of(jacobian, u)
        self._data, self._point = FrozenData(equation.jacobian, equation.u), u
        return is_new

    def _factor_exactly(self, jacobian: FineMatrix) -> bool:
        """Make M = J if the linear solver prefers that. Returns whether it did."""
        if not self.linear.prefers_factors:
            return False
        # Factors exist for a negative coefficient too, which only the usual way would refuse.
        if jacobian.means is not None and not jacobian.means.is_definite():
            return False
        if is_factored := self.linear.factor(jacobian):
            self._factored = None
        return is_factored

    def _has_softened(self, u: np.ndarray) -> bool:
        """Whether a lower-order term of J is more than twice what it is at u, in some cell.

        A small change of u can switch off a steep sink. The old J still pins u there, and so it
        would turn a residual into far too small an error.
        """
        if self._has_linear_masses:
            return False
        then = self._cell_masses(self.jacobian)
        now = self._cell_masses(self._action.in_place_of(self.jacobian, u))
        if then is None or now is None:
            return False
        return anywhere(self.space.comm, (then > 2 * now).any())

    def _is_still_good(self, jacobian: FineMatrix) -> bool:
        """Whether J is so like the one that M was made for that M will do."""
        means, masses = jacobian.means, self._cell_masses(jacobian)
        if means is None or self._factored is None or not means.is_definite():
            return False
        least, most = means.ratios_to(self._factored)
        if masses is not None and self._masses is not None:
            ratios, comm = masses / self._masses, self.space.comm
            least, most = min(least, -largest(comm, -ratios)), max(most, largest(comm, ratios))
        if self._sag is not None:
            most = max(most, self.space.dot(self._sag, jacobian.multiply(self._sag)))
        return self.linear.keep_for(least, most)

    def _factor(self, jacobian: FineMatrix, u: np.ndarray) -> bool:
        """Make M anew, unless there is nothing better to make it from. Returns whether it did."""
        positive = model = jacobian
        if self._equation.has_lower_order:
            positive = self._assemble(self._equation.positive_part, u, with_means=True)
        assert positive.means is not None and jacobian.means is not None
        if not jacobian.means.is_definite() and self._is_still_good(model := positive):
            # With advection or a negative reaction, J's own matrices do not show its tensor.
            return False
        if self.space.fine.composition.has_several and jacobian.is_symmetric:
            # What joins a plate's deflection to its rotations is of lower order, but decisive.
            with suppress(NotDefinite):
                return self._take(replace(jacobian, means=positive.means), model)
        # After a large rotation the means say nothing of a vector's tensor, so we just try it.
        if self.space.fine.components > 1:
            with suppress(NotDefinite):
                return self._take(positive, model)
        elif positive.means.is_definite():
            return self._take(positive, model)
        # The law is not monotone at this u. We keep the old M, or make one from `definite`. The
        # iteration then lowers the least eigenvalue to what it sees.
        if self.linear.is_set_up:
            return False
        positive = self.space.assemble(self._definite(), with_means=True)
        return self._take(positive, positive)

    def _take(self, positive: FineMatrix, model: FineMatrix) -> bool:
        """Make M from a matrix, and note the J that it stands for."""
        if self.space.fine.components == 1:
            # A scalar's M exists, so the old one is not needed and its memory is freed first.
            self._factored = None
            self.linear.forget()
        self.linear.set_up(positive)
        assert model.means is not None
        self._factored = model.means if model.means.is_definite() else None
        self._masses = self._cell_masses(model)
        if self.space.fine.components > 1 and not self._equation.is_linear:
            self._sag = self._unit_sag(model)
        return True

    def _unit_sag(self, matrix: FineMatrix) -> np.ndarray | None:
        """A body's response to its weight, scaled to an energy of 1.

        A rotation leaves the means of the tensor as they are. But once a slender part has turned,
        what used to bend it stretches it, and so this function gets far more energy.
        """
        sag = self.precondition(matrix.oblique_load())
        energy = self.space.dot(sag, matrix.multiply(sag))
        return sag / energy**0.5 if energy > 0 else None

    def _cell_masses(self, positive: FineMatrix) -> np.ndarray | None:
        """The energy that each cell gives the smoothest function, if lower-order terms add to it.

        A mass term can dominate that energy, and yet be too small to show in the tensor's means.
        """
        if not self._equation.has_lower_order:
            return None
        fine, count = self.space.fine, self.space.fine.hierarchy.cell_count
        smoothness = fine.V.dofmap.index_map.size_global ** (-2 / fine.pattern.dim)
        diagonal = np.abs(positive.diagonal)
        highest = diagonal.max(axis=1, keepdims=True)
        stiffness = np.where(diagonal > 0, diagonal, highest).min(axis=1)
        stiffness *= fine.element.node_count * smoothness
        masses = positive.multiply(self.space.zeros() + 1).sum(axis=1)
        return (np.abs(masses) + stiffness).ravel()[:count] + 1e-300

    def _assemble(self, form: CellForm, u: np.ndarray, with_means: bool = False) -> FineMatrix:
        unknown = self._equation.u
        matrix = self.space.assemble(lambda c: form.elements(c, {unknown: u[c]}), with_means)
        if isinstance(self._inertia, np.ndarray):
            matrix.diagonal[:] += self._inertia
        elif self._inertia:
            diagonal = matrix.diagonal
            diagonal[diagonal > 0] += self._inertia * largest(self.space.comm, diagonal)
        return matrix
