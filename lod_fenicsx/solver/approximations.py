"""The last solution of a solver, as the estimates of the mesh's error take it."""

import numpy as np
import ufl

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import fronts, symbolic
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh_error.approximation import Approximation
from lod_fenicsx.method import DEFAULT_TOLERANCE
from lod_fenicsx.nonlinear.goal import Goal
from lod_fenicsx.runtime.progress import silenced
from lod_fenicsx.solver.solver import Solver


def steady_approximation(solver: Solver) -> Approximation:
    """Return the last solution with its equation. Collective."""
    equation, u, mean = solver.equation, solver.solution.upscaled, solver.discretization.mean
    form, residual, method = equation.form, Residual(equation), solver.task.method
    if method.required_tolerance is None and not method.low_memory:
        # The paper's method may leave an error as large as that of the mesh, and as rough.
        with silenced():
            outcome = solver.methods.fine.reach(residual, u, Goal(DEFAULT_TOLERANCE))
        u = u if outcome.failure or outcome.best is None else outcome.best.u
    if fronts.is_along_edges(form):
        form = equation.sign * without_lumping(solver.task.forms.F)
        form += 0 if mean is None else equation.sign * mean.term
    level = None if mean is None else mean.with_the_means_of
    space = held_at_bounds(solver)
    return Approximation(equation, space, u, form, residual(u), level=level)


def outflows_of_users(solver: Solver) -> slice:
    """Return the conditions of an `Approximation` whose outflows users are told."""
    return slice(None if solver.discretization.mean is None else len(solver.task.bcs))


def held_at_bounds(solver: Solver) -> FineSpace:
    """Return the solver's space, with a further condition for each outflow at a bound."""
    space, active = solver.space, solver.methods.fine.outflows.active
    if active is None:
        return space
    batched = solver.methods.fine.space
    parts = batched.unbatched(np.where(active.sides != 0, active.parts, -1.0))
    u, count = solver.equation.u, active.bounds.count
    bcs = [*space.fixed.bcs, *(space.fixed.condition(parts == k, u) for k in range(count))]
    return FineSpace(space.V, space.hierarchy, bcs, space.composition)


def without_lumping(F: ufl.Form) -> ufl.Form:
    """Return the lowered form that `lumped` was given."""
    if (plain := fronts.origin_of(F)) is None:
        raise InputError(
            "The mesh's error needs the form that lod.lumped was given, but F has been changed "
            "since. Add all terms first, and lump their sum."
        )
    return symbolic.lowered(with_fixed_quadrature(plain))
