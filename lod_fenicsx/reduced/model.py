"""The Galerkin solve in a learned space: Φᵀ F(Φx) + rate Φᵀ S(Φx) = history.

The storage S is there only in a time step. The steps use an old factorization with Anderson mixing,
as `CoarseNewton` does, but stop as soon as the tolerance allows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl

from lod_fenicsx.convergence.anderson import AndersonMixing
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms import parts
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.nonlinear.outflows import CLOSED, SMALL_FLOW
from lod_fenicsx.reduced.boundary import Lifting
from lod_fenicsx.reduced.checks import Features
from lod_fenicsx.reduced.coordinates import Coordinates
from lod_fenicsx.reduced.factors import RATE_DRIFT, STEPS_PER_FACTORIZATION, Factors
from lod_fenicsx.reduced.load import Load, ReducedLoad
from lod_fenicsx.reduced.term import ReducedTerm, Reference, Snapshot, Term
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.progress import event

#: Φᵀ F and Φᵀ S.
Tested = tuple[np.ndarray, np.ndarray]
Evaluate = Callable[[np.ndarray], Tested]


@dataclass(frozen=True)
class Terms:
    """The compiled parts of an equation. Without a `load`, that is a part of `residual`."""

    residual: Term
    load: Load | None = None
    storage: Term | None = None

    @property
    def in_u(self) -> list[Term]:
        """Those that depend on u."""
        return [term for term in (self.residual, self.storage) if term]


def split_terms(equation: Equation, F: ufl.Form) -> Terms:
    """A lowered form with its load set apart. Its Jacobian is the equation's. Collective."""
    rest, load = parts.split_load(F, equation.u)
    term = Term.of(equation, rest, equation.jacobian)
    return Terms(term, None if load.empty() else Load(load, equation.compile(load)))


