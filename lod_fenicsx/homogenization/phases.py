"""What follows from the volumes of the phases alone: their fractions, and the two bounds."""

from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lod_fenicsx.forms.tensors import are_fluids
from lod_fenicsx.runtime.parallel import anywhere, total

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
    """Sums up the tensors of a box with this volume. They have the form of `forms.tensors`.

    Args:
        basis: The `gradient_basis` in which they are given.
    """

    def __init__(self, comm: MPI.Comm, basis: np.ndarray, volume: float) -> None:
        self._comm, self._basis, self._size, self.volume = comm, basis, len(basis), float(volume)
        self._labelled: dict[int, np.ndarray] = {}
        self._has_fluid = False
        self._sums = np.zeros((2, self._size, self._size))
        self._phases: list[Phase] | None = []

    def add(
        self, triangles: np.ndarray, volumes: np.ndarray, labels: np.ndarray | None = None
    ) -> None:
        """Some cells, whose tensors are definite, zero, or those of a fluid."""
        shares, weights = volumes / self.volume, 2 + np.sin(np.arange(triangles.shape[1]))
        self._sums[0] += self._whole(shares @ triangles)
        # Inverting every tensor would take longer than the solves, so multiples of one are merged.
        i, j = np.triu_indices(self._size)
        traces, keys = triangles @ (i == j), triangles @ weights
        solid = np.flatnonzero(traces)
        first, which = _alike(keys[solid] / traces[solid])
        shapes = triangles[solid[first]] / traces[solid[first], None]
        is_fluid, inverses = are_fluids(shapes, self._basis), self._whole(shapes)
        # A fluid's tensor with trace 1 is a projection, and so its own pseudo-inverse.
        inverses[~is_fluid] = np.linalg.inv(inverses[~is_fluid])
        self._has_fluid |= bool(is_fluid.any())
        factors = np.bincount(which, shares[solid] / traces[solid])
        self._sums[1] += np.tensordot(factors, inverses, 1)
        if self._phases is not None:
            first, which = _alike(keys)
            found = map(Phase, np.bincount(which, shares).tolist(), self._whole(triangles[first]))
            self._phases = _merged(self._phases, found)
        for label in [] if labels is None else np.unique(labels).tolist():
            own = shares * (labels == label)
            sums = np.append(own.sum(), own @ triangles)
            self._labelled[label] = self._labelled.get(label, 0) + sums

    def has_fluid(self) -> bool:
        """Collective."""
        return anywhere(self._comm, self._has_fluid)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """The arithmetic mean, and the harmonic one if the pores were rigid. Collective."""
        tensors, inverses = total(self._comm, self._sums)
        if self.has_fluid():
            # A pressure is the only stress that can be the same everywhere.
            pressure = np.trace(self._basis, axis1=1, axis2=2)
            return tensors, np.outer(pressure, pressure) / (pressure @ inverses @ pressure)
        return tensors, np.linalg.inv(inverses) if inverses.any() else inverses

    def labelled(self) -> dict[int, Phase]:
        """The cells of each label, with their mean tensor. Collective."""
        parts = self._comm.allgather(self._labelled)
        labels = sorted({label for part in parts for label in part})
        sums = {k: np.sum([part[k] for part in parts if k in part], axis=0) for k in labels}
        return {k: Phase(float(one[0]), self._whole(one[1:] / one[0])) for k, one in sums.items()}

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
