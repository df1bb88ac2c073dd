"""What follows from the volumes of the phases alone: their fractions, and the two bounds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lod_fenicsx.forms.tensors import tensor_size
from lod_fenicsx.mesh.hierarchy import Hierarchy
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
    """Sums up the fine cells' tensors, in the form of `forms.tensors`."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._comm, self._size = hierarchy.comm, tensor_size(hierarchy)
        self._volume = float((hierarchy.upper - hierarchy.lower).prod())
        self._sums = np.zeros((2, self._size, self._size))
        self._phases: list[Phase] | None = []

    def add(self, triangles: np.ndarray, volumes: np.ndarray) -> None:
        """Some cells, whose tensors are definite or zero."""
        # Inverting every tensor would take longer than the solves, so equal ones are merged first.
        mantissas, exponents = np.frexp(triangles @ (2 + np.sin(np.arange(triangles.shape[1]))))
        keys = np.ldexp(mantissas.round(11), exponents)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        shares, (i, j) = np.bincount(which, volumes) / self._volume, np.triu_indices(self._size)
        tensors = np.zeros((len(first), self._size, self._size))
        tensors[:, i, j] = tensors[:, j, i] = triangles[first]
        is_solid = tensors.any(axis=(1, 2))
        self._sums[0] += np.tensordot(shares, tensors, 1)
        self._sums[1] += np.tensordot(shares[is_solid], np.linalg.inv(tensors[is_solid]), 1)
        self._phases = _merged(self._phases, map(Phase, shares.tolist(), tensors))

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
