"""What a case computes for the observations, and its derivatives by the unknowns of a fit.

The case's formulas turn the unknowns into the data of the forms. That step is differentiated by
differences, which take no solve. The sensitivities of `gradients` lead from there to the result.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from lod_fenicsx.calibration.observed import observed_quantities
from lod_fenicsx.calibration.unknowns import Field, Parameter
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.run import Oscillation, Run
from lod_fenicsx.case.time_run import TimeRun
from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.cell_form import array_of
from lod_fenicsx.formulas.formula import Formula
from lod_fenicsx.gradients.adjoint import Dependence
from lod_fenicsx.gradients.controls import CheckedControl
from lod_fenicsx.gradients.linearized import Linearized
from lod_fenicsx.gradients.partials import Partials
from lod_fenicsx.gradients.quantities import NO_QUANTITIES, PlacedQuantities
from lod_fenicsx.gradients.sensitivities import Sensitivities
from lod_fenicsx.gradients.steady import Derivatives
from lod_fenicsx.gradients.tangents import steady_tangents, tangents_in_time
from lod_fenicsx.gradients.terms import DataTerms
from lod_fenicsx.mesh.nested import NestedMesh
from lod_fenicsx.method import Method
from lod_fenicsx.readers.observations import Observations
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import Stopwatch

#: The solves meet this tolerance, so that their errors do not hide the last steps of a fit.
FIT_TOLERANCE = 1e-6
# The step of the central differences of the data, near the cube root of the machine's epsilon.
_DATA_STEP = 1e-5
# The derivatives by parameters are sharp enough to show those that the data cannot tell apart.
_OF_PARAMETERS = 1e-5
# The prior makes a field's problem regular, so rough derivatives serve.
_OF_FIELDS = 0.05
# In time, the derivatives by this many cells of a field are carried along at once.
_CELLS_AT_ONCE = 64

#: For each terminal, how its entries change with some columns.
Changes = dict[Any, sparse.csr_array]


class Response:
    """Solves a case for values of the unknowns: the parameters, then the fields' rasters.

    Its methods are collective.

    Args:
        inputs: The case, in which the fields are split already.

    Attributes:
        solves: The number of runs of the case so far.
        noise: The share by which a result may jump between two runs.
    """

    def __init__(
        self, inputs: Inputs, meshes: NestedMesh, fields: list[Field], observations: Observations
    ) -> None:
        case, self.fields, self._observations = inputs.case, fields, observations
        assert case.fit is not None
        names = [*case.fit.parameters, *(field.name for field in fields)]
        self.model = model = Model(inputs, meshes, [*names, *(field.change for field in fields)])
        numbers = model.quantities.numbers
        self.parameters = [Parameter(k, v, numbers[k]) for k, v in case.fit.parameters.items()]
        self._cells = [field.cells_of(model.quantities.centres()) for field in fields]
        self._check_fields()
        method = Method(**case.method)
        method = replace(method, tolerance=min(method.tolerance or 1, FIT_TOLERANCE))
        self.noise, self.solves = 10 * FIT_TOLERANCE, 0
        self._times, self._moments = np.zeros(1), np.zeros(len(observations.values), int)
        if case.time is None:
            self.run = Run(model, method, model.forms)
        else:
            assert observations.times is not None
            times = np.union1d(case.time.times, observations.times)
            self._times = times[times <= observations.times.max()]
            self._moments = np.searchsorted(self._times, observations.times)
            self.noise += case.time.step_tolerance * (case.time.step is None)
            self.run = TimeRun(model, replace(method, check="always"), model.forms, records=True)
        self._derivatives, self._steady = Derivatives(), Derivatives()
        self._best: np.ndarray | None = None
        self._place(self._derivatives.partials_of(self.run.solver, "A fit"))
        for row in np.flatnonzero(self._times[self._moments] == 0) if case.time else ():
            if self._quantities.outflows.keys() & set(self._sums[[row]].indices):
                raise InputError(f"{observations.places[row]}: there is no outflow yet at t = 0.")

    def values(self, unknowns: np.ndarray) -> np.ndarray:
        """Solve, and return the computed value of each observation."""
        self._unknowns, run = unknowns, self.run
        self.model.assign(self._assigned(unknowns))
        self.solves += 1
        if isinstance(run, TimeRun):
            try:
                found = self._values_in_time(run)
            except Oscillation:
                return self.values(unknowns)
        else:
            if self._best is not None:
                self.model.u.x.array[:] = self._best
            if shortfall := run.solve():
                raise shortfall
            run.outputs.follow(run.solver)
            solution = run.solver.solution
            found = [self._observe().values(solution.u, solution.outflows)]
        return self._at_observations(np.array(found)[:, :, None])[:, 0]

    def jacobian(self) -> np.ndarray:
        """Return the derivatives of the last `values`, and start later solves from its u."""
        self._best = self.model.u.x.array.copy()
        groups = [(self._of_parameters, _OF_PARAMETERS)] * bool(self.parameters)
        for k, field in enumerate(self.fields):
            count = len(field.factor)
            size = _CELLS_AT_ONCE if isinstance(self.run, TimeRun) else count
            blocks = (slice(first, first + size) for first in range(0, count, size))
            groups += [(partial(self._of_field, k, block), _OF_FIELDS) for block in blocks]
        return np.hstack([self._at_observations(self._columns(*group)) for group in groups])

    def rasters(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """Return the part of the unknowns that belongs to each field."""
        ends = np.cumsum([len(self.parameters), *(len(field.factor) for field in self.fields)])
        return np.split(unknowns, ends)[1:-1]

    def fields_on_cells(self, unknowns: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        """Return the fitted fields and their standard errors, on the local fine cells."""
        self.model.set_data(self._assigned(unknowns))
        found = {field.name: self.model.quantities.fields[field.name] for field in self.fields}
        rows = zip(self.fields, self.rasters(errors), self._cells, strict=True)
        return found | {f"standard_error:{field.name}": own[cells] for field, own, cells in rows}

    def _values_in_time(self, run: TimeRun) -> list[np.ndarray]:
        run.rewind()
        quantities, found = self._observe(), []
        for time in self._times:
            run.advance(float(time), Stopwatch())
            level = run.state.levels[-1]
            if not run.state.steps:
                found.append(quantities.values(level.u, level.outflows))
                continue
            with run.stepper.at_the_last_step():
                found.append(quantities.values(level.u, level.outflows))
        return found

    def _columns(self, changes: Callable[[list[Any]], Changes], tolerance: float) -> np.ndarray:
        """Return the derivatives of the quantities, (times, quantities, columns)."""
        run, quantities, partials = self.run, self._quantities, self._partials
        solver, known = run.solver, changes(self._terminals())
        if not isinstance(run, TimeRun):
            dependences = self._dependences(run, known, lambda _: [solver.equation.form])
            at = solver.solution.u, solver.methods.fine.held_sides()
            found = Sensitivities(solver, partials, quantities, dependences, *at)
            return found.solve(tolerance)[None]
        forms, clock = run.stepper.storage.forms, run.stepper.clock

        def forms_for(terminal: Any) -> list[ufl.Form]:
            return [clock.unhoisted(form, terminal) for form in (forms.F, forms.storage)]

        fixed = self._dependences(run, known, forms_for)

        def dependences_now() -> list[Dependence]:
            if not self.model.adjusts_data_in_time:
                return fixed
            return self._dependences(run, changes(self._terminals()), forms_for)

        initial = partial(self._initial_tangents, run, changes, tolerance)
        return tangents_in_time(
            run.stepper, partials, quantities, dependences_now, initial, tolerance
        )

    def _initial_tangents(
        self, run: TimeRun, changes: Callable[[list[Any]], Changes], tolerance: float
    ) -> Iterator[np.ndarray]:
        model, space = self.model, run.space
        if (steady := run.steady) is not None:
            solver, partials = steady.solver, self._steady.partials_of(steady.solver, "A fit")
            none = PlacedQuantities(NO_QUANTITIES, solver, partials)
            dependences = [
                Dependence(control, solver, partials, none, [solver.equation.form], False)
                for control in self._controls(changes(self._terminals()))
            ]
            at = solver.solution.u, solver.methods.fine.held_sides()
            terms = DataTerms.of(partials, none, dependences, *at)
            yield from steady_tangents(Linearized(solver, *at), terms, tolerance)
            return
        kept = model.u.x.array.copy()
        for column in changes([model.u])[model.u].T.tocsr():
            model.u.x.array[:] = column.toarray().ravel()
            yield space.read(model.u)
        model.u.x.array[:] = kept

    def _of_parameters(self, terminals: list[Any]) -> Changes:
        columns = []
        for k, parameter in enumerate(self.parameters):
            ahead, behind = self._unknowns.copy(), self._unknowns.copy()
            ahead[k] = min(ahead[k] + _DATA_STEP, parameter.ends[1])
            behind[k] = max(behind[k] - _DATA_STEP, parameter.ends[0])
            columns.append(self._differences(terminals, ahead, behind, ahead[k] - behind[k]))
        by_terminal = zip(terminals, zip(*columns, strict=True), strict=True)
        return {one: sparse.csr_array(np.column_stack(own)) for one, own in by_terminal}

    def _of_field(self, k: int, block: slice, terminals: list[Any]) -> Changes:
        """A formula reads a field in one fine cell, so one shift gives the slopes in all."""
        count, step = len(self.fields[k].factor), _DATA_STEP * self.fields[k].factor[0, 0]
        self.rasters(shift := np.zeros(len(self._unknowns)))[k][:] = step
        ahead, behind = self._unknowns + shift, self._unknowns - shift
        found = self._differences(terminals, ahead, behind, 2 * step)
        changes = {}
        for terminal, slopes in zip(terminals, found, strict=True):
            cells = np.zeros(len(slopes), int)
            if slopes.any():
                dofmap = terminal.function_space.dofmap
                dofs = self.model.hierarchy.mesh.owned_rows(dofmap.list)[:, 0]
                cells.reshape(-1, dofmap.bs)[dofs] = self._cells[k][:, None]
            entries = slopes, cells, np.arange(len(slopes) + 1)
            changes[terminal] = sparse.csr_array(entries, (len(slopes), count))[:, block]
            changes[terminal].eliminate_zeros()
        return changes

    def _differences(
        self, terminals: list[Any], ahead: np.ndarray, behind: np.ndarray, step: float
    ) -> list[np.ndarray]:
        """Return the change of each terminal's entries over the step. The data is restored."""
        model, found = self.model, []
        time, u = model.quantities.numbers["t"] if model.case.time else 0.0, model.u.x.array.copy()
        for unknowns in (ahead, behind, self._unknowns):
            model.set_data(self._assigned(unknowns), time)
            if terminals[0] is model.u:
                model.reset_guess()
            # A bound is infinite where it does not hold.
            found.append([np.nan_to_num(array_of(one).flatten()) for one in terminals])
        model.u.x.array[:] = u
        return [(a - b) / step for a, b in zip(found[0], found[1], strict=True)]

    def _terminals(self) -> list[Any]:
        """Return all data of the equation, of its conditions and of the quantities."""
        model, forms, bounds = self.model, self.run.forms, self.model.conditions.bounds
        used = [forms.F, forms.storage, *self._quantities.forms.values()]
        found = [one for f in used if f is not None for one in (*f.coefficients(), *f.constants())]
        found += model.conditions.values + ([bounds.lower, bounds.upper] if bounds else [])
        found = [one for one in found if isinstance(one, fem.Function | fem.Constant)]
        return [one for one in {id(one): one for one in found}.values() if one is not model.u]

    def _controls(self, changes: Changes) -> list[CheckedControl]:
        """Return the terminals that change, or one that does not, which keeps the columns."""
        space = self.run.space
        changed = [one for one, own in changes.items() if anywhere(space.comm, own.nnz > 0)]
        return [
            CheckedControl(one, "fit", space, changes[one]) for one in changed or [*changes][:1]
        ]

    def _dependences(
        self, run: Run, changes: Changes, forms_for: Callable[[Any], list[ufl.Form]]
    ) -> list[Dependence]:
        given = run.solver, self._partials, self._quantities
        controls = self._controls(changes)
        return [Dependence(one, *given, forms_for(one.terminal), False) for one in controls]

    def _observe(self) -> PlacedQuantities:
        """Place the observations on the present solver, which may have other active cells."""
        partials = self._derivatives.partials_of(self.run.solver, "A fit")
        if partials is not self._partials:
            self._place(partials)
        return self._quantities

    def _place(self, partials: Partials) -> None:
        given, self._sums = observed_quantities(self.run, self._observations)
        self._partials, self._quantities = (
            partials,
            PlacedQuantities(given, self.run.solver, partials),
        )

    def _at_observations(self, by_time: np.ndarray) -> np.ndarray:
        """Turn (times, quantities, columns) into (observations, columns)."""
        found = np.empty((len(self._moments), by_time.shape[2]))
        for k in np.unique(self._moments):
            rows = np.flatnonzero(self._moments == k)
            found[rows] = self._sums[rows] @ by_time[k]
        return found

    def _assigned(self, unknowns: np.ndarray) -> dict[str, Any]:
        pairs = zip(self.parameters, unknowns, strict=False)
        values: dict[str, Any] = {one.name: one.value(unknown) for one, unknown in pairs}
        rasters = zip(self.fields, self.rasters(unknowns), self._cells, strict=True)
        return values | {field.change: raster[cells] for field, raster, cells in rasters}

    def _check_fields(self) -> None:
        quantities, time = self.model.quantities, self.model.case.time
        initial = Formula(time.initial, "time.initial").names if time else ()
        for field in self.fields:
            if quantities.fields[field.start].ndim > 1:
                raise InputError(f"fit.fields.{field.name} is no scalar field. Fit a factor of it.")
            if field.name in quantities.needed_by(initial):
                raise InputError(f"time.initial cannot use the fitted field {field.name}.")
