"""Finds out whether a form uses a curve beyond the ends of its table.

A curve may be masked, as the steel's is in the air. So the test is whether the form changes with
the curve's values out there.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.symbolic import Expr, map_integrands, rewritten
from lod_fenicsx.lookup import CurveDomain, Lookup
from lod_fenicsx.runtime.parallel import anywhere


def leaving(domain: CurveDomain, argument: float) -> InputError:
    """Return the error for an argument beyond a curve's table."""
    return InputError(
        f"{domain.name} is needed at about {argument:.4g}, but its table covers only "
        f"{domain.first:g} to {domain.last:g}. Add rows, or say how it goes on with beyond = "
        '"constant", "linear" or a slope.'
    )


class Extrapolation:
    """Watches the curves of a form that have a `CurveDomain`. Its methods are collective."""

    def __init__(self, equation: Equation, form: ufl.Form) -> None:
        self._equation, mesh = equation, form.ufl_domain()
        domains = {e.table.domain for e in extract_type(form, Lookup) if e.table.domain}
        self._limits = {one: fem.Constant(mesh, (-np.inf, np.inf)) for one in sorted(domains)}
        change = map_integrands(self._change_beyond, form) if domains else None
        self._change = equation.compile(change) if change and not change.empty() else None

    def check(self, u: np.ndarray) -> None:
        """Refuse a solution, or the present data, if that needs a curve beyond its table."""
        if self._change is None:
            return
        allowed = {d: (d.first - d.margin, d.last + d.margin) for d in self._limits}
        if not self._leaves(u, allowed):
            return
        for domain, ends in allowed.items():
            for side, end in zip((-1, 1), ends, strict=True):
                if self._passes(u, domain, side, end):
                    raise leaving(domain, self._farthest(u, domain, side, end))

    def _farthest(self, u: np.ndarray, domain: CurveDomain, side: int, end: float) -> float:
        """Find by bisection the argument that lies farthest beyond an end."""
        step = side * (domain.last - domain.first)
        while self._passes(u, domain, side, end + step):
            step *= 2
        for _ in range(20):
            step /= 2
            end += step * self._passes(u, domain, side, end + step)
        return end

    def _passes(self, u: np.ndarray, domain: CurveDomain, side: int, end: float) -> bool:
        return self._leaves(u, {domain: (-np.inf, end) if side > 0 else (end, np.inf)})

    def _leaves(self, u: np.ndarray, allowed: dict[CurveDomain, tuple[float, float]]) -> bool:
        assert self._change is not None
        for domain, limits in self._limits.items():
            limits.value = allowed.get(domain, (-np.inf, np.inf))
        space = self._equation.space
        change = space.vectors(self._change, {self._equation.u: u})
        return anywhere(space.comm, (np.abs(change) > 0).any())

    def _change_beyond(self, integrand: Expr) -> Expr:
        """Differentiate by a number that is added to the tables' entries outside the limits."""
        shift = ufl.variable(ufl.as_ufl(1e-300))

        def shifted(e: Expr) -> Expr:
            search = e.ufl_operands[0] if isinstance(e, Lookup) else None
            if not (isinstance(search, Lookup) and search.table.domain):
                return e
            s, (low, high) = search.ufl_operands[0], self._limits[search.table.domain]
            return e + ufl.conditional(ufl.Or(s < low, s > high), shift, 0.0)

        return expand_derivatives(ufl.diff(rewritten(integrand, shifted), shift))
