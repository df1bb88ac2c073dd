"""The last solution of a solver, as the estimates of the mesh's error take it."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms import fronts, symbolic
from lod_fenicsx.forms.quadrature import with_fixed_quadrature
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh_error.approximation import Approximation
from lod_fenicsx.mesh_error.estimate import Finding, estimate
from lod_fenicsx.method import DEFAULT_TOLERANCE
from lod_fenicsx.nonlinear.goal import Goal
from lod_fenicsx.precision import NOISE
from lod_fenicsx.runtime.progress import silenced
from lod_fenicsx.solver.solver import Solver


class Truth(NamedTuple):
    """What the form of a solver stands for.

    Attributes:
        plain: The residual before any lumping, if that is known.
        data: The expressions of which some Functions are only samples.
    """

    plain: ufl.Form | None
    data: dict[Any, Any]

    @classmethod
    def of(cls, F: ufl.Form) -> "Truth":
        """Return what is known of a program's form."""
        return cls(fronts.origin_of(F), {})

    def without_lumping(self) -> ufl.Form:
        """Return `plain` as a lowered form."""
        if self.plain is None:
            raise InputError(
                "The mesh's error needs the form that lod.lumped was given, but F has been changed "
                "since. Add all terms first, and lump their sum."
            )
        return symbolic.lowered(with_fixed_quadrature(self.plain))

    def with_exact_data(self, form: ufl.Form) -> ufl.Form:
        """Return a form with the expressions in the place of their samples, lowered."""
        return symbolic.lowered(ufl.replace(form, self.data))


def estimate_steadily(solver: Solver, kind: str, truth: Truth | None = None) -> Finding:
    """Return `estimate` for the last solution. Collective."""
    with solver.at_the_last_solve():
        equation, u, mean = solver.equation, solver.solution.upscaled, solver.discretization.mean
        residual = Residual(equation, dirichlet=u[equation.space.fixed.indices])
        if solver.task.method.required_tolerance is None:
            # The paper's method may leave an error as large as that of the mesh, and as rough.
            with silenced():
                outcome = solver.methods.fine.reach(residual, u, Goal(DEFAULT_TOLERANCE))
            u = u if outcome.failure or outcome.best is None else outcome.best.u
        form, truth = equation.form, truth or Truth.of(solver.task.forms.F)
        if fronts.is_along_edges(form):
            form = equation.sign * (truth.without_lumping() + (0 if mean is None else mean.term))
        level = None if mean is None else mean.with_the_means_of
        space, form = held_at_bounds(solver, u), truth.with_exact_data(form)
        return estimate(Approximation(equation, space, u, form, residual(u), level=level), kind)


def held_at_bounds(solver: Solver, values: np.ndarray) -> FineSpace:
    """Return the solver's space, with a further condition for each outflow at a bound."""
    space, active = solver.space, solver.methods.fine.outflows.active
    if active is None:
        return space
    batched = solver.methods.fine.space
    # A resumed run has no held nodes before its first step.
    ends = np.array(active.bounds.read(space, values[space.fixed.indices]))
    is_held = np.isclose(ends, values, NOISE, 0).any(axis=0) & ~space.fixed.nodes
    is_held |= solver.methods.fine.held_sides() != 0
    parts = np.where(is_held, batched.unbatched(active.parts.astype(float)), -1)
    u, count = solver.equation.u, active.bounds.count
    bcs = [*space.fixed.bcs, *(space.fixed.condition(parts == k, u) for k in range(count))]
    return FineSpace(space.V, space.hierarchy, bcs, space.composition)
