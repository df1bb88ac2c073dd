"""The corrector tensor 𝔄, frozen at a linearization point u*.

It gives the bilinear form of the corrector problems, 𝒜(w, v) = ∫ 𝔄∇w·∇v, to which strong
lower-order terms are added.
"""

from collections.abc import Sequence

import numpy as np

from lod_fenicsx.forms.cell_form import CellForm, FrozenData
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.tensors import check_definite, is_high, tensor_size, tensors_of
from lod_fenicsx.kernels.tensors import definite_traces
from lod_fenicsx.lod.interpolation import Interpolation
from lod_fenicsx.lod.lower_order import LowerOrder, strength_changes
from lod_fenicsx.mesh.cell_data import logarithms, random_mean
from lod_fenicsx.precision import ROW_ERROR, loose_share
from lod_fenicsx.runtime.parallel import anywhere, fail_together, largest
from lod_fenicsx.runtime.progress import event

# An inactive cell gets this share of the least other a, so that it has no weight in I_H.
_NOTHING = 1e-30


class Linearization:
    """The bilinear form 𝒜 at u*, with the I_H that goes with it. Building it is collective.

    It copies the form's data, so later changes to the user's functions do not reach it.

    Args:
        kinds, only_strong: Which lower-order terms the form may hold: see `LowerOrder`.

    Attributes:
        point: u*.
        traces: a, the mean of 𝔄's eigenvalues, on each child of each local cell.
        fingerprints: A number for each local cell, which is nearly the same for equal matrices.
        cell_contrast: The largest ratio of a inside one coarse cell.
        has_high_contrast: Whether `cell_contrast`, or a jump of a's mean between cells, is high.
        lower: The lower-order terms, if the form may hold any.
        shift: By what share patch problems raise their diagonal, so that no pivot is negative.
    """

    def __init__(
        self,
        equation: Equation,
        form: CellForm,
        point: np.ndarray,
        interpolation: str,
        kinds: Sequence[str] = (),
        only_strong: bool = False,
    ) -> None:
        space, u = equation.space, equation.u
        self.space, self.form = space, form
        self._u, self.point = u, point
        self._data, self.depends_on_u = FrozenData(form, u), form.reads(u)
        self.traces = np.empty((space.hierarchy.cell_count, space.pattern.child_count))
        self.fingerprints = np.empty(space.hierarchy.cell_count)
        with event("Tensor"), fail_together(space.comm):
            for cells in space.hierarchy.chunks():
                elements = self.elements(cells)
                self.traces[cells] = self._traces(cells, elements)
                sizes = random_mean(np.abs(elements, out=elements).reshape(*elements.shape[:2], -1))
                # The logarithm lets a soft child count as much as a stiff one.
                self.fingerprints[cells] = random_mean(logarithms(sizes))
            check_definite(space.hierarchy, self.traces, self.depends_on_u)
        if (active := space.hierarchy.active) is None:
            contrast = largest(space.comm, self.traces) / -largest(space.comm, -self.traces)
            self.shift = ROW_ERROR * (ROW_ERROR * contrast * space.element.node_count > 1)
        else:
            self.shift = loose_share(space.components)
            # Whatever divides by a, or weighs by it, then needs no case of its own.
            self._least_trace = -largest(space.comm, -self.traces[active])
            self.traces[~active] = _NOTHING * self._least_trace
        self.cell_contrast = largest(space.comm, self.traces.max(axis=1) / self.traces.min(axis=1))
        means = self.traces.mean(axis=1)
        jump = space.topology.star_ratios(means, means).max()
        self.has_high_contrast = is_high(max(self.cell_contrast, float(jump)))
        weighted = self.has_high_contrast if interpolation == "auto" else interpolation != "l2"
        weights = self.traces if weighted else None
        if not weighted and active is not None:
            weights = np.where(active, 1.0, _NOTHING)
        self.interpolation = Interpolation(space, weights, "weighted" if weighted else "l2")
        self.lower: LowerOrder | None = None
        if kinds and (lower := equation.positive_terms) is not None:
            self.lower = LowerOrder(space, lower, (u, point), kinds, self.traces, only_strong)

    def _traces(self, cells: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """Return a, or what `definite_traces` gives for a tensor that it refuses."""
        hierarchy, composition = self.space.hierarchy, self.space.composition
        size = tensor_size(hierarchy)
        tensors = tensors_of(hierarchy, elements, cells, composition.basis)
        traces = definite_traces(tensors, len(composition.basis))
        if not composition.has_several:
            return traces
        # Saved bases hold a in the user's own units.
        diagonals = tensors_of(hierarchy, elements, cells)[..., np.equal(*np.triu_indices(size))]
        return np.where(traces > 0, diagonals.mean(axis=2), traces)

    @property
    def least_diagonal(self) -> float:
        """About the least diagonal entry of an active fine cell's matrix, if some are inactive."""
        rule, dim = self.space.hierarchy.mesh.quadrature, self.space.pattern.dim
        volume = rule.cell_scales.mean() / self.space.pattern.child_count
        return self._least_trace * volume ** (1 - 2 / dim)

    @property
    def held(self) -> list[str]:
        """The kinds of lower-order terms in 𝒜."""
        return [] if self.lower is None else self.lower.kinds

    @property
    def strengths(self) -> np.ndarray:
        """The strength of the lower-order terms on each local cell."""
        return np.zeros(len(self.traces)) if self.lower is None else self.lower.strengths

    def operator(self, cells: np.ndarray, only: str | None = None) -> np.ndarray:
        """Return the matrices of 𝒜 on the local cells' children, or of one kind of integral."""
        elements = self.elements(cells, only)
        if self.lower is not None and self.held:
            elements += self.lower.elements(cells, only)
        return elements

    def elements(self, cells: np.ndarray, only: str | None = None) -> np.ndarray:
        """Return the stiffness matrices of the local cells' children."""
        return self.form.elements(cells, {**self._data.values, self._u: self.point[cells]}, only)

    def tensors(self, cells: np.ndarray) -> np.ndarray:
        """Return the upper triangle of 𝔄's mean on the local cells' children."""
        return tensors_of(self.space.hierarchy, self.elements(cells), cells)

    def apply(self, function: np.ndarray, only: str | None = None) -> np.ndarray:
        """Return 𝒜_T(function, ·) on each local cell T, or its part from one kind of integral."""
        out = self.space.zeros()
        for cells in self.space.hierarchy.chunks(np.flatnonzero(function.any(axis=1))):
            out[cells] = self.space.apply(self.operator(cells, only), function[cells, None])[:, 0]
        return out

    def is_current(self, point: np.ndarray) -> bool:
        """Whether linearizing at `point` now would give the same form. Collective."""
        lower = self.lower
        if not self._data.is_current() or (lower is not None and not lower.data.is_current()):
            return False
        return not (self.depends_on_u or (lower and lower.depends_on_u)) or self.is_at(point)

    def is_at(self, point: np.ndarray) -> bool:
        """Whether `point` is u*. Collective."""
        same = point is self.point or np.array_equal(point, self.point)
        return not anywhere(self.space.comm, not same)


def suits(present: Linearization, strengths: np.ndarray) -> bool:
    """Whether a basis made with lower-order terms of these strengths still serves. Collective."""
    changes = strength_changes(present.strengths, strengths)
    return not anywhere(present.space.comm, (changes > 1).any())
