"""Anderson mixing, which speeds up Newton steps taken with an old Jacobian.

With the differences ΔX of the last iterates and ΔS of their steps, it finds the weights γ that
minimize |s - ΔS γ|, and takes the step s + (ΔX - ΔS) γ in place of s.
"""

from mpi4py import MPI

import numpy as np

from lod_fenicsx.runtime.parallel import total

# Older steps than so many are nearly dependent on the newer ones, and add nothing.
_DEPTH = 8


class AndersonMixing:
    """For the iteration x ← x - step(x), on distributed arrays."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._history: list[tuple[np.ndarray, np.ndarray]] = []

    def clear(self) -> None:
        """Forget the steps so far, as when the Jacobian has changed."""
        self._history.clear()

    def mix(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step to take in place of `step`."""
        self._history = [*self._history[-_DEPTH:], (x.copy(), step.copy())]
        if len(self._history) == 1:
            return step
        moves, changes = np.diff(np.array(self._history), axis=0).transpose(1, 0, 2)
        products = total(self._comm, changes @ np.vstack([changes, step]).T)
        lengths = np.sqrt(products.diagonal()).clip(min=1e-150)
        gram, load = products[:, :-1] / np.outer(lengths, lengths), products[:, -1] / lengths
        if not np.isfinite(gram).all():
            return step
        weights = np.linalg.lstsq(gram, load, rcond=1e-12)[0] / lengths
        return step + weights @ (moves - changes)
