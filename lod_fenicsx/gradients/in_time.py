"""The gradient of quantities along the steps of a run, by the adjoint of those very steps.

Step n solves F(u_n) + r_n (S_n - S_n-1 - l_n (S_n-1 - S_n-2)) = 0, with the rate r and the lag l of
its formula. So the later steps test S_n with h_n = r_n+1 (1 + l_n+1) z_n+1 - r_n+2 l_n+2 z_n+2. The
adjoint z_n has the load ∂q/∂u + S'(u_n)ᵀh_n, and ∂S/∂m is tested with r_n z_n - h_n.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import array_of, temporarily
from lod_fenicsx.gradients.adjoint import Gradient
from lod_fenicsx.gradients.linearized import Linearized
from lod_fenicsx.gradients.partials import reads
from lod_fenicsx.gradients.quantities import PlacedQuantities
from lod_fenicsx.gradients.steady import Derivatives, checked_controls, tolerance_of
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.stepping.record import VARIES, Record
from lod_fenicsx.stepping.stepper import Stepper


class DerivativesInTime:
    """Differentiates a stepper's run. It is collective.

    Some data, such as a measured field, is only in the quantities, and users change it between
    advances. So `values` keeps what it has seen of that data at each advance.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._derivatives = stepper, Derivatives()
        self._seen: dict[Any, dict[int, np.ndarray]] = {}
        self._ends: list[int] | None = None

    def values(self, given: Any) -> np.ndarray:
        """Return the quantities at the present time, with the equation's data of the last step."""
        stepper, solver = self._stepper, self._stepper.solver
        quantities = PlacedQuantities(
            given, solver, self._derivatives.partials_of(solver, "values()")
        )
        own = {}
        if (record := stepper.record) is not None and record.ends:
            for terminal, seen in self._own_data(record, quantities).items():
                now = array_of(terminal)
                same = [last for last in list(seen.values())[-1:] if np.array_equal(last, now)]
                own[terminal] = seen[len(record.ends) - 1] = same[0] if same else now.copy()
        if not (quantities.outflows or (stepper.state and stepper.state.steps)):
            return quantities.values(solver.space.read(solver.equation.u), np.zeros(0))
        with stepper.at_the_last_step() as state, temporarily(own):
            return quantities.values(state.levels[-1].u, state.levels[-1].outflows)

    def gradient(self, given: Any, controls: Any, weights: ArrayLike | None) -> list[np.ndarray]:
        """Return the derivatives of quantities, weighted at the end of each advance."""
        stepper, solver = self._stepper, self._stepper.solver
        partials = self._derivatives.partials_of(solver, "gradient()")
        if (record := stepper.record) is None or not record.ends:
            raise InputError("There is no time step yet. Call advance() first.")
        record.check_current()
        quantities = PlacedQuantities(given, solver, partials)
        weights, ends = quantities.checked_weights(weights, len(record.ends)), np.array(record.ends)
        if weights[ends == 0][:, list(quantities.outflows)].any():
            raise InputError("There is no outflow before the first step. Give it the weight 0.")
        varying = self._varying_data(record, quantities, weights)
        for control in (checked := checked_controls(controls, solver)):
            record.check_constant(control.terminal, control.name)
            if control.terminal in varying:
                raise InputError(f"{control.name} {VARIES}")

        def forms_for(terminal: Any) -> list[Any]:
            forms = stepper.storage.forms.F, stepper.storage.forms.storage
            return [stepper.clock.unhoisted(form, terminal) for form in forms]

        gradient = Gradient(solver, partials, quantities, checked, forms_for)
        space, last = solver.methods.fine.space, int(ends[weights.any(axis=1)].max(initial=0))
        # The errors of the steps add up.
        tolerance = tolerance_of(solver) / max(last, 1)
        h, next_h, later = space.zeros(), space.zeros(), list[np.ndarray]()
        with record.replayed(last, tolerance) as steps:
            for n, formula, u, sides in steps:
                load = stepper.storage.mass(space, u).transposed().multiply(h)
                for k in np.flatnonzero((ends == n) & weights.any(axis=1)).tolist():
                    with temporarily({key: seen[k] for key, seen in varying.items() if k in seen}):
                        load += space.batched(gradient.add_quantities(u, weights[k]))
                if formula is None:
                    gradient.add_initial(space.unbatched(load))
                    gradient.add_equation(u, [None, space.unbatched(-h)])
                    continue
                linearized = Linearized(solver, u, sides)
                start = space.batched(quantities.indicator(weights[ends == n].sum(axis=0), sides))
                if later:
                    guess = later[0] if len(later) == 1 else 2 * later[1] - later[0]
                    start += linearized.free * guess / formula.rate
                z = gradient.solve(linearized, load, start, tolerance, sides)
                y = formula.rate * z
                gradient.add_equation(u, [space.unbatched(z), space.unbatched(y - h)])
                h, next_h = next_h + (1 + formula.lag) * y, -formula.lag * y
                later = [*later[-1:], y]
        return gradient.for_users()

    def _own_data(
        self, record: Record, quantities: PlacedQuantities
    ) -> dict[Any, dict[int, np.ndarray]]:
        """Return what `values` has seen by advance, of the data that only the quantities have."""
        if self._ends is not record.ends:
            self._seen, self._ends = {}, record.ends
        u, forms = self._stepper.solver.equation.u, quantities.forms.values()
        data = [one for form in forms for one in (*form.coefficients(), *form.constants())]
        own = [one for one in data if one is not u and not record.holds(one)]
        return {one: self._seen.setdefault(one, {}) for one in own}

    def _varying_data(
        self, record: Record, quantities: PlacedQuantities, weights: np.ndarray
    ) -> dict[Any, dict[int, np.ndarray]]:
        """Return the part of `_own_data` that has changed. Refuse it unless it is known in full."""
        comm, varying = self._stepper.solver.space.comm, {}
        for terminal, seen in self._own_data(record, quantities).items():
            differs = [not np.array_equal(one, array_of(terminal)) for one in seen.values()]
            if not anywhere(comm, any(differs)):
                continue
            varying[terminal] = seen
            rows = [row for row, form in quantities.forms.items() if reads(form, terminal)]
            is_unknown = not set(np.flatnonzero(weights[:, rows].any(axis=1))) <= set(seen)
            if is_unknown or anywhere(comm, len(record.ends) - 1 in seen and differs[-1]):
                raise InputError(
                    "A Function or Constant of a quantity has changed since values() has seen it. "
                    "Call values() after each advance, once that data is set."
                )
        return varying
