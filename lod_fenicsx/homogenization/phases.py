"""What follows from the volumes of the phases alone: their fractions, and the two bounds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from lod_fenicsx.forms.tensors import are_fluids
from lod_fenicsx.homogenization.loads import Loads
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


class Mixture(NamedTuple):
    """What follows from the cells' tensors and volumes. Tensors are in the order of the loads.

    Attributes:
        weakest: The trace of the solid's harmonic mean, which its weakest phase governs.
        compressibility: That mean's compliance under a pressure, over its largest compliance.
        voigt, reuss: The upper and the lower bound, which hold only for a symmetric tensor.
        phases: The phases from the weakest on, or none if the coefficient varies continuously.
        labelled: The cells of each of the user's labels, with their mean tensor.
    """

    has_fluid: bool
    weakest: float
    compressibility: float
    voigt: np.ndarray | None
    reuss: np.ndarray | None
    phases: list[Phase]
    labelled: dict[int, Phase]


class Census:
    """Sums up the cells' tensors, which are upper triangles in a `gradient_basis`, over a box."""

    def __init__(self, comm: MPI.Comm, basis: np.ndarray, volume: float) -> None:
        self._comm, self.volume = comm, float(volume)
        self._basis, self._size = basis, len(basis)
        self._labelled: dict[int, np.ndarray] = {}
        self._has_fluid = False
        self._sums = np.zeros((2, self._size, self._size))
        self._phases: list[Phase] = []

    def add(
        self, triangles: np.ndarray, volumes: np.ndarray, labels: np.ndarray | None = None
    ) -> None:
        """Add cells, each of whose tensors is definite, zero, or a fluid's."""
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
        if len(self._phases) <= _MOST_PHASES:
            first, which = _alike(keys)
            found = map(Phase, np.bincount(which, shares).tolist(), self._whole(triangles[first]))
            self._phases = _merged(self._phases, found)
        for label in [] if labels is None else np.unique(labels).tolist():
            own = shares * (labels == label)
            sums = np.append(own.sum(), own @ triangles)
            self._labelled[label] = self._labelled.get(label, 0) + sums

    def mixture(self, loads: Loads, is_porous: bool, is_symmetric: bool) -> Mixture:
        """Combine the sums of all ranks. Collective."""
        arithmetic, inverses = total(self._comm, self._sums)
        pressure = np.trace(self._basis, axis1=1, axis2=2)
        if has_fluid := anywhere(self._comm, self._has_fluid):
            # A pressure is the only stress that can be the same everywhere.
            harmonic = np.outer(pressure, pressure) / (pressure @ inverses @ pressure)
        else:
            harmonic = np.linalg.inv(inverses) if inverses.any() else inverses
        weakest = float(np.trace(harmonic))
        compressibility = 1.0
        if loads.are_strains and (softest := np.linalg.eigvalsh(inverses)[-1]) > 0:
            compressibility = float(pressure @ inverses @ pressure / pressure.sum() / softest)
        if self._size != len(loads.names):
            # The cells' tensors are known only on strains, but the loads include rotations.
            return Mixture(has_fluid, weakest, compressibility, None, None, [], {})
        coordinates = np.einsum("kij,bij->kb", loads.units, self._basis)

        def by_loads(tensor: np.ndarray) -> np.ndarray:
            tensor = coordinates @ tensor @ coordinates.T
            return np.where(np.abs(tensor) > 1e-11 * np.abs(tensor).max(), tensor, 0.0)

        phases = _merged([], (one for part in self._comm.allgather(self._phases) for one in part))
        phases.sort(key=lambda phase: np.trace(phase.tensor))
        is_few = len(phases) <= _MOST_PHASES
        phases = [Phase(one.fraction, by_loads(one.tensor)) for one in phases if is_few]
        parts, labelled = self._comm.allgather(self._labelled), {}
        for label in sorted(set().union(*parts)):
            sums = np.sum([part[label] for part in parts if label in part], axis=0)
            labelled[label] = Phase(float(sums[0]), by_loads(self._whole(sums[1:] / sums[0])))
        voigt = by_loads(arithmetic) if is_symmetric else None
        reuss = by_loads(harmonic) * (not is_porous) if is_symmetric else None
        return Mixture(has_fluid, weakest, compressibility, voigt, reuss, phases, labelled)

    def _whole(self, triangles: np.ndarray) -> np.ndarray:
        tensors = np.zeros((*triangles.shape[:-1], self._size, self._size))
        i, j = np.triu_indices(self._size)
        tensors[..., i, j] = tensors[..., j, i] = triangles
        return tensors


def _alike(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group keys that agree to 11 digits. Return each group's first key, and each key's group."""
    mantissas, exponents = np.frexp(keys)
    rounded = np.ldexp(mantissas.round(11), exponents)
    return np.unique(rounded, return_index=True, return_inverse=True)[1:]


def _merged(known: list[Phase], new: Iterable[Phase]) -> list[Phase]:
    """Add phases to the known ones, and stop as soon as there are more than `_MOST_PHASES`."""
    for phase in new:
        for k, other in enumerate(known):
            difference = np.abs(phase.tensor - other.tensor).max()
            if difference <= _SAME_TENSOR * np.abs(other.tensor).max():
                known[k] = Phase(other.fraction + phase.fraction, other.tensor)
                break
        else:
            known.append(phase)
        if len(known) > _MOST_PHASES:
            break
    return known
