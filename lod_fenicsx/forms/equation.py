"""The user's residual with the forms derived from it, checked and compiled."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import InputError, NotFiniteError
from lod_fenicsx.forms import singularity, symbolic
from lod_fenicsx.forms.cell_form import CellForm, CompilerOptions, Values
from lod_fenicsx.forms.checks import check_jacobian, check_terminals
from lod_fenicsx.forms.composition import Composition, composition_of
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.runtime.parallel import anywhere, fail_together


class Derived(fem.Constant):
    """A Constant that stands for a part of a formula. It may be NaN where a condition guards it."""


class Film(fem.Constant):
    """The thickness that dry cells keep. The solver sets it by `dry_cells.film_for`."""


def film_of(F: ufl.Form) -> Film | None:
    return next((constant for constant in F.constants() if isinstance(constant, Film)), None)


@dataclass(frozen=True)
class Forms:
    """The forms and the unknown that the user has written.

    Attributes:
        J: A Jacobian for Newton's method in the basis, in the place of the derived one.
        sign: The factor ±1 that makes the tensor of F positive. By default `Equation` finds it.
    """

    F: ufl.Form
    u: fem.Function
    J: ufl.Form | None = None
    sign: int | None = None


class Equation:
    """The equation F(u; v) = 0. Building it, and first use of a derived form, are collective.

    Args:
        find_fields: Whether to examine a vector u for several fields. If it has them, `space` is a
            new space with that `Composition`.

    Attributes:
        F: The user's residual times `sign`, which makes its tensor positive.
        given_jacobian: The user's Jacobian times `sign`, if there is one.
        film: The thickness that dry cells keep, if F has such cells.
        form: F as `symbolic.lowered` gives it.
        flux_form: The part ∫ A·∇v of `form`.
        has_lower_order: Whether the Jacobian has any other term than ∫ 𝔄∇w·∇v.
    """

    def __init__(
        self, forms: Forms, space: FineSpace, options: CompilerOptions, find_fields: bool = False
    ) -> None:
        self.u = forms.u
        self.space = space
        self.compiler = options
        self.film = film_of(forms.F)
        form = symbolic.lowered(with_fixed_quadrature(forms.F))
        flux = symbolic.flux_part(form)
        newton = symbolic.newton_stiffness(flux, self.u)
        if newton.empty():
            raise InputError("F has no term in which a flux of grad(u) meets grad(v).")
        self.sign = forms.sign or 1
        if forms.sign is None:
            if _is_negated(stiffness := self.compile(newton), self.u):
                self.sign = -1
            else:
                self.newton_stiffness = stiffness
        signed = (one if self.sign == 1 else -one for one in (forms.F, form, flux, newton))
        self.F, self.form, self.flux_form, self._newton_form = signed
        self.jacobian_form = symbolic.jacobian(self.form, self.u)
        if find_fields and (fields := self.find_fields()) is not space.composition:
            self.space = FineSpace(space.V, space.hierarchy, space.fixed.bcs, fields)
        self.residual = self.compile(self.form)
        self.jacobian = self.compile(self.jacobian_form)
        self.is_linear = not self.jacobian.reads(self.u)
        self.has_lower_order = symbolic.has_lower_order(self.jacobian_form)
        self.given_jacobian: CellForm | None = None
        if forms.J is not None:
            check_jacobian(forms.J, self.u)
            self.given_jacobian = self.compile(symbolic.lowered(self.sign * forms.J))

    def find_fields(self) -> Composition:
        """Return the fields that u has with the present data."""
        if self.space.components == 1:
            return self.space.composition
        return composition_of(self.space, self.newton_stiffness, self.jacobian_form, self.u)

    @cached_property
    def positive_part(self) -> CellForm:
        """A form whose symmetric part is ∫ 𝔄∇w·∇v with Newton's tensor, plus `positive_terms`."""
        if not self.has_lower_order:
            return self.jacobian
        terms = self._positive_form
        return self.newton_stiffness if terms.empty() else self.compile(self._newton_form + terms)

    @cached_property
    def positive_terms(self) -> CellForm | None:
        """The Jacobian's positive mass, reaction and Robin terms ∫ c w v, if it has any."""
        return None if self._positive_form.empty() else self.compile(self._positive_form)

    @cached_property
    def _positive_form(self) -> ufl.Form:
        if not self.has_lower_order:
            return ufl.Form([])
        return symbolic.positive_terms(self.jacobian_form, self.space.composition.without_flux)

    @cached_property
    def has_u_in_flux(self) -> bool:
        """Whether the law is nonlinear, and its flux depends on u itself as a soil's does."""
        if self.is_linear:
            return False
        return symbolic.has_lower_order(symbolic.jacobian(self.flux_form, self.u))

    @cached_property
    def flux(self) -> CellForm:
        """The flux term ∫ A·∇v."""
        return self.compile(self.flux_form)

    @cached_property
    def flux_jacobian(self) -> CellForm:
        """∫ ∂A/∂∇u ∇w·∇v, also where that tensor is not symmetric."""
        if not self.has_lower_order:
            return self.jacobian
        return self.compile(symbolic.gradient_jacobian(self.flux_form, self.u))

    @cached_property
    def flux_at_rest(self) -> CellForm | None:
        """∫ A(x, u, 0)·∇v, the load that gravity or a mean gradient puts inside the flux."""
        if not symbolic.may_have_a_load(self.flux_form, self.u):
            return None
        zero = fem.Constant(self.space.V.mesh, np.zeros(ufl.grad(self.u).ufl_shape))
        return self.compile(symbolic.with_gradient(self.flux_form, self.u, zero))

    @cached_property
    def newton_stiffness(self) -> CellForm:
        """∫ 𝔄∇w·∇v, with 𝔄 the symmetric part of ∂A/∂∇u."""
        return self.compile(self._newton_form)

    def stiffness(self, linearization: Any) -> CellForm:
        """Compile the corrector problems' form for "newton", "kacanov" or a tensor."""
        composition = self.space.composition
        if not isinstance(linearization, str):
            form = symbolic.given_stiffness(linearization, self.form, self.u)
            check_terminals(form, self.u, "The tensor given as linearization")
        elif linearization == "kacanov":
            form = symbolic.kacanov_stiffness(self.flux_form, self.u)
        elif composition.without_flux:
            form = self._newton_form
        else:
            return self.newton_stiffness
        if form.empty():
            raise InputError('The tensor of this linearization is zero. Use "newton".')
        if composition.without_flux:
            # Such a component has no corrector problem of its own, so it gets that of a Laplacian.
            factor = fem.Constant(self.space.V.mesh, float(composition.stiffness))
            form += symbolic.diffusion(self.u, composition.without_flux, factor)
        return self.compile(form)

    def boundary_loads(self, u: np.ndarray | None = None) -> np.ndarray:
        """Return what enters each local cell through boundary facets and points, tested with v.

        Without u, only the terms that do not depend on u count. With u, only the other terms do.
        """
        space, loads = self.space, self.space.zeros()
        for cells in space.hierarchy.chunks(self.residual.boundary_cells()):
            terms, *others = singularity.at_constants(self.residual, self.u, cells, "boundary")
            chosen = np.all([other == terms for other in others], axis=(0, 3))
            if u is not None:
                terms = self.residual.elements(cells, {self.u: u[cells]}, "boundary")
                chosen = ~chosen
            loads[cells] = -space.assemble(np.where(chosen[:, :, None], terms, 0.0))
        return loads

    def check_finite(self) -> None:
        """Refuse NaN and infinity in the form's data."""
        with fail_together(self.space.comm):
            for terminal, array in self.residual.current_values().items():
                if not (isinstance(terminal, Derived) or np.isfinite(array).all()):
                    name = getattr(terminal, "name", None)
                    what = "A Constant" if name is None else f"The Function '{name}'"
                    raise NotFiniteError(f"{what} in F has values that are NaN or infinite.")

    def check_anchored(self, space: FineSpace) -> None:
        """Refuse a part of the domain in which neither F nor a space's conditions fix u."""
        if space.components > 1:
            singularity.check_supports(space, self.jacobian, self.u)
        else:
            singularity.check_level(space, self.residual, self.u)

    def compile(self, form: ufl.Form) -> CellForm:
        """Compile another form with this equation's options."""
        return CellForm(form, self.space.hierarchy, self.compiler)


