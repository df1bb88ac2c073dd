"""The equation of one time step: F(u) + rate S(u) = history."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.checks import check_jacobian, check_residual
from lod_fenicsx.forms.dry_cells import dry_place, with_a_film
from lod_fenicsx.forms.equation import Equation, Forms
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.linear.matrix import FineMatrix
from lod_fenicsx.linear.space import BatchedSpace
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.precision import NOISE
from lod_fenicsx.reduced.term import Term, Terms, split_terms
from lod_fenicsx.runtime.parallel import anywhere, fail_together
from lod_fenicsx.stepping.clock import Clock
from lod_fenicsx.stepping.levels import Bdf

# Steps that fail at a jump of the storage have come within this share of u's range of it.
_NEAR_A_JUMP = 1e-3
# 30 halvings leave a millionth of the change of any storage that has a finite slope.
_BISECTIONS = 30


class StepForms:
    """The user's two forms, and their sum.

    Attributes:
        given, given_F: The sum of the two forms, and the residual, as the user wrote them.
        forms: The forms of a step, in which the storage has the weight `rate`.
    """

    def __init__(self, storage: ufl.Form, forms: Forms, clock: Clock) -> None:
        check_residual(storage, forms.u, "storage")
        check_residual(forms.F, forms.u)
        self.given, self.given_F = storage + forms.F, forms.F
        self.storage, self.F = (
            clock.hoisted(symbolic.lowered(with_fixed_quadrature(form)))
            for form in (storage, forms.F)
        )
        self.F = with_a_film(self.F, forms.u, self.storage)
        self.rate, J = fem.Constant(forms.u.function_space.mesh, 1.0), forms.J
        self.capacity = symbolic.jacobian(self.storage, forms.u)
        if self.capacity.empty():
            raise InputError("storage does not change with u.")
        if J is not None:
            check_jacobian(J, forms.u)
            J = J + self.rate * self.capacity
        self.forms = replace(forms, F=self.F + self.rate * self.storage, J=J, sign=1)


class Storage:
    """The storage term S(u) of a step's equation. Its methods are collective."""

    def __init__(self, forms: StepForms, equation: Equation) -> None:
        self.forms, self._equation = forms, equation
        self._term = Term.of(equation, forms.storage, equation.compile(forms.capacity))
        self._mass: tuple[FrozenData, FineMatrix] | None = None

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return S(u) on each local cell."""
        return self._equation.space.vectors(self._term.residual, {self._equation.u: u})

    def residual(self, formula: Bdf, stored: Sequence[np.ndarray]) -> Residual:
        """Set the rate for a step, and return its problem, given S at the earlier levels."""
        self.forms.rate.value = formula.rate
        return Residual(self._equation, (formula.history(stored),))

    def mass(self, space: BatchedSpace, u: np.ndarray) -> FineMatrix:
        """Return the derivative of S at u."""
        form, unknown = self._term.jacobian, self._equation.u
        if self._mass is None or form.reads(unknown) or not self._mass[0].is_current():
            matrix = space.assemble(partial(self._capacities, u))
            self._mass = FrozenData(form, unknown), matrix
        return self._mass[1]

    def densities(self, u: np.ndarray) -> np.ndarray:
        """Return the amount per volume on each local fine cell."""
        space, form = self._equation.space, self._term.residual
        out = np.empty((len(u), space.pattern.child_count, space.components))
        for cells in space.hierarchy.chunks():
            amounts = form.elements(cells, {self._equation.u: u[cells]}, "cell")
            amounts = amounts.reshape(*amounts.shape[:2], -1, space.components).sum(axis=2)
            out[cells] = amounts / space.hierarchy.mesh.quadrature.volumes(cells)[:, :, None]
        return out.reshape(-1, *space.V.value_shape)

    def terms(self) -> Terms:
        """Return the parts of a step's equation, for a reduced model."""
        terms = split_terms(self._equation, self.forms.F)
        residual = replace(terms.residual, held={self.forms.rate: np.zeros(())})
        return replace(terms, residual=residual, storage=self._term)

    @cached_property
    def may_vary(self) -> bool:
        """Whether u or the time can change the slope of the storage."""
        return self._term.jacobian.reads(self._equation.u) or bool(self._term.jacobian.constants)

    def is_constant_somewhere(self, u: np.ndarray) -> bool:
        """Whether a scalar's storage has stopped changing with u, as in a saturated soil."""
        equation, hierarchy = self._equation, self._equation.space.hierarchy
        if equation.space.components > 1 or not self._term.jacobian.reads(equation.u):
            return False
        stores = (self._capacities(u, cells).any(axis=(2, 3)).all() for cells in hierarchy.chunks())
        return anywhere(hierarchy.comm, not all(stores))

    def cause_of_failure(self, u: np.ndarray) -> str:
        """Explain why no step from u succeeds, as far as that is known."""
        if self._equation.film is None and (dry := dry_place(self._equation, u)) is not None:
            return (
                f"There are dry cells, as at {dry}: their conductivity is zero, so nothing "
                "fixes u there. Write max(u - base, 0) in both the conductivity and the "
                "storage, or leave a thin film, as in k * max(u - base, 1e-3)."
            )
        if (place_of_jump := self._place_of_a_jump(u)) is not None:
            return (
                f"The storage jumps with u near {place_of_jump}, as a latent heat does at a sharp "
                "melting point. Spread the jump over a small range w of u, as in "
                "L * min(max((u - melting_point) / w, 0), 1)."
            )
        return "The solution may blow up there, or cease to exist, or the law may be too steep."

    def _place_of_a_jump(self, u: np.ndarray) -> str | None:
        """Find a place where the storage jumps within rounding of a value near u.

        Each coarse cell shifts its u, and bisects towards the larger change of its storage.
        """
        space, unknown = self._equation.space, self._equation.u
        places: list[str] = []
        low, high = np.array(space.value_range(u))
        reach = space.constant(_NEAR_A_JUMP * np.where(high > low, high - low, np.abs(high) + 1))
        for cells in space.hierarchy.chunks():

            def amounts(shifts: np.ndarray, cells: np.ndarray = cells) -> np.ndarray:
                at = {unknown: u[cells] + shifts[:, None] * reach}
                return self._term.residual.elements(cells, at).sum(axis=2)

            shifts, width = -np.ones(len(cells)), 2.0
            whole = np.abs(amounts(shifts + width) - amounts(shifts)).sum(axis=1)
            for _ in range(_BISECTIONS):
                width /= 2
                samples = [amounts(shifts + k * width) for k in range(3)]
                lower, upper = np.abs(np.diff(samples, axis=0))
                shifts = shifts + width * (upper.sum(axis=1) > lower.sum(axis=1))
            least = _NEAR_A_JUMP * whole[:, None] + NOISE * np.abs(amounts(shifts))
            jumps = np.maximum(lower, upper) > least
            places += map(point_text, space.hierarchy.mesh.child_centres(cells)[jumps][:1])
        return min(space.comm.allreduce(places), default=None)

    def check(self, u: np.ndarray, time: float) -> None:
        """Refuse a storage that falls with u, which would make time run backwards."""
        hierarchy, count = self._equation.space.hierarchy, self._equation.space.components
        dofs = hierarchy.element.scalar.dofmap.shape[1]
        with fail_together(hierarchy.comm):
            for cells in hierarchy.chunks():
                elements = self._capacities(u, cells)
                # The slope of each component's amount with that component.
                blocks = elements.reshape(*elements.shape[:2], dofs, count, dofs, count)
                slopes = np.einsum("ckaibi->cki", blocks)
                if slopes.min() >= 0:
                    continue
                falls = slopes < -1e-10 * np.abs(elements).sum(axis=(2, 3))[:, :, None]
                for cell, child, component in np.argwhere(falls)[:1]:
                    point = hierarchy.mesh.child_centres(cells)[cell, child]
                    nodes = hierarchy.element.dofmap[child, component::count]
                    value = u[cells[cell], nodes].mean()
                    name = f"u[{component}]" if count > 1 else "u"
                    raise InputError(
                        f"storage falls with u at {point_text(point)}, where {name} = {value:.6g} "
                        f"at t = {time:g}. It must rise or stay level, as an amount of heat does."
                    )

    def _capacities(self, u: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._term.jacobian.elements(cells, {self._equation.u: u[cells]})
