"""The Galerkin solve in a learned space, with its boundary values and its balance of outflows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.convergence.loop import NewtonLoop
from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.nonlinear.outflows import CLOSED, SMALL_FLOW
from lod_fenicsx.reduced.boundary import Lifting
from lod_fenicsx.reduced.checks import Features
from lod_fenicsx.reduced.in_basis import LocalLoads, magnitudes
from lod_fenicsx.reduced.load import ReducedLoad
from lod_fenicsx.reduced.newton import (
    RATE_DRIFT,
    EnergyRule,
    Flows,
    Past,
    ReducedJacobian,
    ReducedSystem,
    Tested,
    storage_rates,
)
from lod_fenicsx.reduced.quadrature import SAMPLES_PER_VERTEX, ReducedTerm, Reference, Snapshot
from lod_fenicsx.reduced.space import LearnedSpace
from lod_fenicsx.reduced.term import Terms
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.petsc_options import PetscOptions
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.spaces.coordinates import Ansatz, Coordinates

_OPTIONS = PetscOptions("lod_learned_")
# The paper's basis alone has one function at each vertex, whose integrals few samples can match.
_SAMPLES_IN_THE_BASIS = 2


@dataclass(frozen=True)
class Reduced:
    """A solution in the learned space.

    Attributes:
        fixed_values: The Dirichlet values.
        stored: Φᵀ S, in a time step.
        sink: F(u; 1), which is all that leaves the domain except through Dirichlet conditions.
        flow: The size against which the errors of outflows are measured.
        load: A sketch of the load. In the paper's basis it is the fine vector, flattened.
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


def _closed_balance(
    coords: Coordinates,
    tests: np.ndarray,
    tolerance: float,
    past: Past | None,
    terms: Tested,
    noise: float,
) -> Flows | None:
    """Return the flows, if the imbalance is small beside the flow or below the noise. Collective.

    Args:
        tests: The coefficients of the test function ψ of each outflow.
    """
    rates = storage_rates(terms, past)
    whole, storing = terms[0] + rates, np.abs(rates[coords.is_hat]).sum()
    sums = [-tests @ whole, coords.hats_of @ (whole * coords.is_free), [storing]]
    totals = total(coords.fine.comm, np.concatenate(sums))
    imbalance = totals[len(tests) : -1]
    outflows = totals[: len(tests)].reshape(-1, len(imbalance))
    flow = float(max(np.abs(outflows).max(initial=0.0), SMALL_FLOW * totals[-1]))
    shares = np.where(outflows.any(axis=0), tolerance / 10, CLOSED if past else np.inf)
    is_closed = not flow or (np.abs(imbalance) <= np.maximum(shares * flow, noise)).all()
    return (outflows, imbalance, flow) if is_closed else None


