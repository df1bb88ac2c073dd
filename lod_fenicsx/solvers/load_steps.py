"""Load steps: a way to a solution that Newton's method cannot reach in one go.

The first guess u₀ solves F(u) = (1 - t) F(u₀) for t = 0, and t = 1 is the real problem. From u₀ = 0
that is the same as applying the share t of the sources. Each solve starts from the one before.
"""

from collections.abc import Callable

import numpy as np

from lod_fenicsx.runtime import progress

#: A load step is too long if Newton's method needs more steps than this.
STEPS_PER_LOAD = 15
_MOST_ATTEMPTS = 60
# The path has come to an end if the step is this small beside the share that has been applied.
_DEAD_END = 5e-3


def in_load_steps(
    solve: Callable[[float, np.ndarray], np.ndarray | None], start: np.ndarray
) -> np.ndarray | None:
    """The solution for t = 1, or None if the path does not get there.

    Args:
        solve: Solves for one t from a first guess, and gives None if it fails.
    """
    reached, step = 0.0, 0.25
    for _ in range(_MOST_ATTEMPTS):
        share = min(reached + step, 1.0)
        progress.note(f"Newton's method takes a load step to {100 * share:.3g}%")
        solution = solve(share, start)
        if solution is None:
            step = (share - reached) / 4
            if step < _DEAD_END * max(reached, 1e-9):
                break
        elif share == 1:
            return solution
        else:
            reached, step, start = share, 2 * step, solution
    return None
