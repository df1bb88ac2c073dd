"""Inexact Newton-Krylov steps on the fine problem, until an iterate is known to meet a goal.

A step's correction estimates the error only where the linearization holds. For a nonlinear law, the
evidence is Kantorovich's condition: the step before, followed by the same Jacobian, must have
shrunk the correction to a quarter.
"""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lod_fenicsx.convergence.anderson import AndersonMixing
from lod_fenicsx.errors import ConvergenceError, NotFiniteResidual
from lod_fenicsx.forms.residual import NOT_FINITE, Residual
from lod_fenicsx.nonlinear.active_set import ActiveSet
from lod_fenicsx.nonlinear.correction import Correction
from lod_fenicsx.nonlinear.goal import TINY, Goal, History, Measured
from lod_fenicsx.nonlinear.line_search import step_length
from lod_fenicsx.nonlinear.outflows import Outflows
from lod_fenicsx.nonlinear.scales import ScaleFinder
from lod_fenicsx.nonlinear.tangent import FAR, Tangent
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.progress import log

# Kantorovich's theorem guarantees convergence from a contraction of at most this.
_KANTOROVICH = 0.25
# On a steep law, such as s^p, each correction is only 1/p of the error, and the contraction is just
# above this value for any p. So the goal of a correction shrinks to nothing as it is approached.
_STEEP_CONTRACTION = 0.29
# The contraction is measured over the whole domain, and may be worse in one place. So a correction
# may be at most this share of the tolerance.
_CORRECTION_SHARE = 0.6
# A rougher linear solve than to this share would hold and release nodes at random.
_BOUNDED_FORCING = 1e-3
# Each new set of held nodes moves their edge by a node or more. So many times across is a failure.
_MOST_SETS = 4

# Picard's steps swing to and fro across a steep law unless they are shortened to this share.
_DAMPING = 0.5
# They converge only linearly. A dam with a sharp soil can take fifty or more.
_MOST_PICARD_STEPS = 300
# The inertia of `creep` falls by this factor after each full step, down to below a dry film.
_INERTIA_FALL, _LEAST_INERTIA = 4.0, 1e-10
# A node's move limit grows more slowly than it halves, so that no cycle can last.
_LIMIT_GROWTH = 1.5


