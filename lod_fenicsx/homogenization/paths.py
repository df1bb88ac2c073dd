"""Which pieces of a sample bear a load, and what to tell the user if none leads through."""

import numpy as np

from lod_fenicsx.errors import warn
from lod_fenicsx.homogenization.tensor import Tested
from lod_fenicsx.mesh.periodic import AXES
from lod_fenicsx.mesh.slab import Slab


class VoxelPieces:
    """The connected pieces of the chosen voxels. Building it and its methods are collective.

    Attributes:
        labels: The piece of each voxel, or -1.
    """

    def __init__(self, slab: Slab, chosen: np.ndarray, by_faces: bool) -> None:
        self._slab = slab
        self.labels, self._winds = slab.pieces(chosen, by_faces)

    def bearing(self, boundary: str, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The pieces that bear the load along an axis, and along which axes they lead through."""
        axes = np.arange(self._slab.dim)
        if boundary == "periodic":
            return self._winds.any(axis=1), self._winds.any(axis=0)
        if boundary == "linear":
            is_kept = np.any([self._touching(k) for k in axes.tolist()], axis=(0, 1))
            return is_kept, np.full(len(axes), is_kept.any())
        is_kept = self._touching(axis).all(axis=0)
        return is_kept, is_kept.any() & (axes == axis)

    def spans(self, boundary: str) -> np.ndarray:
        """Along which axes a piece leads through between such boundaries."""
        return np.array([self.bearing(boundary, k)[1][k] for k in range(self._slab.dim)])

    def _touching(self, axis: int) -> np.ndarray:
        return self._slab.touching(self.labels, len(self._winds), axis)


def warn_of_missing_paths(sample: Tested) -> None:
    """Say why entries of the tensor are zero, or why they should be. Collective."""
    spans, is_scalar = sample.spans, sample.loads.units.shape[1] == 1

    def zeros(axes: np.ndarray) -> str:
        names = np.array(sample.loads.names)[axes if is_scalar else sample.gives_way]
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
    if spans.all() and sample.gives_way.any():
        warn(f"The sample gives way without resistance. {zeros(sample.gives_way)}")
    voxels = sample.solid_voxels() if sample.is_porous and spans.any() else None
    if voxels is not None:
        by_faces = VoxelPieces(*voxels, by_faces=True).spans(sample.boundary)
        if (is_leak := spans & ~by_faces).any():
            warn(
                f"Along {_listed(is_leak, 'and')}, all paths through the sample pass between "
                "voxels that share only an edge or a corner. Through the voxels' faces it does not "
                f"percolate, so its true {'conductivity' if is_scalar else 'stiffness'} there is "
                "zero. Finite elements join such voxels, which is why the tensor is not."
            )


def _listed(axes: np.ndarray, word: str) -> str:
    return f" {word} ".join(AXES[axis] for axis in np.flatnonzero(axes))