class ReducedModel:
    """An equation in one learned space. Its methods are collective.

    Args:
        reference: The latest snapshot.
        snapshots: The earlier snapshots, on which the quadrature is trained.

    Attributes:
        ones: The coefficients of the function 1 in each component.
        basis: The paper's basis, if the space holds that.
    """

    def __init__(
        self,
        terms: Terms,
        space: LearnedSpace,
        lifting: Lifting,
        reference: Reference,
        snapshots: Sequence[Snapshot],
        tolerance: float,
    ) -> None:
        self._space, self._lifting = space, lifting
        no_coefficients = np.zeros(len(space.span.layout.vertices))
        self.coords = coords = Coordinates(Ansatz(space.span, space.fine.zeros(), no_coefficients))
        self.reference = reference.x
        self._constants = [c for term in terms.in_u for c in term.residual.constants]
        self.basis = basis = space.basis
        samples = _SAMPLES_IN_THE_BASIS if basis and not space.counts.any() else SAMPLES_PER_VERTEX
        self._terms = [
            ReducedTerm(coords, t, reference, snapshots, tolerance, samples) for t in terms.in_u
        ]
        self._load = ReducedLoad(coords, *terms.load, basis is None) if terms.load else None
        self._local_loads = LocalLoads(basis, tolerance) if basis and terms.load else None
        tests = np.array([lifting.vector(space, values) for values in lifting.indicators])
        tests, count = tests.reshape(len(tests), len(reference.x)), space.fine.components
        self._balance = partial(_closed_balance, coords, tests, tolerance)
        by_component = tests.reshape(len(tests) // count, count, len(reference.x))
        self.ones = by_component.sum(axis=0) + coords.is_free * coords.hats_of
        # `EnergyRule` judges a step before it is taken, which rules out a line search.
        self._loop = NewtonLoop(space.fine.comm, _OPTIONS, self._choose_solver, line_search="basic")
        self._loop.resize(coords.projection.zero_matrix())
        self._boundary: tuple[np.ndarray, np.ndarray] | None = None
        self._jacobian: ReducedJacobian | None = None
        self._long_step: tuple[float, PETSc.KSP] | None = None

    @property
    def storage(self) -> ReducedTerm:
        """The storage term S, in the model of a time step."""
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
        taken: np.ndarray | float = 0.0,
    ) -> Reduced:
        """Return the solution, to a relative `accuracy` in the energy norm.

        Args:
            is_sampled: If False, the residual is integrated on every fine cell.
            taken: A coarse vector that is added to the residual.

        Raises:
            ConvergenceError: The iteration has failed, or the space lacks the boundary values.
        """
        coords, empty = self.coords, np.zeros(0)
        load, sketch = self._load(functions_may_change) if self._load else (0.0, empty)
        cheapest = [term.quadrature() for term in self._terms]
        quadratures = cheapest if is_sampled else [t.full_quadrature(coords) for t in self._terms]

        def evaluate(x: np.ndarray) -> Tested:
            residual, *stored = (quadrature.residual(x) for quadrature in quadratures)
            return [residual + load + taken, *stored]

        system = ReducedSystem(coords, evaluate, cheapest, past, self._jacobian)
        balance = partial(self._balance, past)
        # A Jacobian for one load is no better for the next, unrelated one.
        counts_steps = is_sampled and not self._terms[0].is_exact and self.basis is None
        rule = EnergyRule(system, accuracy, self.ones, balance, is_sampled, counts_steps)
        x, terms, (outflows, imbalance, flow) = self._iterate(system, rule, start)
        # The imbalance that the iteration has left goes to the outflows, in their own proportions.
        shares = (np.abs(outflows) + 1e-300) * coords.fine.fixed.has_outflow
        outflows = (outflows - imbalance * shares / shares.sum(axis=0).clip(min=1e-300)).ravel()
        assert self._boundary is not None
        sink, stored = coords.dot(self.ones, terms[0]), terms[1] if past else empty
        return Reduced(x, self._boundary[0], outflows, stored, sink, flow, sketch, (*rule.norms,))

    def function(self, found: Reduced) -> np.ndarray:
        """Return a solution's fine function, whose Dirichlet values are exact to the last digit."""
        u = self.coords.function(found.x)
        u[self.coords.fine.fixed.indices] = found.fixed_values
        return u

    def with_local_loads(
        self, found: Reduced, accuracy: float
    ) -> tuple[Reduced, np.ndarray | float]:
        """Return a solution in the paper's basis beside the correctors of concentrated loads."""
        if self.basis is None or self._local_loads is None:
            return found, 0.0
        load = -found.load.reshape(self.coords.fine.dofs.shape)
        if (local := self._local_loads(load, self.coords.gauge(found.x))) is None:
            return found, 0.0
        # Learned functions would otherwise take up the same part of the load again.
        taken = self.coords.tested(self.basis.linearization.apply(local))
        return self.solve(found.x, accuracy, functions_may_change=False, taken=taken), local

    def features(self, found: Reduced, gauge: np.ndarray) -> Features:
        """Return what `Checks` compares a solution by, given its values at the gauge nodes."""
        fine = self.coords.fine
        # A constant of the law counts by its own relative change. Only rank 0 adds it to the sums.
        constants = [np.ravel(c.value) * (fine.comm.rank == 0) for c in self._constants]
        if self.basis is not None:
            return [*magnitudes(self.basis, gauge, found.load), *constants]
        # The vertices alone would show nothing of u where they are fixed.
        each = gauge.shape[1] // fine.components
        units = np.tile(np.eye(fine.components), each)
        means = gauge @ units.T / each
        return [(gauge - means @ units).ravel(), means.ravel(), found.load, *constants]

    def improve(self, u: np.ndarray, accuracy: float) -> np.ndarray:
        """Return u plus the function of the space that makes it an unsampled Galerkin solution."""
        coords, term, fixed = self.coords, self._terms[0], self.coords.fine.fixed
        lifted = self._lifting.vector(self._space, u[fixed.indices])
        start = np.where(coords.is_free, self.reference, lifted)
        full = term.full_quadrature(
            Coordinates(replace(coords.ansatz, offset=u), coords.projection)
        )
        system = ReducedSystem(
            coords, lambda x: [full.residual(x - start)], [term.quadrature()], None, self._jacobian
        )
        self._iterate(system, EnergyRule(system, accuracy, self.ones), start)
        better = full.u
        better[fixed.indices] = fixed.values()
        return better

    def drift(self, x: np.ndarray, residual: np.ndarray, duration: float) -> np.ndarray | None:
        """Return the error that a fine residual causes within the space, if it lasts that long.

        Sampling errors are smooth, so they build up over many time steps. One long step shows how
        far. If nothing is sampled, there are no such errors, and the result is None.
        """
        if all(term.is_exact for term in self._terms):
            return None
        coords, comm = self.coords, self.coords.fine.comm
        if self._long_step is None or self._long_step[0] * duration > RATE_DRIFT**3:
            quadratures = [term.quadrature() for term in self._terms]
            ksp = PETSc.KSP().create(comm)
            ksp.setOptionsPrefix(_OPTIONS.prefix)
            ksp.setOperators(ReducedJacobian(coords, quadratures, x, 1 / duration).matrix())
            self._choose_solver(ksp)
            _OPTIONS.run(ksp, ksp.getPC().setUp)
            if anywhere(comm, ksp.getPC().getFailedReason()):
                raise ConvergenceError("the matrix of the learned space is singular")
            self._long_step = 1 / duration, ksp
        load = coords.tested(residual) * coords.is_free
        return coords.function(coords.projection.times(self._long_step[1].getPC(), load))

    def _choose_solver(self, ksp: PETSc.KSP) -> None:
        # On one rank, PETSc's own triangular solves are faster than those of MUMPS. In 3D the
        # factorization counts for more, and there MUMPS is several times faster.
        is_petsc = ksp.comm.size == 1 and self.coords.fine.pattern.dim < 3
        _OPTIONS.choose_solver(ksp, "lu", package="petsc" if is_petsc else None)

    def _iterate(
        self, system: ReducedSystem, rule: EnergyRule, start: np.ndarray
    ) -> tuple[np.ndarray, Tested, Flows]:
        """Run the loop from `start` with the present boundary values, and return its solution."""
        fine = self.coords.fine
        with event("Reduced"):
            values = fine.fixed.values()
            if self._boundary is None or anywhere(fine.comm, (values != self._boundary[0]).any()):
                self._boundary = values, self._lifting.vector(self._space, values)
            start = np.where(self.coords.is_free, start, self._boundary[1])
            self._jacobian = None
            self._loop.solve(system, rule, start, reuse=True)
        if rule.solution is None:
            raise ConvergenceError("the solve in the learned space has failed")
        self._jacobian = system.linearized
        return rule.solution
