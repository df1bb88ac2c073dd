"""The linear solver: the set-up of a preconditioner, and the rule by which an iteration stops.

With r the residual and λ the least eigenvalue of M⁻¹J, the error of an iterate is at most about
|M⁻¹r| / λ, and its energy at most rᵀM⁻¹r / λ. We take for λ what the preconditioner promises, or
the least that an iteration has seen if that is lower. A solve stops when its caller accepts these
bounds. The size of r alone is never the test.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.linear import krylov
from lod_fenicsx.linear.band import Band
from lod_fenicsx.linear.choice import (
    MOST_ITERATIONS,
    PRECONDITIONERS,
    SHARP,
    Candidate,
    Work,
    candidates,
    for_a_band,
    may_factor_whole,
    preconditioner_bytes,
)
from lod_fenicsx.linear.matrix import Apply, BatchedSpace, FineMatrix
from lod_fenicsx.linear.preconditioner import NotDefinite
from lod_fenicsx.linear.probe import least_ritz_value
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.linear.unsymmetric import SparseLu
from lod_fenicsx.precision import EPSILON
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.memory import UNCERTAIN, spare_bytes
from lod_fenicsx.runtime.parallel import anywhere, combined
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import log

# M is rebuilt when the tensor has changed by this factor, or by this factor more in one place than
# in another. Until then, the condition number grows by at most as much.
_MOST_DRIFT = 6.0
# M⁻¹J has few negative eigenvalues, far from the others. So many CG steps come upon one.
_CURVATURE_STEPS = 12
# Factors count as exact while rounding changes their solutions by less than this share.
_MOST_ROUNDED = 1e-6


class KrylovFailure(ConvergenceError):
    """An iteration has broken down, or has reached its limit."""


class Iterate(NamedTuple):
    """The state of a solve after some iterations. The next one overwrites its batched arrays.

    After an exact solve the least eigenvalue is infinite, which makes all bounds zero.
    """

    space: BatchedSpace
    solution: np.ndarray
    residual: np.ndarray
    preconditioned: np.ndarray
    least_eigenvalue: float
    iterations: int

    def error_bound(self) -> float:
        """Of the solution's error, in `BatchedSpace.norm`. Collective."""
        if self.least_eigenvalue == math.inf:
            return 0.0
        return self.space.norm(self.preconditioned) / self.least_eigenvalue

    def energy_bound(self) -> float:
        """Of the energy of that error. Collective."""
        return abs(self.space.dot(self.preconditioned, self.residual)) / self.least_eigenvalue


