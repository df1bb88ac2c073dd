"""What reduced solves need when the paper's basis takes the place of the hat functions.

That basis suits loads that it has never seen. So its quadrature is trained on functions that are
made up, and its solutions are compared by their magnitudes, not by their shapes.
"""

import math

import numpy as np

from lod_fenicsx.lod.basis import Basis
from lod_fenicsx.reduced.checks import Features
from lod_fenicsx.reduced.quadrature import Snapshot
from lod_fenicsx.runtime.parallel import largest

# The patches of this share of the cells cost about as much as a reduced solve. On a small mesh,
# that would be fewer than the cells at a few wells.
_LOCAL_SHARE, _LOCAL_CELLS = 1 / 64, 32
# Where more cells have a large load, only peaks of this many times the others' count as local.
_PEAK = 4.0


def training_states(basis: Basis, snapshot: Snapshot) -> list[Snapshot]:
    """Return a solution plus two waves along each axis, of its own height. Collective."""
    fine, random = basis.space, np.random.default_rng(0)
    low, high = np.array(fine.value_range(snapshot.u))
    angles = 2 * np.pi * fine.hierarchy.topology.points / fine.topology.extent
    states = []
    for wave in (*np.sin(angles.T), *np.cos(angles.T)):
        heights = (high - low).max() / 2 * random.choice([-1, 1], fine.components)
        change = basis.combine(np.outer(wave, heights).ravel())
        states.append(snapshot._replace(u=snapshot.u + change))
    return states


def magnitudes(basis: Basis, gauge: np.ndarray, load: np.ndarray) -> Features:
    """Return the steepest rise of u in a cell, the height of u, and the load's peak. Collective."""
    parts = basis.space.norms.without_offset(gauge), gauge, load
    return [np.array([largest(basis.space.comm, np.abs(part).max(initial=0)) for part in parts])]


class LocalLoads:
    """Solves the patches of loads that are too concentrated for the basis. Calls are collective."""

    def __init__(self, basis: Basis, tolerance: float) -> None:
        self._basis, self._tolerance, fine = basis, tolerance, basis.space
        volumes = fine.hierarchy.mesh.quadrature.cell_scales[fine.topology.owned]
        self._scales = volumes ** (1 - 2 / fine.pattern.dim)
        active = 1.0 if fine.hierarchy.active is None else fine.hierarchy.active
        self._resistances = (active / basis.linearization.traces).mean(axis=1) / self._scales
        self._most = max(_LOCAL_CELLS, math.ceil(_LOCAL_SHARE * len(fine.topology.cells)))

    def __call__(self, load: np.ndarray, gauge: np.ndarray) -> np.ndarray | None:
        """Return the corrector of the cells whose load alone changes u by the tolerance, if any do.

        Args:
            gauge: The values of u at the gauge nodes.
        """
        fine = self._basis.space
        rises = np.abs(fine.norms.without_offset(gauge)).max(axis=1)
        least = self._tolerance**2 * fine.comm.allreduce(self._scales @ rises**2)
        load = np.where(fine.fixed.nodes, 0.0, load)
        squares = self._scales * (self._resistances * np.abs(load).sum(axis=1)) ** 2
        ranked = np.sort(np.concatenate(fine.comm.allgather(squares[squares > least])))[::-1]
        least = _PEAK**2 * ranked[self._most] if len(ranked) > self._most else least
        if not (ranked > least).any():
            return None
        return self._basis.load_corrector(load * (squares > least)[:, None])
