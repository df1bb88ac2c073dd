"""The linear solver: the set-up of a preconditioner, and the rule by which an iteration stops.

With r the residual and λ the least eigenvalue of M⁻¹J, the error of an iterate is at most about
|M⁻¹r| / λ, and its energy at most rᵀM⁻¹r / λ. We take for λ the preconditioner's own bound, or
the least Ritz value so far if that is lower. A solve stops when its caller accepts these bounds.
The size of r alone is never the test.

One set-up serves both J and `J.transposed()`. A preconditioner is symmetric, so M⁻¹J and M⁻¹Jᵀ have
the same singular values in its norm, and share λ. LU factors are applied transposed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.linear import krylov
from lod_fenicsx.linear.choice import (
    MOST_ITERATIONS,
    PRECONDITIONERS,
    SHARP,
    Candidate,
    Work,
    candidates,
    cheapest_robust,
    may_factor_whole,
    preconditioner_bytes,
)
from lod_fenicsx.linear.factors import Band, SparseLu
from lod_fenicsx.linear.matrix import Apply, FineMatrix
from lod_fenicsx.linear.preconditioner import Inverse, NotDefinite
from lod_fenicsx.linear.probe import least_ritz_value
from lod_fenicsx.linear.rounding import Conditioning
from lod_fenicsx.precision import EPSILON
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.memory import UNCERTAIN, spare_bytes
from lod_fenicsx.runtime.parallel import anywhere, combined
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import log

# M is rebuilt when the tensor has changed by this factor, or by this factor more in one place than
# in another. Until then, the condition number grows by at most as much.
_MOST_DRIFT = 6.0
# M⁻¹J has few negative eigenvalues, far from the others. This many CG steps find one.
_CURVATURE_STEPS = 12
# Factors count as exact while rounding changes their solutions by less than this share.
_MOST_ROUNDED = 1e-6


class KrylovFailure(ConvergenceError):
    """An iteration has broken down, or has reached its limit."""


class Iterate(NamedTuple):
    """The state of a solve after some iterations. The next iteration overwrites its arrays.

    After an exact solve the least eigenvalue is infinite, which makes all bounds zero.
    """

    matrix: FineMatrix
    solution: np.ndarray
    residual: np.ndarray
    preconditioned: np.ndarray
    least_eigenvalue: float
    iterations: int

    def error_bound(self) -> float:
        """Bound the `BatchedSpace.norm` of the error `in_units_of_u`. Collective."""
        if self.least_eigenvalue == math.inf:
            return 0.0
        size = self.matrix.space.norm(self.matrix.in_units_of_u(self.preconditioned))
        return size / self.least_eigenvalue

    def energy_bound(self) -> float:
        """Bound the energy of the solution's error. Collective."""
        energy = abs(self.matrix.space.dot(self.preconditioned, self.residual))
        return energy / self.least_eigenvalue