class LinearSolver:
    """Solves with matrices that resemble the one it was set up for. Its methods are collective.

    Attributes:
        conditioning: That of the last matrix that `set_up` was given.
        name, reason: Which preconditioner it has then made, and a sentence that says why.
        iterations: Those of all calls of `solve`.
        is_exact: Whether M is the matrix itself, so that a solve needs no iteration.
        held: Further nodes that no solve may change, in batched form. M⁻¹ must be made for them.
    """

    def __init__(self, options: PetscOptions, work: Work) -> None:
        self._make = cache(lambda name: PRECONDITIONERS[name](options, work.is_one_matrix))
        self._work, self._too_slow = work, set[str]()
        self._options = options
        self._factors: Band | SparseLu | None = work.band
        self._inverse: Apply | None = None
        self.name: str | None = None
        self.conditioning, self.iterations, self.reason = Conditioning(), 0, ""
        self._promise = self._least = self._sharpness = 0.0
        self.is_exact = False
        self.held: np.ndarray | None = None

    @property
    def is_set_up(self) -> bool:
        """Whether there is an M⁻¹."""
        return self._inverse is not None

    @property
    def prefers_factors(self) -> bool:
        """Whether `factor` should be tried before `set_up`, as for a small problem."""
        return self._factors is not None

    @property
    def is_sharp(self) -> bool:
        """Whether M⁻¹r is close enough to the error to stand for it by itself."""
        is_rounded = self.conditioning.is_extreme or self.conditioning.weakening > _MOST_DRIFT
        return self._sharpness >= SHARP and not is_rounded

    def factor(self, matrix: FineMatrix) -> bool:
        """Take the matrix's own inverse for M⁻¹, unless it is singular or too much rounded."""
        if (
            self._factors is None
            or (inverse := self._factors.factor(matrix.without(self.held))) is None
        ):
            return False
        # This is the κ of `Conditioning`. A sum over the ranks, unlike a maximum, keeps any NaN.
        heights = np.abs(inverse(matrix.oblique_load(), matrix.space.zeros()))
        if (
            not EPSILON * (number := combined(matrix.space.comm, heights.max(initial=0)))
            <= _MOST_ROUNDED
        ):
            return False
        contrast, active = self.conditioning.contrast, matrix.space.fine.hierarchy.active
        contrast = contrast if matrix.means is None else matrix.means.contrast(active)
        self.conditioning = Conditioning(contrast, number)
        is_small = self._factors is self._work.band
        candidate = (
            for_a_band(self._work)
            if is_small
            else Candidate("direct", "advection stalled the iteration")
        )
        self._take(inverse, candidate, 1.0, 1.0)
        self.is_exact = True
        return True

    def set_up(self, matrix: FineMatrix) -> None:
        """Make M⁻¹ from a matrix with its `means`. After a `NotDefinite`, the old one stays."""
        matrix = matrix.without(self.held)
        fine, conditioning = matrix.space.fine, Conditioning.of(matrix, 0.0)
        *others, last = candidates(
            self._work, fine.element, fine.dof_counts[1], conditioning.contrast
        )
        for candidate in (one for one in others if one.name not in self._too_slow):
            try:
                if self._try(candidate, matrix, conditioning):
                    return
            except NotDefinite:
                # A body may really be unstable. Otherwise rounding or a loose piece is the cause.
                if (
                    fine.components > 1
                    and fine.inactive_nodes is None
                    and not conditioning.is_extreme
                ):
                    raise
        if others and self.name != last.name:
            _check_room(last, matrix)
        self._try(last, matrix, conditioning)
        # Whatever made the others fail will be there in the next matrix too.
        self._too_slow.update(candidate.name for candidate in others)

    def _try(self, candidate: Candidate, matrix: FineMatrix, conditioning: Conditioning) -> bool:
        """Take this preconditioner, unless it converges too slowly."""
        preconditioner = self._make(candidate.name)
        self.conditioning = replace(conditioning, shift=preconditioner.shift(matrix.space.fine))
        matrix = self.conditioning.for_factors(matrix)
        inverse, promise, _ = built = preconditioner.build(matrix, self.conditioning)
        with progress.event("Probe"):
            seen = promise or least_ritz_value(matrix, built, candidate.patience)
        if seen is None or seen < candidate.least:
            self._too_slow.add(candidate.name)
            return False
        self.conditioning = self.conditioning.measured(matrix, inverse, min(seen / SHARP, 1.0))
        # The eigenvalues that the probe cannot rule out lie only a little below its Ritz value.
        self._take(inverse, candidate, (promise or seen / 2) / self.conditioning.weakening, seen)
        return True

    def _take(self, inverse: Apply, candidate: Candidate, least: float, seen: float) -> None:
        self._promise = self._least = least
        self._inverse, self._sharpness, self.name = inverse, seen, candidate.name
        self.is_exact = False
        reason = f"The linear solver is {candidate.name}, since {candidate.cause}."
        if reason != self.reason:
            log.info(reason)
        self.reason = reason

    def keep_for(self, least: float, most: float) -> bool:
        """Keep M⁻¹ for a matrix within these multiples of its own, unless it needs a new one."""
        drift = max(most / least, most, 1 / least) if least > 0 else math.inf
        if self._inverse is None or not drift <= _MOST_DRIFT:
            return False
        self._least = min(self._least, self._promise * least)
        return True

    def forget(self) -> None:
        """Free M⁻¹."""
        self._inverse, self.is_exact = None, False

    def precondition(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = M⁻¹ residual."""
        assert self._inverse is not None
        with progress.event("Precondition"):
            if self.held is None:
                return self._inverse(residual, out)
            self._inverse(np.where(self.held, 0.0, residual), out)[self.held] = 0.0
            return out

    def inverse_for(self, matrix: FineMatrix) -> Apply:
        """M⁻¹. GMRES for several fields works on D J D⁻¹, in which no unit outweighs another."""
        if (balance := matrix.space.balance) is None or matrix.is_symmetric or self.is_exact:
            return self.precondition
        return lambda r, out: np.divide(self.precondition(r * balance, out), balance, out=out)

    def solve(
        self,
        matrix: FineMatrix,
        vectors: krylov.Vectors,
        is_accurate: Callable[[Iterate], bool],
        most_iterations: int | None = None,
    ) -> Iterate:
        """Iterate until `is_accurate` accepts the start or an iterate, or the residual vanishes.

        Args:
            vectors: The start x, its residual r and M⁻¹r. They are updated in place.
        """
        state = Iterate(matrix.space, *vectors, self._least, 0)
        if is_accurate(state):
            return state
        if self.is_exact:
            is_accurate(state := self._exactly(matrix, state))
            return state
        most = most_iterations or int(MOST_ITERATIONS * self.conditioning.slowdown)
        for count, seen in enumerate(krylov.iterate(matrix, self.inverse_for(matrix), vectors), 1):
            self.iterations += 1
            if not seen > 0 or count > most:
                if not (most_iterations or matrix.is_symmetric) and self._turn_to_factors(matrix):
                    self.precondition(vectors[1], vectors[2])
                    is_accurate(state := self._exactly(matrix, state))
                    return state
                raise KrylovFailure(f"the Krylov method failed after {count} iterations")
            self._least = min(self._least, seen)
            if is_accurate(state := Iterate(matrix.space, *vectors, self._least, count)):
                return state
        if not math.isfinite(state.energy_bound()):
            raise KrylovFailure("the Jacobian is not finite")
        return state

    def guess(self, matrix: FineMatrix, load: np.ndarray, reduction: float) -> np.ndarray:
        """A rough solution without a bound of its error: M⁻¹r has shrunk by this factor."""
        x, _, z = vectors = self._start(matrix, load)
        if self.is_exact:
            return z
        enough = reduction * matrix.space.seminorm(z)
        for _ in islice(krylov.iterate(matrix, self.inverse_for(matrix), vectors), MOST_ITERATIONS):
            if not matrix.space.seminorm(z) > enough:
                break
        return x

    def is_definite(self, matrix: FineMatrix, load: np.ndarray) -> bool:
        """Whether conjugate gradients for a random load meet no direction of negative curvature."""
        if self.is_exact and self._work.band is not None:
            return self._work.band.is_definite(matrix.without(self.held))
        _, r, z = vectors = self._start(matrix, load)
        first = matrix.space.dot(z, r)
        for count, _ in enumerate(krylov.conjugate_gradients(matrix, self.precondition, vectors)):
            if count + 1 == _CURVATURE_STEPS or matrix.space.dot(z, r) < EPSILON / 2 * first:
                return True
        return first == 0

    def _turn_to_factors(self, matrix: FineMatrix) -> bool:
        """Factor this matrix and all later ones, if that is allowed. Returns whether it worked."""
        if self._factors is not None or not may_factor_whole(self._work, matrix.space.fine):
            return False
        self._factors = SparseLu(matrix.space, self._options)
        return self.factor(matrix)

    def _exactly(self, matrix: FineMatrix, state: Iterate) -> Iterate:
        _, x, r, z, *_ = state
        x += z
        r -= matrix.multiply(z)
        z[:], self.iterations = 0.0, self.iterations + 1
        return Iterate(matrix.space, x, r, z, math.inf, 1)

    def _start(self, matrix: FineMatrix, load: np.ndarray) -> krylov.Vectors:
        return matrix.space.zeros(), load, self.inverse_for(matrix)(load, matrix.space.zeros())


def _check_room(candidate: Candidate, matrix: FineMatrix) -> None:
    """Refuse a hand-over that cannot fit, since the run has not allowed for it. Collective."""
    fine, active = matrix.space.fine, matrix.space.fine.hierarchy.active
    share = 1.0 if active is None or not active.size else float(active.mean())
    needed = preconditioner_bytes(candidate.name, fine.element, fine.hierarchy.cell_count, share)
    if anywhere(
        fine.comm, needed - matrix.values.symmetric.nbytes > UNCERTAIN * spare_bytes(fine.comm)
    ):
        raise InputError(
            f"The linear solver {candidate.name} must take over, since {candidate.cause}. But it "
            f"would need about {combined(fine.comm, needed) / 2**30:.1f} GiB of memory. Lower the "
            "contrast, take a lower refinement of more coarse cells, or use more nodes."
        )
