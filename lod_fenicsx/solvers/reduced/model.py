"""The Galerkin solve in a learned space: Φᵀ F(Φx) + rate Φᵀ S(Φx) = history.

The storage S is there only in a time step. The steps use an old factorization with Anderson mixing,
as `CoarseNewton` does, but stop as soon as the tolerance allows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import parts
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.solvers.anderson import AndersonMixing
from lod_fenicsx.solvers.outflows import CLOSED, SMALL_FLOW
from lod_fenicsx.solvers.reduced.boundary import Lifting
from lod_fenicsx.solvers.reduced.factors import Factors
from lod_fenicsx.solvers.reduced.frame import Frame
from lod_fenicsx.solvers.reduced.load import Load, ReducedLoad
from lod_fenicsx.solvers.reduced.term import Lesson, ReducedTerm, Reference, Term

#: Φᵀ F and Φᵀ S.
Tested = tuple[np.ndarray, np.ndarray]
Terms = Callable[[np.ndarray], Tested]

_MOST_STEPS = 25
# New factors cost about as much as this many steps.
_PATIENCE = 8
# The factors are renewed when the weight of the storage has changed by this factor.
_DRIFT = 2.0


@dataclass(frozen=True)
class Problem:
    """The compiled parts of an equation. Without a `load`, that is a part of `residual`."""

    residual: Term
    load: Load | None = None
    storage: Term | None = None


def split_problem(equation: Equation, F: ufl.Form) -> Problem:
    """A lowered form with its load set apart. Its Jacobian is the equation's. Collective."""
    rest, load = parts.split_load(F, equation.u)
    term = Term.of(equation, rest, equation.jacobian)
    return Problem(term, None if load.empty() else Load(load, equation.compile(load)))


class Past(NamedTuple):
    """What the earlier time levels put into a step."""

    rate: float
    history: np.ndarray


@dataclass(frozen=True)
class Reduced:
    """A solution in the learned space.

    Attributes:
        fixed_values: The Dirichlet values.
        stored: Φᵀ S, in a time step.
        sink: F(u; 1), which is all that leaves the domain except through Dirichlet conditions.
        flow: The size against which the errors of outflows are measured.
        load: A sketch of the load.
        norms: The residual's energy norm at each iterate.
    """

    x: np.ndarray
    fixed_values: np.ndarray
    outflows: np.ndarray
    stored: np.ndarray
    sink: np.ndarray
    flow: float
    load: np.ndarray
    norms: tuple[float, ...]


