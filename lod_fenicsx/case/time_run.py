"""Steps a case with a `[time]` table from output to output, and keeps its history."""

from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from lod_fenicsx.case.checkpoint import Checkpoint, CheckpointWriter
from lod_fenicsx.case.digests import first_difference, run_identity
from lod_fenicsx.case.measures import Measures
from lod_fenicsx.case.model import Model, ModelForms
from lod_fenicsx.case.parsing import prefixed
from lod_fenicsx.case.run import Oscillation, Run
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import symbolic
from lod_fenicsx.forms.equation import Forms
from lod_fenicsx.mesh_error.estimate import Finding
from lod_fenicsx.method import Method
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.approximations import Truth
from lod_fenicsx.stepping.control import Pace, Stepping
from lod_fenicsx.stepping.fine_steps import COUNTS
from lod_fenicsx.stepping.levels import Level
from lod_fenicsx.stepping.mesh_error import estimate_in_time
from lod_fenicsx.stepping.state import State
from lod_fenicsx.stepping.stepper import Stepper
from lod_fenicsx.stepping.storage import load_state

# The entries of a report that add up over a run.
_COUNTS = ("steps", "checked_steps", *COUNTS)
# The numbers of a solution that each output keeps, beside the probes.
_IN_THE_HISTORY = ("boundary_flux", "min", "max", "integrals", "maxima")
# A steady start is solved so exactly that the first steps have nothing to correct.
_STEADY_TOLERANCE = 1e-6


