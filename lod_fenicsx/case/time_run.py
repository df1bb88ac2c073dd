"""Steps a case with a `[time]` table from output to output, and keeps its history."""

from collections import Counter
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from lod_fenicsx.case import measures
from lod_fenicsx.case.checkpoint import Checkpoint, CheckpointWriter
from lod_fenicsx.case.inputs import Inputs
from lod_fenicsx.case.model import Model
from lod_fenicsx.case.run import Oscillation, Run
from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.mesh.nested import hierarchy_of
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import Task
from lod_fenicsx.stepping.clock import Clock
from lod_fenicsx.stepping.control import Pace, Stepping
from lod_fenicsx.stepping.fine_steps import COUNTS
from lod_fenicsx.stepping.levels import Level
from lod_fenicsx.stepping.state import State
from lod_fenicsx.stepping.stepper import Stepper
from lod_fenicsx.stepping.storage import load_state

# The entries of a report that add up over a run.
_COUNTS = ("steps", "checked_steps", *COUNTS)
_STEADY_TOLERANCE = 1e-6


class TimeRun(Run):
    """A model with its stepper. Its methods are collective.

    Attributes:
        history: An entry for each output so far.
    """

    def __init__(self, model: Model, method: dict[str, Any]) -> None:
        assert model.inputs.case.time is not None
        self.table = model.inputs.case.time
        self.history: list[dict[str, Any]] = []
        self._counts = Counter[str]()
        if model.inputs.case.starts_steady:
            _solve_steadily(model, method)
        self._initial = model.u.x.array.copy()
        super().__init__(model, method)
        self._start()

    @property
    def state(self) -> State:
        """Where the run stands."""
        assert self._stepper.state is not None
        return self._stepper.state

    @property
    def times_to_come(self) -> list[float]:
        """The outputs that are still to be written."""
        now = self.state.time * (1 + 1e-12) if self.history else -1.0
        return [time for time in self.table.times if time > now]

    def advance(self, time: float, watch: Stopwatch) -> None:
        """Step on to the next output, and add it to the history."""
        try:
            self._step_to(time, watch)
        except Oscillation as cause:
            self._go_on_lumped(f"At t = {self.state.time:g}: {cause}")
            self._step_to(time, watch)
        report, state = self._stepper.report, self.state
        assert report is not None
        self._warn(self._stepper.warning)
        with watch.stage("output"):
            described = self._describe()
        self.history.append(
            {
                "time": time,
                **({"date": calendar.date(time)} if (calendar := self.table.calendar) else {}),
                "probes": described.get("probes", {}),
                **{key: described[key] for key in ("boundary_flux", "min", "max")},
                "stored": self.space.for_users(state.levels[-1].amount),
                "imbalance": self.space.for_users(state.imbalance),
                "steps": state.steps,
                "estimated_error": report.estimated_error,
                **self._cumulative(list(described["boundary_flux"])),
            }
        )
        every = self.model.inputs.case.output.fields_every or 1
        if len(self.history) % every and time < self.table.end:
            self.history[-1]["has_fields"] = False

    def summary(self) -> dict[str, Any]:
        """The summary's entries for the whole run."""
        if self._stepper.report is None:
            self._stepper.advance(self.state.time)
        assert self._stepper.report is not None
        summary = asdict(self._stepper.report) | self._counts | {"solution": self._describe()}
        stored = self.space.for_users(self.state.initial_amount)
        return summary | {"initially_stored": stored, "history": self.history}

    def save(self, writer: CheckpointWriter) -> None:
        """Write all that `resume` needs."""
        notes = self._identity | {"settings": self._settings, "counts": self._counts}
        mesh = self.model.inputs.mesh
        notes["is_curved"] = mesh is not None and mesh.bulges is not None
        notes["is_lumped"] = self.model.is_lumped
        writer.save(self.space, self.state, self.history, notes)

    def is_of_this_case(self, saved: Checkpoint) -> bool:
        """Whether a saved run has the same equation, data and probes."""
        return saved.notes["digest"] == self._identity["digest"]

    def has_the_settings_of(self, saved: Checkpoint) -> bool:
        """Whether it has the same method and steps, as far as it says. Format 1 does not."""
        theirs = saved.notes.get("settings", self._settings)
        # A key that the saved run did not know of does not tell the two apart.
        return self._settings | theirs == self._settings

    def objection(self, saved: Checkpoint) -> str | None:
        """Why this run cannot go on from a saved one."""
        if not self.is_of_this_case(saved):
            key = _first_difference(saved.notes["case"], self._identity["case"])
            return (
                f"{saved.path.parent} holds a run of another case: "
                f"{key or 'mesh.curved or the content of an input file'} differs. Only [method] "
                "and the steps and outputs of [time] may change. Run without --resume, or use -o."
            )
        if saved.time > self.table.end:
            return f"the run has reached t = {saved.time:g}, which is past time.end."
        return None

    def resume(self, saved: Checkpoint, history: list[dict[str, Any]]) -> None:
        """Go on from a saved run to which there is no objection."""
        state = load_state(saved.path, self.space)
        if saved.notes.get("is_lumped") and not self.model.is_lumped:
            self._lump("The run was saved after its Péclet number had passed 2")
            self._start()
        self._stepper.resume(state)
        self.history, self._counts = history, Counter(saved.notes["counts"])

    def _start(self) -> None:
        self.model.u.x.array[:] = self._initial
        with self._naming_the_key():
            self._stepper.start(0.0)
        if self.model.inputs.curves:
            self._stepper.check_records(self.table.end)

    def _step_to(self, time: float, watch: Stopwatch) -> None:
        try:
            with self._naming_the_key(), self._blaming_the_scheme():
                self._stepper.advance(time, self.table.end)
        except ConvergenceError:
            # Steps of any length fail if a term is undefined, and then that is the message.
            self.model.check_terms()
            raise
        finally:
            if (report := self._stepper.report) is not None:
                self._counts.update({key: getattr(report, key) for key in _COUNTS})
                for stage, seconds in report.seconds.items():
                    watch.seconds[stage] += seconds

    def _go_on_lumped(self, cause: str) -> None:
        """Each node keeps the amount that it has stored, so the balance stays exact."""
        state = self._stepper.examined or self.state
        self._counts["steps"] -= self.state.steps - state.steps
        self._counts["checked_steps"] -= self.state.checked_steps - state.checked_steps
        self._lump(cause)
        self._start()
        if state.steps:
            levels = tuple(replace(one, own=one.fine, coarse=None) for one in state.levels)
            self._stepper.resume(replace(state, levels=levels, pace=Pace(scale=state.pace.scale)))

    def _make_solver(self, method: dict[str, Any]) -> Solver:
        model = self.model
        assert model.storage is not None
        clock = Clock(model.quantities.time, model.set_time, model.has_functions_of_time)
        clock.watch(model.formulas_of_time(), model.meshes.fine.ufl_domain())
        model.conditions.prepare_inflows(lambda form: clock.hoisted(symbolic.lowered(form)))
        forms, hierarchy = Forms(model.F, model.u), hierarchy_of(model.meshes)
        task = Task(forms, hierarchy, model.bcs, Method(**method), bounds=model.conditions.bounds)
        steps = Stepping.of(self.table)
        # Beside writing an output, its check costs little.
        self._stepper = Stepper(
            model.storage,
            task,
            clock,
            steps,
            checks_all=True,
            meter=self._boundary_fluxes,
            watch_fronts=self._watch_fronts,
        )
        return self._stepper.solver

    def _boundary_fluxes(self, level: Level) -> np.ndarray:
        model, space = self.model, self.space
        if model.conditions.inflows_read(model.u):
            space.write(space.filled(level.u), model.u)
        fluxes = model.conditions.outflows(level.outflows.tolist(), space.hierarchy)
        return np.array(list(fluxes.values()))

    def _cumulative(self, names: list[str]) -> dict[str, Any]:
        """Nothing for a run that goes on from a state without these sums."""
        passed = self.state.passed
        if not self.state.steps:
            passed = np.zeros((len(names), self.space.components))
        if passed is None or np.isnan(passed).any():
            return {}
        return {"cumulative_flux": dict(zip(names, map(self.space.for_users, passed), strict=True))}

    def _own_cell_data(self) -> dict[str, np.ndarray]:
        return {"storage": self._stepper.storage.densities(self.solver.solution.u)}

    def _describe(self) -> dict[str, Any]:
        # Before the first step, nothing is known of the flow through a Dirichlet condition.
        outflows = self.state.levels[-1].outflows + (0.0 if self.state.steps else np.nan)
        return measures.describe(self.model, self.space, outflows.tolist())

    @cached_property
    def _settings(self) -> dict[str, Any]:
        steps = self.table.model_dump(include={"step", "step_tolerance", "scheme"})
        return self.model.inputs.case.resolved()["method"] | steps

    @cached_property
    def _identity(self) -> dict[str, Any]:
        return identity_of(self.model.inputs)


