"""Iterations that give first guesses where Newton's method fails. All functions are collective.

The size of their steps is no estimate of the error, so `newton_from` has to finish.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lod_fenicsx.convergence.anderson import AndersonMixing
from lod_fenicsx.convergence.load_steps import NEWTON_STEPS_PER_STEP
from lod_fenicsx.errors import ConvergenceError, TensorError
from lod_fenicsx.forms.residual import Residual
from lod_fenicsx.nonlinear.goal import TINY, Goal, History, Outcome
from lod_fenicsx.nonlinear.newton import FineNewton
from lod_fenicsx.nonlinear.tangent import FAR
from lod_fenicsx.runtime.progress import log

# Picard iteration oscillates on a steep law unless its steps are shortened to this share.
_DAMPING = 0.5
# The damping is halved if this many Picard steps in a row are no shorter than an earlier step.
_STALLED_PICARD_STEPS = 20
# Picard iteration converges only linearly. A dam with a sharp soil can take fifty steps or more.
_MOST_PICARD_STEPS = 300
# The pseudo-transient inertia falls by this factor after each full step, to below a dry film's.
_INERTIA_FALL, _LEAST_INERTIA = 4.0, 1e-10
# A node's move limit grows more slowly than it halves, so that no cycle can last.
_LIMIT_GROWTH = 1.5


def newton_from(
    guesses: Iterator[np.ndarray], newton: FineNewton, residual: Residual, goal: Goal
) -> Outcome | None:
    """Try a few Newton steps from each guess of a remedy, and return the first success, if any."""
    newton.tangent.forget()
    with suppress(ConvergenceError, TensorError):
        for guess in guesses:
            history = History(NEWTON_STEPS_PER_STEP)
            with suppress(ConvergenceError):
                return Outcome(newton.reach(residual, guess, goal, history), history)
    newton.tangent.forget()
    return None


def picard(newton: FineNewton, residual: Residual, u: np.ndarray) -> Iterator[np.ndarray]:
    """Run Picard iteration with Anderson mixing. Yield u whenever the steps have shrunk tenfold.

    It leaves out how the flux depends on u itself, which makes Newton steps fail at a sharp front.
    """
    space, mixing = newton.space, AndersonMixing(newton.space.comm)
    near, last_error = FAR / 10, math.inf
    damping, least_error, stalled = _DAMPING, math.inf, 0
    for _ in range(_MOST_PICARD_STEPS):
        measured = newton.altered_correction(residual, u, is_lagged=True)
        u = measured.u
        log.debug(f"Picard's step changes u by {measured.error:.2e}")
        if measured.error < near:
            yield u
            if (near := measured.error / 10) < TINY:
                return
        if measured.error > last_error:
            # A kink lies between the iterates, so the earlier ones say nothing of the next.
            mixing.clear()
        last_error = measured.error
        stalled = 0 if last_error < least_error else stalled + 1
        least_error = min(least_error, last_error)
        if stalled == _STALLED_PICARD_STEPS:
            damping, least_error = damping / 2, math.inf
        step = mixing.mix(space.batched(u).ravel(), -damping * measured.correction.ravel())
        (change := space.zeros())[:] = step.reshape(measured.correction.shape)
        u = newton.clipped(space.plus(u, -1.0, change))


def pseudo_transient(newton: FineNewton, residual: Residual, u: np.ndarray) -> Iterator[np.ndarray]:
    """Run pseudo-transient continuation, Picard steps with a falling inertia. Yield the last u.

    It moves a dry or saturated zone, whose storage is constant, in growing steps until that storage
    changes. A Newton step there has no bound.
    """
    inertia = 1.0
    for _ in range(_MOST_PICARD_STEPS // 3):
        measured = newton.altered_correction(residual, u, True, inertia)
        length, u, _ = newton.step(residual, replace(measured, bound_load=None))
        if length == 1 and (inertia := inertia / _INERTIA_FALL) < _LEAST_INERTIA:
            break
    newton.tangent.forget()
    yield u


def with_move_limits(
    newton: FineNewton, residual: Residual, u: np.ndarray, first_limit: float
) -> Iterator[np.ndarray]:
    """Take Newton steps with a limit on each node's move. Yield u as `picard` does.

    In a dry cell, a Newton step is far too long, and a line search would shorten it for all nodes.
    Here a node's limit halves whenever the node turns back, and otherwise grows. An inertia of its
    residual over its limit keeps the step near that length.
    """
    space, near = newton.space, FAR / 10
    u = newton.start(residual, u)
    limits, last = space.zeros() + first_limit, space.zeros()
    for _ in range(_MOST_PICARD_STEPS):
        inertia = space.batched(np.abs(space.fine.summed(residual(u)))) / limits
        measured = newton.altered_correction(residual, u, False, inertia)
        log.debug(f"The limited step changes u by {measured.error:.2e}")
        if measured.error < near:
            yield u
            near = measured.error / 10
        turns = measured.correction * last < 0
        limits = np.where(turns, np.abs(last) / 2, np.minimum(_LIMIT_GROWTH * limits, first_limit))
        limits = limits.clip(min=TINY * first_limit)
        np.clip(measured.correction, -limits, limits, out=last)
        u = newton.clipped(space.plus(u, 1.0, last))
