"""The package's log, and timed stages that PETSc's `-log_view` lists too.

The logger `lod_fenicsx` gets decisions and findings at the level INFO, and single Newton steps at
DEBUG. Its child `lod_fenicsx.progress` counts finished work at DEBUG. Every rank logs.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from petsc4py import PETSc

log = logging.getLogger("lod_fenicsx")
progress_log = log.getChild("progress")


def advance(task: str, done: int, total: int) -> None:
    """Log how far this rank has come with a task."""
    progress_log.debug("%s: %d of %d", task, done, total)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep the notes of an auxiliary solve out of the log."""
    log.addFilter(nothing := logging.Filter("no logger has this name"))
    try:
        yield
    finally:
        log.removeFilter(nothing)


@cache
def event(name: str) -> PETSc.Log.Event:
    """Return a PETSc event, a context that `-log_view` lists."""
    return PETSc.Log.Event(f"LOD{name}")


class Stopwatch:
    """Wall time by stage. The time of a nested stage is left out of the outer stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a block, and make it a PETSc stage. Collective, as PETSc's stages are."""
        start = time.perf_counter()
        counted = sum(self.seconds.values())
        try:
            with PETSc.Log.Stage(f"LOD {name}"):
                yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] += time.perf_counter() - start - inner
