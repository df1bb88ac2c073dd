"""What follows from the volumes of the phases alone: their fractions, and the two bounds."""

from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lod_fenicsx.runtime.parallel import total

# A sample with more different tensors than this is taken to vary continuously.
_MOST_PHASES = 16
# Tensors that differ by less than this share are the same.
_SAME_TENSOR = 1e-8


@dataclass(frozen=True, eq=False)
class Phase:
    """The cells that have one tensor, and their share of the volume."""

    fraction: float
    tensor: np.ndarray


class Census:
    """Sums up the tensors of a box with this volume. They have the form of `forms.tensors`."""

    def __init__(self, comm: MPI.Comm, size: int, volume: float) -> None:
        self._comm, self._size, self.volume = comm, size, float(volume)
        self._sums = np.zeros((2, self._size, self._size))
        self._phases: list[Phase] | None = []

    def add(self, triangles: np.ndarray, volumes: np.ndarray) -> None:
        """Some cells, whose tensors are definite or zero."""
        shares, weights = volumes / self.volume, 2 + np.sin(np.arange(triangles.shape[1]))
        self._sums[0] += self._whole(shares @ triangles)
        # Inverting every tensor would take longer than the solves, so multiples of one are merged.
        i, j = np.triu_indices(self._size)
        traces, keys = triangles @ (i == j), triangles @ weights
        solid = np.flatnonzero(traces)
        first, which = _alike(keys[solid] / traces[solid])
        shapes = self._whole(triangles[solid[first]] / traces[solid[first], None])
        factors = np.bincount(which, shares[solid] / traces[solid])
        self._sums[1] += np.tensordot(factors, np.linalg.inv(shapes), 1)
        if self._phases is not None:
            first, which = _alike(keys)
            found = map(Phase, np.bincount(which, shares).tolist(), self._whole(triangles[first]))
            self._phases = _merged(self._phases, found)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """The arithmetic mean, and the harmonic one if the pores were rigid. Collective."""
        tensors, inverses = total(self._comm, self._sums)
        return tensors, np.linalg.inv(inverses) if inverses.any() else inverses

    def phases(self) -> list[Phase]:
        """From the weakest on, or none if the coefficient varies continuously. Collective."""
        phases: list[Phase] | None = []
        for own in self._comm.allgather(self._phases):
            phases = None if own is None else _merged(phases, own)
        return sorted(phases or [], key=lambda phase: np.trace(phase.tensor))

    def _whole(self, triangles: np.ndarray) -> np.ndarray:
        tensors, (i, j) = (
            np.zeros((*triangles.shape[:-1], self._size, self._size)),
            np.triu_indices(self._size),
        )
        tensors[..., i, j] = tensors[..., j, i] = triangles
        return tensors


def _alike(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each group of keys that agree to 11 digits, and the group of each key."""
    mantissas, exponents = np.frexp(keys)
    return np.unique(
        np.ldexp(mantissas.round(11), exponents), return_index=True, return_inverse=True
    )[1:]


def _merged(known: list[Phase] | None, new: Iterable[Phase]) -> list[Phase] | None:
    if known is None:
        return None
    for phase in new:
        for k, other in enumerate(known):
            if (
                np.abs(phase.tensor - other.tensor).max()
                <= _SAME_TENSOR * np.abs(other.tensor).max()
            ):
                known[k] = Phase(other.fraction + phase.fraction, other.tensor)
                break
        else:
            known.append(phase)
        if len(known) > _MOST_PHASES:
            return None
    return known
