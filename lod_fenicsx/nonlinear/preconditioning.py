"""When the preconditioner M is kept for a new Jacobian J, and from what it is made otherwise.

M is made from the symmetric and positive part of J: Newton's tensor, and the mass, reaction and
Robin terms. On a small problem, M is J itself.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.linear.contrast import TensorMeans
from lod_fenicsx.linear.matrix import ElementMatrices, FineMatrix
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.solver import LinearSolver
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.runtime.parallel import largest


class PreconditionerKeeper:
    """Keeps a linear solver set up for the latest Jacobian. Its methods are collective."""

    def __init__(
        self,
        equation: Equation,
        space: BatchedSpace,
        linear: LinearSolver,
        definite: Callable[[], ElementMatrices],
    ) -> None:
        self._equation, self._space = equation, space
        self._linear, self._definite = linear, definite
        # These describe the Jacobian that M stands for.
        self._means: TensorMeans | None = None
        self._masses: np.ndarray | None = None
        self._sag: np.ndarray | None = None

    def forget(self) -> None:
        """Free M."""
        self._means = self._sag = None
        self._linear.forget()

    def factor_exactly(self, jacobian: FineMatrix) -> bool:
        """Make M = J if the linear solver prefers that. Return whether it did."""
        if not self._linear.prefers_factors:
            return False
        # Factors exist for a negative coefficient too, which only `update` would refuse.
        if jacobian.means is not None and not jacobian.means.is_definite():
            return False
        if is_factored := self._linear.factor(jacobian):
            self._means = None
        return is_factored

    def update(self, jacobian: FineMatrix, positive_part: Callable[[], FineMatrix]) -> bool:
        """Make M anew, unless it will do or no better one can be made. Return whether it is new."""
        if self._is_still_good(jacobian):
            return False
        positive = model = jacobian
        if self._equation.has_lower_order:
            positive = positive_part()
        assert positive.means is not None and jacobian.means is not None
        if not jacobian.means.is_definite() and self._is_still_good(model := positive):
            # With advection or a negative reaction, J's own matrices do not show its tensor.
            return False
        fine = self._space.fine
        may_have_a_hoop = fine.components == 2 and self._equation.has_lower_order
        if jacobian.is_symmetric and (fine.composition.has_several or may_have_a_hoop):
            # What joins a plate's deflection to its rotations is of lower order, but decisive. So
            # is the hoop strain of axisymmetric rubber.
            with suppress(NotDefinite):
                return self._set_up(replace(jacobian, means=positive.means), model, jacobian)
        # After a large rotation the means say nothing of a vector's tensor, so we just try it.
        if self._space.fine.components > 1:
            with suppress(NotDefinite):
                return self._set_up(positive, model, jacobian)
        elif positive.means.is_definite():
            return self._set_up(positive, model, jacobian)
        # The law is not monotone at this u. We keep the old M, or make one from `definite`. The
        # iteration then lowers the least eigenvalue to what it sees.
        if self._linear.is_set_up:
            return False
        positive = self._space.assemble(self._definite(), with_means=True)
        return self._set_up(positive, positive, jacobian)

    def _is_still_good(self, jacobian: FineMatrix) -> bool:
        """Whether J is so like the one that M was made for that M will do."""
        means, masses = jacobian.means, self.cell_masses(jacobian)
        if means is None or self._means is None or not means.is_definite():
            return False
        least, most = means.ratios_to(self._means)
        if masses is not None and self._masses is not None:
            ratios, comm = masses / self._masses, self._space.comm
            least, most = min(least, -largest(comm, -ratios)), max(most, largest(comm, ratios))
        if self._sag is not None:
            most = max(most, self._space.dot(self._sag, jacobian.multiply(self._sag)))
        return self._linear.keep_for(least, most)

    def _set_up(self, positive: FineMatrix, model: FineMatrix, jacobian: FineMatrix) -> bool:
        """Make M from `positive`, and record the `model` that later Jacobians are compared with."""
        if self._space.fine.components == 1:
            # A scalar's M exists, so the old one is not needed and its memory is freed first.
            self._means = None
            self._linear.forget()
        self._linear.set_up(positive)
        assert model.means is not None
        self._means = model.means if model.means.is_definite() else None
        self._masses = self.cell_masses(model)
        if self._space.fine.components > 1 and not self._equation.is_linear:
            self._sag = self._unit_sag(model, jacobian)
        return True

    def _unit_sag(self, matrix: FineMatrix, jacobian: FineMatrix) -> np.ndarray | None:
        """Return a body's response to its weight, scaled to an energy of 1.

        A rotation leaves the means of the tensor as they are. But once a slender part has turned,
        what used to bend it stretches it, and so this function gets far more energy.
        """
        sag = self._linear.inverse_for(jacobian)(matrix.oblique_load(), self._space.zeros())
        energy = self._space.dot(sag, matrix.multiply(sag))
        return sag / energy**0.5 if energy > 0 else None

    def cell_masses(self, positive: FineMatrix) -> np.ndarray | None:
        """Return each cell's energy of the smoothest function, if lower-order terms add to it.

        A mass term can dominate that energy, and yet be too small to show in the tensor's means.
        """
        if not self._equation.has_lower_order:
            return None
        fine, count = self._space.fine, self._space.fine.hierarchy.cell_count
        smoothness = fine.V.dofmap.index_map.size_global ** (-2 / fine.pattern.dim)
        diagonal = np.abs(positive.diagonal)
        highest = diagonal.max(axis=1, keepdims=True)
        stiffness = np.where(diagonal > 0, diagonal, highest).min(axis=1)
        stiffness *= fine.element.node_count * smoothness
        masses = positive.multiply(self._space.zeros() + 1).sum(axis=1)
        return (np.abs(masses) + stiffness).ravel()[:count] + 1e-300