class ReducedModel:
    """An equation in one learned space. All methods are collective.

    Args:
        reference: The latest lesson.
        lessons: The others, on which the quadrature is trained.
    """

    def __init__(
        self,
        problem: Problem,
        frame: Frame,
        lifting: Lifting,
        reference: Reference,
        lessons: Sequence[Lesson],
        tolerance: float,
    ) -> None:
        self.frame, self.reference, self._lifting = frame, reference.x, lifting
        self._tolerance = tolerance
        self._residual = ReducedTerm(frame, problem.residual, reference, lessons, tolerance)
        self._terms = [self._residual]
        if problem.storage is not None:
            self._terms.append(ReducedTerm(frame, problem.storage, reference, lessons, tolerance))
        self._load = problem.load and ReducedLoad(frame, problem.load)
        tests = [self._lifted(values) for values in lifting.indicators]
        self._tests = np.array(tests).reshape(len(tests), len(self.reference))
        count = frame.fine.components
        by_component = self._tests.reshape(len(tests) // count, count, len(self.reference))
        #: The coefficients of the function 1 in each component.
        self.ones = by_component.sum(axis=0) + frame.is_free * frame.hats_of
        self._boundary: tuple[np.ndarray, np.ndarray | None] | None = None
        self._factors: Factors | None = None
        self._long_step: Factors | None = None

    @property
    def storage(self) -> ReducedTerm:
        """S, in the model of a time step."""
        return self._terms[1]

    @property
    def has_exact_balance(self) -> bool:
        """Whether sampling leaves the storage and the sinks exact in their sum over the domain."""
        return all(term.has_exact_sum for term in self._terms)

    @property
    def may_hide_events(self) -> bool:
        """Whether a solution needs an inspection on the fine mesh, if it gets no check."""
        return any(term.may_hide_events for term in self._terms)

    def solve(
        self,
        start: np.ndarray,
        accuracy: float,
        past: Past | None = None,
        *,
        is_sampled: bool = True,
        functions_may_change: bool = True,
    ) -> Reduced:
        """The solution, to a relative `accuracy` in the energy norm.

        Args:
            is_sampled: If False, the terms are integrated on the whole fine mesh.

        Raises:
            ConvergenceError: The iteration has failed, or the space lacks the boundary values.
        """
        frame, empty = self.frame, np.zeros(0)
        load, sketch = self._load(functions_may_change) if self._load else (0.0, empty)

        def terms(x: np.ndarray) -> Tested:
            if is_sampled:
                values = [term(x) for term in self._terms]
            else:
                u = frame.function(x)
                values = [frame.tested(term.vectors(u)) for term in self._terms]
            return values[0] + load, values[1] if past else empty

        with event("Reduced"):
            x, (residual, stored), norms = self._iterate(
                start, terms, past, accuracy, "sampled" if is_sampled else "exact"
            )
        outflows, rest, flow = self._balance(residual, stored, past)
        # What the iteration has left of the balance goes to the outflows, in their own proportions.
        shares = (np.abs(outflows) + 1e-300) * frame.fine.has_outflow
        outflows = (outflows - rest * shares / shares.sum(axis=0).clip(min=1e-300)).ravel()
        assert self._boundary is not None
        sink = frame.dot(self.ones, residual)
        return Reduced(x, self._boundary[0], outflows, stored, sink, flow, sketch, norms)

    def function(self, found: Reduced) -> np.ndarray:
        """The fine form of a solution, whose Dirichlet values are exact to the last digit."""
        u = self.frame.function(found.x)
        u[self.frame.fine.fixed_places] = found.fixed_values
        return u

    def improve(self, u: np.ndarray, accuracy: float) -> np.ndarray:
        """u plus the function of the space that makes it a Galerkin solution, without sampling."""
        frame, fine = self.frame, self.frame.fine
        start = self._lifted(u[fine.fixed_places])
        if start is None:
            raise ConvergenceError("the space lacks these boundary values")
        start = np.where(frame.is_free, self.reference, start)
        last = u

        def terms(x: np.ndarray) -> Tested:
            nonlocal last
            last = u + frame.function(x - start) if anywhere(frame.comm, (x != start).any()) else u
            return frame.tested(self._residual.vectors(last)), np.zeros(0)

        with event("Reduced"):
            self._iterate(start, terms, None, accuracy, "start")
        last[fine.fixed_places] = fine.fixed_values()
        return last

    def drift(self, x: np.ndarray, residual: np.ndarray, duration: float) -> np.ndarray | None:
        """The error that a fine residual causes within the space, if it lasts that long.

        Sampling errors are smooth, so they build up over many time steps. One long step shows how
        far. There are none, and the result is None, if nothing is sampled.
        """
        if all(term.is_exact for term in self._terms):
            return None
        frame = self.frame
        if self._long_step is None or self._long_step.rate * duration > _DRIFT**3:
            self._long_step = Factors(
                frame, [term.jacobian(x) for term in self._terms], 1 / duration
            )
        return frame.function(self._long_step.solve(frame.tested(residual)))

    def _iterate(
        self, start: np.ndarray, terms: Terms, past: Past | None, accuracy: float, mode: str
    ) -> tuple[np.ndarray, Tested, tuple[float, ...]]:
        """The solution, its terms and the residual norms.

        Args:
            mode: "sampled", "exact", or "start" for a few exact steps that ignore the balance.
        """
        frame, rate = self.frame, past.rate if past else 0.0
        x, norms = np.where(frame.is_free, start, self._boundary_values()), list[float]()
        factors, mixing = self._factors, AndersonMixing(frame.comm)
        if factors is not None and not factors.rate / _DRIFT <= rate <= factors.rate * _DRIFT:
            factors = None
        if factors is not None and factors.further_steps > 2 * _PATIENCE:
            factors = None
        for count in range(_PATIENCE - 1 if mode == "start" else _MOST_STEPS):
            values = terms(x)
            residual = values[0] + (rate * values[1] - past.history if past else 0.0)
            if factors is None or count % _PATIENCE == _PATIENCE - 1:
                self._factors = None
                self._factors = factors = Factors(frame, [t.jacobian(x) for t in self._terms], rate)
                mixing.clear()
            step = factors.solve(residual)
            norms.append(math.sqrt(abs(frame.dot(step, residual))))
            if not norms[-1] <= 10 * norms[0] or not math.isfinite(norms[-1]):
                break
            if count == 1:
                factors.contraction = max(norms[1] / (norms[0] or 1.0), 0.01)
            noise, noise_of_sum = factors.rounding(x)
            allowed = max(accuracy * self._size(factors, x), noise)
            if mode == "sampled" and norms[-1] * min(2 * factors.contraction, 1) <= allowed:
                # One more step will do, and its effect is known well enough without sampling.
                # That belief fades, so that the contraction is measured again in time.
                factors.contraction = min(1.1 * factors.contraction, 1.0)
                changes = [frame.times(matrix, step) for matrix in factors.matrices]
                after = values[0] - changes[0], values[1] - changes[1] if past else values[1]
                if self._is_closed(after, past, noise_of_sum):
                    return x - step, after, tuple(norms)
            if norms[-1] <= allowed and (
                mode == "start" or self._is_closed(values, past, noise_of_sum)
            ):
                return x, values, tuple(norms)
            factors.further_steps += mode == "sampled" and not self._residual.is_exact
            x = x - mixing.mix(x * factors.scales, step * factors.scales) / factors.scales
        self._factors = None
        raise ConvergenceError("the solve in the learned space has failed")

    def _is_closed(self, values: Tested, past: Past | None, noise: float) -> bool:
        outflows, rest, flow = self._balance(*values, past)
        shares = np.where(outflows.any(axis=0), self._tolerance / 10, CLOSED if past else np.inf)
        return not flow or bool((np.abs(rest) <= np.maximum(shares * flow, noise)).all())

    def _size(self, factors: Factors, x: np.ndarray) -> float:
        """The energy of Φx, without its mean."""
        levels = self.frame.dot(self.frame.hats_of, x) / len(self.frame.learned.counts)
        return factors.size(x - levels @ self.ones)

    def _balance(
        self, residual: np.ndarray, stored: np.ndarray, past: Past | None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The outflows, what each component's balance leaves over, and the size of the flow."""
        frame, rates = self.frame, past.rate * stored - past.history if past else 0 * residual
        whole, storing = residual + rates, np.abs(rates[frame.is_hat]).sum()
        sums = [-self._tests @ whole, frame.hats_of @ (whole * frame.is_free), [storing]]
        outflows, rest, (storing,) = np.split(
            total(frame.comm, np.concatenate(sums)), [len(self._tests), -1]
        )
        flow = max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * storing)
        return outflows.reshape(-1, len(rest)), rest, float(flow)

    def _boundary_values(self) -> np.ndarray:
        values = self.frame.fine.fixed_values()
        if self._boundary is None or anywhere(self.frame.comm, (values != self._boundary[0]).any()):
            self._boundary = values, self._lifted(values)
        if self._boundary[1] is None:
            raise ConvergenceError("the space lacks these boundary values")
        return self._boundary[1]

    def _lifted(self, values: np.ndarray) -> np.ndarray | None:
        found = self._lifting.coefficients(self.frame.learned.lifts, values)
        return None if found is None else self.frame.vector(*found)