def steady_terms(equation: Equation, is_sampled: bool) -> Terms:
    """Those of a steady equation. Only a sampled model needs forms of its own. Collective."""
    if is_sampled:
        return split_terms(equation, equation.form)
    return Terms(Term(equation.u, equation.residual, equation.jacobian))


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
    """An equation in one learned space. Its methods are collective.

    Args:
        reference: The latest snapshot.
        snapshots: The others, on which the quadrature is trained.
    """

    def __init__(
        self,
        terms: Terms,
        coords: Coordinates,
        lifting: Lifting,
        reference: Reference,
        snapshots: Sequence[Snapshot],
        tolerance: float,
    ) -> None:
        self.coords, self.reference, self._lifting = coords, reference.x, lifting
        self._tolerance = tolerance
        self._constants = [c for term in terms.in_u for c in term.residual.constants]
        self._terms = [ReducedTerm(coords, t, reference, snapshots, tolerance) for t in terms.in_u]
        self._residual = self._terms[0]
        self._load = terms.load and ReducedLoad(coords, terms.load)
        tests = [self._lifted(values) for values in lifting.indicators]
        self._tests = np.array(tests).reshape(len(tests), len(self.reference))
        count = coords.fine.components
        by_component = self._tests.reshape(len(tests) // count, count, len(self.reference))
        #: The coefficients of the function 1 in each component.
        self.ones = by_component.sum(axis=0) + coords.is_free * coords.hats_of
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
        coords, empty = self.coords, np.zeros(0)
        load, sketch = self._load(functions_may_change) if self._load else (0.0, empty)

        def terms(x: np.ndarray) -> Tested:
            if is_sampled:
                values = [term(x) for term in self._terms]
            else:
                u = coords.function(x)
                values = [coords.tested(term.vectors(u)) for term in self._terms]
            return values[0] + load, values[1] if past else empty

        with event("Reduced"):
            mode = "sampled" if is_sampled else "exact"
            x, (residual, stored), norms = self._iterate(start, terms, past, accuracy, mode)
        outflows, rest, flow = self._balance(residual, stored, past)
        # What the iteration has left of the balance goes to the outflows, in their own proportions.
        shares = (np.abs(outflows) + 1e-300) * coords.fine.fixed.has_outflow
        outflows = (outflows - rest * shares / shares.sum(axis=0).clip(min=1e-300)).ravel()
        assert self._boundary is not None
        sink = coords.dot(self.ones, residual)
        return Reduced(x, self._boundary[0], outflows, stored, sink, flow, sketch, norms)

    def function(self, found: Reduced) -> np.ndarray:
        """The fine form of a solution, whose Dirichlet values are exact to the last digit."""
        u = self.coords.function(found.x)
        u[self.coords.fine.fixed.indices] = found.fixed_values
        return u

    def features(self, found: Reduced, gauge: np.ndarray) -> Features:
        """What `Checks` compares a solution by, given its values at the gauge nodes."""
        # The vertices alone would show nothing of u where they are fixed.
        fine = self.coords.fine
        each = gauge.shape[1] // fine.components
        units = np.tile(np.eye(fine.components), each)
        means = gauge @ units.T / each
        # A constant of the law counts by its own relative change. Only rank 0 adds it to the sums.
        constants = [np.ravel(c.value) * (fine.comm.rank == 0) for c in self._constants]
        return [(gauge - means @ units).ravel(), means.ravel(), found.load, *constants]

    def improve(self, u: np.ndarray, accuracy: float) -> np.ndarray:
        """u plus the function of the space that makes it a Galerkin solution, without sampling."""
        coords, fine = self.coords, self.coords.fine
        start = self._lifted(u[fine.fixed.indices])
        if start is None:
            raise ConvergenceError("the space lacks these boundary values")
        start = np.where(coords.is_free, self.reference, start)
        last = u

        def terms(x: np.ndarray) -> Tested:
            nonlocal last
            has_moved = anywhere(coords.comm, (x != start).any())
            last = u + coords.function(x - start) if has_moved else u
            return coords.tested(self._residual.vectors(last)), np.zeros(0)

        with event("Reduced"):
            self._iterate(start, terms, None, accuracy, "start")
        last[fine.fixed.indices] = fine.fixed.values()
        return last

    def drift(self, x: np.ndarray, residual: np.ndarray, duration: float) -> np.ndarray | None:
        """The error that a fine residual causes within the space, if it lasts that long.

        Sampling errors are smooth, so they build up over many time steps. One long step shows how
        far. There are none, and the result is None, if nothing is sampled.
        """
        if all(term.is_exact for term in self._terms):
            return None
        coords = self.coords
        if self._long_step is None or self._long_step.rate * duration > RATE_DRIFT**3:
            self._long_step = self._factor(x, 1 / duration)
        return coords.function(self._long_step.solve(coords.tested(residual)))

    def _iterate(
        self, start: np.ndarray, terms: Evaluate, past: Past | None, accuracy: float, mode: str
    ) -> tuple[np.ndarray, Tested, tuple[float, ...]]:
        """The solution, its terms and the residual norms.

        Args:
            mode: "sampled", "exact", or "start" for a few exact steps that ignore the balance.
        """
        coords, rate = self.coords, past.rate if past else 0.0
        x, norms = np.where(coords.is_free, start, self._boundary_values()), list[float]()
        factors, mixing = self._factors, AndersonMixing(coords.comm)
        if factors is not None and not factors.suits(rate):
            factors = None
        period = STEPS_PER_FACTORIZATION
        for count in range(period - 1 if mode == "start" else 3 * period + 1):
            values = terms(x)
            residual = values[0] + (rate * values[1] - past.history if past else 0.0)
            if factors is None or count % period == period - 1:
                self._factors = None
                self._factors = factors = self._factor(x, rate)
                mixing.clear()
            step = factors.solve(residual)
            norms.append(math.sqrt(abs(coords.dot(step, residual))))
            if not norms[-1] <= 10 * norms[0] or not math.isfinite(norms[-1]):
                break
            if count == 1:
                factors.contraction = max(norms[1] / (norms[0] or 1.0), 0.01)
            noise, noise_of_sum = factors.rounding(x)
            allowed = max(accuracy * self._size(factors, x), noise)
            if mode == "sampled" and norms[-1] * min(2 * factors.contraction, 1) <= allowed:
                # One more step will do, and its effect is known well enough without sampling.
                # The assumed contraction rises by 10% at each use, so that it is measured again.
                factors.contraction = min(1.1 * factors.contraction, 1.0)
                changes = [coords.times(matrix, step) for matrix in factors.matrices]
                after = values[0] - changes[0], values[1] - changes[1] if past else values[1]
                if self._is_closed(after, past, noise_of_sum):
                    return x - step, after, tuple(norms)
            is_small = norms[-1] <= allowed
            if is_small and (mode == "start" or self._is_closed(values, past, noise_of_sum)):
                return x, values, tuple(norms)
            factors.further_steps += mode == "sampled" and not self._residual.is_exact
            x = x - mixing.mix(x * factors.scales, step * factors.scales) / factors.scales
        self._factors = None
        raise ConvergenceError("the solve in the learned space has failed")

    def _factor(self, x: np.ndarray, rate: float) -> Factors:
        return Factors(self.coords, [term.jacobian(x) for term in self._terms], rate)

    def _is_closed(self, values: Tested, past: Past | None, noise: float) -> bool:
        outflows, rest, flow = self._balance(*values, past)
        shares = np.where(outflows.any(axis=0), self._tolerance / 10, CLOSED if past else np.inf)
        return not flow or bool((np.abs(rest) <= np.maximum(shares * flow, noise)).all())

    def _size(self, factors: Factors, x: np.ndarray) -> float:
        """The energy of Φx, without its mean."""
        levels = self.coords.dot(self.coords.hats_of, x) / len(self.coords.learned.counts)
        return factors.size(x - levels @ self.ones)

    def _balance(
        self, residual: np.ndarray, stored: np.ndarray, past: Past | None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The outflows, what each component's balance leaves over, and the size of the flow."""
        coords = self.coords
        rates = past.rate * stored - past.history if past else 0 * residual
        whole, storing = residual + rates, np.abs(rates[coords.is_hat]).sum()
        sums = [-self._tests @ whole, coords.hats_of @ (whole * coords.is_free), [storing]]
        totals = total(coords.comm, np.concatenate(sums))
        outflows, rest, (storing,) = np.split(totals, [len(self._tests), -1])
        flow = max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * storing)
        return outflows.reshape(-1, len(rest)), rest, float(flow)

    def _boundary_values(self) -> np.ndarray:
        values, comm = self.coords.fine.fixed.values(), self.coords.comm
        if self._boundary is None or anywhere(comm, (values != self._boundary[0]).any()):
            self._boundary = values, self._lifted(values)
        if self._boundary[1] is None:
            raise ConvergenceError("the space lacks these boundary values")
        return self._boundary[1]

    def _lifted(self, values: np.ndarray) -> np.ndarray | None:
        found = self._lifting.coefficients(self.coords.learned.lifts, values)
        return None if found is None else self.coords.vector(*found)
