"""The user's residual with the forms derived from it, checked and compiled."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.cell_form import CellForm, CompilerOptions
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.hierarchy import place
from lod_fenicsx.runtime.parallel import fail_together, total

NOT_FINITE = (
    "The residual is NaN or infinite at the first guess. Check the source, the reaction and the "
    "flux for undefined roots, logarithms and divisions."
)
# A term counts as depending on u if it differs between u = 0 and one of these constants.
_PROBES = (0.7, -1.3, 1009.0)


class Equation:
    """F(u; v) = 0. Building it, and first use of a derived form, are collective.

    Attributes:
        has_lower_order: Whether the Jacobian has any other term than ∫ 𝔄∇w·∇v.
    """

    def __init__(
        self, F: ufl.Form, u: fem.Function, space: FineSpace, options: CompilerOptions
    ) -> None:
        _check(F, u)
        self.F, self.u, self.space, self.compiler = F, u, space, options
        self._form = symbolic.lowered(symbolic.with_fixed_quadrature(F))
        self._flux_form = symbolic.flux_part(self._form)
        self._newton_form = symbolic.newton_stiffness(self._flux_form, u)
        if self._newton_form.empty():
            raise InputError("F has no term in which a flux of grad(u) meets grad(v).")
        self.jacobian_form = symbolic.jacobian(self._form, u)
        self.residual = self._compile(self._form)
        self.jacobian = self._compile(self.jacobian_form)
        self.is_linear = not self.jacobian.reads(u)
        self.has_lower_order = symbolic.has_lower_order(self.jacobian_form)

    @cached_property
    def positive_part(self) -> CellForm:
        """A form whose symmetric part is ∫ 𝔄∇w·∇v with Newton's tensor, plus `positive_terms`."""
        if not self.has_lower_order:
            return self.jacobian
        terms = self._positive_form
        return self.newton_stiffness if terms.empty() else self._compile(self._newton_form + terms)

    @cached_property
    def positive_terms(self) -> CellForm | None:
        """The Jacobian's positive mass, reaction and Robin terms ∫ c w v, if it has any."""
        return None if self._positive_form.empty() else self._compile(self._positive_form)

    @cached_property
    def _positive_form(self) -> ufl.Form:
        return symbolic.positive_terms(self.jacobian_form) if self.has_lower_order else ufl.Form([])

    @cached_property
    def flux(self) -> CellForm:
        """∫ A·∇v."""
        return self._compile(self._flux_form)

    @cached_property
    def newton_stiffness(self) -> CellForm:
        """∫ ∂A/∂∇u ∇w·∇v."""
        return self._compile(self._newton_form)

    def stiffness(self, linearization: Any) -> CellForm:
        """The corrector problems' form for "newton", "kacanov" or a tensor."""
        if not isinstance(linearization, str):
            form = symbolic.own_stiffness(linearization, self._form, self.u)
            _check_terminals(form, self.u, "The tensor given as linearization")
        elif linearization == "kacanov":
            form = symbolic.kacanov_stiffness(self._flux_form, self.u)
        else:
            return self.newton_stiffness
        if form.empty():
            raise InputError('The tensor of this linearization is zero. Use "newton".')
        return self._compile(form)

    def residual_vectors(self, u: np.ndarray, only: str | None = None) -> np.ndarray:
        """F(u) on each local cell, not summed across cells."""
        out = np.empty_like(u)
        for cells in self.space.hierarchy.chunks():
            out[cells] = self.space.assemble(
                self.residual.elements(cells, {self.u: u[cells]}, only)
            )
        return out

    def boundary_loads(self, u: np.ndarray | None = None) -> np.ndarray:
        """∫ (flux·n) v on each local cell, as the boundary terms prescribe it.

        Without u, from the facets whose terms do not depend on u. With u, from the others.
        """
        space, loads = self.space, self.space.zeros()
        if not self.residual.has("exterior_facet"):
            return loads
        hierarchy = space.hierarchy
        for cells in hierarchy.chunks(np.flatnonzero(hierarchy.on_boundary.any(axis=1))):
            terms, *others = self._at_constants(cells, "exterior_facet")
            chosen = np.all([other == terms for other in others], axis=(0, 3))
            if u is not None:
                terms = self.residual.elements(cells, {self.u: u[cells]}, "exterior_facet")
                chosen = ~chosen
            loads[cells] = -space.assemble(np.where(chosen[:, :, None], terms, 0.0))
        return loads

    def check_finite(self) -> None:
        """Refuse NaN and infinity in the form's data."""
        hierarchy = self.space.hierarchy
        with fail_together(hierarchy.comm):
            for terminal, array in self.residual.current_values().items():
                if not np.isfinite(array).all():
                    name = getattr(terminal, "name", None)
                    what = "A Constant" if name is None else f"The Function '{name}'"
                    raise InputError(f"{what} in F has values that are NaN or infinite.")

    def check_anchored(self) -> None:
        """Refuse a part of the domain on which nothing fixes the level of u."""
        space, topology, part = self.space, self.space.topology, self.space.floating_parts
        if part.max() < 0:
            return
        cell_part, count = part[topology.owned], part.max() + 1
        anchors = np.zeros(count)
        for cells in space.hierarchy.chunks(np.flatnonzero(cell_part >= 0)):
            # The flux drops out when F is tested with v = 1. The level of u is fixed only if what
            # remains depends on u.
            at_zero, *others = self._at_constants(cells)
            for other in others:
                noise = 1e-10 * (np.abs(other) + np.abs(at_zero)).sum(axis=2)
                change = np.abs((other - at_zero).sum(axis=2))
                anchors += np.bincount(cell_part[cells], (change > noise).any(axis=1), count)
        floating = (part >= 0) & (total(space.comm, anchors)[part] == 0)
        if floating.any():
            point = place(topology.centres[np.argmax(floating)])
            where = "" if floating.all() else f" on the part of the mesh at {point}"
            raise InputError(
                f"The problem is singular{where}: with pure Neumann conditions, u is fixed only up "
                "to a constant. Give a Dirichlet value on some boundary, or a reaction term."
            )

    def _at_constants(self, cells: np.ndarray, only: str | None = None) -> list[np.ndarray]:
        shape = (len(cells), self.space.pattern.node_count)
        return [
            self.residual.elements(cells, {self.u: np.full(shape, value)}, only)
            for value in (0.0, *_PROBES)
        ]

    def _compile(self, form: ufl.Form) -> CellForm:
        return CellForm(form, self.space.hierarchy, self.compiler)


