"""One solve, from the present data to its report."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.errors import InputError, ToleranceError
from lod_fenicsx.forms.activity import Activity
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.checks import check_curved_boundaries
from lod_fenicsx.forms.dry_cells import film_for
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.forms.symbolic import release_traversers
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.lod.newton import CoarseNewton
from lod_fenicsx.precision import NOISE
from lod_fenicsx.report import Report
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver import basis_file
from lod_fenicsx.solver.choice import Choice, choose
from lod_fenicsx.solver.discretization import Discretization
from lod_fenicsx.solver.methods import Methods
from lod_fenicsx.solver.reporting import completed_report
from lod_fenicsx.solver.review import Review, Reviewer
from lod_fenicsx.solver.solution import Attempt, Solution
from lod_fenicsx.solver.task import Task, listed_conditions


class Solver:
    """Solves F(u; v) = 0 again and again. Its methods are collective.

    Args:
        kept: The discretization of this task, if an earlier solver has made it.

    Attributes:
        discretization, methods: Both are replaced when other cells or fields take part.
        report: What the last solve did, even if it failed.
        review: The estimated errors of the last solution, and any warning about it.
    """

    def __init__(self, task: Task, kept: Discretization | None = None) -> None:
        # petsc4py does not free the parallel objects of earlier problems until it is told to.
        PETSc.garbage_cleanup(task.hierarchy.comm)
        self.task = task
        self.report: Report | None = None
        self._watch = Stopwatch()
        self._announced = ""
        self._solution: Solution | None = None
        self._data: FrozenData | None = None
        self._build(task, None, kept)
        check_curved_boundaries(self.space)
        self.activity = Activity(self.equation, len(task.bcs))

    def solve(self, step: Residual | None = None, is_output: bool = True) -> None:
        """Solve with the present data, starting from u, and write the solution to u.

        Args:
            step: The problem of a time step, if this is one.
            is_output: Whether the user gets the result of that step, and so an estimate.
        """
        self._data = None
        self._follow_steady_data()
        in_basis = self.announce().start == "basis"
        residual, method = step or Residual(self.equation), self.task.method
        bases = self.methods.paper.bases
        solved_before = bases.solved_patches
        attempts, review = [Attempt()], None

        def solve_from(guess: np.ndarray) -> np.ndarray:
            attempts[0] = self.methods.attempt(residual, guess, in_basis, attempts[0].lod)
            return attempts[0].solution().u

        try:
            guess = self._checked_guess(in_basis)
            u = self.at_the_mean(guess, solve_from)
            solution = attempts[0].solution().shifted_to(u)
            self.discretization.check_solution(solution)
            with self._watch.stage("estimate"):
                review = self._reviewer.review(
                    residual, solution, attempts[0], bool(is_output and method.estimate)
                )
        finally:
            seconds = {"basis": 0.0, "solve": 0.0, **self._watch.seconds}
            self._watch.seconds.clear()
            computed = bases.solved_patches - solved_before
            plan = replace(self.planned_report(), computed_cells=computed, seconds=seconds)
            self.report = completed_report(plan, attempts[0], review)
        self._solution = solution
        if not self.task.in_time:
            self._data = FrozenData(self.equation.residual, self.equation.u)
        # The fine vectors of the check would hold memory during the next solve.
        self.review = replace(review, check=None)
        self.space.write(self.space.filled(u), self.equation.u)
        if (outcome := attempts[0].fine) and outcome.failure and method.required_tolerance:
            raise ToleranceError(outcome.shortfall(method.required_tolerance))
        if not self.activity.is_blocked:
            # The outflows of a blocked sample are nothing but rounding errors.
            self._reviewer.warn_of_rounding(review)

    def at_the_mean(self, u: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return `solve(u)`. With a `mean`, repeat and shift it until the mean is right."""
        if (mean := self.discretization.mean) is None:
            return solve(u)
        accuracy = (self.task.method.required_tolerance or 1e-8) / 10
        return mean.settle(self.equation, u, solve, accuracy)

    def solve_coarse_fem(self, guess: np.ndarray) -> np.ndarray:
        """Return the plain finite element solution on the coarse mesh, for comparison."""
        solve = partial(self.methods.paper.lod.solve_coarse_fem, Residual(self.equation))
        return self.at_the_mean(guess, solve)

    @property
    def choice(self) -> Choice:
        """How the next solve is done."""
        return choose(
            self.task.method,
            self.task.in_time,
            self.task.options,
            has_bounds=self.task.bounds is not None,
            has_several_fields=self.space.composition.has_several,
            is_loaded=self._has_loaded_basis,
            is_small=self.discretization.band is not None,
        )

    def announce(self) -> Choice:
        """Return the choice, and log it if it is new."""
        if (choice := self.choice).reason != self._announced:
            log.info(choice.reason)
            self._announced = choice.reason
        return choice

    def planned_report(self) -> Report:
        """Return the part of a report that is known without a solve: the sizes and the methods."""
        choice, bases = self.choice, self.methods.paper.bases
        linear = self.methods.fine.linear
        in_basis = choice.start == "basis"
        # Without a basis, the patches would take longer to find than the solve takes.
        name = "petsc" if self.task.method.corrector_solver == "petsc" else "condensed"
        return Report(
            converged=False,
            dofs=self.discretization.dofs,
            start=choice.start,
            reason=f"{choice.reason} {linear.reason}".strip(),
            linear_solver=linear.name,
            layers=bases.problems.layers if in_basis else 0,
            corrector_solver=bases.problems.solver.name if in_basis or bases.basis else name,
        )

    @property
    def solution(self) -> Solution:
        """The last solution."""
        if self._solution is None:
            raise InputError("There is no solution yet. Call solve() first.")
        return self._solution

    def at_the_last_solve(self) -> AbstractContextManager[None]:
        """Return a context in which the data is that of the last solve, whatever was set since."""
        return self._last_data().restored()

    def has_the_same_data(self) -> bool:
        """Whether the form's data, the Dirichlet values and the bounds are the last solve's."""
        if not self._last_data().is_current():
            return False
        fixed, active = self.space.fixed, self.methods.fine.outflows.active
        values, then = fixed.values(), self.solution.u[fixed.indices]
        slack = NOISE * largest(self.space.comm, np.abs(self.solution.u))
        if anywhere(self.space.comm, (np.abs(values - then) > slack).any()):
            return False
        is_same = not active or np.array_equal(active.ends, active.bounds.read(self.space, values))
        return not anywhere(self.space.comm, not is_same)

    def adopt(self, u: np.ndarray, outflows: np.ndarray) -> None:
        """Take a function that time steps have found as the last solution."""
        self._solution = Solution(u, u, None, outflows)

    def outflows(self) -> list[float]:
        """Return -∫ flux·n of the last solution, for each condition, bound and component."""
        return self.solution.outflows[self.reported_conditions].tolist()

    @property
    def reported_conditions(self) -> slice:
        """The conditions whose outflows users are told. The one for `mean` is not among them."""
        return slice(None if self.discretization.mean is None else len(self.task.bcs))

    def with_conditions(self, bcs: Any) -> "Solver":
        """Return this solver if it has these Dirichlet conditions, and otherwise a new solver."""
        bcs = listed_conditions(bcs)
        return self if bcs == self.task.bcs else Solver(replace(self.task, bcs=bcs))

    def follow_the_coefficient(self) -> bool:
        """Start afresh if other cells or fields take part now. Return whether they do."""
        with self._watch.stage("setup"):
            if not (self.activity.update() | self.discretization.has_other_fields()):
                return False
        forms = replace(self.task.forms, sign=self.equation.sign)
        hierarchy = replace(self.space.hierarchy, active=self.activity.active)
        self._build(replace(self.task, forms=forms, hierarchy=hierarchy), self.methods.paper.newton)
        return True

    def basis(self) -> Basis:
        """Return the basis, which is built at first use."""
        if self.methods.paper.bases.basis is None:
            self._follow_steady_data()
            self.methods.paper.setup.check_basis_size()
        guess = self.space.read(self.equation.u)
        return self.methods.paper.bases.current(Residual(self.equation), guess)

    def save_basis(self, path: Path, basis: Basis | None = None) -> None:
        """Write a basis, by default the present one, and the learned functions."""
        learned = self.methods.learner.learned() if self.methods.learner else None
        basis_file.save_basis(path, basis or self.basis(), self.task.method, learned)

    def load_basis(self, path: Path) -> bool:
        """Use a saved basis and its learned functions. Return whether the basis still serves."""
        self._follow_steady_data()
        method, paper = self.task.method, self.methods.paper
        paper.setup.check_basis_size()
        point = None if method.has_rounds else paper.bases.own_point()
        with self._watch.stage("basis"):
            basis, learned = basis_file.load_basis(path, paper.setup, point)
        if method.asking_for_the_basis() != method:
            self.task = replace(self.task, method=method.asking_for_the_basis())
            self._choose_methods(paper.newton)
        self.methods.paper.bases.adopt(basis)
        self._has_loaded_basis = basis is not None
        if learned is not None and self.methods.learner is not None:
            self.methods.learner.adopt(learned, basis if method.iterates else None)
        return self._has_loaded_basis

    def _last_data(self) -> FrozenData:
        if self._data is None:
            raise InputError("There is no solution yet, or the last failed. Call solve() first.")
        return self._data

    def _build(
        self, task: Task, newton: CoarseNewton | None, kept: Discretization | None = None
    ) -> None:
        with self._watch.stage("setup"):
            self.discretization = kept or Discretization(task)
        self.equation = self.discretization.equation
        self.space = self.equation.space
        self._has_loaded_basis = False
        self._choose_methods(newton)
        is_kacanov = isinstance(name := task.method.linearization, str) and name == "kacanov"
        if is_kacanov and self.methods.fine.has_finite_strains:
            raise InputError(
                'linearization = "kacanov" does not suit a law of finite strains. Use "newton".'
            )
        self._solution = self._data = None
        self.review = Review()

    def _choose_methods(self, newton: CoarseNewton | None) -> None:
        with self._watch.stage("setup"):
            self.methods = Methods(self.task, self.discretization, self.choice, newton, self._watch)
        release_traversers()
        self._reviewer = Reviewer(self.task, self.methods.paper, self.methods.fine)

    def _follow_steady_data(self) -> None:
        # In time, the earlier levels rule out a fresh start.
        if not self.task.in_time:
            self.follow_the_coefficient()
            if self.equation.film is not None:
                self.equation.film.value = film_for(self.space)

    def _checked_guess(self, in_basis: bool) -> np.ndarray:
        """Refuse data that has no solution, update the basis, and return the values of u."""
        with self._watch.stage("solve"):
            guess = self.space.read(self.equation.u)
            self.equation.check_finite()
            self.methods.fine.check_anchored()
            if self.discretization.mean is not None:
                self.discretization.mean.check(self.equation)
            if in_basis:
                self.methods.paper.bases.follow_the_data()
        return guess
