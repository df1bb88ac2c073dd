"""The values of quantities at a steady solution, and their derivatives."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.gradients.adjoint import Dependence, Gradient
from lod_fenicsx.gradients.controls import CheckedControl
from lod_fenicsx.gradients.linearized import Linearized
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import PlacedQuantities, listed
from lod_fenicsx.gradients.sensitivities import Sensitivities
from lod_fenicsx.method import Method, check_positive
from lod_fenicsx.nonlinear.goal import Goal
from lod_fenicsx.precision import LEAST_ERROR
from lod_fenicsx.solver.solver import Solver

# The error of u may be this share of the tolerance of sensitivities.
_SOLUTION_SHARE = 0.1


class Derivatives:
    """Differentiates what a solver has found, and keeps the compiled forms. It is collective."""

    def __init__(self) -> None:
        self._partials: Partials | None = None

    def values(self, solver: Solver, given: Any) -> np.ndarray:
        """Return the quantities of the last solution, with the data that it had."""
        partials = self.partials_of(solver, "values()")
        with solver.at_the_last_solve():
            solution = solver.solution
            return PlacedQuantities(given, solver, partials).values(solution.u, solution.outflows)

    def gradient(
        self, solver: Solver, given: Any, controls: Any, weights: ArrayLike | None
    ) -> list[np.ndarray]:
        """Return the derivatives of a weighted sum of quantities, from one adjoint solve."""
        partials = self.partials_of(solver, "gradient()")
        with _at_the_solution(solver, "gradient") as (u, sides):
            quantities, forms = PlacedQuantities(given, solver, partials), [solver.equation.form]
            weights = quantities.checked_weights(weights)
            checked = checked_controls(controls, solver)
            gradient = Gradient(solver, partials, quantities, checked, lambda _: forms)
            linearized = Linearized(solver, u, sides)
            space = linearized.space
            load = space.batched(gradient.add_quantities(u, weights))
            start = space.batched(quantities.indicator(weights, sides))
            z = gradient.solve(linearized, load, start, tolerance_of(solver), sides)
            gradient.add_equation(u, [space.unbatched(z)])
            return gradient.for_users()

    def sensitivities(
        self, solver: Solver, given: Any, control: Any, tolerance: float, way: str | None = None
    ) -> np.ndarray:
        """Return the derivative of each quantity by each parameter of a control.

        Args:
            way: "adjoint", "forward" or "basis". By default it is the cheapest.
        """
        partials = self.partials_of(solver, "sensitivities()")
        check_positive("tolerance", tolerance)
        with _at_the_solution(solver, "sensitivities") as (u, _):
            quantities = PlacedQuantities(given, solver, partials)
            checked = CheckedControl(control, "control", solver.space)
            if checked.changes is None:
                raise InputError(
                    f"{checked.name} would give a column for each of its entries. Group them by "
                    "lod.Zones, or ask gradient() for each quantity."
                )
            forms = [solver.equation.form]
            dependence = Dependence(checked, solver, partials, quantities, forms, False).checked()
            u, sides = _sharpened(solver, u, _SOLUTION_SHARE * tolerance)
            found = Sensitivities(solver, partials, quantities, [dependence], u, sides)
            return checked.checked(found.solve(tolerance, way))

    def partials_of(self, solver: Solver, method: str) -> Partials:
        """Begin a call of a public method, and return the forms of the solver's equation."""
        check_tolerance(solver.task.method, method)
        if self._partials is None or self._partials.equation is not solver.equation:
            self._partials = Partials(solver.equation)
        self._partials.age()
        return self._partials


def check_tolerance(method: Method, name: str) -> None:
    """Refuse derivatives of a solution whose error is not bounded."""
    if method.required_tolerance is None:
        raise InputError(
            f"{name} needs a solution of the fine problem, but the options ask for the paper's "
            "basis without a tolerance. Give one, such as tolerance=1e-3."
        )


def tolerance_of(solver: Solver) -> float:
    """Return the tolerance of adjoint solves. The solution's own error takes the other half."""
    return (solver.task.method.required_tolerance or 0.0) / 2


def checked_controls(controls: Any, solver: Solver) -> list[CheckedControl]:
    """Return a user's list of controls."""
    given = enumerate(listed(controls, "controls"))
    return [CheckedControl(one, f"controls[{k}]", solver.space) for k, one in given]


def _sharpened(solver: Solver, u: np.ndarray, tolerance: float) -> tuple[np.ndarray, Any]:
    """Return a solution within this tolerance and its held nodes. The user's u stays as it is."""
    fine, tolerance = solver.methods.fine, max(tolerance, LEAST_ERROR)
    if tolerance < 2 * tolerance_of(solver):
        residual = Residual(solver.equation, dirichlet=u[solver.space.fixed.indices])
        outcome = fine.reach(residual, u, Goal(tolerance))
        if outcome.failure or outcome.best is None:
            raise ConvergenceError(
                f"These sensitivities need a solution within {tolerance:g}, which was not found. "
                f"{outcome.failure} Give them a larger tolerance."
            )
        u = outcome.best.u
    return u, fine.held_sides()


@contextmanager
def _at_the_solution(solver: Solver, method: str) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the last solution and its held nodes, unless the data has changed since."""
    if not solver.has_the_same_data():
        raise InputError(
            f"The data has changed since the last solve. Call solve() again before {method}()."
        )
    try:
        yield solver.solution.u, solver.methods.fine.held_sides()
    finally:
        solver.methods.fine.spare_memory()
