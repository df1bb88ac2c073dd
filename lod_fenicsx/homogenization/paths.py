"""Which pieces of a sample bear a load, and what to tell the user if none leads through."""

from typing import NamedTuple

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.homogenization.sample import EffectiveTensor, HomogenizationSample
from lod_fenicsx.mesh.periodic import AXES
from lod_fenicsx.mesh.slab import Slab
from lod_fenicsx.runtime.parallel import total


class Connectivity(NamedTuple):
    """How far the connected pieces of a sample reach, be it on a mesh or on voxels.

    Attributes:
        winds: Whether each piece goes round a periodic box along each axis, (pieces, dim).
        touches: Whether each piece reaches the lower and the upper sides, (dim, 2, pieces).
    """

    winds: np.ndarray
    touches: np.ndarray

    def bearing(self, boundary: str, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which pieces bear the load along an axis, and the axes that they span."""
        axes = np.arange(len(self.touches))
        if boundary == "periodic":
            return self.winds.any(axis=1), self.winds.any(axis=0)
        if boundary == "linear":
            return self.touches.any(axis=(0, 1)), np.full(len(axes), self.touches.any())
        is_kept = self.touches[axis].all(axis=0)
        return is_kept, is_kept.any() & (axes == axis)

    def spans(self, boundary: str) -> np.ndarray:
        """Return along which axes a piece leads through the sample between these boundaries."""
        return np.array([self.bearing(boundary, k)[1][k] for k in range(len(self.touches))])


def voxel_pieces(slab: Slab, chosen: np.ndarray, by_faces: bool) -> tuple[np.ndarray, Connectivity]:
    """Return the piece of each chosen voxel or -1, and how far the pieces reach. Collective."""
    labels, winds = slab.pieces(chosen, by_faces)
    touches = np.zeros((slab.dim, 2, len(winds) + 1), int)
    for axis in range(slab.dim):
        sides = slab.sides(labels, axis, of_voxels=True)
        for marks, side in zip(touches[axis], sides, strict=True):
            marks[side] = 1
    return labels, Connectivity(winds, total(slab.comm, touches[..., :-1]) > 0)


def warn_of_missing_paths(sample: HomogenizationSample, found: EffectiveTensor) -> None:
    """Say why entries of the tensor are zero, or why they should be. Collective."""
    spans, is_scalar = found.spans, sample.loads.units.shape[1] == 1

    def zeros(axes: np.ndarray) -> str:
        names = np.array(sample.loads.names)[axes if is_scalar else found.gives_way]
        return f"The tensor is zero for {', '.join(names)}."

    crosses = sample.crosses() if sample.boundary == "periodic" and not spans.all() else spans
    if (is_missed := crosses & ~spans).any():
        warn(
            f"A path leads through the sample along {_listed(is_missed, 'and')}, but it does not "
            f"meet itself in the periodic copies of the sample. {zeros(is_missed)} For the "
            f"sample by itself, use --boundary {'insulated' if is_scalar else 'linear'}."
        )
    if (is_blocked := ~crosses & ~spans).any():
        warn(
            f"The sample does not percolate along {_listed(is_blocked, 'or')}: no path of cells "
            f"leads through it. {zeros(is_blocked)}"
        )
    if spans.all() and found.gives_way.any():
        warn(f"The sample gives way without resistance. {zeros(found.gives_way)}")
    voxels = sample.solid_voxels() if sample.is_porous and spans.any() else None
    if voxels is not None:
        by_faces = voxel_pieces(*voxels, by_faces=True)[1].spans(sample.boundary)
        if (is_leak := spans & ~by_faces).any():
            warn(
                f"Along {_listed(is_leak, 'and')}, all paths through the sample pass between "
                "voxels that share only an edge or a corner. Through the voxels' faces it does not "
                f"percolate, so its true {'conductivity' if is_scalar else 'stiffness'} there is "
                "zero. Finite elements join such voxels, which is why the tensor is not."
            )


def _listed(axes: np.ndarray, word: str) -> str:
    return f" {word} ".join(AXES[axis] for axis in np.flatnonzero(axes))