def identity_of(inputs: Inputs) -> dict[str, Any]:
    """The keys of a case in time that a resumed run must share, and their digest."""
    assert inputs.case.time is not None
    time = inputs.case.time.model_dump(include={"initial", "start", "unit"}, exclude_none=True)
    case = inputs.problem() | {"method": None, "time": time}
    case["output"] = {"probes": inputs.case.output.probes}
    return {"case": case, "digest": inputs.digest(case)}


def _solve_steadily(model: Model, method: dict[str, Any]) -> None:
    """Set u to the steady solution, so exactly that the first steps have nothing to correct."""
    tolerance = min(method["tolerance"] or 1, _STEADY_TOLERANCE)
    steady = Run(model, method | {"tolerance": tolerance, "solve_in": "auto"})
    try:
        steady.solve()
        if steady.shortfall is not None:
            raise ConvergenceError(str(steady.shortfall))
    except (InputError, ConvergenceError) as error:
        raise type(error)(f'time.initial = "steady": {error}') from None


def _first_difference(old: Any, new: Any) -> str | None:
    """The key at which two tables differ, or "" if two other values do."""
    if isinstance(old, list) and isinstance(new, list):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else ""
    for key in old | new:
        if (inner := _first_difference(old.get(key), new.get(key))) is not None:
            return f"{key}.{inner}".rstrip(".")
    return None
