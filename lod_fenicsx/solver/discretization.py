"""Turns a task's forms into a compiled and checked equation on the fine space."""

from dataclasses import replace

import numpy as np

from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.checks import check_point_loads, check_residual
from lod_fenicsx.forms.dry_cells import check_dry_sinks, with_a_film
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.forms.extrapolation import Extrapolation
from lod_fenicsx.forms.peclet import PecletNumber
from lod_fenicsx.forms.space import FineSpace, check_space
from lod_fenicsx.linear.choice import band_for
from lod_fenicsx.solver.mean import MeanCondition
from lod_fenicsx.solver.solution import Solution
from lod_fenicsx.solver.task import Task


class Discretization:
    """The equation of a task, for one set of active cells and of fields. It is collective.

    Attributes:
        dofs: The numbers of free `coarse` and `fine` unknowns.
        mean: The condition that fixes the level of u, if the method gives a `mean`.
        peclet: Tells whether the equation may oscillate at some u.
        band: The banded form of the matrix, if the problem is small enough to be factored.
    """

    def __init__(self, task: Task) -> None:
        forms, method = task.forms, task.method
        check_space(forms.u.function_space, task.hierarchy, task.bcs)
        space = FineSpace(forms.u.function_space, task.hierarchy, task.bcs)
        self.dofs = {"coarse": int((~space.fixed.vertices).sum()), "fine": space.free_dof_count()}
        check_residual(forms.F, forms.u)
        check_point_loads(forms.F, space)
        if not task.in_time and method.required_tolerance:
            forms = replace(forms, F=with_a_film(forms.F, forms.u))
        self.mean = None if method.mean is None else MeanCondition(space, method.mean)
        if self.mean is not None:
            forms = replace(forms, F=forms.F + self.mean.term)
            space = FineSpace(space.V, task.hierarchy, [*task.bcs, self.mean.bc])
        self.equation = equation = Equation(forms, space, task.compiler, find_fields=True)
        self._curves = None if task.in_time else Extrapolation(equation, forms.F)
        self.peclet = PecletNumber(equation, task.in_time)
        self._tensor_data = None
        if space.components > 1:
            self._tensor_data = FrozenData(equation.newton_stiffness, equation.u)
        # Inspections of reduced solves need the stars, and options for PETSc need its solvers.
        needs_krylov = method.check == "adaptive" or task.options.any_under("fine_")
        self.band = None if needs_krylov else band_for(method.linear_solver, equation.space)

    def for_other_data(self) -> "Discretization | None":
        """Return this discretization as if it were new, or None if it holds traces of the data."""
        if self._tensor_data or self.mean or self.equation.film is not None:
            return None
        self.peclet.forget()
        return self

    def has_other_fields(self) -> bool:
        """Tell whether a component has got or lost its flux, as when a Constant is set only now."""
        equation = self.equation
        if self._tensor_data is None or self._tensor_data.is_current():
            return False
        self._tensor_data = FrozenData(equation.newton_stiffness, equation.u)
        old, new = equation.space.composition, equation.find_fields()
        return old.without_flux != new.without_flux or not np.array_equal(old.field, new.field)

    def check_solution(self, solution: Solution) -> None:
        """Refuse a solution that drains a dry zone, or that has left the table of a curve."""
        check_dry_sinks(self.equation, solution.u)
        if self._curves is not None:
            self._curves.check(solution.upscaled)
