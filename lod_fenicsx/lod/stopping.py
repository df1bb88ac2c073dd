"""When Newton's method in the paper's basis stops, and when it renews the Jacobian."""

import math
from collections.abc import Sequence

import numpy as np

from lod_fenicsx.convergence.loop import IterateNorms, NewtonLoop, Reason, StoppingRule
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime import petsc_versions
from lod_fenicsx.runtime.parallel import largest, total
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.spaces.coordinates import FullQuadrature

# An old Jacobian is renewed if it would need more steps than this. A new one costs about as much as
# four steps.
_STEPS_PER_JACOBIAN = 10
# If no step can lower the residual, and a full one changes u by less than this share of its range,
# the residual is rounding error. High contrast and flat cells raise it far above the usual level.
_STALLED_CHANGE = 1e-5


def has_tolerances(loop: NewtonLoop) -> bool:
    """Whether the user has set one of the SNES's tolerances."""
    return any(tolerance > 0 for tolerance in loop.snes.getTolerances()[:3])


class ToleranceRule(StoppingRule):
    """Stops at the SNES's tolerances, and so suits any system.

    It wants a new Jacobian when the contraction is too slow, at worst in every step.

    Attributes:
        norms: The residual's Euclidean norm at each iterate, also of earlier attempts.
    """

    def __init__(self, norms: Sequence[float] = (), most_steps: float = math.inf) -> None:
        self.norms, self._most_steps = list(norms), most_steps
        # The residual divided by its target, at each iterate since the last Jacobian.
        self._excess: list[float] = []

    def after_residual(self, loop: NewtonLoop, iteration: int, norms: IterateNorms) -> int:
        if iteration == 0:
            self._excess.clear()
        self.norms.append(norm := norms[2])
        log.debug(f"Newton {iteration}: residual {norm:.2e}")
        if not math.isfinite(norm):
            return petsc_versions.not_finite_reason()
        is_over = iteration >= min(loop.snes.max_it, self._most_steps)
        otherwise = Reason.DIVERGED_MAX_IT if is_over else Reason.CONVERGED_ITERATING
        return self._convergence(loop, iteration, norms) or otherwise

    def wants_jacobian(self) -> bool:
        excess = self._excess[-3:]
        if len(excess) < 2:
            return False
        rate = (excess[-1] / excess[0]) ** (1 / (len(excess) - 1))
        if len(excess) == 2:
            return rate > 0.5
        return not (rate < 1 and excess[-1] * rate**_STEPS_PER_JACOBIAN < 1)

    def after_jacobian(self, loop: NewtonLoop) -> None:
        del self._excess[:-1]

    def _convergence(self, loop: NewtonLoop, iteration: int, norms: IterateNorms) -> int | None:
        x_norm, step_norm, norm = norms
        rtol, atol, stol, _ = loop.snes.getTolerances()
        target = max(atol, rtol * self.norms[0])
        self._excess.append(norm / max(target or NOISE * self.norms[0], 1e-300))
        if norm <= target:
            return Reason.CONVERGED_FNORM_ABS if norm <= atol else Reason.CONVERGED_FNORM_RELATIVE
        is_short = iteration > 0 and step_norm < stol * x_norm
        return Reason.CONVERGED_SNORM_RELATIVE if is_short else None


class RoundingRule(ToleranceRule):
    """The default rule: without tolerances, stop when the residual is rounding error."""

    def __init__(self, system: FullQuadrature, norms: Sequence[float], most_steps: float) -> None:
        super().__init__(norms, most_steps)
        self._system, self._fine = system, system.coords.fine
        self._first_level = np.zeros(1)
        # The last step and its largest entry. A step with an old Jacobian counts as infinite.
        self._step, self._step_size = np.zeros(0), math.inf

    def after_residual(self, loop: NewtonLoop, iteration: int, norms: IterateNorms) -> int:
        if iteration == 0:
            self._step_size = math.inf
        return super().after_residual(loop, iteration, norms)

    def after_jacobian(self, loop: NewtonLoop) -> None:
        super().after_jacobian(loop)
        if not self._excess and not has_tolerances(loop):
            # The first iterate could not be measured without the diagonal.
            self._is_rounding_error(loop, loop.f.array_r)

    def before_step(self, loop: NewtonLoop, x: np.ndarray, step: np.ndarray) -> int:
        self._step = step.copy()
        self._step_size = largest(self._fine.comm, np.abs(step)) if loop.is_fresh else math.inf
        return Reason.CONVERGED_ITERATING

    def has_stalled_at_rounding(self, loop: NewtonLoop, is_jacobian_exact: bool) -> bool:
        """Whether a loop that has failed could not lower the residual because of rounding."""
        system, comm, x = self._system, self._fine.comm, loop.x.array_r
        # Only a step from a new and exact Jacobian measures the distance to the solution.
        if has_step := math.isfinite(self._step_size) and is_jacobian_exact:
            system.residual(x - self._step)
            after = system.u.copy()
        if self._is_rounding_error(loop, system.residual(x)):
            return True
        if not has_step:
            return False
        change = largest(comm, np.nan_to_num(np.abs(after - system.u), nan=np.inf))
        return change <= _STALLED_CHANGE * (largest(comm, system.u) + largest(comm, -system.u))

    def _convergence(self, loop: NewtonLoop, iteration: int, norms: IterateNorms) -> int | None:
        if has_tolerances(loop):
            return super()._convergence(loop, iteration, norms)
        has_converged = norms[2] == 0 or self._is_rounding_error(loop, loop.f.array_r)
        return Reason.CONVERGED_FNORM_RELATIVE if has_converged else None

    def _is_rounding_error(self, loop: NewtonLoop, residual: np.ndarray) -> bool:
        """Whether the residual of each field by itself is at the level of rounding.

        Each row of the residual is divided by the Jacobian's diagonal, which gives it the units of
        u. It is then compared with the terms that cancel in it, and with the rounding of u.
        """
        comm, layout = self._fine.comm, self._system.coords.layout
        parts = self._fine.by_field(self._system.u)
        top = np.array([largest(comm, u) for u in parts])
        depth = np.array([largest(comm, -u.min(initial=np.inf)) for u in parts])
        # The size of the first iterate counts too. Otherwise the rounding level would shrink with
        # the iterates, and a solution of zero would never be accepted.
        level = np.maximum(top, depth)
        self._first_level = np.where(self._first_level > 0, self._first_level, level)
        level = np.maximum(level, self._first_level)
        if loop.diagonal is None:
            return False
        weights = 1 / np.where(loop.diagonal > 0, loop.diagonal, 1.0)
        field = self._fine.composition.field
        fields = field[layout.vertices[layout.owned] % len(field)]
        rows = weights * residual, weights * self._system.magnitudes()
        squares = [np.bincount(fields, row**2, len(level)) for row in rows]
        size, cancelling = np.sqrt(total(comm, np.array(squares, float)))
        floor = 2 * EPSILON * level * math.sqrt(layout.sizes[1])
        self._excess.append((size / (NOISE * cancelling + floor).clip(min=1e-300)).max())
        shortest_step = (1e-10 * (top + depth) + 1e-14 * level).min()
        return bool(self._excess[-1] <= 1 or self._step_size <= shortest_step)
