"""The user's residual with the forms derived from it, checked and compiled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import InputError, NotFiniteError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.anatomy import composition_of
from lod_fenicsx.forms.cell_form import CellForm, CompilerOptions
from lod_fenicsx.forms.checks import check_jacobian, check_terminals
from lod_fenicsx.forms.composition import Composition
from lod_fenicsx.forms.dry_cells import film_of
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.sign import is_negated
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.forms.supports import check_held
from lod_fenicsx.mesh.geometry import point_text
from lod_fenicsx.runtime.parallel import fail_together, total

# A term counts as depending on u if it differs between two of these constants.
_PROBES = (0.0, 0.7, -1.3, 1009.0)
# A drain or a spring fixes u only beyond its threshold, which may lie at any datum.
_FAR_PROBES = (-1e12, 1e12)


class Derived(fem.Constant):
    """A Constant that stands for a part of a formula. It may be NaN where a condition guards it."""


@dataclass(frozen=True)
class Forms:
    """What the user has written.

    Attributes:
        J: A Jacobian for Newton's method in the basis, in the place of the derived one.
        sign: What makes the tensor of F positive. By default that is found out.
    """

    F: ufl.Form
    u: fem.Function
    J: ufl.Form | None = None
    sign: int | None = None


class Equation:
    """F(u; v) = 0. Building it, and first use of a derived form, are collective.

    Args:
        find_fields: Whether to examine a vector u for several fields. If it has them, `space` is a
            new space with that `Composition`.

    Attributes:
        F: The user's residual times `sign`, which makes its tensor positive.
        given_jacobian: The user's Jacobian, likewise, if there is one.
        film: The thickness that dry cells keep, if F has such cells.
        form: F as `symbolic.lowered` gives it.
        flux_form: Its part ∫ A·∇v.
        has_lower_order: Whether the Jacobian has any other term than ∫ 𝔄∇w·∇v.
    """

    def __init__(
        self, forms: Forms, space: FineSpace, options: CompilerOptions, find_fields: bool = False
    ) -> None:
        self.u = forms.u
        self.space = space
        self.compiler = options
        self.film = film_of(forms.F)
        self.sign = forms.sign or 1
        self._take(forms.F if self.sign == 1 else -forms.F)
        if forms.sign is None and is_negated(self.newton_stiffness, self.u):
            self.sign = -1
            self._take(-forms.F)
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

    def _take(self, F: ufl.Form) -> None:
        self.F, self.form = F, symbolic.lowered(with_fixed_quadrature(F))
        self.flux_form = symbolic.flux_part(self.form)
        self._newton_form = symbolic.newton_stiffness(self.flux_form, self.u)
        if self._newton_form.empty():
            raise InputError("F has no term in which a flux of grad(u) meets grad(v).")
        self._compiled_newton_form: CellForm | None = None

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
        """∫ A·∇v."""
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

    @property
    def newton_stiffness(self) -> CellForm:
        """∫ ∂A/∂∇u ∇w·∇v."""
        if self._compiled_newton_form is None:
            self._compiled_newton_form = self.compile(self._newton_form)
        return self._compiled_newton_form

    def stiffness(self, linearization: Any) -> CellForm:
        """The corrector problems' form for "newton", "kacanov" or a tensor."""
        composition = self.space.composition
        if not isinstance(linearization, str):
            form = symbolic.own_stiffness(linearization, self.form, self.u)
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
        """What enters each local cell through boundary facets and points, tested with v.

        Without u, from the terms that do not depend on u. With u, from the others.
        """
        space, loads = self.space, self.space.zeros()
        for cells in space.hierarchy.chunks(self.residual.boundary_cells()):
            terms, *others = self._at_constants(cells, "boundary")
            chosen = np.all([other == terms for other in others], axis=(0, 3))
            if u is not None:
                terms = self.residual.elements(cells, {self.u: u[cells]}, "boundary")
                chosen = ~chosen
            loads[cells] = -space.assemble(np.where(chosen[:, :, None], terms, 0.0))
        return loads

    def check_finite(self) -> None:
        """Refuse NaN and infinity in the form's data."""
        hierarchy = self.space.hierarchy
        with fail_together(hierarchy.comm):
            for terminal, array in self.residual.current_values().items():
                if not (isinstance(terminal, Derived) or np.isfinite(array).all()):
                    name = getattr(terminal, "name", None)
                    what = "A Constant" if name is None else f"The Function '{name}'"
                    raise NotFiniteError(f"{what} in F has values that are NaN or infinite.")

    def check_anchored(self, space: FineSpace) -> None:
        """Refuse a part of the domain in which neither F nor a space's conditions fix u."""
        if space.components > 1:
            check_held(space, self.jacobian, self.u, _PROBES)
            return
        part = space.motions.floating_parts
        floating = (part >= 0) & ~self.anchored(part)
        if floating.any():
            point = point_text(self.space.topology.centres[np.argmax(floating)])
            where = "" if floating.all() else f" on the part of the mesh at {point}"
            raise InputError(
                f"The problem is singular{where}: with pure Neumann conditions, u is fixed only up "
                "to a constant. Give its mean, as in mean = 0, or a Dirichlet value, or a reaction."
            )

    def anchored(self, part: np.ndarray) -> np.ndarray:
        """Whether a term of F fixes the level of u in each coarse cell's part of the mesh.

        Args:
            part: The part of each coarse cell, or -1 if that is not to be examined.
        """
        space, count = self.space, part.max() + 1
        if count == 0:
            return part >= 0
        cell_part = part[space.topology.owned]
        changes = self.anchoring_children(np.flatnonzero(cell_part >= 0)).any(axis=1)
        anchors = np.bincount(cell_part[changes], minlength=count)
        return (part >= 0) & (total(space.comm, anchors)[part] > 0)

    def anchoring_children(self, examined: np.ndarray | None = None) -> np.ndarray:
        """On which children of the local cells a term of F fixes the level of u."""
        hierarchy = self.space.hierarchy
        changes = np.zeros((hierarchy.cell_count, hierarchy.pattern.child_count), bool)
        for cells in hierarchy.chunks(examined):
            # The flux drops out when F is tested with v = 1. The level of u is fixed only if what
            # remains depends on u. A law may be undefined at some of the constants.
            with np.errstate(invalid="ignore", over="ignore"):
                found = self._at_constants(cells, values=_PROBES + _FAR_PROBES)
                probes = [(e.sum(axis=2), np.abs(e).sum(axis=2)) for e in found]
                for (a, size_a), (b, size_b) in combinations(probes, 2):
                    changes[cells] |= np.abs(a - b) > 1e-10 * (size_a + size_b)
        return changes

    def _at_constants(
        self, cells: np.ndarray, only: str | None = None, values: Sequence[float] = _PROBES
    ) -> list[np.ndarray]:
        shape = (len(cells), self.space.element.node_count)
        return [
            self.residual.elements(cells, {self.u: np.full(shape, value)}, only) for value in values
        ]

    def compile(self, form: ufl.Form) -> CellForm:
        """Another form, with this equation's options."""
        return CellForm(form, self.space.hierarchy, self.compiler)
