"""The effective tensor of a box of voxels, at the cost of a few vectors. It needs no mesh."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from lod_fenicsx.errors import ConvergenceError
from lod_fenicsx.homogenization.loads import Loads
from lod_fenicsx.homogenization.phases import Census
from lod_fenicsx.homogenization.sample import check_boundary
from lod_fenicsx.homogenization.tensor import Tested
from lod_fenicsx.linear.solver import KrylovFailure
from lod_fenicsx.linear.voxels.aggregation import Aggregation
from lod_fenicsx.linear.voxels.matrix import VoxelMatrix
from lod_fenicsx.linear.voxels.solver import respond
from lod_fenicsx.precision import ROW_ERROR, loose_share
from lod_fenicsx.runtime import progress
from lod_fenicsx.runtime.parallel import anywhere, total
from lod_fenicsx.runtime.petsc_options import PetscOptions


class VoxelSample(Tested):
    """A box with a symmetric law. Its methods are collective.

    Args:
        matrix: Its stiffness, without any fixed nodes.

    Attributes:
        iterations: Those of each load.
    """

    def __init__(self, matrix: VoxelMatrix, census: Census, boundary: str) -> None:
        self._matrix, self._slab, tensors = matrix, matrix.space.slab, matrix.tensors
        count, dim = tensors.shape[1:3]
        check_boundary(boundary, count)
        self._may_turn = 1 < count == dim and np.array_equal(tensors, tensors.swapaxes(1, 2))
        loads = Loads.of_strains(dim) if self._may_turn else Loads.of_gradients(count, dim)
        conducts = matrix.coefficients.any(axis=0)
        is_porous = anywhere(self._slab.comm, not self._slab.inside(conducts).all())
        super().__init__(boundary, loads, census, is_porous, is_symmetric=True)
        self._labels = conducts - np.int32(1)
        self._winds = np.ones((1, dim), bool)
        if is_porous:
            self._labels, self._winds = self._slab.pieces(conducts)
        self.iterations = np.zeros(len(loads.names), int)

    def solve(self, tolerance: float, options: PetscOptions) -> np.ndarray:
        """The tensor, which is right to the tolerance and lies within its bounds."""
        tensor = np.zeros((len(self.loads.names),) * 2)
        for group in self._groups():
            self._solve(group, tensor, tolerance, options)
        if self.boundary == "insulated":
            tensor = np.diag(tensor.diagonal())
        # Each column's error is relative to its diagonal entry, so the weaker load knows best.
        rank = tensor.diagonal().argsort().argsort()
        tensor = np.where(rank <= rank[:, None], tensor, tensor.T) / self._census.volume
        self._check_bounds(tensor, tolerance)
        return tensor

    def _solve(
        self, loads: list[int], tensor: np.ndarray, tolerance: float, options: PetscOptions
    ) -> None:
        """Fill in the columns of one experiment."""
        matrix, spans = self._experiment(loads[0])
        self.spans |= spans
        if matrix is None:
            return
        # The rotations of an aggregate whose nodes lie on a line depend on each other.
        least = 100 * ROW_ERROR if self._may_turn else ROW_ERROR
        shift = loose_share(matrix.space.components) if self._is_porous else least
        inverse = Aggregation(matrix, self._motions(), shift, options.under("fine_coarse_"))
        self.linear_solver, units, floor = "multigrid", self.loads.units, self._least_energy()
        for k in loads:
            if units[k][:, spans].any():
                try:
                    found = respond(matrix, inverse, units[k], tolerance, floor)
                except KrylovFailure as error:
                    raise ConvergenceError(
                        f"For the load {self.loads.names[k]}, {error}."
                    ) from None
                tensor[:, k] = np.tensordot(units, found.flux, 2)
                tensor[k, k], self.gives_way[k] = found.energy, not found.energy
                self.errors[k] = found.error if len(loads) == 1 else found.flux_error
                self.iterations[k] = found.iterations
                if self.errors[k] > tolerance:
                    raise ConvergenceError("Rounding hides the mean flux at this contrast.")
            progress.advance("Loads", k + 1, len(units))

    def _experiment(self, axis: int) -> tuple[VoxelMatrix | None, np.ndarray]:
        """The matrix of the pieces that bear a load, and along which axes they lead through."""
        slab, labels, count = self._slab, self._labels, len(self._winds)
        axes, matrix = np.arange(slab.dim), self._matrix
        if self.boundary == "periodic":
            is_kept, spans = self._winds.any(axis=1), self._winds.any(axis=0)
            matrix = replace(matrix, pins=self._pins(is_kept))
        elif self.boundary == "linear":
            is_kept = np.any(
                [slab.touching(labels, count, k) for k in range(slab.dim)], axis=(0, 1)
            )
            matrix, spans = (
                replace(matrix, fixed_axes=tuple(axes)),
                np.full(slab.dim, is_kept.any()),
            )
        else:
            is_kept = slab.touching(labels, count, axis).all(axis=0)
            matrix, spans = replace(matrix, fixed_axes=(axis,)), is_kept.any() & (axes == axis)
        if not is_kept.any():
            return None, spans
        if is_kept.all():
            return matrix, spans
        return matrix.restricted_to(np.append(is_kept, False)[labels]), spans

    def _pins(self, is_kept: np.ndarray) -> np.ndarray:
        """One node of each of these pieces, on the first rank that has the piece."""
        comm, size = self._slab.comm, len(self._labels)
        first = np.full(len(is_kept) + 1, size)
        np.minimum.at(first, self._labels, np.arange(size))
        first = first[:-1][is_kept]
        holders = total(comm, np.outer(np.arange(comm.size) == comm.rank, first < size) * 1)
        return first[holders.argmax(axis=0) == comm.rank]

    def _motions(self) -> np.ndarray:
        """The constants, and the rotations if the law gives those no energy."""
        count, axes = self._matrix.space.components, self._slab.axes
        if not self._may_turn:
            return np.eye(count)[:, :, None]
        planes = list(combinations(range(count), 2))
        motions = np.zeros((count + len(planes), count, 4))
        motions[:count, :, 0], slope = np.eye(count), 1 / self._slab.widths.mean()
        for motion, (i, j) in zip(motions[count:], planes, strict=True):
            motion[i, 3 - axes[j]], motion[j, 3 - axes[i]] = slope, -slope
        return motions
