"""The gradient of quantities along the steps of a run, by the adjoint of those very steps.

Step n solves F(u_n) + r_n (S_n - S_n-1 - l_n (S_n-1 - S_n-2)) = 0, with the rate r and the lag l of
its formula. So the later steps test S_n with h_n = r_n+1 (1 + l_n+1) z_n+1 - r_n+2 l_n+2 z_n+2. The
adjoint z_n has the load ∂q/∂u + S'(u_n)ᵀh_n, and ∂S/∂m is tested with r_n z_n - h_n.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lod_fenicsx.errors import InputError
from lod_fenicsx.gradients.adjoint import Gradient
from lod_fenicsx.gradients.linearized import Linearized
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import Quantities
from lod_fenicsx.gradients.steady import checked_controls, tolerance_of
from lod_fenicsx.stepping.stepper import Stepper


def values_in_time(stepper: Stepper, partials: Partials, given: Any) -> np.ndarray:
    """Return the quantities at the present time, with the data of the last step. Collective."""
    quantities, state = Quantities(given, stepper.solver, partials), stepper.state
    if state is not None and not state.steps and not quantities.outflows:
        return quantities.values(state.levels[-1].u, np.zeros(0))
    with stepper.at_the_last_step() as state:
        return quantities.values(state.levels[-1].u, state.levels[-1].outflows)


def gradient_in_time(
    stepper: Stepper, partials: Partials, given: Any, controls: Any, weights: ArrayLike | None
) -> list[np.ndarray]:
    """Return the derivatives of quantities, weighted at the end of each advance. Collective."""
    solver, record, storage = stepper.solver, stepper.record, stepper.storage
    if record is None:
        raise InputError("There is no time step yet. Call advance() first.")
    record.check_current()
    quantities, checked = Quantities(given, solver, partials), checked_controls(controls, solver)
    by_advance = quantities.checked_weights(weights, len(record.ends))
    by_step = np.zeros((record.count + 1, quantities.count))
    np.add.at(by_step, record.ends, by_advance)
    if by_step[0, list(quantities.outflows)].any():
        raise InputError("There is no outflow before the first step. Give it the weight 0 there.")
    for control in checked:
        record.check_constant(control.terminal, control.name)

    def forms_for(terminal: Any) -> list[Any]:
        forms = storage.forms.F, storage.forms.storage
        return [stepper.clock.unhoisted(form, terminal) for form in forms]

    gradient = Gradient(solver, partials, quantities, checked, forms_for)
    space, last = solver.methods.fine.space, int(np.flatnonzero(by_step.any(axis=1)).max(initial=0))
    # The errors of the steps add up.
    tolerance = tolerance_of(solver) / max(last, 1)
    h, next_h, later = space.zeros(), space.zeros(), list[np.ndarray]()
    with record.replayed(last, tolerance) as steps:
        for n, formula, u, sides in steps:
            load = space.batched(quantities.load(u, by_step[n]))
            load += storage.mass(space, u).transposed().multiply(h)
            if formula is None:
                gradient.add_initial(space.unbatched(load))
                gradient.add_forms(u, [None, space.unbatched(-h)], by_step[n])
                continue
            linearized = Linearized(solver, u, sides)
            start = space.batched(quantities.indicator(by_step[n], sides))
            if later:
                guess = later[0] if len(later) == 1 else 2 * later[1] - later[0]
                start += linearized.free * guess / formula.rate
            z = gradient.solve(linearized, load, start, tolerance, sides)
            y = formula.rate * z
            gradient.add_forms(u, [space.unbatched(z), space.unbatched(y - h)], by_step[n])
            h, next_h = next_h + (1 + formula.lag) * y, -formula.lag * y
            later = [*later[-1:], y]
    return gradient.for_users()
