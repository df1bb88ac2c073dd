"""The geometry of a sample on a mesh: its sides, its connected pieces, and the space of w."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from lod_fenicsx.errors import InputError
from lod_fenicsx.forms.space import FineSpace
from lod_fenicsx.homogenization.paths import Connectivity
from lod_fenicsx.mesh.hierarchy import Hierarchy
from lod_fenicsx.mesh.pieces import Pieces
from lod_fenicsx.runtime.parallel import anywhere
from lod_fenicsx.solver.mean import pins


def box_for(hierarchy: Hierarchy, boundary: str) -> Hierarchy:
    """Refuse meshes that are no box, or return them with the boundary's periodicity. Collective."""
    volume = sum(hierarchy.mesh.quadrature.volumes(cells).sum() for cells in hierarchy.chunks())
    if (share := hierarchy.comm.allreduce(volume) / hierarchy.topology.extent.prod()) < 1 - 1e-5:
        raise InputError(
            f"Effective properties are those of a box, but the mesh fills only {share:.3%} of its "
            "bounding box. Mesh the holes too, and give them a coefficient of zero."
        )
    return hierarchy.with_periodic(range(hierarchy.pattern.dim) if boundary == "periodic" else ())


class MeshedBox:
    """A box of which only some fine cells conduct. Its methods are collective.

    Args:
        whole: The space on all cells, without fixed nodes.
        conducts: Which children of the local cells have a coefficient other than zero.
    """

    def __init__(self, whole: FineSpace, conducts: np.ndarray) -> None:
        self.whole, self.conducts = whole, conducts
        mesh = whole.hierarchy.mesh
        self.size = whole.hierarchy.upper - mesh.lower
        self._pieces = Pieces(whole.hierarchy, conducts)
        self._x = whole.hierarchy.nodes() - mesh.lower

    def linear(self, gradient: np.ndarray) -> np.ndarray:
        """Return G x as a fine function, for G of shape (components, dim)."""
        return (self._x @ gradient.T).reshape(self.whole.dofs.shape)

    def crosses(self) -> np.ndarray:
        """Return along which axes a piece leads from side to side, if the box is not periodic."""
        pieces = Pieces(self.whole.hierarchy.with_periodic(()), self.conducts)
        return self._connectivity(pieces).spans("insulated")

    def bearing_space(
        self, boundary: str, axis: int, is_loose: bool
    ) -> tuple[FineSpace | None, np.ndarray]:
        """Return the space of w on any pieces that bear a load, and the axes that they span."""
        pieces, whole = self._pieces, self.whole
        is_kept, spans = self._connectivity(pieces).bearing(boundary, axis)
        if not is_kept.any():
            return None, spans
        if boundary == "periodic":
            labels = np.where(np.append(is_kept, False)[pieces.of_nodes], pieces.of_nodes, -1)
            fixed = pins(whole, labels, pieces.count)
        else:
            axes = range(len(self.size)) if boundary == "linear" else [axis]
            fixed = np.any([self._sides(k) for k in axes], axis=(0, 1))
            fixed = fixed.repeat(whole.components, axis=1)
        active = pieces.children_of(is_kept)
        # The solvers expect a singular matrix only if they are told of inactive cells.
        is_partial = is_loose or anywhere(whole.comm, not active.all())
        hierarchy = replace(whole.hierarchy, active=active if is_partial else None)
        condition = whole.fixed.condition(fixed, fem.Function(whole.V))
        return FineSpace(whole.V, hierarchy, [condition]), spans

    def _sides(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which nodes lie on the lower and on the upper side along an axis."""
        x, slack = self._x[:, :, axis], 1e-7 * self.size[axis]
        return x < slack, x > self.size[axis] - slack

    def _connectivity(self, pieces: Pieces) -> Connectivity:
        sides = map(self._sides, range(len(self.size)))
        touches = [[pieces.touching(side) for side in pair] for pair in sides]
        return Connectivity(pieces.winds, np.array(touches))
