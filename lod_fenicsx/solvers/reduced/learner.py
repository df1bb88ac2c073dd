"""Collects accurate solutions, and builds a reduced model from them for as long as that pays.

An account is kept in units of one fine solve. A model costs a few of them, and earns one for each
solve that needs no check. Fine solves pay in a little too. So where nothing carries over, as at a
sharp front, new attempts become rare and the whole costs hardly more than the fine solves. No clock
is read, so a run decides the same each time and on every rank.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.forms.cell_form import FrozenData, Values
from lod_fenicsx.forms.equation import Equation
from lod_fenicsx.runtime.parallel import total
from lod_fenicsx.runtime.petsc_options import factorization_package
from lod_fenicsx.runtime.progress import event
from lod_fenicsx.solvers.reduced.boundary import Lifting
from lod_fenicsx.solvers.reduced.frame import Frame
from lod_fenicsx.solvers.reduced.model import Problem, Reduced, ReducedModel
from lod_fenicsx.solvers.reduced.schedule import Marks, Schedule
from lod_fenicsx.solvers.reduced.term import Lesson, Reference
from lod_fenicsx.spaces.learned import Compression, Learned, LearnedSpace

#: The largest number of learned functions at a vertex.
MOST_FUNCTIONS = 6
_MOST_LESSONS = 5
# A model costs so many fine solves, beside its factorization. That may cost up to `_DEAREST` more.
_PASSES, _DEAREST = 3.0, 10.0
#: What a start within a percent saves of a fine solve.
GOOD_START = 0.5
# What each fine solve pays in.
_TITHE = 0.1
# The operations of a sparse LU factorization are about c (vertices)^p (functions at each)³. The
# last entry is the number of such operations for each unknown that take as long as a fine solve.
_FACTORIZATION = {1: (6, 1.0, 3000), 2: (40, 1.5, 3000), 3: (25, 2.0, 10_000)}
# The account opens with the work for so many unknowns, about a second's, or with a part of it if
# every solve is checked. Below `_OVERHEAD` unknowns, the time of a solve is mostly Python's.
_FREE, _OVERHEAD = 1e6, 20_000


class Learner:
    """All methods are collective.

    Args:
        problem: Compiles the parts of the equation, at first need.
        is_adaptive: Whether the model is to stand in for fine solves, or only to start them.

    Attributes:
        space: What has been learned so far, if anything.
        lessons: The latest accurate solutions.
        model: The present model, if there is one.
    """

    def __init__(
        self,
        equation: Equation,
        problem: Callable[[], Problem],
        tolerance: float,
        is_adaptive: bool,
    ) -> None:
        self._equation, self._fine, self._compile = equation, equation.space, problem
        self._tolerance, self._is_adaptive = tolerance, is_adaptive
        self.space: LearnedSpace | None = None
        self.model: ReducedModel | None = None
        self.lessons: list[Lesson] = []
        self._unlearned = 0
        self._functions: list[FrozenData] = []
        self.schedule = Schedule(self._fine.comm, tolerance, equation.is_linear)
        self._unknowns = self._fine.dof_counts[1]
        self._vertices = len(self._fine.hierarchy.topology.points)
        room = self._unknowns / self._vertices
        affordable = [
            k for k in range(1, MOST_FUNCTIONS + 1) if self._cost(k) <= _PASSES + _DEAREST
        ]
        self._most = min(max(affordable, default=0), max(int(room / 2), 1))
        self._most *= factorization_package(self._fine.comm.size) is not None
        free = _FREE / (self._unknowns + _OVERHEAD)
        hardly_felt = free / (9 if self._fine.pattern.dim == 3 else 3)
        self._account = 6 * self._cost(self._most) + free if is_adaptive else hardly_felt
        self._ample = max(self._account, self._cost(self._most) + free)

    @property
    def functions(self) -> int:
        """How many have been learned."""
        return 0 if self.space is None else int(self.space.counts.sum())

    def suits_the_data(self) -> bool:
        """Whether the Functions beside u in the law are those of the latest lesson.

        If not, the model is dropped: sampling could miss the place where they have changed.
        """
        if all(frozen.is_current() for frozen in self._functions):
            return True
        self.model = None
        return False

    def constants(self) -> Values:
        """A copy of the present values of the equation's constants."""
        return {
            constant: np.array(constant.value) for constant in self._equation.residual.constants
        }

    def teach(self, u: np.ndarray, size: float) -> None:
        """Keep an accurate solution for the present data. It is learned with the next model."""
        # A model that only starts the solves is first built when it would have paid for itself.
        self.earn(GOOD_START if self.space is None and not self._is_adaptive else _TITHE)
        if self._most and size > self._fine.rounding_seminorm(u):
            if self._is_adaptive and not (self._functions and self.suits_the_data()):
                terms = [term for term in (self._problem.residual, self._problem.storage) if term]
                self._functions = [FrozenData(t.residual, t.u, with_constants=False) for t in terms]
                self.schedule.distrust()
            self.lessons = [*self.lessons[1 - _MOST_LESSONS :], Lesson(u, size, self.constants())]
            self._unlearned = min(self._unlearned + 1, len(self.lessons))

    def earn(self, solves: float) -> None:
        """Credit work that the model has saved."""
        self._account = min(self._account + solves, 2 * self._ample)

    def renew(self, least_lessons: int = 1) -> ReducedModel | None:
        """The model. It is built anew if there are lessons to learn and the account allows it."""
        known = 0 if self.space is None else self.space.counts.max()
        cost = self._cost(min(known + self._unlearned, self._most))
        if self._unlearned and len(self.lessons) >= least_lessons and self._account >= cost:
            self._account -= cost
            self.model = None
            with event("Learn"):
                self.model = model = self._build()
            if self._is_adaptive:
                last = self.lessons[-1]
                lost = self._fine.seminorms(model.frame.function(model.reference) - last.u)[0]
                if lost > self._tolerance / 10 * last.size:
                    self.schedule.distrust()
        return self.model

    def learned(self) -> Learned | None:
        """All that has been learned, with the lessons that the next model would take in."""
        space = self._taught()[0] if self._unlearned else self.space
        return Learned(space, self.lessons[-1].u) if space and self.lessons else None

    def adopt(self, learned: Learned) -> None:
        """Go on from what an earlier run has learned."""
        self.space, self.model, self.lessons, self._unlearned = learned.space, None, [], 0
        self._account = self._ample
        self.teach(learned.latest, float(self._fine.seminorms(learned.latest)[0]))

    def marks(self, found: Reduced, gauge: np.ndarray) -> Marks:
        """What the schedule compares solutions by."""
        # The vertices alone would show nothing of u where they are fixed.
        fine, problem, each = self._fine, self._problem, gauge.shape[1] // self._fine.components
        units = np.tile(np.eye(fine.components), each)
        means = gauge @ units.T / each
        marks = [(gauge - means @ units).ravel(), means.ravel(), found.load]
        # A constant of the law counts by its own relative change. One rank speaks for it.
        for term in (problem.residual, problem.storage):
            for constant in term.residual.constants if term else ():
                marks.append(np.ravel(constant.value) * (fine.comm.rank == 0))
        return marks

    @cached_property
    def _problem(self) -> Problem:
        return self._compile()

    @cached_property
    def _lifting(self) -> Lifting:
        return Lifting(self._fine)

    def _cost(self, functions: int) -> float:
        factor, power, per_unknown = _FACTORIZATION[self._fine.pattern.dim]
        operations = factor * self._vertices**power * (self._fine.components + functions) ** 3
        return _PASSES + operations / (
            per_unknown * self._fine.components * (self._unknowns + _OVERHEAD)
        )

    def _taught(self) -> tuple[LearnedSpace, np.ndarray]:
        fine, lifting, new = self._fine, self._lifting, self.lessons[-self._unlearned :]
        counts = np.zeros(self._vertices, np.int64)
        old = self.space or LearnedSpace.from_rows(fine, counts, lifting.first_lifts)
        known = old.lifts if len(old.lifts) else lifting.first_lifts
        lifts = lifting.lifts_for(known, [lesson.u[fine.fixed_places] for lesson in new[::-1]])
        compression = Compression(self._metric, min(self._tolerance, 0.01) / 50, self._most)
        return old.taught([(lesson.u, lesson.size) for lesson in new], lifts, compression)

    def _build(self) -> ReducedModel:
        self.space, learned = self._taught()
        fine, frame, self._unlearned = self._fine, Frame(self.space), 0
        *others, last = self.lessons
        lifted = self._lifting.coefficients(self.space.lifts, last.u[fine.fixed_places])
        if lifted is None:
            raise ConvergenceError("the space lacks the boundary values of its own lesson")
        x = frame.vector(fine.at_vertices(last.u), lifted[1], learned)
        functions = {key: value for one in self._functions for key, value in one.values.items()}
        reference = Reference(x, last.constants, functions)
        training = others if self._is_adaptive else []
        return ReducedModel(
            self._problem, frame, self._lifting, reference, training, self._tolerance
        )

    def _metric(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The H¹ seminorm, in which the error counts, plus the energy, which Galerkin minimizes."""
        fine, last, equation = self._fine, self.lessons[-1], self._equation

        def stiffness(cells: np.ndarray) -> np.ndarray:
            return equation.newton_stiffness.elements(
                cells, {**last.constants, equation.u: last.u[cells]}
            )

        energy = np.zeros(())
        for cells in fine.hierarchy.chunks():
            u = fine.without_offset(last.u[cells])[:, None]
            energy += np.vdot(u, fine.apply(stiffness(cells), u))
        energy = total(fine.comm, energy)
        fine.compile_laplacian()
        if not 0 < energy < np.inf:
            return fine.apply_laplacian
        return lambda cells, vectors: (
            fine.apply_laplacian(cells, vectors)
            + last.size**2 / energy * fine.apply(stiffness(cells), vectors)
        )