def _check(F: ufl.Form, u: fem.Function) -> None:
    if not isinstance(F, ufl.Form):
        raise InputError(f"F must be a UFL form, not {type(F).__name__}.")
    if len(F.arguments()) != 1 or F.arguments()[0].ufl_function_space() != u.function_space:
        raise InputError(
            "F must be a residual: a form in the Function u and one TestFunction of u's space."
        )
    if u not in F.coefficients():
        raise InputError("F does not depend on u.")
    for integral in F.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            raise InputError(
                f"F has an unsupported integral of type {integral.integral_type()}. "
                "Only cell (dx) and exterior facet (ds) integrals are supported."
            )
    _check_terminals(F, u, "F")
    try:
        check_form_arity(symbolic.lowered(F), F.arguments())
    except ArityMismatch as error:
        raise InputError(f"F must be linear in the test function. {error}") from None


def _check_terminals(form: ufl.Form, u: fem.Function, name: str) -> None:
    domain = u.function_space.ufl_domain()
    domains = [
        *form.ufl_domains(),
        *(c.ufl_function_space().ufl_domain() for c in form.coefficients()),
    ]
    domains += [ufl.domain.extract_unique_domain(q) for q in form.geometric_quantities()]
    if any(other != domain for other in domains):
        raise InputError(
            f"{name} has a function, coordinate or measure that is not on meshes.fine."
        )
