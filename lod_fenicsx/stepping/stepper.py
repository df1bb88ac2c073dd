"""Advances a problem in time. The public class and the case files share it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError, LodError, LodWarning
from lod_fenicsx.forms.dry_cells import film_for
from lod_fenicsx.forms.dry_zones import check_dry_sinks
from lod_fenicsx.forms.extrapolation import Extrapolation
from lod_fenicsx.forms.parts import mass_terms
from lod_fenicsx.precision import NOISE
from lod_fenicsx.report import Report
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.progress import Stopwatch
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.solver.task import Task
from lod_fenicsx.stepping.clock import Clock
from lod_fenicsx.stepping.control import SCHEMES, Control, Stepping, Target
from lod_fenicsx.stepping.equation import StepForms, Storage
from lod_fenicsx.stepping.fine_steps import FineSteps
from lod_fenicsx.stepping.levels import Bdf, Level, extrapolate
from lod_fenicsx.stepping.reduced_steps import Context, ReducedSteps, Verdict
from lod_fenicsx.stepping.state import State

# A smaller u is zero in any units. Steps would otherwise follow the far tail of a Gaussian pulse.
_LEAST_SCALE = 1e-30
# A check may underrate the error of reduced steps by a fifth, so it may find only this share.
_USABLE_SHARE = 0.8
# Finding the Péclet number costs up to half a step on the fine mesh. A front takes more to form.
_STEPS_PER_LOOK = 4
# Records are tried at so many times before a run. Its steps find any other time that they miss.
_TRIAL_TIMES = 8


class Stepper:
    """Takes steps of the lengths that `Control` chooses. Its methods are collective.

    Args:
        checks_all: Whether even an `advance` of a single step ends with a check.
        meter: Gives some flows at a level, which the state sums over the time.
        watch_fronts: Is shown u now and then, before its step is accepted. It may raise an error
            to end the `advance`. By default it warns of a high Péclet number.

    Attributes:
        solver: Has the equation of one step.
        state: Where the run stands, once it has started.
        examined: The last state of this `advance` that `watch_fronts` has let pass, if the form
            could oscillate. A front may have begun to spoil the later ones.
        report: What the last `advance` did.
        warning: What the user must be told of its error.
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
    ) -> None:
        self._watch_fronts, self._whole_form = watch_fronts, storage + task.forms.F
        self._forms = forms = StepForms(storage, task.forms, clock)
        self._stepping, self._clock, self._watch, method = stepping, clock, Stopwatch(), task.method
        if method.mean is not None:
            raise InputError("mean has no place in time: the initial values fix the level of u.")
        self._tolerance = method.required_tolerance
        if method.source_correction and self._tolerance is None and self._stepping.step is None:
            raise InputError(
                "source_correction changes the space with the length of each step, so adaptive "
                "steps could not judge their error. Give a tolerance, or a fixed step."
            )
        with self._watch.stage("setup"):
            self.solver = Solver(replace(task, forms=forms.forms, in_time=True))
        # If a source feeds itself, a long step has several solutions. The one that continues the
        # run is reached from the last level, while an extrapolated guess may lead to another.
        has_linear_sources, _ = mass_terms(forms.F, forms.forms.u)
        self._may_extrapolate = has_linear_sources or self._stepping.step is None
        self._build()
        self._checks_all, self._meter, self._told = checks_all, meter, set[str]()
        self.state: State | None = None
        self.examined: State | None = None
        self.report: Report | None = None
        self.warning: LodWarning | None = None

    def _build(self) -> None:
        solver = self.solver
        with self._watch.stage("setup"):
            self.storage = storage = Storage(self._forms, solver.equation)
            self._tables = Extrapolation(solver.equation, self._whole_form)
        self._fine, self._space = FineSteps(solver, storage), solver.space
        self._learner = learner = solver.methods.learn(solver.choice, storage.terms)
        self._reduced: ReducedSteps | None = None
        if learner is not None:
            may_change = self._clock.may_set_functions
            self._reduced = ReducedSteps(
                learner, solver.methods.fine, self._fine, storage, may_change
            )

    def start(self, time: float) -> None:
        """Begin with the values of u."""
        u = self._space.read(self.solver.equation.u)
        self._clock.set(time)
        if (film := self.solver.equation.film) is not None:
            film.value = film_for(self._space, u)
        if self.solver.follow_the_coefficient():
            self._build()
        self.storage.check(u, time)
        self.solver.equation.check_finite()
        self.resume(State.first(self._fine.first_level(u, time)))

    def check_records(self, end: float) -> None:
        """Refuse at once a run whose data would leave the table of a curve on its way to `end`."""
        assert self.state is not None
        # A jump at the very end is no part of the run.
        for share in (*np.linspace(0, 1, _TRIAL_TIMES, endpoint=False), 1 - NOISE)[::-1]:
            self._clock.set(self.state.time + share * (end - self.state.time))
            self._tables.check(self.state.levels[-1].u)

    def resume(self, state: State) -> None:
        """Go on from a state."""
        # A fixed step and an adaptive one keep different things in the pace.
        is_kept = self._stepping.step is None and (state.pace.smooth or self._judges_first_steps)
        step = state.pace.step if is_kept else None
        self.state = replace(state, pace=replace(state.pace, step=step))
        if self._learner is not None:
            self._learner.checks.distrust()

    def advance(self, end: float, horizon: float | None = None) -> None:
        """Take steps until `end`, and write u. If that fails, u and the time are the last reached.

        Args:
            horizon: When the run will end, if that is known.
        """
        assert self.state is not None
        first, is_done, self.warning = self.state, False, None
        self.examined = first if self.solver.discretization.peclet.is_of_concern else None
        self._choice = self.solver.announce()
        self._fine.counts.clear()
        try:
            with self._watch.stage("solve"):
                self._advance(end, (end if horizon is None else horizon) - first.start)
            is_done = True
        except LodError:
            self._hand_over()
            raise
        finally:
            self._report(first, is_done)
        self._hand_over()

    @property
    def _judges_first_steps(self) -> bool:
        """Whether the step after a jump has an estimate, so that it need not be tiny."""
        is_fine = self._tolerance is not None and self._reduced is None
        return is_fine and self._stepping.step is None and not self._space.composition.has_several

    def _hand_over(self) -> None:
        assert self.state is not None
        level = self.state.levels[-1]
        self._space.write(self._space.filled(level.u), self.solver.equation.u)
        if self._tolerance is not None or self.solver.report is None:
            self.solver.adopt(level.u, level.outflows)
        if instability := self.solver.methods.fine.instability(level.u, may_buckle=False):
            self.warning = LodWarning(instability)
        self._clock.rest_at(self.state.time)

    def _advance(self, end: float, duration: float) -> None:
        assert self.state is not None
        state, signals = self.state, self._clock.signals()
        run = state.start, state.start + duration
        control = Control(self._stepping, signals, (state.time, end), run, self._told)
        if self._reduced is not None:
            self._reduced.expect_changes()
        while state.time < end:
            target = control.target(state.levels, state.pace)
            self._clock.set(target.data_time)
            if state is self.state or target.time == end:
                self._check_cells(target.time)
            if not state.steps and not state.rejections:
                start = state.levels[-1].u.copy()
                start[self._space.fixed.indices] = self._space.fixed.values()
                self._look_for_fronts(start)
            try:
                state, error = self._step(state, target, control, end, duration)
            except ConvergenceError as failure:
                self.storage.check(state.levels[-1].u, state.time)
                pace, step = state.pace, target.time - state.time
                if not state.extrapolates:
                    cause = partial(self.storage.cause_of_failure, state.levels[-1].u)
                    pace = control.after_failure(pace, state.time, step, failure, cause)
                state = replace(state, pace=pace, extrapolates=False)
                continue
            if error > _USABLE_SHARE * (self._tolerance or math.inf):
                # If a single reduced step was too wrong, another try would be so again.
                is_single = state.steps == self.state.steps + 1
                state = replace(self.state, discarded=state.levels[-1] if is_single else None)
            elif state.levels[-1].own is not None or state.time == end:
                is_due = state.checked_steps % _STEPS_PER_LOOK == 0 or (
                    self._checks_all and state.time == end
                )
                if is_due and state.steps > self.state.steps and state.levels[-1].own is not None:
                    self._look_for_fronts(state.levels[-1].u)
                    self._tables.check(state.levels[-1].u)
                    check_dry_sinks(self.solver.equation, state.levels[-1].u)
                    self.examined = self.examined and state
                self.state = state
            progress.advance("Time", int(1000 * (state.time - state.start) / duration), 1000)
        self._tables.check(state.levels[-1].u)
        if state.levels[-1].own is not None and self.storage.may_vary:
            self.storage.check(state.levels[-1].u, state.time)

    def _look_for_fronts(self, u: np.ndarray) -> None:
        (self._watch_fronts or self.solver.discretization.peclet.warn)(u)

    def _check_cells(self, time: float) -> None:
        """The cells that take no part have no values from which they could go on."""
        activity = self.solver.activity
        if activity.has_zero_cells and activity.would_change():
            raise InputError(
                f"Other cells have a coefficient of zero at t = {time:g} than at the start. Those "
                "take no part, so they must stay the same. Give them a small coefficient instead."
            )

    def _step(
        self, state: State, target: Target, control: Control, end: float, duration: float
    ) -> tuple[State, float]:
        """The state after one attempt, and the error of the reduced steps if they were checked."""
        levels, pace, order = state.levels, state.pace, SCHEMES[self._stepping.scheme]
        formula = Bdf.after(levels, target.time, min(order, pace.smooth + 1))
        step, known = target.time - state.time, levels[len(levels) - min(pace.smooth, order + 1) :]
        accuracy, level = self._accuracy(state.share_of(step, duration)), None
        if self._reduced is not None and state.discarded is None:
            # These solves may be rougher, since the checks see what their errors add up to.
            smooth = pace.smooth if self._may_extrapolate else 1
            level = self._reduced.take(formula, levels, smooth, self._accuracy(0.1))
        if level is None:
            level = self._fine_level(state, formula, known, accuracy, target.time == end)
        motion = state.motion(self._space, level, known, self.solver.equation.film is not None)
        scale = np.maximum(pace.scale, motion.size)
        pace = replace(pace, scale=scale.squeeze().tolist())
        # The very first step has no scale to be judged by.
        is_after_jump = bool(state.steps and pace.step and not known) and self._judges_first_steps
        if self._stepping.step is None and (len(known) > 1 or is_after_jump):
            if is_after_jump:
                misfit = np.array(self._fine.euler_error(levels, formula, level))
            else:
                misfit = motion.misfit / (formula.rate * (target.time - known[0].time))
            error = float((misfit / scale.clip(min=_LEAST_SCALE)).max())
            # Right after a jump u is not smooth, so a shorter step gains less than usual.
            gain = int(error <= self._stepping.step_tolerance) if is_after_jump else len(known) - 1
            is_accepted, pace = control.after_error(pace, step, error, gain)
            if not is_accepted:
                if level.coarse is not None and state.rejections > 1 and self._learner is not None:
                    # What a shorter step cannot cure is the error of the learned space.
                    self._learner.drop_model()
                return replace(state, pace=pace, rejections=state.rejections + 1), 0.0
        else:
            pace = control.without_error(pace, step)
        verdict = Verdict(level)
        if self._reduced is not None and level.coarse is None:
            self._reduced.learn(level)
        elif self._reduced is not None:
            assert self.state is not None
            # Once a result is handed over, the steps that led to it cannot be taken back.
            is_last, safe = target.time == end, self.state
            needs_check = is_last and (self._checks_all or state.steps > safe.steps)
            context = Context(formula, accuracy, is_last, needs_check)
            verdict = self._reduced.judge(level, state, context)
        if target.is_at_jump:
            pace = replace(pace, step=pace.step if self._judges_first_steps else None, smooth=0)
        if self._meter is not None:
            state = state.metered(self._meter(verdict.level), formula)
        state = state.followed_by(verdict.level, formula, pace, motion)
        if verdict.accumulated is not None:
            state = replace(state, accumulated=verdict.accumulated, reduced_time=0.0)
        return state, verdict.error

    def _fine_level(
        self, state: State, formula: Bdf, known: Sequence[Level], accuracy: float, is_last: bool
    ) -> Level:
        guess, discarded = state.levels[-1].u, state.discarded
        if discarded and discarded.own and discarded.time == formula.time:
            guess = discarded.u
        elif self._may_extrapolate and state.extrapolates and len(known) > 1:
            guess = extrapolate([one.time for one in known], [one.u for one in known], formula.time)
        step = self._fine.after(state.levels, formula)
        if self._tolerance is not None:
            return self._fine.solve(step, guess, accuracy, float(np.max(state.pace.scale)))
        level = self._fine.in_basis(step, guess, is_last)
        self.warning = self.solver.review.warning
        return level

    def _accuracy(self, share: float) -> float:
        """The error that a solve may leave. It must not spoil the estimate of an adaptive step."""
        accuracy = (self._tolerance or 0.0) * share
        if self._stepping.step is None:
            accuracy = min(accuracy, self._stepping.step_tolerance / 4)
        return max(accuracy, NOISE)

    def _report(self, first: State, is_done: bool) -> None:
        assert self.state is not None
        level, learner, solver = self.state.levels[-1], self._learner, self.solver
        errors, inner = level.errors or (None, None), solver.report
        seconds = dict(self._watch.seconds)
        self._watch.seconds.clear()
        plan = solver.planned_report()
        self.report = replace(
            plan,
            converged=is_done,
            dofs=(inner or plan).dofs,
            layers=inner.layers if inner else 0,
            start=inner.start if inner else self._choice.start,
            solve_in=inner.solve_in if inner else "fine" if self._tolerance else "basis",
            interpolation=inner.interpolation if inner else None,
            estimated_error=errors[0],
            estimated_flux_error=errors[1],
            checked=level.errors is not None,
            steps=self.state.steps - first.steps,
            checked_steps=self.state.checked_steps - first.checked_steps,
            learned_functions=learner.functions if learner else 0,
            seconds=seconds,
            **dict[str, Any](self._fine.counts),
        )
