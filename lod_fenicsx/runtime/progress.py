"""Named stages: timed, shown in PETSc's `-log_view`, and reported to whoever listens."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Protocol

from petsc4py import PETSc


class Listener(Protocol):
    """What the command line implements to draw progress."""

    def advance(self, task: str, done: int, total: int) -> None: ...

    def note(self, text: str) -> None: ...

    def iteration(self, text: str) -> None: ...


listeners: list[Listener] = []


def advance(task: str, done: int, total: int) -> None:
    """Report how far this rank has come with a task."""
    for listener in listeners:
        listener.advance(task, done, total)


def note(text: str) -> None:
    """Report a decision or a finding."""
    for listener in listeners:
        listener.note(text)


def iteration(text: str) -> None:
    """Report one step of an iteration. A listener may leave these out of a long run."""
    for listener in listeners:
        listener.iteration(text)


@cache
def event(name: str) -> PETSc.Log.Event:
    """A context that `-log_view` lists."""
    return PETSc.Log.Event(f"LOD{name}")


class Stopwatch:
    """Wall time by stage. A stage inside another counts for the inner one only."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Collective, as PETSc's stages are."""
        start, counted = time.perf_counter(), sum(self.seconds.values())
        try:
            with PETSc.Log.Stage(f"LOD {name}"):
                yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] += time.perf_counter() - start - inner
