"""Solves a case, and gathers the numbers and fields of each solve."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.case import grids
from lod_fenicsx.case.degree import NeedsLumping, check_locking
from lod_fenicsx.case.measures import Measures
from lod_fenicsx.case.model import Model, ModelForms
from lod_fenicsx.case.outputs import Outputs
from lod_fenicsx.conservative.flux import cell_values, conservative_flux
from lod_fenicsx.errors import ConvergenceError, InputError, TensorError, ToleranceError, warn
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.mesh_error.estimate import Finding, without_failing
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import Stopwatch, log
from lod_fenicsx.solver.approximations import Truth, estimate_steadily
from lod_fenicsx.solver.discretization import Discretization
from lod_fenicsx.solver.public_basis import MultiscaleBasis
from lod_fenicsx.solver.review import LargeErrorWarning
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import Task
from lod_fenicsx.stepping.stepper import Stepper

# Above this indicator, a series has changed the coefficient enough to spoil the basis.
_STALE_INDICATOR = 0.1


class Oscillation(Exception):
    """Plain finite elements do not suit the case. The text says why, as the start of a sentence."""


class Run:
    """A model with its solver. Its methods are collective.

    Attributes:
        forms, solver, measures: All three are replaced if the run changes to the lumped scheme.
        mesh_error: The summary's entry of that name, once `estimate_mesh_error` has made it.
    """

    def __init__(self, model: Model, method: Method, forms: ModelForms) -> None:
        self.model, self._method, self._first_forms = model, method, forms
        self.outputs = Outputs(model)
        self.mesh_error: dict[str, Any] | None
        self._mesh_errors: dict[str, np.ndarray]
        self._needs_indicator: bool
        # For a model that takes other values: the set-up of each scheme, by `is_lumped`.
        self._kept: dict[bool, tuple[Measures, Discretization]] = {}
        if model.case.output.conservative_flux and model.V.value_shape:
            raise InputError("output.conservative_flux is for a scalar u, and this u is a vector.")
        for point in model.case.output.basis_functions:
            if len(point) != model.hierarchy.pattern.dim:
                raise InputError(f"output.basis_functions: {point} is not a point of this mesh.")
        self.restart()

    def restart(self) -> None:
        """Begin anew with the model's present data, as after `Model.assign`.

        The solver is new, so no result depends on what earlier solves have chosen or learned.
        """
        self._begin(self._first_forms)

    @property
    def space(self) -> FineSpace:
        """The solver's fine space, which is replaced when other cells become inactive."""
        return self.solver.space

    def select(self, step: int) -> None:
        """Go on to a later solve of the series, and warn if that spoils the basis."""
        model = self.model
        model.select(step)
        if model.quantities.varying_among([Formula(model.case.equation.flux or 0, "flux")]):
            check_locking(model.inputs, self.solver.equation, model.displacement)
        if self.solver.follow_the_coefficient():
            return
        if not self._needs_indicator or self.solver.solution.basis is None:
            return
        with self.model.naming_the_key():
            worst = self.solver.methods.paper.indicator(self.solver.basis()).max()
        if worst > _STALE_INDICATOR:
            self._needs_indicator = False
            warn(
                f"The series changes the coefficient (indicator up to {worst:.2g}), but the basis "
                "is that of its first entry. Set method.update_tolerance to update it."
            )

    def solve(self) -> ToleranceError | None:
        """Solve with the model's present data and u. Return why the tolerance was missed, if so."""
        guess = self.model.u.x.array.copy() if self._may_oscillate else None
        shortfall = None
        try:
            with self.model.naming_the_key():
                if self.model.point_sources is not None and self.model.inputs.degree > 1:
                    self.solver.follow_the_coefficient()
                    self.model.point_sources.follow(self.space.hierarchy.active)
                if self._may_oscillate:
                    u = self.space.read(self.model.u)
                    is_zero = not anywhere(self.space.comm, u.any())
                    self._check_peclet(u + self.space.fixed.middle_value() if is_zero else u)
                with self._failure_as_oscillation():
                    self.solver.solve()
                self._check_peclet(self.solver.solution.u)
        except Oscillation as cause:
            self.model.u.x.array[:] = guess
            self._lump(str(cause))
            return self.solve()
        except ToleranceError as error:
            shortfall = error
        self._warn(self.solver.review.warning)
        return shortfall

    def summary(self, watch: Stopwatch) -> dict[str, Any]:
        """Return the summary's entries for the last solve."""
        assert self.solver.report is not None
        summary = asdict(self.solver.report)
        for stage, seconds in summary.pop("seconds").items():
            watch.seconds[stage] += seconds
        with watch.stage("output"):
            is_coarse = self._method.formulation == "petrov_galerkin"
            upscaled = self.solver.solution.upscaled if is_coarse else None
            summary["solution"] = self._described(self.solver.outflows(), upscaled)
        return summary

    def estimate_mesh_error(self, watch: Stopwatch, auto: str = "auto") -> None:
        """Estimate the mesh's error of the last solve, if the case wants that.

        Args:
            auto: The kind of estimate if the case leaves that open.
        """

        def make(kind: str) -> None:
            truth = Truth(self.model.plain.F, self.model.exact_data())
            found = self._estimated(kind, truth)
            public = found.for_users()
            entry = {key: getattr(public, key) for key in ("kind", "energy", "advice")}
            self.mesh_error = entry | (self.measures.changes(found, truth) if found.richer else {})
            self._mesh_errors = {"mesh_error": np.sqrt(found.squares)}

        if wanted := self.model.case.output.mesh_error:
            with watch.stage("mesh error"):
                without_failing(make, auto if wanted == "auto" else wanted, self.space.comm)

    def write_grids(self, paths: list[Path], watch: Stopwatch, reference: Any = None) -> None:
        """Write the fields of the last solve to the files of the fine and of the coarse grid."""
        solver, space = self.solver, self.space
        solution, paper = solver.solution, solver.methods.paper
        output = self.model.case.output
        coarse_part, coefficient = paper.coarse_part(solution), paper.coefficient(solution)
        on_cells = {"rank": np.full(len(solution.u), space.comm.rank, np.int32)} | self._mesh_errors
        is_cheap = space.element.degree == 1 and not self.model.case.time
        is_cheap = is_cheap and paper.bases.problems.element_correctors_are_small
        if is_cheap if output.indicator is None else output.indicator:
            # The tensor need not be definite at the solution, and then there is no indicator.
            with watch.stage("indicator"), suppress(TensorError):
                indicator = paper.indicator(solver.basis(), solution.upscaled)
                on_cells["indicator"] = indicator[space.topology.owned]
        if solver.review.estimate is not None:
            on_cells["estimated_error"] = solver.review.estimate.cell_errors
        with watch.stage("output"):
            functions = {"solution": space.filled(solution.u)}
            functions["coarse_part"] = space.prolong(coarse_part)
            if self._method.formulation == "petrov_galerkin":
                functions["upscaled"] = space.filled(solution.upscaled)
            if reference is not None:
                functions["reference"] = space.filled(reference)
                functions["error"] = functions["solution"] - functions["reference"]
            for k, point in enumerate(output.basis_functions):
                basis = MultiscaleBasis(solver.basis())
                functions[f"basis_function_{k}"] = space.read(basis.function(point))
                functions[f"corrector_{k}"] = space.read(basis.corrector(point))
            active = space.hierarchy.active
            densities = {
                "coefficient": (coefficient if active is None else coefficient * active).ravel(),
                "flux": grids.flux_on_cells(solver.equation, solution.upscaled),
                **self._own_cell_data(),
            }
            turn, derived, named = self.derived_fields()
            data = {name: (values.T / turn).T for name, values in densities.items()} | derived
            data |= {} if active is None else {"active": 1 * active.ravel()}
            data |= {name: v.repeat(space.pattern.child_count) for name, v in on_cells.items()}
            for kind, fields in (("field", self.model.quantities.fields), ("output", named)):
                for name, values in fields.items():
                    data[f"{kind}:{name}" if name in data or name in functions else name] = values
            grids.write_fine_grid(paths[0], space, functions, data)
            grids.write_coarse_grid(paths[1], space, {"coarse_part": coarse_part}, on_cells)

    def derived_fields(self) -> tuple[Any, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return `Outputs.on_cells` of the last solve. A conservative flux joins the stresses."""
        turn, derived, named = self.outputs.on_cells(self.space, self.solver.solution.upscaled)
        if self.model.case.output.conservative_flux and self._last_solved is not None:
            flux = conservative_flux(self._last_solved)
            at_centres, flows = cell_values(flux, self.space.hierarchy)
            derived |= {"conservative_flux": (at_centres.T / turn).T, "facet_flux": flows}
        return turn, derived, named

    @property
    def _last_solved(self) -> Solver | Stepper | None:
        return self.solver

    def _estimated(self, kind: str, truth: Truth) -> Finding:
        return estimate_steadily(self.solver, kind, truth)

    def _described(self, outflows: list[float], upscaled: Any = None) -> dict[str, Any]:
        self.outputs.follow(self.solver)
        return self.measures.describe(self.space, outflows, upscaled)

    def _own_cell_data(self) -> dict[str, np.ndarray]:
        return {}

    def _begin(self, forms: ModelForms) -> None:
        self._build(forms)
        check_locking(self.model.inputs, self.solver.equation, self.model.displacement)
        self._needs_indicator = self._method.update_tolerance is None
        self._has_warned = False
        self.mesh_error = None
        self._mesh_errors = {}

    def _build(self, forms: ModelForms) -> None:
        self.forms, task = forms, self._task(Forms(forms.F, self.model.u, sign=1))
        if forms.is_lumped in self._kept:
            self.measures, discretization = self._kept[forms.is_lumped]
            self.solver = Solver(task, discretization.for_other_data())
            return
        self.solver, self.measures = Solver(task), Measures(self.model, forms, self.outputs)
        if self.model.quantities.adjustable:
            self._kept[forms.is_lumped] = self.measures, self.solver.discretization

    def _task(self, forms: Forms) -> Task:
        bcs, bounds = self.model.conditions.bcs, self.model.conditions.bounds
        task = Task(forms, self.model.hierarchy, bcs, self._method, bounds=bounds)
        # The reports of a model that is solved for many values are written nowhere.
        return replace(task, names_interpolation=not self.model.quantities.adjustable)

    def _lump(self, cause: str) -> None:
        log.info(f"{cause}, so the lumped scheme with upwind edges is used.")
        self._build(self.model.lumped)

    @property
    def _may_oscillate(self) -> bool:
        """Whether the case leaves the scheme open, and the present scheme could oscillate."""
        is_open = self.model.case.equation.lumped == "auto" and not self.forms.is_lumped
        return is_open and self.solver.discretization.peclet.is_of_concern

    @property
    def _can_lump(self) -> bool:
        """Whether the lumped scheme can take over. It would take a hoop stress for an advection."""
        model = self.model
        return model.inputs.degree == 1 and (
            model.displacement is None or not model.is_axisymmetric
        )

    def _check_peclet(self, u: np.ndarray) -> None:
        """Raise `Oscillation` or `NeedsLumping` if the Péclet number at u calls for that scheme."""
        if not self._may_oscillate:
            return
        peclet, model = self.solver.discretization.peclet, self.model
        if model.is_axisymmetric and model.displacement is not None:
            peclet.warn(u, "Refine the mesh, since an axisymmetric body has no lumped scheme.")
        elif model.case.mesh.degree == 2:
            peclet.warn(u, "Refine the mesh, or set mesh.degree = 1.")
        elif self._method.tolerance is None:
            # The paper's method keeps its own discretization, to which any stored basis belongs.
            peclet.warn(u, "Set equation.lumped = true, or give a method.tolerance.")
        elif (finding := peclet.finding(u)) is not None:
            if self._can_lump:
                raise Oscillation(finding)
            raise NeedsLumping(f"t{finding[1:]}, which calls for the lumped scheme")

    @contextmanager
    def _failure_as_oscillation(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError:
            if self._can_lump and self._may_oscillate and self._method.tolerance:
                raise Oscillation("Newton's method has failed with plain finite elements") from None
            raise

    def _warn(self, warning: Warning | None) -> None:
        """Pass on a solver's warning. A large error is told once, as the tables list them all."""
        is_estimate = isinstance(warning, LargeErrorWarning)
        if warning is not None and not (is_estimate and self._has_warned):
            self._has_warned |= is_estimate
            warn(str(warning).replace("Set ", "Set method."))
