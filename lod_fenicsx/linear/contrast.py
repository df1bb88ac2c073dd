"""The size of a form's tensor on each fine cell, which gives the contrast of its coefficient."""

from dataclasses import dataclass
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from lod_fenicsx.kernels.tensors import extreme_means, ratio_range
from lod_fenicsx.mesh.element import Element
from lod_fenicsx.runtime.parallel import anywhere, combined

# From this ratio of its two means on, a tensor counts as anisotropic. Hooke's has it at ν = 0.487.
_ANISOTROPIC = 8.0


@dataclass(frozen=True, eq=False)
class TensorMeans:
    """The means of the tensor's eigenvalues on each fine cell. The methods are collective.

    The tensor is taken in coordinates in which the fine cell is regular, so a flat cell counts as
    anisotropic.

    Attributes:
        values: The harmonic and the arithmetic mean, (local cells, children, 2).
    """

    comm: MPI.Comm
    values: np.ndarray

    def is_definite(self) -> bool:
        """Whether all tensors are positive definite."""
        return not anywhere(self.comm, self.values[:, :, 0].min(initial=np.inf) <= 0)

    def contrast(self, active: np.ndarray | None) -> float:
        """Return the largest ratio between two active cells, or between a cell's two means."""
        mask = np.zeros(0, bool) if active is None else active.ravel()
        extremes = np.array(extreme_means(self.values.reshape(-1, 2), mask))
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return float(max(1.0, extremes[0] / -extremes[1], extremes[2]))

    def anisotropic_cells(self) -> float:
        """Count the coarse cells in which a tensor is far stiffer in some directions."""
        is_anisotropic = self.values[:, :, 1] > _ANISOTROPIC * self.values[:, :, 0]
        return combined(self.comm, is_anisotropic.any(axis=1).sum())

    def ratios_to(self, other: "TensorMeans") -> tuple[float, float]:
        """Return the least and the largest ratio of these means to another form's."""
        least, most = ratio_range(self.values.reshape(-1), other.values.reshape(-1))
        return combined(self.comm, least, MPI.MIN), combined(self.comm, most, MPI.MAX)


@lru_cache(maxsize=8)
def tensor_weights(element: Element) -> np.ndarray:
    """Return the map from a scalar element matrix K to the triangle of xᵀKx on a regular cell."""
    x = element.points
    if element.pattern.is_simplex:
        x = x @ np.linalg.cholesky((1 + np.eye(element.pattern.dim)) / 2)
    i, j = np.triu_indices(element.pattern.dim)
    return np.ascontiguousarray((x[:, None, i] * x[:, j]).reshape(len(x) ** 2, -1))
