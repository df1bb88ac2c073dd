"""The steps that a run has taken, with their data, so that an adjoint can go through them."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.forms.cell_form import array_of, shares_values
from lod_fenicsx.runtime.memory import spare_bytes
from lod_fenicsx.runtime.parallel import anywhere, largest
from lod_fenicsx.solver.solver import Solver
from lod_fenicsx.stepping.clock import Clock
from lod_fenicsx.stepping.fine_steps import FineSteps, Step
from lod_fenicsx.stepping.levels import Bdf, extrapolate
from lod_fenicsx.stepping.state import State

# The recorded solutions may take this share of the spare memory.
_RECORD_SHARE = 0.25
VARIES = (
    "has changed during the run, so it is no single parameter. Write it as a formula of the time, "
    "and take that formula's Constants as controls."
)


class Solved(NamedTuple):
    """The solution of a step, and the `FineSolver.held_sides` that go with it."""

    u: np.ndarray
    sides: np.ndarray | None


@dataclass(frozen=True)
class Taken:
    """What defines one step. The initial values are step 0, which has no formula.

    Attributes:
        constants: The values of all Constants.
        functions: The values that the Functions had when the user last set them between advances.
        checksums: One for each Function, after `set_data` has set those that it sets.
        flow, scale: The sizes by which the step's solve was judged.
    """

    time: float
    data_time: float
    formula: Bdf | None
    constants: list[np.ndarray]
    functions: list[np.ndarray]
    checksums: list[int]
    flow: float
    scale: float


class Record:
    """Keeps all steps, but only as many solutions as fit in the memory. It is collective.

    Of the other solutions it keeps *checkpoints*: two consecutive ones at even distances. The steps
    between them are solved again when they are needed.

    Attributes:
        ends: The number of steps at the end of each advance.
    """

    def __init__(self, solver: Solver, fine: FineSteps, clock: Clock, state: State) -> None:
        self._solver, self._fine, self._clock = solver, fine, clock
        form, bounds = clock.unhoisted(solver.equation.form), solver.task.bounds
        data = [*form.coefficients(), *form.constants(), *solver.equation.form.constants()]
        data += [clock.time, *((bounds.lower, bounds.upper) if bounds else ())]
        # A Dirichlet condition shows only the C++ object of its value, so those stand for all.
        found = [one._cpp_object for one in data if isinstance(one, fem.Function | fem.Constant)]
        found = list({id(one): one for one in found + [bc.g for bc in solver.task.bcs]}.values())
        found = [one for one in found if one is not solver.equation.u._cpp_object]
        self._functions = [one for one in found if hasattr(one, "x")]
        self._constants = [one for one in found if not hasattr(one, "x")]
        self._given = [array_of(one).copy() for one in self._functions]
        self._checksums = _checksums(self._functions)
        comm, level_bytes = solver.space.comm, 9 * state.levels[-1].u.size + 1
        room = np.array(_RECORD_SHARE * spare_bytes(comm) / level_bytes)
        self._room, self._stride = int(-largest(comm, -room)), 1
        self._steps: list[Taken] = []
        self._solved: dict[int, Solved] = {}
        self._left: list[int] | None = None
        self._in_place: list[np.ndarray] | None = None
        self.ends: list[int] = []
        self.add(state, state.time)

    @property
    def count(self) -> int:
        """The number of steps."""
        return len(self._steps) - 1

    def begin_advance(self) -> None:
        """Copy the Functions that the user has changed since the last advance."""
        before, self._checksums = self._checksums, _checksums(self._functions)
        rows = zip(self._functions, self._given, before, self._checksums, strict=True)
        self._given = [given if a == b else array_of(f).copy() for f, given, a, b in rows]
        self._left = None

    def add(self, state: State, data_time: float) -> None:
        """Record the step that has led to a state, in the place of any that were taken back."""
        self._cut(state.steps - 1)
        if self._clock.set_data is not None:
            self._checksums = _checksums(self._functions)
        level, constants = state.levels[-1], [array_of(one).copy() for one in self._constants]
        flow = state.levels[-2].flow if state.steps else 0.0
        data = constants, self._given, self._checksums, flow, float(np.max(state.pace.scale))
        self._steps.append(Taken(level.time, data_time, state.formula, *data))
        if len(self._solved) >= max(self._room / 2, 8) and self._stride > 1:
            self._thin_out(2 * self._stride)
        elif len(self._solved) >= max(self._room, 8):
            self._thin_out(8)
        if self._is_checkpoint(state.steps):
            self._solved[state.steps] = Solved(level.u, self._solver.methods.fine.held_sides())

    def end_advance(self, state: State, is_done: bool) -> None:
        """Note where an advance has left the run and the data."""
        self._cut(state.steps)
        self.ends += [state.steps] * is_done
        self._checksums = _checksums(self._functions)
        self._left = self._present()

    def check_current(self) -> None:
        """Refuse a gradient after a change of the data, u or the time."""
        if anywhere(self._solver.space.comm, self._present() != self._left):
            raise InputError(
                "The data, u or the time has changed since the last advance. Ask for the gradient "
                "before that change, or run the steps again."
            )

    def holds(self, terminal: Any) -> bool:
        """Whether the values of a Function or Constant are recorded."""
        return any(shares_values(one, terminal) for one in self._functions + self._constants)

    def check_constant(self, terminal: Any, name: str) -> None:
        """Refuse a control that has had different values in different steps."""
        values = set[Any]()
        for k in (k for k, one in enumerate(self._constants) if shares_values(one, terminal)):
            values = {step.constants[k].tobytes() for step in self._steps}
        for k in (k for k, one in enumerate(self._functions) if shares_values(one, terminal)):
            values = {step.checksums[k] for step in self._steps}
        if anywhere(self._solver.space.comm, len(values) > 1) or terminal is self._clock.time:
            raise InputError(f"{name} {VARIES}")

    @contextmanager
    def replayed(
        self, last: int, accuracy: float, is_forward: bool = False
    ) -> Iterator[Iterator[tuple[Any, ...]]]:
        """Give the steps from `last` back to 0, or forward, each with its data. Then restore all.

        A step comes as its number, its formula, and the two parts of `Solved`.

        Args:
            accuracy: The relative error of a step that is solved again.
        """
        fine, data = self._solver.methods.fine, self._functions + self._constants
        kept, sides = [array_of(one).copy() for one in data], fine.held_sides()
        self._in_place = None
        try:
            yield (self._forwards if is_forward else self._backwards)(last, accuracy)
        finally:
            self._write(data, kept)
            self._clock.set(self._steps[-1].time)
            self._write(data, kept)
            fine.hold_sides(sides)
            # The Jacobian is that of an early step.
            fine.tangent.move(math.inf)

    def _backwards(self, last: int, accuracy: float) -> Iterator[tuple[Any, ...]]:
        known = dict(self._solved)
        for n in range(last, -1, -1):
            if n not in known:
                self._solve_again(known, n, accuracy)
            self._restore(n)
            yield n, self._steps[n].formula, *known.pop(n)

    def _forwards(self, last: int, accuracy: float) -> Iterator[tuple[Any, ...]]:
        known = dict(self._solved)
        for n in range(last + 1):
            if n not in known:
                self._solve_again(known, n, accuracy)
            self._restore(n)
            yield n, self._steps[n].formula, *known[n]
            known.pop(n - 2, None)

    def _solve_again(self, known: dict[int, Solved], last: int, accuracy: float) -> None:
        """Solve up to a step from the checkpoint before it.

        If not all of those solutions fit, the last ones are kept, and new checkpoints at distances
        that double. So the work grows only with the logarithm of the number of steps.
        """
        first = max(n for n in known if n < last and (n == 0 or n - 1 in known))
        levels, stored = [known[n] for n in range(max(first - 1, 0), first + 1)], []
        for n, level in enumerate(levels, first + 1 - len(levels)):
            self._restore(n)
            stored.append(self._fine.storage(level.u))
        for n in range(first + 1, last + 1):
            self._restore(n)
            levels = [levels[-1], self._solve(n, levels, stored, accuracy)]
            stored = [stored[-1], self._fine.storage(levels[-1].u)]
            distance = last - n
            is_halfway = distance.bit_count() == 1 or (distance - 1).bit_count() == 1
            if distance < self._room // 2 or distance == 0 or is_halfway:
                known[n] = levels[-1]

    def _solve(
        self, n: int, levels: list[Solved], stored: list[np.ndarray], accuracy: float
    ) -> Solved:
        taken, fine = self._steps[n], self._solver.methods.fine
        assert taken.formula is not None
        step = Step(taken.formula, self._fine.storage.residual(taken.formula, stored), taken.flow)
        fine.hold_sides(levels[-1].sides)
        try:
            level = self._fine.solve(step, levels[-1].u, accuracy, taken.scale)
        except ConvergenceError:
            times = [one.time for one in self._steps[n - len(levels) : n]]
            guess = extrapolate(times, [one.u for one in levels], taken.time)
            level = self._fine.solve(step, guess, accuracy, taken.scale)
        return Solved(level.u, fine.held_sides())

    def _restore(self, n: int) -> None:
        """Give the data the values that they had in a step."""
        step = self._steps[n]
        if step.functions is not self._in_place:
            self._write(self._functions, step.functions)
            self._in_place = step.functions
        self._write(self._constants, step.constants)
        self._clock.set(step.data_time)
        self._write(self._constants, step.constants)
        if self._clock.set_data is None:
            return
        if anywhere(self._solver.space.comm, _checksums(self._functions) != step.checksums):
            raise InputError(
                f"set_data({step.data_time:g}) now gives a Function other values than it did "
                "during the run. For a gradient, those values must depend on the time alone."
            )

    def _is_checkpoint(self, n: int) -> bool:
        return (n + 1) % self._stride <= 1

    def _thin_out(self, stride: int) -> None:
        self._stride = stride
        self._solved = {n: one for n, one in self._solved.items() if self._is_checkpoint(n)}

    def _cut(self, last: int) -> None:
        for n in range(last + 1, len(self._steps)):
            self._solved.pop(n, None)
        del self._steps[last + 1 :]

    def _present(self) -> list[int]:
        return _checksums([*self._functions, *self._constants, self._solver.equation.u])

    @staticmethod
    def _write(terminals: list[Any], values: list[np.ndarray]) -> None:
        for terminal, value in zip(terminals, values, strict=True):
            array_of(terminal)[...] = value


def _checksums(terminals: list[Any]) -> list[int]:
    return [zlib.crc32(array_of(one).reshape(-1)) for one in terminals]
