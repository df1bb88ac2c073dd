"""The mesh's error at the end of a run.

With the present rate of the storage S as a load, u solves a steady equation, and the error of that
equation is the leading part of the error in time (Makridakis and Nochetto's elliptic
reconstruction). But an error cannot spread for longer than the run has lasted. So the equation gets
the further term (S(w) - S(u)) / duration, which also keeps it regular without Dirichlet values.
"""

import numpy as np
import ufl
from dolfinx import fem

from lod_fenicsx.forms import fronts
from lod_fenicsx.mesh_error.approximation import Approximation
from lod_fenicsx.mesh_error.estimate import Finding, estimate
from lod_fenicsx.solver.approximations import Truth, held_at_bounds
from lod_fenicsx.stepping.stepper import Stepper

# Where u has decayed to this share of its largest size, the steps no longer follow it.
_DECAYED = 1e-3


def estimate_in_time(stepper: Stepper, kind: str, truth: Truth | None = None) -> Finding:
    """Return `estimate` for the present state. Collective."""
    with stepper.at_the_last_step() as state:
        solver, storage, forms = stepper.solver, stepper.storage, stepper.storage.forms
        equation, space = solver.equation, solver.space
        (before, last), u = state.levels[-2:], equation.u
        rate, damping = 1 / (last.time - before.time), 1 / (last.time - state.start)
        truth = truth or Truth.of(forms.given_F)
        form = truth.without_lumping() if fronts.is_along_edges(forms.F) else forms.F
        levels = u, space.write(space.filled(last.u)), space.write(space.filled(before.u))
        for level, weight in zip(levels, (damping, rate - damping, -rate), strict=True):
            form += fem.Constant(space.V.mesh, weight) * ufl.replace(forms.storage, {u: level})
        defect = space.vectors(equation.residual, {u: last.u}, {forms.rate: np.array(rate)})
        defect -= rate * storage(before.u)
        values = {forms.rate: np.array(damping)}
        negligible = 0.0 if space.composition.has_several else _DECAYED * np.max(state.pace.scale)
        negligible *= np.ptp(space.value_range(last.u), axis=0).max() < negligible
        held, form = held_at_bounds(solver, last.u), truth.with_exact_data(form)
        return estimate(
            Approximation(equation, held, last.u, form, defect, values, negligible=negligible), kind
        )
