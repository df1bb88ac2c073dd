"""Advances a problem in time. The public class and the case files share it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError, LodError, LodWarning
from lod_fenicsx.forms.cell_form import FrozenData
from lod_fenicsx.forms.dry_cells import check_dry_sinks, film_for
from lod_fenicsx.forms.extrapolation import Extrapolation
from lod_fenicsx.precision import NOISE
from lod_fenicsx.report import Report
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import Task
from lod_fenicsx.stepping.clock import Clock
from lod_fenicsx.stepping.control import Control, Stepping
from lod_fenicsx.stepping.equation import StepForms, Storage
from lod_fenicsx.stepping.integrator import Integrator
from lod_fenicsx.stepping.levels import Level
from lod_fenicsx.stepping.record import Record
from lod_fenicsx.stepping.state import State

# A check may underrate the error of reduced steps by a fifth, so it may find only this share.
_USABLE_SHARE = 0.8
# Look for fronts at every 4th step: that costs up to half a fine step, and a front forms slowly.
_STEPS_PER_LOOK = 4
# Records are tried at 8 times before a run. The steps find any other time beyond their tables.
_TRIAL_TIMES = 8


class Stepper:
    """Takes steps of the lengths that `Control` chooses. Its methods are collective.

    Args:
        checks_all: Whether even an `advance` of a single step ends with a check.
        meter: Gives some flows at a level, which the state integrates over the time.
        watch_fronts: Is shown u now and then, before its step is accepted. It may raise an error
            to end the `advance`. By default it warns of a high Péclet number.
        records: Whether each start begins a `record`.

    Attributes:
        solver: The solver of the equation of one step.
        state: Where the run stands, once it has started.
        examined: The last state of this `advance` that `watch_fronts` has let pass, if the form
            could oscillate. A front may have begun to spoil the later ones.
        record: The steps since the start, for a gradient.
        report: What the last `advance` did.
        warning: What the user must be told of that advance's error.
    """

    def __init__(
        self,
        storage: Any,
        task: Task,
        clock: Clock,
        stepping: Stepping,
        checks_all: bool = False,
        meter: Callable[[Level], np.ndarray] | None = None,
        watch_fronts: Callable[[np.ndarray], None] | None = None,
        records: bool = False,
    ) -> None:
        self._forms = StepForms(storage, task.forms, clock)
        self._stepping, self.clock = stepping, clock
        self._checks_all, self._meter, self._watch_fronts = checks_all, meter, watch_fronts
        self._watch, method = Stopwatch(), task.method
        if method.mean is not None:
            raise InputError("mean has no place in time: the initial values fix the level of u.")
        if method.source_correction and method.required_tolerance is None and stepping.step is None:
            raise InputError(
                "source_correction changes the space with the length of each step, so adaptive "
                "steps could not judge their error. Give a tolerance, or a fixed step."
            )
        with self._watch.stage("setup"):
            self.solver = Solver(replace(task, forms=self._forms.forms, in_time=True))
        self._build()
        self._has_warned, self._records = False, records
        self.record: Record | None = None
        # The time and the data that the last step saw, which differ from the state's at a jump.
        self._seen: tuple[float, FrozenData | None] | None = None
        self.state: State | None = None
        self.examined: State | None = None
        self.report: Report | None = None
        self.warning: LodWarning | None = None

    def _build(self) -> None:
        with self._watch.stage("setup"):
            self.storage = Storage(self._forms, self.solver.equation)
            self._tables = Extrapolation(self.solver.equation, self._forms.given)
        self._integrator = Integrator(
            self.solver, self.storage, self._stepping, self.clock.may_set_functions, self._meter
        )

    def start(self, time: float) -> None:
        """Begin with the values of u."""
        u = self.solver.space.read(self.solver.equation.u)
        self.clock.set(time)
        if (film := self.solver.equation.film) is not None:
            film.value = film_for(self.solver.space, u)
        if self.solver.follow_the_coefficient():
            self._build()
        self.storage.check(u, time)
        self.solver.equation.check_finite()
        self.resume(state := State.first(self._integrator.fine.first_level(u, time)))
        if self._records:
            self.record = None  # Its memory counts as spare for the new one.
            self.record = Record(self.solver, self._integrator.fine, self.clock, state)

    def check_records(self, end: float) -> None:
        """Refuse at once a run whose data would leave the table of a curve on its way to `end`."""
        assert self.state is not None
        # A jump at the very end is no part of the run.
        for share in (*np.linspace(0, 1, _TRIAL_TIMES, endpoint=False), 1 - NOISE)[::-1]:
            self.clock.set(self.state.time + share * (end - self.state.time))
            self._tables.check(self.state.levels[-1].u)

    def resume(self, state: State) -> None:
        """Go on from a state."""
        # The pace's step means different things for fixed and for adaptive steps.
        has_estimate = state.pace.smooth or self._integrator.estimates_first_steps
        step = state.pace.step if self._stepping.step is None and has_estimate else None
        self.state = replace(state, pace=replace(state.pace, step=step))
        self._seen = (state.time - NOISE * abs(state.time), None) if state.steps else None
        if reduced := self._integrator.reduced:
            reduced.learner.checks.distrust()

    def advance(self, end: float, horizon: float | None = None) -> None:
        """Take steps until `end`, and write u. If that fails, u and the time are the last reached.

        Args:
            horizon: When the run will end, if that is known.
        """
        assert self.state is not None
        first, is_done = self.state, False
        self.warning = None
        self.examined = first if self.solver.discretization.peclet.is_of_concern else None
        self.solver.announce()
        self._integrator.fine.counts.clear()
        if self.record is not None:
            self.record.begin_advance()
        try:
            with self._watch.stage("solve"):
                self._take_steps(first, end, end if horizon is None else horizon)
            is_done = True
        except LodError:
            self._hand_over(first, is_done)
            raise
        finally:
            self._report(first, is_done)
        self._hand_over(first, is_done)

    @contextmanager
    def at_the_last_step(self) -> Iterator[State]:
        """Yield the state, with the data that its step had, whatever was set since."""
        if self.state is None or self._seen is None:
            raise InputError("There is no time step yet, or the last failed. Call advance() first.")
        time, data = self._seen
        self.clock.rest_at(time)
        try:
            with nullcontext() if data is None else data.restored():
                yield self.state
        finally:
            self.clock.rest_at(self.state.time)

    def _take_steps(self, state: State, end: float, horizon: float) -> None:
        """Step to `end`. Unchecked reduced steps are committed only when a later check passes."""
        signals, run = self.clock.signals(), (state.start, horizon)
        control = Control(self._stepping, signals, (state.time, end), run, self._has_warned)
        tolerance = self.solver.task.method.required_tolerance or math.inf
        if reduced := self._integrator.reduced:
            reduced.expect_changes()
        committed, examined = state, None
        while state.time < end:
            self._seen = None
            target = control.target(state.levels, state.pace)
            self._has_warned = control.has_warned
            is_last = target.time == end
            self.clock.set(target.data_time)
            if state is committed or is_last:
                self._check_cells(target.time)
            if not state.steps and not state.rejections:
                start, fixed = state.levels[-1].u.copy(), self.solver.space.fixed
                start[fixed.indices] = fixed.values()
                self._look_for_fronts(start)
            # Once a result is handed over, the steps that led to it cannot be taken back.
            needs_check = is_last and (self._checks_all or state.steps > committed.steps)
            steps = state.steps
            try:
                state, error = self._integrator.attempt(state, target, control, needs_check)
            except ConvergenceError as failure:
                state = self._after_failure(state, target.time - state.time, control, failure)
                continue
            if self.record is not None and state.steps > steps:
                self.record.add(state, target.data_time)
            level = state.levels[-1]
            if error > _USABLE_SHARE * tolerance:
                # If a single reduced step was too wrong, another try would be so again.
                is_single = state.steps == committed.steps + 1
                state = replace(committed, discarded=level if is_single else None)
            elif level.own is not None or state.time == end:
                is_output = self._checks_all and state.time == end
                is_due = is_output or state.checked_steps % _STEPS_PER_LOOK == 0
                if is_due and state.steps > committed.steps and level.own is not None:
                    self._examine(examined := state)
                self.state = committed = state
                if state.time == end:
                    equation = self.solver.equation
                    self._seen = target.data_time, FrozenData(equation.residual, equation.u)
            progress.advance("Time", int(1000 * (state.time - run[0]) / control.duration), 1000)
        if state is not examined:
            self._tables.check(state.levels[-1].u)
        if state.levels[-1].own is not None and self.storage.may_vary:
            self.storage.check(state.levels[-1].u, state.time)

    def _after_failure(
        self, state: State, step: float, control: Control, failure: ConvergenceError
    ) -> State:
        """Return the state for another try: without extrapolation, or else with a shorter step."""
        u = state.levels[-1].u
        self.storage.check(u, state.time)
        if state.extrapolates:
            return replace(state, extrapolates=False)
        if step <= control.shortest:
            raise ConvergenceError(
                f"No time step from t = {state.time:g} succeeds, not even one of {step:.2g}: "
                f"{str(failure).rstrip('.')}. {self.storage.cause_of_failure(u)}"
            ) from None
        shorter = step / (4 if self._stepping.step is None else 2)
        return replace(state, pace=replace(state.pace, step=shorter))

    def _examine(self, state: State) -> None:
        """Look for fronts, for curves beyond their tables, and for sinks in dry cells."""
        u = state.levels[-1].u
        self._look_for_fronts(u)
        self._tables.check(u)
        check_dry_sinks(self.solver.equation, u)
        self.examined = self.examined and state

    def _look_for_fronts(self, u: np.ndarray) -> None:
        (self._watch_fronts or self.solver.discretization.peclet.warn)(u)

    def _check_cells(self, time: float) -> None:
        """Refuse a change of the inactive cells, which have no values to go on from."""
        activity = self.solver.activity
        if activity.has_zero_cells and activity.would_change():
            raise InputError(
                f"Other cells have a coefficient of zero at t = {time:g} than at the start. Those "
                "take no part, so they must stay the same. Give them a small coefficient instead."
            )

    def _hand_over(self, first: State, is_done: bool) -> None:
        """Leave u, the solver's solution, the warning and the data at the committed state."""
        assert self.state is not None
        solver, level = self.solver, self.state.levels[-1]
        solver.space.write(solver.space.filled(level.u), solver.equation.u)
        if solver.task.method.required_tolerance is not None or solver.report is None:
            solver.adopt(level.u, level.outflows)
        elif self.state.steps > first.steps:
            self.warning = solver.review.warning
        if instability := solver.methods.fine.instability(level.u, may_buckle=False):
            self.warning = LodWarning(instability)
        self.clock.rest_at(self.state.time)
        if self.record is not None:
            self.record.end_advance(self.state, is_done)

    def _report(self, first: State, is_done: bool) -> None:
        assert self.state is not None
        solver, level = self.solver, self.state.levels[-1]
        errors, learner = level.errors or (None, None), solver.methods.learner
        plan, last = solver.planned_report(), solver.report
        solve_in = "fine" if solver.task.method.required_tolerance else "basis"
        self.report = replace(
            plan,
            converged=is_done,
            dofs=(last or plan).dofs,
            layers=last.layers if last else 0,
            start=(last or plan).start,
            solve_in=last.solve_in if last else solve_in,
            interpolation=(last or plan).interpolation,
            estimated_error=errors[0],
            estimated_flux_error=errors[1],
            checked=level.errors is not None,
            steps=self.state.steps - first.steps,
            checked_steps=self.state.checked_steps - first.checked_steps,
            learned_functions=learner.functions if learner else 0,
            seconds=dict(self._watch.seconds),
            **dict[str, Any](self._integrator.fine.counts),
        )
        self._watch.seconds.clear()
