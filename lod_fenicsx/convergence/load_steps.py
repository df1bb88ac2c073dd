"""Load steps: a way to a solution that Newton's method cannot reach in one go.

A share t rises from 0 to 1, and each solve starts from the one before. `Residual.partly` gives the
problem for t: F(u) = (1 - t) F(u₀), which the first guess u₀ solves at t = 0. From u₀ = 0, that is
the same as applying the share t of the sources.
"""

from collections.abc import Callable

import numpy as np

from lod_fenicsx.errors import ConvergenceError, InputError
from lod_fenicsx.runtime.progress import log

#: A step in the load or in time is too long if Newton's method needs more iterations than this.
NEWTON_STEPS_PER_STEP = 15
# A path that takes more attempts than this is too slow to be worth following.
_MOST_ATTEMPTS = 60
# The path has come to an end if the step is this small beside the share that has been applied.
_SHORTEST_LOAD_STEP = 5e-3


class DeadEnd(ConvergenceError):
    """Load steps have ended at this share of the load, with this solution for it."""

    def __init__(self, share: float, solution: np.ndarray) -> None:
        super().__init__(f"load steps ended at {share:.0%} of the load")
        self.share, self.solution = share, solution


def in_load_steps(
    solve: Callable[[float, np.ndarray], np.ndarray], start: np.ndarray
) -> np.ndarray:
    """Return the solution for t = 1, or raise a `DeadEnd`.

    Args:
        solve: Solves for one t from a first guess. If it raises an error, a shorter step is tried.
    """
    reached, step = 0.0, 0.25
    for _ in range(_MOST_ATTEMPTS):
        share = min(reached + step, 1.0)
        log.debug(f"Newton's method takes a load step to {100 * share:.3g}%")
        try:
            start = solve(share, start)
            reached, step = share, 2 * step
        except (ConvergenceError, InputError):
            step = (share - reached) / 4
        if reached == 1:
            return start
        if step < _SHORTEST_LOAD_STEP * max(reached, 1e-9):
            break
    raise DeadEnd(reached, start)
