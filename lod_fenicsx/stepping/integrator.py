"""One attempt at a time step: its solve, its error in time, and the state that follows."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lod_fenicsx.forms.parts import mass_terms
from lod_fenicsx.precision import NOISE
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.stepping.control import Control, Stepping, Target
from lod_fenicsx.stepping.equation import Storage
from lod_fenicsx.stepping.fine_steps import FineSteps
from lod_fenicsx.stepping.levels import Bdf, Level, extrapolate
from lod_fenicsx.stepping.reduced_steps import ReducedSteps, Verdict
from lod_fenicsx.stepping.state import State

# A smaller u is zero in any units. Steps would otherwise follow the far tail of a Gaussian pulse.
_LEAST_SCALE = 1e-30


class Integrator:
    """Attempts steps in the learned space or on the fine mesh. Its methods are collective.

    Args:
        may_set_functions: Whether the clock may change a Function in the forms.
        meter: Gives some flows at a level, which the state integrates over the time.

    Attributes:
        estimates_first_steps: Whether the step after a jump has an estimate, so need not be tiny.
    """

    def __init__(
        self,
        solver: Solver,
        storage: Storage,
        stepping: Stepping,
        may_set_functions: bool,
        meter: Callable[[Level], np.ndarray] | None,
    ) -> None:
        self._solver, self._stepping, self._meter = solver, stepping, meter
        self._tolerance = solver.task.method.required_tolerance
        self.fine = FineSteps(solver, storage)
        learner = solver.methods.learn(solver.choice, storage.terms)
        self.reduced = ReducedSteps(learner, self.fine, may_set_functions) if learner else None
        # If a source feeds itself, a long step has several solutions. The one that continues the
        # run is reached from the last level, while an extrapolated guess may lead to another.
        has_linear_sources, _ = mass_terms(storage.forms.F, solver.equation.u)
        self._may_extrapolate = has_linear_sources or stepping.step is None
        is_adaptive = self._tolerance is not None and stepping.step is None
        has_several = solver.space.composition.has_several
        self.estimates_first_steps = is_adaptive and learner is None and not has_several

    def attempt(
        self, state: State, target: Target, control: Control, needs_check: bool
    ) -> tuple[State, float]:
        """Return the state after one attempt, and the error of the reduced steps if it was checked.

        After too large an error in time, the state stays at its time and has a shorter step.
        """
        levels, pace, solver = state.levels, state.pace, self._solver
        formula = Bdf.after(levels, target.time, min(self._stepping.order, pace.smooth + 1))
        step, is_last = target.time - state.time, target.time == control.end
        known = levels[len(levels) - min(pace.smooth, self._stepping.order + 1) :]
        accuracy = self._accuracy(state.share_of(step, control.duration))
        level = self._solve(state, formula, known, accuracy, is_last)
        motion = state.motion(solver.space, level, known, solver.equation.film is not None)
        scale = np.maximum(pace.scale, motion.size)
        pace = replace(pace, scale=scale.squeeze().tolist())
        # The very first step has no scale to be judged by.
        is_after_jump = bool(state.steps and pace.step and not known) and self.estimates_first_steps
        if self._stepping.step is None and (len(known) > 1 or is_after_jump):
            if is_after_jump:
                misfit = np.array(self.fine.euler_error(levels, formula, level))
            else:
                misfit = motion.misfit / (formula.rate * (target.time - known[0].time))
            error = float((misfit / scale.clip(min=_LEAST_SCALE)).max())
            # Right after a jump u is not smooth, so a shorter step gains less than usual.
            gain = int(error <= self._stepping.step_tolerance) if is_after_jump else len(known) - 1
            is_accepted, pace = control.after_error(pace, step, error, gain)
            if not is_accepted:
                if self.reduced and level.coarse and state.rejections > 1:
                    # What a shorter step cannot cure is the error of the learned space.
                    self.reduced.learner.drop_model()
                return replace(state, pace=pace, rejections=state.rejections + 1), 0.0
        else:
            pace = control.without_error(pace, step)
        verdict = Verdict(level)
        if self.reduced:
            verdict = self.reduced.judge(level, state, formula, accuracy, is_last, needs_check)
        if target.is_at_jump:
            pace = replace(pace, step=pace.step if self.estimates_first_steps else None, smooth=0)
        if self._meter is not None:
            state = state.metered(self._meter(verdict.level), formula)
        state = state.followed_by(verdict.level, formula, pace, motion)
        if verdict.accumulated is not None:
            state = replace(state, accumulated=verdict.accumulated, reduced_time=0.0)
        return state, verdict.error

    def _solve(
        self, state: State, formula: Bdf, known: Sequence[Level], accuracy: float, is_last: bool
    ) -> Level:
        """Return the next level. `known` are the last levels since a jump of the data."""
        if self.reduced and state.discarded is None:
            smooth = state.pace.smooth if self._may_extrapolate else 1
            # These solves may be rougher, since the checks see what their errors add up to.
            if level := self.reduced.take(formula, state.levels, smooth, self._accuracy(0.1)):
                return level
        guess, discarded = state.levels[-1].u, state.discarded
        if discarded and discarded.own and discarded.time == formula.time:
            guess = discarded.u
        elif self._may_extrapolate and state.extrapolates and len(known) > 1:
            guess = extrapolate([one.time for one in known], [one.u for one in known], formula.time)
        step = self.fine.after(state.levels, formula)
        if self._tolerance is None:
            return self.fine.in_basis(step, guess, is_last)
        return self.fine.solve(step, guess, accuracy, float(np.max(state.pace.scale)))

    def _accuracy(self, share: float) -> float:
        """Return the error that a solve may leave. It must not spoil the estimate of a step."""
        accuracy = (self._tolerance or 0.0) * share
        if self._stepping.step is None:
            accuracy = min(accuracy, self._stepping.step_tolerance / 4)
        return max(accuracy, NOISE)