def _is_negated(stiffness: CellForm, u: fem.Function) -> bool:
    """Whether the residual has a minus sign before its flux, as L - a has. Collective.

    The tensor of such a form stays negative when its Functions are replaced by their magnitudes.
    Data that is still zero, because the program sets it later, counts as 1.
    """
    if _sign(stiffness, u, {}) > 0:
        return False
    data = {
        key: np.where(value == 0, 1.0, np.abs(value) if isinstance(key, fem.Function) else value)
        for key, value in stiffness.current_values().items()
        if key is not u
    }
    return _sign(stiffness, u, data) < 0


def _sign(stiffness: CellForm, u: fem.Function, data: Values) -> int:
    """Return the tensor's sign on a few cells, at the first of several u where it is not zero."""
    hierarchy = stiffness.hierarchy
    # The cells are spread out, since a coefficient may be zero in a whole region.
    cells = np.arange(0, hierarchy.cell_count, hierarchy.cell_count // 16 + 1)
    hat = hierarchy.element.hats[0]
    for point in (np.tile(0 * hat, (len(cells), 1)), u.x.array, np.tile(1 + hat, (len(cells), 1))):
        traces = np.einsum("ckaa->ck", stiffness.elements(cells, {**data, u: point}))
        for sign in (1, -1):
            if anywhere(hierarchy.comm, (sign * traces > 0).any()):
                return sign
    return 0
