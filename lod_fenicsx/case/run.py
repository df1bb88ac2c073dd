"""Solves a case, and gathers the numbers and fields of each solve."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.basis.basis import Basis
from lod_fenicsx.basis.public import MultiscaleBasis
from lod_fenicsx.case import grids, measures
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.stresses import Stresses
from lod_fenicsx.correctors.linearization import TensorError
from lod_fenicsx.errors import ConvergenceError, InputError, LodWarning, ToleranceError
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solvers.solver import Solver

# Above this indicator, a series has changed the coefficient enough to spoil the basis.
_STALE = 0.1


class Run:
    """A model with its solver. All methods are collective.

    Attributes:
        shortfall: Why the last solve missed its tolerance, if it did.
    """

    def __init__(self, model: Model, method: dict[str, Any]) -> None:
        self.model = model
        self.solver = self._make_solver(method)
        is_body = 1 < self.space.components == self.space.pattern.dim
        self._stresses = Stresses(model, self.solver) if is_body else None
        self.shortfall: ToleranceError | None = None
        self._reference: np.ndarray | None = None
        self._watches_basis = method["update_tolerance"] is None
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

    @property
    def starts_in_a_basis(self) -> bool:
        """Whether patch problems are solved."""
        return self.solver.starts_in_a_basis

    def use_basis_file(self, path: Path) -> bool:
        """Load the basis if the file exists, or else build and save it. True if it was loaded."""
        exists = self.space.comm.bcast(os.path.exists(path))
        with self._naming_the_key():
            if exists:
                self.solver.load_basis(path)
            else:
                self.solver.save_basis(path)
                self._new_basis_file = path
                if self.solver.learner is not None and self.model.inputs.case.solve_count > 1:
                    self._first_basis = self.solver.basis()
        return self.solver.bases.is_loaded

    def save_what_was_learned(self) -> None:
        """Add it to a basis file that this run has made. Call it after the last solve."""
        learner, first = self.solver.learner, self._first_basis
        if self._new_basis_file is None or learner is None or not learner.lessons:
            return
        if first is not None:
            # A series may have changed the coefficient, but the file is loaded at its first entry.
            if first.space is not self.space:
                return
            self.solver.bases.adopt(first)
        self.solver.save_basis(self._new_basis_file)

    def select(self, step: int) -> None:
        """Go on to a later solve of the series, and warn if that spoils the basis."""
        self.model.select(step)
        if self.solver.follow_the_coefficient():
            return
        if not self._watches_basis or self.solver.solution.basis is None:
            return
        bases, basis = self.solver.bases, self.solver.basis()
        with self._naming_the_key():
            if bases.linearize(basis.linearization.point) is basis.linearization:
                return
            worst = bases.indicator(basis, bases.point(basis)).max()
        if worst > _STALE:
            self._watches_basis = False
            warnings.warn(
                f"The series changes the coefficient (indicator up to {worst:.2g}), but the basis "
                "is that of its first entry. Set method.update_tolerance to update it.",
                LodWarning,
                stacklevel=2,
            )

    def solve(self) -> None:
        """Solve with the model's present data, starting from its present u."""
        self.shortfall, self._reference = None, None
        try:
            with self._naming_the_key():
                self.solver.solve()
        except ToleranceError as error:
            self.shortfall = error
        self._warn(self.solver.warning)

    def errors(self, reference: np.ndarray) -> dict[str, float]:
        """Relative errors of the last solution."""
        solution, space = self.solver.solution, self.space
        coarse = space.hierarchy.prolong(self._coarse_part())
        errors = measures.relative_errors(space, reference, solution.u, coarse)
        if self.solver.lod.petrov:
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
                self._reference, summary["reference"] = measures.solve_reference(
                    self.model, self.solver, guess
                )
                summary["errors"] = self.errors(self._reference)
        return summary

    def write_grids(self, fine: Path, coarse: Path, watch: Stopwatch) -> None:
        """The fields of the last solve."""
        solver, space, solution = self.solver, self.space, self.solver.solution
        output = self.model.inputs.case.output
        u, coarse_part = solution.u, self._coarse_part()
        coefficient = solver.bases.linearize(solver.linearization().point).traces
        on_cells = {"rank": np.full(len(u), space.comm.rank, np.int32)}
        is_cheap = solver.problems.element_correctors_are_small and self.model.storage is None
        if is_cheap if output.indicator is None else output.indicator:
            # The tensor need not be definite at the solution, and then there is no indicator.
            with watch.stage("indicator"), suppress(TensorError):
                indicator = solver.bases.indicator(solver.basis(), solution.upscaled)
                on_cells["indicator"] = indicator[space.topology.owned]
        if solver.estimate is not None:
            on_cells["estimated_error"] = solver.estimate.cell_errors
        with watch.stage("output"):
            functions = {
                "solution": space.filled(u),
                "coarse_part": space.hierarchy.prolong(coarse_part),
            }
            if self.solver.lod.petrov:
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
                "flux": grids.mean_flux(self.solver.equation, solution.upscaled),
                **self._own_cell_data(),
            }
            if (active := space.hierarchy.active) is not None:
                data |= {
                    "coefficient": (coefficient * active).ravel(),
                    "active": 1 * active.ravel(),
                }
            if self._stresses is not None:
                data |= self._stresses.fields(solution.upscaled, data["flux"])
            data |= {
                name: values.repeat(space.pattern.child_count) for name, values in on_cells.items()
            }
            for name, values in self.model.quantities.fields.items():
                data[f"field:{name}" if name in data or name in functions else name] = values
            grids.write_fine_grid(fine, space, functions, data)
            grids.write_coarse_grid(coarse, space, {"coarse_part": coarse_part}, on_cells)

    def _make_solver(self, method: dict[str, Any]) -> Solver:
        model, checked = self.model, Method(**method)
        if checked.estimate == "auto" and not checked.skips_checks():
            # Beside writing a solve's fields its estimate costs little, so each solve gets one.
            checked = replace(checked, estimate=True)
        forms = Forms(model.F, model.u, sign=1)
        return Solver(forms, hierarchy_of(model.meshes), model.bcs, checked)

    def _warn(self, warning: str | None) -> None:
        """The tables have every estimate, so one warning of a large one is enough."""
        is_estimate = warning is not None and "estimated error" in warning
        if warning is not None and not (is_estimate and self._has_warned):
            self._has_warned |= is_estimate
            warnings.warn(warning.replace("Set ", "Set method."), LodWarning, stacklevel=2)

    def _own_cell_data(self) -> dict[str, np.ndarray]:
        return {}

    def _coarse_part(self) -> np.ndarray:
        return self.solver.linearization().interpolation(self.solver.solution.u)

    @contextmanager
    def _naming_the_key(self) -> Iterator[None]:
        try:
            yield
        except TensorError as error:
            raise InputError(f"{self.model.law_key}: {error}") from None
        except ToleranceError:
            raise
        except (InputError, ConvergenceError) as error:
            if "nan" in str(error).lower():
                self.model.check_terms()
            raise
