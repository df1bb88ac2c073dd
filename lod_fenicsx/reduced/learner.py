"""Collects accurate solutions, and builds a reduced model from them for as long as that pays.

An account is kept in units of one fine solve. A model costs a few of them, and earns one for each
solve that needs no check. Each fine solve adds a little too. So where nothing carries over, as at a
sharp front, new attempts become rare and the whole costs hardly more than the fine solves. No clock
is read, so a run decides the same each time and on every rank.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lod_fenicsx.forms.cell_form import FrozenData, Values
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.reduced.boundary import Lifting
from lod_fenicsx.reduced.checks import Checks
from lod_fenicsx.reduced.in_basis import training_states
from lod_fenicsx.reduced.model import ReducedModel
from lod_fenicsx.reduced.quadrature import Reference, Snapshot
from lod_fenicsx.reduced.space import Learned, LearnedSpace, Metric
from lod_fenicsx.reduced.term import Terms
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import factorization_package
from lod_fenicsx.runtime.progress import event

#: The largest number of learned functions at a vertex. A model's cost grows with its cube.
MOST_FUNCTIONS = 6
# The number of snapshots that are kept to train the quadrature. Each takes a fine vector.
_MOST_SNAPSHOTS = 5
#: A start within this share of the solution is good, and leaves nothing worth learning.
GOOD_START = 0.01
#: A good start saves this share of a fine solve.
GOOD_START_SAVING = 0.5
# Building a model costs this many fine solves, beside its factorization.
_MODEL_COST = 3.0
# A space gets no more functions than can be factored in the time of this many fine solves.
# Beside the paper's basis it may be more, since that basis has cost as much.
_DEAREST_FACTORIZATION, _DEAREST_IN_THE_BASIS = 10.0, 40.0
# Each fine solve credits the account with this. So models that never help add this share to a run.
_CREDIT_PER_SOLVE = 0.1
# The operations of a sparse LU factorization are about c (vertices)^p (functions at each)³. The
# last entry is the number of such operations for each unknown that take as long as a fine solve.
_FACTORIZATION = {1: (6, 1.0, 3000), 2: (40, 1.5, 3000), 3: (25, 2.0, 10_000)}
# The account opens with the work for this many unknowns, about a second's, or with a part of it if
# every solve is checked.
_OPENING_CREDIT = 1e6
# Python's own part of a solve takes as long as the work for this many unknowns.
_OVERHEAD = 20_000
# The paper's basis gets learned functions once it has lacked them this often, since they slow down
# every solve. As many solves without a check make up for one such case.
_OFTEN = 4


class Learner:
    """Keeps the snapshots, the space and the model of one equation. Its methods are collective.

    Args:
        terms: Compiles the parts of the equation, at first need.
        is_adaptive: Whether the model is to stand in for fine solves, or only to start them.

    Attributes:
        space: What has been learned so far, if anything.
        snapshots: The latest accurate solutions.
        basis: The paper's basis, if the space holds that in place of the hat functions.
        model: The present model, if there is one.
        checks: Says which reduced solutions must be checked.
    """

    def __init__(
        self, equation: Equation, terms: Callable[[], Terms], tolerance: float, is_adaptive: bool
    ) -> None:
        self._equation, self._fine = equation, equation.space
        self._compile = terms
        self.tolerance, self.is_adaptive = tolerance, is_adaptive
        self.space: LearnedSpace | None = None
        self.basis: Basis | None = None
        self.model: ReducedModel | None = None
        self.snapshots: list[Snapshot] = []
        self._unlearned, self._lacking = 0, 0.0
        self._functions: list[FrozenData] = []
        self.checks = Checks(self._fine.comm, tolerance, equation.is_linear)
        self._unknowns = self._fine.dof_counts[1]
        self._vertices = len(self._fine.hierarchy.topology.points)
        self._most = self._affordable()
        self._most *= factorization_package(self._fine.comm.size) is not None
        free = _OPENING_CREDIT / (self._unknowns + _OVERHEAD)
        modest = free / (9 if self._fine.pattern.dim == 3 else 3)
        self._account = 6 * self._cost(self._most) + free if is_adaptive else modest
        self._ample = max(self._account, self._cost(self._most) + free)

    @property
    def functions(self) -> int:
        """The number of learned functions."""
        return 0 if self.space is None else int(self.space.counts.sum())

    def suits_the_data(self) -> bool:
        """Whether the Functions beside u in the law are those of the latest snapshot.

        If not, the model is dropped: sampling could miss the place where they have changed.
        """
        if all(frozen.is_current() for frozen in self._functions):
            return True
        self.model = None
        return False

    def use(self, basis: Basis | None) -> None:
        """Go on in this basis, or with the hat functions. A change drops all learned functions."""
        if basis is not self.basis:
            self.basis, self.space, self.model = basis, None, None
            self._unlearned = min(len(self.snapshots), 1)
            self._account = max(self._account, self._cost(1))
            is_linear = self._equation.is_linear
            self.checks = Checks(self._fine.comm, self.tolerance, is_linear, basis is not None)

    def constants(self) -> Values:
        """Return a copy of the present values of the equation's constants."""
        return {c: np.array(c.value) for c in self._equation.residual.constants}

    def add_snapshot(self, u: np.ndarray, size: float) -> None:
        """Keep an accurate solution for the present data. It is learned with the next model."""
        # A model that only starts the solves is first built when it would have paid for itself.
        is_first = self.space is None and not self.is_adaptive
        self.earn(GOOD_START_SAVING if is_first else _CREDIT_PER_SOLVE)
        if self._most and size > self._fine.norms.rounding_seminorm(u):
            if self.is_adaptive and not (self._functions and self.suits_the_data()):
                in_u = self._terms.in_u
                self._functions = [FrozenData(t.residual, t.u, with_constants=False) for t in in_u]
                self.checks.distrust()
            new = Snapshot(u, size, self.constants())
            self.snapshots = [*self.snapshots[1 - _MOST_SNAPSHOTS :], new]
            self._unlearned = min(self._unlearned + 1, len(self.snapshots))
            self._lacking += 1

    def drop_model(self) -> None:
        """Do without a model until there are new snapshots, and the account can pay for one."""
        self.model = None

    def earn(self, solves: float) -> None:
        """Credit work that the model has saved."""
        self._account = min(self._account + solves, 2 * self._ample)
        self._lacking = max(self._lacking - solves / _OFTEN, 0.0)

    def renew(self, fewest_snapshots: int = 1) -> ReducedModel | None:
        """Return the model, built anew if there are snapshots to learn and the account allows."""
        known = 0 if self.space is None else self.space.counts.max()
        cost = self._cost(min(known + self._unlearned, self._most))
        may_wait = self.basis is not None and self.model is not None and self._lacking < _OFTEN
        is_due = self._unlearned and len(self.snapshots) >= fewest_snapshots and not may_wait
        if is_due and self._account >= cost:
            self._account -= cost
            self.model, self._lacking = None, 0.0
            with event("Learn"):
                self.model = model = self._build()
            if self.basis is not None:
                self.checks.distrust()
            elif self.is_adaptive:
                last = self.snapshots[-1]
                lost = model.coords.function(model.reference) - last.u
                if self._fine.norms.seminorms(lost)[0] > self.tolerance / 10 * last.size:
                    self.checks.distrust()
        return self.model

    def learned(self) -> Learned | None:
        """Return the learned space, with the snapshots that the next model would take in."""
        is_due = self._unlearned and (self.basis is None or self.space is None)
        space = self._extended()[0] if is_due else self.space
        return Learned(space, self.snapshots[-1].u) if space and self.snapshots else None

    def adopt(self, learned: Learned, basis: Basis | None = None) -> None:
        """Go on from what an earlier run has learned, beside this basis or the hat functions."""
        self.use(basis)
        self.model = None
        self.space = replace(learned.space, basis=basis) if learned.space.counts.any() else None
        self.snapshots, self._unlearned = [], 0
        self._account = self._ample
        self.add_snapshot(learned.latest, float(self._fine.norms.seminorms(learned.latest)[0]))

    @cached_property
    def _terms(self) -> Terms:
        return self._compile()

    @cached_property
    def _lifting(self) -> Lifting:
        return Lifting(self._fine)

    def _affordable(self) -> int:
        """Return the largest number of learned functions at a vertex."""
        dearest = _MODEL_COST + (_DEAREST_IN_THE_BASIS if self.basis else _DEAREST_FACTORIZATION)
        affordable = [k for k in range(1, MOST_FUNCTIONS + 1) if self._cost(k) <= dearest]
        return min(max(affordable, default=0), max(int(self._unknowns / self._vertices / 2), 1))

    def _cost(self, functions: int) -> float:
        factor, power, per_unknown = _FACTORIZATION[self._fine.pattern.dim]
        # A separator must be as many vertices wide as the functions reach.
        width = self._fine.components * (2 * self.basis.problems.layers + 1 if self.basis else 1)
        operations = factor * self._vertices**power * (width + functions) ** 3
        per_solve = per_unknown * self._fine.components * (self._unknowns + _OVERHEAD)
        return _MODEL_COST + operations / per_solve

    def _extended(self) -> tuple[LearnedSpace, np.ndarray]:
        fine, lifting = self._fine, self._lifting
        new = self.snapshots[-self._unlearned :]
        counts = np.zeros(self._vertices, np.int64)
        known = self.space.lifts if self.space and len(self.space.lifts) else lifting.first_lifts
        lifts = lifting.lifts_for(known, [snapshot.u[fine.fixed.indices] for snapshot in new[::-1]])
        old = self.space or LearnedSpace.from_rows(fine, counts, lifts, None, self.basis)
        if self.basis is not None and self.space is None:
            return old, np.zeros(0)
        least = self.tolerance / 2 if self.basis else min(self.tolerance, GOOD_START) / 50
        snapshots = [(s.u, s.size) for s in new]
        return old.extended(snapshots, lifts, self._metric, least, self._affordable())

    def _build(self) -> ReducedModel:
        space, learned = self._extended()
        self.space, self._unlearned = space, 0
        fine, lifting = self._fine, self._lifting
        *others, last = self.snapshots
        at_free_vertices = space.coarse_part(last.u) * ~fine.fixed.vertices
        x = space.vector(at_free_vertices, learned, np.zeros(len(space.lifts)))
        x += lifting.vector(space, last.u[fine.fixed.indices])
        functions = {key: value for one in self._functions for key, value in one.values.items()}
        reference = Reference(x, last.constants, functions)
        training = others if self.is_adaptive else []
        if self.basis is not None and not self._equation.is_linear:
            training = [*others, *training_states(self.basis, last)]
        return ReducedModel(self._terms, space, lifting, reference, training, self.tolerance)

    def _metric(self) -> Metric:
        """Add the H¹ seminorm, in which the error counts, and the energy that Galerkin lowers."""
        fine, equation = self._fine, self._equation
        last = self.snapshots[-1]

        def stiffness(cells: np.ndarray) -> np.ndarray:
            values = {**last.constants, equation.u: last.u[cells]}
            return equation.newton_stiffness.elements(cells, values)

        energy = np.zeros(())
        for cells in fine.hierarchy.chunks():
            u = fine.norms.without_offset(last.u[cells])[:, None]
            energy += np.vdot(u, fine.apply(stiffness(cells), u))
        energy = total(fine.comm, energy)
        fine.norms.compile_laplacian()
        if not 0 < energy < np.inf:
            return fine.norms.apply_laplacian
        return lambda cells, vectors: (
            fine.norms.apply_laplacian(cells, vectors)
            + last.size**2 / energy * fine.apply(stiffness(cells), vectors)
        )