class FineNewton:
    """The one Newton loop on the fine mesh. Its methods are collective."""

    def __init__(
        self, tangent: Tangent, outflows: Outflows, active: ActiveSet | None = None
    ) -> None:
        self._tangent, self._outflows, self._active = tangent, outflows, active
        self._space, self._fine = tangent.space, tangent.space.fine
        self._last: np.ndarray | None = None

    def reach(
        self,
        residual: Residual,
        u: np.ndarray,
        goal: Goal,
        history: History,
        vectors: np.ndarray | None = None,
    ) -> Measured:
        """An iterate that meets the goal, starting from u.

        Args:
            vectors: The residual at u, if that is known and u has the boundary values.

        Raises:
            ConvergenceError: The method has failed. The message says how.
        """
        tangent = self._tangent
        jacobians, iterations = tangent.jacobians, tangent.linear.iterations
        try:
            given, u = u, self.start(residual, u)
            first = self._batched(residual, u) if vectors is None else self._space.batched(vectors)
            if not self._is_finite(first):
                # New boundary values can invert a body, and load steps may avoid that.
                if self._fine.components > 1 and self._is_finite(residual(given)):
                    raise ConvergenceError("the residual is not finite at the new boundary values")
                raise NotFiniteResidual(NOT_FINITE)
            return self._iterate(residual, u, first, goal, history)
        finally:
            history.jacobians = tangent.jacobians - jacobians
            history.iterations = tangent.linear.iterations - iterations

    def approach(self, residual: Residual, u: np.ndarray) -> Iterator[np.ndarray]:
        """Picard's steps with Anderson's mixing. Yields u whenever they have shrunk tenfold.

        They leave out how the flux depends on u itself, which is what sends Newton's steps astray
        at a sharp front. Their size is no estimate of the error, so Newton's method has to finish.
        """
        space, mixing = self._space, AndersonMixing(self._space.comm)
        near, before = FAR / 10, math.inf
        for _ in range(_MOST_PICARD_STEPS):
            u = (measured := self._altered_step(residual, u, True)).u
            log.debug(f"Picard's step changes u by {measured.error:.2e}")
            if measured.error < near:
                yield u
                if (near := measured.error / 10) < TINY:
                    return
            if measured.error > before:
                # A kink lies between the iterates, so the earlier ones say nothing of the next.
                mixing.clear()
            before = measured.error
            step = mixing.mix(space.batched(u).ravel(), -_DAMPING * measured.correction.ravel())
            (change := space.zeros())[:] = step.reshape(measured.correction.shape)
            u = self.within(space.plus(u, -1.0, change))

    def creep(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        """A function nearer the solution, by Picard's steps with an inertia that fades.

        This is pseudo-transient continuation. It moves a dry or saturated zone, whose storage is
        level, in growing steps until that storage changes. Newton's step there has no bound.
        """
        inertia = 1.0
        for _ in range(_MOST_PICARD_STEPS // 3):
            measured = self._altered_step(residual, u, True, inertia)
            loads = self._batched(residual, measured.u), None
            length, u, _ = self._step(residual, measured, loads, is_safe=False)
            if length == 1 and (inertia := inertia / _INERTIA_FALL) < _LEAST_INERTIA:
                break
        return u

    def with_move_limits(
        self, residual: Residual, u: np.ndarray, first_limit: float
    ) -> Iterator[np.ndarray]:
        """Newton's steps with a limit on each node's move. Yields u as `approach` does.

        In a dry cell, Newton's own step is far too long, and a line search would shorten it for all
        nodes. Here a node's limit halves whenever it turns back, and otherwise grows. An inertia of
        its residual over its limit keeps the step near that length.
        """
        space, u, near = self._space, self.start(residual, u), FAR / 10
        limits, last = space.zeros() + first_limit, space.zeros()
        for _ in range(_MOST_PICARD_STEPS):
            inertia = space.batched(np.abs(self._fine.summed(residual(u)))) / limits
            measured = self._altered_step(residual, u, False, inertia)
            log.debug(f"The limited step changes u by {measured.error:.2e}")
            if measured.error < near:
                yield u
                near = measured.error / 10
            turns = measured.correction * last < 0
            limits = np.where(
                turns, np.abs(last) / 2, np.minimum(_LIMIT_GROWTH * limits, first_limit)
            )
            limits = limits.clip(min=TINY * first_limit)
            np.clip(measured.correction, -limits, limits, out=last)
            u = self.within(space.plus(u, 1.0, last))

    def _altered_step(
        self, residual: Residual, u: np.ndarray, is_lagged: bool, inertia: float | np.ndarray = 0.0
    ) -> Measured:
        space, tangent, goal = self._space, self._tangent, Goal(TINY)
        with tangent.altered(is_lagged, inertia):
            u = self.start(residual, u)
            if not self._is_finite(r := self._batched(residual, u)):
                raise ConvergenceError("the residual is NaN or infinite")
            self._outflows.weigh(tangent.jacobian, u, True)
            given = tangent, self._outflows, u, r, goal, space.rounding(u)
            correction = partial(Correction, *given, _BOUNDED_FORCING, False)
            if self._active is None:
                return correction().solve((space.zeros(), -r, -tangent.precondition(r)), None)
            return self._bounded(self._active, correction, u, r, goal)[0]

    def start(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        """u with the boundary values. The Jacobian is renewed unless it suits that u."""
        fixed, comm, tangent = self._fine.fixed.indices, self._space.comm, self._tangent
        is_linear, values = residual.equation.is_linear, residual.fixed_values()
        last, self._last = self._last, None
        if self._active is not None:
            u = self._active.begin(residual, u)
            tangent.hold(self._active.sides != 0)
        is_new = not is_linear and anywhere(comm, last is None or not np.array_equal(u, last))
        if not tangent.is_current or is_new or (tangent.moved > FAR and not is_linear):
            tangent.renew(u)
        if not anywhere(comm, (values != u[fixed]).any()):
            return u
        given = u.copy()
        given[fixed] = values
        return (
            given if is_linear else self.within(self._lift(given, self._space.batched(given - u)))
        )

    def within(self, u: np.ndarray) -> np.ndarray:
        """u, cut off at the bounds of the present solve."""
        return u if self._active is None else self._active.clipped(u)

    def goes_on_from(self, u: np.ndarray) -> None:
        """Take note that the last solution has been polished into u, so that exact factors stay."""
        if self._tangent.linear.is_exact and self._last is not None:
            self._last = u

    def _iterate(
        self, residual: Residual, u: np.ndarray, r: np.ndarray, goal: Goal, history: History
    ) -> Measured:
        space, tangent, is_linear = self._space, self._tangent, residual.equation.is_linear
        finder = ScaleFinder(tangent, goal) if self._fine.composition.has_several else None
        first_flat = 0.0 if finder else space.rounding(u, goal.negligible)
        previous, length, error, before = 0.0, 0.0, 1.0, None
        while True:
            if finder:
                space.rescale(finder(u, r))
                previous = 0.0 if before is None else space.norm(before)
            z = tangent.precondition(r)
            size = 0.0 if is_linear else space.norm(z)
            contraction = size / previous if previous and length == 1 else math.inf
            # There is no use in solving more exactly than the linearization holds.
            forcing = 0.0 if is_linear else min(FAR, contraction, tangent.moved + error)
            if not is_linear and history.errors and self._is_stale(contraction, error, goal):
                if tangent.renew(u):
                    size = space.norm(tangent.precondition(r, z))
                forcing = min(FAR, error * min(contraction, 1.0))
            history.residual_norms.append(math.sqrt(max(space.dot(z, r), 0.0)))
            # The first iterate counts too, or a solution of zero would never be reached.
            flat = max(first_flat, space.rounding(u))
            before = z.copy() if finder and not is_linear else None
            own_goal = goal if is_linear else _tightened(goal, contraction)
            trusted = is_linear or contraction <= _KANTOROVICH
            correction = partial(Correction, tangent, self._outflows, u, r, own_goal, flat)
            most, lifted = history.most_iterations if forcing > 0.01 else None, None
            was_exact = tangent.linear.is_exact
            weigh = partial(
                self._outflows.weigh, tangent.jacobian, u, residual.equation.has_lower_order
            )
            if goal.is_all_or_nothing and (rough := self._rough(u, r, -z, size, own_goal, flat)):
                measured = rough
            elif self._active is None:
                weigh()
                measured = correction(forcing, trusted).solve(
                    (space.zeros(), -r, np.negative(z, out=z)), most
                )
            else:
                weigh()
                bounded = partial(correction, min(forcing, _BOUNDED_FORCING), trusted)
                measured, lifted, size = self._bounded(self._active, bounded, u, r, own_goal)
            if tangent.linear.is_exact and not was_exact:
                # Factors have taken over, and the next contraction will be measured with them.
                size = space.norm(measured.correction)
            if goal.candidate is None:
                count = len(history.errors)
                log.debug(f"Sweep {count}: estimated error {measured.error:.2e}")
            history.add(measured)
            if measured.is_enough:
                self._last = u
                return measured
            is_safe = goal.takes_full_steps or (trusted and tangent.linear.is_exact)
            length, u, r = self._step(residual, measured, (r, lifted), is_safe)
            previous, error = size, measured.error
            tangent.move(length * error)

    def _rough(
        self, u: np.ndarray, r: np.ndarray, delta: np.ndarray, step: float, goal: Goal, flat: float
    ) -> Measured | None:
        """An iterate whose exact correction is too large, without the cost of its outflows."""
        if not self._tangent.linear.is_exact or step <= flat:
            return None
        better = self._space.batched(u) + delta
        if self._active is not None and not self._active.is_idle(better):
            return None
        size = self._space.seminorm(better)
        if not step > max(goal.tolerance, TINY) * size:
            return None
        unknown = np.zeros(0)
        errors = step / (size or step), math.inf
        return Measured(u, r, delta, unknown, unknown, *errors, 0, 0, False)

    def _bounded(
        self,
        active: ActiveSet,
        correction: Callable[[], Correction],
        u: np.ndarray,
        r: np.ndarray,
        goal: Goal,
    ) -> tuple[Measured, np.ndarray, float]:
        """The correction within the bounds, J times its held part, and the size of M⁻¹F."""
        tangent, space, values = self._tangent, self._space, self._space.batched(u)
        # A node that is wrongly held can hide its neighbours, and so on across the whole mesh.
        across = self._fine.dof_counts[1] ** (1 / self._fine.pattern.dim)
        share, seen = min(goal.tolerance, _BOUNDED_FORCING) / across**2, set[tuple]()
        while True:
            (delta := space.zeros())[:] = active.way(values)
            lifted = tangent.jacobian.multiply(delta)
            z = tangent.precondition(rest := -r - lifted)
            size, measured = space.norm(z + delta), correction().solve((delta, rest, z), None)
            state = tuple(space.comm.allgather(zlib.crc32(active.sides.astype(np.int8).tobytes())))
            if state in seen or len(seen) > _MOST_SETS * across:
                # The linearization has no solution within the bounds, but a step may lead to one.
                return (
                    replace(measured, is_enough=measured.is_enough and measured.error <= TINY),
                    lifted,
                    size,
                )
            if not active.revise(values + delta, -rest, tangent.jacobian.diagonal, share):
                return measured, lifted, size
            seen.add(state)
            tangent.hold(active.sides != 0, u)

    def _lift(self, u: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """Spread a jump of the boundary values into the domain, as the linearized law would.

        A jump across one fine cell has a gradient at which a nonlinear law is of no use.
        """
        space, tangent = self._space, self._tangent
        change = tangent.linear.guess(tangent.jacobian, -tangent.jacobian.multiply(jump), 1e-4)
        if not self._is_finite(lifted := space.plus(u, 1.0, change)):
            raise ConvergenceError("the Jacobian is not finite")
        size = space.seminorm(space.batched(lifted))
        tangent.move(space.seminorm(change + jump) / size if size else math.inf)
        if tangent.moved > FAR:
            tangent.renew(lifted)
        return lifted

    def _is_stale(self, contraction: float, error: float, goal: Goal) -> bool:
        """Whether a new Jacobian is needed, or saves more steps than it costs."""
        if self._tangent.moved <= TINY:
            return False
        if contraction > _KANTOROVICH or self._tangent.moved > FAR:
            return True
        if self._tangent.linear.is_exact:
            # New factors cost less than one more step.
            return error * contraction > _CORRECTION_SHARE * goal.tolerance
        return contraction > 0.1 and error * contraction**3 > goal.tolerance

    def _step(
        self,
        residual: Residual,
        measured: Measured,
        loads: tuple[np.ndarray, np.ndarray | None],
        is_safe: bool,
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The length of the step along the correction, the new u, and its batched residual.

        Args:
            loads: F(u), and J times the part of the correction that takes nodes to their bounds.
            is_safe: Whether the whole step is known to make progress.
        """
        trial = measured.u, loads[0]

        def residual_at(length: float) -> np.ndarray:
            nonlocal trial
            u = self.within(self._space.plus(measured.u, length, measured.correction))
            trial = u, self._batched(residual, u)
            return trial[1]

        if is_safe or residual.equation.is_linear or measured.error <= TINY:
            residual_at(1.0)
            return 1.0, *trial
        length = step_length(self._tangent, measured.correction, *loads, residual_at)
        return length, *trial

    def _batched(self, residual: Residual, u: np.ndarray) -> np.ndarray:
        with progress.event("FineResidual"):
            return self._space.batched(residual(u))

    def _is_finite(self, values: np.ndarray) -> bool:
        return not anywhere(self._space.comm, not np.isfinite(values.sum()))


def _tightened(goal: Goal, contraction: float) -> Goal:
    """The goal for one correction, given that the steps after it would add to it."""
    margin = 1 - contraction / _STEEP_CONTRACTION if contraction <= _KANTOROVICH else 1.0
    return replace(goal, tolerance=_CORRECTION_SHARE * margin * goal.tolerance)