class TimeRun(Run):
    """A model with its stepper. Its methods are collective.

    Args:
        records: Whether the stepper keeps a record for derivatives.

    Attributes:
        history: An entry for each output so far.
        steady: The run that has found the initial values, if those are a steady solution.
    """

    def __init__(
        self, model: Model, method: Method, forms: ModelForms, records: bool = False
    ) -> None:
        assert model.case.time is not None
        self.table, self._records = model.case.time, records
        self.steady: Run | None = None
        self.history: list[dict[str, Any]]
        super().__init__(model, method, forms)
        self._identity = run_identity(model.inputs)
        steps = self.table.model_dump(include={"step", "step_tolerance", "scheme"})
        self._settings = model.case.resolved()["method"] | steps

    @property
    def state(self) -> State:
        """The state after the last accepted step."""
        assert self.stepper.state is not None
        return self.stepper.state

    def rewind(self) -> None:
        """Go back to t = 0 after `Model.assign`. Unlike `restart`, this keeps the solvers."""
        self._solve_steadily()
        self.history, self._initial = [], self.model.u.x.array.copy()
        self._start()

    def advance(self, time: float, watch: Stopwatch) -> None:
        """Step on to the next output, and add it to the history."""
        try:
            self._step_to(time, watch)
        except Oscillation as cause:
            if self._records:
                # A record must have one scheme from its start.
                self._lump(str(cause))
                raise
            self._go_on_lumped(f"At t = {self.state.time:g}: {cause}")
            self._step_to(time, watch)
        report, state = self.stepper.report, self.state
        assert report is not None
        self._warn(self.stepper.warning)
        with watch.stage("output"):
            described = self._describe()
        entry = {
            "time": time,
            **({"date": calendar.date(time)} if (calendar := self.table.calendar) else {}),
            "probes": described.get("probes", {}),
            **{key: described[key] for key in _IN_THE_HISTORY if key in described},
            "stored": self.space.for_users(state.levels[-1].amount),
            "imbalance": self.space.for_users(state.imbalance),
            "steps": state.steps,
            "estimated_error": report.estimated_error,
        }
        places = described["boundary_flux"]
        passed = state.passed if state.steps else np.zeros((len(places), self.space.components))
        # A state that an earlier release has saved lacks these sums.
        if passed is not None and not np.isnan(passed).any():
            sums = map(self.space.for_users, passed)
            entry["cumulative_flux"] = dict(zip(places, sums, strict=True))
        every = self.model.case.output.fields_every or 1
        if (len(self.history) + 1) % every and time < self.table.end:
            entry["has_fields"] = False
        self.history.append(entry)

    def summary(self, watch: Stopwatch) -> dict[str, Any]:
        """Return the summary's entries for the whole run. `advance` has timed its steps."""
        if self.stepper.report is None:
            self.stepper.advance(self.state.time)
        assert self.stepper.report is not None
        summary = asdict(self.stepper.report) | self._counts | {"solution": self._describe()}
        stored = self.space.for_users(self.state.initial_amount)
        return summary | {"initially_stored": stored, "history": self.history}

    def save(self, writer: CheckpointWriter) -> None:
        """Write all that `resume` needs."""
        notes = self._identity | {"settings": self._settings, "counts": self._counts}
        mesh = self.model.inputs.mesh
        notes["is_curved"] = mesh is not None and mesh.bulges is not None
        notes["is_lumped"] = self.forms.is_lumped
        writer.save(self.space, self.state, self.history, notes)

    def is_of_this_case(self, saved: Checkpoint) -> bool:
        """Whether a saved run has the same equation, data and columns of the history."""
        return saved.notes["digest"] == self._identity["digest"]

    def has_the_settings_of(self, saved: Checkpoint) -> bool:
        """Whether a saved run has the same method and steps. Format 1 does not record them."""
        theirs = saved.notes.get("settings", self._settings)
        # A key that the saved run did not know of does not tell the two apart.
        return self._settings | theirs == self._settings

    def objection(self, saved: Checkpoint) -> str | None:
        """Return why this run cannot go on from a saved run, or None if it can."""
        if not self.is_of_this_case(saved):
            key = first_difference(saved.notes["case"], self._identity["case"])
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
        if saved.notes.get("is_lumped") and not self.forms.is_lumped:
            self._lump("The run was saved after its Péclet number had passed 2")
            self._start()
        self.stepper.resume(state)
        self.history, self._counts = history, Counter(saved.notes["counts"])

    def _begin(self, forms: ModelForms) -> None:
        self.history = []
        self._counts = Counter[str]()
        if self.model.case.starts_steady:
            tolerance = min(self._method.tolerance or 1, _STEADY_TOLERANCE)
            method = replace(self._method, tolerance=tolerance, solve_in="auto")
            self.steady = Run(self.model, method, forms)
            self._solve_steadily()
            forms = self.steady.forms
            # Only derivatives need that solver again.
            self.steady = self.steady if self._records else None
        self._initial = self.model.u.x.array.copy()
        super()._begin(forms)
        self._start()

    def _solve_steadily(self) -> None:
        with prefixed('time.initial = "steady": '):
            if self.steady is not None and (shortfall := self.steady.solve()):
                raise shortfall

    def _start(self) -> None:
        self.model.u.x.array[:] = self._initial
        with self.model.naming_the_key():
            self.stepper.start(0.0)
        if self.model.point_sources is not None:
            self.model.point_sources.follow(self.space.hierarchy.active)
        if self.model.inputs.curves:
            self.stepper.check_records(self.table.end)

    def _step_to(self, time: float, watch: Stopwatch) -> None:
        try:
            with self.model.naming_the_key(), self._failure_as_oscillation():
                self.stepper.advance(time, self.table.end)
        except ConvergenceError:
            # Steps of any length fail if a term is undefined, and then that is the message.
            self.model.check_terms()
            raise
        finally:
            if (report := self.stepper.report) is not None:
                self._counts.update({key: getattr(report, key) for key in _COUNTS})
                for stage, seconds in report.seconds.items():
                    watch.seconds[stage] += seconds

    def _go_on_lumped(self, cause: str) -> None:
        """Change to the lumped scheme. Each node keeps its stored amount, for an exact balance."""
        state = self.stepper.examined or self.state
        self._counts["steps"] -= self.state.steps - state.steps
        self._counts["checked_steps"] -= self.state.checked_steps - state.checked_steps
        self._lump(cause)
        self._start()
        if state.steps:
            levels = tuple(replace(level, own=level.fine, coarse=None) for level in state.levels)
            self.stepper.resume(replace(state, levels=levels, pace=Pace(scale=state.pace.scale)))

    def _build(self, forms: ModelForms) -> None:
        self.forms, clock = forms, self.model.clock()
        self.measures = Measures(
            self.model, forms, self.outputs, lambda f: clock.hoisted(symbolic.lowered(f))
        )
        self.stepper = Stepper(
            forms.storage,
            self._task(Forms(forms.F, self.model.u)),
            clock,
            Stepping.of(self.table),
            # Beside writing an output, checking it costs little.
            checks_all=True,
            meter=self._boundary_fluxes,
            watch_fronts=self._check_peclet,
            records=self._records,
        )
        self.solver = self.stepper.solver

    def _boundary_fluxes(self, level: Level) -> np.ndarray:
        if self.measures.inflows_read_u:
            self.space.write(self.space.filled(level.u), self.model.u)
        fluxes = self.measures.boundary_fluxes(self.space, level.outflows.tolist())
        return np.array(list(fluxes.values()))

    @property
    def _last_solved(self) -> Stepper | None:
        return self.stepper if self.state.steps else None

    def _estimated(self, kind: str, truth: Truth) -> Finding:
        return estimate_in_time(self.stepper, kind, truth)

    def _own_cell_data(self) -> dict[str, np.ndarray]:
        return {"storage": self.stepper.storage.densities(self.solver.solution.u)}

    def _describe(self) -> dict[str, Any]:
        # Before the first step, nothing is known of the flow through a Dirichlet condition.
        outflows = self.state.levels[-1].outflows + (0.0 if self.state.steps else np.nan)
        return self._described(outflows.tolist())
