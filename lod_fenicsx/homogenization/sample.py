"""A box between the boundaries of an experiment.

Under a mean gradient G, the solution is u = G x + w. The boundaries decide in which space w lies.
"""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.method import BOUNDARIES, check_choice
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.solver.mean import pins


@dataclass(frozen=True, eq=False)
class Experiment:
    """The space of w, with the pieces that bear a load as its active cells.

    Attributes:
        space: None if there are no such pieces.
        spans: Along which axes they lead through the sample.
    """

    space: FineSpace | None
    spans: np.ndarray


def check_boundary(boundary: str, components: int) -> None:
    """Refuse one that is unknown, or that does not suit u."""
    check_choice("boundary", boundary, BOUNDARIES)
    if boundary == "insulated" and components > 1:
        raise InputError('Insulated boundaries are for a scalar u. Use "periodic" or "linear".')


def box_for(hierarchy: Hierarchy, boundary: str, components: int) -> Hierarchy:
    """The meshes with the periodicity that these boundaries need. Collective."""
    check_boundary(boundary, components)
    volume = sum(hierarchy.mesh.quadrature.volumes(cells).sum() for cells in hierarchy.chunks())
    if (share := hierarchy.comm.allreduce(volume) / hierarchy.topology.extent.prod()) < 1 - 1e-5:
        raise InputError(
            f"Effective properties are those of a box, but the mesh fills only {share:.3%} of its "
            "bounding box. Mesh the holes too, and give them a coefficient of zero."
        )
    return hierarchy.with_periodic(range(hierarchy.pattern.dim) if boundary == "periodic" else ())


class Sample:
    """The box, and the experiments that can be done on it. Its methods are collective.

    Args:
        conducts: The children whose coefficient is not zero.

    Attributes:
        x: The place of each node of each local cell, from the box's lower corner.
    """

    def __init__(self, whole: FineSpace, boundary: str, conducts: np.ndarray) -> None:
        self.whole, self.boundary, hierarchy = whole, boundary, whole.hierarchy
        self._pieces, self.size = (
            Pieces(hierarchy, conducts),
            hierarchy.upper - hierarchy.mesh.lower,
        )
        self.x = hierarchy.mesh.x[:, : len(self.size)][hierarchy.mesh.point_numbers()]
        self.x -= hierarchy.mesh.lower
        self.conducts = conducts

    def linear(self, gradient: np.ndarray) -> np.ndarray:
        """G x as a fine function, for G of shape (components, dim)."""
        return (self.x @ gradient.T).reshape(self.whole.dofs.shape)

    def crosses(self) -> np.ndarray:
        """Along which axes a piece leads from side to side, if the box is not periodic."""
        pieces = Pieces(self.whole.hierarchy.with_periodic(()), self.conducts)
        return np.array([self._joining(pieces, axis).any() for axis in range(len(self.size))])

    def experiment(self, axis: int, is_loose: bool) -> Experiment:
        """The one for a gradient along this axis. Only insulated boundaries depend on it."""
        pieces, whole, dim = self._pieces, self.whole, len(self.size)
        if self.boundary == "periodic":
            is_kept, spans = pieces.winds.any(axis=1), pieces.winds.any(axis=0)
            labels = np.where(np.append(is_kept, False)[pieces.of_nodes], pieces.of_nodes, -1)
            fixed = pins(whole, labels, pieces.count)
        elif self.boundary == "linear":
            fixed = np.any(self._sides(), axis=(0, 3))
            is_kept = pieces.touching(fixed)
            fixed = fixed.repeat(whole.components, axis=1)
            spans = np.full(dim, is_kept.any())
        else:
            fixed, is_kept = np.any(self._sides(), axis=0)[:, :, axis], self._joining(pieces, axis)
            spans = is_kept.any() & (np.arange(dim) == axis)
        if not is_kept.any():
            return Experiment(None, spans)
        active = pieces.children_of(is_kept)
        # The solvers expect a singular matrix only if they are told of inactive cells.
        is_partial = is_loose or anywhere(whole.comm, not active.all())
        hierarchy = replace(whole.hierarchy, active=active if is_partial else None)
        condition = whole.fixed.condition(fixed, fem.Function(whole.V))
        return Experiment(FineSpace(whole.V, hierarchy, [condition]), spans)

    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Which nodes lie on the lower and on the upper side along each axis."""
        slack = 1e-7 * self.size
        return self.x < slack, self.x > self.size - slack

    def _joining(self, pieces: Pieces, axis: int) -> np.ndarray:
        lower, upper = (pieces.touching(side[:, :, axis]) for side in self._sides())
        return lower & upper
