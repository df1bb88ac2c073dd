"""Newton's method with line search in the paper's basis, on the SNES that users configure."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.convergence.load_steps import NEWTON_STEPS_PER_STEP, DeadEnd, in_load_steps
from lod_fenicsx.convergence.loop import MOST_SNES_STEPS, NewtonLoop, Reason
from lod_fenicsx.errors import ConvergenceError, NotFiniteResidual
from lod_fenicsx.forms.residual import NOT_FINITE, Residual
from lod_fenicsx.lod.setup import Setup
from lod_fenicsx.lod.stopping import RoundingRule, has_tolerances
from lod_fenicsx.runtime import petsc_versions
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.runtime.petsc_options import coarse_factorization, reason_name
from lod_fenicsx.spaces.coordinates import Ansatz, Coordinates, FullQuadrature
from lod_fenicsx.spaces.multiscale import MultiscaleSpace
from lod_fenicsx.spaces.projection import Projection

# From this many fine cells on, a Jacobian takes so long that even a first solve reuses it.
_REUSE_FROM_CELLS = 200_000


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
    """Solves with one loop in any space, and keeps the Jacobian for the next solve in that space.

    By default, only a small problem's first solve renews the Jacobian in every step.
    """

    def __init__(self, setup: Setup) -> None:
        method, options, space = setup.method, setup.options, setup.space
        is_direct = coarse_factorization(int((~space.fixed.vertices).sum()), space.pattern.dim)
        choose = partial(options.choose_solver, factorization="lu" if is_direct else None)
        self._loop = NewtonLoop(space.comm, options, choose, method.absolute_tolerance or 0.0)
        self.snes = self._loop.snes
        self._reuse_jacobian = method.reuse_jacobian
        self._projection: Projection | None = None
        self._factored_for: tuple[MultiscaleSpace, bool] | None = None
        self._has_failed = False

    @property
    def is_direct(self) -> bool:
        """Whether the Jacobian is factored."""
        return self.snes.getKSP().getPC().getType() in ("lu", "cholesky")

    def solve(self, residual: Residual, ansatz: Ansatz) -> NewtonResult:
        """Return the function of the ansatz at which Φᵀ residual = 0. Collective."""
        loop, layout, jacobians = self._loop, ansatz.span.layout, self._loop.jacobians
        if self._projection is None or self._projection.layout is not layout:
            self._projection = Projection(layout)
            loop.resize(self._projection.matrix)
        attempts = _Attempts(loop, Coordinates(ansatz, self._projection), residual)
        if layout.sizes[1]:
            self._iterate(attempts, ansatz)
        system, x = attempts.system, loop.x.array_r
        system.move_to(x)
        coefficients = ansatz.start.copy()
        coefficients[layout.labels] = np.concatenate(layout.fine.comm.allgather(x))
        norms, jacobians = tuple(attempts.rule.norms) or (0.0,), loop.jacobians - jacobians
        return NewtonResult(system.u, system.vectors, norms, coefficients, jacobians)

    def record(self, steps: int, converged: bool) -> None:
        """Tell the SNES of a solve that did without it, as programs ask it how a solve went."""
        self.snes.setIterationNumber(steps)
        reason = Reason.CONVERGED_SNORM_RELATIVE if converged else Reason.DIVERGED_MAX_IT
        self.snes.setConvergedReason(reason)

    def _iterate(self, attempts: "_Attempts", ansatz: Ansatz) -> None:
        """Try steps with an old Jacobian if that pays, then full steps, then the remedies."""
        functions, start = (ansatz.span, ansatz.petrov), ansatz.start[ansatz.span.layout.owned]
        if functions != self._factored_for:
            self._loop.forget_jacobian()
        self._factored_for = None
        reuse = self._reuse_pays(ansatz.span)
        failure = attempts.run(start, reuse)
        if failure and reuse:
            failure = attempts.run(start, reuse=False)
        if failure:
            # Remedies that did not help in the solve before are not tried again.
            is_hopeless = self._has_failed and isinstance(failure, NewtonFailure)
            self._has_failed = isinstance(failure, NewtonFailure)
            is_users_limit = type(failure) is ConvergenceError
            if is_users_limit or is_hopeless or not attempts.rescue(start):
                raise failure
        self._has_failed, self._factored_for = False, functions

    def _reuse_pays(self, span: MultiscaleSpace) -> bool:
        if self.snes.getType() != "newtonls":
            return False
        if self._reuse_jacobian is not None:
            return self._reuse_jacobian
        # In low-memory mode the Jacobian is assembled with each residual anyway.
        if span.is_recomputed:
            return False
        fine_cells = len(span.layout.fine.topology.cells) * span.layout.fine.pattern.child_count
        return self._loop.diagonal is not None or fine_cells >= _REUSE_FROM_CELLS


class _Attempts:
    """One solve's runs of the loop for Φᵀ F(u(x)) = 0, with their remedies. It is collective.

    Attributes:
        system, rule: The system and the stopping rule of the last attempt.
    """

    def __init__(self, loop: NewtonLoop, coords: Coordinates, residual: Residual) -> None:
        self._loop = loop
        self._coords = coords
        self._residual = residual
        self._pose(residual, is_exact=residual.equation.given_jacobian is None, norms=[])

    def run(self, start: np.ndarray, reuse: bool) -> Exception | None:
        """Run the loop once, and return the error for users if it fails."""
        loop, snes = self._loop, self._loop.snes
        if (reason := loop.solve(self.system, self.rule, start, reuse)) >= 0:
            return None
        steps, norms = snes.getIterationNumber(), self.rule.norms
        if reason == petsc_versions.not_finite_reason() and not any(map(math.isfinite, norms)):
            return NotFiniteResidual(NOT_FINITE)
        advice = "Try a better first guess, a smaller load, or another line search."
        is_limit = reason == Reason.DIVERGED_MAX_IT and snes.max_it != MOST_SNES_STEPS
        has_stalled = reason == Reason.DIVERGED_LINE_SEARCH or steps >= MOST_SNES_STEPS
        if has_stalled and self.rule.has_stalled_at_rounding(loop, self._is_exact):
            if not has_tolerances(loop):
                snes.setConvergedReason(Reason.CONVERGED_FNORM_RELATIVE)
                return None
            is_limit, advice = True, "Rounding keeps the residual above the tolerance that was set."
        if reason == Reason.DIVERGED_LINEAR_SOLVE:
            ksp_reason = reason_name(PETSc.KSP.ConvergedReason, loop.linear_reason)
            is_limit = loop.options.any_under("ksp_max_it")
            advice = (
                f"The factorization or solve of the coarse Jacobian failed ({ksp_reason}): "
                "it may be singular or not finite at this iterate. Try another first guess."
            )
        residual = f" with residual {norms[-1]:.2e}" if norms else ""
        return (ConvergenceError if is_limit else NewtonFailure)(
            f"Newton's method did not converge: {reason_name(Reason, reason)} after {steps} "
            f"iterations{residual}. {advice}"
        )

    def rescue(self, start: np.ndarray) -> bool:
        """Try the exact Jacobian, a start between the boundary values, and load steps."""
        fine, owned = self._coords.fine, self._coords.layout.owned
        middle = self._coords.is_hat * fine.fixed.middle_value()[owned % fine.components]
        starts = [start, middle] if anywhere(fine.comm, (start != middle).any()) else [start]
        # If the Jacobian was exact, the first start has been tried already.
        for guess in starts[self._is_exact :]:
            with suppress(NewtonFailure):
                self._with_exact_jacobian(self._residual, guess)
                return True
        for guess in [] if self._residual.equation.is_linear else starts:
            with suppress(DeadEnd):
                self._in_load_steps(guess)
                return True
        return False

    def _pose(
        self, residual: Residual, is_exact: bool, norms: list[float], most_steps: float = math.inf
    ) -> None:
        """Make the system and the rule, with the derived Jacobian or else with the user's."""
        equation, self._is_exact = residual.equation, is_exact
        form = (None if is_exact else equation.given_jacobian) or equation.jacobian
        self.system = FullQuadrature(
            self._coords, residual.on_cells, lambda cells, u: form.elements(cells, {equation.u: u})
        )
        self.rule = RoundingRule(self.system, norms, most_steps)

    def _with_exact_jacobian(
        self, residual: Residual, start: np.ndarray, most_steps: float = math.inf
    ) -> np.ndarray:
        self._pose(residual, True, self.rule.norms, most_steps)
        if failure := self.run(start, reuse=False):
            raise NewtonFailure(str(failure))
        return self._loop.x.array_r.copy()

    def _in_load_steps(self, start: np.ndarray) -> None:
        def solve(share: float, x: np.ndarray) -> np.ndarray:
            part = self._residual.partly(share, at_start.u, at_start.vectors)
            return self._with_exact_jacobian(part, x, NEWTON_STEPS_PER_STEP)

        self._pose(self._residual, True, self.rule.norms)
        at_start = self.system
        first = at_start.residual(start)
        if not math.isfinite(self._coords.dot(first, first)):
            raise DeadEnd(0.0, start)
        in_load_steps(solve, start)
