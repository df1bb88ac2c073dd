"""Solves a case, and gathers the numbers and fields of each solve."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from lod_fenicsx.case import grids, measures
from lod_fenicsx.case.model import Model
from lod_fenicsx.correctors.linearization import TensorError
from lod_fenicsx.errors import ConvergenceError, InputError, LodWarning, ToleranceError
from lod_fenicsx.problem import MultiscaleProblem, solution_of, solver_of
from lod_fenicsx.runtime.parallel import largest
from lod_fenicsx.runtime.progress import Stopwatch

# Above this indicator, a series has changed the coefficient enough to spoil the basis.
_STALE = 0.1


class Run:
    """A model with its multiscale problem. All methods are collective.

    Attributes:
        shortfall: Why the last solve missed its tolerance, if it did.
    """

    def __init__(self, model: Model, method: dict[str, Any]) -> None:
        self.model = model
        self.problem = MultiscaleProblem(model.F, model.u, model.meshes, bcs=model.bcs, **method)
        self.solver = solver_of(self.problem)
        self.space = self.solver.space
        self.shortfall: ToleranceError | None = None
        self._reference: np.ndarray | None = None
        self._coefficient: np.ndarray | None = None
        self._watches_basis = method["update_tolerance"] is None
        for point in model.inputs.case.output.basis_functions:
            if len(point) != self.space.pattern.dim:
                raise InputError(f"output.basis_functions: {point} is not a point of this mesh.")

    def use_basis_file(self, path: Path) -> bool:
        """Load the basis if the file exists, or else build and save it. True if it was loaded."""
        exists = self.space.comm.bcast(os.path.exists(path))
        with self._naming_the_key():
            (self.problem.load_basis if exists else self.problem.save_basis)(path)
        return exists

    def select(self, step: int) -> None:
        """Go on to a later solve of the series, and check the coefficient if that changes it."""
        self.model.select(step)
        linearization, self._coefficient = solution_of(self.problem).basis.linearization, None
        if linearization.is_current(linearization.point):
            return
        with self._naming_the_key():
            self._coefficient = self.solver.linearize(linearization.point).traces
        if not self._watches_basis:
            return
        worst = largest(self.space.comm, self.problem.indicator().x.array)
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
                self.problem.solve()
        except ToleranceError as error:
            self.shortfall = error

    def errors(self, reference: np.ndarray) -> dict[str, float]:
        """Relative errors of the last solution."""
        solution, space = solution_of(self.problem), self.space
        coarse = space.hierarchy.prolong(self._coarse_part())
        errors = measures.relative_errors(space, reference, solution.newton.u, coarse)
        if self.solver.petrov:
            upscaled = measures.relative_errors(space, reference, solution.upscaled, coarse)
            errors |= {"upscaled_h1": upscaled["h1"], "upscaled_l2": upscaled["l2"]}
        return errors

    def summarize(self, with_reference: bool, watch: Stopwatch) -> dict[str, Any]:
        """The summary's entries for the last solve."""
        assert self.problem.report is not None
        summary = asdict(self.problem.report)
        for stage, seconds in summary.pop("seconds").items():
            watch.seconds[stage] += seconds
        with watch.stage("output"):
            summary["solution"] = measures.describe(
                self.model, self.space, self.problem.boundary_fluxes()
            )
        if with_reference:
            with watch.stage("reference"):
                guess = solution_of(self.problem).upscaled
                self._reference, summary["reference"] = measures.solve_reference(
                    self.model, self.space, guess
                )
                summary["errors"] = self.errors(self._reference)
        return summary

    def write_grids(self, fine: Path, coarse: Path, watch: Stopwatch) -> None:
        """The fields of the last solve."""
        problem, space, solution = self.problem, self.space, solution_of(self.problem)
        output = self.model.inputs.case.output
        u, coarse_part = solution.newton.u, self._coarse_part()
        on_cells = {"rank": np.full(len(u), space.comm.rank, np.int32)}
        is_cheap = self.solver.problems.element_correctors_are_small
        if is_cheap if output.indicator is None else output.indicator:
            # The tensor need not be definite at the solution, and then there is no indicator.
            with watch.stage("indicator"), suppress(TensorError):
                on_cells["indicator"] = self._on_cells(problem.indicator(problem.upscaled()))
        if problem.report is not None and problem.report.estimated_error is not None:
            on_cells["estimated_error"] = self._on_cells(problem.error_field())
        with watch.stage("output"):
            functions = {"solution": u, "coarse_part": space.hierarchy.prolong(coarse_part)}
            if self.solver.petrov:
                functions["upscaled"] = solution.upscaled
            if self._reference is not None:
                functions |= {"reference": self._reference, "error": u - self._reference}
            for k, point in enumerate(output.basis_functions):
                functions[f"basis_function_{k}"] = space.read(problem.basis.function(point))
                functions[f"corrector_{k}"] = space.read(problem.basis.corrector(point))
            traces = solution.basis.linearization.traces
            data = {
                "coefficient": (traces if self._coefficient is None else self._coefficient).ravel(),
                "flux": grids.mean_flux(self.solver.equation, solution.upscaled),
            }
            data |= {
                name: values.repeat(space.pattern.child_count) for name, values in on_cells.items()
            }
            for name, values in self.model.quantities.fields.items():
                data[f"field:{name}" if name in data or name in functions else name] = values
            grids.write_fine_grid(fine, space, functions, data)
            grids.write_coarse_grid(coarse, space, {"coarse_part": coarse_part}, on_cells)

    def _coarse_part(self) -> np.ndarray:
        solution = solution_of(self.problem)
        return solution.basis.linearization.interpolation(solution.newton.u)

    def _on_cells(self, function: fem.Function) -> np.ndarray:
        cells = self.space.topology.dolfinx_cells
        return function.x.array[function.function_space.dofmap.list[cells, 0]]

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