class LinearSolver:
    """Solves with matrices like the one of its set-up, and with their transposes. It is collective.

    Args:
        factors: What `factor` uses in place of the band of a small problem.

    Attributes:
        conditioning: The conditioning of the last matrix that `set_up` or `factor` was given.
        name, reason: The name of the present preconditioner, and a sentence that says why.
        iterations: The total over all calls of `solve`.
        is_exact: Whether M is the matrix itself, so that a solve needs no iteration.
        held: The mask that `hold` was given.
    """

    def __init__(self, options: PetscOptions, work: Work, factors: SparseLu | None = None) -> None:
        self._options, self._work = options, work
        self._make = cache(lambda name: PRECONDITIONERS[name](options, work.is_one_matrix))
        self._too_slow: set[Candidate] = set()
        self._room: int | None = None
        self._factors: Band | SparseLu | None = factors or work.band
        self._inverse: Inverse | None = None
        # λ as the set-up found it, its lower bound then, and its lower bound now.
        self._seen = self._promise = self._least = 0.0
        self.conditioning = Conditioning()
        self.name: str | None = None
        self.reason = ""
        self.iterations = 0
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
        return self._seen >= SHARP and not is_rounded

    def hold(self, mask: np.ndarray | None) -> None:
        """Treat the nodes of a batched mask as Dirichlet nodes too. M⁻¹ must then be made anew."""
        self.held = mask
        self.forget()

    def factor(self, matrix: FineMatrix) -> bool:
        """Make M the matrix itself. Return False if it is singular, or rounding spoils that."""
        if self._factors is None:
            return False
        # `precondition` takes M for the matrix as it was assembled.
        matrix = matrix.transposed() if matrix.is_transposed else matrix
        if (inverse := self._factors.factor(matrix.without(self.held))) is None:
            return False
        # This is the κ of `Conditioning`. A sum over the ranks, unlike a maximum, keeps any NaN.
        heights = np.abs(inverse.apply(matrix.oblique_load(), matrix.space.zeros()))
        number = combined(matrix.space.comm, heights.max(initial=0))
        if not EPSILON * number <= _MOST_ROUNDED:
            return False
        contrast, active = self.conditioning.contrast, matrix.space.fine.hierarchy.active
        contrast = contrast if matrix.means is None else matrix.means.contrast(active)
        self.conditioning = Conditioning(contrast, number)
        cause = "the iteration has stalled"
        if self._factors is self._work.band:
            is_wanted = self._work.wanted != "auto"
            cause = 'linear_solver = "direct"' if is_wanted else "the problem is small"
        self._take(inverse, Candidate("direct", cause), 1.0, 1.0)
        self.is_exact = True
        return True

    def set_up(self, matrix: FineMatrix) -> None:
        """Make M⁻¹ from a matrix with its `means`. After a `NotDefinite`, the old M⁻¹ stays."""
        matrix = matrix.without(self.held)
        fine, conditioning = matrix.space.fine, Conditioning.of(matrix)
        robust = None
        if fine.element.degree > 1:
            # A body keeps its old M until the new one exists, so each gets half of the memory.
            self._room = spare_bytes(fine.comm) // 2 if self._room is None else self._room
            robust = cheapest_robust(matrix, self._room)
        *others, last = candidates(
            self._work, fine.element, fine.dof_counts[1], conditioning.contrast, robust
        )
        for candidate in (one for one in others if one not in self._too_slow):
            try:
                if self._try(candidate, matrix, conditioning):
                    return
            except NotDefinite:
                # A body may really be unstable. Otherwise rounding or a loose piece is the cause.
                is_whole_body = fine.components > 1 and fine.inactive_nodes is None
                if is_whole_body and not conditioning.is_extreme:
                    raise
        if others and self.name != last.name:
            _check_room(last, matrix)
        self._try(last, matrix, conditioning)
        # Whatever made the others fail will be there in the next matrix too.
        self._too_slow.update(others)

    def _try(self, candidate: Candidate, matrix: FineMatrix, conditioning: Conditioning) -> bool:
        """Take this preconditioner, unless it converges too slowly."""
        preconditioner = self._make(candidate.name)
        self.conditioning = replace(conditioning, shift=preconditioner.shift(matrix.space.fine))
        inverse = preconditioner.build(matrix, self.conditioning)
        promise = inverse.least_eigenvalue
        with progress.event("Probe"):
            seen = promise or least_ritz_value(matrix, inverse, candidate.most_iterations)
        if seen is None or seen < candidate.least:
            self._too_slow.add(candidate)
            return False
        share = min(seen / SHARP, 1.0)
        self.conditioning = self.conditioning.measured(matrix, inverse.apply, share)
        # The eigenvalues that the probe cannot rule out lie only a little below its Ritz value.
        self._take(inverse, candidate, (promise or seen / 2) / self.conditioning.weakening, seen)
        return True

    def _take(self, inverse: Inverse, candidate: Candidate, least: float, seen: float) -> None:
        self._inverse, self.is_exact = inverse, False
        self._promise = self._least = least
        self._seen = seen
        reason = f"The linear solver is {candidate.name}, since {candidate.cause}."
        if reason != self.reason:
            log.info(reason)
        self.name, self.reason = candidate.name, reason

    def keep_for(self, least: float, most: float) -> bool:
        """Keep M⁻¹ for a matrix within these multiples of the set-up's, or else return False."""
        drift = max(most / least, most, 1 / least) if least > 0 else math.inf
        if self._inverse is None or not drift <= _MOST_DRIFT:
            return False
        self._least = min(self._least, self._promise * least)
        return True

    def forget(self) -> None:
        """Free M⁻¹."""
        self._inverse, self.is_exact = None, False

    def precondition(
        self, residual: np.ndarray, out: np.ndarray, is_transposed: bool = False
    ) -> np.ndarray:
        """Set out = M⁻¹ residual, or M⁻ᵀ residual. `inverse_for` makes that choice for a matrix."""
        assert self._inverse is not None
        apply = (self._inverse.transposed if is_transposed else None) or self._inverse.apply
        with progress.event("Precondition"):
            if self.held is None:
                return apply(residual, out)
            apply(np.where(self.held, 0.0, residual), out)[self.held] = 0.0
            return out

    def inverse_for(self, matrix: FineMatrix) -> Apply:
        """Return the preconditioner for a matrix, with the matrix's transposition and balance."""
        apply = partial(self.precondition, is_transposed=matrix.is_transposed)
        if (balance := matrix.balance) is None or self.is_exact:
            return apply
        return lambda r, out: np.divide(apply(r * balance, out), balance, out=out)

    def start(self, matrix: FineMatrix, load: np.ndarray) -> krylov.Vectors:
        """Return the vectors with which `solve` starts from zero. The load becomes r."""
        space = matrix.space
        if space.fine.inactive_nodes is not None:
            # No solution can balance a load there, and the stars would not ignore it.
            load[space.batched(space.fine.inactive_nodes) > 0] = 0.0
        return space.zeros(), load, self.inverse_for(matrix)(load, space.zeros())

    def solve(
        self,
        matrix: FineMatrix,
        vectors: krylov.Vectors,
        is_accurate: Callable[[Iterate], bool],
        most_iterations: int | None = None,
    ) -> Iterate:
        """Iterate until `is_accurate` accepts the start or an iterate, or the residual vanishes.

        Args:
            vectors: The first x, its residual r, and `inverse_for(matrix)` of r. They are updated.
        """
        state = Iterate(matrix, *vectors, self._least, 0)
        if is_accurate(state):
            return state
        if self.is_exact:
            return self._solve_exactly(matrix, vectors, is_accurate)
        # If the probe has found a tiny eigenvalue, Chebyshev's bound for all digits is the limit.
        announced = math.log(2 / EPSILON) / math.sqrt(4 * self._seen) * (self._seen < SHARP)
        most = most_iterations or int(max(MOST_ITERATIONS * self.conditioning.slowdown, announced))
        for count, seen in enumerate(krylov.iterate(matrix, self.inverse_for(matrix), vectors), 1):
            self.iterations += 1
            if not seen > 0 or count > most:
                if not (most_iterations or matrix.is_symmetric) and self._turn_to_factors(matrix):
                    self.inverse_for(matrix)(vectors[1], vectors[2])
                    return self._solve_exactly(matrix, vectors, is_accurate)
                raise KrylovFailure(f"the Krylov method failed after {count} iterations")
            self._least = min(self._least, seen)
            if is_accurate(state := Iterate(matrix, *vectors, self._least, count)):
                return state
        if not math.isfinite(state.energy_bound()):
            raise KrylovFailure("the Jacobian is not finite")
        return state

    def guess(self, matrix: FineMatrix, load: np.ndarray, reduction: float) -> np.ndarray:
        """Return a rough solution without an error bound, once M⁻¹r has shrunk by `reduction`."""
        x, _, z = vectors = self.start(matrix, load)
        if self.is_exact:
            return z
        enough = reduction * matrix.space.seminorm(matrix.in_units_of_u(z))
        for _ in islice(krylov.iterate(matrix, self.inverse_for(matrix), vectors), MOST_ITERATIONS):
            if not matrix.space.seminorm(matrix.in_units_of_u(z)) > enough:
                break
        return x

    def is_definite(self, matrix: FineMatrix, load: np.ndarray) -> bool:
        """Whether conjugate gradients for a random load meet no direction of negative curvature."""
        if self.is_exact and self._work.band is not None:
            return self._work.band.is_definite(matrix.without(self.held))
        _, r, z = vectors = self.start(matrix, load)
        first = matrix.space.dot(z, r)
        for count, _ in enumerate(krylov.conjugate_gradients(matrix, self.precondition, vectors)):
            if count + 1 == _CURVATURE_STEPS or matrix.space.dot(z, r) < EPSILON / 2 * first:
                return True
        return first == 0

    def _turn_to_factors(self, matrix: FineMatrix) -> bool:
        """Factor this and all later matrices, if that is allowed. Return whether it worked."""
        if self._factors is not None or not may_factor_whole(self._work, matrix.space.fine):
            return False
        self._factors = SparseLu(matrix.space, self._options)
        return self.factor(matrix)

    def _solve_exactly(
        self, matrix: FineMatrix, vectors: krylov.Vectors, report: Callable[[Iterate], bool]
    ) -> Iterate:
        x, r, z = vectors
        x += z
        r -= matrix.multiply(z)
        z[:] = 0.0
        self.iterations += 1
        report(state := Iterate(matrix, x, r, z, math.inf, 1))
        return state


def _check_room(candidate: Candidate, matrix: FineMatrix) -> None:
    """Refuse to switch to a preconditioner that does not fit in the spare memory. Collective."""
    fine, active = matrix.space.fine, matrix.space.fine.hierarchy.active
    share = 1.0 if active is None or not active.size else float(active.mean())
    needed = preconditioner_bytes(candidate.name, fine.element, fine.hierarchy.cell_count, share)
    extra = needed - matrix.values.symmetric.nbytes
    if anywhere(fine.comm, extra > UNCERTAIN * spare_bytes(fine.comm)):
        raise InputError(
            f"The linear solver {candidate.name} must take over, since {candidate.cause}. But it "
            f"would need about {combined(fine.comm, needed) / 2**30:.1f} GiB of memory. Lower the "
            "contrast, take a lower refinement of more coarse cells, or use more nodes."
        )
