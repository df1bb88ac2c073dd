"""Solves a case, and gathers the numbers and fields of each solve."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.case import grids, measures
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.stresses import Stresses
from lod_fenicsx.errors import (
    ConvergenceError,
    InputError,
    NotFiniteError,
    TensorError,
    ToleranceError,
    warn,
)
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.public_basis import MultiscaleBasis
from lod_fenicsx.solver.review import LargeErrorWarning
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import Task

# Above this indicator, a series has changed the coefficient enough to spoil the basis.
_STALE = 0.1


class Oscillation(Exception):
    """Plain finite elements do not suit the case. The text says why, as the start of a sentence."""


class Run:
    """A model with its solver. Its methods are collective.

    Attributes:
        shortfall: Why the last solve missed its tolerance, if it did.
    """

    def __init__(self, model: Model, method: dict[str, Any]) -> None:
        self.model, self._method = model, method
        self.solver = self._make_solver(method)
        is_body = 1 < self.space.components == self.space.pattern.dim
        is_body &= not self.space.composition.has_several
        self._stresses = Stresses(model) if is_body else None
        has_zz = model.inputs.case.equation.stress_zz is not None
        if has_zz and not (is_body and model.u.ufl_shape == (2,)):
            raise InputError("equation.stress_zz is for a body in 2D, with components = 2.")
        self.shortfall: ToleranceError | None = None
        self._reference: np.ndarray | None = None
        self._needs_indicator = method["update_tolerance"] is None
        self._has_warned = False
        self._new_basis_file: Path | None = None
        self._first_basis: Basis | None = None
        for point in model.inputs.case.output.basis_functions:
            if len(point) != self.space.pattern.dim:
                raise InputError(f"output.basis_functions: {point} is not a point of this mesh.")

    @property
    def space(self) -> FineSpace:
        """The solver's. It changes when other cells take part."""
        return self.solver.space

    def use_basis_file(self, path: Path) -> bool:
        """Load the basis if the file exists, or else build and save it. True if it was loaded."""
        solver = self.solver
        with self._naming_the_key():
            if self.space.comm.bcast(os.path.exists(path)):
                if is_loaded := solver.load_basis(path):
                    log.info(f"Loaded the basis: {path}")
                return is_loaded
            solver.save_basis(path)
        log.info(f"Saved the basis: {path}")
        self._new_basis_file = path
        if solver.choice.learns and self.model.inputs.case.solve_count > 1:
            self._first_basis = solver.basis()
        return False

    def save_what_was_learned(self) -> None:
        """Add it to a basis file that this run has made. Call it after the last solve."""
        # A series may have changed the coefficient, but the file is loaded at its first entry.
        path, first = self._new_basis_file, self._first_basis
        learner = self.solver.methods.learner
        if path and learner and learner.snapshots and (first is None or first.space is self.space):
            self.solver.save_basis(path, first)

    def select(self, step: int) -> None:
        """Go on to a later solve of the series, and warn if that spoils the basis."""
        self.model.select(step)
        if self.solver.follow_the_coefficient():
            return
        if not self._needs_indicator or self.solver.solution.basis is None:
            return
        with self._naming_the_key():
            worst = self.solver.methods.paper.indicator(self.solver.basis()).max()
        if worst > _STALE:
            self._needs_indicator = False
            warn(
                f"The series changes the coefficient (indicator up to {worst:.2g}), but the basis "
                "is that of its first entry. Set method.update_tolerance to update it."
            )

    def solve(self) -> None:
        """Solve with the model's present data, starting from its present u."""
        self.shortfall, self._reference = None, None
        guess = self.model.u.x.array.copy() if self._may_lump else None
        try:
            with self._naming_the_key():
                self._solve_plainly()
        except Oscillation as cause:
            self.model.u.x.array[:] = guess
            self._lump(str(cause))
            return self.solve()
        except ToleranceError as error:
            self.shortfall = error
        self._warn(self.solver.review.warning)

    def errors(self, reference: np.ndarray) -> dict[str, float]:
        """Relative errors of the last solution."""
        solution, space = self.solver.solution, self.space
        coarse = space.prolong(self.solver.methods.paper.coarse_part(self.solver.solution))
        errors = measures.relative_errors(space, reference, solution.u, coarse)
        if self.solver.task.method.formulation == "petrov_galerkin":
            upscaled = measures.relative_errors(space, reference, solution.upscaled, coarse)
            errors |= {"upscaled_h1": upscaled["h1"], "upscaled_l2": upscaled["l2"]}
        return errors

    def summarize(self, with_reference: bool, watch: Stopwatch) -> dict[str, Any]:
        """The summary's entries for the last solve."""
        assert self.solver.report is not None
        summary = asdict(self.solver.report)
        for stage, seconds in summary.pop("seconds").items():
            watch.seconds[stage] += seconds
        with watch.stage("output"):
            summary["solution"] = measures.describe(self.model, self.space, self.solver.outflows())
        if with_reference:
            with watch.stage("reference"):
                guess = self.solver.solution.upscaled
                found = measures.solve_reference(self.model, self.solver, guess)
                self._reference, summary["reference"] = found
                summary["errors"] = self.errors(self._reference)
        return summary

    def write_grids(self, fine: Path, coarse: Path, watch: Stopwatch) -> None:
        """The fields of the last solve."""
        solver, space, solution = self.solver, self.space, self.solver.solution
        output = self.model.inputs.case.output
        u, coarse_part = solution.u, self.solver.methods.paper.coarse_part(self.solver.solution)
        coefficient = solver.methods.paper.coefficient(solver.solution)
        on_cells = {"rank": np.full(len(u), space.comm.rank, np.int32)}
        is_cheap = (
            solver.methods.paper.bases.problems.element_correctors_are_small
            and self.model.storage is None
        )
        if is_cheap if output.indicator is None else output.indicator:
            # The tensor need not be definite at the solution, and then there is no indicator.
            with watch.stage("indicator"), suppress(TensorError):
                indicator = solver.methods.paper.indicator(solver.basis(), solution.upscaled)
                on_cells["indicator"] = indicator[space.topology.owned]
        if solver.review.estimate is not None:
            on_cells["estimated_error"] = solver.review.estimate.cell_errors
        with watch.stage("output"):
            coarse_function = space.prolong(coarse_part)
            functions = {"solution": space.filled(u), "coarse_part": coarse_function}
            if self.solver.task.method.formulation == "petrov_galerkin":
                functions["upscaled"] = space.filled(solution.upscaled)
            if self._reference is not None:
                functions["reference"] = space.filled(self._reference)
                functions["error"] = functions["solution"] - functions["reference"]
            for k, point in enumerate(output.basis_functions):
                basis = MultiscaleBasis(solver.basis())
                functions[f"basis_function_{k}"] = space.read(basis.function(point))
                functions[f"corrector_{k}"] = space.read(basis.corrector(point))
            data = {
                "coefficient": coefficient.ravel(),
                "flux": grids.flux_on_cells(self.solver.equation, solution.upscaled),
                **self._own_cell_data(),
            }
            if (active := space.hierarchy.active) is not None:
                data.update(coefficient=(coefficient * active).ravel(), active=1 * active.ravel())
            if self._stresses is not None:
                data |= self._stresses.fields(solver, solution.upscaled, data["flux"])
            data |= {name: v.repeat(space.pattern.child_count) for name, v in on_cells.items()}
            for name, values in self.model.quantities.fields.items():
                data[f"field:{name}" if name in data or name in functions else name] = values
            grids.write_fine_grid(fine, space, functions, data)
            grids.write_coarse_grid(coarse, space, {"coarse_part": coarse_part}, on_cells)

    @property
    def _may_lump(self) -> bool:
        """Whether the scheme is left to us, and may yet have to change."""
        is_open = self.model.inputs.case.equation.lumped == "auto" and not self.model.is_lumped
        return is_open and self.solver.discretization.peclet.is_of_concern

    def _solve_plainly(self) -> None:
        """Solve with the present scheme, unless that shows it to oscillate."""
        if self._may_lump:
            u = self.space.read(self.model.u)
            self._watch_fronts(
                u if anywhere(self.space.comm, u.any()) else u + self.space.fixed.middle_value()
            )
        with self._blaming_the_scheme():
            self.solver.solve()
        self._watch_fronts(self.solver.solution.u)

    @contextmanager
    def _blaming_the_scheme(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError:
            if self._may_lump and self._method["tolerance"]:
                raise Oscillation("Newton's method has failed with plain finite elements") from None
            raise

    def _watch_fronts(self, u: np.ndarray) -> None:
        if not self._may_lump:
            return
        if self._method["tolerance"] is None:
            # The paper's method keeps its own discretization, and any stored basis is of that.
            self.solver.discretization.peclet.warn(
                u, "Set equation.lumped = true, or give a method.tolerance."
            )
        elif (finding := self.solver.discretization.peclet.finding(u)) is not None:
            raise Oscillation(finding)

    def _lump(self, cause: str) -> None:
        log.info(f"{cause}, so the lumped scheme with upwind edges is used.")
        self.model.lump()
        self.solver, self._new_basis_file = self._make_solver(self._method), None

    def _make_solver(self, method: dict[str, Any]) -> Solver:
        model = self.model
        forms = Forms(model.F, model.u, sign=1)
        hierarchy, bounds = hierarchy_of(model.meshes), model.conditions.bounds
        return Solver(Task(forms, hierarchy, model.bcs, Method(**method), bounds=bounds))

    def _warn(self, warning: Warning | None) -> None:
        """The tables have every estimate, so one warning of a large one is enough."""
        is_estimate = isinstance(warning, LargeErrorWarning)
        if warning is not None and not (is_estimate and self._has_warned):
            self._has_warned |= is_estimate
            warn(str(warning).replace("Set ", "Set method."))

    def _own_cell_data(self) -> dict[str, np.ndarray]:
        return {}

    @contextmanager
    def _naming_the_key(self) -> Iterator[None]:
        try:
            yield
        except TensorError as error:
            raise InputError(f"{self.model.law_key}: {error}") from None
        except NotFiniteError:
            self.model.check_terms()
            raise
