"""Sums up a gradient from adjoint solutions, for one steady solve or for many steps.

The quantity is q(u, m) - F(u, m; ψ), where ψ gives the outflows. The adjoint z equals ψ at the
fixed nodes, and solves Jᵀz = ∂q/∂u at the others. Then the derivative by a control m is
∂q/∂m - ∂F/∂m(z), and that by the fixed values of u is the adjoint's reaction ∂q/∂u - Jᵀz.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.forms.checks import check_own_values
from lod_fenicsx.gradients.controls import CheckedControl
from lod_fenicsx.gradients.linearized import Linearized, Settling, Watch
from lod_fenicsx.gradients.partials import Partial, Partials, reads
from lod_fenicsx.gradients.prescribed import Prescribed
from lod_fenicsx.gradients.quantities import PlacedQuantities
from lod_fenicsx.linear.solver import Iterate
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.solver.solver import Solver


class Dependence:
    """All the ways in which the equation and the quantities depend on a control. It is collective.

    Args:
        forms: The lowered forms of the equation.
        is_tested: Whether their derivatives are tested with the adjoint, or stay bilinear.

    Attributes:
        partials: The derivative of each of the forms, or None where that is zero.
        prescribed: The ways in which the control sets values of u.
        is_in_a_form: Whether the equation or a quantity has the control.
        has_a_slope: Whether any of those depends on it in a way that has a derivative.
    """

    def __init__(
        self,
        control: CheckedControl,
        solver: Solver,
        partials: Partials,
        quantities: PlacedQuantities,
        forms: Sequence[ufl.Form],
        is_tested: bool,
    ) -> None:
        terminal, self.control, self._solver = control.terminal, control, solver
        self.partials: list[Partial | None] = [None] * len(forms)
        self.is_in_a_form = self.has_a_slope = True
        if terminal is solver.equation.u:
            self.prescribed = [Prescribed.initially(solver)]
            return
        if isinstance(terminal, fem.Function):
            data = [f for form in (*forms, *quantities.forms.values()) for f in form.coefficients()]
            check_own_values(terminal, data, "The problem")
        self.partials = [partials.of(form, terminal, is_tested) for form in forms]
        self.prescribed = Prescribed.all_by(terminal, solver)
        of_quantities = [partials.of(form, terminal) for form in quantities.forms.values()]
        self.has_a_slope = any(self.partials + of_quantities) or bool(self.prescribed)
        self.is_in_a_form = quantities.reads(terminal) or any(reads(f, terminal) for f in forms)

    def checked(self) -> "Dependence":
        """Refuse a user's control that has no derivative, and warn if some of it is hidden."""
        solver, name, terminal = self._solver, self.control.name, self.control.terminal
        if terminal is solver.equation.u and not solver.task.in_time:
            raise InputError(f"{name} is the unknown. Only in time is it a control.")
        if not self.has_a_slope and self.is_in_a_form:
            raise InputError(
                f"{name} has no derivative, since it acts only through a condition, a step or "
                "another part without a slope. Smooth that part, as with tanh."
            )
        if not self.has_a_slope:
            raise InputError(
                f"{name} is not in the form, in a quantity, or in the values of bcs or bounds. A "
                "Function that was computed from it keeps no link to it, so take that Function."
            )
        is_data = terminal is not solver.equation.u and reads(solver.equation.flux_form, terminal)
        if is_data and solver.activity.would_grow_with(terminal):
            warn(
                f"{name} is zero in some cells, which therefore take no part and get the "
                "derivative 0. For their true derivative, give them a small positive value."
            )
        return self


class Gradient:
    """The terms of a gradient so far. Its methods are collective.

    Args:
        forms_for: Gives the lowered forms of the equation in which a control's terminal shows.
    """

    def __init__(
        self,
        solver: Solver,
        partials: Partials,
        quantities: PlacedQuantities,
        controls: Sequence[CheckedControl],
        forms_for: Callable[[Any], Sequence[ufl.Form]],
    ) -> None:
        self._solver, self._partials, self._quantities = solver, partials, quantities
        self._dependences = [
            Dependence(one, solver, partials, quantities, forms_for(one.terminal), True).checked()
            for one in controls
        ]
        self._sums = [one.zeros() for one in controls]
        self._reactions = {
            way: solver.space.zeros() for one in self._dependences for way in one.prescribed
        }

    def solve(
        self,
        linearized: Linearized,
        load: np.ndarray,
        start: np.ndarray,
        tolerance: float,
        sides: np.ndarray | None,
    ) -> np.ndarray:
        """Return the batched adjoint, and add the terms of its reactions."""
        ways = [way for one in self._others() for way in one.prescribed]
        watch = _watch_reactions(linearized, tolerance) if ways else None
        z, reactions = linearized.solve(load, start, tolerance, True, watch)
        for way in ways:
            self._reactions[way] += way.where_set(linearized.space.unbatched(reactions), sides)
        return z

    def add_equation(self, u: np.ndarray, multipliers: Sequence[np.ndarray | None]) -> None:
        """Subtract the derivatives of the equation's forms, each tested with a multiplier."""
        unknown, multiplier = self._solver.equation.u, self._partials.multiplier
        for dependence, sums in zip(self._dependences, self._sums, strict=True):
            for partial, z in zip(dependence.partials, multipliers, strict=True):
                if partial is not None and z is not None:
                    partial.add_to(sums, {unknown: u, multiplier: z}, -1.0)

    def add_quantities(self, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Add the quantities' own derivatives by the controls. Return that by u, as a load."""
        unknown = self._solver.equation.u
        for dependence, sums in zip(self._dependences, self._sums, strict=True):
            terminal = dependence.control.terminal
            for form, weight in self._quantities.weighted_forms(weights):
                if terminal is not unknown and (partial := self._partials.of(form, terminal)):
                    partial.add_to(sums, {unknown: u}, weight)
        return self._quantities.load(u, weights)

    def add_initial(self, load: np.ndarray) -> None:
        """Add the derivative by the initial values, given on each local cell."""
        for dependence in self._dependences:
            if dependence.control.terminal is self._solver.equation.u:
                self._reactions[dependence.prescribed[0]] += load

    def for_users(self) -> list[np.ndarray]:
        """Return the gradient for each control."""
        found = []
        for dependence, sums in zip(self._dependences, self._sums, strict=True):
            for way in dependence.prescribed:
                way.add_to(sums, self._reactions[way])
            found.append(dependence.control.checked(dependence.control.gradient(sums)))
        return found

    def _others(self) -> list[Dependence]:
        unknown = self._solver.equation.u
        return [one for one in self._dependences if one.control.terminal is not unknown]


def _watch_reactions(linearized: Linearized, tolerance: float) -> Watch:
    """In a good conductor, the reactions settle long after the norms of the adjoint do."""
    settling, places = Settling(), np.flatnonzero(~linearized.free)

    def has_settled(state: Iterate) -> bool:
        reactions = state.residual.ravel()[places]
        sums = np.array([settling.rest(reactions, state).sum(), np.abs(reactions).sum()])
        rest, size = total(linearized.space.comm, sums)
        return rest <= tolerance * size

    return has_settled
