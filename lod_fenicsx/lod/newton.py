"""Newton's method with line search on the coarse unknowns, as a PETSc SNES."""

import math
import weakref
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.convergence.anderson import AndersonMixing
from lod_fenicsx.convergence.load_steps import NEWTON_STEPS_PER_STEP, DeadEnd, in_load_steps
from lod_fenicsx.errors import ConvergenceError, NotFiniteResidual
from lod_fenicsx.forms.residual import NOT_FINITE, Residual
from lod_fenicsx.lod.coarse_system import Ansatz, CoarseSystem
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.precision import EPSILON, NOISE
from lod_fenicsx.runtime import petsc_versions
from lod_fenicsx.runtime.parallel import anywhere, largest, total
from lod_fenicsx.runtime.petsc_options import coarse_factorization, explained, reason_name
from lod_fenicsx.runtime.progress import log
from lod_fenicsx.spaces.layout import Layout
from lod_fenicsx.spaces.multiscale import MultiscaleSpace

Reason = PETSc.SNES.ConvergedReason

# An old Jacobian is renewed if it would need more steps than this. A new one costs about as much as
# four steps.
_STEPS_PER_JACOBIAN = 10
# From this many fine cells on, a Jacobian takes so long that even a first solve reuses it.
_REUSE_FROM_CELLS = 200_000
# The default of `snes_max_it`. It is twice PETSc's, since steps with an old Jacobian are slower.
_MOST_SNES_STEPS = 100
# If no step can lower the residual, and a full one changes u by less than this share of its range,
# the residual is rounding error. High contrast and flat cells raise it far above the usual level.
_STALLED_CHANGE = 1e-5


class NewtonFailure(ConvergenceError):
    """Newton's method has failed in a basis, and not because of a limit that the user has set."""


@dataclass(frozen=True)
class NewtonResult:
    """A converged solve.

    Attributes:
        u: The fine function.
        residual: F(u) on each local cell.
        residual_norms: The Euclidean norm of the coarse residual at each iterate.
        coefficients: The factor of each function, by label.
        jacobians: How many Jacobians were assembled.
    """

    u: np.ndarray
    residual: np.ndarray
    residual_norms: tuple[float, ...]
    coefficients: np.ndarray
    jacobians: int


