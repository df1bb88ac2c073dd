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


def local_corrector(basis: Basis, load: np.ndarray, allowed: float) -> np.ndarray | None:
    """Return the corrector of the part of a load that is concentrated, if any is. Collective.

    Args:
        allowed: The energy norm of the response to one cell's load that needs no corrector.
    """
    fine = basis.space
    load = np.where(fine.fixed.nodes, 0.0, load)
    volumes = fine.hierarchy.mesh.quadrature.cell_scales[fine.topology.owned]
    conductances = basis.linearization.traces.mean(axis=1) * volumes ** (1 - 2 / fine.pattern.dim)
    squares = np.abs(load).sum(axis=1) ** 2 / conductances
    ranked = np.sort(np.concatenate(fine.comm.allgather(squares[squares > allowed**2])))[::-1]
    if not len(ranked):
        return None
    most = max(_LOCAL_CELLS, math.ceil(_LOCAL_SHARE * len(fine.topology.cells)))
    return basis.load_corrector(load * (squares >= ranked[:most][-1])[:, None])
