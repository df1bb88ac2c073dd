"""Anderson mixing, which speeds up Newton steps taken with an old Jacobian.

With the differences ΔX of the last iterates and ΔS of their steps, it finds the weights γ that
minimize |s - ΔS γ|, and takes the step s + (ΔX - ΔS) γ in place of s.
"""

from mpi4py import MPI

import numpy as np

from lod_fenicsx.runtime.parallel import total

# The number of earlier steps that are mixed in. Older steps are nearly dependent on the newer ones.
_DEPTH = 8


class AndersonMixing:
    """Mixes the steps of the iteration x ← x - step(x), on distributed arrays."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._history: list[tuple[np.ndarray, np.ndarray]] = []

    def clear(self) -> None:
        """Forget the steps so far, as when the Jacobian has changed."""
        self._history.clear()

    def mix(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the step to take in place of `step`."""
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