class CoarseNewton:
    """Newton's method, or steps with an old factorization and Anderson mixing.

    An old Jacobian is renewed as soon as the contraction is too slow, which in the worst case is
    Newton's method again. By default only a small problem's first solve takes only full steps.
    If that fails, it tries another start and then load steps.
    """

    def __init__(self, setup: Setup) -> None:
        method, options, space = setup.method, setup.options, setup.space
        self._options, self._comm = options, space.comm
        self._mixing = AndersonMixing(self._comm)
        self._reuse_jacobian = method.reuse_jacobian
        self._layout: Layout | None = None
        self._has_failed = False
        self._factored_for: tuple[MultiscaleSpace, bool] | None = None
        self.snes = snes = PETSc.SNES().create(self._comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType("newtonls")
        atol = method.absolute_tolerance or 0.0
        snes.setTolerances(rtol=0.0, atol=atol, stol=0.0, max_it=_MOST_SNES_STEPS)
        petsc_versions.allow_any_growth(snes)
        # The callbacks hold this object weakly. A reference cycle through PETSc would leave its
        # collective objects to the garbage collector, which runs at different times on each rank.
        self._weak = this = weakref.proxy(self)
        snes.setConvergenceTest(lambda _, step, norms: this._test(step, norms))
        snes.setLineSearchPreCheck(lambda x, step: this._before_step(x, step))
        ksp = snes.getKSP()
        is_direct = coarse_factorization(int((~space.fixed.vertices).sum()), space.pattern.dim)
        options.choose_solver(ksp, "lu" if is_direct else None)
        ksp.setTolerances(rtol=1e-8)
        options.configure(snes)
        # Failures are raised here in any case, once the remedies have been tried.
        snes.setErrorIfNotConverged(False)
        ksp.setErrorIfNotConverged(False)

    @property
    def is_direct(self) -> bool:
        """Whether the Jacobian is factored."""
        return self.snes.getKSP().getPC().getType() in ("lu", "cholesky")

    def solve(self, residual: Residual, ansatz: Ansatz) -> NewtonResult:
        """The function of the ansatz at which Φᵀ residual = 0. Collective."""
        layout = ansatz.span.layout
        if layout is not self._layout:
            self._resize(layout)
        self._system.use(residual, ansatz)
        self._x.array[:] = ansatz.start[layout.owned]
        self._norms: list[float] = []
        self._jacobians, self._level = 0, np.zeros(1)
        if layout.sizes[1] == 0:
            self._system.residual(self._x, self._f)
            return NewtonResult(self._system.u, self._system.vectors, (0.0,), ansatz.start, 0)
        functions = ansatz.span, ansatz.petrov
        self._has_jacobian, self._factored_for = functions == self._factored_for, None
        reason = self._run(reuse=self._reuse_pays(ansatz))
        if reason < 0 and self._reuse:
            self._x.array[:] = ansatz.start[layout.owned]
            reason = self._run(reuse=False)
        if reason < 0:
            failure = self._failure(reason)
            # Remedies that did not help in the solve before are not tried again.
            is_hopeless = self._has_failed and isinstance(failure, NewtonFailure)
            self._has_failed = isinstance(failure, NewtonFailure)
            if (
                type(failure) is ConvergenceError
                or is_hopeless
                or not self._rescue(residual, ansatz)
            ):
                raise failure
        self._has_failed = False
        self._factored_for = functions if self._has_jacobian else None
        self._system.move_to(self._x)
        coefficients = ansatz.start.copy()
        coefficients[layout.labels] = np.concatenate(self._comm.allgather(self._x.array_r))
        u, vectors = self._system.u, self._system.vectors
        return NewtonResult(u, vectors, tuple(self._norms), coefficients, self._jacobians)

    def record(self, steps: int, converged: bool) -> None:
        """Tell the SNES of a solve that did without it, as programs ask it how a solve went."""
        self.snes.setIterationNumber(steps)
        reason = Reason.CONVERGED_SNORM_RELATIVE if converged else Reason.DIVERGED_MAX_IT
        self.snes.setConvergedReason(reason)

    def _resize(self, layout: Layout) -> None:
        """Give the one SNES, which users may have configured, the vectors of another layout."""
        if self._layout is not None:
            self.snes.reset()
            PETSc.garbage_cleanup(self._comm)
        self._system, self._layout, this = CoarseSystem(layout), layout, self._weak
        self._x, self._f = self._system.matrix.createVecs()
        self._weights, self._step = self._system.matrix.createVecs()
        self.snes.setFunction(lambda _, x, f: this._system.residual(x, f), self._f)
        self.snes.setJacobian(lambda _, x, *__: this._jacobian(x), self._system.matrix)

    def _rescue(self, residual: Residual, ansatz: Ansatz) -> bool:
        """Try the exact Jacobian, a start between the boundary values, and load steps."""
        system, space, owned = self._system, self._system.space, ansatz.span.layout.owned
        middle = space.fixed.middle_value()[owned % space.components]
        starts = [ansatz.start[owned], (owned < len(space.fixed.vertices)) * middle]
        if not anywhere(self._comm, (starts[0] != starts[1]).any()):
            del starts[1]
        for start in starts[system.is_exact :]:
            with suppress(NewtonFailure):
                self._solve_from(residual, ansatz, start)
                return True
        for start in [] if residual.equation.is_linear else starts:
            with suppress(DeadEnd):
                self._in_load_steps(residual, ansatz, start)
                return True
        return False

    def _solve_from(
        self, residual: Residual, ansatz: Ansatz, start: np.ndarray, most_steps: float = math.inf
    ) -> np.ndarray:
        self._system.use(residual, ansatz, is_exact=True)
        self._x.array[:], self._level = start, np.zeros(1)
        if (reason := self._run(False, most_steps)) <= 0:
            raise NewtonFailure(reason_name(Reason, reason))
        return self._x.array_r.copy()

    def _in_load_steps(self, residual: Residual, ansatz: Ansatz, start: np.ndarray) -> None:
        def solve(share: float, x: np.ndarray) -> np.ndarray:
            part = residual.partly(share, u, first)
            return self._solve_from(part, ansatz, x, NEWTON_STEPS_PER_STEP)

        self._system.use(residual, ansatz)
        self._x.array[:] = start
        self._system.residual(self._x, self._f)
        u, first = self._system.u, self._system.vectors
        if not math.isfinite(self._f.norm()):
            raise DeadEnd(0.0, start)
        in_load_steps(solve, start)

    def _reuse_pays(self, ansatz: Ansatz) -> bool:
        space = self._system.space
        if self.snes.getType() != "newtonls":
            return False
        if self._reuse_jacobian is not None:
            return self._reuse_jacobian
        # In low-memory mode the Jacobian is assembled with each residual anyway.
        if ansatz.span.is_recomputed:
            return False
        fine_cells = len(space.topology.cells) * space.pattern.child_count
        return self._has_jacobian or fine_cells >= _REUSE_FROM_CELLS

    def _run(self, reuse: bool, most_steps: float = math.inf) -> int:
        self._reuse, self._most_steps, self._is_noise = reuse, most_steps, False
        with explained(lambda why: ConvergenceError(f"The coarse solve failed: {why}")):
            self._options.run(self.snes.getKSP(), self._iterate)
        reason, steps = self.snes.getConvergedReason(), self.snes.getIterationNumber()
        if reason == Reason.DIVERGED_LINEAR_SOLVE:
            # PETSc would go on using a factorization that has failed.
            self._linear_reason = self.snes.getKSP().getConvergedReason()
            self.snes.getKSP().reset()
        if reason == Reason.DIVERGED_LINE_SEARCH or (reason < 0 and steps >= _MOST_SNES_STEPS):
            # No step can lower a residual that is already at the level of rounding.
            self._is_noise = self._is_at_rounding()
            if self._is_noise and not self._user_rule():
                self.snes.setConvergedReason(Reason.CONVERGED_FNORM_RELATIVE)
        return self.snes.getConvergedReason()

    def _iterate(self) -> None:
        self._fresh, self._step_size = False, math.inf
        self._excess: list[float] = []
        self._mixing.clear()
        self.snes.solve(None, self._x)

    def _is_at_rounding(self) -> bool:
        system, change = self._system, math.inf
        # Only a step from a new and exact Jacobian measures the distance to the solution.
        has_step = math.isfinite(self._step_size) and system.is_exact
        if has_step:
            system.residual(self._x - self._step, self._f)
            after = system.u.copy()
        system.residual(self._x, self._f)
        if has_step:
            change = largest(self._comm, np.nan_to_num(np.abs(after - system.u), nan=np.inf))
        spread = largest(self._comm, system.u) + largest(self._comm, -system.u)
        return self._balanced() or change <= _STALLED_CHANGE * spread

    def _jacobian(self, x: PETSc.Vec) -> None:
        self._fresh = not (self._reuse and self._has_jacobian) or self._too_slow()
        if self._fresh:
            self._system.assemble_jacobian(x)
            self._system.matrix.getDiagonal(self._weights)
            diagonal = np.abs(self._weights.array_r)
            self._weights.array[:] = 1 / np.where(diagonal > 0, diagonal, 1.0)
            self._jacobians, self._has_jacobian = self._jacobians + 1, True
            self._mixing.clear()
            del self._excess[:-1]
            if not self._excess and not self._user_rule():
                # The first iterate could not be measured without the diagonal.
                self._balanced()

    def _too_slow(self) -> bool:
        """Whether the rate since the last Jacobian would take too long to reach the tolerance."""
        excess = self._excess[-3:]
        if len(excess) < 2:
            return False
        rate = (excess[-1] / excess[0]) ** (1 / (len(excess) - 1))
        if len(excess) == 2:
            return rate > 0.5
        return not (rate < 1 and excess[-1] * rate**_STEPS_PER_JACOBIAN < 1)

    def _before_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        self._step_size = step.norm(PETSc.NormType.INFINITY) if self._fresh else math.inf
        step.copy(self._step)
        if self._reuse:
            step.array[:] = self._mixing.mix(x.array_r, step.array_r)
        return self._reuse

    def _user_rule(self) -> bool:
        return any(tolerance > 0 for tolerance in self.snes.getTolerances()[:3])

    def _test(self, iteration: int, norms: tuple[float, float, float]) -> int:
        x_norm, step_norm, norm = norms
        rtol, atol, stol, most = self.snes.getTolerances()
        self._norms.append(norm)
        log.debug(f"Newton {iteration}: residual {norm:.2e}")
        if not math.isfinite(norm):
            return petsc_versions.not_finite_reason()
        if iteration > 0 and not self._has_jacobian:
            # Some SNES types never ask for the Jacobian, but the default rule needs its diagonal.
            self._jacobian(self._x)
        if self._user_rule():
            target = max(atol, rtol * self._norms[0])
            self._excess.append(norm / max(target, NOISE * self._norms[0] * (target == 0), 1e-300))
            if norm <= atol:
                return Reason.CONVERGED_FNORM_ABS
            if norm <= target:
                return Reason.CONVERGED_FNORM_RELATIVE
            if iteration > 0 and step_norm < stol * x_norm:
                return Reason.CONVERGED_SNORM_RELATIVE
        elif norm == 0 or self._balanced():
            return Reason.CONVERGED_FNORM_RELATIVE
        is_over = iteration >= min(most, self._most_steps)
        return Reason.DIVERGED_MAX_IT if is_over else Reason.CONVERGED_ITERATING

    def _balanced(self) -> bool:
        """Whether the default stopping rule holds.

        Each row of the residual is divided by the Jacobian's diagonal, which gives it the units of
        u. It is then compared with the terms that cancel in it, and with the rounding of u.
        """
        parts = self._system.space.by_field(self._system.u)
        top, depth = np.array([[largest(self._comm, s * u) for s in (1, -1)] for u in parts]).T
        # The size of the first iterate counts too. Otherwise the rounding level would shrink with
        # the iterates, and a solution of zero would never be accepted.
        self._level = np.where(self._level > 0, self._level, np.maximum(top, depth))
        level = np.maximum(np.maximum(top, depth), self._level)
        return self._has_jacobian and self._measure(top + depth, level)

    def _measure(self, spread: np.ndarray, level: np.ndarray) -> bool:
        """Each field must meet the rule by itself."""
        assert self._layout is not None
        field, layout = self._system.space.composition.field, self._layout
        fields = field[layout.vertices[layout.owned] % len(field)]
        rows = (self._weights.array_r * one.array_r for one in (self._f, self._system.magnitude))
        squares = [np.bincount(fields, row**2, len(level)) for row in rows]
        sizes = np.sqrt(total(self._comm, np.array(squares, float)))
        floor = 2 * EPSILON * level * math.sqrt(self._f.getSize())
        self._excess.append((sizes[0] / (NOISE * sizes[1] + floor).clip(min=1e-300)).max())
        return bool(
            self._excess[-1] <= 1 or self._step_size <= (1e-10 * spread + 1e-14 * level).min()
        )

    def _failure(self, reason: int) -> Exception:
        name = reason_name(Reason, reason)
        has_started = any(map(math.isfinite, self._norms))
        if reason == petsc_versions.not_finite_reason() and not has_started:
            return NotFiniteResidual(NOT_FINITE)
        advice = "Try a better first guess, a smaller load, or another line search."
        is_limit = reason == Reason.DIVERGED_MAX_IT and self.snes.max_it != _MOST_SNES_STEPS
        if self._is_noise:
            is_limit, advice = True, "Rounding keeps the residual above the tolerance that was set."
        if reason == Reason.DIVERGED_LINEAR_SOLVE:
            ksp_reason = reason_name(PETSc.KSP.ConvergedReason, self._linear_reason)
            is_limit = self._options.any_under("ksp_max_it")
            advice = (
                f"The factorization or solve of the coarse Jacobian failed ({ksp_reason}): "
                "it may be singular or not finite at this iterate. Try another first guess."
            )
        residual = f" with residual {self._norms[-1]:.2e}" if self._norms else ""
        return (ConvergenceError if is_limit else NewtonFailure)(
            f"Newton's method did not converge: {name} after {self.snes.getIterationNumber()} "
            f"iterations{residual}. {advice}"
        )
